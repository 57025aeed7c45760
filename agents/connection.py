"""A worker's line to the hub: it notices a hub that is gone, and estimates the hub's clock."""

from collections import deque
from collections.abc import Callable, Iterable

from h2coord.common import system
from h2coord.errors import HubLostError
from h2coord.wire.codec import ProtocolError, decode_to_worker, encode
from h2coord.wire.messages import Alive, Log, Message, Ping, Pong, Setup, ToWorker, Wait
from h2coord.wire.transport import WorkerEnd

# The longest wait for a frame before the hub is checked on, and the least time between signs that user code is alive.
POLL_S = 0.25
# A worker waits this much longer than the hub, whose account of what went wrong is the better one.
GRACE_S = 1.0
# The hub's clock is estimated from this many of the latest answers to pings.
MAX_ECHOES = 16
# How much of the complaint about an unreadable frame is quoted.
MAX_QUOTED_CHARACTERS = 200


class Connection:
    def __init__(self, end: WorkerEnd, patience_s: float, abandoned: Callable[[], bool]) -> None:
        """`patience_s` is how long the hub may be silent. `abandoned` says if this worker's starter has ended."""
        self._end = end
        self._abandoned = abandoned
        self._patience_s = patience_s
        self._setup: Setup | None = None
        """None until the worker has joined."""
        self._unreadable = ""
        """A sentence on the last frame that could not be decoded, or empty if there was none."""
        self._calls = 0
        self._next_alive_s = 0.0
        self._heard_s = system.now()
        self._echoes: deque[tuple[float, float]] = deque(maxlen=MAX_ECHOES)
        """For each recent ping that was answered: its round trip, and the offset of the clocks that it implies."""
        self._offset_s = 0.0
        """The hub's clock less this one."""
        self.records: Callable[[], Iterable[Log]] = tuple
        """Gives what the user's code has logged since it was last called. The default gives nothing."""

    def joined(self, setup: Setup) -> None:
        self._setup = setup
        self._patience_s = setup.schedule.timeout_s
        self._next_alive_s = system.now() + POLL_S
        self._end.joined(self._patience_s, parts="parts" in setup.features)

    def note_call(self) -> None:
        """Tell the hub now and then that the user's code is returning, so that slow is not taken for stuck."""
        self._calls += 1
        self._send_records()
        now_s = system.now()
        if now_s > self._next_alive_s and self._setup and "alive" in self._setup.features:
            self._next_alive_s = now_s + POLL_S
            self.send(Alive(self._setup.run, calls=self._calls))
            if self._abandoned():
                raise HubLostError("The process that started this worker has ended.")

    def send(self, message: Message) -> None:
        self._send_records()
        self._end.send(encode(message))

    def _send_records(self) -> None:
        if self._setup:
            for record in self.records():
                self._end.send(encode(record))

    def receive(self, timeout_s: float = POLL_S) -> ToWorker | None:
        frame = self._end.receive(timeout_s)
        if frame is None:
            self._check_hub()
            return None
        try:
            message = decode_to_worker(frame)
        except ProtocolError as error:
            self._unreadable = f"What came from there could not be read: {str(error)[:MAX_QUOTED_CHARACTERS]}."
            self._check_hub()
            return None
        self._heard_s = system.now()
        # A heartbeat whose `probe_s` is not zero asks for an answer that repeats the value.
        if isinstance(message, Wait) and message.probe_s and self._setup:
            self.send(Alive(self._setup.run, message.probe_s))
        elif isinstance(message, Pong):
            round_trip_s = self._heard_s - message.sent_s
            # The hub is taken to have read its clock halfway through the round trip.
            offset_s = message.hub_s - (message.sent_s + self._heard_s) / 2
            self._echoes.append((round_trip_s, offset_s))
            # The quickest recent echo was the least delayed in either direction, so trust that one.
            _, self._offset_s = min(self._echoes)
        return message

    def _check_hub(self) -> None:
        silent_s = system.now() - self._heard_s
        address = self._end.address
        if self._abandoned():
            raise HubLostError("The process that started this worker has ended.")
        if self._setup and self._end.hub_is_gone():
            raise HubLostError(f"The hub at {address} is gone.")
        if silent_s <= self._patience_s:
            return
        cause = self._end.trouble() or self._unreadable
        if self._setup and silent_s > self._patience_s + GRACE_S:
            raise HubLostError(
                f"The hub at {address} has been silent for {self._patience_s:g} s (run.timeout). {cause}".rstrip()
            )
        if not self._setup:
            raise HubLostError(
                f"No hub answered at {address} within {self._patience_s:g} s. "
                f"{cause or 'Check the address.'} To wait longer, give --timeout, or timeout= in Python."
            )

    def ping(self, run: str) -> None:
        self.send(Ping(run, system.now()))

    @property
    def echoes(self) -> int:
        return len(self._echoes)

    def hub_time(self) -> float:
        return system.now() + self._offset_s
