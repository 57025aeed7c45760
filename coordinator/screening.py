"""Whether what a peer sent is sound. Each check raises ProtocolError with the heading to count it under."""

from h2coord.coordinator.membership import Place
from h2coord.wire.codec import ProtocolError, decode_to_hub, is_finite
from h2coord.wire.messages import Reports, Setup, ToHub

REJECTIONS = ("malformed", "oversized", "non_finite", "wrong_run", "wrong_agent", "refused")


def read_frame(frame: bytes, most_bytes: int) -> ToHub:
    if len(frame) > most_bytes:
        raise ProtocolError("oversized", f"{len(frame)} bytes")
    return decode_to_hub(frame)


def check_reports(reports: Reports, place: Place, setup: Setup) -> None:
    if reports.agent != place.agents.start:
        raise ProtocolError("wrong_agent", f"{place} reported for agent {reports.agent}")
    if values := reports.values:
        # Every round from the stamp up to the tick reached, and none on or after the last tick.
        period, ticks = setup.schedule.period, setup.schedule.ticks
        last = reports.tick - (reports.tick == ticks)
        size = ((last - reports.stamp) // period + 1) * 16 * len(setup.dynamics.A)
        if len(values) != (size if setup.summed else size * len(place.agents)):
            raise ProtocolError("malformed", "the values do not fit the rounds")
        if reports.stamp % period or last >= ticks:
            raise ProtocolError("malformed", "there is no such round")
        if not is_finite(values):
            raise ProtocolError("non_finite", "a report")
