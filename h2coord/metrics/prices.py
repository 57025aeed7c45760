"""The prices that a law's aggregator planned, in memory that does not grow with the run's duration."""

from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, ceil_div

if TYPE_CHECKING:
    from h2coord.laws.aggregating import PlannedTicks

ROUNDING = 1e-9


class PriceFigures(NamedTuple):
    """Over every tick that had a price. Each array has an entry for each input."""

    mean: Floats
    lowest: Floats
    highest: Floats
    out_of_reach: float
    """The share of those ticks on which no price met the set-point."""


class PriceLog:
    """A tick's price is that of the newest plan that has started by then. A tick with no plan has NaN."""

    def __init__(self, ticks: int, stride: int, inputs: int) -> None:
        self._stride = stride
        self._plans: deque[tuple[int, Floats]] = deque()
        """Those still to be counted: the first tick, and a row for each tick of the other fields of a plan."""
        self._trace = np.full((ceil_div(ticks, stride), 3, inputs), np.nan)
        self._ticks = 0
        self._ticks_out_of_reach = 0
        self._sum = np.zeros(inputs)
        self._lowest = np.full(inputs, np.inf)
        self._highest = np.full(inputs, -np.inf)

    def add(self, plan: "PlannedTicks") -> None:
        if self._plans:
            start, rows = self._plans.pop()
            self._plans.append((start, rows[: max(plan.start - start, 0)]))
        self._plans.append((plan.start, np.stack([plan.prices, plan.lowest, plan.highest, plan.totals], axis=1)))

    def settle(self, stop: int) -> None:
        """Count the ticks before this one. No plan that is still to come may start earlier."""
        while self._plans and self._plans[0][0] < stop:
            start, rows = self._plans.popleft()
            if start + len(rows) > stop:
                self._plans.appendleft((stop, rows[stop - start :]))
                rows = rows[: stop - start]
            prices, lowest, highest, totals = rows.swapaxes(0, 1)
            excess = np.abs(totals - np.clip(totals, lowest, highest))
            self._ticks_out_of_reach += int(np.any(excess > ROUNDING * np.abs(totals), axis=1).sum())
            self._ticks += len(rows)
            self._sum += prices.sum(axis=0)
            self._lowest = np.minimum(self._lowest, prices.min(axis=0, initial=np.inf))
            self._highest = np.maximum(self._highest, prices.max(axis=0, initial=-np.inf))
            traced = rows[-start % self._stride :: self._stride, :3]
            first_point = ceil_div(start, self._stride)
            self._trace[first_point : first_point + len(traced)] = traced

    def figures(self) -> PriceFigures | None:
        if not self._ticks:
            return None
        mean = self._sum / self._ticks
        return PriceFigures(mean, self._lowest, self._highest, self._ticks_out_of_reach / self._ticks)

    def traces(self, points: slice) -> dict[str, Floats]:
        price, lowest, highest = self._trace[points].swapaxes(0, 1).copy()
        return {"price": price, "available_low": lowest, "available_high": highest}
