// One agent, tick by tick: its plant, its limits and its law. There is no socket and no clock here.
//
// A law has these methods, and sees the sensor's estimate as x if there is a sensor:
//   report(stamp, x)          returns the report's `fields`, each a vector of states, and whether it `isSilent`
//   receive(tick, broadcast)  takes a broadcast that is newer than any before it
//   act(tick, x, share)       returns the input before any limits
//   applied(tick, u)          ends the tick with the input that was really applied
//   forget(stamp)             drops what only a broadcast with a lower stamp would need
import { fromDoubles, rows, zeros } from "./algebra.js";
import { clip } from "./limits.js";
import { Plant } from "./plant.js";
import { makeLaw } from "./setup.js";

export class Vehicle {
  constructor(design, tick) {
    this.design = design;
    this.tick = tick;
    this.oldestUsable = tick; // The law has no report with a lower stamp.
    this.plant = new Plant(design);
    this.law = makeLaw(design);
    this.stamp = -1; // Of the broadcast in use.
    this.share = zeros(design.inputs);
    this.nextShare = 0;
    this.inbox = [];
    this.reports = [];
    this.samples = [];
    this.report();
  }

  receive({ stamps, due, averages, used }) {
    if (!stamps.length) return;
    const numbers = fromDoubles(averages);
    const broadcasts = rows(numbers, numbers.length / stamps.length);
    for (const [i, stamp] of stamps.entries()) {
      const acknowledged = used?.[i] ? fromDoubles(used[i]) : null;
      this.inbox.push({ stamp, due: due[i], values: broadcasts[i], used: acknowledged });
    }
  }

  // No broadcast with a stamp below `floor` is still to come, but one may be waiting in the inbox.
  forget(floor) {
    const waiting = this.inbox.map(({ stamp }) => stamp);
    this.oldestUsable = Math.max(this.oldestUsable, Math.min(floor, ...waiting));
    this.law.forget(this.oldestUsable);
  }

  step() {
    const { design, law, plant, tick } = this;
    if ((tick - design.delay) % design.control_step === 0) this.useDueBroadcasts();
    this.updateShare();
    const wanted = law.act(tick, plant.estimate, this.share);
    const u = clip(design, wanted, plant.estimate);
    const isLimited = u.some((value, i) => value !== wanted[i]);
    this.samples.push({ values: [...plant.x, ...u, this.stamp], isLimited });
    plant.step(tick, u);
    law.applied(tick, u);
    this.tick += 1;
    this.report();
  }

  useDueBroadcasts() {
    while (this.inbox.length && this.inbox[0].due <= this.tick) {
      const broadcast = this.inbox.shift();
      if (broadcast.stamp <= this.stamp || broadcast.stamp < this.oldestUsable) continue;
      this.stamp = broadcast.stamp;
      this.law.receive(this.tick, broadcast);
    }
  }

  updateShare() {
    const { shares } = this.design;
    while (this.nextShare < shares.length && shares[this.nextShare].tick <= this.tick) {
      this.share = shares[this.nextShare].share;
      this.nextShare += 1;
    }
  }

  report() {
    const { period, ticks, allStates, firstState } = this.design;
    if (this.tick % period !== 0 || this.tick >= ticks) return;
    const { fields, isSilent } = this.law.report(this.tick, this.plant.estimate);
    // Each field has room for the states of every kind. The other kinds' states, and a silent report's, are zero.
    const values = fields.flatMap((field) => {
      const padded = zeros(allStates);
      if (!isSilent) padded.splice(firstState, field.length, ...field);
      return padded;
    });
    this.reports.push({ stamp: this.tick, values, isSilent });
  }
}
