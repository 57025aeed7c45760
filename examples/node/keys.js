// CURVE keys from the files that `h2coord keys` makes, as options for a ZeroMQ socket.
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { dirname, join } from "node:path";

function read(file, kind) {
  const text = existsSync(file) ? readFileSync(file, "utf8") : "";
  const key = text.match(`${kind}-key *= *"(.{40})"`)?.[1];
  if (!key) throw new Error(`${file} is missing or is no key. Copy it from the folder that \`h2coord keys\` made.`);
  return key;
}

// From a client's .key_secret file, or from its folder. There, a client that still has its .key file comes first.
export function readKeys(path) {
  if (existsSync(path) && statSync(path).isDirectory()) {
    const files = readdirSync(path).sort();
    const own = files.filter((name) => name.endsWith(".key_secret") && name !== "hub.key_secret");
    const admitted = own.find((name) => files.includes(name.replace(/_secret$/, "")));
    path = join(path, admitted ?? own[0] ?? "worker.key_secret");
  }
  return {
    curveSecretKey: read(path, "secret"),
    curvePublicKey: read(path, "public"),
    curveServerKey: read(join(dirname(path), "hub.key"), "public"),
  };
}
