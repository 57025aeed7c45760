"""The key `medium` of [network.uplink], and the warnings about a channel that does not suit the exchange.

On a channel, whatever saves reports also delays them, so no remedy is sure to lower the cost. A warning therefore
states its fact, and names the keys to sweep.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from h2coord.netsim.impairments import Latency, Retries, Settings
from h2coord.netsim.links import Rule
from h2coord.netsim.media import CHANNELS, SLACK, MediumModel, whole_steps
from h2coord.scenario import values
from h2coord.scenario.table import Table
from h2coord.scenario.timing import Timing

MEDIUM_KEYS = "access slot rate window backoff"
# The most slots or back-offs that a sender may draw from.
MAX_CHOICES = 10**6
# A slot or a step of the back-off is at least this share of a tick, so that a run's times can tell two slots apart.
SHORTEST_STEP = 1e-6
# CSMA's defaults: a tenth of a slot to sense the channel, and the 32 back-offs of IEEE 802.11b.
BACKOFFS_PER_SLOT = 10
DEFAULT_BACKOFFS = 32

_PERIOD = "exchange.period"
_DEADLINE = "exchange.deadline"
_WINDOW = "network.uplink.medium.window"


def read_medium(
    table: Table, parse_rate: Callable[[Any], float], link: Settings, count: int, timing: Timing, *, is_triggered: bool
) -> MediumModel:
    """`parse_rate` gives reports a second, and `link` has the uplink's other settings.

    A default is not recorded, so that it still follows the period and the count when a stored scenario is varied.
    """
    tick_s = timing.tick_s
    access = table.require("access", values.choice(*CHANNELS, slottedaloha="aloha"))
    if "slot" in table and "rate" in table:
        raise table.error("rate", "`slot` already says how long a report takes. Keep one of the two.")
    if "slot" not in table and "rate" not in table:
        raise table.error("slot", 'give the time that one report takes, or a `rate` such as "9.6 kbit/s".')
    slot_key = "rate" if "rate" in table else "slot"
    slot_s = table.get("slot", values.positive_seconds) or 1 / table.require("rate", parse_rate)
    window_s = table.get("window", values.positive_seconds)
    # TDMA and ALOHA allow a `backoff` and do not use it, so that a sweep can vary the access.
    backoff_s = table.get("backoff", values.positive_seconds) or slot_s / BACKOFFS_PER_SLOT

    for key, step_s in ((slot_key, slot_s), ("backoff", backoff_s)):
        if key in table and step_s < SHORTEST_STEP * tick_s:
            raise table.error(key, f"that takes {step_s:g} s, and the limit is a millionth of run.tick. Slow it down.")

    if access == "tdma":
        window_s = max(window_s or 0, count * slot_s)
    elif access == "aloha":
        period_s = timing.period * tick_s
        if not whole_steps(period_s, slot_s):
            fix = "Lengthen exchange.period, or give a faster channel."
            raise table.error(slot_key, f"ALOHA's slot of {slot_s:g} s must fit in the period of {period_s:g} s. {fix}")
        in_time_s = (timing.deadline - _fixed_latency(link)) * tick_s
        window_s = min(window_s or max(in_time_s, slot_s), period_s)
    else:
        if backoff_s > slot_s:
            raise table.error("backoff", f"a step of the back-off cannot be longer than the slot of {slot_s:g} s.")
        window_s = window_s or DEFAULT_BACKOFFS * backoff_s

    model = MediumModel(access, slot_s / tick_s, window_s / tick_s, backoff_s / tick_s, is_triggered)
    if access != "tdma" and not 1 <= model.choices <= MAX_CHOICES:
        step_s = backoff_s if access == "csma" else slot_s
        span = f"from {step_s:.12g} s to {MAX_CHOICES * step_s:.12g} s"
        raise table.error("window", f"a window holds from 1 to {MAX_CHOICES:,} steps of {step_s:g} s. Give {span}.")
    return model


def _fixed_latency(link: Settings) -> float:
    """Return the part of a link's latency that every message has, in ticks."""
    model = link.get(Latency.key)
    return model.offset + model.value + model.low + model.scale if model else 0.0


def medium_warnings(
    model: MediumModel, uplink: list[Rule], count: int, timing: Timing, given_window_s: float | None
) -> Iterator[str]:
    """Warn of a channel that is crowded, or that cannot get a round's reports through in time."""
    tick_s = timing.tick_s
    period_s = timing.period * tick_s
    slack = SLACK * model.slot

    if model.access == "aloha" and given_window_s and given_window_s / tick_s > timing.period + slack:
        yield (
            f"The medium's window of {given_window_s:g} s is longer than the period. A report must be sent before the "
            f"next round starts, so the window is cut to {period_s:g} s."
        )
    if not model.is_triggered:  # Under a trigger only a run tells how many agents send.
        yield from _crowding_warnings(model, count, timing, has_window=bool(given_window_s))

    needed = _longest_first_attempt(model, count, timing.period) + _fixed_latency(uplink[0].settings)
    if needed > timing.deadline + slack:
        yield (
            f"On this medium a report may take up to {needed * tick_s:.4g} s, and its round's deadline is "
            f"{timing.deadline * tick_s:g} s. A longer deadline admits more reports, but can delay the broadcasts. "
            f"{_sweep_over(_DEADLINE)}"
        )

    timeouts = [rule.settings[Retries.key].timeout for rule in uplink if rule.settings.get(Retries.key)]
    if model.access == "aloha" and timeouts:
        # The last slot of the window, the time-out, and the retry's own window.
        slots_needed = model.choices - 1 + max(math.ceil(max(timeouts) / model.slot - SLACK), 1) + model.choices
        if slots_needed > whole_steps(timing.period, model.slot):
            yield (
                f"A report and its first retry need up to {slots_needed * model.slot * tick_s:.4g} s, and no retry is "
                f"sent once the period of {period_s:g} s is over. A shorter window leaves more time for retries, "
                f"but more first attempts collide. {_sweep_over(_WINDOW)}"
            )


def _sweep_over(*keys: str) -> str:
    return f"`h2coord sweep` over {' and '.join(keys)} shows what costs least."


def _longest_first_attempt(model: MediumModel, count: int, period: int) -> float:
    """Return the time from a round's start by which every first attempt is over, in ticks."""
    if model.access == "aloha":
        return model.choices * model.slot
    if model.access == "csma":
        senders = 1 if model.is_triggered else min(count, model.choices)
        needed = senders * model.slot + (model.choices - senders) * model.backoff
        # Without a trigger, a report that has not started within the period is replaced.
        return needed if model.is_triggered else min(needed, period + model.slot)
    if model.window <= period + SLACK * model.slot:
        return count * model.slot
    if model.is_triggered:
        return model.window + model.slot

    # Long frames drift against the rounds, in steps of the greatest common divisor of the frame and the period.
    frame = Fraction(model.window).limit_denominator(round(1 / SHORTEST_STEP))
    drift = math.gcd(frame.numerator, period * frame.denominator) / frame.denominator
    slack = SLACK * model.slot
    offsets = (np.arange(count) * model.slot + slack) % drift - slack
    return period - drift + float(offsets.max()) + model.slot


def _crowding_warnings(model: MediumModel, count: int, timing: Timing, *, has_window: bool) -> Iterator[str]:
    tick_s = timing.tick_s
    period_s = timing.period * tick_s
    if model.access == "aloha":
        if count > model.choices:
            share = (1 - 1 / model.choices) ** (count - 1)
            keys = [_PERIOD]
            if has_window:
                keys.append(_WINDOW)
            elif whole_steps(timing.period, model.slot) > model.choices:  # The default window ends at the deadline.
                keys.append(_DEADLINE)
            yield (
                f"{count:,} agents draw from {model.choices:,} slot(s), so when all send, {share:.1%} of their first "
                f"attempts escape a collision. More slots mean fewer collisions but older news. {_sweep_over(*keys)}"
            )
        return
    if model.access == "csma" and count > model.choices:
        yield (
            f"{count:,} agents draw from only {model.choices:,} back-off(s), so many of their reports collide. "
            f"More back-offs mean fewer collisions but longer waits. {_sweep_over(_WINDOW)}"
        )
    needed = model.window if model.access == "tdma" else count * model.slot
    if needed <= timing.period + SLACK * model.slot:
        return
    if model.access == "tdma":
        yield (
            f"A TDMA frame takes {needed * tick_s:.4g} s, and the period is {period_s:g} s. So each agent sends only "
            f"its newest report in each frame, and its other reports are replaced. {_sweep_over(_PERIOD)}"
        )
    else:
        yield (
            f"A turn for each of {count:,} agents takes {needed * tick_s:.4g} s, and the period is {period_s:g} s. "
            f"A report that waits for a period is replaced by a newer one. {_sweep_over(_PERIOD)}"
        )
