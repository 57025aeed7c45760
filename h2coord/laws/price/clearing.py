"""Find the price of one input at which the agents' weighted sum meets the set-point.

At the price λ an agent applies clip(base + slope λ, low, high), and its slope has the sign of its weight. So the sum is
piecewise linear and never falls as λ rises. It bends at the prices at which some agent meets a limit.
"""

from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats

# From the last tick's price, Newton's method seldom needs more than three steps. It can also go round in a circle.
NEWTON_STEPS = 8
# A price at the end of the range is put this share beyond it, so that rounding leaves no agent just short of its limit.
END_MARGIN = 1e-9


class Offers(NamedTuple):
    """What the agents would apply at any price. Each array has an entry for each agent."""

    weights: Floats
    base: Floats
    slopes: Floats
    low: Floats
    high: Floats

    def total_at(self, price: float) -> float:
        return float(self.weights @ np.minimum(np.maximum(self.base + self.slopes * price, self.low), self.high))


def clearing_price(offers: Offers, total: float, guess: float) -> float:
    """Return the price that meets the total, or the end of the range of prices that comes nearest to it."""
    weights, base, slopes, low, high = offers
    responses = weights * slopes
    price = guess
    last_sides = None
    for _ in range(NEWTON_STEPS):
        wanted = base + slopes * price
        # For each agent: −1 below its limits, 1 above them, and 0 within.
        sides = (wanted > high).view(np.int8) - (wanted < low).view(np.int8)
        if last_sides is not None and (sides == last_sides).all():
            return price  # The last step stayed on one straight piece, and so was exact.
        response = float(responses @ (sides == 0))
        if not response:
            break
        price += (total - float(weights @ np.minimum(np.maximum(wanted, low), high))) / response
        last_sides = sides
    return _search_bends(offers, total)


def _search_bends(offers: Offers, total: float) -> float:
    """Find the straight piece on which the total is met, by bisection, and solve for the price there."""
    bends = np.concatenate([(offers.low - offers.base) / offers.slopes, (offers.high - offers.base) / offers.slopes])
    bends = bends[np.isfinite(bends)]
    if not bends.size:  # No agent is in the sum, or the twins have overflowed.
        return 0.0

    # Beyond the last bend in either direction, only the agents with no limit on that side still respond.
    for direction, end in ((1, float(bends.max())), (-1, float(bends.min()))):
        shortfall = total - offers.total_at(end)
        if direction * shortfall >= 0:
            limits_ahead = np.where(direction * offers.slopes > 0, offers.high, offers.low)
            response = float((offers.weights * offers.slopes) @ np.isinf(limits_ahead))
            return end + (shortfall / response if response else direction * END_MARGIN * float(np.abs(bends).max()))

    bends.sort()
    below = 0
    above = len(bends) - 1
    while above - below > 1:
        middle = (below + above) // 2
        if offers.total_at(bends[middle]) < total:
            below = middle
        else:
            above = middle
    ends = bends[[below, above]]
    return float(np.interp(total, [offers.total_at(end) for end in ends], ends))
