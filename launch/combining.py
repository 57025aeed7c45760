"""A user's own way to combine a round's reports. It runs in the hub."""

import copy
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats, Ticks
from h2coord.coordinator.hub import RunEnded
from h2coord.wire.messages import Setup


@dataclass(frozen=True)
class Reports:
    """One round's reports. The `combine` method of an `exchange.aggregator` gets one, and returns x̄ and f̄.

    The arrays have a row for each agent that is present. The usual answer is `weights @ x, weights @ f`.

    Attributes:
        time: The round's stamp, in seconds.
        agents: Their numbers.
        weights: Their weights μ, scaled up while others are away.
        x: Their states. A missing report is replaced by that agent's last, carried forward.
        f: Their responses to their own inputs, in the same way. The law uses only x̄ − f̄.
        age: In seconds, how much older than the round each report is. It is infinite for an agent that has sent none.
    """

    time: float
    agents: np.ndarray[Any, Any]
    weights: Floats
    x: Floats
    f: Floats
    age: Floats


@dataclass(frozen=True)
class AggregatorJob:
    name: str
    plugins: Mapping[str, object]
    parameters: dict[str, Any]


class OwnAggregator:
    def __init__(self, job: AggregatorJob, setup: Setup, on_call: Callable[[], None]) -> None:
        self._job, self._tick_s, self._on_call = job, setup.schedule.tick_s, on_call
        self._own: Any = None

    def __call__(self, stamp: int, columns: Floats, weights: Floats, newest: Ticks) -> Floats:
        agents, n = np.flatnonzero(weights), len(columns) // 2
        age = np.where(newest < 0, np.inf, (stamp - newest) * self._tick_s)
        rows = columns.T[agents]
        try:
            if self._own is None:
                given = self._job.plugins[self._job.name]
                self._own = given(**self._job.parameters) if isinstance(given, type) else copy.deepcopy(given)
            reports = Reports(stamp * self._tick_s, agents, weights[agents], rows[:, :n], rows[:, n:], age[agents])
            average = np.array(answer := self._own.combine(reports), float)
            if average.shape[:1] != (2,) or average.size != 2 * n or not np.isfinite(average).all():
                raise ValueError(f"combine() must return x̄ and f̄, each of {n} finite number(s), not {answer!r:.200}")
        except (Exception, SystemExit):
            trace = traceback.format_exc().encode(errors="backslashreplace").decode().rstrip()
            raise RunEnded("failed", f"The aggregator failed at t = {stamp * self._tick_s:g} s:\n{trace}") from None
        self._on_call()
        return average.ravel()
