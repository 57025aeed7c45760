"""A worker's side of the protocol: it answers each message from the hub. No socket and no clock."""

from h2coord.agents.custom import PartError, Parts
from h2coord.agents.group import AgentGroup
from h2coord.wire.codec import is_finite, pack
from h2coord.wire.messages import Bye, Grant, Ready, Reports, Setup, Stop, ToWorker


class Worker:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self._answer: Ready | Reports | Bye | None = None
        self.setup: Setup
        self.group: AgentGroup
        self.stop: Stop | None = None

    def handle(self, message: ToWorker) -> Ready | Reports | Bye | None:
        """A repeated message gets the same answer again, so a transport may lose frames."""
        if isinstance(message, Stop):
            self.stop = message
            return self.bye() if self._answer else None
        try:
            if isinstance(message, Grant) and self._answer:
                self._obey(message)
            elif isinstance(message, Setup) and not self._answer:
                self.setup = message
                self.group = AgentGroup(message, self._parts)
                self._answer = Ready(message.run)
            elif not isinstance(message, Setup):
                return None
        except PartError as error:
            self._answer = Bye(self.setup.run, "error", str(error))
        return self._answer

    def _obey(self, grant: Grant) -> None:
        answer = self._answer
        if isinstance(answer, Bye) or (isinstance(answer, Reports) and grant.until <= answer.tick):
            return
        self.group.receive(grant)
        self.step(grant.until, flush=grant.flush)
        self.group.forget(grant.floor)

    def begin_at(self, tick: int) -> None:
        """Start afresh in a run that is already under way."""
        self.group = AgentGroup(self.setup, self._parts, tick)

    def step(self, until: int, *, flush: bool = False) -> Reports | Bye:
        group, setup = self.group, self.setup
        try:
            group.advance(until)
        except PartError as error:
            self._answer = Bye(setup.run, "error", str(error), group.take_measurements())
            return self._answer
        if flush:
            group.flush()
        stamp, values = group.take_reports()
        if group.diverged or not is_finite(values):
            group.flush()
            self._answer = Bye(setup.run, "diverged", "", group.take_measurements())
        else:
            self._answer = Reports(setup.run, setup.first, until, stamp, pack(values), group.take_measurements())
        return self._answer

    def bye(self) -> Bye:
        """The last word, with whatever has been measured since the last report."""
        if isinstance(self._answer, Bye):
            return self._answer
        self.group.flush()
        return Bye(self.setup.run, "done", "", self.group.take_measurements())
