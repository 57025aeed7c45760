// The paper's law, u = gain (f − g + d) + share. h2coord/laws/predictor/plain.py explains it.
import { drifted, minus, plus, rows, scaled, stepped, times, zeros } from "./algebra.js";
import { Trigger } from "./trigger.js";

export class Predictor {
  constructor(design) {
    this.design = design;
    this.f = zeros(design.states); // The response to the inputs that were applied.
    this.g = zeros(design.states); // The response to the share of the set-point, which is not to be fought.
    this.d = zeros(design.states); // How this agent's noise differs from its share of everyone's.
    this.command = zeros(design.inputs); // The feedback of the last control instant.
    this.sent = new Map(); // By stamp, the compared part of each report.
    this.trigger = design.trigger && new Trigger(design);
  }

  report(stamp, x) {
    const own = this.comparedPart(x, this.f);
    this.sent.set(stamp, own);
    const isSilent = this.trigger ? !this.trigger.sends(stamp, own) : false;
    return { fields: [x, this.f], isSilent };
  }

  receive(tick, { stamp, values, used }) {
    const { states, weight } = this.design;
    // An acknowledgement holds the x and f that the aggregator used in place of this agent's report.
    const own = used ? this.comparedPart(...rows(used, states)) : this.sent.get(stamp);
    const average = this.comparedPart(...rows(values, states));
    const deviation = minus(own, scaled(weight, average));
    this.d = this.carried(deviation, tick - stamp);
    this.trigger?.acknowledge(tick, stamp, own);
  }

  act(tick, x, share) {
    const { delay, control_step } = this.design;
    if ((tick - delay) % control_step === 0) this.command = this.feedback(x);
    this.share = share;
    return plus(this.command, share);
  }

  applied(tick, u) {
    this.f = stepped(this.design, this.f, u);
    this.g = stepped(this.design, this.g, this.share);
    this.d = this.carried(this.d, 1);
    this.trigger?.endTick();
  }

  forget(oldest) {
    for (const stamp of this.sent.keys()) {
      if (stamp < oldest) this.sent.delete(stamp);
    }
  }

  // The laws to compare against replace some of the next three methods.

  comparedPart(x, f) {
    return minus(x, f);
  }

  carried(deviation, ticks) {
    return drifted(this.design.A, deviation, ticks);
  }

  feedback(x) {
    const predicted = plus(minus(this.f, this.g), this.d);
    return times(this.design.gain, predicted);
  }
}
