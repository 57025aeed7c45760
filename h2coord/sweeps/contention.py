"""What a medium and retries come to in the long run, where the closed form covers that. Times are in seconds.

The closed form needs rounds that are independent of one another, and reports that either meet their deadline or are
lost. Each function here is given the exchange as it would be with no medium and no retries. It returns the exchange
with them, or the reason why there is none, as a clause to follow "because".

ALOHA's losses are not independent between agents: a collision takes two. That matters, since a complete round closes
early and an empty round is not broadcast. So the chances of both are worked out exactly, as the `RoundOdds`.
"""

import math
from dataclasses import replace

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.netsim.impairments import Medium, Retries, RetryModel, Settings
from h2coord.netsim.media import SLACK, MediumModel
from h2coord.theory.discrete import TIME_ROUNDING, ExchangeSettings, RoundOdds, Senders

# A closing time that has less than this chance changes no digit of the cost.
NEGLIGIBLE = 1e-15
_LATE = "some reports miss their deadline"


def with_contention(exchange: ExchangeSettings, uplink: Settings, downlink: Settings) -> ExchangeSettings | str:
    """Return the exchange with these links' medium and retries, or the reason why it has no closed form."""
    medium: MediumModel | None = uplink.get(Medium.key)
    retries: RetryModel | None = uplink.get(Retries.key)
    is_lossy = any(group.loss for group in exchange.senders)

    result: ExchangeSettings | str = exchange
    if medium and medium.access == "csma":
        return "under CSMA a report's wait depends on all the other reports"
    if medium and retries and (is_lossy or medium.access == "aloha"):
        return "a retry on a medium takes the channel again"
    if medium:
        result = _with_tdma(exchange, medium) if medium.access == "tdma" else _with_aloha(exchange, medium)
    elif retries and is_lossy:
        result = _with_report_retries(exchange, retries)

    if isinstance(result, str) or not (downlink.get(Retries.key) and exchange.loss):
        return result
    return _with_broadcast_retries(result, downlink[Retries.key])


def _with_tdma(exchange: ExchangeSettings, medium: MediumModel) -> ExchangeSettings | str:
    """A round is complete when the last agent's slot is over, so the medium acts as that much more latency."""
    assert exchange.tick
    if (medium.window - SLACK * medium.slot) * exchange.tick > (exchange.period or exchange.tick):
        return "a TDMA frame is longer than the period"
    last_slot_end = _count(exchange) * medium.slot * exchange.tick
    delayed = replace(exchange, uplink_latency=exchange.uplink_latency + last_slot_end)
    return _LATE if delayed.misses_deadline else delayed


def _with_aloha(exchange: ExchangeSettings, medium: MediumModel) -> ExchangeSettings | str:
    assert exchange.tick
    link_loss = exchange.senders[0].loss
    if len(exchange.senders) > 1 or (link_loss and exchange.shared_uplink):
        return "under ALOHA the links' own losses must be equal and independent"
    count = _count(exchange)
    slots = medium.choices
    loss = 1 - (1 - link_loss) * (1 - 1 / slots) ** (count - 1)

    # The chance that the first k slots hold every report, each alone, is k (k − 1) … (k − n + 1) / Kⁿ.
    complete_by = np.zeros(slots)
    if count <= slots:
        all_apart = np.prod(1 - np.arange(count) / slots)
        later_slots = np.arange(slots, count, -1)
        # Giving up slot k leaves the share 1 − n / k of the ways to place the reports.
        shares = np.cumprod(np.append(1.0, 1 - count / later_slots))
        complete_by[count - 1 :] = (1 - link_loss) ** count * all_apart * shares[::-1]
    slot_ends = np.arange(1, slots + 1) * medium.slot * exchange.tick
    senders = (exchange.senders[0]._replace(loss=loss),)
    empty = chance_of_empty_round(count, slots, link_loss)
    both_arrive = (1 - link_loss) ** 2 * (1 - 1 / slots) * (1 - 2 / slots) ** max(count - 2, 0)
    pair_loss = 2 * loss - 1 + both_arrive
    return _with_odds(replace(exchange, shared_uplink=False), senders, slot_ends, complete_by, empty, pair_loss)


def chance_of_empty_round(count: int, slots: int, link_loss: float) -> float:
    """Return the chance that under ALOHA every report collides, or is lost by its link.

    Give each slot a Poisson number of reports, and weight a lone report by its chance of loss. The chance is the weight
    of the outcomes with `count` reports in all, over their plain chance. Each of the two is one coefficient of a
    generating function, and is read off the unit circle. The textbook's alternating sum would lose every digit.
    """
    # Totals that differ by this many reports alias, and the Poisson tail leaves them no weight.
    points = 12 * math.isqrt(count) + 64
    angles = 2 * np.pi * np.arange(points) / points
    z = np.exp(1j * angles)
    mean = count / slots
    any_number = np.exp(mean * (z - 1))
    none_arrives = any_number - (1 - link_loss) * mean * math.exp(-mean) * z
    picks_count = np.exp(-1j * count * angles)
    chance = (none_arrives**slots @ picks_count).real / (np.exp(count * (z - 1)) @ picks_count).real
    return float(np.clip(chance, 0, 1))


def _with_report_retries(exchange: ExchangeSettings, retries: RetryModel) -> ExchangeSettings | str:
    assert exchange.tick
    attempts = np.arange(1, retries.count + 2)
    senders = tuple(group._replace(loss=group.loss ** (retries.count + 1)) for group in exchange.senders)
    complete_by = np.ones(len(attempts))
    empty = 1.0
    for group in exchange.senders:
        independent_links = 1 if exchange.shared_uplink else group.number
        complete_by *= (1 - group.loss**attempts) ** independent_links
        empty *= group.loss ** ((retries.count + 1) * independent_links)
    pair_loss = senders[0].loss ** (1 if exchange.shared_uplink else 2)
    waits = (attempts - 1) * retries.timeout * exchange.tick
    return _with_odds(exchange, senders, waits, complete_by, empty, pair_loss)


def _with_odds(
    exchange: ExchangeSettings,
    senders: tuple[Senders, ...],
    waits: Floats,
    complete_by: Floats,
    empty: float,
    pair_loss: float,
) -> ExchangeSettings | str:
    """`complete_by` is the chance that a round is complete after each of the `waits`, plus the uplink's latency."""
    assert exchange.tick
    times = exchange.uplink_latency + waits
    latest = replace(exchange, senders=senders, uplink_latency=float(times[-1]))
    if latest.misses_deadline:
        return _LATE
    spread = exchange.age_when_used(float(times[-1])) - exchange.age_when_used(float(times[0]))
    if spread > (exchange.period or exchange.tick) * (1 + TIME_ROUNDING):
        return "the retries of one round may be overtaken by those of the next"

    # Rounds whose broadcasts are first used on the same tick cost the same, so only the last time of each tick is kept.
    late_ticks = np.ceil(np.maximum(times + exchange.latency - exchange.delay, 0) / exchange.tick - TIME_ROUNDING)
    is_last_of_tick = np.diff(late_ticks, append=math.inf) > 0
    chances = np.diff(complete_by[is_last_of_tick], prepend=0)
    complete = float(complete_by[-1])
    closings = [(latest.uplink_latency, 1.0)]
    if complete > NEGLIGIBLE:
        by_tick = zip(times[is_last_of_tick].tolist(), (chances / complete).tolist(), strict=True)
        closings = [(time, share) for time, share in by_tick if share > NEGLIGIBLE]
    return replace(latest, round_odds=RoundOdds(complete, empty, tuple(closings), pair_loss))


def _with_broadcast_retries(exchange: ExchangeSettings, retries: RetryModel) -> ExchangeSettings | str:
    """Retries that all end within the delay only make a loss rarer."""
    assert exchange.tick
    may_wait_for_deadline = any(group.loss for group in exchange.senders)
    last_closing = exchange.effective_deadline if may_wait_for_deadline else exchange.uplink_latency
    if exchange.age_when_used(last_closing + retries.count * retries.timeout * exchange.tick) > exchange.delay:
        return "a broadcast's retries may outlast the delay"
    return replace(exchange, loss=exchange.loss ** (retries.count + 1))


def _count(exchange: ExchangeSettings) -> int:
    return sum(group.number for group in exchange.senders)
