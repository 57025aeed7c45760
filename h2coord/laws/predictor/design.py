"""What the paper's law needs beyond the local gain: the gains of a fleet with several kinds or a penalty."""

from dataclasses import replace
from typing import TYPE_CHECKING

from h2coord.laws.design import CentreDesign, LawDesign, LocalDesign

if TYPE_CHECKING:
    from h2coord.scenario.scenario import Scenario


def with_predictor_gains(shared: LawDesign, scenario: "Scenario") -> LawDesign:
    return replace(shared, kinds=[_completed(kind, scenario) for kind in shared.kinds])


def _completed(design: LocalDesign, scenario: "Scenario") -> LocalDesign:
    """One kind's design, with the centre in a mixed fleet, and with the private gains under a penalty."""
    if not scenario.fleet.is_mixed:
        return design
    mixed = scenario.fleet.law
    design = replace(design, centre=CentreDesign(mixed.A, mixed.Bu, mixed.gain))
    if scenario.penalty is None:  # Under the hard constraint, no agent may act on news that only it has.
        return design
    kind = mixed.kinds[design.kind]
    return replace(design, private_gains=kind.gains, private_index=kind.gain_index)
