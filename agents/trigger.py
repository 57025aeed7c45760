"""Sending on events, as in `plain`, for many agents at once."""

import numpy as np

from h2coord.agents.sent import SentReports
from h2coord.common.arrays import Floats, Mask, Ticks
from h2coord.common.matrix_powers import Powers
from h2coord.wire.messages import Setup


class Triggers:
    """Each agent follows what the aggregator knows of it. It counts on a report until a broadcast says otherwise."""

    def __init__(self, setup: Setup, stamp: int) -> None:
        """`stamp` is that of the group's first round."""
        assert setup.trigger
        self._worth, self.threshold = np.array(setup.trigger.worth), setup.trigger.threshold
        self._flow, self._period = Powers(np.array(setup.dynamics.A)), setup.schedule.period
        self._stamp = stamp - self._period
        self._known = np.zeros((len(self._worth), setup.size))
        """As of the round `_stamp`."""
        self._sure_from = np.full(setup.size, stamp)
        """A broadcast with this stamp or a later one has the last word on what the aggregator knows."""

    def worth(self, own: Floats) -> Floats:
        """Go on to the next round, for which the agents have these reports. Returns what each is worth."""
        self._stamp += self._period
        self._known = self._flow.at(self._period) @ self._known
        news = own - self._known
        return np.asarray(np.sum(news * (self._worth @ news), axis=0))

    def note_sent(self, own: Floats, sent: Mask) -> None:
        np.copyto(self._known, own, where=sent)
        self._sure_from[sent] = self._stamp

    def note_acknowledged(self, held: Ticks, used: SentReports) -> None:
        """`held` has the stamp of each agent's broadcast, and `used` what the aggregator used in each round."""
        if (agents := np.flatnonzero(held >= self._sure_from)).size:
            columns = used.columns(held[agents], agents)
            self._known[:, agents] = self._flow.apply(self._stamp - held[agents], columns)
            self._sure_from[agents] = held[agents] + 1
