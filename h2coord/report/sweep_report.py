"""What a sweep's report shows, and in what order."""

import math
from collections.abc import Iterator
from functools import partial

from h2coord.errors import ScenarioError
from h2coord.report import quantities, sweep_plots
from h2coord.report.charts import Chart
from h2coord.report.choices import FigureOptions
from h2coord.report.key_words import describe, key_name
from h2coord.report.page import Page
from h2coord.report.quantities import Quantity
from h2coord.report.sweep_answer import answer, on_tracking
from h2coord.report.sweep_constraint import has_imbalance, is_broken, is_soft
from h2coord.report.sweep_curves import Curves
from h2coord.report.sweep_wording import as_table, remarks, shares_disturbances
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.pooling import Point, pool
from h2coord.sweeps.table import SweepTable

MAX_ROWS = 200
PANELS_PER_FIGURE = 12
MAX_FIGURES = 9
MAX_PANELS = PANELS_PER_FIGURE * MAX_FIGURES


def compose(sweep: SweepTable, choices: FigureOptions) -> Page:
    choices.refuse("window", "agents", belongs_to="a run")
    points = pool(sweep)
    extent = f"{len(points)} points"
    seeds = len(sweep.header["seeds"])
    if seeds > 1:
        extent += f", {seeds} seeds each"
    setting = f"{sweep.name}: {extent}. The first has {describe(sweep.scenario)}."

    table = as_table(sweep, points, MAX_ROWS)
    if len(points) > MAX_ROWS:
        table.append([f"… and {len(points) - MAX_ROWS} more in table.csv"])
    return Page(
        sweep.header,
        answer=answer(sweep, points),
        setting=" ".join([setting, *remarks(sweep, points)]),
        scenario_toml=sweep.header["scenario"],
        charts=dict(_charts(sweep, points, choices)),
        table=table if points else [],
    )


def _charts(sweep: SweepTable, points: list[Point], choices: FigureOptions) -> Iterator[tuple[str, Chart]]:
    """Yield the figures with their names."""
    quantity = quantities.chosen(choices.y, points)
    if not choices.y and on_tracking(sweep, points):
        yield from _curve_charts(sweep, points, quantities.QUANTITIES["total_rms"], choices)
    if not any(math.isfinite(quantity.of(point)) for point in points):
        if choices.y:
            raise ScenarioError(f"y: no point of this sweep has a {quantity.name}. Choose another, or run the sweep.")
        return

    if PENALTY in sweep.axes and any(point.is_steady and math.isfinite(point.imbalance) for point in points):
        yield "trade_off", _trade_off_chart(sweep, points, choices)
    yield from _curve_charts(sweep, points, quantity, choices)
    if has_imbalance(points) and not quantity.is_imbalance:
        yield from _curve_charts(sweep, points, quantities.QUANTITIES["constraint_rms"], choices)
    if len(sweep.axes) == 2:
        yield "map", _heat_map_chart(sweep, points, quantity, choices)


def _trade_off_chart(sweep: SweepTable, points: list[Point], choices: FigureOptions) -> Chart:
    caption = "Each point is one penalty λ. A higher one buys less imbalance with a higher cost to the agents."
    if "trade_offs" in sweep.header:
        caption += " Lines are exact for the design on a perfect network, from no constraint to the hard one."
    if any(map(quantities.QUANTITIES["cost"].has_interval, points)):
        caption += " Upright bars are the 95% intervals of the whole cost."
    if any(map(quantities.QUANTITIES["constraint_rms"].has_interval, points)):
        caption += " Level bars are those of the imbalance."
    paint = partial(sweep_plots.trade_off, sweep, points, quantities.default_cost(points))
    return Chart("Cost against imbalance", caption, paint, choices.size)


def _heat_map_chart(sweep: SweepTable, points: list[Point], quantity: Quantity, choices: FigureOptions) -> Chart:
    caption = "Darker is lower."
    if any(is_broken(sweep, point) for point in points):
        caption += " A star marks a point that breaks the constraint."
    paint = partial(sweep_plots.heat_map, sweep, points, quantity)
    return Chart("Both keys at once", caption, paint, choices.size)


def _curve_charts(
    sweep: SweepTable, points: list[Point], quantity: Quantity, choices: FigureOptions
) -> Iterator[tuple[str, Chart]]:
    """Yield the quantity against the first key, in several figures if the panels do not fit in one."""
    name = "constraint" if quantity.is_imbalance else (quantity.column or "cost")
    first_key = next(iter(sweep.axes))
    title = f"{quantity.name[0].upper()}{quantity.name[1:]} against {key_name(first_key, sweep.scenario)}"
    curves = Curves(sweep, points, quantity)
    caption = _curves_caption(sweep, points, quantity, curves)

    panels = list(curves.panels)[:MAX_PANELS]
    for part, first_panel in enumerate(range(0, len(panels), PANELS_PER_FIGURE), 1):
        paint = partial(curves.paint, panels[first_panel : first_panel + PANELS_PER_FIGURE])
        if part == 1:
            yield name, Chart(title, caption, paint, choices.size)
        else:
            yield f"{name}-{part}", Chart(f"{title}, part {part}", caption, paint, choices.size)


def _curves_caption(sweep: SweepTable, points: list[Point], quantity: Quantity, curves: Curves) -> str:
    sentences = []
    has_runs = sweep.header["seeds"] != [None]  # A theory-only sweep stores None as its one seed.
    if has_runs:
        sentences.append(_on_measured_points(points, quantity))
        imbalanced = [point for point in points if point.kept is False and point.is_steady]
        if quantity.is_imbalance and not all(map(quantity.has_interval, imbalanced)):
            sentences.append("An imbalance with no bar needs several seeds for its interval.")
        if quantity.is_cost and shares_disturbances(sweep):
            sentences.append("All see the same disturbances, so they err together.")

    if any(math.isfinite(quantity.exact(point)) for point in points):
        when = "at the run's tick" if quantity.is_cost else "in the long run and at the run's tick"
        sentences.append(f"Solid lines and dashes are exact, {when}.")
    if curves.has_dotted_lines:
        sentences.append("Dotted lines in colour only join the points.")
    if quantity.is_cost and _has_papers_lower_bound(sweep):
        sentences.append("The bound with no constraint has no tick.")
    if quantity.is_cost and is_soft(sweep):
        sentences.append("The cost includes the penalty.")
    if len(curves.panels) > PANELS_PER_FIGURE:
        sentences.append("All parts have the same scale.")
    if len(curves.panels) > MAX_PANELS:
        sentences.append(f"The first {MAX_PANELS} of {len(curves.panels):,} panels are drawn.")
    return " ".join(sentences)


def _on_measured_points(points: list[Point], quantity: Quantity) -> str:
    sentence = "Points are measured"
    # The cost and the age leave out the warm-up.
    if not quantity.is_cost and quantity.column != "age_mean":
        sentence += " over the whole run"
    if any(map(quantity.has_interval, points)):
        sentence += ", with 95% intervals"
    return f"{sentence}."


def _has_papers_lower_bound(sweep: SweepTable) -> bool:
    """Whether the bound with no constraint is the paper's γopt², which is for continuous time."""
    has_sensor = "Cy" in sweep.scenario.get("plant", {})
    return not has_sensor and any(row.paper and row.no_constraint for row in sweep.rows)
