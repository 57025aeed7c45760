"""Results as tables for other programs: CSV, MATLAB and pandas."""

import csv
import io
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from h2coord.metrics.close_up import PREFIX
from h2coord.results.stored import StoredRun, own_weights, signal_names

Columns = dict[str, Any]
RUN_TABLES = ("traces", "close_up", "fleet", "agents")


def run_columns(run: StoredRun, table: str) -> Columns:
    """One of `RUN_TABLES`."""
    if table == "agents":
        return _agents(run)
    if "t" not in run.traces:
        return {}
    if table == "fleet":
        traces, inputs = run.traces, run.header["inputs"]
        columns = {"t": traces.t, "cost": traces.cost}
        for key in ("total", "set_point", "u_bar"):
            columns |= _named([f"{key}: {name}" for name in inputs], traces[key], columns) if key in traces else {}
        return columns
    # Traces that are not thinned are their own close-up.
    return _traces(run, PREFIX if table == "close_up" and "close_up_t" in run.traces else "")


def _kind_names(run: StoredRun) -> Any:
    return np.repeat(
        np.array([kind.name for kind in run.kinds or []], object), [kind.count for kind in run.kinds or []]
    )


def _agents(run: StoredRun) -> Columns:
    weights = own_weights(run.scenario)
    columns = {"agent": np.arange(len(weights)), **({"kind": _kind_names(run)} if run.kinds else {}), "weight": weights}
    figures = {**run.agents, **({"at_limit": run.limits.agents} if run.limits else {})}
    return columns | {key: np.full(len(weights), np.nan) if each is None else each for key, each in figures.items()}


def _traces(run: StoredRun, prefix: str) -> Columns:
    """A row for each time and traced agent. A state has a column for each name that some kind gives it."""
    traces, agents = run.traces, run.traces.agents
    t, x, u = (traces[prefix + name] for name in "txu")
    columns = {"t": t.repeat(len(agents)), "agent": np.tile(agents, len(t))}
    kind_of = np.searchsorted([kind.first for kind in run.kinds or []][1:], agents, "right")
    if run.kinds:
        columns["kind"] = np.tile(_kind_names(run)[agents], len(t))
    taken, signals = {**columns, "age": None}, dict[str, Any]()
    for number, names in enumerate(signal_names(run)):
        own = kind_of == number
        values = np.concatenate([x[:, own, : len(names["states"])], u[:, own]], axis=2)
        for name, signal in _named([*names["states"], *names["inputs"]], values, taken).items():
            signals.setdefault(name, np.full(x.shape[:2], np.nan))[:, own] = signal
    ages = {} if prefix else {"age": traces.age.ravel()}
    return columns | {name: signal.ravel() for name, signal in signals.items()} | ages


def _named(names: list[str], values: Any, taken: Mapping[str, Any]) -> Columns:
    """The last axis by name. One that is in use gets an underscore."""
    columns: Columns = {}
    for index, name in enumerate(names):
        while name in taken or name in columns:
            name += "_"
        columns[name] = values[..., index]
    return columns


def as_csv(columns: Columns) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    lists = (column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values())
    writer.writerows(zip(*(map(_cell, column) for column in lists), strict=True))
    return text.getvalue()


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return None if isinstance(value, float) and math.isnan(value) else value


def as_array(column: Any) -> Any:
    """Of numbers, with NaN where there is none, unless it has text."""
    if isinstance(column, np.ndarray):
        return column
    return np.array(column, object if any(isinstance(cell, str) for cell in column) else float)


def as_mat(columns: Columns) -> bytes:
    """A column vector or a cell array for each column. `columns` has the headings, which MATLAB's names cannot hold."""
    from scipy.io import savemat

    variables: Columns = {"columns": np.array(list(columns), object)}
    for heading, column in columns.items():
        name = re.sub(r"\W+", "_", heading, flags=re.ASCII).strip("_")[:58]
        name = name if name[:1].isalpha() else f"x{name}"
        name = next(
            free for free in (name, *(f"{name}_{n}" for n in range(2, len(columns) + 3))) if free not in variables
        )
        array = as_array(column)
        is_text = array.dtype == object
        variables[name] = np.array(["" if cell is None else cell for cell in array], object) if is_text else 1.0 * array
    data = io.BytesIO()
    savemat(data, variables, oned_as="column")
    return data.getvalue()
