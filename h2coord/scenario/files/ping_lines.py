"""What each line of a ping log is. Ping speaks many languages, so this goes by a line's shape and not by its words."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise

from h2coord.scenario.table import BadValue

# Ping prints no longer line, and the cut bounds the time that the patterns take.
LONGEST_LINE = 400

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
    """The IP address that a reply names, if any."""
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


def read_line(number: int, raw: str) -> Line:
    """Classify one line of the log, and pick out its numbers."""
    text = _without_stamp(raw.strip()[:LONGEST_LINE])
    if not text:
        return Line(number, text, LineKind.BLANK)
    if text.startswith("#"):
        return Line(number, text, LineKind.OTHER)

    address = _ADDRESS.search(text)
    sequence_match = _SEQUENCE.search(text)
    sequence = int(sequence_match[1]) if sequence_match else None
    times = list(_TIME.finditer(text))
    if times and (sequence_match or address or _TTL.search(text)):
        host = address[0] if address else ""
        return Line(number, text, LineKind.REPLY, sequence, _round_trip_ms(number, text, times), host)
    if sequence_match:
        # A router's redirect names a second address, and is followed by the reply itself.
        is_redirect = len(set(_ADDRESS.findall(text))) > 1
        return Line(number, text, LineKind.OTHER if is_redirect else LineKind.NO_REPLY, sequence)

    totals = _sent_and_received(text)
    if totals:
        sent, received = totals
        return Line(number, text, LineKind.TOTALS, sent=sent, received=received)

    if _UNIX_HEADING.match(text):
        return Line(number, text, LineKind.HEADING)
    if address and text.endswith(_COLONS):
        # Windows' heading gives the packets' size. Its title for the totals does not, and only ends a paragraph.
        names_a_size = _LONE_NUMBER.search(_ADDRESS.sub("", text))
        return Line(number, text, LineKind.HEADING if names_a_size else LineKind.BLANK)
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
