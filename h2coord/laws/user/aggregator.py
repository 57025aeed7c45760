"""A user's own way to combine a round's reports of x and f. It runs in the hub."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.laws.aggregating import AggregatorHalf, ClosedRound, renormalised_weights
from h2coord.user_code.loader import PluginError, current_traceback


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
    """The user's class or object is `plugins[name]`. A class is made with the `parameters`, and an object is copied."""

    name: str
    plugins: Mapping[str, object]
    parameters: dict[str, Any]


class UserAggregator(AggregatorHalf):
    """Takes the place of a law's own half, and has the same stand-ins."""

    # The user's object may keep things, but its rounds must close just when those of the half that it replaces would.
    has_memory = False

    def __init__(self, replaced: AggregatorHalf, job: AggregatorJob, on_call: Callable[[], None]) -> None:
        """`on_call` is called after each call into the user's code."""
        super().__init__(replaced.design, replaced.carry)
        self._job = job
        self._on_call = on_call
        self._weights = self.design.weights_in_kinds
        self._tick_s = self.design.kinds[0].tick_s
        self._plugin: Any = None

    def combine(self, closed: ClosedRound) -> Floats:
        time_s = closed.stamp * self._tick_s
        weights = renormalised_weights(self._weights, closed.present)[closed.agents]
        x, f = np.split(closed.reports.T, 2, axis=1)
        # A stamp of -1 is that of an agent that has sent nothing yet.
        age_s = np.where(closed.report_stamps < 0, np.inf, (closed.stamp - closed.report_stamps) * self._tick_s)
        try:
            broadcast = self._call(Reports(time_s, closed.agents, weights, x, f, age_s))
        except (Exception, SystemExit):
            raise PluginError(f"The aggregator failed at t = {time_s:g} s:\n{current_traceback()}") from None
        self._on_call()
        return broadcast

    def _call(self, reports: Reports) -> Floats:
        if self._plugin is None:
            given = self._job.plugins[self._job.name]
            self._plugin = given(**self._job.parameters) if isinstance(given, type) else copy.deepcopy(given)
        answer = self._plugin.combine(reports)
        averages = np.array(answer, float)
        states = self.design.all_states
        # Any shape will do that has x̄ and f̄ along its first axis.
        if averages.shape[:1] != (2,) or averages.size != 2 * states or not np.isfinite(averages).all():
            raise ValueError(f"combine() must return x̄ and f̄, each of {states} finite number(s), not {answer!r:.200}")
        return averages.ravel()
