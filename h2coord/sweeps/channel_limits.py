"""The limits of a scenario that has a medium or retries, such as how many agents can share its channel.

The count, the period and the deadline all shape the channel, so the scenario is read anew for each value that is
tried. Values are whole steps, such as agents or ticks. A value's cost is the closed form where there is one. Otherwise
it is the exact prediction for the fates that the scenario's seed draws, from a run in this process.

A shorter period brings fresher news and more collisions, so on a medium the period has a best value and two limits.
A value that the scenario refuses, or that has no exact cost, is left out of the search, and a note says so.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

from h2coord.errors import ScenarioError
from h2coord.launch.batch import perform
from h2coord.launch.plan import LaunchOptions, plan
from h2coord.laws import DEFAULT_LAW
from h2coord.netsim.media import SLACK
from h2coord.results.expectation import Expectation
from h2coord.results.window import UnknownCost
from h2coord.scenario.scenario import Scenario, parse_scenario
from h2coord.sweeps.closed_form import QUANTITIES, closed_form, long_run_cost
from h2coord.sweeps.tick_limits import SMALLEST_BENEFIT
from h2coord.theory.steady import exchange_cost

# A run that draws the fates has so many rounds after its warm-up.
DRAWN_ROUNDS = 1000
# These bound the time that a search takes. The first three are for runs.
MAX_DRAWN_AGENTS = 2048
MAX_DRAWN_AGENT_TICKS = 10**8
MAX_DRAWN_TICKS = 500
MAX_AGENTS = 2**20
MAX_TICKS = 10**4
# From one period to the next that is tried: with the closed form, and with runs.
FINE_GROWTH = 1.04
COARSE_GROWTH = 1.4
# Periods that would keep less than this on a perfect network are not searched for the best.
NEGLIGIBLE_SHARE = 1e-3
# Shares that differ by less than this tie. A run's exact cost still holds a trace of the run's start.
TIED_SHARES = 1e-9
TIED_DRAWN_SHARES = 1e-4
LOSS_STEP = 1e-3
LATENCY_STEPS_PER_TICK = 10

_KEYS = {"count": "agents.count"} | {quantity: key for key, quantity in QUANTITIES.items()}
# A limit is for the long run of a fixed fleet under the optimal law. The answer's note says what is left out.
_LEFT_OUT = (
    *(f"agents.{key}" for key in ("x0", "total", "disturbance", "limits", "state_limits", "plants", "external")),
    *("agents.departures", "agents.on_lost", "exchange.parameters", "run", "platoon.manoeuvres"),
)
_USE_SWEEP = "Use `h2coord sweep`."


class ChannelAnswer(NamedTuple):
    """These are the fields of `Limit` of the same names."""

    value: float | None
    best_share: float
    best: float | None = None
    shortest: float | None = None


class _Trial(NamedTuple):
    """What one value of the quantity gives."""

    share: float
    """Minus infinity if the value has no cost."""
    is_drawn: bool = False
    loses_reports: bool = False
    why_no_cost: str = ""
    """The sentences that say why the value has no cost."""


class _NoCost(Exception):
    """A value has no cost to search by. The message says why, in sentences."""


class ChannelSearch:
    """Finds how large the quantity may be while the share `keep` of the benefit of cooperation remains."""

    def __init__(self, scenario: Scenario, quantity: str, keep: float) -> None:
        _require_covered(scenario)
        self._scenario = scenario
        self._quantity = quantity
        self._keep = keep
        self._trials: dict[int, _Trial] = {}
        self._is_cut_short = False
        """Whether the search reached its highest value before the share was lost."""
        self._why_ended = ""
        """Why the value after the answer has no cost, if that ended the search."""
        self._why_no_runs = ""
        """Once set, no more periods are run. A scan of runs that each prove to have no cost would take long."""
        self.breaks_constraint = False
        """Whether some rounds lack some of their reports, at the value that the answer gives."""

        tick_s = scenario.timing.tick_s
        self._step = tick_s
        if quantity == "count":
            self._step = 1
        elif quantity.endswith("loss"):
            self._step = LOSS_STEP
        elif quantity.endswith("latency"):
            self._step = tick_s / LATENCY_STEPS_PER_TICK

        # Only a table that the scenario has is emptied, as an empty [platoon] would clash with [plant].
        document = scenario.source.document
        overrides: dict[str, Any] = {key: None for key in _LEFT_OUT if key.partition(".")[0] in document}
        overrides |= {"exchange.law": DEFAULT_LAW, "run.tick": tick_s, "run.seed": scenario.options.seed}
        overrides |= {"run.transport": "inprocess", "run.workers": 1, "run.trace_points": 2, "run.trace_agents": [0]}
        if not scenario.fleet.intensity.any():
            overrides["agents.noise"] = None
        self._source = scenario.source.overridden(overrides)

    @cached_property
    def _plain(self) -> Scenario:
        """The scenario less what a limit leaves out."""
        return parse_scenario(self._source)

    @property
    def _scans_periods(self) -> bool:
        return self._quantity == "period" and bool(self._scenario.links.media)

    def run(self) -> ChannelAnswer:
        if self._scans_periods:
            return self._search_periods()
        first = {"count": 2, "period": 1}.get(self._quantity, 0)
        best_share = self._share(first)
        self._require_some_cost()
        last_kept = self._first_crossing(first) if best_share >= self._keep else None
        self.breaks_constraint = self._trials[last_kept or first].loses_reports
        return ChannelAnswer(None if last_kept is None else self._value(last_kept), best_share)

    def notes(self) -> Iterator[str]:
        """Yield the sentences that say how the answer was found."""
        if self._is_cut_short:
            yield f"The search ends there, so the limit may be higher. {_USE_SWEEP}"
        if self._why_ended:
            yield f"The search ends there, and not because the share is lost. {self._why_ended}"
        if self._scans_periods:
            yield from self._unsearched_periods()
        tick_s = self._scenario.timing.tick_s
        if self._quantity in ("period", "delay"):
            yield f"That is in whole ticks of {tick_s:g} s."
        elif self._quantity == "count":
            yield f"That is at a tick of {tick_s:g} s."
        else:
            step = f"{self._step:.1%}" if self._quantity.endswith("loss") else f"{self._step:g} s"
            yield f"That is in steps of {step}, at a tick of {tick_s:g} s."
        if any(trial.is_drawn for trial in self._trials.values()):
            yield (
                f"Where there is no closed form, the cost is the exact one for {DRAWN_ROUNDS:,} rounds of messages "
                f"drawn with seed {self._scenario.options.seed}. Another seed may move the answer."
            )

    def _unsearched_periods(self) -> Iterator[str]:
        for has_no_cost, steps in groupby(sorted(self._trials), lambda step: bool(self._trials[step].why_no_cost)):
            periods = list(steps)
            if not has_no_cost:
                continue
            span = f"a period of {self._value(periods[0]):g} s"
            if len(periods) > 1:
                span = f"the periods from {self._value(periods[0]):g} s to {self._value(periods[-1]):g} s"
            yield f"The answer leaves out {span}. {self._trials[periods[0]].why_no_cost}"

    def _require_some_cost(self) -> None:
        if all(trial.why_no_cost for trial in self._trials.values()):
            first = self._trials[min(self._trials)]
            raise ScenarioError(f"The search has no cost to start from. {first.why_no_cost}")

    # Searches, in whole steps

    def _first_crossing(self, kept: int) -> int:
        """Return the last step that keeps the share, going up by doubling from a step that keeps it."""
        while True:
            further = min(max(2 * kept, 1), self._last_step(kept))
            if further <= kept:
                self._is_cut_short = True
                return kept
            if not self._keeps(further):
                kept = self._bisect(kept, further)
                self._why_ended = self._trials[kept + 1].why_no_cost
                return kept
            kept = further

    def _keeps(self, step: int) -> bool:
        """Whether this step is known to keep the share."""
        return self._share(step) >= self._keep

    def _last_step(self, reached: int) -> int:
        """Return the highest step to try. A run takes far longer than the closed form, and so goes less far."""
        if self._quantity == "count":
            return MAX_AGENTS
        if self._quantity.endswith("loss"):
            return round(1 / LOSS_STEP)
        ticks = MAX_DRAWN_TICKS if self._trials[reached].is_drawn else MAX_TICKS
        return ticks * LATENCY_STEPS_PER_TICK if self._quantity.endswith("latency") else ticks

    def _bisect(self, kept: int, lost: int) -> int:
        """Return a step that keeps the share, next to one that does not. Either bound may be the higher."""
        while abs(lost - kept) > 1:
            middle = (kept + lost) // 2
            if self._keeps(middle):
                kept = middle
            else:
                lost = middle
        return kept

    def _search_periods(self) -> ChannelAnswer:
        """Scan the periods upwards, climb to the best one, and find the two ends of the range around it."""
        medium = self._scenario.links.media["uplink"]
        period = max(math.ceil(medium.slot * (1 - SLACK)), 1) if medium.access == "aloha" else 1
        best_share = self._share(period)
        while self._share(period) >= self._keep or self._ceiling(period) > max(best_share, NEGLIGIBLE_SHARE):
            if period >= self._last_step(period):
                self._is_cut_short = True
                break
            growth = COARSE_GROWTH if self._trials[period].is_drawn else FINE_GROWTH
            period = max(period + 1, round(period * growth))
            best_share = max(best_share, self._share(period))

        if medium.access == "tdma":  # The shortest period that holds a frame is a peak, which the scan may step over.
            self._share(max(math.ceil(medium.window - SLACK * medium.slot), 1))
        self._require_some_cost()

        best = self._longest_tie(self._climb())
        self.breaks_constraint = self._trials[best].loses_reports
        if self._share(best) < self._keep:
            return ChannelAnswer(None, self._share(best), self._value(best))
        shortest = self._edge(best, sorted((tried for tried in self._trials if tried < best), reverse=True))
        longest = self._edge(best, sorted(tried for tried in self._trials if tried > best))
        return ChannelAnswer(self._value(longest), self._share(best), self._value(best), self._value(shortest))

    def _climb(self) -> int:
        """Halve the gaps on both sides of the best period so far, until its neighbours have both been tried."""
        while True:
            tried = sorted(self._trials)
            best = max(tried, key=self._share)
            place = tried.index(best)
            neighbours = tried[max(place - 1, 0) : place + 2]
            middles = [(best + other) // 2 for other in neighbours if abs(other - best) > 1]
            if not middles:
                return best
            for middle in middles:
                self._share(middle)

    def _longest_tie(self, best: int) -> int:
        """Return the longest period tried that is as good as this one, since it needs the fewest reports."""
        peak = self._trials[best]

        def ties(period: int) -> bool:
            trial = self._trials[period]
            tolerance = TIED_DRAWN_SHARES if trial.is_drawn or peak.is_drawn else TIED_SHARES
            return peak.share - trial.share <= tolerance and self._keeps(period) == self._keeps(best)

        return max(filter(ties, self._trials))

    def _edge(self, kept: int, outwards: list[int]) -> int:
        """Return the last period that keeps the share, on the way out through these periods that have been tried."""
        for period in outwards:
            if self._share(period) < self._keep:
                return self._bisect(kept, period)
            kept = period
        return kept

    def _ceiling(self, period: int) -> float:
        """Return a share that no network can beat with this period, or with any longer period."""
        scenario = self._plain
        design = scenario.design
        assert design.gamma0_sq is not None and design.gamma_opt_sq is not None
        perfect = replace(scenario.exchange, period=self._value(period), zoh=False)
        kalman_filter = scenario.discrete.filter
        local_cost = exchange_cost(scenario.plant, perfect, kalman_filter.error if kalman_filter else None)
        saving = design.gamma0_sq - local_cost
        if scenario.reporting.acknowledge:
            return saving / (design.gamma0_sq - design.gamma_opt_sq)
        # An agent whose report is lost unawares acts on its own news, and nobody makes up for that.
        return saving * float(scenario.fleet.intensity.sum()) / _full_benefit(scenario)

    # One value of the quantity

    def _value(self, step: int) -> float:
        return step if self._quantity == "count" else float(f"{step * self._step:.12g}")

    def _share(self, step: int) -> float:
        if step not in self._trials:
            try:
                self._trials[step] = self._try(self._value(step))
            except _NoCost as reason:
                self._trials[step] = _Trial(-math.inf, why_no_cost=str(reason))
        return self._trials[step].share

    def _try(self, value: float) -> _Trial:
        key = _KEYS[self._quantity]
        try:
            scenario = parse_scenario(self._source.overridden({key: value}))
        except ScenarioError as error:
            raise _NoCost(f"The scenario refuses {key} = {value:.12g}. {error}") from None

        exchange = closed_form(scenario)
        cost = long_run_cost(scenario)
        if exchange is None or cost is None:
            return self._draw(scenario, key, value)
        no_exchange = scenario.design.no_exchange
        assert no_exchange is not None
        loses_reports = any(0 < group.loss < 1 for group in exchange.senders) and not exchange.shared_uplink
        return _Trial((no_exchange - cost) / _full_benefit(scenario), is_drawn=False, loses_reports=loses_reports)

    def _draw(self, scenario: Scenario, key: str, value: float) -> _Trial:
        """Run the scenario, for the exact expected cost of the messages that its seed draws."""
        if self._why_no_runs:
            raise _NoCost(self._why_no_runs)
        setting = f"{key} = {value:.12g}"
        timing = scenario.timing
        count = scenario.agents.count
        ticks = timing.warmup + DRAWN_ROUNDS * timing.period
        if count > MAX_DRAWN_AGENTS or count * ticks > MAX_DRAWN_AGENT_TICKS:
            raise _NoCost(
                f"{setting} has no closed form, and a search by runs takes at most {MAX_DRAWN_AGENTS:,} agents, and "
                f"{MAX_DRAWN_AGENT_TICKS:,} for agents × ticks in {DRAWN_ROUNDS:,} rounds. {_USE_SWEEP}"
            )
        times = {"run.warmup": timing.warmup * timing.tick_s, "run.duration": ticks * timing.tick_s}
        drawn = parse_scenario(self._source.overridden({key: value} | times))
        expected = Expectation.of(drawn)
        record = perform(plan(drawn, LaunchOptions()))
        if record.status != "completed":
            raise ScenarioError(f"A run that was to draw the messages has {record.status}. {record.reason}")
        try:
            saving = expected.baseline(record) - expected.predict(record).total
        except UnknownCost as unknown:
            reason = f"{setting} has no exact cost, because {unknown}. {_USE_SWEEP}"
            if self._scans_periods:
                self._why_no_runs = f"Only periods with a closed form were tried, once it was found that {reason}"
            raise _NoCost(reason) from None
        loses_reports = bool(record.messages.rounds.incomplete)
        return _Trial(max(saving, 0) / _full_benefit(scenario), is_drawn=True, loses_reports=loses_reports)


def _full_benefit(scenario: Scenario) -> float:
    """Return what an instant and perfect exchange would save the whole fleet."""
    design = scenario.design
    if design.gamma_opt_sq is None or design.gamma0_sq is None:
        raise ScenarioError("plant: the full benefit is undefined while an input is free of cost. Weight every input.")
    no_exchange = scenario.fleet.agent_costs(design.gamma0_sq, design.gamma0_sq).sum()
    benefit = no_exchange - scenario.fleet.agent_costs(design.gamma0_sq, design.gamma_opt_sq).sum()
    if not benefit > SMALLEST_BENEFIT * no_exchange:
        raise ScenarioError("Even an instant exchange saves this fleet nothing, so there is no benefit to keep.")
    return float(benefit)


def _require_covered(scenario: Scenario) -> None:
    """Refuse a scenario whose long run has no exact cost, even for drawn fates."""
    if scenario.fleet.is_mixed or scenario.designed_law.has_plan:
        raise ScenarioError(
            "With a medium or retries, the limits are those of the optimal law for one kind under the hard "
            f"constraint. {_USE_SWEEP}"
        )
    for key in ("trigger", "aggregator"):
        if key in scenario.resolved["exchange"]:
            raise ScenarioError(
                f"exchange.{key}: it has no exact cost. Add --set exchange.{key}=, or use `h2coord sweep`."
            )
    for rules in scenario.network.values():
        if any(rule.start > 0 or rule.stop < math.inf for rule in rules):
            raise ScenarioError(
                "network: a limit is for the long run, so remove the changes and cuts, or use `h2coord sweep`."
            )
