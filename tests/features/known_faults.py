"""Two faults of h2coord that the drawn scenarios show. Delete each function, and its calls, with its fault."""

import plain_figures
import pytest
from plain_fleet import next_tick


def expect_if_a_round_waited_for_the_later_copy(plain):
    """If a report and its duplicate arrive within one tick, `Shim.route_reports` takes the original's time."""
    log = plain.hub.log
    for (direction, _, stamp), time in log.sent.items():
        closed = plain.hub.closed.get(stamp, time)
        if direction == "downlink" and time > closed + 1e-6 and next_tick(time) == next_tick(closed):
            copies = [sorted(log.transits("uplink", number, stamp))[1:] for number in range(plain.fleet.count)]
            if any(abs(stamp + transit - time) < 1e-6 for later in copies for transit in later):
                pytest.xfail("a round closes on the later of two copies of a report")


def spoils(path, plain):
    """`Taken.ages` counts a broadcast as used though a newer one replaces it on the same tick."""
    if path not in ("delay.achieved_mean", "delay.achieved_max"):
        return False
    ticks = {}
    for (direction, number, stamp), time in plain.hub.sent.items():
        transits = plain.hub.log.transits(direction, number, stamp)
        if direction == "downlink" and transits:
            due = max(next_tick(time + min(transits)), stamp + plain.fleet.delay)
            ticks[number, stamp] = due + (plain.fleet.delay - due) % plain.fleet.control_step
    return len({(number, tick) for (number, _), tick in ticks.items()}) < len(ticks)


def expect_if_an_unused_broadcast_was_counted(result, plain):
    """This comes last, so that all else of the seed has been checked."""
    expected = plain_figures.summary(plain)
    for name in ("achieved_mean", "achieved_max"):
        if result.delay[name] != pytest.approx(expected[f"delay.{name}"], abs=1e-8):
            pytest.xfail("delay.achieved_* counts a broadcast that was replaced on the same tick")
