"""All that was measured in the logs, from which the summary and its remarks are made."""

from dataclasses import dataclass

import numpy as np

from h2coord.logs.history import ProgramHistory
from h2coord.logs.law import FleetLaw
from h2coord.logs.links import LoggedLink
from h2coord.logs.programs import AggregatorLog
from h2coord.logs.sums import FleetSums
from h2coord.logs.timeline import Timeline


@dataclass
class Findings:
    law: FleetLaw
    timeline: Timeline
    all_histories: list[ProgramHistory]
    histories: dict[int, ProgramHistory]
    """By program, those that have a tick."""
    aggregator: AggregatorLog | None
    sums: FleetSums
    uplink: LoggedLink
    downlink: LoggedLink
    file_warnings: list[str]
    reports: int = 0
    silent: int = 0
    """How many reports were made on the measured ticks, and how many a trigger held back."""

    def absent(self) -> list[int]:
        """Return the law's devices that logged no measured tick."""
        return list(np.flatnonzero(self.sums.present == 0).tolist())

    def unlogged(self) -> list[int]:
        """Return those of the absent devices that the aggregator heard from, and that were therefore running."""
        aggregator = self.aggregator
        if aggregator is None:
            return []
        return [agent for agent in self.absent() if self.timeline.measures(aggregator.heard_from(agent)[:, 0]).any()]
