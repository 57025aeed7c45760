"""The values that an FMU's inputs get within a tick, as gains on the tick's [x; u; w].

One tick of the design's plant is x ← A x + Bu u + N w. With white noise, w has an entry for each state, and N N' is
the covariance that the noise builds up in a tick. An input that is held for the whole tick moves the state in only one
direction, so it cannot give N w. But if the tick is cut into substeps, with a value v_j for each, the inputs add

    G v = Σ_j exp(A δ (k − 1 − j)) B_δ v_j,        δ = tick / k,

and the least-norm solution of G v = N w is a staircase that takes the design's plant to just that state. So an FMU
that equals the design follows the design's trace, and any other FMU feels the same staircase through its own dynamics.

The local feedback F_bar x is continuous in the design. It is held for the tick, and a second staircase adds the rest.

Every array here has a first axis for the agent, which has one entry if all agents share the design.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from h2coord.common.arrays import Floats

# The counts of substeps that are tried in turn.
SUBSTEPS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32)
# A miss of this share of a state's motion counts as none. N itself, a square root, is good to only about 1e-8.
NEGLIGIBLE = 1e-6
# A miss in the feedback is the same on every tick and so adds up. It counts this many times over.
FEEDBACK_WEIGHT = 1000
# Directions that the inputs reach this much more weakly than the best are left alone, as they would need huge values.
WEAKEST_DIRECTION = 1e-7
# With too few substeps the staircase swings wildly. Its variance may be this many times that of the noise's own means.
MOST_EXCESS_VARIANCE = 2.0
# A staircase this many times as high as the signal that it stands for is never used. It would suit only the design.
WILDEST_SWING = 10.0


@dataclass(frozen=True)
class TickModel:
    A: Floats
    """This, `Bu` and `Bw` are in continuous time, and without the local feedback."""
    Bu: Floats
    Bw: Floats
    """It has no columns if no input of the FMU takes the disturbance."""
    F_bar: Floats
    tick_s: float
    designed: Floats
    """The design's [A Bu N] for one tick, with the local feedback."""
    noise_scale: float
    is_recorded: bool
    """Whether w is a recording, which is held for the tick, and not white noise."""


@dataclass(frozen=True)
class InputGains:
    """The gains are indexed by agent, substep, input, and entry of [x; u; w]."""

    of_u: Floats
    of_w: Floats
    missed: Floats
    """The part of the design's [A Bu N] that the inputs do not bring about."""
    missed_noise: float
    """The largest share, in any one state, of the standard deviation of a tick's disturbance that is missed."""
    missed_feedback: float
    """The same for the motion that x and u cause."""
    excess_variance: float
    is_wild: bool

    @property
    def miss(self) -> float:
        return max(self.missed_noise, FEEDBACK_WEIGHT * self.missed_feedback, NEGLIGIBLE)


def choose_input_gains(model: TickModel, allowed_substeps: list[int]) -> InputGains | None:
    """Return the gains for the fewest substeps that give the design's tick gently, or else for the nearest to that.

    Returns None if every staircase is wild.
    """
    tried = []
    for substeps in allowed_substeps:
        gains = input_gains(model, substeps)
        if gains.is_wild:
            continue
        if gains.miss <= NEGLIGIBLE and gains.excess_variance <= MOST_EXCESS_VARIANCE:
            return gains
        tried.append(gains)
    if not tried:
        return None
    # More substeps are not worth their time for a disturbance that the inputs cannot reach anyway.
    least_feedback_miss = max(min(gains.missed_feedback for gains in tried), NEGLIGIBLE / FEEDBACK_WEIGHT)
    least_miss = min(gains.miss for gains in tried)
    nearest = [
        gains for gains in tried if gains.miss <= 2 * least_miss and gains.missed_feedback <= 2 * least_feedback_miss
    ]
    return min(nearest or tried[-1:], key=lambda gains: max(gains.excess_variance, MOST_EXCESS_VARIANCE))


def input_gains(model: TickModel, substeps: int) -> InputGains:
    agents, n, m = model.Bu.shape
    q = model.Bw.shape[-1]
    width = model.designed.shape[-1]
    noise = slice(n + m, width)
    step_s = model.tick_s / substeps
    flow, reach_u = _reach(model.A, model.Bu, step_s, substeps)
    _, reach_w = _reach(model.A, model.Bw, step_s, substeps)

    # Start from the values that are simply held for the tick.
    held_u = np.zeros((agents, m, width))
    held_u[:, :, :n] = model.F_bar
    held_u[:, :, n : n + m] = np.eye(m)
    held_w = np.zeros((agents, q, width))
    if model.is_recorded and q:
        held_w[:, :, noise] = model.noise_scale * np.eye(q)
    of_u = np.tile(held_u, (1, substeps, 1))
    of_w = np.tile(held_w, (1, substeps, 1))

    def missed() -> Floats:
        reached = reach_u @ of_u + reach_w @ of_w
        reached[:, :, :n] += flow
        return model.designed - reached

    if not model.is_recorded:
        of_w[:, :, noise] = _least_norm(reach_w, missed()[:, :, noise])
    if model.F_bar.any():
        # Within a tick the feedback also answers the disturbance, if the FMU gets that.
        answered = slice(None) if q else slice(n + m)
        of_u[:, :, answered] += _least_norm(reach_u, missed()[:, :, answered])

    # White noise of unit intensity has a mean of variance 1 / δ over each substep.
    excess_variance = 0.0
    if q and model.noise_scale and not model.is_recorded:
        largest_gain = np.linalg.norm(of_w[:, :, noise], 2, axis=(1, 2)).max()
        excess_variance = step_s * float(largest_gain / model.noise_scale) ** 2
    # The feedback is about as large as F_bar times the state at either end of the tick.
    feedback_size = np.abs(held_u) + np.abs(model.F_bar) @ np.abs(model.designed)
    has_wild_feedback = np.abs(of_u).max() > WILDEST_SWING * feedback_size.max()
    left = missed()
    return InputGains(
        of_u=of_u.reshape(agents, substeps, m, width),
        of_w=of_w.reshape(agents, substeps, q, width),
        missed=left,
        missed_noise=_largest_share(left[:, :, noise], model.designed[:, :, noise]),
        missed_feedback=_largest_share(left[:, :, : n + m], model.designed[:, :, : n + m]),
        excess_variance=excess_variance,
        is_wild=bool(has_wild_feedback or excess_variance > WILDEST_SWING**2),
    )


def _reach(A: Floats, B: Floats, step_s: float, substeps: int) -> tuple[Floats, Floats]:
    """Return the flow over a tick, and G, which has a block of columns for each substep."""
    agents, n, inputs = B.shape
    augmented = np.zeros((agents, n + inputs, n + inputs))
    augmented[:, :n, :n] = A
    augmented[:, :n, n:] = B
    step = expm(step_s * augmented)
    blocks = [step[:, :n, n:]]
    for _ in range(substeps - 1):
        blocks.insert(0, step[:, :n, :n] @ blocks[0])
    return np.linalg.matrix_power(step[:, :n, :n], substeps), np.concatenate(blocks, axis=-1)


def _least_norm(reach: Floats, wanted: Floats) -> Floats:
    # Rows of equal length make the solution independent of the states' units.
    lengths = _row_lengths(reach)[:, :, None]
    solution: Floats = np.linalg.pinv(reach / lengths, WEAKEST_DIRECTION) @ (wanted / lengths)
    return solution


def _largest_share(part: Floats, whole: Floats) -> float:
    return float((np.linalg.norm(part, axis=-1) / _row_lengths(whole)).max())


def _row_lengths(matrices: Floats) -> Floats:
    """A row that is negligible beside its matrix's longest may be mere rounding, so no length is taken as less."""
    lengths = np.linalg.norm(matrices, axis=-1)
    longest = lengths.max(axis=-1, keepdims=True)
    floored: Floats = np.maximum(lengths, NEGLIGIBLE * np.where(longest > 0, longest, 1))
    return floored
