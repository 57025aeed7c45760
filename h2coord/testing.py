"""The pytest plugin, and assertions on results. pytest loads it in every project, so it imports little."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

import h2coord

if TYPE_CHECKING:
    from h2coord.scenario.loading import Overrides, ScenarioLike

# A run with no noise has no standard error, and must match to this share of the expected cost.
_NOISELESS_TOLERANCE = 1e-6
# How many of a run's events a failure's message lists.
_MAX_EVENTS_SHOWN = 5


@pytest.fixture
def swarm() -> Iterator[Callable[..., "h2coord.Run"]]:
    """A pytest fixture that starts runs, and stops them when the test ends.

    Call it with the arguments of `h2coord.start`. A run on the virtual clock starts paused, so that the test decides
    when time passes.
    """
    with ExitStack() as runs:

        def start(scenario: "ScenarioLike", overrides: "Overrides" = None, **options: Any) -> "h2coord.Run":
            loaded = h2coord.load(scenario, overrides)
            options.setdefault("paused", loaded.options.clock == "virtual")
            return runs.enter_context(h2coord.start(loaded, **options))

        yield start


@pytest.fixture
def relay() -> Iterator[Callable[..., "h2coord.Relay"]]:
    """A pytest fixture that starts relays, and closes them when the test ends.

    Call it with the arguments of `h2coord.relay`.
    """
    with ExitStack() as relays:

        def start(*arguments: Any, **options: Any) -> "h2coord.Relay":
            return relays.enter_context(h2coord.relay(*arguments, **options))

        yield start


def _require_not_failed(result: "h2coord.Result", what: str) -> None:
    """Fail the test if the run failed or diverged. `what` names the figure that was to be checked."""
    __tracebackhide__ = True  # pytest then shows the failure at the caller's line.
    if result.status in ("failed", "diverged"):
        raise AssertionError(f"The run has no {what} to check. Its status is {result.status}: {result.reason}")


def _measured_cost(result: "h2coord.Result") -> float:
    """Return the measured cost, or fail the test if the run has no steady cost."""
    __tracebackhide__ = True
    _require_not_failed(result, "cost")
    if result.cost.measured is None:
        raise AssertionError(f"The run has no cost to check: it reached {result.time.reached:g} s, within its warm-up.")
    if result.cost.growth:  # None unless the cost grows. The first warning then says so.
        raise AssertionError(f"The run has no steady cost to check. {result.warnings[0]}")
    return float(result.cost.measured)


def assert_cost_matches(result: "h2coord.Result", expected: float | None = None, *, errors: float = 4) -> None:
    """Check that the measured cost of all agents is close to a figure.

    Args:
        result: The result of a run.
        expected: By default, the run's exact prediction.
        errors: How many standard errors to allow. A run with no noise must match to one part in a million.

    Raises:
        AssertionError: The cost is not close, or the run failed, diverged or has a cost that grows.
    """
    __tracebackhide__ = True
    cost = result.cost
    measured = _measured_cost(result)
    target = cost.predicted if expected is None else expected
    if target is None:
        raise AssertionError(f"There is no exact prediction, because {cost.why_not_predicted}. Pass `expected`.")
    if cost.stderr is None:
        raise AssertionError("The run is too short for a standard error. Lengthen run.duration.")

    if cost.stderr:  # It is zero in a run with no noise.
        allowed = errors * cost.stderr
        what_allows = f"{errors:g} standard errors allow"
    else:
        allowed = _NOISELESS_TOLERANCE * abs(target)
        what_allows = "with no noise, rounding allows"

    gap = abs(measured - target)
    if gap <= allowed:
        return
    side = "above" if measured > target else "below"
    context = " ".join([_describe_costs(result), *result.warnings])
    raise AssertionError(
        f"The measured cost {measured:.6g} is {gap:.3g} {side} "
        f"the expected {target:.6g}, and {what_allows} {allowed:.3g}. {context}"
    )


def assert_cost_below(result: "h2coord.Result", limit: float) -> None:
    """Check that the measured cost of all agents is below a limit.

    Args:
        result: The result of a run.
        limit: The cost to stay under.

    Raises:
        AssertionError: The cost is not below the limit, or the run failed, diverged or has a cost that grows.
    """
    __tracebackhide__ = True
    measured = _measured_cost(result)
    if not measured < limit:
        raise AssertionError(f"The measured cost {measured:.6g} is not below {limit:.6g}. {_describe_costs(result)}")


def _describe_costs(result: "h2coord.Result") -> str:
    """Give the figures that put a wrong cost in context: the design's, the baseline and the dearest agent's."""
    import numpy as np

    assert result.agents.measured is not None
    cost = result.cost
    dearest = np.nanargmax(result.agents.measured)
    # `paper` is the cost by the paper's theorem, where there is one. `baseline` is this run's exact cost with u = 0.
    designed = result.design.total_cost_at_tick if cost.paper is None else cost.paper
    dearest_cost = f"The dearest agent was {dearest}, at {result.agents.measured[dearest]:.6g}."
    if designed is None:
        return dearest_cost
    baseline = f", and this run with no exchange {cost.baseline:.6g}" if cost.baseline else ""
    return f"The design costs {designed:.6g} in the long run on a perfect network{baseline}. {dearest_cost}"


def assert_constraint_holds(result: "h2coord.Result", tolerance: float = 1e-9, *, after: float = 0) -> None:
    """Check that ū, the sum of the inputs in normalised weights, stays at zero.

    Args:
        result: The result of a run.
        tolerance: The largest magnitude of ū to allow.
        after: The time in seconds from which to check, to the resolution of the traces.

    Raises:
        AssertionError: The constraint is broken, or the run failed or diverged.
    """
    __tracebackhide__ = True
    _require_not_failed(result, "constraint")
    traces = result.traces
    if not len(traces.get("t", ())) or not (traces.t >= after).any():
        raise AssertionError(
            f"Nothing to check after t = {after:g} s: the traces end before that, in a run that reached "
            f"{result.time.reached:g} s."
        )

    is_checked = traces.t >= after
    times = traces.t[is_checked]
    peaks = traces.u_bar_peak[is_checked]  # The largest |ū| from each point of the trace until the next.
    broken_at = times[~(peaks <= tolerance)]  # Written so that NaN breaks the constraint too.
    if not len(broken_at):
        return

    dropped = {link: sum(result.messages[link].dropped.values()) for link in ("uplink", "downlink")}
    total = f"The total of the inputs reached {traces.total_peak[is_checked].max():.3g}. " if "total" in traces else ""
    events = " ".join(f"At {event.time:g} s, {event.text}" for event in result.events[:_MAX_EVENTS_SHOWN])
    raise AssertionError(
        f"{total}|ū| was above {tolerance:g} from t = {broken_at[0]:g} s to {broken_at[-1]:g} s, "
        f"and peaked at {peaks.max():.3g} at {times[peaks.argmax()]:g} s. "
        f"{dropped['uplink']} reports and {dropped['downlink']} broadcasts were dropped. {events}"
    )


def assert_cheaper(
    comparison: "h2coord.Comparison", value: Any, than: Any, *, by: float = 0, imbalance: float | None = None
) -> None:
    """Check that one value of a comparison costs less than another, beyond chance and without breaking the constraint.

    Args:
        comparison: From `h2coord.compare`.
        value: The value that should be cheaper.
        than: The value to compare it with.
        by: The least saving in total cost. The whole 95% interval must lie beyond it.
        imbalance: The largest RMS of ū to allow. By default it is the imbalance of `than`, unless both values pay the
            same penalty.

    Raises:
        AssertionError: The saving is too small, the imbalance is too large, or a run failed, diverged or has a cost
            that
            grows.
    """
    __tracebackhide__ = True
    from h2coord.report.differences import why_not_cheaper

    if not isinstance(comparison, h2coord.Comparison):
        raise TypeError("assert_cheaper needs the paired runs of h2coord.compare. Call that in place of sweep or run.")
    complaint = why_not_cheaper(comparison, comparison.difference(value, than), by, imbalance)
    if complaint:
        raise AssertionError(complaint)
