"""A checked scenario, which is everything that a design or a run needs, and the function that builds one.

`parse_scenario` reads the tables in the order in which they depend on one another:

    the plants and their kinds   give the numbers of states and inputs
    [agents]                     needs those sizes
    the times                    need the plants and any recorded disturbance, from which the defaults come
    the rest of [run]            needs the fleet's size and the run's length, to bound the traces
    the law                      must have every feature that the scenario uses
    [network]                    needs the tick, and the layout of the law's messages

That order decides which of several mistakes is refused first. It also decides the order of the keys in `resolved`,
by whose text stored sweeps are identified (see `table`).

Parsing starts no process, opens no socket and imports none of the user's code. The designs are solved only when they
are first asked for, and are then kept. So a property such as `design` or `fleet` may still refuse a plant.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.laws import DEFAULT_LAW, LAW_FOR_ANY_FLEET, law_named
from h2coord.laws.base import Law
from h2coord.laws.design import LawDesign
from h2coord.netsim.links import Rule
from h2coord.scenario import limits, remarks, values, writing
from h2coord.scenario.agents import Agents, read_agents
from h2coord.scenario.exchange import (
    Planning,
    Reporting,
    check_beyond_paper,
    check_features,
    check_mixed,
    implementation_of,
    needs_stable_plants,
    read_law,
    read_planning,
    read_reporting,
)
from h2coord.scenario.kinds import Kind, blaming, only_kind, plant_table, read_any_plant, read_kinds
from h2coord.scenario.law_design import keeps_scenario, shared_design
from h2coord.scenario.members import MemberReader
from h2coord.scenario.network import LinkReader
from h2coord.scenario.options import RunOptions, read_options
from h2coord.scenario.plants import PlantSection
from h2coord.scenario.platoon import Platoon, check_vehicles, read_platoon
from h2coord.scenario.plugins import Plugin
from h2coord.scenario.source import Source
from h2coord.scenario.table import SECTIONS, Table
from h2coord.scenario.timing import Timing, check_buffers, read_timing
from h2coord.theory.design import Design
from h2coord.theory.discrete import (
    DiscreteDesign,
    ExchangeSettings,
    PlantStep,
    discrete_design,
    plant_step,
    recorded_step,
    report_worth,
)
from h2coord.theory.fleet import Fleet
from h2coord.theory.local import TICK_DELAY_COST, fine_tick, unconstrained_regulator
from h2coord.theory.plant import Matrix, Plant
from h2coord.theory.stacked import closed_loop_rates

if TYPE_CHECKING:
    from h2coord.scenario.model_error import ModelError


@dataclass(frozen=True, repr=False, eq=False)
class Scenario:
    """A checked scenario: everything that a design or a run needs. `load` returns one.

    Attributes:
        kinds: Each has a `name`, a `plant` and a slice of the `agents`. There is one if the scenario has `[plant]`.
        penalty: On ū'ū, or None for the hard constraint.
        agents: Their `count`, normalised `weights`, `x0`, `noise`, `limits`, `total` and `disturbance`.
        law: The law's name, or the user's own law.
        reporting: `acknowledge`, `trigger` and `aggregator`.
        planning: The price law's `plan` and `forget` in ticks, and `preview`.
        hold: "optimal" or "zoh".
        timing: `tick_s`, and in whole ticks the `period`, `delay`, `deadline`, `warmup` and `ticks`.
        options: The other keys of `[run]`.
        resolved: Every table as it was understood, with defaults filled in and files read in.
    """

    source: Source
    kinds: list[Kind]
    platoon: Platoon | None
    agents: Agents
    law: str | Plugin
    reporting: Reporting
    planning: Planning
    hold: str
    penalty: float | None
    timing: Timing
    links: LinkReader  # What read [network]. It also holds the notes from reading all the tables.
    network: dict[str, list[Rule]]  # By direction: "uplink" and "downlink".
    options: RunOptions
    resolved: dict[str, Any]

    @property
    def name(self) -> str:
        """The name of the scenario's file, or "scenario" for a dictionary."""
        return self.source.name

    @property
    def plant(self) -> Plant:
        """`A`, `Bw`, `Bu`, `Cz` and `Dzu`, with any `F_bar` folded in. With several kinds, the first one's."""
        return self.kinds[0].plant

    @property
    def plant_section(self) -> PlantSection:
        """The plant as the scenario gave it, with its `F_bar`, `sensor` and names."""
        return self.kinds[0].section

    @property
    def notes(self) -> list[str]:
        """Sentences on how the scenario was read, such as which variable of a file became which matrix."""
        return [
            *self.links.notes,
            *remarks.lone_agents(self.source.document),
            *remarks.unused_parameters(self.source.document, self.resolved),
            *remarks.unused_plan_keys(self.source.document, self.planning),
            *remarks.idle_start_notes(self.planning, self.timing, self.agents.total),
            *remarks.signal_notes(self.agents, self.kinds, self.timing),
        ]

    @property
    def warnings(self) -> list[str]:
        """Settings that may be mistakes, such as a fault that comes after the run's end."""
        signals = remarks.signal_warnings(self.agents, self.kinds, self.timing, self.resolved)
        rates = remarks.unshared_rate_remarks(self.network, self.agents.count, self.timing.ticks)
        plans = remarks.short_plan_warnings(self.planning, self.timing, has_faulty_uplink=bool(self.network["uplink"]))
        links = [*rates, *self.links.warnings]
        return [*remarks.faults_past_the_end(self.resolved), *links, *signals, *plans, *self.parameter_warnings]

    @property
    def parameter_warnings(self) -> list[str]:
        """The `warnings` that are about the tables of parameters."""
        return [warning for kind in self.kinds if kind.parameters for warning in kind.parameters.warnings()]

    @property
    def plugins(self) -> list[Plugin]:
        """The law, the plants and the aggregator that are the user's own code."""
        true_plants = [true.plant for true in self.agents.plants]
        candidates = [self.law, *true_plants, self.reporting.aggregator]
        return [candidate for candidate in candidates if isinstance(candidate, Plugin)]

    parts = plugins  # Programs may still use this older name.

    @property
    def exchange(self) -> ExchangeSettings:
        """The period, delay, hold and tick in seconds, with a perfect network."""
        return ExchangeSettings(self.timing.period_s, self.timing.delay_s, self.hold == "zoh", tick=self.timing.tick_s)

    @cached_property
    @keeps_scenario
    def design(self) -> Design:
        """The law's gains and exact costs, as from `h2coord.design`."""
        if not self.agents.plants:
            return self._solve_design()
        from h2coord.scenario.model_error import design_for_true_plants

        return design_for_true_plants(self)

    @cached_property
    def nominal_design(self) -> Design:
        """The design as it would be if every agent had the design's plant."""
        return self._solve_design() if self.agents.plants else self.design

    @cached_property
    def model_error(self) -> "ModelError | None":
        """The loop that the scenario's own law closes round `agents.plants`. None if there are no true plants."""
        if not self.agents.plants:
            return None
        from h2coord.scenario.model_error import model_error

        return model_error(self)

    def _solve_design(self) -> Design:
        costs = self.designed_law.costs()
        assert costs
        with blaming("plant" if len(self.kinds) == 1 else "kinds"):
            return costs.design(self)

    @property
    def designed_law(self) -> Law:
        """The law whose figures `design` gives. A law that is only for comparison has none of its own."""
        if self.control_law.has_plan:
            return self.control_law
        return law_named(DEFAULT_LAW if self.fleet.suits_paper else LAW_FOR_ANY_FLEET)

    @property
    def runs_designed_law(self) -> bool:
        """Whether the figures of `design` are those of the scenario's own law."""
        return self.control_law.is_optimal or self.control_law.has_plan

    def require_stable(self) -> None:
        """Refuse a law whose loop is unstable even on the design's plants, unless `run.allow_unstable` asks for it."""
        if self.control_law.has_plan and self.nominal_design.stable is False and not self.options.allow_unstable:
            raise ScenarioError(f"{self.nominal_design.warnings[0]} To go on even so, set run.allow_unstable = true.")

    @cached_property
    def fleet(self) -> Fleet:
        """Each kind's matrices for one tick, and the gains that this scenario's law applies."""
        # Some laws accept a zero-order hold and still act on every tick.
        applied = replace(self.exchange, zoh=self.exchange.zoh and self.control_law.follows_hold)
        kinds = []
        for kind in self.kinds:
            # A refusal here names "plant" for a platoon too.
            with blaming(kind.key.replace("platoon", "plant")):
                local = discrete_design(kind.plant, applied, kind.section.sensor)
            kinds.append((local, kind.agents))
        names = [kind.name for kind in self.kinds if kind.name is not None]
        agents = self.agents
        return Fleet(
            kinds,
            names,
            agents.weights,
            agents.noise,
            self.exchange,
            self.timing.period,
            self.penalty,
            agents.correlation,
        )

    @property
    def control_law(self) -> Law:
        """The implementation of `law`, with its traits."""
        return implementation_of(self.law)

    @cached_property
    def law_design(self) -> LawDesign:
        """What the workers, the hub and an exported file are given of the law."""
        return self.control_law.design(shared_design(self), self)

    @property
    def discrete(self) -> DiscreteDesign:
        """The matrices of `plant` for one tick, and the gain that this scenario's law applies."""
        local, _ = self.fleet.kinds[0]
        return local

    def report_worth(self, kind: int = 0) -> Matrix:
        """Find how a trigger weighs news.

        Args:
            kind: The kind's number.

        Returns:
            W, such that news e in a report is worth e'We. A round's news is worth 1 on average.
        """
        local, _ = self.fleet.kinds[kind]
        worth = report_worth(local, self.timing.period, is_ahead=self.penalty is not None)
        # `worth` is for noise of unit intensity, so it is scaled by the kind's mean σ², unless that is zero.
        mean_intensity = float(self.fleet.intensity[self.kinds[kind].agents].mean())
        return worth / (mean_intensity or 1)

    def step_of(self, plant: Plant) -> PlantStep:
        """Discretise a plant over one tick.

        Args:
            plant: A kind's plant, or a true plant.

        Returns:
            Its matrices, for white noise or for the scenario's recorded disturbance.
        """
        if self.agents.disturbance:
            return recorded_step(plant, self.timing.tick_s)
        return plant_step(plant, self.timing.tick_s)

    @cached_property
    def true_plants(self) -> list[tuple[list[int], Plant, PlantStep]]:
        """For each linear true plant, its agents, the plant with any F_bar, and its matrices for one tick."""
        plants = [
            (true.agents, self.plant_section.under_feedback(true.plant, true.agents))
            for true in self.agents.plants
            if isinstance(true.plant, Plant)
        ]
        try:
            with blaming("agents.plants"):
                return [(agents, plant, self.step_of(plant)) for agents, plant in plants]
        except OverflowError:
            raise ScenarioError(
                "agents.plants: a true plant overflows within one tick. Check its A, or shorten run.tick."
            ) from None

    def to_toml(self) -> str:
        """The scenario as TOML that needs no other file, and gives the same run."""
        return writing.to_toml(self.resolved)

    def __repr__(self) -> str:
        makeup = f"{len(self.kinds)} kinds" if len(self.kinds) > 1 else f"{self.plant.n} states"
        return f"<Scenario {self.name}: {self.agents.count} agents of {makeup}>"


def parse_scenario(source: Source) -> Scenario:
    """Check a document and return its scenario. Raises ScenarioError at the first mistake."""
    root = Table("", source.document, " ".join([*SECTIONS, "kinds"]))
    tables = {name: plant_table(root) if name == "plant" else root.table(name, keys) for name, keys in SECTIONS.items()}
    exchange = tables["exchange"]
    run = tables["run"]
    notes: list[str] = []
    hold = exchange.get("hold", values.choice("optimal", "zoh", zeroorder="zoh", zeroorderhold="zoh"), "optimal")

    members = MemberReader.of(tables["agents"], source.folder, notes)
    platoon, kinds = _read_kinds(root, tables, members)
    with blaming("kinds" if "kinds" in root else "agents.weights"):
        agents = read_agents(members, kinds)
    if platoon:
        check_vehicles(tables["agents"], platoon, agents.count, agents.weights)
    states = sum(kind.plant.n for kind in kinds)
    inputs = kinds[0].plant.m

    timing = _read_timing(exchange, run, kinds, agents, hold)
    check_buffers(timing, agents.count, states)
    options = _read_options(run, kinds, agents, timing, source.folder)

    law = read_law(exchange, has_unlike_plants=any(kind.plant.is_stack for kind in kinds))
    control_law = implementation_of(law)
    reporting = read_reporting(exchange)
    penalty = exchange.get("penalty", values.non_negative)
    suits_paper = all(kind.plant.suits_paper for kind in kinds)
    if suits_paper and not control_law.has_plan and (len(kinds) > 1 or penalty is not None):
        check_mixed(exchange, tables["agents"], hold, "several kinds" if len(kinds) > 1 else "a penalty")
    check_features(control_law, exchange, agents, kinds=kinds, reporting=reporting)
    if not suits_paper:
        check_beyond_paper(exchange)
    plant_values = sum(kind.count * kind.plant.n * inputs for kind in kinds)
    planning = read_planning(exchange, control_law, timing, plant_values)
    if penalty is not None:
        _check_penalty_memory(exchange, kinds, timing)

    # For each number in a message, the state whose units it has, or -1 for none.
    payloads = {
        "uplink": control_law.report_format.state_of_each(states, inputs),
        "downlink": control_law.broadcast_format.state_of_each(states, inputs, planning.plan),
    }
    is_triggered = reporting.trigger is not None
    links = LinkReader(
        agents.count, states, payloads, timing.tick_s, source.folder, notes, timing=timing, is_triggered=is_triggered
    )
    network = links.read_network(tables["network"])

    # Both [plant] and [platoon] were opened, but at most one of them was read.
    resolved = {name: table for name, table in root.resolved.items() if table or name not in ("plant", "platoon")}
    return Scenario(
        source=source,
        kinds=kinds,
        platoon=platoon,
        agents=agents,
        law=law,
        reporting=reporting,
        planning=planning,
        hold=hold,
        penalty=penalty,
        timing=timing,
        links=links,
        network=network,
        options=options,
        resolved=resolved,
    )


def _read_kinds(root: Table, tables: dict[str, Table], members: MemberReader) -> tuple[Platoon | None, list[Kind]]:
    """Read whichever of [[kinds]], [platoon] and [plant] describes the plants."""
    must_be_stable = needs_stable_plants(tables["exchange"])
    if "kinds" in root:
        return None, read_kinds(root, members, must_be_stable=must_be_stable)

    if "platoon" in root:
        if "plant" in root:
            raise root.error("plant", "[platoon] already defines the plant. Keep one of the two.")
        with blaming("platoon"):
            platoon, section = read_platoon(tables["platoon"])
        return platoon, [only_kind("platoon", section, members, default_count=len(platoon.offsets))]

    with blaming("plant"):
        section = read_any_plant(tables["plant"], members, must_be_stable=must_be_stable)
    members.notes.extend(section.notes)
    return None, [only_kind("plant", section, members, default_count=None)]


def _read_timing(exchange: Table, run: Table, kinds: list[Kind], agents: Agents, hold: str) -> Timing:
    """Read the times, with defaults that suit the fastest and the slowest of the plants and their closed loops."""
    # The regulator is the continuous optimal one. Only a zero-order hold over a given period can do without it.
    needs_regulator = hold != "zoh" or "period" not in exchange
    fine_ticks_s = [math.inf]  # With no regulator, nothing asks for a fine tick.
    time_constants_s = [kind.plant.time_constant for kind in kinds if kind.plant.is_stable]
    for kind in kinds:
        with blaming(kind.key):
            if not kind.plant.suits_paper:
                slowest_rate, fastest_rate = closed_loop_rates(kind.plant.as_stack())
                fine_ticks_s.append(TICK_DELAY_COST / fastest_rate)
                time_constants_s.append(1 / slowest_rate)
                continue
            regulator = unconstrained_regulator(kind.plant, required=needs_regulator)
            if regulator:
                fine_ticks_s.append(fine_tick(kind.plant, regulator))
                time_constants_s.append(kind.plant.shifted(regulator.F).time_constant)

    record = agents.disturbance
    return read_timing(
        exchange,
        run,
        fine_tick_s=min(fine_ticks_s),
        time_constant_s=max(time_constants_s),
        noisy=bool(np.any(agents.noise)),
        record_interval_s=record.interval_s if record else None,
        record_duration_s=record.duration_s if record else None,
    )


def _read_options(run: Table, kinds: list[Kind], agents: Agents, timing: Timing, folder: Path) -> RunOptions:
    """Read the rest of [run], and check it against the fleet and the run's length."""
    agents_by_kind = [range(agents.count)[kind.agents] for kind in kinds]
    # For one agent: its state, the average that it received, its input, and that average's age.
    traced_values = 2 * max(kind.plant.n for kind in kinds) + kinds[0].plant.m + 1
    options = read_options(run, agents_by_kind, traced_values, timing, folder)

    if agents.external and options.transport == "inprocess":
        raise run.error("transport", 'another program cannot join in one process. Use "zmq" or "mqtt".')
    # Each round has a report and a broadcast for each traced agent.
    messages = 2 * len(options.trace_agents) * timing.ticks / timing.period
    if options.log_messages and messages > limits.LOGGED_MESSAGES:
        fix = "Name fewer run.trace_agents, or shorten run.duration."
        raise run.error("log_messages", f"that would pass the limit of {limits.LOGGED_MESSAGES:,} messages. {fix}")
    return options


def _check_penalty_memory(exchange: Table, kinds: list[Kind], timing: Timing) -> None:
    values_per_tick = sum(kind.count * kind.plant.Bu.size for kind in kinds)  # Bu.size is states × inputs.
    if (timing.delay + timing.period) * values_per_tick > limits.PRIVATE_VALUES:
        raise exchange.error(
            "penalty",
            f"agents × ticks in the delay and the period × states × inputs is over the limit of "
            f"{limits.PRIVATE_VALUES:,}. Lengthen run.tick, or use fewer agents.",
        )
