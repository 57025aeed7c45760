"""All that devices need of a scenario: the law's design, and each agent's sensor and local feedback."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.errors import ScenarioError
from h2coord.laws import DEFAULT_LAW, LAWS, law_named
from h2coord.laws.base import Feature, Law
from h2coord.laws.design import LawDesign

if TYPE_CHECKING:
    from h2coord.scenario.scenario import Scenario

# Messages are kept for this many rounds beyond the delay and the deadline.
SPARE_ROUNDS = 1024


@dataclass(frozen=True, eq=False)
class DeviceKind:
    """What one kind of device has beside its law. Where plants come from parameters, its matrices are stacks."""

    name: str | None
    """None if the fleet has one kind."""
    F_bar: Floats
    """The local feedback's gain, or zeros."""
    state_names: list[str]
    input_names: list[str]
    Cy: Floats | None
    filter_gain: Floats | None
    """The sensor reads y = Cy x + v, and this is its Kalman filter's gain. Both are None with no sensor."""


@dataclass(frozen=True, eq=False)
class ExportedLaw:
    name: str
    """The scenario's."""
    design: LawDesign
    kinds: list[DeviceKind]
    scenario: "Scenario | None" = None
    """None if the law was read from a file."""

    @classmethod
    def of(cls, scenario: "Scenario") -> "ExportedLaw":
        if not scenario.control_law.can_export:
            others = " or ".join(name for name in LAWS if law_named(name).can_export)
            raise ScenarioError(
                f'exchange.law: only the {others} law can be taken out of a run. Set it to "{DEFAULT_LAW}".'
            )
        if scenario.reporting.aggregator:
            raise ScenarioError("exchange.aggregator: only the weighted sum can be taken out of a run. Remove it.")
        _ = scenario.design  # It refuses a law that double precision cannot give.
        scenario.require_stable()
        kinds = [_device_kind(scenario, number) for number in range(len(scenario.kinds))]
        return cls(scenario.name, scenario.law_design, kinds, scenario)

    @property
    def law(self) -> Law:
        return law_named(self.design.law)

    @property
    def can_drop_agents(self) -> bool:
        """Whether the others can make up for an agent that is gone. A mixed fleet's gains depend on who is present."""
        return Feature.DEPARTURES in self.law.features and self.design.kinds[0].centre is None

    @property
    def memory(self) -> int:
        """For how many ticks a message is kept."""
        return self.design.kinds[0].delay + self.design.deadline + SPARE_ROUNDS * self.design.period


def _device_kind(scenario: "Scenario", number: int) -> DeviceKind:
    kind = scenario.kinds[number]
    local, _ = scenario.fleet.kinds[number]  # The kind's design for one tick, and its agents.
    return DeviceKind(
        name=kind.name if len(scenario.kinds) > 1 else None,
        F_bar=np.zeros_like(local.gain) if kind.section.F_bar is None else kind.section.F_bar,
        state_names=kind.section.state_names,
        input_names=kind.section.input_names,
        Cy=local.filter.sensor.Cy if local.filter else None,
        filter_gain=local.filter.gain if local.filter else None,
    )
