// The agent's side of docs/reference/protocol.md: it joins the hub, follows the hub's clock, and says goodbye.
import { setTimeout as sleep } from "node:timers/promises";
import { toDoubles } from "./algebra.js";
import { FEATURES, readDesign, whatIsLacking } from "./setup.js";
import { Vehicle } from "./vehicle.js";

const GREET_EVERY_MS = 250;
// On the real clock, the agent is ready after so many echoes, and trusts the quickest of the last few.
const FIRST_ECHOES = 8;
const KEPT_ECHOES = 16;
const MAX_REPEATED_SAMPLES = 1024;

const now = () => performance.now() / 1000;

// The highest bit of each byte comes first.
function toBits(flags) {
  const bytes = new Uint8Array(Math.ceil(flags.length / 8));
  for (const [i, flag] of flags.entries()) {
    if (flag) bytes[Math.floor(i / 8)] |= 0x80 >> i % 8;
  }
  return bytes;
}

export class Session {
  constructor({ address, agent, patience_s }) {
    this.address = address;
    this.agent = agent;
    this.patience_s = patience_s;
    this.link = null;
    this.setup = null;
    this.design = null;
    this.vehicle = null; // Made when the run starts.
    this.lastAnswer = null;
    this.firstSample = 0; // The tick of the oldest sample that the vehicle still has.
    this.echoes = [];
    this.heard_s = now();
    this.isStopped = false;
  }

  begin(link) {
    this.link = link;
    this.greet();
    setInterval(() => this.greet(), GREET_EVERY_MS);
  }

  // Each step of the handshake is repeated until it is answered.
  greet() {
    if (this.isStopped) return;
    const limit_s = this.setup?.schedule.timeout_s ?? this.patience_s;
    if (now() - this.heard_s > limit_s) {
      this.stop(`The hub at ${this.address} was silent for ${limit_s} s. ${this.link.trouble}`.trim());
      return;
    }
    if (!this.setup) {
      this.link.send({ type: "hello", version: 1, agent: this.agent, rejoin: true, features: FEATURES });
      return;
    }
    const isReal = this.setup.schedule.clock === "real";
    if (isReal) this.send({ type: "ping", sent_s: now() });
    const knowsTheTime = !isReal || this.echoes.length >= FIRST_ECHOES;
    if (!this.vehicle && knowsTheTime) this.send({ type: "ready" });
  }

  send(message) {
    this.link.send({ ...message, run: this.setup.run });
  }

  handle(message) {
    this.heard_s = now();
    if (this.isStopped) return;
    if (message.type === "stop") {
      const hasFailed = ["failed", "refused"].includes(message.reason);
      this.stop(hasFailed ? message.detail || `The hub says: ${message.reason}.` : null);
    } else if (!this.setup) {
      if (message.type === "setup") this.join(message);
    } else if (message.type === "pong") {
      this.noteEcho(message);
    } else if (message.type === "start" && !this.vehicle) {
      this.keepTime(message);
    } else if (message.type === "grant" && this.setup.schedule.clock === "virtual") {
      this.obey(message);
    } else if (message.type === "grant") {
      this.vehicle?.receive(message);
    } else if (message.type === "wait" && this.vehicle) {
      this.dropSamplesBefore(message.recorded);
      // On the virtual clock a heartbeat may overtake a grant that is to be sent again, so only grants count there.
      if (this.setup.schedule.clock === "real") this.vehicle.forget(message.floor);
    }
  }

  join(setup) {
    this.setup = setup;
    const lacking = whatIsLacking(setup);
    if (lacking) {
      this.stop(lacking, { reason: "error", detail: lacking });
      return;
    }
    this.design = readDesign(setup);
    this.greet();
  }

  // On the virtual clock, step as far as the hub allows. A repeated grant gets the same answer.
  obey(grant) {
    this.vehicle ??= new Vehicle(this.design, 0);
    const { vehicle } = this;
    if (!this.lastAnswer || grant.until > this.lastAnswer.tick) {
      vehicle.receive(grant);
      while (vehicle.tick < grant.until) vehicle.step();
      vehicle.forget(grant.floor);
      this.lastAnswer = this.takeReports(vehicle.samples);
      this.dropSamplesBefore(vehicle.tick);
    }
    this.send(this.lastAnswer);
  }

  // On the real clock, report on the tick and step half a tick later.
  async keepTime({ origin_s, tick: firstTick }) {
    const vehicle = new Vehicle(this.design, firstTick);
    this.vehicle = vehicle;
    this.firstSample = firstTick;
    const { tick_s, speed, ticks } = this.design;
    for (let tick = firstTick; !this.isStopped; tick++) {
      await this.sleepUntil(origin_s + (tick * tick_s) / speed);
      if (this.isStopped) return;
      this.send(this.takeReports(vehicle.samples.slice(0, MAX_REPEATED_SAMPLES)));
      await this.sleepUntil(origin_s + ((tick + 0.5) * tick_s) / speed);
      if (tick < ticks) vehicle.step();
    }
  }

  noteEcho({ sent_s, hub_s }) {
    const midpoint_s = (sent_s + this.heard_s) / 2;
    this.echoes.push({ trip_s: this.heard_s - sent_s, offset_s: hub_s - midpoint_s });
    if (this.echoes.length > KEPT_ECHOES) this.echoes.shift();
    if (!this.vehicle && this.echoes.length <= FIRST_ECHOES) this.greet();
  }

  sleepUntil(hub_s) {
    const quickest = this.echoes.reduce((best, echo) => (echo.trip_s < best.trip_s ? echo : best));
    const left_s = hub_s - quickest.offset_s - now();
    return sleep(Math.max(0, Math.ceil(1000 * left_s)));
  }

  // A `reports` message with the rounds that are not yet sent, and with these samples.
  takeReports(samples) {
    const rounds = this.vehicle.reports.splice(0);
    const sampled = { start: this.firstSample, values: toDoubles(samples.flatMap(({ values }) => values)) };
    if (this.design.inputLimits) sampled.limited = toBits(samples.map(({ isLimited }) => isLimited));
    const message = {
      type: "reports",
      agent: this.agent,
      tick: this.vehicle.tick,
      stamp: rounds[0]?.stamp ?? 0,
      values: toDoubles(rounds.flatMap(({ values }) => values)),
      samples: [sampled],
    };
    if (this.design.trigger) message.silent = toBits(rounds.map(({ isSilent }) => isSilent));
    return message;
  }

  dropSamplesBefore(tick) {
    const dropped = this.vehicle.samples.splice(0, tick - this.firstSample);
    this.firstSample += dropped.length;
  }

  async stop(failure, goodbye = { reason: "done" }) {
    this.isStopped = true;
    if (this.setup) this.send({ type: "bye", ...goodbye });
    if (failure) console.error(failure);
    await Promise.race([this.link.close(), sleep(1000)]);
    process.exit(failure ? 1 : 0);
  }
}
