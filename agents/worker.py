"""A worker's side of the protocol: it answers each message from the hub. There is no socket and no clock here.

The hub sends a `Setup`, then grants, and at last a `Stop`. The worker answers with `Ready`, a `ReportBatch` for each
grant, and `Bye`. It keeps its last answer, and gives that again if a message is repeated. So the hub may resend
whatever a transport has lost, and no tick is ever stepped twice.
"""

from collections.abc import Callable
from typing import Literal

from h2coord.agents.group import AgentGroup
from h2coord.errors import HubLostError
from h2coord.user_code.loader import PluginError, Plugins, current_traceback
from h2coord.wire.codec import is_finite
from h2coord.wire.messages import Bye, Grant, Measurement, Ready, ReportBatch, Setup, Stop, ToWorker


class Worker:
    def __init__(self, plugins: Plugins) -> None:
        self._plugins = plugins
        self._answer: Ready | ReportBatch | Bye | None = None
        """The last answer, or None before the set-up."""
        # These two do not exist until `prepare` sets them.
        self.setup: Setup
        self.group: AgentGroup
        self.stop: Stop | None = None
        self.on_call: Callable[[], None] = lambda: None
        """Called after each call into the user's own law or plant."""

    def handle(self, message: ToWorker) -> Ready | ReportBatch | Bye | None:
        """Returns the answer to send, if the message needs one."""
        answer = self._answer
        if isinstance(message, Grant):
            # A grant is new if it is the first, or if it reaches past the tick that was last answered.
            is_new = isinstance(answer, Ready) or (isinstance(answer, ReportBatch) and message.until > answer.tick)
            if is_new:
                self.group.take(message)
                answer = self.step(message.until, message.flush)
                self.group.inbox.oldest_to_come = message.floor  # The oldest pending stamp.
            return answer
        if isinstance(message, Setup):
            return answer or self.prepare(message)
        if isinstance(message, Stop):
            self.stop = message
            return self.bye() if answer else None
        return None

    @property
    def failure(self) -> str:
        """Why the user's code could not be run here, if it could not."""
        return self._answer.detail if isinstance(self._answer, Bye) and self._answer.reason == "error" else ""

    def prepare(self, setup: Setup) -> Ready | Bye:
        self.setup = setup
        try:
            self.group = AgentGroup(setup, self._plugins, self.on_call)
            self._answer = Ready(setup.run)
        except HubLostError:
            raise
        except Exception as error:
            self._answer = Bye(setup.run, "error", _described(error, setup))
        return self._answer

    def begin_at(self, tick: int) -> None:
        """Start afresh in a run that is already under way."""
        self.close()
        self.group = AgentGroup(self.setup, self._plugins, self.on_call, tick)

    def close(self) -> None:
        if hasattr(self, "group"):
            self.group.close()

    def step(self, until: int, flush: bool = False) -> ReportBatch | Bye:
        group = self.group
        setup = self.setup
        failure = None
        try:
            group.advance(until)
        except HubLostError:
            raise
        except Exception as error:
            failure = _described(error, setup)
        if flush or failure:
            group.flush()
        stamp, values, silent = group.outbox.take()
        measurements = group.take_measurements()
        # Costs are measured many ticks at a time, so a user's code may fail on a loop that had already diverged.
        has_overflowed = not failure and not is_finite(values)
        if group.meter.diverged or has_overflowed:
            self._answer = self._goodbye("diverged", "", measurements)
        elif failure:
            self._answer = self._goodbye("error", failure, measurements)
        else:
            self._answer = ReportBatch(setup.run, setup.first, until, stamp, values, measurements, silent=silent)
        return self._answer

    def bye(self) -> Bye:
        """The worker's last message, with whatever has been measured since its last report."""
        return self._answer if isinstance(self._answer, Bye) else self._goodbye("done", "", ())

    def _goodbye(
        self, reason: Literal["done", "diverged", "error"], detail: str, unsent: tuple[Measurement, ...]
    ) -> Bye:
        group = self.group
        group.flush()
        group.close()
        ended_early = group.meter.tick < self.setup.schedule.ticks
        # The history lists the broadcasts lately received. At the run's planned end, the last measurement has it.
        history = group.meter.history() if ended_early else None
        return Bye(self.setup.run, reason, detail, unsent + group.take_measurements(), history=history)


def _described(error: Exception, setup: Setup) -> str:
    """The hub passes this on to the user. A worker that simply died would leave the cause on its own terminal."""
    if isinstance(error, PluginError):
        return str(error)
    return f"It could not step its agents with the law {setup.law}:\n{current_traceback()}"
