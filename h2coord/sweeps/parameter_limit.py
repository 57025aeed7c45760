"""How wrong a parameter of the true plants may be, for the law to keep its benefit and to stay stable.

The design stays as it is, and only `agents.plants` is read again for each value. The benefit is the share of the cost
with no exchange that the law saves, where both costs are for the same true plants. So a parameter that scales both
costs alike, as the size of the disturbance does, loses none of it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.scenario.agents import TruePlant, read_agents
from h2coord.scenario.members import MemberReader
from h2coord.scenario.model_error import ModelError, model_error
from h2coord.scenario.plugins import Plugin
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.table import SECTIONS, Table, parse_argument, suggestion
from h2coord.sweeps.closed_form import are_messages_on_time
from h2coord.sweeps.tick_limits import SMALLEST_BENEFIT
from h2coord.sweeps.tolerances import parse_share
from h2coord.theory.plant import Plant

PREFIX = "agents.parameters."
# A search solves the loop a few hundred times, so it takes a smaller loop than a design does.
MAX_SEARCH_STATES = 300
# The factors on the present value that are tried: in steps of 5% up to 4, and then of 25% up to 1000.
FACTORS = np.concatenate([np.geomspace(1, 4, 29)[1:], np.geomspace(4, 1000, 26)[1:]])
# An edge is found to this share of its value, or by this many halvings if it lies at zero.
PRECISION = 1e-8
MAX_HALVINGS = 40

Ends = tuple[float | None, float | None]


@dataclass(frozen=True)
class ParameterLimit:
    """How wrong a parameter of the true plants may be. `limit` returns one, and it prints as sentences.

    An end of a range is None if the search met no edge on that side.

    Attributes:
        quantity: The parameter's key.
        keep: The share of the benefit that was asked for.
        present: The parameter's value in the scenario.
        design_benefit: The share of the cost with no exchange that the law saves on the design's plant. None if the
            law saves nothing there, or if a cost is not known.
        present_share: The same saving on the true plants, as a share of `design_benefit`. It may be above 1.
        range: The lowest and the highest value that keep the share. None if the present value does not keep it.
        stable_range: The lowest and the highest value with a stable loop. None if the loop is not stable at the present
            value.
        searched: The lowest and the highest value that were tried.
        note: How the scenario differs from what the answer assumes.
    """

    quantity: str
    keep: float
    present: float
    design_benefit: float | None
    present_share: float | None
    range: Ends | None
    stable_range: Ends | None
    searched: tuple[float, float]
    note: str | None = None

    def __str__(self) -> str:
        return " ".join(filter(None, [*self._answer(), self.note]))

    def _repr_html_(self) -> str:
        from h2coord.report.design_figures import limit_html

        return limit_html(self)

    def _answer(self) -> Iterator[str]:
        if self.design_benefit is not None:
            yield f"On the design's plant the law saves {self.design_benefit:.1%} of the cost with no exchange."
        at_present = f"At its present value of {self.present:g}, {self.quantity}"
        if self.stable_range is None:
            yield f"{at_present} gives a loop that is not stable. Start from a value at which the loop is stable."
            return
        if self.present_share is None:
            yield f"{at_present} gives a stable loop."
        elif self.range is None:
            yield f"{at_present} keeps only {self.present_share:.1%} of that benefit, and not {self._keep}."
        else:
            yield f"{at_present} keeps {self.present_share:.1%} of that benefit."
            yield f"It keeps {self._keep} {self._span(self.range)}."
        yield f"The loop is stable {self._span(self.stable_range)}."

    @property
    def _keep(self) -> str:
        return f"{100 * self.keep:g}%"

    def _span(self, ends: Ends) -> str:
        low, high = ends
        lowest, highest = self.searched
        start = f"{lowest:.4g} (the lowest value tried)" if low is None else f"{low:.4g}"
        stop = f"{highest:.4g} (the highest value tried)" if high is None else f"{high:.4g}"
        return f"from {start} to {stop}"


class _ParameterTrial(NamedTuple):
    is_stable: bool
    saving: float
    """The share of the cost with no exchange that the law saves. Minus infinity if there is no exact cost."""


def find_parameter_limit(scenario: Scenario, key: str, keep: float | str) -> ParameterLimit:
    """Return the values round the parameter's present one that keep this share of the benefit, and that are stable."""
    key = key.strip()
    share = parse_argument("keep", keep, parse_share)
    present = _present_value(scenario, key)
    _require_exact_cost(scenario)
    nominal = _error_with(scenario, [])
    design_saving = _trial(scenario, nominal).saving
    has_benefit = nominal.no_exchange != math.inf and design_saving > SMALLEST_BENEFIT

    @cache
    def trial(value: float) -> _ParameterTrial | None:
        """None if the true plants cannot be computed at this value, as when it divides by zero."""
        try:
            error = _error_with(scenario, _true_plants(scenario, key, value))
        except ScenarioError:
            return None
        if error.loop is None:
            return None
        _require_small(error)
        tried.append(value)
        return _trial(scenario, error)

    def is_stable(value: float) -> bool | None:
        outcome = trial(value)
        return None if outcome is None else outcome.is_stable

    def keeps_share(value: float) -> bool | None:
        outcome = trial(value)
        return None if outcome is None else outcome.saving >= share * design_saving

    tried: list[float] = []
    at_present = trial(present)
    assert at_present
    has_share = has_benefit and at_present.is_stable
    kept_range = _range(keeps_share, present) if has_share else None
    stable_range = _range(is_stable, present)
    return ParameterLimit(
        quantity=key,
        keep=share,
        present=present,
        design_benefit=design_saving if has_benefit else None,
        present_share=at_present.saving / design_saving if has_share else None,
        range=kept_range,
        stable_range=stable_range,
        searched=(min(tried), max(tried)),
        note=" ".join(_notes(scenario, nominal, has_benefit=has_benefit)) or None,
    )


def _present_value(scenario: Scenario, key: str) -> float:
    """Return the parameter's value, or refuse a key that is no single number on which the true plants depend."""
    name = key.removeprefix(PREFIX)
    parameters = scenario.resolved["agents"].get("parameters", {})
    if name not in parameters:
        fix = suggestion(name, parameters) or "Add it there, and use it in the matrices of agents.plants."
        raise ScenarioError(f"{key[:80]}: agents.parameters has no such parameter in use. {fix}")
    if np.ndim(parameters[name]):
        raise ScenarioError(
            f"{key}: it has a value for each agent, and a limit is for one number. Add the parameter error = 1, "
            f'write "({name} * error)" for {name} in agents.plants, and ask for {PREFIX}error.'
        )
    present = float(parameters[name])
    if any(isinstance(true.plant, Plugin) for true in scenario.agents.plants):
        raise ScenarioError(f"{key}: a true plant that is a class or an FMU has no exact cost. Use `h2coord sweep`.")
    if not _changes_true_plants(scenario, key, present):
        raise ScenarioError(
            f"{key}: no true plant depends on it. Use it in the matrices of [[agents.plants]], as in "
            f'Bu = [[0], ["1 / {name}"]]. To vary the design itself, use `h2coord sweep --theory-only`.'
        )
    return present


def _changes_true_plants(scenario: Scenario, key: str, present: float) -> bool:
    size = abs(present) or 1.0
    matrices = [true.plant for true in scenario.agents.plants if isinstance(true.plant, Plant)]
    for value in (present + size, present - size / 2):
        try:
            varied = _true_plants(scenario, key, value)
        except ScenarioError:  # Only the parameter can have caused that.
            return True
        if [true.plant for true in varied if isinstance(true.plant, Plant)] != matrices:
            return True
    return False


def _require_exact_cost(scenario: Scenario) -> None:
    error = scenario.model_error
    assert error
    if error.why_no_loop:
        raise ScenarioError(f"There is no exact cost, because {error.why_no_loop}. Use `h2coord sweep`.")
    _require_small(error)
    if scenario.control_law.uses_broadcasts:
        for key in ("trigger", "aggregator"):
            if key in scenario.resolved["exchange"]:
                fix = f"Add --set exchange.{key}=, or use `h2coord sweep`."
                raise ScenarioError(f"exchange.{key}: it has no closed form. {fix}")
        if not are_messages_on_time(scenario):
            raise ScenarioError(
                "network: true plants have an exact cost only while every message is on time. "
                "Add --set network=, or use `h2coord sweep`."
            )


def _require_small(error: ModelError) -> None:
    if error.loop and error.loop.states > MAX_SEARCH_STATES:
        raise ScenarioError(
            f"The true plants' loop has {error.loop.states:,} states, and a search takes up to {MAX_SEARCH_STATES}. "
            "Use fewer distinct plants or a longer exchange.period, or use `h2coord sweep --theory-only`."
        )


def _true_plants(scenario: Scenario, key: str, value: float) -> list[TruePlant]:
    # These keys do not bear on the plants. They may be long files, or refuse the value.
    unread = dict.fromkeys(f"agents.{name}" for name in ("total", "disturbance", "noise", "limits"))
    source = scenario.source.overridden({key: value, **unread})
    table = Table("", source.document, " ".join([*SECTIONS, "kinds"])).table("agents", SECTIONS["agents"])
    return read_agents(MemberReader.of(table, source.folder, []), scenario.kinds).plants


def _error_with(scenario: Scenario, plants: list[TruePlant]) -> ModelError:
    varied = replace(scenario, agents=replace(scenario.agents, plants=plants))
    # The design is the same, so its cached property is filled in. A fleet with no noise counts as having equal noise.
    vars(varied)["fleet"] = scenario.fleet if np.any(scenario.agents.noise) else replace(scenario.fleet, noise=1.0)
    return model_error(varied)


def _trial(scenario: Scenario, error: ModelError) -> _ParameterTrial:
    cost = error.total(scenario.penalty)
    if cost is None:
        return _ParameterTrial(is_stable=bool(error.stable), saving=-math.inf)
    return _ParameterTrial(is_stable=True, saving=1 - cost / error.no_exchange if error.no_exchange else 0.0)


def _range(holds: Callable[[float], bool | None], present: float) -> Ends | None:
    """Return the nearest edge on each side of the present value, or None if the condition fails at that value."""
    if not holds(present):
        return None
    size = abs(present) or 1.0
    positive = size * np.concatenate([1 / FACTORS[::-1], [1], FACTORS])
    values = np.concatenate([-positive[::-1], [0], positive])
    below = values[values < present][::-1]
    above = values[values > present]
    return _edge(holds, present, below.tolist()), _edge(holds, present, above.tolist())


def _edge(holds: Callable[[float], bool | None], inside: float, outward: list[float]) -> float | None:
    """Return the last value that holds before the first that fails. A value that cannot be computed ends the search."""
    for outside in outward:
        verdict = holds(outside)
        if verdict is None:
            return None
        if not verdict:
            return _bisect(holds, inside, outside)
        inside = outside
    return None


def _bisect(holds: Callable[[float], bool | None], inside: float, outside: float) -> float:
    for _ in range(MAX_HALVINGS):
        if abs(outside - inside) <= PRECISION * abs(inside):
            break
        middle = (inside + outside) / 2
        if holds(middle):
            inside = middle
        else:
            outside = middle
    return inside


def _notes(scenario: Scenario, nominal: ModelError, *, has_benefit: bool) -> Iterator[str]:
    agents = scenario.agents
    if nominal.is_correlated:
        yield "The benefit is not known, as true plants have no exact cost under agents.correlation."
    elif nominal.no_exchange == math.inf:
        yield "There is no benefit to keep a share of, as the design's plant has no long-run cost without control."
    elif not has_benefit:
        yield "There is no benefit to keep a share of, as the law saves nothing on the design's own plant."
    if not scenario.runs_designed_law:
        yield f'That is for the law "{scenario.control_law.name}".'
    if agents.total or agents.disturbance or agents.limits is not None:
        yield "That is for white noise, with no set-point and no limits."
    if agents.departures or agents.external:
        yield "The answer takes no account of agents that leave or are external."
    if not np.any(agents.noise):
        yield "The answer is for agents with equal noise, and this scenario has no noise."
