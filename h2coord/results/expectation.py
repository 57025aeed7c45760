"""What a run should have cost, and what it would have cost with no exchange, or why that is not known.

An `Expectation` is made from the scenario before the run, and is later compared with the run's record. It gives:

- `predict`: the exact expected cost of the measured window, for the broadcasts that the agents really received;
- `baseline`: the expected cost of the same window with no exchange;
- `bounds`: the long-run costs of the paper's law, of no exchange and of no constraint.

A figure is exact or it is not given. Where the theory does not cover the run, `predict` and `baseline` raise
`UnknownCost` with the reason, and `bounds` gives None.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from h2coord.laws.base import Law
from h2coord.metrics.record import Record
from h2coord.netsim.impairments import Latency, Quantize, Rate, Reorder, Retries, switched_on
from h2coord.results.no_exchange import IdleFleet
from h2coord.results.window import Prediction, UnknownCost
from h2coord.scenario.exchange import Planning
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.series import Disturbance
from h2coord.scenario.set_point import SetPoint
from h2coord.scenario.timing import Timing
from h2coord.theory.design import Design
from h2coord.theory.fleet import Fleet
from h2coord.theory.plant import AssumptionError, Matrix, Plant
from h2coord.wire.keys import warning_if_unencrypted

if TYPE_CHECKING:
    from h2coord.scenario.model_error import ModelError

# A |ū| below this share of the inputs' size is rounding.
ROUNDING = 1e-8
# Rounding may move a prediction by these shares of the measured cost, and of the cost of the whole transient from x0.
COST_ROUNDING = 1e-6
TRANSIENT_ROUNDING = 1e-12


class Bounds(NamedTuple):
    """Long-run totals: the paper's for the design, and the true fleet's with no exchange and with no constraint."""

    paper: float | None
    no_exchange: float | None
    no_constraint: float | None


@dataclass(frozen=True)
class NetworkTraits:
    """What a run's warnings need to know of its network."""

    has_faults: bool
    is_random: bool
    has_uneven_downlink: bool
    """Whether a broadcast may reach some agents and not others."""
    delays_broadcasts: bool
    quantises_reports: bool
    quantises_broadcasts: bool
    has_slow_uplink: bool
    """Whether the uplink's rate is below one report a period."""

    @classmethod
    def of(cls, scenario: Scenario) -> "NetworkTraits":
        uplink = scenario.network["uplink"]
        downlink = scenario.network["downlink"]
        # With "shared", all agents' links use the same random draws.
        is_shared = bool(downlink and downlink[0].settings.get("shared"))
        # In messages a tick. 0 stands for a link with no rate limit.
        uplink_rates = [rule.settings.get(Rate.key) or 0 for rule in uplink]
        return cls(
            has_faults=bool(uplink or downlink),
            is_random=any(rule.is_random for rule in (*uplink, *downlink)),
            has_uneven_downlink=any(rule.agents is not None or (rule.is_random and not is_shared) for rule in downlink),
            delays_broadcasts=any(
                {Latency, Rate, Reorder, Retries} & set(switched_on(rule.settings)) for rule in downlink
            ),
            quantises_reports=any(Quantize in switched_on(rule.settings) for rule in uplink),
            quantises_broadcasts=any(Quantize in switched_on(rule.settings) for rule in downlink),
            has_slow_uplink=any(0 < rate * scenario.timing.period < 1 for rate in uplink_rates),
        )


@dataclass(frozen=True)
class Expectation:
    """What a summary needs of its scenario. It holds none of the user's objects, so the hub can keep a copy."""

    design: Design
    """For the design's plant."""
    true_design: Design
    """For the true plants. A summary holds this one."""
    model_error: "ModelError | None"
    """The law's loop round the true plants. None unless the prediction has to come from that loop."""
    fleet: Fleet
    idle: IdleFleet
    has_true_plants: bool
    """Whether some agent's plant has other matrices than those that its law was designed for."""
    timing: Timing
    law: Law
    x0: list[Matrix | None]
    """Each kind's initial states, or None if the kind starts at rest."""
    set_point: SetPoint | None
    disturbance: Disturbance | None
    limits: Matrix | None
    """The inputs' limits, indexed by agent, low or high, and input."""
    has_state_limits: bool
    planning: Planning
    has_feedback: bool
    """Whether some kind has an F_bar, so that its agents add the local feedback F_bar x to their inputs."""
    needs_feedback: bool
    """Whether some kind's plant is unstable without its F_bar."""
    acknowledged: bool
    is_triggered: bool
    has_own_aggregator: bool
    network: NetworkTraits
    foreign_plant: str | None
    """Why some agent's plant is not known here."""
    first_departure: float
    """The tick on which an agent first leaves, or infinity."""
    notes: list[str]
    warnings: list[str]

    @classmethod
    def of(cls, scenario: Scenario) -> "Expectation":
        agents = scenario.agents
        timing = scenario.timing

        broker_warnings = []
        if scenario.options.transport == "mqtt":
            plain_text_warning = warning_if_unencrypted(scenario.options.broker or "")
            if plain_text_warning:
                broker_warnings.append(plain_text_warning)

        foreign_plant = None
        if agents.external:
            foreign_plant = "an external agent runs its own plant and law"
        elif any(not isinstance(true.plant, Plant) for true in agents.plants):
            foreign_plant = "a true plant is a class or an FMU, and may differ from the design's"

        design_warnings = scenario.nominal_design.warnings if scenario.control_law.has_plan else []
        idle = IdleFleet.of(scenario)
        has_true_plants = any(group.plant != group.designed for group in idle.groups)
        law = scenario.control_law
        needs_loop = law.linear_form and not foreign_plant and (has_true_plants or (agents.plants and not law.costs()))
        model_error = scenario.model_error if needs_loop else None
        # The loop leaves out a trigger and a user's aggregator, so its verdict says nothing of them.
        is_altered = law.uses_broadcasts and (scenario.reporting.trigger is not None or scenario.reporting.aggregator)
        if model_error and not is_altered:
            design_warnings = design_warnings + model_error.warnings
        departure_ticks = [timing.next_tick(departure.at_s) for departure in agents.departures]
        return cls(
            design=scenario.nominal_design,
            true_design=scenario.design,
            model_error=model_error,
            fleet=scenario.fleet,
            idle=idle,
            has_true_plants=has_true_plants,
            timing=timing,
            law=law,
            x0=[kind.x0 if kind.x0 is not None and kind.x0.any() else None for kind in scenario.kinds],
            set_point=idle.total,
            disturbance=agents.disturbance,
            limits=agents.limits,
            has_state_limits=any(kind.state_limits is not None for kind in scenario.kinds),
            planning=scenario.planning,
            has_feedback=any(kind.section.F_bar is not None for kind in scenario.kinds),
            # A plant that is not stable has a time constant of NaN.
            needs_feedback=not all(kind.section.physical.time_constant > 0 for kind in scenario.kinds),
            acknowledged=scenario.reporting.acknowledge,
            is_triggered=scenario.reporting.trigger is not None,
            has_own_aggregator=scenario.reporting.aggregator is not None,
            network=NetworkTraits.of(scenario),
            foreign_plant=foreign_plant,
            first_departure=min(departure_ticks, default=math.inf),
            notes=scenario.notes,
            warnings=scenario.warnings + design_warnings + broker_warnings,
        )

    @property
    def is_noisy(self) -> bool:
        """Whether white noise reaches the agents."""
        has_sensor = any(local.filter for local, _ in self.fleet.kinds)
        # A recorded disturbance takes the place of the plants' white noise, but not of a sensor's.
        return bool(np.any(self.fleet.noise)) and (has_sensor or not self.disturbance)

    @property
    def is_deterministic(self) -> bool:
        """Whether nothing random disturbs the agents. A user's class or program may draw numbers of its own."""
        return not (self.is_noisy or self.foreign_plant or self.has_own_aggregator) and self.law.is_deterministic

    @property
    def is_driven(self) -> bool:
        """Whether the cost follows a given signal, and so has no long run."""
        return bool(self.set_point or self.disturbance)

    @property
    def drifts(self) -> bool:
        """Whether the loop has a mode that does not decay, as with stores, so that the cost has no long run."""
        return self.design.stable is None and not self.law.applies_gain

    def is_stable(self, record: Record) -> bool:
        """Whether the loop is known to have been stable on this run's network."""
        if self.model_error and self.model_error.stable:
            from h2coord.results.model_error import why_not_linear

            return self._has_whole_fleet(record) and not why_not_linear(self, record)
        if self.foreign_plant or self.has_true_plants or self.has_own_aggregator:
            return False
        if self.law.has_plan:
            return self._is_plan_stable(record)
        if not (self.law.is_stable and self.fleet.suits_paper):
            return False
        # A clipped loop is not linear. It is sure to be bounded only if stable plants get bounded inputs.
        if record.reached_a_limit and self.limits is not None:
            return not self.needs_feedback and bool(np.isfinite(self.limits).all())
        return True

    def _has_whole_fleet(self, record: Record) -> bool:
        try:
            self._require_known_fleet(record)
        except UnknownCost:
            return False
        return True

    def _is_plan_stable(self, record: Record) -> bool:
        """The design's verdict is for the whole fleet, with no limit reached and every message on time."""
        if self.limits is not None and np.isfinite(self.limits).all() and self.idle.is_stable:
            return not self.has_feedback  # Stable plants get bounded inputs.
        rounds = record.messages.rounds
        is_as_designed = record.on_time and not (rounds.incomplete or rounds.empty or record.reached_a_limit)
        return bool(self.design.stable and is_as_designed and not self.design.warnings)

    def is_rounding(self, imbalance: float, cost: float) -> bool:
        """Whether this |ū| is negligible beside an input that would cause the whole cost, with that of x0."""
        cost += self.x0_scale / self.slowest_s
        # An input u costs |Dzu u|², so the input that causes this cost has a size of about √cost / |Dzu|.
        largest_Dzu = max(float(np.abs(local.plant.Dzu).max()) for local, _ in self.fleet.kinds)
        return imbalance <= ROUNDING * math.sqrt(cost) / (largest_Dzu or 1)

    @property
    def slowest_s(self) -> float:
        """The longest time constant that is known, of the design's loop, the true loop and the stable true plants."""
        plant_time_constants = [group.plant.time_constant for group in self.idle.groups]
        radius = self.design.spectral_radius
        if radius and self.design.stable and self.law.has_plan:  # The price couples the agents in further modes.
            plant_time_constants.append(-self.timing.tick_s / math.log(radius))
        if self.model_error and self.model_error.loop:
            plant_time_constants.append(self.model_error.loop.time_constant_s)
        return float(np.nanmax([self.timing.time_constant_s, *plant_time_constants]))

    def _require_known_fleet(self, record: Record | None) -> None:
        """Raise `UnknownCost` unless every agent has a known plant and stays to the end."""
        if self.foreign_plant:
            raise UnknownCost(self.foreign_plant)
        last_tick = record.ticks if record else self.timing.ticks
        if self.first_departure < last_tick:
            raise UnknownCost("an agent left")
        if record and any(event.kind == "lost" for event in record.events):
            raise UnknownCost("an agent was lost")

    def _require_idle_inputs_fit(self) -> None:
        """Raise `UnknownCost` if an input could be clipped with no exchange.

        An input is then just its share of the set-point, and F_bar x.
        """
        if self.limits is None:
            return
        levels = self.set_point.levels if self.set_point else np.zeros((1, self.limits.shape[2]))
        # Each agent's share of the lowest and of the highest level, with the same axes as `limits`.
        extremes = self.fleet.weights[:, None, None] * np.array([levels.min(axis=0), levels.max(axis=0)])
        is_outside = (extremes < self.limits[:, :1]).any() or (extremes > self.limits[:, 1:]).any()
        if is_outside or self.has_feedback or self.has_state_limits:
            raise UnknownCost("the inputs could then reach their limits too")

    def bounds(self, record: Record | None = None) -> Bounds:
        """Return the long-run totals that are known, for this record or else for the run as it is planned."""
        design = self.design
        if self.is_driven:
            return Bounds(None, None, None)

        paper = None
        if design.gamma0_sq is not None and design.gamma_alpha_sq is not None and not self.fleet.why_no_cost():
            paper = float(self.fleet.agent_costs(design.gamma0_sq, design.gamma_alpha_sq).sum())

        no_constraint = None
        no_exchange = None
        with suppress(UnknownCost, AssumptionError):
            self._require_known_fleet(record)
            if not self.has_true_plants:
                no_constraint = design.no_constraint
            self._require_idle_inputs_fit()
            if self.idle.is_stable:
                no_exchange = self.idle.long_run_cost()
        return Bounds(paper, no_exchange, no_constraint)

    def baseline(self, record: Record) -> float:
        """The expected total over the measured window with no feedback, for the true plants and from the true start."""
        self._require_known_fleet(record)
        self._require_idle_inputs_fit()
        try:
            total = float(self.idle.costs([self.timing.warmup, record.ticks])[0])
        except AssumptionError:
            total = math.nan
        if not math.isfinite(total):
            raise UnknownCost("a true plant's cost cannot be computed without control")
        return total

    @property
    def x0_scale(self) -> float:
        """The size of the cost that the initial states cause over all time, as a scale for rounding errors."""
        total = 0.0
        for x0, (local, _) in zip(self.x0, self.fleet.kinds, strict=True):
            if x0 is not None:
                # X̄ is the cost to go with no control, which only a stable plant has.
                cost_to_go = local.X_bar if local.plant.suits_paper else local.X_hat
                total += float(np.sum(x0[:, None] @ cost_to_go * x0[:, None]))
        return total

    def rounding(self, record: Record) -> float:
        """How far rounding may take a prediction from its measured cost. It scales with the whole transient's cost."""
        window_s = (record.ticks - self.timing.warmup) * self.timing.tick_s
        return COST_ROUNDING * record.cost / self.timing.tick_s + TRANSIENT_ROUNDING * self.x0_scale / window_s

    def predict(self, record: Record) -> Prediction:
        """Return the expected cost of the measured window, given the broadcasts that each agent really received."""
        costs = self.law.costs()
        if costs is None and not self.model_error:
            raise UnknownCost("the law is not the optimal one")
        if self.has_true_plants and not self.model_error:
            raise UnknownCost("a true plant differs from the design's")
        self._require_known_fleet(record)
        if self.disturbance:
            raise UnknownCost("the disturbance is a record, and no white noise")
        if record.reached_a_limit:
            raise UnknownCost("an input reached its limit")
        if self.model_error:
            from h2coord.results.model_error import predict_with_true_plants

            return predict_with_true_plants(self, record)
        assert costs
        return costs.of_run(self, record)
