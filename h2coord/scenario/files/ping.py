"""Round trips from the output of ping on Linux, macOS or Windows, checked against ping's own totals.

A log may hold many runs of ping, and `grep` or `tail` may have cut off their headings and totals.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from h2coord.scenario.files.ping_lines import Line, LineKind, read_line
from h2coord.scenario.table import BadValue

WRAP = 2**16
MAX_PINGS = 10**7
# Without root, ping waits at least this long between requests. A reply that is overtaken must have taken longer.
SHORTEST_INTERVAL_MS = 200
_WHOLE_LOG = "Give ping's output as it was printed."
_FAILURE = re.compile(r"ping6?: (?!warn)|connect: ", re.IGNORECASE)
_NOT_SENT = re.compile(r"ping6?: send(msg|to)")
_SCRIPT_FAILURE = re.compile(r"(?:request |ping )?(?:timed? ?out|lost|fail(?:ed)?|no reply)\W?", re.IGNORECASE)


@dataclass
class PingLog:
    milliseconds: list[float] = field(default_factory=list)
    """NaN stands for a lost reply."""
    doubt: str = ""


@dataclass
class _Run:
    has_heading: bool = False
    replies: dict[int, Line] = field(default_factory=dict)
    """By sequence number, counted on past a wrap. A line with no time stands until the reply comes."""
    newest: int = 0
    totals: Line | None = None
    failures: list[Line] = field(default_factory=list)
    """Lines after the last numbered one that report a failure, which no gap in the numbers can show."""


def read_ping(text_lines: list[str], lost: str | None) -> PingLog | None:
    """None if this is not ping's output. `lost` marks further lines that report a loss."""
    # Tables are far more common, and can be long.
    if not any(re.search(r"[=<%]", line) for line in text_lines[:100_000]):
        return None
    lines = [read_line(number, line) for number, line in enumerate(text_lines, start=1)]
    kinds = {line.kind for line in lines}
    if LineKind.REPLY not in kinds:
        if LineKind.HEADING in kinds and LineKind.TOTALS in kinds and not any(line.received for line in lines):
            raise BadValue(
                "ping got no reply, so it holds no latency. For a link that loses everything, write loss = 1."
            )
        if LineKind.HEADING in kinds and LineKind.TOTALS in kinds:
            raise BadValue("it has ping's totals but not its replies. Run ping without -q.")
        return None
    numbered = {line.sequence is not None for line in lines if line.kind is LineKind.REPLY}
    if len(numbered) > 1:
        raise BadValue("it mixes replies with and without sequence numbers. Give the output of one system's ping.")
    return _by_sequence(lines, lost) if True in numbered else _by_line(lines, lost)


def _by_sequence(lines: list[Line], lost: str | None) -> PingLog:
    """Unix prints nothing for a lost reply, so the gaps in the sequence numbers tell."""
    # Linux counts from 1. The BSDs, macOS and BusyBox count from 0, and word their totals differently.
    first_reply = next((line.sequence for line in lines if line.sequence is not None), 1)
    is_bsd = first_reply == 0 or any(
        re.search(r"^round-trip|packets received|: \d+ data bytes", line.text) for line in lines
    )
    log, runs = PingLog(), list(_runs(lines, lost))
    started = [run for run in runs if run.replies or run.totals]
    base = 0 if is_bsd or any(0 in run.replies for run in runs) else 1
    one_at_a_time = all(run.newest <= base and not (run.totals and run.totals.sent > 1) for run in started)
    for run in runs:
        numbers = _numbers_sent(run, base, is_first=run is started[0]) if run.replies or run.totals else range(0)
        if len(log.milliseconds) + len(numbers) > MAX_PINGS:
            raise BadValue(f"it spans over the limit of {MAX_PINGS:,} pings. Keep only the part you need.")
        answered = {number: line.milliseconds for number, line in run.replies.items() if line.kind is LineKind.REPLY}
        log.milliseconds += [answered.get(number, math.nan) for number in numbers]
        for line in run.failures:
            # A run that could not start stands for as many pings as it was to send.
            if not (one_at_a_time or _NOT_SENT.match(line.text) or (lost and lost in line.text)):
                raise _unknown(line)
            log.milliseconds.append(math.nan)
    if not all(run.totals for run in started[:-1]):
        log.doubt = (
            "It holds several runs of ping without their totals, so pings lost at the end of a run are not seen."
        )
    return log


def _runs(lines: list[Line], lost: str | None) -> Iterator[_Run]:
    # `is_counted` says that ping itself has reported the loss which a script's `|| echo timeout` may repeat.
    run, is_counted = _Run(), False
    for line in lines:
        if line.kind in (LineKind.OTHER, LineKind.SENTENCE) and line.sequence is None:
            is_own = bool(_FAILURE.match(line.text))
            if is_own or _SCRIPT_FAILURE.fullmatch(line.text) or (lost and lost in line.text):
                if (is_own or not is_counted) and (run.has_heading or run.replies):
                    run.failures.append(line)
                elif (is_own or not is_counted) and not _NOT_SENT.match(line.text):
                    yield _Run(failures=[line])
                is_counted = is_own
        elif line.kind is LineKind.TOTALS:
            run.totals, run.failures, is_counted = line, [], line.received < line.sent
            yield run
            run = _Run()
        elif line.kind is LineKind.HEADING and line.text.startswith("PING"):
            if run.replies or run.failures:
                yield run
            run = _Run(has_heading=True)
        elif line.sequence is not None and line.kind is not LineKind.OTHER and not line.is_duplicate:
            number = _unwrapped(line.sequence, run.newest)
            if run.replies and number <= run.newest and _starts_again(run, number, line):
                yield run
                run, number = _Run(), line.sequence
            if number not in run.replies or run.replies[number].kind is not LineKind.REPLY:
                run.replies[number] = line
            run.newest, run.failures, is_counted = max(run.newest, number), [], line.kind is LineKind.NO_REPLY
    if run.replies or run.failures:
        yield run


def _unwrapped(sequence: int, newest: int) -> int:
    """Sequence numbers have 16 bits. A fall from anywhere but near their end is a new run, not a wrap."""
    nearest = sequence + WRAP * round((newest - sequence) / WRAP)
    return (
        nearest
        if sequence < WRAP and nearest >= 0 and abs(nearest - newest) < WRAP // 16
        else newest // WRAP * WRAP + sequence
    )


def _starts_again(run: _Run, number: int, line: Line) -> bool:
    """Whether a sequence number that does not rise begins another run, rather than being a late answer."""
    earlier, newest = run.replies.get(number), run.replies[run.newest]
    if line.kind is LineKind.NO_REPLY:
        return bool(earlier and not run.has_heading and (earlier.kind is LineKind.REPLY or earlier.shape == line.shape))
    if earlier and earlier.kind is LineKind.REPLY:
        if earlier.host != line.host:
            raise BadValue(f"line {line.number} is a reply from another host. Give the log of one.")
        return True
    if run.has_heading or line.milliseconds > max(
        SHORTEST_INTERVAL_MS * max(run.newest - number, 1), newest.milliseconds
    ):
        return False
    if number <= 1 or line.milliseconds <= newest.milliseconds:
        return True
    raise BadValue(f"line {line.number} may be a late reply, or the start of another run of ping. {_WHOLE_LOG}")


def _numbers_sent(run: _Run, base: int, *, is_first: bool) -> range:
    answered = sum(line.kind is LineKind.REPLY for line in run.replies.values())
    lowest, totals = min(run.replies, default=base), run.totals
    if totals is None:
        if not (run.has_heading or is_first) and lowest > base + 10:
            raise BadValue(f"line {run.replies[lowest].number} begins in the middle of a run of ping. {_WHOLE_LOG}")
        return range(lowest if is_first and not run.has_heading else base, run.newest + 1)
    end = base + totals.sent
    if answered == totals.received and run.newest < end:
        return range(base, end)
    # An excerpt, as from `tail`, starts where it starts. The totals still tell of losses at its end.
    end -= max(end - run.newest - 1, 0) // WRAP * WRAP
    fits = run.replies and run.newest < end and end - lowest - answered <= totals.sent - totals.received
    if run.has_heading or answered > totals.received or not fits:
        if is_first and not (run.replies or run.has_heading):
            return range(0)
        raise _disagrees(totals, f"{answered:,} replies" + f" up to number {run.newest:,}" * bool(run.replies))
    return range(lowest, end)


def _by_line(lines: list[Line], lost: str | None) -> PingLog:
    """Windows prints one line for each request, and the one for a lost reply is a sentence."""
    log, pings, has_heading, sent_before = PingLog(), list[Line](), False, 0
    repeated = Counter(line.shape for line in lines if line.kind is LineKind.SENTENCE)

    def is_loss(line: Line) -> bool:
        return line.kind is LineKind.SENTENCE or bool(lost and line.kind is LineKind.OTHER and lost in line.text)

    def finish(totals: Line | None) -> None:
        if totals:
            _check_totals(totals, pings, has_heading, sent_before)
        elif pings and not has_heading and (first := pings[0]).kind is not LineKind.REPLY:
            known = (
                repeated[first.shape] > 1 or re.search(r"timed out|\d\.\d", first.text) or (lost and lost in first.text)
            )
            if not known:
                raise _unknown(first)
        log.milliseconds += [line.milliseconds if line.kind is LineKind.REPLY else math.nan for line in pings]
        pings.clear()

    for paragraph, under_heading in _paragraphs(lines):
        if paragraph[0].kind is LineKind.HEADING:
            finish(None)
            has_heading, sent_before = True, 0
        elif paragraph[0].kind is LineKind.TOTALS:
            finish(paragraph[0])
            has_heading, sent_before = False, paragraph[0].sent
        elif under_heading or any(line.kind is LineKind.REPLY for line in paragraph):
            counted = [line for line in paragraph if line.kind is LineKind.REPLY or is_loss(line)]
            for line in paragraph:
                is_inside = counted and counted[0].number < line.number < counted[-1].number
                if (
                    is_inside
                    and line.kind is not LineKind.REPLY
                    and not is_loss(line)
                    and not line.text.startswith("#")
                ):
                    raise _unknown(line)
            pings += counted
        else:
            # Loops that print blank lines leave a lost ping alone in its paragraph.
            pings += [line for line in paragraph if is_loss(line) and _is_plainly_lost(line, repeated, lost)]
    finish(None)
    if not any(line.kind in (LineKind.SENTENCE, LineKind.TOTALS, LineKind.HEADING) for line in lines):
        log.doubt = "It holds only replies. If the other lines were filtered out, lost pings are not seen."
    return log


def _is_plainly_lost(line: Line, repeated: Counter[str], lost: str | None) -> bool:
    """Of a sentence away from any reply. A banner is one too, so one that recurs is asked about."""
    if re.search(r"timed out|unreachable|failure", line.text) or (lost and lost in line.text):
        return True
    if repeated[line.shape] > 1 and "Microsoft" not in line.text:
        raise _unknown(line)
    return False


def _paragraphs(lines: list[Line]) -> Iterator[tuple[list[Line], bool]]:
    """Each heading and line of totals alone, and each stretch between blank lines, with whether it has a heading."""
    paragraph, under_heading = list[Line](), False
    for line in [*lines, Line(0, "", LineKind.BLANK)]:
        if line.kind not in (LineKind.BLANK, LineKind.HEADING, LineKind.TOTALS):
            paragraph.append(line)
            continue
        if paragraph:
            yield paragraph, under_heading
            paragraph, under_heading = [], False
        if line.kind is not LineKind.BLANK:
            yield [line], False
            under_heading = line.kind is LineKind.HEADING


def _check_totals(totals: Line, pings: list[Line], has_heading: bool, sent_before: int) -> None:
    answered = sum(line.kind is LineKind.REPLY for line in pings)
    # Ctrl-Break prints totals in mid-run. A router's "unreachable" counts as received, so there may be fewer replies.
    is_whole = len(pings) in (totals.sent, totals.sent - sent_before)
    is_excerpt = not (has_heading or sent_before) and len(pings) < totals.sent
    if answered > totals.received or not (is_whole or is_excerpt):
        raise _disagrees(totals, f"{len(pings):,} pings with {answered:,} replies")
    if is_excerpt and answered == totals.received and len(pings) == answered:
        raise _disagrees(totals, "only the replies")


def _disagrees(totals: Line, found: str) -> BadValue:
    return BadValue(
        f"line {totals.number} says that ping sent {totals.sent:,} and received {totals.received:,}, but the lines "
        f"above it show {found}. {_WHOLE_LOG}"
    )


def _unknown(line: Line) -> BadValue:
    return BadValue(
        f"line {line.number} ({line.text[:50]!r}) may or may not report a lost ping. "
        f'Remove it, or add lost = "{line.text[:50]}" if it does.'
    )
