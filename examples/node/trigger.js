// Reports on events: a report is sent only if the aggregator's picture of this agent is wrong by enough.
import { dot, drifted, minus, times, zeros } from "./algebra.js";

export class Trigger {
  constructor({ A, states, trigger }) {
    this.A = A;
    this.worth = trigger.worth;
    this.threshold = trigger.threshold;
    this.known = zeros(states); // The aggregator's picture, provided that the last report arrived.
    this.lastSent = -1;
  }

  sends(stamp, own) {
    const news = minus(own, this.known);
    if (dot(news, times(this.worth, news)) <= this.threshold) return false;
    this.known = own;
    this.lastSent = stamp;
    return true;
  }

  // `used` is what the aggregator took for that stamp. If the last report was lost, its news is news again.
  acknowledge(tick, stamp, used) {
    if (stamp >= this.lastSent) this.known = drifted(this.A, used, tick - stamp);
  }

  endTick() {
    this.known = times(this.A, this.known);
  }
}
