"""A link's `latency`: a time, a distribution or a measured trace."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.netsim.latency import LatencyModel
from h2coord.scenario import values
from h2coord.scenario.files.traces import read_trace
from h2coord.scenario.table import BadValue, Table, shown
from h2coord.theory.plant import Matrix

_PARAMETERS = {
    "constant": "value",
    "uniform": "low high",
    "normal": "mean std",
    "exponential": "mean",
    "lognormal": "median sigma",
    "pareto": "scale shape",
}
_TRACE_KEYS = "file column unit round_trip decimal lost samples interval"


def read_latency(link: Table, tick_s: float, folder: Path, notes: list[str]) -> LatencyModel | None:
    """In ticks. None is no latency. What a file was read as is added to `notes`."""
    given = link.raw("latency")
    if isinstance(given, str) and re.search(r"\.[a-z]{3}$", given, re.I):
        raise link.error("latency", f"to replay a trace, write {{ file = {shown(given)} }}.")
    if not isinstance(given, Mapping):
        constant = link.require("latency", values.seconds)
        return LatencyModel("constant", value=constant / tick_s) if constant else None
    loose = link.table("latency", " ".join(["distribution offset", *_PARAMETERS.values(), _TRACE_KEYS]))
    kinds = values.choice(*_PARAMETERS, "trace", gaussian="normal")
    kind = (
        loose.get("distribution", kinds, "trace")
        if given.keys() & {"file", "samples"}
        else loose.require("distribution", kinds)
    )
    table = link.table("latency", f"distribution offset {_PARAMETERS.get(kind, _TRACE_KEYS)}")
    table.resolved["distribution"] = kind
    latency: dict[str, Any] = {
        "distribution": kind,
        "offset": table.get("offset", values.seconds, 0.0) / tick_s,
    }
    if kind == "trace":
        samples = table.require("samples", _samples) if "samples" in table else _read_file(table, folder, notes)
        interval = table.get("interval", values.positive_seconds)
        return LatencyModel(**latency, samples=samples / tick_s, interval=interval and interval / tick_s)
    for key in _PARAMETERS[kind].split():
        pure_number = key in ("sigma", "shape")
        latency[key] = (
            table.require(key, values.positive) if pure_number else table.require(key, values.seconds) / tick_s
        )
    if kind == "uniform" and latency["high"] < latency["low"]:
        raise table.error("high", "this is below `low`. Swap them.")
    for key, low, high in (("sigma", 0, 20), ("shape", 0.1, 1e6)):
        if not low <= latency.get(key, low) <= high:
            raise table.error(key, f"this must lie between {low:g} and {high:g}, or the draws overflow.")
    return LatencyModel(**latency)


def _read_file(table: Table, folder: Path, notes: list[str]) -> Matrix:
    path = folder / Path(table.require("file", values.text)).expanduser()
    try:
        trace = read_trace(path, table)
    except BadValue as problem:
        raise table.error("file", str(problem)) from None
    # The record holds the one-way seconds themselves, so it needs no other file.
    table.resolved.clear()
    table.resolved |= {"distribution": "trace", "samples": trace.seconds}
    table.get("offset", values.seconds)
    notes += [note for note in trace.notes if note not in notes]
    return trace.seconds


def _samples(value: Any) -> Matrix:
    try:
        samples = np.array(value, float)
    except (ValueError, TypeError, OverflowError):
        samples = np.empty(0)
    if samples.ndim != 1 or not samples.size or (samples < 0).any() or (samples > values.LARGEST).any():
        raise BadValue("this must list one-way latencies in seconds, with nan for a lost message.")
    return samples
