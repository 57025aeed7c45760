"""Whether a run's cost settles, for a loop that is not known to be stable.

A stable loop's cost rises too: from rest, and whenever a set-point or a record drives the plants harder. So each
series is divided by a yardstick, which is the most that the same signals would have caused so far with no control.
Only a rise that the yardstick does not explain counts.

A short run cannot tell a loop that is barely stable from one that is barely unstable. So only a steep rise is called
growth. A gentle one is reported as a cost that has not settled, which is true in either case.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.metrics.inference import RISE, has_surged, is_rising, is_running_away
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.no_exchange import IdleFleet
from h2coord.theory.plant import AssumptionError, Plant

# A series that runs away is growth only if it also reaches this many times its yardstick.
ABOVE = 10
# From this many times the yardstick on, a gentle rise is growth too, and a surge is reported.
FAR_ABOVE = 1000
# A state's size is capped at this, so that its square cannot overflow.
LARGEST_STATE = 1e100


class Trend(NamedTuple):
    """Why the measured cost is no long-run figure."""

    why_no_interval: str
    warning: str
    growth: float | None = None
    """If the cost grows, how many times higher it ends than it began."""


class _Series:
    """Squared sizes, one from each edge to the next. The yardstick is dear, so it is found only when needed."""

    def __init__(self, sizes: Floats, yardstick: Callable[[], Floats]) -> None:
        self.sizes = sizes
        self._yardstick = yardstick

    def shows(self, shape: Callable[[Floats], bool], above: float) -> bool:
        """Whether the series has this shape, even against its yardstick, and reaches so far above the yardstick."""
        if not shape(self.sizes):
            return False
        yardstick = self._yardstick()
        if not yardstick.any():  # Nothing that we know of drives the plants, so nothing explains the shape.
            return True
        # Where the yardstick is still zero, its least positive value takes its place.
        excess = self.sizes / np.maximum(yardstick, yardstick[yardstick > 0].min())
        return shape(excess) and bool(excess.max() >= above)

    def grows(self) -> bool:
        return self.shows(is_running_away, ABOVE) or self.shows(is_rising, FAR_ABOVE)

    @property
    def rise(self) -> float:
        """The last size over the first that is not zero."""
        positive = self.sizes[self.sizes > 0]
        return float(positive[-1] / positive[0]) if positive.size else 1.0


def find_trend(expected: Expectation, record: Record) -> Trend | None:
    """None if the cost shows no trend."""
    idle = expected.idle
    stabilised_fleet = idle.stabilised()
    # The most of the fleet's yardstick that the set-point or the noise puts on one agent.
    agent_share = max(float(np.max(idle.weights**2)), idle.intensity.max() / (idle.intensity.sum() or 1))
    batch_edges = (expected.timing.warmup + np.cumsum([0, *record.batch_ticks])).astype(int).tolist()
    cost_yardstick = cache(lambda: _yardstick(stabilised_fleet, batch_edges))
    state_yardstick = cache(lambda: _yardstick(stabilised_fleet.with_state_as_cost(), record.stretch_edges))

    total = _Series(record.batch_costs / idle.tick_s, cost_yardstick)
    # The total hides one agent in a large fleet, and the cost may not weigh the state that grows.
    costliest_agent = _Series(record.batch_peaks / idle.tick_s, lambda: cost_yardstick() * agent_share)
    largest_state = _Series(np.minimum(record.state_peaks, LARGEST_STATE) ** 2, lambda: state_yardstick() * agent_share)

    if total.grows():
        return _growing_cost(expected, total.rise)
    for series, what in ((costliest_agent, "The largest cost of one agent"), (largest_state, "The largest state")):
        if series.grows():
            return _growing_cost(expected, total.rise) if total.rise >= RISE else _growing_part(what)
    if _has_unstable_average(expected, record):
        return _unstable_average(idle.groups[0].plant)
    if total.shows(has_surged, FAR_ABOVE):
        return _surge(total.sizes, batch_edges, idle.tick_s)
    # A driven cost must also reach RISE times its yardstick. For any other, the shape is enough.
    if total.shows(is_rising, RISE if expected.is_driven else 0):
        return _unsettled_cost(total.sizes, "This run is too short to show whether it will. Lengthen run.duration.")
    has_x0 = any(x0 is not None for x0 in expected.x0)
    should_be_steady = expected.is_noisy and not expected.is_driven
    # A cost that rises when it is read backwards falls.
    if has_x0 and should_be_steady and is_rising(total.sizes[::-1]):
        return _unsettled_cost(total.sizes, "The response to agents.x0 outlasts the warm-up. Lengthen run.warmup.")
    return None


def _has_unstable_average(expected: Expectation, record: Record) -> bool:
    """While the constraint holds, the average of like agents gets no input, so it is as unstable as they are."""
    plants = {group.plant for group in expected.idle.groups}
    are_alike = not expected.foreign_plant and len(plants) <= 1
    plant = plants.pop()
    if not are_alike or plant.is_stack or plant.poles.real.max() <= 0:
        return False
    return expected.is_rounding(record.u_bar_max, record.cost / expected.timing.tick_s)


def _yardstick(idle: IdleFleet, edges: list[int]) -> Floats:
    """Return the highest cost with no exchange so far, for each span from one edge to the next.

    The result is zeros if double precision cannot give that cost.
    """
    try:
        # From tick 0, so that what x0 causes in the warm-up counts too.
        costs = idle.costs(sorted({0, *edges}))
    except AssumptionError:
        costs = np.zeros(len(edges))
    so_far = np.maximum.accumulate(np.nan_to_num(costs))
    # Keep the last len(edges) - 1 spans, which drops any span before the first edge.
    return so_far[len(so_far) - len(edges) + 1 :]


def _growing_cost(expected: Expectation, rise: float) -> Trend:
    other_cause = " or your own plant may be driven harder," if expected.foreign_plant else ""
    warning = (
        f"The cost grows: it ends {rise:.3g} times as high as it began. The loop may be unstable,{other_cause} and "
        "the measured cost depends on run.duration."
    )
    return Trend("the cost grows", warning, rise)


def _unstable_average(plant: Plant) -> Trend:
    warning = (
        f"Every agent's true plant has an unstable mode, of {plant.poles.real.max():.3g} 1/s, and the constraint "
        "leaves their average uncontrolled. So any disturbance of the average grows without bound."
    )
    return Trend("the loop is unstable", warning)


def _growing_part(what: str) -> Trend:
    warning = f"{what} grows steeply, though the cost of all agents does not show that. The loop may be unstable."
    return Trend("a part of the loop grows", warning)


def _surge(costs: Floats, edges: list[int], tick_s: float) -> Trend:
    peak = int(costs.argmax())
    rise = costs[peak] / costs[costs > 0][0]
    warning = (
        f"The cost grows to {rise:.3g} times as high as it began by t = {edges[peak + 1] * tick_s:g} s, and no "
        "further. The loop may be unstable until then, and the measured cost is no long-run figure."
    )
    return Trend("the cost surges", warning)


def _unsettled_cost(costs: Floats, advice: str) -> Trend:
    third = len(costs) // 3
    first = costs[:third].mean()
    last = costs[-third:].mean()
    warning = (
        f"The cost has not settled: it is {first:.4g} in the first third of the measured time, and {last:.4g} in the "
        f"last. {advice}"
    )
    return Trend("the cost has not settled", warning)
