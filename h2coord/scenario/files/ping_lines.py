"""What each line of a ping log is. Ping speaks many languages, so this goes by a line's shape and not by its words."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import pairwise

from h2coord.scenario.table import BadValue

# Ping prints no longer line, and the cut bounds the time that the patterns take.
LONGEST_LINE = 400
# In place of the round trip of a reply on a torn line. The reply came, so it is no loss, but its time is unknown.
TORN_MS = -1.0
GIVE_WHOLE_LOG = "Give ping's output as it was printed."

_IPV4 = r"(?<![\d.])\d{1,3}(?:\.\d{1,3}){3}(?!\.?\d)"  # "192.0.2.1"
# "2001:db8::1". It must have "::" or all eight groups, which tells it from a time of day.
_IPV6 = r"[\da-f:]{0,39}::[\da-f:]*|(?:[\da-f]{1,4}:){7}[\da-f]+"
_ADDRESS = re.compile(f"{_IPV4}|{_IPV6}")

# The time stamps that a script may put on each line.
_DATE = r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})"  # "2024-03-01", "1.3.24"
_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?(?:Z|[-+]\d\d:?\d\d)?"  # "2:05:59 PM", "14:05:59.25+01:00"
_DAY = r"(?:[A-Z][a-z]{1,2},? +){1,2}(?:\d\d? +(?:[A-Z][a-z]{2} +\d{4} +)?)?"  # "Fri Mar 1 ", "Fri, 01 Mar 2024 "
_ZONE = r"(?: +[A-Z]{3,4}(?= \d{4}|$)| +[-+]\d{2,4})"  # " CET", " +0100"
_YEAR = r"(?: +\d{4}(?! (?:packets|bytes)))"  # " 2024", but not the size in " 1408 bytes"
_SINCE_1970 = r"\d{10,13}(?:\.\d+)?"  # "1709301959.25"
_DATE_AND_TIME = rf"(?:{_DAY})?(?:{_DATE}[ T_,]+)?{_CLOCK}{_ZONE}?{_YEAR}?"  # "Fri Mar 1 14:05:59 CET 2024"
_STAMP = rf"[\[(]?(?:{_DATE_AND_TIME}|{_DATE}|{_SINCE_1970})[\])]?"
_STAMP_BEFORE = re.compile(rf"{_STAMP}(?:[-\s:|,;>]+|$)")  # "[14:05:59] "
_STAMP_AFTER = re.compile(rf"[-\s|,;@]{{1,4}}{_STAMP}$")  # " @ 14:05:59"

_SEQUENCE = re.compile(r"\b(?:icmp_[sr]eq|seq)[= ](\d{1,10})")  # "icmp_seq=7", "icmp_seq 7"
# "=12.5 ms" or "<1ms", but not after "ttl" or "seq". The groups are the sign, the digits and the unit.
# The last choice of unit is "ms" in another script, as it comes out of any code page.
_TIME = re.compile(
    r"(?<!ttl)(?<!seq)([=<])\s*(\d+(?:[.,]\d*)?) ?(ms(?:ec)?|[µμu]s|ns|s|m|[^\x00-\x7f]{2,8})(?![a-z\d])", re.IGNORECASE
)
# Any other unit is "ms" in some spelling. The two µ are the micro sign and the Greek letter.
_MILLISECONDS_PER_UNIT = {"s": 1e3, "us": 1e-3, "µs": 1e-3, "μs": 1e-3, "ns": 1e-6}
_TTL = re.compile(r"(?i)ttl ?=")
_UNIX_HEADING = re.compile(r"PING6?[ (]")  # "PING example.org"
_LONE_NUMBER = re.compile(r"(?<![a-zA-Z\d.-])\d+(?![a-zA-Z\d.-])")  # The 32 of "with 32 bytes", but not of "host-32".
_WINDOWS_COUNT = re.compile(r"=\s*(\d{1,9})")  # The "= 4" of "Sent = 4".
_UNIX_COUNT = re.compile(r"(?<![\d+/.:-])\d{1,9}(?= )")  # The 4 of "4 received", but not of "+4 errors".
_PERCENTAGE = re.compile(r"(?<![\d.])(\d+(?:[.,]\d+)?) ?%")  # "25%", "0,5 %"
# A full stop in ASCII and UTF-8, and as GBK, Big5 and Shift JIS look when they are read as Windows-1252.
_FULL_STOPS = (".", "!", "。", "¡£", "¡C", "\ufffdB")
_COLONS = (":", "：")
# A second line begins within the first, as when two programs write to one file, or a power cut leaves half a line.
_TORN = re.compile(r"bytes from.*(?:bytes from|PING \S+ ?\()|icmp_seq=.*icmp_seq=")

# "hub : [7], 64 bytes, 12.5 ms (12.1 avg, 0% loss)", "hub : [8], timed out (12.1 avg, 11% loss)"
_FPING_ANSWER = re.compile(r"(?<!\S)(\S+) +: \[(\d{1,10})\], (?:\d+ bytes, (\d+(?:\.\d+)?) ms|timed out)")
_FPING_TOTALS = re.compile(r"(?<!\S)(\S+) +: xmt/rcv/%\w+ = (\d{1,9})/(\d{1,9})/")  # "hub : xmt/rcv/%loss = 4/3/25%"
# What -C prints at its end: "hub : 12.5 - 11.9". A row's number or a time of day is no host.
_FPING_SUMMARY = re.compile(r"(?!\d+(?::\d+)* )(\S+) +:((?: (?:\d+(?:\.\d+)?|-))+)")


class LineKind(Enum):
    BLANK = auto()
    HEADING = auto()
    """The line with which ping begins a run."""
    REPLY = auto()
    NO_REPLY = auto()
    """A line with a sequence number and no time."""
    SENTENCE = auto()
    """A line that ends with a full stop, which is how Windows reports a lost ping."""
    TOTALS = auto()
    """The line that says how many pings were sent and received."""
    OTHER = auto()


@dataclass(frozen=True)
class Line:
    number: int
    """In the file, counted from 1."""
    text: str
    """Without any time stamp."""
    kind: LineKind
    sequence: int | None = None
    """The request's sequence number, as printed. Windows prints none."""
    milliseconds: float = 0.0
    """A reply's round trip."""
    host: str = ""
    """The host that was pinged, if the line names it: an IP address, or whatever fping calls it."""
    sent: int = 0
    """On a line of totals, how many requests were sent. This and `received` are 0 on any other line."""
    received: int = 0

    @property
    def is_reply(self) -> bool:
        return self.kind is LineKind.REPLY

    @property
    def is_duplicate(self) -> bool:
        """Whether ping flagged the reply, as with "(DUP!)"."""
        return "!)" in self.text

    @property
    def wording(self) -> str:
        """The text with every number made 0, so that lines of the same wording compare equal."""
        return re.sub(r"\d+", "0", self.text)


@dataclass
class PingLog:
    milliseconds: list[float] = field(default_factory=list)
    """NaN stands for a lost reply."""
    warning: str = ""
    """What was left out, and why there may be losses that the log does not show."""


def is_fping(text_lines: list[str]) -> bool:
    if any("], " in text and _FPING_ANSWER.search(text[:LONGEST_LINE]) for text in text_lines):
        return True
    # A summary could be a table's title, so it counts only if there is nothing else but comments and fping's errors.
    content = [text.strip() for text in text_lines if text.strip() and not text.startswith(("#", "ICMP "))]
    return bool(content) and all(_FPING_SUMMARY.fullmatch(text) or _FPING_TOTALS.match(text) for text in content)


def read_fping_lines(text_lines: list[str]) -> Iterator[Line]:
    """Yield fping's answers and totals as though a Unix ping had printed them."""
    hosts_with_answers = set()  # Since each host's last summary, which repeats those answers.
    for number, raw in enumerate(text_lines, start=1):
        text = raw.strip()[:LONGEST_LINE]
        answer = _FPING_ANSWER.search(text)
        totals = _FPING_TOTALS.search(text)
        summary = _FPING_SUMMARY.fullmatch(raw.strip())
        if answer:
            hosts_with_answers.add(answer[1])
            yield _fping_answer(number, answer[1], int(answer[2]), answer[3] or "-")
        elif totals:
            yield Line(number, text, LineKind.TOTALS, host=totals[1], sent=int(totals[2]), received=int(totals[3]))
        elif summary:
            host = summary[1]
            times = summary[2].split()
            if host not in hosts_with_answers:
                yield from (_fping_answer(number, host, sequence, time) for sequence, time in enumerate(times))
            hosts_with_answers.discard(host)
            received = len(times) - times.count("-")
            yield Line(number, text, LineKind.TOTALS, host=host, sent=len(times), received=received)


def _fping_answer(number: int, host: str, sequence: int, time: str) -> Line:
    if time == "-":
        return Line(number, "", LineKind.NO_REPLY, sequence, host=host)
    return Line(number, "", LineKind.REPLY, sequence, float(time), host)


def read_ping_lines(text_lines: list[str]) -> Iterator[Line]:
    """Yield ping's lines. A torn line gives a reply with no time for each sequence number on it."""
    for number, raw in enumerate(text_lines, start=1):
        text = _without_stamp(raw.strip()[:LONGEST_LINE])
        if text.startswith("#") or not _TORN.search(text):
            yield _read_line(number, text)
            continue
        for sequence in _SEQUENCE.finditer(text):
            hosts = _addresses(text[: sequence.start()]) or [""]
            yield Line(number, text, LineKind.REPLY, int(sequence[1]), TORN_MS, hosts[-1])


def _addresses(text: str) -> list[str]:
    # The pattern for IPv6 also takes the colon after an address.
    return [address.rstrip(":") or address for address in _ADDRESS.findall(text)]


def _read_line(number: int, text: str) -> Line:
    """Classify one line of the log, and pick out its numbers."""
    if not text:
        return Line(number, text, LineKind.BLANK)
    if text.startswith("#"):
        return Line(number, text, LineKind.OTHER)

    addresses = _addresses(text) or [""]
    host = addresses[-1] if "-->" in text else addresses[0]  # The BSDs' ping6 has the heading "source --> host".
    sequence_match = _SEQUENCE.search(text)
    sequence = int(sequence_match[1]) if sequence_match else None
    times = list(_TIME.finditer(text))
    if times and (sequence_match or host or _TTL.search(text)):
        return Line(number, text, LineKind.REPLY, sequence, _round_trip_ms(number, text, times), host)
    if sequence_match:
        # A router's redirect names a second address, and is followed by the reply itself.
        is_redirect = len(set(addresses)) > 1
        return Line(number, text, LineKind.OTHER if is_redirect else LineKind.NO_REPLY, sequence)

    totals = _sent_and_received(text)
    if totals:
        sent, received = totals
        return Line(number, text, LineKind.TOTALS, sent=sent, received=received)

    if _UNIX_HEADING.match(text):
        return Line(number, text, LineKind.HEADING, host=host)
    if text.startswith("--- ") and text.endswith("---"):  # The title of the totals.
        return Line(number, text, LineKind.OTHER, host=host)
    if host and text.endswith(_COLONS):
        # Windows' heading gives the packets' size. Its title for the totals does not, and only ends a paragraph.
        names_a_size = _LONE_NUMBER.search(_ADDRESS.sub("", text))
        return Line(number, text, LineKind.HEADING if names_a_size else LineKind.BLANK, host=host)
    return Line(number, text, LineKind.SENTENCE if text.endswith(_FULL_STOPS) else LineKind.OTHER)


def _without_stamp(text: str) -> str:
    stamp = _STAMP_BEFORE.match(text)
    if stamp and not _ADDRESS.match(text):
        return text[stamp.end() :]
    return _STAMP_AFTER.sub("", text)


def _round_trip_ms(number: int, text: str, times: list[re.Match[str]]) -> float:
    """Return the round trip among the times on a line."""
    if len(times) > 1:
        # Before "TTL" on Windows, where a size in bytes can look like a time. Otherwise by name, as in irtt's logs.
        before_ttl = [time for time in times if re.match(r"\s*TTL", text[time.end() :])]
        named = [time for time in times if text[: time.start()].endswith((" rtt", " time"))]
        times = before_ttl or named
    if len(times) != 1:
        raise BadValue(f"line {number} has several times, and none is plainly the round trip. Keep only that one.")

    sign, digits, unit = times[0].groups()
    milliseconds = float(digits.replace(",", ".")) * _MILLISECONDS_PER_UNIT.get(unit.lower(), 1)
    # "time<1ms" lies somewhere between 0 and 1.
    return milliseconds / 2 if sign == "<" else milliseconds


def _sent_and_received(text: str) -> tuple[int, int] | None:
    """Return the counts on a line of totals, or None for any other line. The line's arithmetic must confirm them."""
    # "Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),"
    counts = [int(count) for count in _WINDOWS_COUNT.findall(text)]
    if len(counts) == 3:
        sent, received, lost = counts
        return (sent, received) if sent > 0 and sent == received + lost else None

    # "4 packets transmitted, 3 received, 25% packet loss"
    percentage = _PERCENTAGE.search(text)
    if not percentage:
        return None
    stated_loss = float(percentage[1].replace(",", "."))
    counts = [int(count) for count in _UNIX_COUNT.findall(text[: percentage.start()])]
    # Try neighbouring counts from the right. The printed percentage may be rounded to a whole number.
    for sent, received in reversed(list(pairwise(counts))):
        if sent > 0 and abs(100 * (sent - received) / sent - stated_loss) < 1:
            return sent, received
    return None


def is_marked_lost(line: Line, lost: str | None) -> bool:
    """Whether the line holds the user's own mark of a loss."""
    return bool(lost and lost in line.text)


def disagreement(totals: Line, shown: str) -> BadValue:
    return BadValue(
        f"line {totals.number} says that ping sent {totals.sent:,} and received {totals.received:,}, but the lines "
        f"above it show {shown}. {GIVE_WHOLE_LOG}"
    )


def unclear_line(line: Line) -> BadValue:
    return BadValue(
        f"line {line.number} ({line.text[:50]!r}) may or may not report a lost ping. "
        f'Remove it, or add lost = "{line.text[:50]}" if it does.'
    )
