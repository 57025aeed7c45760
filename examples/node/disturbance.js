// What disturbs the agent: normal numbers or a recording, times the agent's own scale.
import { createHash } from "node:crypto";
import { fromDoubles, rows, scaled } from "./algebra.js";

export class Disturbance {
  constructor({ agent, count, seed, noiseScale, recording, truePlant }) {
    this.stream = `${seed} ${agent}`;
    this.draws = 0;
    this.scale = noiseScale;
    this.width = truePlant.noise[0].length;
    this.recording = recording;
    if (recording) {
      this.samples = rows(fromDoubles(recording.values), this.width);
      this.firstSample = recording.staggered ? Math.floor((agent * recording.samples) / count) : 0;
    }
  }

  at(tick) {
    if (!this.recording) return this.normals(this.width);
    const sample = this.firstSample + Math.floor(tick / this.recording.interval);
    return scaled(this.scale, this.samples[sample % this.samples.length]);
  }

  normals(length) {
    return Array.from({ length }, () => this.scale * this.standardNormal());
  }

  // Math.random takes no seed, so a hash of a counter gives the two uniform numbers for the Box-Muller method.
  standardNormal() {
    this.draws += 1;
    const hash = createHash("sha256").update(`${this.stream} ${this.draws}`).digest();
    const first = hash.readUIntLE(0, 6) / 2 ** 48;
    const second = hash.readUIntLE(6, 6) / 2 ** 48;
    return Math.sqrt(-2 * Math.log(1 - first)) * Math.cos(2 * Math.PI * second);
  }
}
