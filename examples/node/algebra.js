// A vector is an array, and a matrix is an array of rows. No function here changes its arguments.

export const zeros = (length) => new Array(length).fill(0);
export const plus = (a, b) => a.map((value, i) => value + b[i]);
export const minus = (a, b) => a.map((value, i) => value - b[i]);
export const scaled = (factor, vector) => vector.map((value) => factor * value);
export const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
export const times = (matrix, vector) => matrix.map((row) => dot(row, vector));

// One tick of a plant with no disturbance.
export const stepped = ({ A, Bu }, x, u) => plus(times(A, x), times(Bu, u));

// Where a state drifts to in so many ticks with no input.
export function drifted(A, x, ticks) {
  let state = x;
  for (let tick = 0; tick < ticks; tick++) state = times(A, state);
  return state;
}

// Cut a flat array into rows.
export function rows(values, width) {
  return Array.from({ length: values.length / width }, (_, row) => values.slice(row * width, (row + 1) * width));
}

// The protocol's "doubles" are bytes of little-endian float64.
export function fromDoubles(bytes) {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  return Array.from({ length: bytes.byteLength / 8 }, (_, i) => view.getFloat64(8 * i, true));
}

export function toDoubles(numbers) {
  const view = new DataView(new ArrayBuffer(8 * numbers.length));
  numbers.forEach((number, i) => view.setFloat64(8 * i, number, true));
  return new Uint8Array(view.buffer);
}
