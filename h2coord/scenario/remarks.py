"""What a scenario allows, but its writer may not have meant."""

from collections.abc import Iterator, Mapping
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np

from h2coord.netsim.impairments import Rate
from h2coord.netsim.links import Rule
from h2coord.scenario.agents import Agents
from h2coord.scenario.kinds import Kind
from h2coord.scenario.timing import Timing


def lone_agents(document: Mapping[str, Any]) -> Iterator[str]:
    """One number under these keys reads like a count, but names an agent."""
    for table, key, verb in (("run", "trace_agents", "traces"), ("agents", "external", "leaves a slot for")):
        given = (document.get(table) or {}).get(key)
        if (isinstance(given, Real) or (isinstance(given, str) and given.strip().isdigit())) and float(given) > 1:
            agent = int(float(given))
            yield f'{table}.{key} = {agent} {verb} agent {agent} alone. For the first {agent}, write "0-{agent - 1}".'


def unused_parameters(document: Mapping[str, Any], resolved: Mapping[str, Any]) -> Iterator[str]:
    """They are allowed, so that a sweep can set a law of the user's beside a built-in one."""
    for key, taker in (("parameters", "law"), ("aggregator_parameters", "aggregator")):
        if (document.get("exchange") or {}).get(key) and key not in resolved["exchange"]:
            yield f"exchange.{key} is not used, as exchange.{taker} is no class of your own."


def faults_past_the_end(resolved: Mapping[str, Any]) -> Iterator[str]:
    """A test of such a fault would pass without it."""
    network, duration_s = resolved["network"], resolved["run"]["duration"]
    scheduled = {
        "agents.departures": resolved["agents"].get("departures", []),
        "agents.total": steps if isinstance(steps := resolved["agents"].get("total"), list) else [],
        "network.partitions": network.get("partitions", []),
        **{
            f"network.{link}.{key}": network[link].get(key, [])
            for link in ("uplink", "downlink")
            for key in ("changes", "outages")
        },
    }
    for key, faults in scheduled.items():
        if late := [time_s for fault in faults if (time_s := fault.get("at", fault.get("start"))) >= duration_s]:
            yield f"{key} at {min(late):g} s never happens, as the run ends at {duration_s:g} s. Lengthen run.duration."


def unshared_rate(network: Mapping[str, list[Rule]], count: int, ticks: int, since: float = 0) -> Iterator[str]:
    """`shared` reads like one channel for all. Only what is in force from the tick `since` on counts."""
    for direction, rules in network.items():
        if count > 1 and _has_shared_rate([rule for rule in rules if rule.start < ticks], count, since):
            yield (
                f"On the {direction}, each link still has the whole rate to itself: `shared` makes the links draw the "
                f"same faults, and does not share their capacity. For one channel that all {count:,} agents use in "
                f"equal parts, divide the rate by {count:,}."
            )


def _has_shared_rate(rules: list[Rule], count: int, since: float) -> bool:
    """Whether some link has both keys at one time, whichever rules they come from."""
    keys = ("shared", Rate.key)
    if not all(any(rule.settings.get(key) for rule in rules) for key in keys):
        return False
    is_on = {key: np.zeros(count, bool) for key in keys}
    in_order = sorted(rules, key=lambda rule: rule.start)
    for _, together in groupby(in_order, key=lambda rule: max(rule.start, since)):
        for rule in together:
            for key in rule.settings.keys() & is_on.keys():
                is_on[key][slice(None) if rule.agents is None else rule.agents] = bool(rule.settings[key])
        if np.any(is_on["shared"] & is_on[Rate.key]):
            return True
    return False


def on_signals(agents: Agents, kinds: list[Kind], timing: Timing) -> Iterator[str]:
    duration_s, record = timing.ticks * timing.tick_s, agents.disturbance
    if record and duration_s > record.duration_s * (1 + 1e-9):
        yield f"The recorded disturbance lasts {record.duration_s:g} s, and is played again from its start."
    noise = np.broadcast_to(agents.noise, agents.count)
    if any(kind.section.sensor and np.any(noise[kind.agents] != 1) for kind in kinds):
        yield "agents.noise scales the sensor's noise too, so that one filter suits every agent."


def doubtful_signals(agents: Agents, kinds: list[Kind], timing: Timing, resolved: Mapping[str, Any]) -> Iterator[str]:
    if agents.disturbance and not np.any(agents.noise):
        yield "agents.noise = 0 scales the recorded disturbance to nothing. Remove it: a record replaces the noise."
    total, wanted = agents.total, np.zeros((1, kinds[0].plant.m))
    if total:
        ticks = total.ticks(timing.tick_s)
        played = (ticks < timing.ticks) & (np.diff(ticks, append=-1) != 0)
        wanted = np.vstack([wanted[: int(ticks[0] > 0)], total.values[played]])
        if isinstance(resolved["agents"]["total"], Mapping) and not played.all():
            is_short = ticks[-1] >= timing.ticks
            fix = f"Set run.duration to {len(ticks) * total.times_s[1]:.12g}." if is_short else "Shorten run.tick."
            yield f"Only {played.sum():,} of the {len(ticks):,} samples of agents.total take effect. {fix}"
    if agents.limits is not None and all(kind.section.F_bar is None for kind in kinds):
        ends = np.sort(agents.weight_norm * agents.weights[:, None, None] * agents.limits, axis=1).sum(axis=0)
        slack = 1e-9 * np.abs(wanted)
        if (beyond := np.argwhere((wanted + slack < ends[0]) | (wanted - slack > ends[1]))).size:
            row, at = beyond[0]
            yield (
                f"Within agents.limits the total can only be from {ends[0, at]:.6g} to {ends[1, at]:.6g}, so it cannot "
                f"be {wanted[row, at]:.6g}. Inputs and limits are deviations from the operating point."
            )


def long_by_default(timing: Timing) -> Iterator[str]:
    """One slow mode makes a run that its writer gave no length take many minutes."""
    if timing.given_s["duration"] is None and timing.ticks > 10**5:
        yield (
            f"run.duration is not given, so the run takes {timing.ticks:,} ticks of {timing.tick_s:g} s. "
            f"For a first look, set run.duration = {10**4 * timing.tick_s:.12g}."
        )
