"""The pings of a log from Windows, which has a line for each request. A loss is a sentence, in any language."""

import math
import re
from collections import Counter
from collections.abc import Iterator

from h2coord.scenario.files.ping_lines import (
    Line,
    LineKind,
    PingLog,
    disagreement,
    is_marked_lost,
    unclear_line,
)

_WINDOWS_LOSS = re.compile(r"timed out|unreachable|failure")  # "Request timed out.", "General failure."
_TIMEOUT_OR_ADDRESS = re.compile(r"timed out|\d\.\d")  # "Request timed out.", "Reply from 192.0.2.1: ..."


def read_windows(lines: list[Line], lost: str | None) -> PingLog:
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
            raise unclear_line(line)
    return pings


def _looks_like_loss(line: Line, lost: str | None) -> bool:
    return line.kind is LineKind.SENTENCE or (line.kind is LineKind.OTHER and is_marked_lost(line, lost))


def _is_lone_loss(line: Line, sentence_counts: Counter[str], lost: str | None) -> bool:
    """Whether a line away from any reply reports a loss.

    A banner is a sentence too. So an unknown sentence is passed over, and is refused if it recurs.
    """
    if not _looks_like_loss(line, lost):
        return False
    if _WINDOWS_LOSS.search(line.text) or is_marked_lost(line, lost):
        return True
    if sentence_counts[line.wording] > 1 and "Microsoft" not in line.text:  # Windows' own banner may recur.
        raise unclear_line(line)
    return False


def _check_first_ping(line: Line, sentence_counts: Counter[str], lost: str | None) -> None:
    """Refuse a sentence that begins a run with no heading or totals, if the sentence may be a banner."""
    if line.is_reply or sentence_counts[line.wording] > 1:
        return
    if not (_TIMEOUT_OR_ADDRESS.search(line.text) or is_marked_lost(line, lost)):
        raise unclear_line(line)


def _check_totals(totals: Line, pings: list[Line], has_heading: bool, sent_before: int) -> None:
    """Refuse a run of Windows' ping whose lines disagree with its totals."""
    replies = sum(line.is_reply for line in pings)
    # Ctrl-Break prints totals in mid-run. A router's "unreachable" counts as received, so there may be fewer replies.
    is_complete = len(pings) in (totals.sent, totals.sent - sent_before)
    is_excerpt = not has_heading and not sent_before and len(pings) < totals.sent
    if replies > totals.received or not (is_complete or is_excerpt):
        raise disagreement(totals, f"{len(pings):,} pings with {replies:,} replies")
    # Every reply is there and no loss is, so the losses were filtered out.
    if is_excerpt and replies == totals.received and len(pings) == replies:
        raise disagreement(totals, "only the replies")
