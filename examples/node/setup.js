// Turn the hub's `setup` into this agent's design, in plain arrays, and say what this agent can run.
import { fromDoubles, rows, scaled, zeros } from "./algebra.js";
import { Idle, LocalOnly, Naive, Uncoordinated } from "./baselines.js";
import { Predictor } from "./predictor.js";
import { PriceLaw } from "./price.js";

// The hub refuses this agent if a run needs any other feature, such as `centre`.
export const FEATURES = [
  "acknowledge",
  "trigger",
  "sensor",
  "total",
  "limits",
  "noise",
  "disturbance",
  "stacks",
  "state_limits",
  "plan",
  "local_only",
];

const LAWS = new Map([
  ["optimal", Predictor],
  ["price", PriceLaw],
  ["naive", Naive],
  ["none", Idle],
  ["uncoordinated", Uncoordinated],
]);

// The hub lets an external agent run any law and plant, so only the agent can tell that it lacks the scenario's.
export function whatIsLacking(setup) {
  if (!LAWS.has(setup.law)) {
    const known = [...LAWS.keys()].join(", ");
    return `The Node agent lacks the law ${setup.law} (exchange.law). Choose one of ${known}, or add it to setup.js.`;
  }
  if (ownVariants(setup).some((variant) => variant.model)) {
    return `The Node agent lacks FMUs and plants that are Python classes (agents.plants). Give agent ${setup.first} no model.`;
  }
  return null;
}

export function makeLaw(design) {
  const Law = design.isLocalOnly ? LocalOnly : LAWS.get(design.law);
  return new Law(design);
}

export function readDesign(setup) {
  const stacks = setup.stacks ?? {};
  const dynamics = readDynamics(setup.dynamics, stacks, 0);
  const states = dynamics.A.length;
  const inputs = setup.gain.length;
  const [weight] = fromDoubles(setup.weights);
  const slopes = setup.by_agent?.price_slope;
  return {
    ...setup.schedule,
    law: setup.law,
    isLocalOnly: Boolean(setup.matrices?.local_only),
    agent: setup.first,
    count: setup.count,
    seed: setup.seed,
    states,
    inputs,
    weight,
    A: dynamics.A,
    Bu: dynamics.Bu,
    truePlant: readTruePlant(setup) ?? dynamics,
    x0: optionalDoubles(setup.x0) ?? zeros(states),
    gain: matrixOf(stacks.gain, 0) ?? setup.gain,
    F_bar: matrixOf(stacks.F_bar, 0) ?? setup.metering.F_bar,
    sensor: setup.sensor && readSensor(setup.sensor, stacks),
    noiseScale: optionalDoubles(setup.noise)?.[0] ?? 1,
    recording: setup.disturbance,
    inputLimits: readLimits(setup.limits),
    stateLimits: readLimits(setup.state_limits),
    shares: readShares(setup.total, weight, inputs),
    trigger: setup.trigger,
    plan: setup.plan,
    slopes: slopes && fromDoubles(slopes.values),
    firstState: setup.place?.first_state ?? 0,
    allStates: setup.place?.all_states ?? states,
  };
}

function optionalDoubles(bytes) {
  return bytes?.length ? fromDoubles(bytes) : null;
}

// One agent's matrix out of a stack, or null if there is no such stack.
function matrixOf(stack, index) {
  if (!stack) return null;
  const [height, width] = stack.shape;
  const size = 8 * height * width;
  return rows(fromDoubles(stack.values.subarray(index * size, (index + 1) * size)), width);
}

function readDynamics(dynamics, stacks, index) {
  return {
    A: matrixOf(stacks.A, index) ?? dynamics.A,
    Bu: matrixOf(stacks.Bu, index) ?? dynamics.Bu,
    noise: matrixOf(stacks.noise, index) ?? dynamics.noise,
  };
}

function ownVariants(setup) {
  return setup.variants.filter((variant) => variant.agents.includes(setup.first));
}

function readTruePlant(setup) {
  const variant = ownVariants(setup).findLast(({ dynamics }) => dynamics);
  if (!variant) return null;
  return readDynamics(variant.dynamics, variant.stacks ?? {}, variant.agents.indexOf(setup.first));
}

function readSensor(sensor, stacks) {
  return {
    Cy: matrixOf(stacks.sensor_Cy, 0) ?? sensor.Cy,
    gain: matrixOf(stacks.sensor_gain, 0) ?? sensor.gain,
    noise: matrixOf(stacks.sensor_noise, 0) ?? sensor.noise,
    error: matrixOf(stacks.sensor_error, 0) ?? sensor.error,
  };
}

function readLimits(bytes) {
  const values = optionalDoubles(bytes);
  if (!values) return null;
  const [low, high] = rows(values, values.length / 2);
  return { low, high };
}

// This agent's share of each step of the set-point, and the tick from which that step holds.
function readShares(total, weight, inputs) {
  if (!total) return [];
  const levels = rows(fromDoubles(total.levels), inputs);
  return total.ticks.map((tick, step) => ({ tick, share: scaled(weight, levels[step]) }));
}
