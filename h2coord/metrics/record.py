"""What the hub tells the launcher: how the run stands, and what has been measured."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.metrics.counts import Event, MessageCounts
from h2coord.metrics.news import AgeStats
from h2coord.metrics.prices import PriceFigures
from h2coord.metrics.staleness import Staleness
from h2coord.wire.messages import History


@dataclass(frozen=True)
class State:
    """A run as it stands. Times are in seconds of the plant's time.

    Attributes:
        address: Where workers and external agents connect.
        started: Whether every worker has joined.
        paused: Whether the virtual clock waits for `run_until` or `wait`.
        time: How far the run has got.
        measured_time: The time that the figures below describe. It trails `time` unless the run is paused.
        cost: The mean cost of all agents so far, or None during the warm-up.
        total: The size of the weighted sum of the whole inputs, less any set-point. `total_max` is its largest so far.
        u_bar: The same for ū, which has normalised weights. `u_bar_max` is its largest so far.
        traced: The numbers of the traced agents.
        x: Their states, a row for each. `u` has their last inputs in the same way.
        age: The age of the broadcast that each traced agent holds, or NaN before its first.
        absent: The agents that have departed or were lost.
        messages: What has become of the messages so far.
        pids: The process of each worker on this machine, by the worker's number.
    """

    address: str
    started: bool
    paused: bool
    time: float
    measured_time: float
    cost: float | None
    u_bar: float
    u_bar_max: float
    traced: list[int]
    x: Floats
    u: Floats
    age: Floats
    absent: list[int]
    messages: MessageCounts
    pids: dict[int, int]
    total: float = 0.0
    total_max: float = 0.0


@dataclass
class Record:
    """What has been measured so far. Costs are per tick and ages in ticks.

    The hub sends a record now and then while the run goes, and a last one when it ends.
    """

    status: str = "running"
    reason: str = ""
    ticks: int = 0
    """How far every worker's measurements reach."""

    cost: float = np.nan
    """The mean over the measured window. Here and below, NaN or None means that there is no figure."""
    stderr: float = np.nan
    batch_costs: Floats = field(default_factory=lambda: np.empty(0))
    batch_ticks: Floats = field(default_factory=lambda: np.empty(0))
    """The length of each batch. `batch_costs` has each batch's mean."""
    batch_peaks: Floats = field(default_factory=lambda: np.empty(0))
    """For each batch, the highest mean cost of any one agent."""
    stretch_edges: list[int] = field(default_factory=list)
    state_peaks: Floats = field(default_factory=lambda: np.empty(0))
    """From each of `stretch_edges` to the next, the largest size of any traced state. They cover the warm-up too."""

    agent_cost: Floats | None = None
    agent_stderr: Floats | None = None
    agent_saved: Floats | None = None
    """What news has saved each agent, summed over the measured window. Only in the last record."""
    agent_ticks: Floats | None = None
    """For how many ticks of the measured window each agent was present."""
    agent_limited: Floats | None = None
    """For how many ticks of the measured window each agent was at a limit."""
    reached_a_limit: bool = False
    on_time: bool = False
    """Whether every agent has received every broadcast, and just after its delay."""

    penalty: float = np.nan
    """The part of `cost` that is the penalty on ū."""
    kind_batches: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """As `batch_costs`, with a row for each kind."""
    u_bar_max: float = np.nan
    u_bar_rms: float = np.nan
    u_bar_batches: Floats = field(default_factory=lambda: np.empty(0))
    """The RMS of ū in each batch."""
    total_max: float = np.nan
    total_rms: float = np.nan
    unavoidable_rms: float = np.nan
    """Of the part of the set-point that lies beyond the limits of the agents that are present."""
    prices: PriceFigures | None = None

    ages: AgeStats = field(default_factory=AgeStats)
    histories: list[tuple[range, History | None, History | None]] = field(default_factory=list)
    """Each worker's agents, and its history at the start and at the end of the measured window."""
    staleness: Staleness | None = None
    """Only in the last record of a run in which reports could go missing."""

    messages: MessageCounts = field(default_factory=lambda: MessageCounts.of({}))
    events: list[Event] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    longest_wait: int = 0
    """The longest that a round has waited for a report that came by the deadline."""
    why_unpredictable: str | None = None
    """What the network did that voids the prediction."""

    started_at: float | None = None
    """On this machine's monotonic clock."""
    run_s: float = 0.0
    """The time on the wall clock since `started_at`."""
    lateness: dict[str, Any] = field(default_factory=dict)
    """The real clock's figures, such as its overruns."""

    traces: dict[str, Floats] = field(default_factory=dict)
    """Only the points that no earlier record had."""
    close_up: dict[str, Floats] = field(default_factory=dict)
    """Only in the last record."""
    drops: dict[str, Any] = field(default_factory=dict)
    """The dropped messages over time, as traces."""
