"""Any law's array form, run for one device. A law therefore needs no second form to be exported."""

import numpy as np

from h2coord.common.arrays import Floats, next_multiple
from h2coord.laws.base import Broadcast, Group, Law, LinearHalf, SingleAgent
from h2coord.laws.design import LocalDesign


class ArrayOfOne(SingleAgent):
    """Calls the agents' half as a worker would, with a single column."""

    def __init__(self, law: Law, design: LocalDesign, tick: int) -> None:
        self._design = design
        self._tick = tick
        self._stamp = -1
        """The stamp of the broadcast in use, or -1 before the first."""
        self._oldest_needed = next_multiple(tick, design.period)
        self._share = np.zeros((design.inputs, 1))
        self._arrived: dict[int, tuple[Floats, Floats | None]] = {}
        """By stamp, in the order of arrival: the broadcasts that wait for their delay, and their acknowledgements."""
        group = Group(
            design,
            first_stamp=self._oldest_needed,
            oldest_needed=lambda: self._oldest_needed,
            share_at=lambda tick: self._share,
        )
        self._half = law.agents(group)
        own_rows = self._half.rows if isinstance(self._half, LinearHalf) else 0
        self._state = np.zeros((design.states + own_rows, 1))

    @property
    def stamp(self) -> int:
        return self._stamp

    def observe(self, x: Floats) -> Floats | None:
        self._state[: len(x), 0] = x
        self._half.observe(self._tick, self._state, None)
        if self._tick % self._design.period:  # This tick is no stamp.
            return None
        report = self._half.report(self._tick, self._state)[:, 0].copy()
        if self._design.trigger is not None and not self._half.choose_senders(self._tick, self._state)[0]:
            return None
        return report

    def receive(self, stamp: int, values: Floats, acknowledged: Floats | None) -> None:
        if stamp >= self._oldest_needed:
            self._arrived[stamp] = (values, None if acknowledged is None else acknowledged[:, None])

    def act(self, share: Floats, low: Floats, high: Floats) -> Floats:
        if self._design.is_control_instant(self._tick):
            self._hand_over_due_broadcasts()
        self._share = share[:, None]
        u = np.clip(self._half.act(self._tick, self._state), low[:, None], high[:, None])
        if isinstance(self._half, LinearHalf):
            self._state[self._design.states :] = self._half.propagate(self._state, u)
        self._half.applied(u)
        self._tick += 1
        return np.asarray(u[:, 0].copy())

    def forget_before(self, stamp: int) -> None:
        if stamp > self._oldest_needed:
            self._oldest_needed = stamp
            self._arrived = {kept: broadcast for kept, broadcast in self._arrived.items() if kept >= stamp}

    def _hand_over_due_broadcasts(self) -> None:
        for stamp, (values, acknowledged) in list(self._arrived.items()):
            # The broadcast must be newer than the one in use, and its delay must have passed.
            if self._stamp < stamp <= self._tick - self._design.delay:
                self._half.receive(Broadcast(self._tick, stamp, values, None, acknowledged), self._state)
                self._stamp = stamp
        self.forget_before(self._stamp + 1)
