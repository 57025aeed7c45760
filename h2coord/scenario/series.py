"""What changes over a run: the set-point for the total, and a recorded disturbance."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.errors import ScenarioError
from h2coord.scenario import limits, values
from h2coord.scenario.files.numbers import FILE_KEYS, read_numbers
from h2coord.scenario.matrices import array, vector
from h2coord.scenario.table import BadValue, Table
from h2coord.theory.plant import Matrix

_SERIES_KEYS = f"{FILE_KEYS} samples interval"
_FORMS = 'For steps write [{ at = 600, value = 5 }], and for a series { file = "plan.csv", interval = 60 }.'


@dataclass(frozen=True)
class Total:
    """The set-point for Σ wᵢuᵢ, in the scenario's own weights. Each row holds from its time until the next."""

    times_s: Matrix
    values: Matrix

    def ticks(self, tick_s: float) -> Indices:
        """The first tick of each row."""
        return np.ceil(np.minimum(self.times_s / tick_s * (1 - 1e-12), 2 * limits.TICKS)).astype(np.intp)


@dataclass(frozen=True)
class Disturbance:
    values: Matrix
    """Indexed by series, sample and component. There is a series for each agent, or one for all."""
    interval_s: float

    @property
    def duration_s(self) -> float:
        return float(self.values.shape[1] * self.interval_s)


def read_total(agents: Table, inputs: int, folder: Path, notes: list[str]) -> Total | None:
    given = agents.raw("total")
    if given is None:
        return None

    def parse(value: Any) -> Matrix:
        return vector(value, inputs, "one for each input")

    if isinstance(given, Mapping) and not given.keys() & {"at", "value"}:
        table = agents.table("total", _SERIES_KEYS)
        samples, interval_s, read = _read_series(table, folder)
        if samples.shape[1] != inputs:
            raise table.error(
                "file", f"that gives {samples.shape[1]} series for {inputs} input(s). Choose with `column`."
            )
        notes += [f"{read} The last value stays."] * bool(read)
        return Total(np.arange(len(samples), dtype=float) * interval_s, samples)
    if not isinstance(given, Mapping) and not (
        isinstance(given, list | tuple) and any(isinstance(s, Mapping) for s in given)
    ):
        try:
            return Total(np.zeros(1), agents.require("total", parse)[None])
        except ScenarioError as error:
            raise ScenarioError(f"{error} {_FORMS}") from None
    steps = [
        (step.require("at", values.seconds), step.require("value", parse))
        for step in agents.tables("total", "at value")
    ]
    steps.sort(key=lambda step: step[0])
    return Total(np.array([time_s for time_s, _ in steps]), np.array([value for _, value in steps]))


def read_disturbance(agents: Table, count: int, width: int, folder: Path, notes: list[str]) -> Disturbance | None:
    """`width` is how many columns Bw has."""
    if "disturbance" not in agents:
        return None
    table = agents.table("disturbance", _SERIES_KEYS)
    samples, interval_s, read = _read_series(table, folder, widths=(width, count * width))
    if samples.shape[1] not in (width, count * width):
        each = f" Bw has {width} columns, so a series has as many." * (width > 1)
        raise table.error(
            "file" if "file" in table else "samples",
            f"that gives {samples.shape[1]:,} columns for {count:,} agents. Give a series for each agent, or choose "
            f"one for all with `column`.{each}",
        )
    found = Disturbance(samples.reshape(len(samples), -1, width).swapaxes(0, 1), interval_s)
    if len(found.values) < count:
        apart = f"Each agent starts at a place of its own, {found.duration_s / count:.6g} s after the one before."
        read = f"{read} {apart}".strip()
    notes += [read] * bool(read)
    return found


def _read_series(table: Table, folder: Path, widths: tuple[int, ...] = ()) -> tuple[Matrix, float, str]:
    """A row for each sample, the time that each lasts, and what was read if it was a file."""
    if "interval" not in table:
        raise table.error("interval", 'this key is missing. Say how long each sample lasts, as in interval = "10 min".')
    found = None if "samples" in table else read_numbers(table, folder, in_time=True)
    samples, turned = found.values if found else table.require("samples", _samples), ""
    if samples.shape[1] not in widths and len(samples) in widths:
        samples, turned = samples.T, " Its rows are taken for the series."
    # The record holds the samples themselves, so it needs no other file.
    table.resolved.clear()
    interval_s, table.resolved["samples"] = table.require("interval", values.positive_seconds), samples
    if found is None:
        return samples, interval_s, ""
    read = (
        f"Read {table.path} from {found.origin}: {len(samples):,} samples of {interval_s:g} s, from "
        f"{samples.min():.6g} to {samples.max():.6g}, with a mean of {samples.mean():.6g}.{turned}{found.remarks}"
    )
    if found.time_step and not np.isclose(found.time_step, interval_s, rtol=0.01):
        read += f" Its first column is left out. That rises by {found.time_step:g} a row, so check the interval."
    return samples, interval_s, read


def _samples(value: Any) -> Matrix:
    if isinstance(value, Mapping):
        try:
            value = np.frombuffer(base64.b64decode(value["base64"]), "<f8").reshape(-1, value["columns"])
        except (KeyError, TypeError, ValueError):
            raise BadValue("these packed samples are damaged. Restore the file, or give `file` again.") from None
    if (found := array(value)).size > limits.RECORDED_VALUES:
        raise BadValue(f"the limit is {limits.RECORDED_VALUES:,} values. Keep only what you need.")
    return found.reshape(-1, 1) if found.ndim < 2 else found
