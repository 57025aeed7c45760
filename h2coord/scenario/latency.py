"""A link's `latency`: a time, a distribution or a measured trace."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.netsim.latency import LatencyModel
from h2coord.scenario import values
from h2coord.scenario.files import PART_KEYS
from h2coord.scenario.table import BadValue, Table, shown
from h2coord.theory.plant import Matrix

# Each distribution's keys, with spaces between them.
_PARAMETERS = {
    "constant": "value",
    "uniform": "low high",
    "normal": "mean std",
    "exponential": "mean",
    "lognormal": "median sigma",
    "pareto": "scale shape",
}
# The parameters that are pure numbers, each with the range in which no draw overflows. All others are times.
_SHAPE_RANGES = {"sigma": (0, 20), "shape": (0.1, 1e6)}
_TRACE_KEYS = f"file {PART_KEYS} column unit round_trip decimal lost skip_empty host samples interval"
_ALL_KEYS = " ".join(["distribution offset", *_PARAMETERS.values(), _TRACE_KEYS])


def read_latency(link: Table, tick_s: float, folder: Path, notes: list[str]) -> LatencyModel | None:
    """Returns the link's latency in ticks, or None if it is zero. How a file was read is added to `notes`."""
    latency = link.raw("latency")
    looks_like_file_name = isinstance(latency, str) and re.search(r"\.[a-z]{3}$", latency, re.I)
    if looks_like_file_name:
        raise link.error("latency", f"to replay a trace, write {{ file = {shown(latency)} }}.")
    if not isinstance(latency, Mapping):
        constant_s = link.require("latency", values.seconds)
        return LatencyModel("constant", value=constant_s / tick_s) if constant_s else None

    # The distribution decides which other keys are allowed, so the table is opened a second time.
    distribution = _read_distribution(link)
    table = link.table("latency", f"distribution offset {_PARAMETERS.get(distribution, _TRACE_KEYS)}")
    table.resolved["distribution"] = distribution
    offset = table.get("offset", values.seconds, 0.0) / tick_s
    if distribution != "trace":
        return LatencyModel(distribution, offset, **_read_parameters(table, distribution, tick_s))

    samples_s = table.require("samples", _samples) if "samples" in table else _read_file(table, folder, notes)
    # With an interval, each sample of the trace lasts that long, and a message's time chooses its sample.
    interval_s = table.get("interval", values.positive_seconds)
    interval = None if interval_s is None else interval_s / tick_s
    return LatencyModel(distribution, offset, samples=samples_s / tick_s, interval=interval)


def _read_distribution(link: Table) -> str:
    table = link.table("latency", _ALL_KEYS)
    parse = values.choice(*_PARAMETERS, "trace", gaussian="normal")
    if link.raw("latency").keys() & {"file", "samples"}:
        return table.get("distribution", parse, "trace")
    return table.require("distribution", parse)


def _read_parameters(table: Table, distribution: str, tick_s: float) -> dict[str, Any]:
    """Returns the distribution's parameters by key, with times in ticks."""
    parameters = {}
    for key in _PARAMETERS[distribution].split():
        if key in _SHAPE_RANGES:
            parameters[key] = table.require(key, values.positive)
        else:
            parameters[key] = table.require(key, values.seconds) / tick_s

    if distribution == "uniform" and parameters["high"] < parameters["low"]:
        raise table.error("high", "this is below `low`. Swap them.")
    for key, (low, high) in _SHAPE_RANGES.items():
        if key in parameters and not low <= parameters[key] <= high:
            raise table.error(key, f"this must lie between {low:g} and {high:g}, or the draws overflow.")
    return parameters


def _read_file(table: Table, folder: Path, notes: list[str]) -> Matrix:
    """Returns the one-way latencies of a trace file, in seconds."""
    from h2coord.scenario.files.traces import read_trace

    path = folder / Path(table.require("file", values.text)).expanduser()
    try:
        trace = read_trace(path, table)
    except BadValue as problem:
        raise table.error("file", str(problem)) from None

    # The stored scenario holds the latencies themselves, so it needs no other file.
    table.resolved.clear()
    table.resolved |= {"distribution": "trace", "samples": trace.seconds}
    table.get("offset", values.seconds)  # Records the offset again.
    new_notes = [note for note in trace.notes if note not in notes]
    notes.extend(new_notes)
    return trace.seconds


def _samples(value: Any) -> Matrix:
    problem = "this must list one-way latencies in seconds, with nan for a lost message."
    try:
        samples = np.array(value, float)
    except (ValueError, TypeError, OverflowError):
        raise BadValue(problem) from None
    if samples.ndim != 1 or not samples.size or (samples < 0).any() or (samples > values.LARGEST).any():
        raise BadValue(problem)
    return samples
