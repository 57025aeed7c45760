"""Round trips from the output of fping, or of ping on Linux, macOS or Windows, checked against ping's own totals.

The replies are easy to read. The work is in finding the lost pings, and the two families of ping differ there:

- Unix numbers its replies, and may print nothing for a lost one. The losses are the gaps in the sequence numbers.
- Windows prints one line for each request, with no number. A loss is a sentence, in the user's language.

A log may hold many runs of ping, and `grep` or `tail` may have cut off their headings and totals. Where a run has
totals, its lines must agree with them. A line that may or may not report a loss is refused, and the user can settle it
with `lost`. Where losses may be hidden altogether, the result carries a warning.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from h2coord.scenario.files.ping_lines import TORN_MS, Line, LineKind, is_fping, read_fping_lines, read_ping_lines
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
# A file with no sign of ping in this many lines is taken for a table.
_LINES_SEARCHED = 100_000
_HOSTS_SHOWN = 12
_GIVE_WHOLE_LOG = "Give ping's output as it was printed."

_SIGN_OF_PING = re.compile(r"[=<%]")  # "time=12 ms", "time<1ms", "100% packet loss"
# "round-trip min/avg/max", "3 packets received", "PING example.org: 56 data bytes".
# Linux has such a heading too, for IPv6 from a chosen source: "PING ... from 2001:db8::9 eth0: 56 data bytes".
_BSD_WORDING = re.compile(r"^round-trip|packets received|^(?!.* from \S+ \S*: ).*: \d+ data bytes")
# "ping: unknown host", "connect: Network is unreachable"
_PING_FAILURE = re.compile(r"ping6?: (?!warn)|connect: ", re.IGNORECASE)
_NOT_SENT = re.compile(r"ping6?: send(msg|to)")  # "ping: sendmsg: No route to host"
# What a script's `|| echo` may print: "timeout", "Ping failed!", "no reply".
_SCRIPT_FAILURE = re.compile(r"(?:request |ping )?(?:timed? ?out|lost|fail(?:ed)?|no reply)\W?", re.IGNORECASE)
_WINDOWS_LOSS = re.compile(r"timed out|unreachable|failure")  # "Request timed out.", "General failure."
_TIMEOUT_OR_ADDRESS = re.compile(r"timed out|\d\.\d")  # "Request timed out.", "Reply from 192.0.2.1: ..."


@dataclass
class PingLog:
    milliseconds: list[float] = field(default_factory=list)
    """NaN stands for a lost reply."""
    warning: str = ""
    """What was left out, and why there may be losses that the log does not show."""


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
        log = _read_unix(lines, lost, from_fping=from_fping)
    elif any(is_numbered):
        raise BadValue("it mixes replies with and without sequence numbers. Give the output of one system's ping.")
    else:
        log = _read_windows(lines, lost)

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


def _read_unix(lines: list[Line], lost: str | None, *, from_fping: bool) -> PingLog:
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
            is_one_loss = one_ping_a_run or _NOT_SENT.match(line.text) or _is_marked_lost(line, lost)
            if not is_one_loss:
                raise _unclear_line(line)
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
            reports_failure = is_from_ping or _SCRIPT_FAILURE.fullmatch(line.text) or _is_marked_lost(line, lost)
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
    raise BadValue(f"line {line.number} may be a late reply, or the start of another run of ping. {_GIVE_WHOLE_LOG}")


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
            raise BadValue(f"line {run.lines[lowest].number} begins in the middle of a run of ping. {_GIVE_WHOLE_LOG}")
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
    raise _disagreement(totals, shown)


def _read_windows(lines: list[Line], lost: str | None) -> PingLog:
    log = PingLog()
    sentence_counts = Counter(line.wording for line in lines if line.kind is LineKind.SENTENCE)
    pings: list[Line] = []  # A line for each request since the last heading or totals.
    has_heading = False
    sent_before = 0  # By the last totals since a heading. If Ctrl-Break printed those, the next totals include them.

    def end_run(totals: Line | None) -> None:
        if totals:
            _check_totals(totals, pings, has_heading, sent_before)
        elif pings and not has_heading:
            _check_first_ping(pings[0], sentence_counts, lost)
        log.milliseconds += [line.milliseconds if line.is_reply else math.nan for line in pings]
        pings.clear()

    for paragraph, under_heading in _paragraphs(lines):
        first = paragraph[0]
        if first.kind is LineKind.HEADING:
            end_run(None)
            has_heading = True
            sent_before = 0
        elif first.kind is LineKind.TOTALS:
            end_run(first)
            has_heading = False
            sent_before = first.sent
        elif under_heading or any(line.is_reply for line in paragraph):
            pings += _pings_in(paragraph, lost)
        else:
            # Loops that print blank lines leave a lost ping alone in its paragraph.
            pings += [line for line in paragraph if _is_lone_loss(line, sentence_counts, lost)]
    end_run(None)

    if not any(line.kind in (LineKind.SENTENCE, LineKind.TOTALS, LineKind.HEADING) for line in lines):
        log.warning = "It holds only replies. If the other lines were filtered out, lost pings are not seen."
    return log


def _paragraphs(lines: list[Line]) -> Iterator[tuple[list[Line], bool]]:
    """Yield each stretch between blank lines, with whether it follows a heading. A heading or totals come alone."""
    paragraph: list[Line] = []
    under_heading = False
    for line in lines:
        if line.kind not in (LineKind.BLANK, LineKind.HEADING, LineKind.TOTALS):
            paragraph.append(line)
            continue
        if paragraph:
            yield paragraph, under_heading
            paragraph = []
            under_heading = False
        if line.kind is not LineKind.BLANK:
            yield [line], False
            under_heading = line.kind is LineKind.HEADING
    if paragraph:
        yield paragraph, under_heading


def _pings_in(paragraph: list[Line], lost: str | None) -> list[Line]:
    """Return a paragraph's replies and losses. Any other line between them, except a comment, is refused."""
    pings = [line for line in paragraph if line.is_reply or _looks_like_loss(line, lost)]
    if not pings:
        return []
    for line in paragraph:
        is_between_pings = pings[0].number < line.number < pings[-1].number
        if is_between_pings and not (line.is_reply or _looks_like_loss(line, lost) or line.text.startswith("#")):
            raise _unclear_line(line)
    return pings


def _looks_like_loss(line: Line, lost: str | None) -> bool:
    return line.kind is LineKind.SENTENCE or (line.kind is LineKind.OTHER and _is_marked_lost(line, lost))


def _is_lone_loss(line: Line, sentence_counts: Counter[str], lost: str | None) -> bool:
    """Whether a line away from any reply reports a loss.

    A banner is a sentence too. So an unknown sentence is passed over, and is refused if it recurs.
    """
    if not _looks_like_loss(line, lost):
        return False
    if _WINDOWS_LOSS.search(line.text) or _is_marked_lost(line, lost):
        return True
    if sentence_counts[line.wording] > 1 and "Microsoft" not in line.text:  # Windows' own banner may recur.
        raise _unclear_line(line)
    return False


def _check_first_ping(line: Line, sentence_counts: Counter[str], lost: str | None) -> None:
    """Refuse a sentence that begins a run with no heading or totals, if the sentence may be a banner."""
    if line.is_reply or sentence_counts[line.wording] > 1:
        return
    if not (_TIMEOUT_OR_ADDRESS.search(line.text) or _is_marked_lost(line, lost)):
        raise _unclear_line(line)


def _check_totals(totals: Line, pings: list[Line], has_heading: bool, sent_before: int) -> None:
    """Refuse a run of Windows' ping whose lines disagree with its totals."""
    replies = sum(line.is_reply for line in pings)
    # Ctrl-Break prints totals in mid-run. A router's "unreachable" counts as received, so there may be fewer replies.
    is_complete = len(pings) in (totals.sent, totals.sent - sent_before)
    is_excerpt = not has_heading and not sent_before and len(pings) < totals.sent
    if replies > totals.received or not (is_complete or is_excerpt):
        raise _disagreement(totals, f"{len(pings):,} pings with {replies:,} replies")
    # Every reply is there and no loss is, so the losses were filtered out.
    if is_excerpt and replies == totals.received and len(pings) == replies:
        raise _disagreement(totals, "only the replies")


def _is_marked_lost(line: Line, lost: str | None) -> bool:
    """Whether the line holds the user's own mark of a loss."""
    return bool(lost and lost in line.text)


def _disagreement(totals: Line, shown: str) -> BadValue:
    return BadValue(
        f"line {totals.number} says that ping sent {totals.sent:,} and received {totals.received:,}, but the lines "
        f"above it show {shown}. {_GIVE_WHOLE_LOG}"
    )


def _unclear_line(line: Line) -> BadValue:
    return BadValue(
        f"line {line.number} ({line.text[:50]!r}) may or may not report a lost ping. "
        f'Remove it, or add lost = "{line.text[:50]}" if it does.'
    )
