"""A worker's life: join the hub, follow its clock, and say goodbye."""

import logging
from collections.abc import Callable, Iterable

import numpy as np
from msgspec.structs import replace

from h2coord.agents.connection import Connection
from h2coord.agents.paced import PacedWorker
from h2coord.agents.worker import Worker
from h2coord.common import system
from h2coord.errors import HubLostError
from h2coord.user_code.loader import Plugins
from h2coord.wire.codec import decode_to_worker, encode
from h2coord.wire.inprocess import InProcessHub, frame_of
from h2coord.wire.messages import FEATURES, LAW_FEATURES, Bye, Hello, Log, Ready, Setup, Stop
from h2coord.wire.transport import WorkerEnd

# The wait for an answer to a hello doubles from the first of these up to the second.
FIRST_RETRY_S = 0.01
LAST_RETRY_S = 0.25
# How often `_follow` repeats its first message while the hub has not shown that it has it.
REPEAT_S = 1.0

_LOG = logging.getLogger("h2coord.worker")


def serve(
    end: WorkerEnd,
    hello: Hello,
    worker: Worker,
    patience_s: float,
    abandoned: Callable[[], bool],
    records: Callable[[], Iterable[Log]] = tuple,
) -> None:
    """Run to the end. Raises HubLostError unless the hub ends the run in good order.

    A `hello` that lists no features is sent with all of them.
    """
    connection = Connection(end, patience_s, abandoned)
    connection.records = records
    worker.on_call = connection.note_call
    try:
        # A diverging loop overflows, and that is a result.
        with np.errstate(over="ignore", invalid="ignore"):
            answer = _join(connection, worker, replace(hello, features=hello.features or FEATURES))
            if isinstance(answer, Ready) and worker.setup.schedule.clock == "real":
                answer = PacedWorker(connection, worker).run()
            if answer:
                # On the virtual clock this is the whole run. On the real one it only delivers an early goodbye.
                _follow(connection, worker, answer)
    except BaseException as error:
        # The worker's own failure is the cause, whatever has become of the hub since.
        if isinstance(error, HubLostError) and worker.failure:
            raise HubLostError(worker.failure) from None
        # With no goodbye, the hub would wait for a reconnection. A worker has `setup` only once it has joined.
        if hasattr(worker, "setup"):
            connection.send(Bye(worker.setup.run, "left"))
        raise
    finally:
        end.close()
        worker.close()
    if worker.stop and worker.stop.reason in ("failed", "refused"):
        raise HubLostError(worker.failure or worker.stop.detail)


def _join(connection: Connection, worker: Worker, hello: Hello) -> Ready | Bye | None:
    """Say hello until the hub answers. Returns the reply to its set-up, or None if it refuses this worker."""
    retry_s = FIRST_RETRY_S
    while True:
        connection.send(hello)
        message = connection.receive(retry_s)
        retry_s = min(2 * retry_s, LAST_RETRY_S)
        if isinstance(message, Setup | Stop):
            if isinstance(message, Setup):
                connection.joined(message)
                _LOG.info("Joined the hub, with %d agent(s) from number %d on.", message.size, message.first)
            answer = worker.handle(message)
            return answer if isinstance(answer, Ready | Bye) else None


def _follow(connection: Connection, worker: Worker, first: Ready | Bye) -> None:
    """Answer the hub until it says stop. `first` is repeated until the hub shows that it has it."""
    connection.send(first)
    repeat_at: float | None = system.now() + REPEAT_S
    while not worker.stop:
        message = connection.receive()
        answer = worker.handle(message) if message else None
        if answer:
            connection.send(answer)
            if answer is not first:
                repeat_at = None  # A new answer means that the hub has moved on, so the repeats end.
        elif repeat_at and system.now() > repeat_at:
            connection.send(first)
            repeat_at = system.now() + REPEAT_S


def serve_inline(hub: InProcessHub, hello: Hello, plugins: Plugins, on_call: Callable[[], None]) -> None:
    """Run a worker on the virtual clock inside the hub's own calls, which saves two thread switches a round."""
    worker = Worker(plugins)
    worker.on_call = on_call

    def listen(frame: bytes) -> None:
        answer = worker.handle(decode_to_worker(frame))
        if answer:
            send(frame_of(answer))

    send = hub.attach(listen)
    send(encode(replace(hello, features=LAW_FEATURES)))
