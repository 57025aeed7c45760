"""What a sweep's figures can have on their y axis."""

from dataclasses import dataclass

from h2coord.scenario import values
from h2coord.scenario.table import parse_argument
from h2coord.sweeps.pooling import Point

IMBALANCE_LABEL = "imbalance (RMS of ū)"


@dataclass(frozen=True)
class Quantity:
    name: str
    """For a sentence."""
    label: str
    """For an axis."""
    column: str | None = None
    """The column of the sweep's table, or None for the cost, which has an interval and bounds too."""
    is_per_agent: bool = False

    @property
    def is_cost(self) -> bool:
        return self.column is None

    @property
    def is_imbalance(self) -> bool:
        return self.column == "constraint_rms"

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
    "constraint_rms": Quantity("imbalance", IMBALANCE_LABEL, "constraint_rms"),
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
