"""Results as tables for other programs: CSV, MATLAB and pandas."""

import csv
import io
import math
import re
from collections.abc import Container
from typing import Any

import numpy as np

from h2coord.metrics.close_up import CLOSE_UP_PREFIX
from h2coord.results.stored import StoredRun, scenario_weights, signal_names

Columns = dict[str, Any]
RUN_TABLES = ("traces", "close_up", "fleet", "agents")
# MATLAB allows 63 characters in a name. The rest is room for a leading x and a number.
MAX_MATLAB_STEM = 58


def run_columns(run: StoredRun, table: str) -> Columns:
    """Return the columns of one of `RUN_TABLES`."""
    if table == "agents":
        return _agent_columns(run)
    if "t" not in run.traces:  # Nothing was traced.
        return {}
    if table == "fleet":
        return _fleet_columns(run)
    # Traces that are not thinned are their own close-up.
    is_close_up = table == "close_up" and "close_up_t" in run.traces
    return _trace_columns(run, CLOSE_UP_PREFIX if is_close_up else "")


def _kind_names(run: StoredRun) -> Any:
    """Return the name of each agent's kind."""
    kinds = run.kinds or []
    names = np.array([kind.name for kind in kinds], object)
    return np.repeat(names, [kind.count for kind in kinds])


def _agent_columns(run: StoredRun) -> Columns:
    """Return a table with a row for each agent."""
    weights = scenario_weights(run.scenario)
    columns: Columns = {"agent": np.arange(len(weights))}
    if run.kinds:
        columns["kind"] = _kind_names(run)
    columns["weight"] = weights

    figures = dict(run.agents)
    if run.limits:
        figures["at_limit"] = run.limits.agents
    for key, values in figures.items():
        columns[key] = np.full(len(weights), np.nan) if values is None else values
    return columns


def _fleet_columns(run: StoredRun) -> Columns:
    """Return a table with a row for each time."""
    traces = run.traces
    input_names = run.header["inputs"]
    columns = {"t": traces.t, "cost": traces.cost}
    for key in ("total", "set_point", "u_bar", "price"):
        if key in traces:
            headings = [f"{key}: {name}" for name in input_names]
            columns |= _split_last_axis(traces[key], headings, taken=columns)
    return columns


def _trace_columns(run: StoredRun, prefix: str) -> Columns:
    """Return a table with a row for each time and traced agent. Kinds share the column of a signal of the same name.

    `prefix` is `CLOSE_UP_PREFIX` for the close-up, and "" for the whole run.
    """
    traces = run.traces
    agents = traces.agents
    t = traces[prefix + "t"]
    x = traces[prefix + "x"]
    u = traces[prefix + "u"]

    columns = {"t": t.repeat(len(agents)), "agent": np.tile(agents, len(t))}
    if run.kinds:
        columns["kind"] = np.tile(_kind_names(run)[agents], len(t))
    reserved = {*columns, "age"}

    # An agent's kind is how many kinds after the first start at or before that agent: 0 with no [[kinds]].
    first_agents = [kind.first for kind in run.kinds or []]
    kind_of_agent = np.searchsorted(first_agents[1:], agents, "right")
    signals: Columns = {}  # Each is indexed by time and traced agent, with NaN for a kind that lacks the signal.
    for number, names in enumerate(signal_names(run)):
        is_of_kind = kind_of_agent == number
        values = np.concatenate([x[:, is_of_kind, : len(names["states"])], u[:, is_of_kind]], axis=2)
        headings = [*names["states"], *names["inputs"]]
        for heading, signal in _split_last_axis(values, headings, taken=reserved).items():
            if heading not in signals:
                signals[heading] = np.full(x.shape[:2], np.nan)
            signals[heading][:, is_of_kind] = signal

    for heading, signal in signals.items():
        columns[heading] = signal.ravel()
    if not prefix:  # The close-up has no ages.
        columns["age"] = traces.age.ravel()
    return columns


def _split_last_axis(values: Any, names: list[str], *, taken: Container[str]) -> Columns:
    """Return a named column for each index of the last axis. A name that is in use gets an underscore."""
    columns: Columns = {}
    for index, name in enumerate(names):
        while name in taken or name in columns:
            name += "_"
        columns[name] = values[..., index]
    return columns


def as_csv(columns: Columns) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_csv_cell, columns))
    lists = (column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values())
    cells = [map(_csv_cell, column) for column in lists]
    writer.writerows(zip(*cells, strict=True))
    return text.getvalue()


def _csv_cell(value: Any) -> Any:
    """Leave NaN empty, and put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return None if isinstance(value, float) and math.isnan(value) else value


def as_array(column: Any) -> Any:
    """Return a column as an array of numbers with NaN for None, or as an array of objects if it has text."""
    if isinstance(column, np.ndarray):
        return column
    return np.array(column, object if any(isinstance(cell, str) for cell in column) else float)


def as_mat(columns: Columns) -> bytes:
    """Return a MAT-file with a column vector or a cell array for each column.

    Its variable `columns` has the headings, which MATLAB's names cannot hold.
    """
    from scipy.io import savemat

    variables: Columns = {"columns": np.array(list(columns), object)}
    for heading, column in columns.items():
        name = _matlab_name(heading, taken=variables)
        array = as_array(column)
        if array.dtype == object:
            variables[name] = np.array(["" if cell is None else cell for cell in array], object)
        else:
            variables[name] = 1.0 * array  # Whole numbers become doubles too.

    data = io.BytesIO()
    savemat(data, variables, oned_as="column")
    return data.getvalue()


def _matlab_name(heading: str, *, taken: Container[str]) -> str:
    """Return a valid name for a variable that is like the heading and is not taken."""
    stem = re.sub(r"\W+", "_", heading, flags=re.ASCII).strip("_")[:MAX_MATLAB_STEM]
    if not stem[:1].isalpha():
        stem = f"x{stem}"
    name = stem
    number = 2
    while name in taken:
        name = f"{stem}_{number}"
        number += 1
    return name
