"""An asyncio client with which another program fills an external agent's slot.

It is an ordinary worker in a thread, whose law and plant wait for the program's answers.
"""

import asyncio
import os
import queue
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from h2coord.agents.loop import serve
from h2coord.agents.worker import Worker
from h2coord.laws.user.observations import Observation
from h2coord.wire.codec import pack
from h2coord.wire.connect import connect_worker
from h2coord.wire.keys import read_client_keys
from h2coord.wire.messages import VERSION, Bye, Hello, Ready, Setup, Variant

CLIENT = "the asyncio client"


class _Left(BaseException):
    """The program has left its `async with` block. Not an Exception, so that it is not blamed on a law."""


class _Relay:
    """The law and the plant, as the worker's thread sees them."""

    every_tick = True
    disturbed = False

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._next_state: Any = None
        self.seen: asyncio.Queue[Observation | BaseException | None] = asyncio.Queue()
        self.answers: queue.SimpleQueue[tuple[Any, Any] | None] = queue.SimpleQueue()

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def show(self, item: Observation | BaseException | None) -> None:
        with suppress(RuntimeError):  # The program's loop has closed.
            self._loop.call_soon_threadsafe(self.seen.put_nowait, item)

    def control(self, seen: Observation) -> Any:
        self.show(seen)
        if (answer := self.answers.get()) is None:
            raise _Left
        u, self._next_state = answer
        return u

    def step(self, *_: object) -> Any:
        return NotImplemented if self._next_state is None else self._next_state


class _RelayedWorker(Worker):
    def __init__(self, relay: _Relay, x0: ArrayLike | None) -> None:
        super().__init__({CLIENT: relay})
        self._x0 = x0

    def prepare(self, setup: Setup) -> Ready | Bye:
        states = len(setup.dynamics.A)
        if self._x0 is not None and np.size(self._x0) != states:
            raise ValueError(f"x0 has {np.size(self._x0)} entries, and the plant has {states} states.")
        x0 = setup.x0 if self._x0 is None else pack(self._x0)
        return super().prepare(replace(setup, law=CLIENT, variants=[Variant([setup.first], model=CLIENT)], x0=x0))


class ExternalAgent:
    """An agent that your own program runs. `connect` makes one.

    `async for seen in agent` gives an `Observation` on each tick, and each must be answered with `apply`. It raises
    `HubLostError` if the run cannot go on.
    """

    def __init__(self, relay: _Relay) -> None:
        self._relay = relay
        self._owes_answer = False

    def apply(self, u: ArrayLike, next_state: ArrayLike | None = None) -> None:
        """Answer the last observation.

        Args:
            u: The input for this tick.
            next_state: The state that follows, if your program is the plant too. By default the scenario finds it.

        Raises:
            RuntimeError: That observation has been answered already.
        """
        if not self._owes_answer:
            raise RuntimeError("Call apply() once for each observation.")
        self._owes_answer = False
        self._relay.answers.put((np.array(u), None if next_state is None else np.array(next_state)))

    async def __aiter__(self) -> AsyncIterator[Observation]:
        while (item := await self._relay.seen.get()) is not None:
            if isinstance(item, BaseException):
                raise item
            self._owes_answer = True
            yield item
            if self._owes_answer:
                raise RuntimeError("Answer each observation with apply() before asking for the next.")


@asynccontextmanager
async def connect(
    address: str,
    agent: int,
    *,
    x0: ArrayLike | None = None,
    keys: str | os.PathLike[str] | None = None,
    timeout: float = 60,
) -> AsyncIterator[ExternalAgent]:
    """Join a run as one of its `agents.external`. Use it in an `async with` block.

    Args:
        address: The hub's, as in `Run.address`.
        agent: The number of the slot to fill.
        x0: The initial state, in place of the scenario's.
        keys: A client's `.key_secret` file or its folder, if the hub has keys.
        timeout: How many seconds to wait for the hub.

    Yields:
        The `ExternalAgent`, at once. It joins in the background.

    Raises:
        HubLostError: From the agent's loop, if the hub does not answer in time, refuses the agent, or is lost.
    """
    relay, left = _Relay(), threading.Event()
    hello = Hello(VERSION, agent=agent, rejoin=True)

    def work() -> None:
        try:
            end = connect_worker(address, read_client_keys(Path(keys)) if keys else None)
            serve(end, hello, _RelayedWorker(relay, x0), timeout, left.is_set)
            relay.show(None)
        except BaseException as error:
            relay.show(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        yield ExternalAgent(relay)
    finally:
        left.set()
        relay.answers.put(None)
        await asyncio.to_thread(thread.join)
