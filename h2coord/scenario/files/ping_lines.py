"""What each line of a ping log is. Ping speaks many languages, so this goes by a line's shape and not by its words."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise

from h2coord.scenario.table import BadValue

# IPv4, or IPv6 with its "::" or all eight groups, which tells it from a time of day.
_ADDRESS = re.compile(
    r"(?<![\d.])\d{1,3}(?:\.\d{1,3}){3}(?!\.?\d)|[\da-f:]{0,39}::[\da-f:]*|(?:[\da-f]{1,4}:){7}[\da-f]+"
)
_DATE = r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})"
_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?(?:Z|[-+]\d\d:?\d\d)?"
# A date and a time in digits, as `date` prints them, or as seconds since 1970.
_DAY = r"(?:[A-Z][a-z]{1,2},? +){1,2}(?:\d\d? +(?:[A-Z][a-z]{2} +\d{4} +)?)?"
_STAMP = (
    rf"[\[(]?(?:(?:{_DAY})?(?:{_DATE}[ T_,]+)?{_CLOCK}(?: +[A-Z]{{3,4}}(?= \d{{4}}|$)| +[-+]\d{{2,4}})?"
    rf"(?: +\d{{4}}(?! (?:packets|bytes)))?|{_DATE}|\d{{10,13}}(?:\.\d+)?)[\])]?"
)
_STAMP_BEFORE, _STAMP_AFTER = re.compile(rf"{_STAMP}(?:[-\s:|,;>]+|$)"), re.compile(rf"[-\s|,;@]{{1,4}}{_STAMP}$")
_SEQUENCE = re.compile(r"\b(?:icmp_[sr]eq|seq)[= ](\d{1,10})")
# The last choice of unit is "ms" in another script, as it comes out of any code page.
_TIME = re.compile(
    r"(?<!ttl)(?<!seq)([=<])\s*(\d+(?:[.,]\d*)?) ?(ms(?:ec)?|[µμu]s|ns|s|m|[^\x00-\x7f]{2,8})(?![a-z\d])", re.IGNORECASE
)
_MILLISECONDS = {"s": 1e3, "us": 1e-3, "µs": 1e-3, "μs": 1e-3, "ns": 1e-6}
# A full stop in ASCII and UTF-8, and as GBK, Big5 and Shift JIS look when they are read as Windows-1252.
_FULL_STOPS = (".", "!", "。", "¡£", "¡C", "\ufffdB")
LONGEST_LINE = 400


class LineKind(Enum):
    BLANK = auto()
    HEADING = auto()
    REPLY = auto()
    NO_REPLY = auto()
    """It has a sequence number and no time."""
    SENTENCE = auto()
    """On Windows, that is how a lost ping is reported."""
    TOTALS = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Line:
    number: int
    text: str
    """Without any time stamp."""
    kind: LineKind
    sequence: int | None = None
    milliseconds: float = 0.0
    host: str = ""
    sent: int = 0
    received: int = 0

    @property
    def is_duplicate(self) -> bool:
        return "!)" in self.text

    @property
    def shape(self) -> str:
        return re.sub(r"\d+", "0", self.text)


def read_line(number: int, raw: str) -> Line:
    text = _without_stamp(raw.strip()[:LONGEST_LINE])
    if not text or text.startswith("#"):
        return Line(number, text, LineKind.BLANK if not text else LineKind.OTHER)
    address, numbered = _ADDRESS.search(text), _SEQUENCE.search(text)
    times = list(_TIME.finditer(text))
    if times and (numbered or address or re.search(r"(?i)ttl ?=", text)):
        time = _round_trip(number, text, times)
        return Line(number, text, LineKind.REPLY, numbered and int(numbered[1]), time, address[0] if address else "")
    if numbered:
        # A router's redirect is followed by the reply itself.
        redirect = len(set(_ADDRESS.findall(text))) > 1
        return Line(number, text, LineKind.OTHER if redirect else LineKind.NO_REPLY, int(numbered[1]))
    if totals := _totals(text):
        return Line(number, text, LineKind.TOTALS, sent=totals[0], received=totals[1])
    if re.match(r"PING6?[ (]", text) or (address and text.endswith((":", "：")) and _names_a_size(text)):
        return Line(number, text, LineKind.HEADING)
    if address and text.endswith((":", "：")):  # Windows' title for the totals.
        return Line(number, text, LineKind.BLANK)
    return Line(number, text, LineKind.SENTENCE if text.endswith(_FULL_STOPS) else LineKind.OTHER)


def _without_stamp(text: str) -> str:
    if not _ADDRESS.match(text) and (stamp := _STAMP_BEFORE.match(text)):
        return text[stamp.end() :]
    return _STAMP_AFTER.sub("", text)


def _names_a_size(text: str) -> bool:
    return bool(re.search(r"(?<![a-zA-Z\d.-])\d+(?![a-zA-Z\d.-])", _ADDRESS.sub("", text)))


def _round_trip(number: int, text: str, times: list[re.Match[str]]) -> float:
    if len(times) > 1:
        # Before "TTL" on Windows, where a size in bytes can look like a time. Otherwise by name, as in irtt's logs.
        chosen = [time for time in times if re.match(r"\s*TTL", text[time.end() :])]
        times = chosen or [time for time in times if text[: time.start()].endswith((" rtt", " time"))]
    if len(times) != 1:
        raise BadValue(f"line {number} has several times, and none is plainly the round trip. Keep only that one.")
    sign, digits, unit = times[0].groups()
    # "time<1ms" lies somewhere between 0 and 1.
    return float(digits.replace(",", ".")) * _MILLISECONDS.get(unit.lower(), 1) / (2 if sign == "<" else 1)


def _totals(text: str) -> tuple[int, int] | None:
    """How many were sent and received. The line's own arithmetic must confirm it."""
    counts = [int(count) for count in re.findall(r"=\s*(\d{1,9})", text)]
    if len(counts) == 3:
        return (counts[0], counts[1]) if 0 < counts[0] == counts[1] + counts[2] else None
    if not (share := re.search(r"(?<![\d.])(\d+(?:[.,]\d+)?) ?%", text)):
        return None
    counts = [int(count) for count in re.findall(r"(?<![\d+/.:-])\d{1,9}(?= )", text[: share.start()])]
    for sent, received in reversed(list(pairwise(counts))):
        if sent and abs(100 * (sent - received) / sent - float(share[1].replace(",", "."))) < 1:
            return sent, received
    return None
