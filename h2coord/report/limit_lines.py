"""The limits on a run's inputs and states: read from its stored scenario, and drawn as lines.

Limits are arrays indexed by traced agent, low or high, and component. A missing limit is infinite.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from h2coord.common.arrays import Floats, Indices, Mask
from h2coord.report.charts import GREY
from h2coord.report.view import View
from h2coord.scenario.matrices import matrix
from h2coord.scenario.parameters import Parameters, is_arithmetic
from h2coord.scenario.table import Table

# A limit that lies further from the signals than this many times their span would flatten them, and is only named.
FURTHEST = 2
# No signal is drawn with these dashes.
_LIMIT_STYLE: Any = {"linestyle": (0, (6, 2, 1, 2)), "linewidth": 1, "zorder": 1.5}
_SHARED_COLOUR = "black"


def _kind_of(view: View) -> tuple[Mapping[str, Any], Indices]:
    """Return the table that describes the view's agents, and the traced agents' places within that table."""
    scenario = view.result.scenario
    if "kinds" not in scenario:
        return scenario["agents"], view.traces.agents
    kinds = scenario["kinds"]
    first_agent = sum(kind["count"] for kind in kinds[: view.kind])
    return kinds[view.kind], view.traces.agents - first_agent


def _plant_of(view: View) -> Mapping[str, Any]:
    scenario = view.result.scenario
    owner = scenario["kinds"][view.kind] if "kinds" in scenario else scenario
    return dict(owner.get("plant", {}))


def input_limits(view: View) -> Floats:
    """Return the limits on the whole input, which is u + F_bar x."""
    table, places = _kind_of(view)
    if "limits" not in table:  # [agents] may have them for all kinds, with a row for each agent of the fleet.
        table = view.result.scenario["agents"]
        places = view.traces.agents
    return _read(table.get("limits", {}), places, len(view.inputs), agent_count=table["count"])


def state_limits(view: View) -> Floats:
    table, places = _kind_of(view)
    # Those of [agents] apply to each kind in turn.
    bounds = table.get("state_limits") or view.result.scenario["agents"].get("state_limits", {})
    states = len(view.states)
    return _read(bounds, places, states, agent_count=table["count"] if states == 1 else None)


def _read(bounds: Mapping[str, Any], places: Indices, width: int, agent_count: int | None) -> Floats:
    """A flat list has an entry for each agent if it is `agent_count` long, and otherwise for each component."""
    limits = np.empty((len(places), 2, width))
    for side, (key, no_limit) in enumerate((("low", -np.inf), ("high", np.inf))):
        bound = np.array(bounds.get(key, no_limit), float)
        rows = bound[:, None] if bound.shape == (agent_count,) else np.atleast_2d(bound)
        if len(rows) > 1:
            rows = rows[places]
        limits[:, side] = np.where(np.isinf(rows), no_limit, rows)
    return limits


def has_limits_with_feedback(view: View) -> bool:
    """Whether a drawn agent has input limits that are not limits on u, because F_bar x is added before the clipping."""
    return bool(np.isfinite(input_limits(view)[view.columns]).any()) and feedback_gains(view) is not None


def feedback_gains(view: View) -> Floats | None:
    """Return each traced agent's F_bar, or None if there is no local feedback."""
    stored = _plant_of(view).get("F_bar")
    if stored is None:
        return None
    table, places = _kind_of(view)
    shape = (len(view.inputs), len(view.states))
    if is_arithmetic(stored):  # A result keeps the expressions of plants that come from parameters.
        parameters = Parameters(Table("agents", {"parameters": table["parameters"]}, "parameters"), Path(), [])
        gains = parameters.evaluate(stored).numbers.reshape(-1, *shape)[places]
    else:
        gains = np.broadcast_to(matrix(stored, *shape, "inputs × states"), (len(places), *shape))
    return gains if gains.any() else None


def draw_limits(panel: Axes, limits: Floats, colours: list[Any]) -> dict[str, Any]:
    """Draw one component's limits over its signals, and return the legend's entries.

    `limits` has a low and a high for each line in the panel, and `colours` has those lines' colours.
    """
    entries = {}
    span = tuple(panel.dataLim.intervaly)
    for side, values in enumerate(limits.T):
        _name_far_limits(panel, values, side, span)
        for value in np.unique(values[is_within_reach(values, span)]):
            owners = np.flatnonzero(values == value)
            # Lines in several colours at one height would hide one another.
            is_shared = len(owners) > 1 or len(values) == 1
            label = "own limit"
            if is_shared:
                label = "limit" if len(owners) == len(values) else "shared limit"
            colour = _SHARED_COLOUR if is_shared else colours[owners[0]]
            panel.axhline(value, color=colour, label=label, **_LIMIT_STYLE)
            entries[label] = Line2D([], [], color=_SHARED_COLOUR if is_shared else GREY, **_LIMIT_STYLE)
    panel.autoscale(axis="y")  # A line just outside the old range would otherwise lie on the frame.
    return entries


def draw_outer_limits(panel: Axes, limits: Floats) -> None:
    """Draw the lowest low and the highest high of many agents' limits on one component."""
    span = tuple(panel.dataLim.intervaly)
    for side, outermost in enumerate((limits[:, 0].min(), limits[:, 1].max())):
        is_shared = (limits[:, side] == outermost).all()
        _name_far_limits(panel, np.array([outermost]), side, span)
        if is_within_reach(outermost, span):
            label = "limit" if is_shared else "widest limit"
            panel.axhline(outermost, color=_SHARED_COLOUR, label=label, **_LIMIT_STYLE)
    panel.autoscale(axis="y")


def is_within_reach(limits: Floats, span: tuple[float, ...]) -> Mask:
    """Return which limits can be drawn beside signals with this lowest and highest value."""
    bottom, top = span
    if not top > bottom:  # Signals that are flat or absent cannot be flattened.
        return np.isfinite(limits)
    margin = FURTHEST * (top - bottom)
    return np.isfinite(limits) & (bottom - margin <= limits) & (limits <= top + margin)


def _name_far_limits(panel: Axes, limits: Floats, side: int, span: tuple[float, ...]) -> None:
    """Write in a corner the nearest of the lower or the upper limits that are out of reach."""
    is_near = is_within_reach(limits, span)
    far = limits[np.isfinite(limits) & ~is_near]
    if far.size:
        nearest = far[np.abs(far - np.mean(span)).argmin()]
        name = ("lower limit", "upper limit")[side]
        amount = f"{name} {nearest:.4g}" if np.ptp(far) == 0 else f"{name}s from {nearest:.4g}"
        backing = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
        place: Any = {"ha": "right", "va": ("bottom", "top")[side], "transform": panel.transAxes, "bbox": backing}
        panel.text(0.995, (0.02, 0.99)[side], f"{amount}, off the scale", fontsize="small", **place)
