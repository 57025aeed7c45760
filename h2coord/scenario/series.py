"""The keys of [agents] that vary in time: the set-point for the total, and a recorded disturbance.

Both may be a series, which is a table with an `interval`, and either `samples` or a `file` to take them from.
"""

import base64
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.errors import ScenarioError
from h2coord.scenario import limits, values
from h2coord.scenario.files import FILE_KEYS, SERIES_FILE_KEYS
from h2coord.scenario.matrices import array, vector
from h2coord.scenario.table import BadValue, Table
from h2coord.scenario.timing import ROUND_DOWN
from h2coord.theory.plant import Matrix

_SERIES_KEYS = f"{FILE_KEYS} {SERIES_FILE_KEYS} samples interval scale offset"
_OTHER_FORMS = 'For steps write [{ at = 600, value = 5 }], and for a series { file = "plan.csv", interval = 60 }.'


@dataclass(frozen=True)
class Total:
    """The set-point for Σ wᵢuᵢ, in the scenario's own weights. Each row holds from its time until the next."""

    times_s: Matrix
    values: Matrix

    def ticks(self, tick_s: float) -> Indices:
        """Returns the first tick of each row."""
        ticks = self.times_s / tick_s * ROUND_DOWN  # Just under 1, so that a rounding error adds no tick.
        past_any_run = 2 * limits.TICKS  # A later time might not fit in an integer.
        return np.ceil(np.minimum(ticks, past_any_run)).astype(np.intp)


@dataclass(frozen=True)
class Disturbance:
    values: Matrix
    """Indexed by series, sample and component. There is a series for each agent, or one for all."""
    interval_s: float

    @property
    def duration_s(self) -> float:
        return float(self.values.shape[1] * self.interval_s)


class _SampledSeries(NamedTuple):
    samples: Matrix
    """A row for each sample."""
    interval_s: float
    note: str
    """How its file was read. It is empty if the samples were in the scenario itself."""


def read_total(agents: Table, inputs: int, folder: Path, notes: list[str]) -> Total | None:
    """Read the set-point, which may be a constant, one step, a list of steps, or a series."""
    total = agents.raw("total")
    if total is None:
        return None

    def parse_value(value: Any) -> Matrix:
        return vector(value, inputs, "one for each input")

    is_series = isinstance(total, Mapping) and not total.keys() & {"at", "value"}
    if is_series:
        return _read_total_series(agents.table("total", _SERIES_KEYS), inputs, folder, notes)

    entries = total if isinstance(total, list | tuple) else [total]
    if any(isinstance(entry, Mapping) for entry in entries):
        return _read_total_steps(agents.tables("total", "at value"), parse_value)

    try:
        constant = agents.require("total", parse_value)
    except ScenarioError as error:
        raise ScenarioError(f"{error} {_OTHER_FORMS}") from None
    return Total(np.zeros(1), constant[None])  # One row, from time 0.


def _read_total_series(table: Table, inputs: int, folder: Path, notes: list[str]) -> Total:
    samples, interval_s, note = _read_series(table, folder)
    if samples.shape[1] != inputs:
        fix = "Choose with `column`. If each row is a day of one series, add join_rows = true."
        raise table.error("file", f"that gives {samples.shape[1]} series for {inputs} input(s). {fix}")
    if note:
        notes.append(f"{note} The last value stays.")
    times_s = np.arange(len(samples), dtype=float) * interval_s
    return Total(times_s, samples)


def _read_total_steps(steps: list[Table], parse_value: Callable[[Any], Matrix]) -> Total:
    times_s = []
    levels = []
    for step in steps:
        times_s.append(step.require("at", values.seconds))
        levels.append(step.require("value", parse_value))
    order = np.argsort(times_s, kind="stable")  # Of two steps at one time, the later one in the list holds.
    return Total(np.array(times_s)[order], np.array(levels)[order])


def read_disturbance(agents: Table, count: int, width: int, folder: Path, notes: list[str]) -> Disturbance | None:
    """Read a recorded disturbance, with one series for all agents or one for each. Bw has `width` columns."""
    if "disturbance" not in agents:
        return None
    table = agents.table("disturbance", _SERIES_KEYS)
    widths = (width, count * width)
    samples, interval_s, note = _read_series(table, folder, widths)
    if samples.shape[1] not in widths:
        hint = f" Bw has {width} columns, so a series has as many." if width > 1 else ""
        raise table.error(
            "file" if "file" in table else "samples",
            f"that gives {samples.shape[1]:,} columns for {count:,} agents. Give a series for each agent, or choose "
            f"one for all with `column`.{hint}",
        )

    # A row holds each series' components in turn. The new axes are series, sample and component.
    by_series = samples.reshape(len(samples), -1, width).swapaxes(0, 1)
    disturbance = Disturbance(by_series, interval_s)
    if len(by_series) < count:  # All agents share one series.
        stagger_s = disturbance.duration_s / count
        note = f"{note} Each agent starts at a place of its own, {stagger_s:.6g} s after the one before.".strip()
    if note:
        notes.append(note)
    return disturbance


def _read_series(table: Table, folder: Path, widths: tuple[int, ...] = ()) -> _SampledSeries:
    """Read a series. It is transposed if its number of rows is one of `widths`, and its number of columns is not."""
    if "samples" in table:
        from_file = None
        samples = table.require("samples", _parse_samples)
        for key in SERIES_FILE_KEYS.split():
            if key in table:
                raise table.error(key, "this is for a table in a file. Remove it.")
    else:
        from h2coord.scenario.files.numbers import read_numbers

        from_file = read_numbers(table, folder, in_time=True)
        samples = from_file.values
    times = from_file.times if from_file else None
    if "interval" not in table:
        if not (times and times.is_in_seconds):
            fix = 'Say how long each sample lasts, as in interval = "10 min".'
            fix += from_file.remarks if from_file else ""  # These may say why the times give no interval.
            raise table.error("interval", f"this key is missing, and no column of times with a unit gives it. {fix}")
        table.replace("interval", float(f"{times.step:.9g}"))

    scale = table.get("scale", values.number, 1.0)
    offset = table.get("offset", values.number, 0.0)
    samples = scale * samples + offset
    if np.abs(samples).max(initial=0) > values.LARGEST:
        raise table.error("scale", f"this takes the samples beyond {values.LARGEST:g}. Give a smaller one.")
    is_transposed = samples.shape[1] not in widths and len(samples) in widths
    if is_transposed:
        samples = samples.T

    # The stored scenario holds the samples themselves, so it needs no other file.
    table.resolved.clear()
    interval_s = table.require("interval", values.positive_seconds)
    table.resolved["samples"] = samples
    if from_file is None:
        return _SampledSeries(samples, interval_s, "")

    note = (
        f"Read {table.path} from {from_file.origin}: {len(samples):,} samples of {interval_s:g} s, from "
        f"{samples.min():.6g} to {samples.max():.6g}, with a mean of {samples.mean():.6g}."
    )
    if is_transposed:
        note += " Its rows are taken for the series."
    if (scale, offset) != (1, 0):
        note += f" Those are the file's values times {scale:g}, plus {offset:g}."
    note += from_file.remarks
    if times and times.is_step_sure and not np.isclose(times.step, interval_s, rtol=0.01):
        note += f" Its times rise by {times.step:g}{' s' if times.is_in_seconds else ''} a row, so check the interval."
    return _SampledSeries(samples, interval_s, note)


def _parse_samples(value: Any) -> Matrix:
    """Returns a row for each sample. A table is a long series as `writing` packs it."""
    if isinstance(value, Mapping):
        try:
            packed = base64.b64decode(value["base64"])
            value = np.frombuffer(packed, "<f8").reshape(-1, value["columns"])  # Little-endian doubles.
        except (KeyError, TypeError, ValueError):
            raise BadValue("these packed samples are damaged. Restore the file, or give `file` again.") from None
    samples = array(value)
    if samples.size > limits.RECORDED_VALUES:
        raise BadValue(f"the limit is {limits.RECORDED_VALUES:,} values. Keep only what you need.")
    return samples.reshape(-1, 1) if samples.ndim < 2 else samples
