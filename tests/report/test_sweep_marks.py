"""A sweep's marks stand at their values, and the legend shows them as they are drawn."""

import pytest
from matplotlib.figure import Figure
from support import BASE

import h2coord
from h2coord.report.quantities import QUANTITIES
from h2coord.report.sweep_curves import Curves
from h2coord.sweeps.pooling import pool

pytestmark = pytest.mark.slow
LOSS = "network.downlink.loss"


def drawn(vary, **options):
    sweep = h2coord.sweep(BASE, vary, jobs=1, **options)
    figure = Figure()
    Curves(sweep, pool(sweep), QUANTITIES["cost"]).paint([()], figure)
    (legend,) = figure.legends
    labels = [text.get_text() for text in legend.get_texts()]
    return figure.axes[0], dict(zip(labels, legend.legend_handles, strict=True))


def test_series_stand_at_their_values_and_a_hollow_series_is_hollow_in_the_legend():
    panel, entries = drawn({"exchange.period": [0.5, 1], LOSS: [0, 0.3]})
    assert len(panel.containers) == 2
    for bars in panel.containers:
        marks = bars.lines[0]
        places = marks.get_xydata()
        assert marks.get_transform().transform(places) == pytest.approx(panel.transData.transform(places))
    kept, broken, *_ = entries.values()
    assert kept.get_markerfacecolor() != "white"
    assert broken.get_markerfacecolor() == "white"


@pytest.mark.parametrize("vary", [{"agents.count": [2, 4]}, {"exchange.delay": [0.1, 0.3]}, {"exchange.hold": ["zoh"]}])
def test_points_with_no_run_are_in_the_legend(vary):
    panel, entries = drawn(vary, theory_only=True)
    assert entries["exact"].get_marker() == panel.containers[0].lines[0].get_marker()
