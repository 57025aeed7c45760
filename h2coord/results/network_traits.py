"""What a run's warnings need to know of its network."""

from dataclasses import dataclass

from h2coord.netsim.impairments import Latency, Quantize, Rate, Reorder, switched_on
from h2coord.scenario.scenario import Scenario


@dataclass(frozen=True)
class NetworkTraits:
    has_faults: bool
    is_random: bool
    has_uneven_downlink: bool
    """Whether a broadcast may reach some agents and not others."""
    delays_broadcasts: bool
    rounds_reports: bool
    rounds_broadcasts: bool
    has_slow_uplink: bool
    """Whether its rate is below one report a period."""

    @classmethod
    def of(cls, scenario: Scenario) -> "NetworkTraits":
        uplink, downlink = scenario.network["uplink"], scenario.network["downlink"]
        is_shared = bool(downlink and downlink[0].settings.get("shared"))
        return cls(
            has_faults=bool(uplink or downlink),
            is_random=any(rule.is_random for rule in (*uplink, *downlink)),
            has_uneven_downlink=any(rule.agents is not None or (rule.is_random and not is_shared) for rule in downlink),
            delays_broadcasts=any({Latency, Rate, Reorder} & {*switched_on(rule.settings)} for rule in downlink),
            rounds_reports=any(Quantize in switched_on(rule.settings) for rule in uplink),
            rounds_broadcasts=any(Quantize in switched_on(rule.settings) for rule in downlink),
            has_slow_uplink=any(0 < (rule.settings.get(Rate.key) or 0) * scenario.timing.period < 1 for rule in uplink),
        )
