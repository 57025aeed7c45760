"""A measured latency trace, as one-way seconds with NaN for each lost message."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from h2coord.scenario import values
from h2coord.scenario.files.columns import column_name, read_column
from h2coord.scenario.files.ping import read_ping
from h2coord.scenario.files.text import read_text
from h2coord.scenario.table import BadValue, Table
from h2coord.theory.plant import Matrix


@dataclass(frozen=True)
class Trace:
    seconds: Matrix
    """One way, with NaN for each lost message."""
    notes: list[str]
    """What was read, so that a misreading shows."""


def read_trace(path: Path, options: Table) -> Trace:
    lines, lost = read_text(path).split("\n"), options.get("lost", str)
    stated: str | None
    if ping := read_ping(lines, lost):
        samples, stated, origin, doubt = np.array(ping.milliseconds), "ms", "as ping's output", ping.doubt
    else:
        decimal = options.get("decimal", values.choice(".", ","))
        column = read_column(lines, options.get("column", column_name), decimal, lost)
        samples, stated = np.array(column.values), column.unit
        origin = f"column {column.number}" + f" ({column.heading[:40]})" * bool(column.heading)
        doubt = "That column only grows, so it probably holds time stamps, not latencies." * _only_grows(samples)
        if (zeros := np.count_nonzero(samples == 0)) and not doubt and np.nanmedian(samples) > 0:
            doubt = f"It is exactly 0 in {zeros:,} of them. If that marks a loss, add lost = 0."
        if column.skipped and not doubt:
            doubt = f"Its sequence numbers skip {column.skipped:,}. If those were lost, give each a row with nan."
    unit = options.get("unit", values.choice(*values.TIME_UNITS)) or stated
    if unit is None:
        raise BadValue('the file does not say its unit. Add unit = "ms", "us" or "s".')
    if stated and values.TIME_UNITS[stated] != values.TIME_UNITS[unit]:
        raise options.error("unit", f"the file says that its times are in {stated}. Remove this key.")
    if not (known := samples[~np.isnan(samples)]).size:
        raise BadValue("it holds no latency at all. Check the file and the column.")
    round_trip = options.get("round_trip", values.flag, ping is not None)
    missing = len(samples) - len(known)
    read = (
        f"Read {path.name}, {origin}: {len(samples):,} samples, {missing:,} lost ({missing / len(samples):.1%}), "
        f"median {np.median(known):.6g} {unit}, maximum {known.max():.6g} {unit}. "
        + ("These are round trips, and each is halved." if round_trip else "Each is taken as one way.")
    )
    return Trace(samples * (float(values.TIME_UNITS[unit]) / (1 + round_trip)), [f"{read} {doubt}".strip()])


def _only_grows(samples: Matrix) -> bool:
    """Five latencies would rise in a row by chance less than once in a hundred."""
    steps = np.diff(samples[~np.isnan(samples)])
    return bool((steps >= 0).all() and np.count_nonzero(steps) >= 4)
