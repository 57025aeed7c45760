"""Notes and warnings about a scenario that is valid, but that its writer may not have meant.

Each function yields whole sentences, or nothing. `document` is the scenario as it was written, and `resolved` is the
scenario as it was understood.
"""

from collections.abc import Iterator, Mapping
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np

from h2coord.common.arrays import Indices, Mask
from h2coord.netsim.impairments import Rate
from h2coord.netsim.links import Rule
from h2coord.scenario.agents import Agents
from h2coord.scenario.exchange import PLAN_KEYS, Planning
from h2coord.scenario.kinds import Kind
from h2coord.scenario.network import DIRECTIONS
from h2coord.scenario.series import Total
from h2coord.scenario.timing import Timing
from h2coord.theory.plant import Matrix

_ROUNDING = 1e-9  # The relative error within which two numbers count as equal.
_LONG_RUN_TICKS = 10**5  # A default duration of more ticks gets a warning.
_FIRST_LOOK_TICKS = 10**4  # The length that the warning advises.


def lone_agents(document: Mapping[str, Any]) -> Iterator[str]:
    """Point out a single number that reads like a count of agents, but names one agent."""
    for section, key, verb in (("run", "trace_agents", "traces"), ("agents", "external", "leaves a slot for")):
        value = _as_written(document, section, key)
        is_number = isinstance(value, Real) or (isinstance(value, str) and value.strip().isdigit())
        if is_number and float(value) > 1:
            agent = int(float(value))
            yield f'{section}.{key} = {agent} {verb} agent {agent} alone. For the first {agent}, write "0-{agent - 1}".'


def unused_parameters(document: Mapping[str, Any], resolved: Mapping[str, Any]) -> Iterator[str]:
    """Point out parameters that no class takes. They are allowed, so that a sweep can mix user and built-in laws."""
    for key, plugin_key in (("parameters", "law"), ("aggregator_parameters", "aggregator")):
        parameters = _as_written(document, "exchange", key)
        is_given = isinstance(parameters, np.ndarray) or bool(parameters)  # An array has no truth value.
        # The resolved scenario keeps the parameters only if a class of the user's takes them.
        if is_given and key not in resolved["exchange"]:
            yield f"exchange.{key} is not used, as exchange.{plugin_key} is no class of your own."


def unused_plan_keys(document: Mapping[str, Any], planning: Planning) -> Iterator[str]:
    """Point out the keys of a plan under a law that has none. They are allowed, so that a sweep can vary the law."""
    for key in PLAN_KEYS:
        if not planning.plan and _as_written(document, "exchange", key) is not None:
            use = "is used only by an exported aggregator" if key == "forget" else "is not used"
            yield f"exchange.{key} {use}, as this law has no plan."


def idle_start_notes(planning: Planning, timing: Timing, total: Total | None) -> Iterator[str]:
    """Point out a set-point that is asked for before the first plan can arrive."""
    if planning.plan and total and total.values[total.ticks(timing.tick_s) < timing.delay].any():
        yield f"The agents are idle until the first plan, at t = {timing.delay_s:g} s. The total's error includes that."


def short_plan_warnings(planning: Planning, timing: Timing, *, has_faulty_uplink: bool) -> Iterator[str]:
    """Warn of a plan that runs out while the next round still waits for a missing report."""
    needed = timing.period + timing.deadline - timing.delay
    if has_faulty_uplink and 0 < planning.plan < needed:
        yield (
            "A round that lacks a report waits until its deadline, and by then the last plan has run out and the "
            f"agents are idle. Shorten exchange.deadline, or set exchange.plan to {needed * timing.tick_s:.12g}."
        )


def _as_written(document: Mapping[str, Any], section: str, key: str) -> Any:
    table = document.get(section) or {}
    return table.get(key)


def faults_past_the_end(resolved: Mapping[str, Any]) -> Iterator[str]:
    """Warn of what is scheduled for after the run's end. A test of such a fault would pass without the fault."""
    duration_s = resolved["run"]["duration"]
    for key, events in _scheduled_events(resolved).items():
        times_s = [event.get("at", event.get("start")) for event in events]
        late_s = [time_s for time_s in times_s if time_s >= duration_s]
        if late_s:
            first_s = min(late_s)
            yield f"{key} at {first_s:g} s never happens, as the run ends at {duration_s:g} s. Lengthen run.duration."


def _scheduled_events(resolved: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Returns each list of tables that have an `at` or a `start`, by its dotted key."""
    network = resolved["network"]
    total = resolved["agents"].get("total")
    events = {
        "agents.departures": resolved["agents"].get("departures", []),
        "agents.total": total if isinstance(total, list) else [],
        "network.partitions": network.get("partitions", []),
    }
    for direction in DIRECTIONS:
        for key in ("changes", "outages"):
            events[f"network.{direction}.{key}"] = network[direction].get(key, [])
    return events


def unshared_rate_remarks(network: Mapping[str, list[Rule]], count: int, ticks: int, since: float = 0) -> Iterator[str]:
    """Warn that `shared` with a rate is not one channel for all. Only what is in force from the tick `since` counts."""
    for direction, rules in network.items():
        within_run = [rule for rule in rules if rule.start < ticks]
        if count > 1 and _has_shared_rate(within_run, count, since):
            yield (
                f"On the {direction}, each link still has the whole rate to itself: `shared` makes the links draw the "
                f"same faults, and does not share their capacity. For one channel that all {count:,} agents use in "
                f"equal parts, divide the rate by {count:,}."
            )


def _has_shared_rate(rules: list[Rule], count: int, since: float) -> bool:
    """Whether some link has both `shared` and a rate at one time, whichever rules they come from."""
    keys = ("shared", Rate.key)
    for key in keys:
        if not any(rule.settings.get(key) for rule in rules):
            return False

    # Play the rules in order. Those that start together, or before `since`, are all applied before each look.
    is_on = {key: np.zeros(count, bool) for key in keys}
    in_order = sorted(rules, key=lambda rule: rule.start)
    for _, simultaneous in groupby(in_order, key=lambda rule: max(rule.start, since)):
        for rule in simultaneous:
            agents = slice(None) if rule.agents is None else rule.agents
            for key in rule.settings.keys() & is_on.keys():
                is_on[key][agents] = bool(rule.settings[key])
        if np.any(is_on["shared"] & is_on[Rate.key]):
            return True
    return False


def signal_notes(agents: Agents, kinds: list[Kind], timing: Timing) -> Iterator[str]:
    """Say that a recorded disturbance repeats, and that `noise` scales a sensor's noise too."""
    duration_s = timing.ticks * timing.tick_s
    record = agents.disturbance
    if record and duration_s > record.duration_s * (1 + _ROUNDING):
        yield f"The recorded disturbance lasts {record.duration_s:g} s, and is played again from its start."

    noise = np.broadcast_to(agents.noise, agents.count)
    if any(kind.section.sensor and np.any(noise[kind.agents] != 1) for kind in kinds):
        yield "agents.noise scales the sensor's noise too, so that one filter suits every agent."


def signal_warnings(agents: Agents, kinds: list[Kind], timing: Timing, resolved: Mapping[str, Any]) -> Iterator[str]:
    """Warn of a recorded disturbance or a set-point that cannot take full effect."""
    if agents.disturbance and not np.any(agents.noise):
        yield "agents.noise = 0 scales the recorded disturbance to nothing. Remove it: a record replaces the noise."

    # Only a series is recorded as a table. Steps are a list, and a constant is an array.
    if agents.total and isinstance(resolved["agents"]["total"], Mapping):
        yield from _skipped_samples(agents.total, timing)

    # With the local feedback F_bar, the limits are on u + F_bar x, so they give no fixed range for u.
    if agents.limits is not None and all(kind.section.F_bar is None for kind in kinds):
        targets = _targets(agents.total, kinds[0].plant.m, timing)
        yield from _unreachable_target(targets, agents.weight_norm * agents.weights, agents.limits)


def _takes_effect(first_ticks: Indices, timing: Timing) -> Mask:
    """Returns which rows of a set-point start within the run, and are not replaced on the same tick."""
    # No row starts on tick -1, so the last row always differs from what follows it.
    is_last_on_its_tick: Mask = np.diff(first_ticks, append=-1) != 0
    return (first_ticks < timing.ticks) & is_last_on_its_tick


def _skipped_samples(total: Total, timing: Timing) -> Iterator[str]:
    first_ticks = total.ticks(timing.tick_s)
    takes_effect = _takes_effect(first_ticks, timing)
    if takes_effect.all():
        return
    samples = len(first_ticks)
    if first_ticks[-1] >= timing.ticks:
        interval_s = total.times_s[1]  # A series starts at 0, in equal steps.
        fix = f"Set run.duration to {samples * interval_s:.12g}."
    else:
        fix = "Shorten run.tick."
    yield f"Only {takes_effect.sum():,} of the {samples:,} samples of agents.total take effect. {fix}"


def _targets(total: Total | None, inputs: int, timing: Timing) -> Matrix:
    """Returns a row for each value that the total is to have in the run. It is zero until a set-point starts."""
    zero = np.zeros((1, inputs))
    if total is None:
        return zero
    first_ticks = total.ticks(timing.tick_s)
    targets = total.values[_takes_effect(first_ticks, timing)]
    return np.vstack([zero, targets]) if first_ticks[0] > 0 else targets


def _unreachable_target(targets: Matrix, weights: Matrix, limits: Matrix) -> Iterator[str]:
    """`weights` are the scenario's own, and `limits` is indexed by agent, low or high, and input."""
    # A negative weight swaps an agent's low and high, which the sort undoes.
    lowest, highest = np.sort(weights[:, None, None] * limits, axis=1).sum(axis=0)
    slack = _ROUNDING * np.abs(targets)
    unreachable = np.argwhere((targets + slack < lowest) | (targets - slack > highest))
    if unreachable.size:
        row, column = unreachable[0]
        of_input = f" of input {column + 1}" if len(lowest) > 1 else ""
        yield (
            f"Within agents.limits the total{of_input} can only be from {lowest[column]:.6g} to "
            f"{highest[column]:.6g}, so it cannot be {targets[row, column]:.6g}. Inputs and limits are deviations from "
            "the operating point."
        )


def long_run_remarks(timing: Timing) -> Iterator[str]:
    """Warn of a long default duration. One slow mode is enough to make such a run take many minutes."""
    if timing.given_s["duration"] is None and timing.ticks > _LONG_RUN_TICKS:
        yield (
            f"run.duration is not given, so the run takes {timing.ticks:,} ticks of {timing.tick_s:g} s. "
            f"For a first look, set run.duration = {_FIRST_LOOK_TICKS * timing.tick_s:.12g}."
        )
