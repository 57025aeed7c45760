"""What the hub counts and notes, as users see it in a run's state and in its summary."""

from h2coord.common.field_dict import FieldDict


class Drops(FieldDict):
    """Dropped messages, by the first cause that each met. With retries, that is the cause of the last attempt."""

    outage: int
    partition: int
    queue: int
    loss: int
    burst: int
    trace: int
    collision: int | None = None
    replaced: int | None = None
    """By a newer report, while waiting for a medium. A result of an earlier release lacks this and `collision`."""


class LinkCounts(FieldDict):
    """Messages in one direction, counted for each agent: sent + duplicated = delivered + dropped + in_flight."""

    sent: int
    duplicated: int
    delivered: int
    dropped: Drops
    in_flight: int


class RelayCounts(FieldDict):
    """A relay's drops have two further causes: `overflow` of its memory, and a `disconnect` of the receiver."""

    uplink: LinkCounts
    downlink: LinkCounts


class RetryCounts(FieldDict):
    """How often a message was sent again. However many attempts a message takes, it counts as sent once."""

    uplink: int
    downlink: int


class ChannelCounts(FieldDict):
    """The use of the uplink's medium, over the whole run."""

    transmissions: int
    """The attempts that went on the air, retries included."""
    collisions: int
    """The transmissions that collided. Two in one slot count as two."""
    offered_load: float
    """The share of the time that one slot for each report would take. Above 1, the channel is overloaded."""
    load: float
    """The share of the time for which the channel was busy."""


class RoundCounts(FieldDict):
    """Rounds that closed with all, some or none of their reports, and the reports that missed their deadline."""

    complete: int
    incomplete: int
    empty: int
    late_reports: int


class Rejections(FieldDict):
    """Frames that the hub dropped, by what was wrong with them."""

    malformed: int
    oversized: int
    non_finite: int
    wrong_run: int
    wrong_agent: int
    refused: int


class Traffic(FieldDict):
    """What really crossed the hub's transport, measurements included."""

    frames_in: int
    bytes_in: int
    frames_out: int
    bytes_out: int


class MessageCounts(FieldDict):
    """What became of the reports (uplink) and the broadcasts (downlink). Empty if the run never started."""

    uplink: LinkCounts
    downlink: LinkCounts
    rounds: RoundCounts
    silent: int | None = None
    """Reports that were due, but that a trigger held back. They count neither as sent nor as dropped."""
    report_rate: float | None = None
    """Reports sent by one agent in one second, on average."""
    retries: RetryCounts | None = None
    """Only if a link has retries."""
    channel: ChannelCounts | None = None
    """Only on a medium."""
    rejected: Rejections
    wire: Traffic


class Event(FieldDict):
    """A worker was `lost` or `returned`, or links were `cut`, `healed` or `impaired` through the run's handle."""

    time: float
    kind: str
    agents: list[int] | None
    """None for all."""
    text: str
    links: list[str] | None = None
    """The directions that were changed."""


class LatenessFigures(FieldDict):
    """How late something happened on the real clock, in seconds."""

    count: int
    early: int
    median_s: float | None
    p99_s: float | None
    max_s: float | None
