"""Round trips from the output of fping, or of ping on Linux, macOS or Windows, checked against ping's own totals.

The replies are easy to read. The work is in finding the lost pings, which `ping_unix` and `ping_windows` do.

A log may hold many runs of ping, and `grep` or `tail` may have cut off their headings and totals. Where a run has
totals, its lines must agree with them. A line that may or may not report a loss is refused, and the user can settle it
with `lost`. Where losses may be hidden altogether, the result carries a warning.
"""

import re

from h2coord.scenario.files.ping_lines import (
    TORN_MS,
    Line,
    LineKind,
    PingLog,
    is_fping,
    read_fping_lines,
    read_ping_lines,
)
from h2coord.scenario.files.ping_unix import read_unix
from h2coord.scenario.files.ping_windows import read_windows
from h2coord.scenario.table import BadValue

# A file with no sign of ping in this many lines is taken for a table.
_LINES_SEARCHED = 100_000
_HOSTS_SHOWN = 12
_SIGN_OF_PING = re.compile(r"[=<%]")  # "time=12 ms", "time<1ms", "100% packet loss"


def read_ping(text_lines: list[str], lost: str | None, host: str | None, *, has_column: bool) -> PingLog | None:
    """Return the log's pings, or None if this is not ping's output.

    `lost` marks further lines that report a loss, and `host` chooses among several hosts. `has_column` says that the
    user chose a column, which makes a table of fping's regular lines.
    """
    top = text_lines[:_LINES_SEARCHED]  # Tables are far more common, and can be long.
    from_fping = not has_column and is_fping(top)
    if not from_fping and not any(map(_SIGN_OF_PING.search, top)):
        return None
    lines = list(read_fping_lines(text_lines) if from_fping else read_ping_lines(text_lines))
    kinds = {line.kind for line in lines}
    if not (from_fping or LineKind.REPLY in kinds or {LineKind.HEADING, LineKind.TOTALS} <= kinds):
        return None

    # Whole runs to several hosts may be one name's changing addresses. Hosts that were pinged at once are not.
    torn_numbers = sorted({line.number for line in lines if line.milliseconds == TORN_MS})
    is_interleaved = from_fping or bool(torn_numbers)
    if host or (is_interleaved and len(_hosts(lines)) > 1):
        lines = _lines_of_host(lines, host)

    if not any(line.is_reply for line in lines):
        if any(line.received > 0 for line in lines):  # Only a line of totals has this count.
            raise BadValue("it has ping's totals but not its replies. Run ping without -q, or fping with -C.")
        raise BadValue("ping got no reply, so it holds no latency. For a link that loses everything, write loss = 1.")

    is_numbered = [line.sequence is not None for line in lines if line.is_reply]
    if all(is_numbered):
        log = read_unix(lines, lost, from_fping=from_fping)
    elif any(is_numbered):
        raise BadValue("it mixes replies with and without sequence numbers. Give the output of one system's ping.")
    else:
        log = read_windows(lines, lost)

    if torn_numbers:
        log.milliseconds = [time for time in log.milliseconds if time != TORN_MS]
        others = f", as are {len(torn_numbers) - 1:,} more" if len(torn_numbers) > 1 else ""
        log.warning += f" Line {torn_numbers[0]} is torn, with two lines run together, and is left out{others}."
    return log


def _hosts(lines: list[Line]) -> list[str]:
    """Return the hosts in the order in which the log first names them."""
    return list(dict.fromkeys(line.host for line in lines if line.host))


def _lines_of_host(lines: list[Line], host: str | None) -> list[Line]:
    """Return one host's lines. A line that names no host belongs to the last host that was named."""
    hosts = _hosts(lines)
    if not hosts:
        raise BadValue("it gives no host's address. Remove `host`.")
    if host not in hosts:
        problem = f"it has no pings to {host}" if host else f"it has pings to {len(hosts)} hosts"
        choices = ", ".join(hosts[:_HOSTS_SHOWN])
        raise BadValue(f'{problem}. Choose one, as in host = "{hosts[0]}". The choices are: {choices}.')
    chosen = []
    owner = hosts[0]
    for line in lines:
        owner = line.host or owner
        if owner == host:
            chosen.append(line)
    return chosen
