// The price law, u = gain c + slope × price, where c is the predicted state. docs/explanation/price.md derives it.
// The prices already meet the set-point, so this law has no use for a share of it.
import { rows, stepped, times, zeros } from "./algebra.js";
import { clamp } from "./limits.js";

// The standings that an acknowledgement can give, other than 0 for an agent that was heard.
const TOLD = 1;
const GONE = 2;

export class PriceLaw {
  constructor(design) {
    this.design = design;
    this.predicted = zeros(design.states);
    this.sent = new Map(); // By stamp, the states that were reported.
    this.inputs = new Map(); // By tick, the inputs that were applied.
    this.planStart = 0;
    this.prices = []; // A row for each tick from `planStart` on.
  }

  report(stamp, x) {
    this.sent.set(stamp, x);
    return { fields: [x], isSilent: false };
  }

  receive(tick, { stamp, values, used }) {
    const { delay, plan, inputs, states, firstState, allStates } = this.design;
    const planStart = stamp + delay;
    if (tick >= planStart + plan) return; // The plan has run out, and so has any older one.

    const standing = used?.[allStates + 1];
    this.planStart = planStart;
    this.prices = standing === GONE ? [] : rows(values, inputs);
    if (standing === TOLD) {
      const twinState = used.slice(firstState, firstState + states);
      const twinTick = clamp(used[allStates], planStart, tick); // Only a wrong clock needs the clamp.
      this.predicted = this.movedOn(twinState, twinTick, tick);
    } else {
      this.predicted = this.movedOn(this.sent.get(stamp), stamp, tick);
    }
  }

  act(tick) {
    const { gain, slopes, inputs } = this.design;
    const prices = this.prices[tick - this.planStart];
    if (!prices) return zeros(inputs);
    return times(gain, this.predicted).map((value, input) => value + slopes[input] * prices[input]);
  }

  applied(tick, u) {
    this.inputs.set(tick, u);
    this.predicted = stepped(this.design, this.predicted, u);
  }

  forget(oldest) {
    for (const history of [this.sent, this.inputs]) {
      for (const tick of history.keys()) {
        if (tick < oldest) history.delete(tick);
      }
    }
  }

  // The state of the tick `start`, moved on to `stop` by the inputs that were applied.
  movedOn(x, start, stop) {
    let state = x;
    for (let tick = start; tick < stop; tick++) state = stepped(this.design, state, this.inputs.get(tick));
    return state;
  }
}
