"""The parts of a run's summary and traces. Times are in seconds, and what is not known is None."""

from collections.abc import Mapping
from typing import Any, Literal, Self, cast

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats
from h2coord.common.field_dict import FieldDict
from h2coord.metrics.counts import Event, LatenessFigures, MessageCounts
from h2coord.theory.design import AgentCosts, Design

Status = Literal["completed", "diverged", "interrupted", "failed"]
# A window whose cost with no exchange differs from the long run's by more than this share shows a transient.
TRANSIENT_SHARE = 0.01


class Times(FieldDict):
    """The plant's time: the tick, the warm-up and duration that were planned, and how far the run got."""

    tick: float
    warmup: float
    duration: float
    reached: float


class Cost(FieldDict):
    """Totals over the agents: means of z'z after the warm-up."""

    measured: float | None
    why_not_measured: str | None = None
    """Only in a result from logs. A run has its `reason`."""
    penalty: float | None = None
    """The part of `measured` that is the penalty on ū. Agents' own costs leave it out."""
    stderr: float | None
    interval: list[float] | None
    """The ends of the 95% interval."""
    why_no_interval: str | None = None
    growth: float | None = None
    """If the cost grows, how many times higher it ends than it began."""
    predicted: float | None
    """The exact expectation of `measured`, given the broadcasts that the agents really used."""
    why_not_predicted: str | None
    baseline: float | None = None
    """The exact expectation of `measured` with u = 0, for the true plants and from the true start."""
    why_no_baseline: str | None = None
    paper: float | None
    """Theorem 3.1, for the design's plant on a perfect network."""
    no_exchange: float | None
    """With u = 0, in the long run."""
    no_constraint: float | None
    """With local LQR, in the long run."""


class MeasuredAgents(FieldDict):
    """Each agent's cost, over the time that it was present."""

    measured: Floats | None
    stderr: Floats | None
    predicted: Floats | None


class KindCost(FieldDict):
    """The agents of one of `[[kinds]]`, which are numbered from `first`, and the sum of their costs."""

    name: str
    first: int
    count: int
    measured: float | None
    stderr: float | None
    predicted: float | None


class AtLimits(FieldDict):
    """Whether an input was ever clipped, and for what share of the measured time: in all, and for each agent."""

    reached: bool
    share: float | None
    agents: Floats | None


class Size(FieldDict):
    """Of a vector's norm, over every tick."""

    max: float | None
    rms: float | None


class TotalError(Size):
    """The size of the total less its set-point, over every tick."""

    unavoidable_rms: float | None = None
    """Of the part of the set-point that lies beyond the sum of the present agents' limits."""
    why_unknown: str | None = None
    """Only in a result from logs that cannot give the error."""


class Prices(FieldDict):
    """Over every tick that had a price. Each array has an entry for each input."""

    mean: Floats
    min: Floats
    max: Floats
    out_of_reach: float
    """The share of those ticks on which no price met the set-point, as the agents' limits or states left no room."""


class Imbalance(Size):
    """The size of ū, over every tick."""

    kept: bool | None = None
    """Whether ū stayed at zero, to rounding. None if no cost was measured, and in a result of an earlier release."""


class Age(FieldDict):
    """Of the broadcast that an agent holds, over every tick after the warm-up."""

    mean: float | None
    max: float | None


class Delay(FieldDict):
    """The scenario's delay, and how old a broadcast really was when it was first used."""

    requested: float
    achieved_min: float | None
    achieved_mean: float | None
    achieved_max: float | None


class WallTimes(FieldDict):
    """Wall-clock seconds. The last three exist only for the real clock."""

    startup_s: float | None
    """None if the run never started."""
    run_s: float
    overruns: int
    step_lateness: LatenessFigures
    release_lateness: LatenessFigures


class MeasuredLink(FieldDict):
    """What one direction did to a fleet's messages. A latency is the receiver's clock less the sender's."""

    loss: float | None
    """The share that was lost, of the messages whose receiver was running."""
    latency_min: float | None
    latency_median: float | None
    latency_mean: float | None
    latency_max: float | None
    negative: int
    """How many latencies were below zero, which shows that the clocks differ."""
    no_receiver: int | None
    """The messages whose receiver was not running. They count neither as sent nor as lost."""
    is_sampled: bool
    """Whether the trace and the median are of a sample of the messages."""


class Logs(FieldDict):
    """What only a result from the logs of `h2coord device` and `h2coord aggregator` has."""

    law: str
    """The id of the law that the programs ran."""
    started: str
    """The wall-clock time of t = 0, in UTC."""
    stretches: list[list[float]]
    """The start and the end of each stretch that is measured."""
    measured: float
    """Their length in all."""
    absent: list[int]
    """The devices that logged no measured tick."""
    unlogged: list[int]
    """Those of them that the aggregator heard from. The total lacks their inputs."""
    safe_share: float | None
    safe_agents: Floats
    """The share of the measured time on the safe input: in all, and for each agent."""
    uplink: MeasuredLink
    downlink: MeasuredLink
    discarded: dict[str, dict[str, int]]
    """The messages that the `aggregator` and the `devices` got and did not use, by the reason."""


class _DesignedAgents(FieldDict, AgentCosts):  # type: ignore[misc]
    """Frozen, unlike other sections, which is what the type checker objects to."""

    # `FieldDict` reads an optional key that is absent as None.
    _optional = frozenset({"cost_at_tick"})


class StoredDesign(FieldDict, Design):  # type: ignore[misc]
    """A `Design` that is also a dictionary, with the keys of `h2coord design --json`."""

    # A result of an earlier release lacks these.
    _optional = frozenset(
        {"total_cost_at_tick", "no_exchange", "no_constraint", "u_bar_mean_square", "sensor_cost", "kinds"}
        | {"stable", "why_no_cost", "spectral_radius", "warnings", "nominal"}
    )

    @classmethod
    def restore(cls, keys: Mapping[str, Any], weights: Floats) -> Self:
        """Make a design from its stored keys. The weights are not among them, since the scenario has the weights."""
        design = cls.of({**keys, "agents": _DesignedAgents.of(keys["agents"])})
        vars(design)["weights"] = weights  # An attribute that is no key, set past the frozen `Design`.
        return design

    @property
    def total_cost(self) -> float | None:
        return cast(float | None, self["total_cost"])

    @property
    def agents(self) -> _DesignedAgents:
        return cast(_DesignedAgents, self["agents"])


class SummaryFields:
    """The keys of a summary, which are also attributes of its result."""

    status: Status
    partial: bool
    """Whether the run ended early."""
    reason: str | None
    """Why it did."""
    time: Times
    design: StoredDesign
    cost: Cost
    agents: MeasuredAgents
    kinds: list[KindCost] | None
    limits: AtLimits | None
    price: Prices | None
    total: TotalError
    """Σ wᵢ × the whole input, in the scenario's own weights, less any set-point. The first release lacks it."""
    constraint: Imbalance
    """ū, which has normalised weights and leaves out F_bar x and any set-point."""
    age: Age
    delay: Delay
    messages: MessageCounts
    timing: WallTimes
    logs: Logs | None
    events: list[Event]
    notes: list[str]
    """How the scenario was read."""
    warnings: list[str]
    """What to doubt."""


class Summary(FieldDict, SummaryFields):
    """What `h2coord run --json` prints, with arrays for the lists that have a number for each agent."""

    _optional = frozenset({"kinds", "limits", "price", "logs"})


class Traces(FieldDict):
    """Every k-th tick of the traced agents. The axes are time, agent and component, where each applies.

    NaN marks an absent agent, the time before the first broadcast, and states that only another kind has.
    The last four exist only for a platoon.
    """

    t: Floats
    agents: NDArray[np.int64]
    x: Floats
    u: Floats
    received: Floats
    """The x̄ that each agent holds."""
    age: Floats
    average: Floats
    """The true x̄."""
    u_bar: Floats
    total: Floats
    set_point: Floats
    """Only with `agents.total`."""
    total_low: Floats
    total_high: Floats
    """Only with limits: the range of totals that the present agents' limits on their inputs allow."""
    price: Floats
    available_low: Floats
    available_high: Floats
    """Only under the price law: the price, and the range of totals that the aggregator took to be within reach."""
    u_bar_peak: Floats
    """The largest size until the next point, as is `total_peak`."""
    total_peak: Floats
    cost: Floats
    """Of all agents: the mean until the next point."""
    close_up_t: Floats
    """Every tick of a short stretch, if the rest is thinned. The next four go with it."""
    close_up_x: Floats
    close_up_u: Floats
    close_up_received: Floats
    close_up_average: Floats
    drops_t: Floats
    drops: NDArray[np.int64]
    """For each bin that starts at `drops_t`: dropped reports, and dropped broadcasts."""
    uplink_latency: Floats
    downlink_latency: Floats
    """Only from logs: the seconds that each message took, device after device, with NaN for one that was lost."""
    reference: Floats
    position: Floats
    speed: Floats
    thrust: Floats


def shows_transient(baseline: float | None, no_exchange: float | None) -> bool:
    """Whether x0 or the start from rest is measured, so that the long-run figures are not the window's."""
    # A long-run cost that is not known counts as 0, so any positive baseline then shows a transient.
    return baseline is not None and abs(baseline - (no_exchange or 0)) > TRANSIENT_SHARE * baseline
