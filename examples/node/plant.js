// The agent's true plant, and the Kalman filter of its sensor. With no sensor, `estimate` is the state itself.
import { minus, plus, stepped, times } from "./algebra.js";
import { Disturbance } from "./disturbance.js";

export class Plant {
  constructor(design) {
    this.design = design;
    this.disturbance = new Disturbance(design);
    this.x = design.x0;
    this.estimate = design.x0;
    if (design.sensor) {
      // The filter is stationary from the start: x0 is its estimate, and the state is off by the usual error.
      const error = times(design.sensor.error, this.disturbance.normals(design.states));
      this.x = plus(design.x0, error);
    }
  }

  step(tick, u) {
    this.x = this.move(tick, u);
    this.estimate = this.design.sensor ? this.filter(u) : this.x;
  }

  // Replace this to drive a plant of your own.
  move(tick, u) {
    const { truePlant } = this.design;
    const disturbed = times(truePlant.noise, this.disturbance.at(tick));
    return plus(stepped(truePlant, this.x, u), disturbed);
  }

  // The filter predicts with the design's plant, whatever the true plant is.
  filter(u) {
    const { Cy, gain, noise } = this.design.sensor;
    const readingNoise = times(noise, this.disturbance.normals(Cy.length));
    const reading = plus(times(Cy, this.x), readingNoise);
    const predicted = stepped(this.design, this.estimate, u);
    const surprise = minus(reading, times(Cy, predicted));
    return plus(predicted, times(gain, surprise));
  }
}
