"""What a law is, and how a law, a worker and the hub fit together.

A law has two halves, which meet only through messages, and one design, which both halves are given.

    agents' half                    the network                 aggregator's half
    ------------                    -----------                 -----------------
    observe(tick, state)
    report(stamp, state)   ──────►  late, lost or rounded  ──►  combine(closed round)
    receive(broadcast)     ◄──────  late, lost or rounded  ◄──┘
    act(tick, state)
    applied(u)

The **agents' half** (`AgentsHalf`) runs in a worker. It serves all of that worker's agents at once, and every array
has a column for each agent. A column must never be computed from another agent's column, since the agents may as
well be in different processes. On each tick the worker calls the methods in the order above. It asks for a report
only on a stamp, which is a multiple of the period. It hands over a broadcast only once the delay has passed, and
only to the agents that do not hold a newer one.

The **aggregator's half** (`AggregatorHalf`, in `aggregating`) runs in the hub. The hub decides when each round closes
and which reports are in it. The half then turns the round into a broadcast. Neither half can use news before it
arrives, because neither is shown any.

The worker owns the plants, the sensors and the actuators, and the hub owns the clock and the links. A law sees
nothing of those but an agent's state, or its estimate where there is a sensor. So every law works with sensors,
limits, true plants, recorded disturbances and network faults. What a law must take part in is a `Feature`, and a
scenario is refused unless its law lists each feature that the scenario has.

The **design** (`LawDesign`, in `design`) is solved once, in the launcher. Workers get it over the wire, and devices
from an exported file. Neither loads SciPy, so a law's folder imports SciPy only inside `Law.design` and `Law.costs`.

Nothing outside a law's folder tests for its name. The rest of h2coord asks for the traits on `Law`. Each trait
defaults to the answer that is safe for any law, so a new law starts correct, and then claims the fast paths and the
exact figures that it can justify.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask
from h2coord.errors import ScenarioError
from h2coord.laws.aggregating import AggregatorHalf
from h2coord.laws.c_form import CForm
from h2coord.laws.design import LawDesign, LocalDesign
from h2coord.laws.formats import MessageFormat
from h2coord.user_code.loader import PluginError, PluginLoader

if TYPE_CHECKING:
    from h2coord.metrics.record import Record
    from h2coord.results.expectation import Expectation
    from h2coord.results.window import Prediction
    from h2coord.scenario.scenario import Scenario
    from h2coord.theory.design import Design
    from h2coord.theory.discrete import ExchangeSettings


class Feature(Enum):
    """What a scenario may ask for that a law must take part in. The value names it in a refusal."""

    KINDS = "several kinds"
    UNLIKE_PLANTS = "plants that come from parameters"
    """The design's A, Bu and gain may then be stacks, and the plants need not be stable."""
    PENALTY = "a penalty"
    ZERO_ORDER_HOLD = "a zero-order hold"
    SET_POINT = "a set-point"
    ACKNOWLEDGEMENT = "acknowledgement"
    TRIGGER = "reports on events"
    DEPARTURES = "agents that leave"
    EXTERNAL_AGENTS = "external agents"
    OWN_AGGREGATOR = "an aggregator of your own"


class LinearForm(Enum):
    """A law's input while every message is on time and no limit is reached. `theory/true_loop.py` has the formula."""

    PREDICTED = auto()
    """The gain times the predicted state, less the agent's share μ of the total of those inputs."""
    PRICED = auto()
    """The same, with shares in proportion to μ D."""
    STALE = auto()
    """As `PREDICTED`, with the state of the stamp in place of the prediction."""
    LOCAL = auto()
    """The gain times the present state."""
    IDLE = auto()
    """No feedback."""


class Law(ABC):
    """A law's traits, and where its parts are. One instance serves every run, so it holds no state of a run."""

    report_format: ClassVar[MessageFormat]
    broadcast_format: ClassVar[MessageFormat]
    acknowledgement_format: ClassVar[MessageFormat | None] = None
    """Of what a single agent is told. None is the `report_format`."""
    features: ClassVar[frozenset[Feature]] = frozenset()
    alternative: ClassVar[str] = "Choose another law, or run without that."
    """What to tell a user whose scenario has a feature that this law lacks."""

    # Traits that open a fast path or a command.
    sums_reports: ClassVar[bool] = False
    """Whether a complete round's broadcast is the weighted sum of its reports, so that each worker may send one sum."""
    can_export: ClassVar[bool] = False
    """Whether `export`, `Controller` and `Aggregator` take it."""
    follows_hold: ClassVar[bool] = True
    """False if the law accepts a zero-order hold and still acts on every tick."""
    has_plan: ClassVar[bool] = False
    """Whether a broadcast plans the ticks to come. The aggregator then holds the set-point, the scenario's `plan`,
    `preview` and `forget` apply, and `h2coord design` gives this law's own figures."""
    accounts_for_stale_reports: ClassVar[bool] = False
    """Whether its exact cost needs the hub to keep a ledger of the incomplete rounds."""

    # Traits that decide what a result may say.
    is_optimal: ClassVar[bool] = False
    """Whether the figures of `h2coord design` are this law's own."""
    is_stable: ClassVar[bool] = False
    """Whether it is stable on any network, for the design's plants. If not, each run is checked for growth."""
    is_deterministic: ClassVar[bool] = False
    """Whether it draws no random numbers, so that a run with no noise needs no interval."""
    keeps_constraint: ClassVar[bool] = False
    """Whether ū = 0 whenever all agents get the same broadcasts and know what was used for their reports."""
    uses_broadcasts: ClassVar[bool] = True
    """Whether its input depends on the broadcasts."""
    applies_gain: ClassVar[bool] = False
    """Whether its input is the design's gain times some state."""
    is_idle: ClassVar[bool] = False
    """Whether it applies no feedback at all, and so is itself the baseline of a saving."""
    linear_form: ClassVar[LinearForm | None] = None
    """The form of its input, which gives its exact cost on true plants that differ from the design's."""

    def __init__(self, name: str) -> None:
        self.name = name
        if self.sums_reports and not self.report_format.has_sizes_of(self.broadcast_format):
            raise TypeError(f"The law {name} claims sums_reports, so its reports and broadcasts must be of one size.")

    @property
    def title(self) -> str:
        """What a sentence calls it."""
        return f"{self.name} law"

    @property
    def told_format(self) -> MessageFormat:
        return self.acknowledgement_format or self.report_format

    @property
    def plugin(self) -> str | None:
        """The name of the user's class that its agents' half runs, if there is one."""
        return None

    def design(self, shared: LawDesign, scenario: "Scenario") -> LawDesign:
        """Add what the law needs to the design that every law gets. See `matrices` and `by_agent` in `LocalDesign`."""
        return shared

    @abstractmethod
    def agents(self, group: "Group") -> "AgentsHalf": ...

    @abstractmethod
    def aggregator(self, design: LawDesign) -> AggregatorHalf: ...

    def device(self, design: LocalDesign, tick: int) -> "SingleAgent":
        """One agent's half, for a `Controller`. By default that is the array form with a single column."""
        from h2coord.laws.single import ArrayOfOne

        return ArrayOfOne(self, design, tick)

    def costs(self) -> "ExactCosts | None":
        """None if only a run can give this law's cost."""
        return None

    def c_form(self, design: LawDesign) -> CForm:
        """One agent's half in C, for `export`."""
        raise ScenarioError(f"The {self.title} has no form in C. Export it as .json, and run it with a Controller.")


@dataclass(frozen=True)
class Group:
    """The agents that an `AgentsHalf` serves, and what it may ask of the worker or the device that it runs in."""

    design: LocalDesign
    first_stamp: int
    """The stamp of the group's first report. It is above zero if the group joins a run that is under way."""
    oldest_needed: Callable[[], int]
    """Gives a stamp such that no broadcast with a lower one will be handed over. Forget whatever is older."""
    share_at: Callable[[int], Floats]
    """Gives each agent's share of the set-point on a tick, which is zero with no set-point."""
    plugins: PluginLoader | None = None
    """Loads the user's classes. None in a device."""


class Broadcast(NamedTuple):
    """A broadcast, on the tick on which some agents first use it."""

    tick: int
    stamp: int
    values: Floats
    """One vector, in the law's `broadcast_format`."""
    agents: Indices | None
    """The columns of the agents that it is news to. None is all."""
    acknowledged: Floats | None
    """For each of those agents, a column of what the aggregator took for its report. None if that is what it sent."""
    reached: Mask | None = None
    """`agents` as a mask. None is all."""


class AgentsHalf(ABC):
    """A law for a group of agents.

    `state` has a column for each agent. Its rows are the agent's x, or the estimate of x, followed by any `rows` of
    the law's own. It is a view that is valid only during the call, so copy whatever is to be kept.
    """

    def __init__(self, group: Group) -> None:
        self.group = group
        self.design = group.design

    def observe(self, tick: int, state: Floats, reading: Floats | None) -> None:  # noqa: B027
        """Begin a tick. `reading` is the sensor's, or None if there is no sensor or the agent is a device."""

    @abstractmethod
    def report(self, stamp: int, state: Floats) -> Floats:
        """A column for each agent, in the law's `report_format`."""

    def choose_senders(self, stamp: int, state: Floats) -> Mask:
        """With a trigger, which agents send the report that was just made."""
        return np.ones(self.design.size, bool)

    @abstractmethod
    def receive(self, broadcast: Broadcast, state: Floats) -> None: ...

    @abstractmethod
    def act(self, tick: int, state: Floats) -> Floats:
        """A column of inputs for each agent, with any share of the set-point, and before any limits."""

    def applied(self, u: Floats) -> None:  # noqa: B027
        """End the tick. These are the inputs within their limits."""


class LinearHalf(AgentsHalf):
    """A half that keeps all its memory in rows of `state`, which follow a linear recursion.

    The worker folds `propagate` into the matrix that steps the plants. While the input is linear too, it folds in
    `feedback` as well, and a whole tick is one product. It then calls neither `observe`, `act` nor `applied`.
    """

    rows = 0
    """How many rows of `state` are the law's own. They start at zero."""
    has_linear_input = True
    """Whether, with no set-point, the input is just `feedback`, held from one control instant to the next."""
    news_rows: slice | None = None
    """The rows of `state` that `news_of_rounds` is for. With None, the worker calls `receive` for every broadcast."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        self._command = np.zeros((self.design.inputs, self.design.size))
        """The input of the last control instant, without the share of the set-point."""

    @abstractmethod
    def feedback(self, state: Floats) -> Floats:
        """The input on a control instant. It must be linear."""

    @abstractmethod
    def propagate(self, state: Floats, u: Floats) -> Floats:
        """The law's own rows a tick later, given the input that was applied. It must be linear."""

    @abstractmethod
    def report_rounds(self, states: Floats) -> Floats:
        """The reports of the next few rounds, from the states on their stamps. The round is the first axis of both.

        A worker that has run ahead asks for these afterwards, which saves it a stop on each stamp.
        """

    def news_of_rounds(self, first_stamp: int, broadcasts: Floats) -> Floats:
        """What `receive` would write into `news_rows`, for consecutive rounds that reach all agents on time.

        The round is the first axis of both arrays. A worker that runs ahead may call this in place of `receive`.
        """
        raise NotImplementedError(f"{type(self).__name__} has news_rows, and so needs news_of_rounds().")

    def report(self, stamp: int, state: Floats) -> Floats:
        return np.asarray(self.report_rounds(state[None])[0])

    def act(self, tick: int, state: Floats) -> Floats:
        return self.held_feedback(tick, state) + self.group.share_at(tick)

    def held_feedback(self, tick: int, state: Floats) -> Floats:
        """`feedback` as of the last control instant."""
        if self.design.is_control_instant(tick):
            self._command = self.feedback_matrix.dot(state)
        return self._command

    @cached_property
    def feedback_matrix(self) -> Floats:
        return self._matrix_of(self.feedback, self.design.states + self.rows)

    @cached_property
    def propagation_matrix(self) -> Floats:
        """Its columns are for the state, and then for the input."""
        size = self.design.states + self.rows
        return self._matrix_of(lambda both: self.propagate(both[:size], both[size:]), size + self.design.inputs)

    def _matrix_of(self, function: Callable[[Floats], Floats], size: int) -> Floats:
        """The matrix of a function that is not linear would silently be another law, so that is refused."""
        matrix = function(np.eye(size))
        # The probe is large and has mixed signs, so a limit or a product shows. The tolerance is 10⁻⁹ of its scale.
        probe = 1e6 * np.cos(np.arange(size))[:, None]
        error = np.abs(function(probe) - matrix @ probe).max(initial=0)
        if error > 1e-3 * size * np.abs(matrix).max(initial=0):
            raise PluginError(f"{type(self).__name__} is not linear. Derive it from AgentsHalf, not from LinearHalf.")
        return matrix


class SingleAgent(ABC):
    """A law for one device. Each tick, call `observe`, then `receive` with whatever has arrived, and then `act`."""

    @property
    @abstractmethod
    def stamp(self) -> int:
        """The stamp of the broadcast in use, or -1 before the first."""

    @abstractmethod
    def observe(self, x: Floats) -> Floats | None:
        """Returns a report, if one is due and is not held back."""

    @abstractmethod
    def receive(self, stamp: int, values: Floats, acknowledged: Floats | None) -> None:
        """Keep a broadcast until its delay has passed. It may be a repeat, or older than the one in use."""

    @abstractmethod
    def act(self, share: Floats, low: Floats, high: Floats) -> Floats:
        """End the tick. Returns the input, within these limits."""

    @abstractmethod
    def forget_before(self, stamp: int) -> None:
        """Ignore the broadcasts with lower stamps from now on, and drop what was kept for them."""

    def restored(self) -> None:  # noqa: B027
        """Called once a saved state has been put into the attributes. Each tuple has then become a list."""


class ExactCosts(ABC):
    """What a law costs, for the design's plants under white noise, while no agent leaves and no limit is reached."""

    def design(self, scenario: "Scenario") -> "Design":
        """The figures of `h2coord design`. By default they are the optimal law's."""
        return scenario.fleet.design()

    @abstractmethod
    def of_run(self, expected: "Expectation", record: "Record") -> "Prediction":
        """The expected cost of the measured window. Raises UnknownCost, with the reason, if there is no formula."""

    @abstractmethod
    def long_run(self, scenario: "Scenario", exchange: "ExchangeSettings | None") -> float | None:
        """The total cost, if a formula gives it. `exchange` is None unless the network is steady enough for one."""

    @abstractmethod
    def long_run_imbalance(self, scenario: "Scenario", exchange: "ExchangeSettings | None") -> float | None:
        """The RMS of ū, for a scenario that has a `long_run` cost."""
