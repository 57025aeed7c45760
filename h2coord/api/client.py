"""An asyncio client with which another program fills an external agent's slot.

The client is an ordinary worker in a thread. Its law and its plant are one plug-in, the `_Bridge`. On each tick the
bridge sends the observation to the program's event loop, and blocks the worker until the program answers.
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
from h2coord.errors import HubLostError
from h2coord.laws.user.observations import Observation
from h2coord.wire.codec import pack
from h2coord.wire.connect import connect_worker
from h2coord.wire.keys import read_client_keys
from h2coord.wire.messages import FEATURES, VERSION, Bye, Hello, Ready, Setup, Variant

# The name under which the worker finds the bridge among its plug-ins.
PLUGIN_NAME = "the asyncio client"
# The paper's law runs beneath the bridge, so the client cannot join a run that needs one of these features.
LACKING = {
    "plan": "the price law",
    "local_only": "the laws for plants that come from parameters or are not stable",
}


class _ProgramLeft(BaseException):
    """The program has left its `async with` block. Not an Exception, so that it is not blamed on a law."""


class _Bridge:
    """The law and the plant, as the worker's thread sees them."""

    # The worker reads these from any plug-in: call `control` on every tick, and add no disturbance to `step`'s result.
    every_tick = True
    disturbed = False

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._next_state: Any = None
        """From the program's last answer, for `step` to return. None if the answer gave no state."""
        self.observations: asyncio.Queue[Observation | BaseException | None] = asyncio.Queue()
        """To the program. The last item is None if the run has ended, or else the error that ended the worker."""
        self.answers: queue.SimpleQueue[tuple[Any, Any] | None] = queue.SimpleQueue()
        """From the program: an input and the next state, if it gives one. None means that the program has left."""

    def __deepcopy__(self, memo: object) -> Self:
        """Stay one object, though each agent gets a copy of a plug-in."""
        return self

    def send_to_program(self, item: Observation | BaseException | None) -> None:
        with suppress(RuntimeError):  # The program's loop has closed.
            self._loop.call_soon_threadsafe(self.observations.put_nowait, item)

    def control(self, observation: Observation) -> Any:
        """As the law, wait for the program's input."""
        self.send_to_program(observation)
        answer = self.answers.get()
        if answer is None:
            raise _ProgramLeft
        u, self._next_state = answer
        return u

    def step(self, *_: object) -> Any:
        """As the plant, give the program's next state. NotImplemented leaves the step to the scenario's plant."""
        return NotImplemented if self._next_state is None else self._next_state


class _BridgedWorker(Worker):
    """A worker that puts the bridge in place of the law and the plant that the hub asks for."""

    def __init__(self, bridge: _Bridge, x0: ArrayLike | None) -> None:
        super().__init__({PLUGIN_NAME: bridge})
        self._x0 = x0

    def prepare(self, setup: Setup) -> Ready | Bye:
        states = len(setup.dynamics.A)
        if self._x0 is not None and np.size(self._x0) != states:
            raise ValueError(f"x0 has {np.size(self._x0)} entries, and the plant has {states} states.")
        x0 = setup.x0 if self._x0 is None else pack(self._x0)
        # The slot has one agent, `setup.first`, whose true plant becomes the bridge.
        variant = Variant([setup.first], model=PLUGIN_NAME)
        return super().prepare(replace(setup, law=PLUGIN_NAME, variants=[variant], x0=x0))


def _explained(error: HubLostError, worker: Worker) -> HubLostError:
    """Reword the refusal of a feature that the client lacks, since the hub's advice is for the author of an agent."""
    if not worker.stop or worker.stop.reason != "refused":
        return error
    _, _, missing = worker.stop.detail.partition("must list ")
    lacking = [f"{meaning} (the feature `{feature}`)" for feature, meaning in LACKING.items() if feature in missing]
    if not lacking:
        return error
    return HubLostError(
        f"h2coord.connect lacks {' and '.join(lacking)}, which this run's exchange.law needs. "
        "Fill the slot with the Node agent in examples/node, or with `h2coord worker --agent`."
    )


class ExternalAgent:
    """An agent that your own program runs. `connect` makes one.

    `async for seen in agent` gives an `Observation` on each tick, and each must be answered with `apply`. It raises
    `HubLostError` if the run cannot go on.
    """

    def __init__(self, bridge: _Bridge) -> None:
        self._bridge = bridge
        self._owes_answer = False

    def apply(self, u: ArrayLike, next_state: ArrayLike | None = None) -> None:
        """Answer the last observation.

        Args:
            u: The input for this tick.
            next_state: The state that follows, if your program is the plant too. By default the scenario's plant gives
                the next state.

        Raises:
            RuntimeError: That observation has been answered already.
        """
        if not self._owes_answer:
            raise RuntimeError("Call apply() once for each observation.")
        self._owes_answer = False
        self._bridge.answers.put((np.array(u), None if next_state is None else np.array(next_state)))

    async def __aiter__(self) -> AsyncIterator[Observation]:
        while True:
            item = await self._bridge.observations.get()
            if item is None:
                return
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
    """Join a run as one of its `agents.external`. Use this function in an `async with` block.

    Args:
        address: The hub's address, as in `Run.address`.
        agent: The number of the slot to fill.
        x0: The initial state, in place of the scenario's.
        keys: A client's `.key_secret` file or its folder, if the hub has keys.
        timeout: How many seconds to wait for the hub.

    Yields:
        The `ExternalAgent`, at once. It joins in the background.

    Raises:
        HubLostError: From the agent's loop, if the hub does not answer in time, refuses the agent, or is lost.
    """
    bridge = _Bridge()
    program_left = threading.Event()
    features = tuple(feature for feature in FEATURES if feature not in LACKING)
    hello = Hello(VERSION, agent=agent, rejoin=True, features=features)
    worker = _BridgedWorker(bridge, x0)

    def run_worker() -> None:
        try:
            client_keys = read_client_keys(Path(keys)) if keys else None
            worker_end = connect_worker(address, client_keys)
            serve(worker_end, hello, worker, timeout, program_left.is_set)
            bridge.send_to_program(None)
        except HubLostError as error:
            bridge.send_to_program(_explained(error, worker))
        except BaseException as error:
            bridge.send_to_program(error)

    thread = threading.Thread(target=run_worker, daemon=True)
    thread.start()
    try:
        yield ExternalAgent(bridge)
    finally:
        program_left.set()
        bridge.answers.put(None)  # Frees the worker if it is waiting in `control`.
        await asyncio.to_thread(thread.join)
