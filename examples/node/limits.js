// Keep an input within its limits, and within what keeps the next state within the state's limits.
import { minus, times } from "./algebra.js";

export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export function clip(design, u, x) {
  if (!design.inputLimits) return u;
  const { low, high } = boundsAt(design, x);
  return u.map((value, input) => clamp(value, low[input], high[input]));
}

function boundsAt({ A, Bu, F_bar, inputLimits, stateLimits }, x) {
  let low = [...inputLimits.low];
  let high = [...inputLimits.high];
  if (F_bar) {
    // The limits are on the whole input, u + F_bar x.
    const feedback = times(F_bar, x);
    low = minus(low, feedback);
    high = minus(high, feedback);
  }
  if (!stateLimits) return { low, high };

  for (const [state, unforced] of times(A, x).entries()) {
    const limits = [stateLimits.low[state], stateLimits.high[state]];
    if (!limits.some(Number.isFinite)) continue;
    const sizes = Bu[state].map(Math.abs);
    const input = sizes.indexOf(Math.max(...sizes));
    // The inputs that would put the next state just on its limits. The clamp lets the limits on the input win.
    const edges = limits.map((limit) => clamp((limit - unforced) / Bu[state][input], low[input], high[input]));
    low[input] = Math.min(...edges);
    high[input] = Math.max(...edges);
  }
  return { low, high };
}
