// The command line.
import { parseArgs } from "node:util";

export const USAGE = "Usage: node agent.js ADDRESS AGENT [--keys DIR_OR_FILE] [--timeout SECONDS]";

export function readOptions() {
  const options = { keys: { type: "string" }, timeout: { type: "string", default: "60" } };
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  const [address, agent] = positionals;
  if (!/^\d+$/.test(agent)) throw new Error("Give the address that the hub printed, and a number in agents.external.");
  if (!(values.timeout > 0)) throw new Error("--timeout is how many seconds to wait for the hub, such as 60.");
  return { address, agent: Number(agent), keys: values.keys, patience_s: Number(values.timeout) };
}
