"""The handle on a run that is under way.

A `Launch` owns the processes, passes commands to the hub, and keeps the hub's latest `State`. `Run` checks the user's
arguments, turns them into those commands, and waits. However the run ends, `Run.stop` makes and saves its result, once.
"""

import asyncio
import logging
import math
import pickle
import threading
import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from h2coord.api.viewing import Result
from h2coord.common import system
from h2coord.errors import ScenarioError
from h2coord.launch.cluster import ClusterLaunch
from h2coord.launch.launcher import Launch
from h2coord.launch.plan import LaunchOptions, plan
from h2coord.launch.steering import ChangeLinks, Command, Kill, PauseAt, Revive
from h2coord.launch.termination import TERMINATED, release, stop_on_sigterm
from h2coord.metrics.record import State
from h2coord.netsim.impairments import Outage, Rate, Settings
from h2coord.netsim.links import Rule
from h2coord.results.folders import PathLike
from h2coord.results.writer import ResultWriter
from h2coord.scenario import values
from h2coord.scenario.network import read_links
from h2coord.scenario.remarks import unshared_rate_remarks
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.table import LINK_KEYS, Table, parse_argument, shown

AgentNumbers = int | str | Iterable[int] | None
# How often a wait for the end reports progress, or lets itself be cancelled.
POLL_S = 0.1


class RunFailedError(RuntimeError):
    """The run failed, or ended before it could do what was asked.

    Attributes:
        result: What had been measured.
    """

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.result)


class Run:
    """A run that is under way. `start` makes one.

    Leaving its `with` or `async with` block stops the run, and saves what it has measured. Agents are given as a
    number, a list, or text such as "0-3, 7". A method that needs the run to go on raises `RunFailedError` if it has
    ended, and one that is given a wrong value raises `ScenarioError`.

    Attributes:
        scenario: The `Scenario` that it runs.
    """

    def __init__(
        self, scenario: Scenario, launch_options: LaunchOptions, out: PathLike | None, overwrite: bool
    ) -> None:
        self.scenario = scenario
        self._result: Result | None = None
        self._rate_changes: list[tuple[tuple[str, ...], Rule]] = []
        """The changes so far that set `shared` or `rate`, each with its directions."""
        self._stopping = threading.Lock()
        """Held by `stop`, so that the result is made and saved once."""

        # All bad input is refused before the first process starts.
        job = plan(scenario, launch_options)
        folder = None if out is None else Path(out)
        self._writer = ResultWriter.of(scenario, folder, overwrite=overwrite)
        job.message_log = self._writer.message_log
        if job.transport != "inprocess":
            # A hub in a process of its own calls this to save the result, if the launcher dies.
            job.rescue = zlib.compress(pickle.dumps(self._writer.rescue), level=1)

        self._launch = ClusterLaunch(job, launch_options.cluster) if launch_options.cluster else Launch(job)
        if out is not None:
            stop_on_sigterm(self.stop)

    @property
    def done(self) -> bool:
        """Whether the run has ended, and its processes are gone."""
        return self._launch.record is not None  # The record is the hub's account of the ended run.

    @property
    def hub_pid(self) -> int | None:
        """The id of the hub's process, or None when the hub runs in this process."""
        return self._launch.hub_pid

    @property
    def address(self) -> str:
        """Where workers and external agents connect."""
        return self.wait_for(lambda state: True).address  # Any state will do, so this waits for the first.

    def state(self) -> State:
        """Look at the run.

        Returns:
            The run's present state, or its last state if it has ended.
        """
        self._launch.ask()  # With no command, this only refreshes the state.
        return self._launch.state or self.wait_for(lambda state: True)

    def wait_for(self, condition: Callable[[State], object], timeout: float = math.inf) -> State:
        """Wait for a condition. The run's state is seen about ten times a second.

        Args:
            condition: A function of a `State`.
            timeout: How many seconds of wall time to wait.

        Returns:
            The first state that meets it.

        Raises:
            TimeoutError: The condition did not hold in time.
        """
        first_match: State | None = None

        def has_held() -> bool:
            nonlocal first_match
            state = self._launch.state
            if first_match is None and state and condition(state):
                first_match = state
            return first_match is not None

        if not self._launch.wait_until(has_held, timeout):
            raise TimeoutError(f"The condition did not hold within {timeout:g} s.")
        # The wait also ends with the run, whose last state may still meet the condition.
        if not has_held():
            raise self._ended_error()
        assert first_match is not None
        return first_match

    def run_until(self, time: float | str) -> State:
        """Let the run reach a time. The virtual clock then pauses on a tick, and the real clock goes on.

        Args:
            time: Seconds of the plant's time, or text such as "2 min". It must be before the end. If the time has
                passed, the call returns at once.

        Returns:
            The state then.
        """
        timing = self.scenario.timing
        tick = timing.next_tick(parse_argument("time", time, values.seconds))
        if tick >= timing.ticks:
            raise ScenarioError(
                f"time = {time}: the run ends at {timing.ticks * timing.tick_s:g} s. Call wait() for that."
            )

        reached_s = (tick - 0.5) * timing.tick_s  # Half a tick early, so that rounding cannot hide the tick.
        if self.scenario.options.clock == "real":
            return self.wait_for(lambda state: state.started and state.measured_time >= reached_s)
        self._ask(PauseAt(tick))
        return self.wait_for(lambda state: state.paused and state.time >= reached_s)

    async def run_until_async(self, time: float | str) -> State:
        """As `run_until`, without blocking the event loop.

        Args:
            time: As for `run_until`.

        Returns:
            The state then.
        """
        return await asyncio.to_thread(self.run_until, time)

    def impair(self, direction: AgentNumbers = "both", agents: AgentNumbers = None, **settings: Any) -> None:
        """Change some links from now on. A change that the scenario schedules for later still happens.

        Here and in `cut` and `heal`, the direction and the agents may come in either order.

        Args:
            direction: "uplink" (reports), "downlink" (broadcasts) or "both".
            agents: The agents whose links change. By default all agents.
            **settings: The keys of `[network.downlink]`, as in `loss=0.3, latency="80 ms"`.
        """
        parse = partial(self.scenario.links.settings, Table("impair", settings, LINK_KEYS))
        text = "set " + ", ".join(f"{key} = {shown(value)}" for key, value in settings.items())
        self._change_links(direction, agents, parse, "impaired", text)

    def cut(self, agents: AgentNumbers = None, direction: AgentNumbers = "both") -> None:
        """Drop every message on some links, until `heal`.

        Args:
            agents: The agents whose links change. By default all agents.
            direction: "uplink" (reports), "downlink" (broadcasts) or "both".
        """
        self._change_links(direction, agents, lambda _: {Outage.key: "outage"}, "cut", "cut")

    def heal(self, agents: AgentNumbers = None, direction: AgentNumbers = "both") -> None:
        """End the cuts, outages and partitions that some links have now. Later faults and `impair` stay in force.

        Args:
            agents: The agents whose links change. By default all agents.
            direction: "uplink" (reports), "downlink" (broadcasts) or "both".
        """
        # An outage's value is its cause, and an empty cause switches it off.
        self._change_links(direction, agents, lambda _: {Outage.key: ""}, "healed", "no longer cut")

    def _change_links(
        self, direction: object, agents: object, settings_for: Callable[[str], Settings], kind: str, text: str
    ) -> None:
        """Add a rule to some links. `kind` and `text` describe the change in the run's events."""
        directions, numbers = read_links(direction, agents, self.scenario.agents.count)
        # Reports and broadcasts may differ in size, so a bit rate or a rounding is read for each direction.
        rules = {name: Rule(settings_for(name), numbers) for name in directions}
        warnings = self._unshared_rate_warnings(directions, rules[directions[0]])

        whose = "all agents" if numbers is None else f"agents {shown(numbers)}"
        change = f"{' and '.join(directions)} of {whose}: {text}."
        event = " ".join([change, *warnings])
        self._ask(ChangeLinks(rules, numbers, kind, event))
        for warning in warnings:
            logging.getLogger("h2coord.run").warning(warning)

    def _unshared_rate_warnings(self, directions: tuple[str, ...], rule: Rule) -> list[str]:
        """Note a new rule, and return a warning if it leaves some links with both `shared` and a `rate`.

        The rule may set just one of the two keys. The other may come from the scenario, or from an earlier call.
        """
        sets_either_key = "shared" in rule.settings or Rate.key in rule.settings
        if not sets_either_key:
            return []
        scenario = self.scenario
        tick = scenario.timing.next_tick(self.state().time)
        self._rate_changes.append((directions, replace(rule, start=tick)))

        network = {}
        for name in directions:
            scheduled = scenario.network[name]
            if not scheduled:
                # A link with nothing wrong has no rule, though the scenario may call it shared.
                scheduled = [Rule({"shared": scenario.resolved["network"][name].get("shared")})]
            changes = [change for changed_directions, change in self._rate_changes if name in changed_directions]
            network[name] = [*scheduled, *changes]
        return list(unshared_rate_remarks(network, scenario.agents.count, scenario.timing.ticks, since=tick))

    def kill(self, agent: int) -> None:
        """Kill an agent's worker. What follows depends on `agents.on_lost`.

        Args:
            agent: The agent's number. Any other agents of that worker are lost too.
        """
        self.wait_for(lambda state: state.started)
        self._launch.ask(Kill(self._agent_number(agent)))

    def revive(self, agent: int) -> None:
        """Start a lost agent's worker again, from its initial state, and wait until it is back. Real clock only.

        Args:
            agent: The agent's number.
        """
        self._ask(Revive(self._agent_number(agent)))
        self.wait_for(lambda state: agent not in state.absent, self.scenario.options.start_timeout_s)

    def _agent_number(self, agent: int) -> int:
        return int(parse_argument("agent", agent, values.whole(0, self.scenario.agents.count - 1)))

    def _ask(self, command: Command) -> None:
        """Have the hub carry out a command, and raise if it refuses or the run has ended."""
        reply = self._launch.ask(command)
        if reply is None:
            raise self._ended_error()
        if reply.error:
            raise ScenarioError(reply.error)

    def _ended_error(self) -> RunFailedError:
        """Conclude a run that has ended too soon for what was asked, and return the error to raise."""
        result = self.stop()
        too_soon = (
            f"The run has already ended ({result.status}). To steer the virtual clock, start it with paused=True."
        )
        return RunFailedError(result.reason or too_soon, result)

    def wait(self, timeout: float = math.inf, progress: Callable[[State], object] | None = None) -> Result:
        """Let the run go to its end.

        Args:
            timeout: How many seconds of wall time to wait.
            progress: Called with the run's `State` about ten times a second.

        Returns:
            What was measured.

        Raises:
            RunFailedError: The run failed, or SIGTERM ended its hub.
            TimeoutError: The run is still going.
        """
        deadline_s = system.now() + timeout
        self._resume()
        # With a condition that never holds, `wait_until` returns True only once the run has ended.
        while not self._launch.wait_until(lambda: False, min(POLL_S, deadline_s - system.now())):
            if system.now() >= deadline_s:
                raise TimeoutError(f"The run did not end within {timeout:g} s.")
            if progress and self._launch.state:
                progress(self._launch.state)

        result = self.stop()
        if result.status == "failed" or result.reason == TERMINATED:
            raise RunFailedError(result.reason or "", result)
        return result

    def _resume(self) -> None:
        """Lift any pause, by moving it to the end of the run."""
        self._launch.send(PauseAt(self.scenario.timing.ticks))

    async def wait_async(self) -> Result:
        """As `wait`, without blocking the event loop.

        Returns:
            What was measured.
        """
        self._resume()
        # Wait for the run's end in short pieces, so that a cancelled wait soon frees its thread.
        while not await asyncio.to_thread(self._launch.wait_until, lambda: False, POLL_S):
            pass
        return await asyncio.to_thread(self.wait)

    def stop(self) -> Result:
        """End the run if it is still going. No process is left.

        Returns:
            What it has measured.

        Raises:
            RunFailedError: The result could not be saved.
        """
        with self._stopping:
            if self._result is None:
                record = self._launch.stop("interrupted", "The run was interrupted.")
                # The writer gives a `StoredRun`. A `Result` has the same fields, and the ways to view them.
                self._result = Result(**vars(self._writer.result(record)))
                try:
                    self._writer.save(self._result)
                except OSError as error:
                    problem = f"Cannot save the result in {self._writer.out}: {error.strerror}."
                    raise RunFailedError(problem, self._result) from error
                finally:
                    release(self.stop)  # Undoes `stop_on_sigterm`.
            return self._result

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await asyncio.shield(asyncio.to_thread(self.stop))
