"""What a sweep's figures can have on their y axis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from h2coord.scenario import values
from h2coord.scenario.table import parse_argument
from h2coord.sweeps.pooling import Point


@dataclass(frozen=True)
class Quantity:
    name: str
    """For a sentence."""
    label: str
    """For an axis."""
    column: str | None = None
    """The column of the sweep's table, or None for the cost, which has bounds too."""
    is_per_agent: bool = False

    @property
    def is_cost(self) -> bool:
        return self.column is None

    @property
    def is_imbalance(self) -> bool:
        return self.column == "constraint_rms"

    def label_in(self, scenario: Mapping[str, Any]) -> str:
        """Return the axis's label. A size of the inputs gets their unit, if the scenario names one."""
        from h2coord.report.key_names import input_unit  # Only a figure needs that long table.

        signal, _, _ = (self.column or "").partition("_")
        unit = input_unit(scenario, of_total=signal == "total") if signal in ("constraint", "total") else ""
        return f"{self.label.removesuffix(')')}, in {unit})" if unit else self.label

    def scale(self, point: Point) -> float:
        """Return the factor that turns a total cost at this point into this quantity."""
        return 1 / point.agents if self.is_per_agent else 1

    def of(self, point: Point) -> float:
        """Return the measured value, or the exact one in a sweep with no runs."""
        if self.column is None:
            return point.cost * self.scale(point)
        if self.is_imbalance:
            return point.imbalance
        return point.mean(self.column)

    def error_bars(self, point: Point) -> tuple[float, float]:
        """Return how far the 95% interval reaches below and above the measured value. NaN draws no bar."""
        if self.is_imbalance:
            return point.imbalance_bars
        scale = self.scale(point) if self.is_cost else math.nan
        below, above = point.error_bars
        return below * scale, above * scale

    def has_interval(self, point: Point) -> bool:
        return all(map(math.isfinite, self.error_bars(point)))

    def exact(self, point: Point) -> float:
        """Return the exact value, or NaN if there is none."""
        if self.is_cost:
            return point.exact * self.scale(point)
        if self.is_imbalance:
            return point.mean("constraint_theory")  # The exact RMS of ū in the long run.
        return float("nan")


QUANTITIES = {
    "cost": Quantity("cost", "total cost (mean of z′z)"),
    "cost_per_agent": Quantity("cost per agent", "cost per agent (mean of z′z)", is_per_agent=True),
    "constraint_rms": Quantity("imbalance", "imbalance (RMS of ū)", "constraint_rms"),
    "constraint_max": Quantity("largest imbalance", "largest imbalance (size of ū)", "constraint_max"),
    "total_rms": Quantity("RMS of the total", "total of the inputs, less any set-point (RMS)", "total_rms"),
    "total_max": Quantity("largest total", "total of the inputs, less any set-point (largest)", "total_max"),
    "age_mean": Quantity("mean age", "mean age of information (s)", "age_mean"),
    "report_rate": Quantity("report rate", "reports per agent (1/s)", "report_rate"),
}
_ALIASES = {"imbalance": "constraint_rms", "constraint": "constraint_rms", "age": "age_mean", "measured": "cost"}


def default_cost(points: list[Point]) -> Quantity:
    """Return the total cost, or the cost per agent if the number of agents varies, since totals then say little."""
    counts = {point.agents for point in points if point.is_steady}
    return QUANTITIES["cost_per_agent" if len(counts) > 1 else "cost"]


def chosen(name: str | None, points: list[Point]) -> Quantity:
    """Return the quantity that the user named with `y`, or else the default cost."""
    if name is None:
        return default_cost(points)
    return QUANTITIES[parse_argument("y", name, values.choice(*QUANTITIES, **_ALIASES))]
