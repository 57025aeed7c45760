"""The pings of a log with sequence numbers, from Linux, macOS or fping. The losses are the gaps in the numbers."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from h2coord.scenario.files.ping_lines import (
    GIVE_WHOLE_LOG,
    Line,
    LineKind,
    PingLog,
    disagreement,
    is_marked_lost,
    unclear_line,
)
from h2coord.scenario.table import BadValue

# Sequence numbers have 16 bits. A program that prints larger ones does not wrap them.
WRAP = 2**16
MAX_PINGS = 10**7
# Without root, ping waits at least this long between requests. A reply that is overtaken must have taken longer.
SHORTEST_INTERVAL_MS = 200

# The longest jump in the sequence numbers that is believed to cross a wrap.
_LONGEST_JUMP = WRAP // 16
# A later run with no heading may have lost this many pings at its start. With more, its start has been cut off.
_MOST_LOST_AT_START = 10
# "round-trip min/avg/max", "3 packets received", "PING example.org: 56 data bytes".
# Linux has such a heading too, for IPv6 from a chosen source: "PING ... from 2001:db8::9 eth0: 56 data bytes".
_BSD_WORDING = re.compile(r"^round-trip|packets received|^(?!.* from \S+ \S*: ).*: \d+ data bytes")
# "ping: unknown host", "connect: Network is unreachable"
_PING_FAILURE = re.compile(r"ping6?: (?!warn)|connect: ", re.IGNORECASE)
_NOT_SENT = re.compile(r"ping6?: send(msg|to)")  # "ping: sendmsg: No route to host"
# What a script's `|| echo` may print: "timeout", "Ping failed!", "no reply".
_SCRIPT_FAILURE = re.compile(r"(?:request |ping )?(?:timed? ?out|lost|fail(?:ed)?|no reply)\W?", re.IGNORECASE)


@dataclass
class _Run:
    """One run of a Unix ping."""

    has_heading: bool = False
    lines: dict[int, Line] = field(default_factory=dict)
    """By sequence number, counted on past a wrap. A line with no time stands until the reply comes."""
    newest: int = 0
    """The highest sequence number so far."""
    totals: Line | None = None
    failures: list[Line] = field(default_factory=list)
    """Lines after the last numbered line that report a failure, which no gap in the numbers can show."""

    @property
    def has_started(self) -> bool:
        """False for a run that has only failures, such as an unknown host."""
        return bool(self.lines or self.totals)


def read_unix(lines: list[Line], lost: str | None, *, from_fping: bool) -> PingLog:
    runs = list(_split_runs(lines, lost))
    started = [run for run in runs if run.has_started]
    first_sequence = 0 if from_fping else _first_sequence_number(lines, runs)
    # As when a script calls `ping -c 1` in a loop.
    one_ping_a_run = not any(run.newest > first_sequence or (run.totals and run.totals.sent > 1) for run in started)

    log = PingLog()
    for run in runs:
        numbers = _numbers_sent(run, first_sequence, is_first=run is started[0]) if run.has_started else range(0)
        if len(log.milliseconds) + len(numbers) > MAX_PINGS:
            raise BadValue(f"it spans over the limit of {MAX_PINGS:,} pings. Keep only the part you need.")
        round_trips = {number: line.milliseconds for number, line in run.lines.items() if line.is_reply}
        log.milliseconds += [round_trips.get(number, math.nan) for number in numbers]

        for line in run.failures:
            # A run that could not start stands for as many pings as it was to send, which may not be known.
            is_one_loss = one_ping_a_run or _NOT_SENT.match(line.text) or is_marked_lost(line, lost)
            if not is_one_loss:
                raise unclear_line(line)
            log.milliseconds.append(math.nan)

    if not all(run.totals for run in started[:-1]):
        log.warning = (
            "It holds several runs of ping without their totals, so pings lost at the end of a run are not seen."
        )
    return log


def _first_sequence_number(lines: list[Line], runs: list[_Run]) -> int:
    """Return 1 for Linux, and 0 for the BSDs, macOS and BusyBox, which also word their totals differently."""
    first_in_log = next((line.sequence for line in lines if line.sequence is not None), None)
    has_zero = first_in_log == 0 or any(0 in run.lines for run in runs)
    if has_zero or any(_BSD_WORDING.search(line.text) for line in lines):
        return 0
    return 1


def _split_runs(lines: list[Line], lost: str | None) -> Iterator[_Run]:
    """Yield the runs. A run ends at its totals, at the next heading, or where the sequence numbers start again."""
    run = _Run()
    # Whether ping itself has just reported a loss, which a script's `|| echo timeout` may repeat.
    ping_reported_loss = False
    for line in lines:
        # A line of words, with or without a full stop, matters only if it reports a failure.
        if line.kind in (LineKind.OTHER, LineKind.SENTENCE) and line.sequence is None:
            is_from_ping = bool(_PING_FAILURE.match(line.text))
            reports_failure = is_from_ping or _SCRIPT_FAILURE.fullmatch(line.text) or is_marked_lost(line, lost)
            if not reports_failure:
                continue
            if is_from_ping or not ping_reported_loss:
                if run.has_heading or run.lines:
                    run.failures.append(line)
                elif not _NOT_SENT.match(line.text):
                    yield _Run(failures=[line])  # A run that failed before it printed its heading.
            ping_reported_loss = is_from_ping

        elif line.kind is LineKind.TOTALS:
            run.totals = line
            run.failures = []  # The totals count these losses.
            yield run
            run = _Run()
            ping_reported_loss = line.received < line.sent

        elif line.kind is LineKind.HEADING and line.text.startswith("PING"):  # Unix's heading, not Windows'.
            if run.lines or run.failures:
                yield run
            run = _Run(has_heading=True)

        # The answer to one request, or word that none came. A numbered line of kind OTHER is a router's redirect.
        elif line.sequence is not None and line.kind is not LineKind.OTHER and not line.is_duplicate:
            number = _unwrapped(line.sequence, run.newest)
            if run.lines and number <= run.newest and _starts_again(run, number, line):
                yield run
                run = _Run()
                number = line.sequence
            if number not in run.lines or not run.lines[number].is_reply:
                run.lines[number] = line
            run.newest = max(run.newest, number)
            run.failures = []  # A gap in the numbers now shows these losses.
            ping_reported_loss = line.kind is LineKind.NO_REPLY

    if run.lines or run.failures:
        yield run


def _unwrapped(sequence: int, newest: int) -> int:
    """Return a sequence number counted on past any wraps. A fall from anywhere but near the top is no wrap."""
    # Of all the numbers that differ from `sequence` by whole wraps, the one nearest to `newest`.
    nearest = sequence + WRAP * round((newest - sequence) / WRAP)
    if sequence < WRAP and nearest >= 0 and abs(nearest - newest) < _LONGEST_JUMP:
        return nearest
    wraps_so_far = newest // WRAP
    return wraps_so_far * WRAP + sequence


def _starts_again(run: _Run, number: int, line: Line) -> bool:
    """Whether a sequence number that does not rise begins another run, rather than being a late answer."""
    earlier = run.lines.get(number)
    if line.kind is LineKind.NO_REPLY:
        if earlier is None or run.has_heading:
            return False
        # One request may fail in two wordings, as "no answer yet" and then "unreachable", but not twice in one.
        return earlier.is_reply or earlier.wording == line.wording
    if earlier and earlier.is_reply:
        if earlier.host != line.host:
            raise BadValue(
                f"line {line.number} is a reply from another host. "
                f'Choose one, as in host = "{earlier.host}" or host = "{line.host}".'
            )
        return True
    if run.has_heading:
        return False

    # A late reply took longer than the reply that overtook it, and than the intervals between their requests.
    is_slower_than_newest = line.milliseconds > run.lines[run.newest].milliseconds
    intervals = max(run.newest - number, 1)
    if is_slower_than_newest and line.milliseconds > SHORTEST_INTERVAL_MS * intervals:
        return False
    if number <= 1 or not is_slower_than_newest:  # A run begins at 0 or 1.
        return True
    raise BadValue(f"line {line.number} may be a late reply, or the start of another run of ping. {GIVE_WHOLE_LOG}")


def _numbers_sent(run: _Run, first_sequence: int, *, is_first: bool) -> range:
    """Return the sequence numbers of all the requests that the log covers, whether or not they were answered.

    `first_sequence` is the number of a run's first request. `is_first` says that this is the log's first run.
    """
    lowest = min(run.lines, default=first_sequence)
    totals = run.totals
    if totals is None:
        if is_first and not run.has_heading:
            return range(lowest, run.newest + 1)
        if not run.has_heading and lowest > first_sequence + _MOST_LOST_AT_START:
            raise BadValue(f"line {run.lines[lowest].number} begins in the middle of a run of ping. {GIVE_WHOLE_LOG}")
        return range(first_sequence, run.newest + 1)

    replies = sum(line.is_reply for line in run.lines.values())
    end = first_sequence + totals.sent  # One past the number of the last request.
    if replies == totals.received and run.newest < end:
        return range(first_sequence, end)

    # An excerpt, as from `tail`, starts where it starts. The totals still tell of losses at its end.
    # Its numbers lack the wraps that were cut off, so `end` loses those too.
    wraps_before_excerpt = max(end - run.newest - 1, 0) // WRAP
    end -= wraps_before_excerpt * WRAP
    losses = end - lowest - replies
    fits_totals = run.newest < end and replies <= totals.received and losses <= totals.sent - totals.received
    if run.lines and not run.has_heading and fits_totals:
        return range(lowest, end)
    if is_first and not run.lines and not run.has_heading:
        return range(0)  # The log begins with the totals of a run that has been cut off.

    shown = f"{replies:,} replies"
    if run.lines:
        shown += f" up to number {run.newest:,}"
    raise disagreement(totals, shown)
