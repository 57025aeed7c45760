// The laws to compare against. They send the paper's reports, even where they make no use of the broadcasts.
import { minus, plus, stepped, times, zeros } from "./algebra.js";
import { Predictor } from "./predictor.js";

// u = gain (x − μ x̄), both of the newest stamp, with no prediction.
export class Naive extends Predictor {
  comparedPart(x, f) {
    return x;
  }

  carried(deviation, ticks) {
    return deviation;
  }

  feedback(x) {
    return times(this.design.gain, this.d);
  }
}

export class Idle extends Predictor {
  feedback(x) {
    return zeros(this.design.inputs);
  }
}

export class Uncoordinated extends Predictor {
  feedback(x) {
    return times(this.design.gain, minus(x, this.g));
  }
}

// "none" or "uncoordinated" for plants that differ or are not stable. There f could overflow, so zeros are sent for it.
export class LocalOnly {
  constructor(design) {
    this.design = design;
    this.g = zeros(design.states); // The response to the share of the set-point, which is not to be fought.
  }

  report(stamp, x) {
    return { fields: [x, zeros(x.length)], isSilent: false };
  }

  receive() {}

  act(tick, x, share) {
    if (this.design.law === "none") return share;
    const feedback = times(this.design.gain, minus(x, this.g));
    this.g = stepped(this.design, this.g, share);
    return plus(feedback, share);
  }

  applied() {}

  forget() {}
}
