"""What a sweep's report shows, and in what order."""

import math
from collections.abc import Iterator
from functools import partial

from h2coord.errors import ScenarioError
from h2coord.report import quantities, sweep_plots
from h2coord.report.charts import Chart
from h2coord.report.choices import Choices
from h2coord.report.key_words import describe, key_name
from h2coord.report.page import Page
from h2coord.report.quantities import Quantity
from h2coord.report.sweep_answer import answer, is_broken, is_soft
from h2coord.report.sweep_curves import Curves
from h2coord.report.sweep_wording import as_table, remarks, shares_disturbances
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.pooling import Point, pool
from h2coord.sweeps.table import SweepTable

MAX_ROWS = 200
PANELS_A_FIGURE, MAX_FIGURES = 12, 9


def compose(sweep: SweepTable, choices: Choices) -> Page:
    choices.refuse("window", "agents", belongs_to="a run")
    points, seeds = pool(sweep), len(sweep.header["seeds"])
    setting = (
        f"{sweep.name}: {len(points)} points{f', {seeds} seeds each' * (seeds > 1)}. "
        f"The first has {describe(sweep.scenario)}."
    )
    table = as_table(sweep, points, MAX_ROWS)
    if len(points) > MAX_ROWS:
        table.append([f"… and {len(points) - MAX_ROWS} more in table.csv"])
    return Page(
        sweep.header,
        answer(sweep, points),
        " ".join([setting, *remarks(sweep, points)]),
        sweep.header["scenario"],
        dict(_charts(sweep, points, choices)),
        table=table if points else [],
    )


def _charts(sweep: SweepTable, points: list[Point], choices: Choices) -> Iterator[tuple[str, Chart]]:
    quantity, imbalance = quantities.chosen(choices.y, points), quantities.QUANTITIES["constraint_rms"]
    if not any(math.isfinite(quantity.of(point)) for point in points):
        if choices.y:
            raise ScenarioError(f"y: no point of this sweep has a {quantity.name}. Choose another, or run the sweep.")
        return
    if PENALTY in sweep.axes and any(point.is_steady and math.isfinite(point.imbalance) for point in points):
        caption = "Each point is one penalty λ. A higher one buys less imbalance with a higher cost to the agents."
        if "trade_offs" in sweep.header:
            caption += " Lines are exact for the design on a perfect network, from no constraint to the hard one."
        caption += " Bars are the 95% intervals of the whole cost." * any(math.isfinite(point.low) for point in points)
        paint = partial(sweep_plots.trade_off, sweep, points, quantities.usual_cost(points))
        yield "trade_off", Chart("Cost against imbalance", caption, paint, choices.size)
    name = "constraint" if quantity == imbalance else quantity.column or "cost"
    yield from _along_first_key(name, sweep, points, quantity, choices)
    has_imbalance = any(point.kept is False and math.isfinite(point.imbalance) for point in points)
    if has_imbalance and quantity != imbalance:
        yield from _along_first_key("constraint", sweep, points, imbalance, choices)
    if len(sweep.axes) == 2:
        starred = any(is_broken(sweep, point) for point in points)
        caption = "Darker is lower." + " A star marks a point that breaks the constraint." * starred
        paint = partial(sweep_plots.heat_map, sweep, points, quantity)
        yield "map", Chart("Both keys at once", caption, paint, choices.size)


def _along_first_key(
    name: str, sweep: SweepTable, points: list[Point], quantity: Quantity, choices: Choices
) -> Iterator[tuple[str, Chart]]:
    curves, is_cost, said = Curves(sweep, points, quantity), quantity.column is None, []
    if sweep.header["seeds"] != [None]:
        bars = ", with 95% intervals" * (is_cost and any(math.isfinite(point.low) for point in points))
        whole = " over the whole run" * (not is_cost and quantity.column != "age_mean")
        said.append(f"Points are measured{whole}{bars}{', and shifted a little sideways' * curves.is_dodged}.")
        said += ["All see the same disturbances, so they err together."] * (is_cost and shares_disturbances(sweep))
    if any(math.isfinite(quantity.exact(point)) for point in points):
        when = "" if is_cost else "in the long run and "
        said.append(f"Solid lines and dashes are exact, {when}at the run's tick.")
    said += ["Dotted lines in colour only join the points."] * curves.has_joins
    # Only then is that bound the paper's γopt².
    if (
        is_cost
        and any(row.paper and row.no_constraint for row in sweep.rows)
        and "Cy" not in sweep.scenario.get("plant", {})
    ):
        said.append("The bound with no constraint has no tick.")
    said += ["The cost includes the penalty."] * (is_cost and is_soft(sweep))
    panels = list(curves.panels)
    if len(panels) > PANELS_A_FIGURE * MAX_FIGURES:
        said.append(f"The first {PANELS_A_FIGURE * MAX_FIGURES} of {len(panels):,} panels are drawn.")
    title = f"{quantity.name[0].upper()}{quantity.name[1:]} against {key_name(next(iter(sweep.axes)))}"
    for number, first in enumerate(range(0, len(panels), PANELS_A_FIGURE)[:MAX_FIGURES], 1):
        paint = partial(curves.paint, panels[first : first + PANELS_A_FIGURE])
        more = number > 1
        yield name + f"-{number}" * more, Chart(title + f", part {number}" * more, " ".join(said), paint, choices.size)
