"""The points of a sweep, checked, and given one tick and one duration so that all see the same disturbances."""

import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from h2coord.errors import ScenarioError
from h2coord.launch.code_digest import CodeDigest
from h2coord.launch.plan import common_batch_edges
from h2coord.launch.plugins import UserCode
from h2coord.netsim.impairments import Latency
from h2coord.scenario import limits, values
from h2coord.scenario.plugins import Plugin
from h2coord.scenario.scenario import Scenario, parse_scenario
from h2coord.scenario.source import Source
from h2coord.scenario.table import parse_argument, shown
from h2coord.scenario.timing import dividing_tick, is_practical, nearest_multiple, ticks_to_reach
from h2coord.scenario.writing import identity
from h2coord.sweeps.labels import Label, labels, plain_label
from h2coord.theory.plant import AssumptionError

# Checked scenarios are kept for their runs, up to so many numbers in all.
KEPT_VALUES = 10**7


@dataclass(frozen=True)
class Study:
    """What the user asked for."""

    source: Source
    vary: Mapping[str, Iterable[Any]]
    seeds: int | Iterable[int] = 1
    theory_only: bool = False
    compares: bool = False


@dataclass(frozen=True)
class Grid:
    study: Study
    """With its values as lists, and any `run.seed` among its seeds."""
    source: Source
    """With the common tick, duration and warm-up laid over it."""
    axes: dict[str, list[Any]]
    seeds: list[int]
    first: Scenario
    """The first point that is within the theory."""
    real_time: bool
    fingerprint: str
    """Equal for two sweeps only if they would give the same table."""
    labels: dict[str, list[Label]]
    """The axes as the table shows them."""
    code: UserCode
    batch_edges: list[int] | None
    """In a comparison whose runs all measure the same ticks."""
    kept: dict[int, Scenario]

    def points(self) -> Iterator[tuple[int, dict[str, Any], dict[str, Label]]]:
        """Each one's number, settings and labels."""
        return zip(itertools.count(), combinations(self.axes), combinations(self.labels))

    def scenario(self, number: int, settings: Mapping[str, Any]) -> Scenario:
        return self.kept.get(number) or parse_scenario(self.source.overridden(settings))


def combinations(axes: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values()))


def make_grid(study: Study) -> Grid:
    study, chosen = _listed_study(study)
    axes = {key: list(listed) for key, listed in study.vary.items()}
    if len(given_times(study.source, axes)) < 3:
        return _checked_grid(study, study.source.overridden(_common_timing(study.source, axes)), axes, chosen)
    try:
        return _checked_grid(study, study.source, axes, chosen)
    except ScenarioError:
        _common_timing(study.source, axes)  # If the tick is at fault, this says which one suits every point.
        raise


def _checked_grid(study: Study, source: Source, axes: dict[str, list[Any]], chosen: list[int]) -> Grid:
    seeds = study.seeds
    outline = repr((list(axes), seeds, study.theory_only)) + "compares" * study.compares
    # Stored sweeps are known by their labels. Those of the user's objects may differ from one process to the next.
    by_label, by_content = hashlib.sha256(outline.encode()), hashlib.sha256(outline.encode())
    code, real_time, has_code = UserCode(source.folder), False, False
    kept, timings, room = dict[int, Scenario](), [], KEPT_VALUES
    for number, (settings, scenario) in enumerate(_checked(source, axes)):
        by_label.update(repr([plain_label(value) for value in settings.values()]).encode())
        if scenario:
            real_time |= scenario.options.clock == "real"
            has_code |= bool(scenario.plugins)
            known_by = _identity(scenario, None if study.theory_only else code).encode()
            by_label.update(known_by)
            by_content.update(known_by)
            timings += [scenario.timing] * study.compares
            if (room := room - _size(scenario)) > 0 or not kept:
                kept[number] = scenario
    if has_code:
        by_content.update(CodeDigest(axes).digest.encode())
    first = next(iter(kept.values()))
    if isinstance(seeds, int):
        chosen = [first.options.seed + number for number in chosen]
    fingerprint = (by_content if has_code else by_label).hexdigest()
    cells = {key: labels(listed) for key, listed in axes.items()}
    windows = {(timing.tick_s, timing.warmup, timing.ticks) for timing in timings}
    edges = common_batch_edges(timings) if len(windows) == 1 else None
    return Grid(study, source, axes, chosen, first, real_time, fingerprint, cells, code, edges, kept)


def _listed_study(study: Study) -> tuple[Study, list[int]]:
    """And its seeds, which count from 0 if only their number is given."""
    axes = {key: _listed(key, given) for key, given in study.vary.items()}
    seeds = axes.pop("run.seed", study.seeds)
    if isinstance(seeds, Iterable):
        seeds = chosen = [parse_argument("seeds", seed, values.whole(0, 2**53)) for seed in _listed("seeds", seeds)]
    else:
        seeds = parse_argument("seeds", seeds, values.whole(1, limits.SWEEP_RUNS))
        chosen = list(range(seeds))
    if study.compares and (len(axes) != 1 or len(set(*map(labels, axes.values()))) < max(2, *map(len, axes.values()))):
        raise ScenarioError(
            "A comparison needs one key with two or more different values, as in --vary exchange.hold=optimal,zoh. "
            "For several keys use a sweep, and for several seeds --seeds."
        )
    if not axes:
        raise ScenarioError("A sweep needs a key to vary, other than the seed. Add, say, --vary exchange.delay=0,0.5,1")
    if (runs := math.prod(map(len, axes.values())) * len(chosen)) > limits.SWEEP_RUNS:
        raise ScenarioError(
            f"The sweep has {runs:,} runs, and the limit is {limits.SWEEP_RUNS:,}. Use fewer values or seeds."
        )
    return replace(study, vary=axes, seeds=seeds), chosen


def _size(scenario: Scenario) -> int:
    """Roughly how many numbers it holds once it is designed."""
    agents, states = scenario.agents, sum(kind.plant.n for kind in scenario.kinds)
    records = sum(series.values.size for series in (agents.disturbance, agents.total) if series)
    latencies = [rule.settings.get(Latency.key) for rules in scenario.network.values() for rule in rules]
    # A trace is held twice: in seconds and in ticks.
    traces = 2 * sum(model.samples.size for model in latencies if model and model.samples is not None)
    private = (scenario.timing.delay + scenario.timing.period) * states * (scenario.penalty is not None)
    return 5000 + 50 * states**2 + agents.count * (5 + states + private) + records + traces


def _listed(key: str, given: Iterable[Any]) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ScenarioError(f"{key} = {shown(given)}: a sweep needs a list of values for this key.")
    listed = list(itertools.islice(given, limits.SWEEP_RUNS + 1))
    if not listed:
        raise ScenarioError(f"{key}: there are no values to sweep over. Give at least one.")
    return listed


def _checked(source: Source, axes: dict[str, list[Any]]) -> Iterator[tuple[dict[str, Any], Scenario | None]]:
    """A point outside the theory is a finding, and gives None. A mistyped one stops the sweep."""
    refusal, any_sound = None, False
    for settings in combinations(axes):
        try:
            scenario = parse_scenario(source.overridden(settings))
        except ScenarioError as error:
            if not isinstance(error.__cause__, AssumptionError):
                raise
            refusal = refusal or error
            yield settings, None
            continue
        if scenario.agents.external:
            raise ScenarioError("agents.external: nothing would fill these slots in a sweep. Remove the key.")
        any_sound = True
        yield settings, scenario
    if refusal and not any_sound:
        raise refusal


def given_times(source: Source, axes: Mapping[str, Any]) -> set[str]:
    """Which of the tick, the duration and the warm-up the user has chosen."""
    run = source.document.get("run")
    return {
        key
        for key in ("tick", "duration", "warmup")
        if f"run.{key}" in axes or (isinstance(run, Mapping) and run.get(key) is not None)
    }


def _common_timing(source: Source, axes: dict[str, list[Any]]) -> dict[str, float]:
    if "run.tick" in axes or "run" in axes:
        return {}
    run, given = source.document.get("run"), given_times(source, axes)
    times: set[float] = set()
    finest, longest = math.inf, {"duration": 0.0, "warmup": 0.0}
    for _, scenario in _checked(source.overridden({"run.tick": None}), axes):
        if scenario:
            resolved = scenario.resolved
            times |= {resolved["exchange"].get(key, 0) for key in ("period", "delay", "deadline")}
            times |= {scenario.timing.given_s[key] or 0 for key in given & longest.keys()}
            times.add(resolved["agents"].get("disturbance", {}).get("interval", 0))
            finest = min(finest, scenario.timing.tick_s)
            longest = {key: max(time, resolved["run"][key]) for key, time in longest.items()}
    times.discard(0)
    if "tick" in given:
        assert isinstance(run, Mapping)
        tick = parse_argument("run.tick", run["tick"], values.positive_seconds)
        if not math.isclose(working := dividing_tick(sorted(times | {tick}), tick), tick):
            fix = f"Add --set run.tick={working:.12g}"
            if not is_practical(working, tick, max(times)):
                worst = max(times, key=lambda time: abs(time - nearest_multiple(time, tick)))
                fix = f"Round them, as {worst:.12g} to {nearest_multiple(worst, tick):.12g}."
            raise ScenarioError(f"run.tick = {tick:.12g}: not every time in the sweep is a multiple of it. {fix}")
    else:
        tick = dividing_tick(sorted(times), finest)
    # A warm-up that suits the longest run could outlast the shortest.
    free = [key for key in longest if key not in given and "run.duration" not in axes]
    return {"run.tick": tick, **{f"run.{key}": ticks_to_reach(longest[key], tick) * tick for key in free}}


def _identity(scenario: Scenario, code: UserCode | None) -> str:
    return repr((identity(scenario.resolved), [_digest(plugin, code) for plugin in scenario.plugins if code]))


def _digest(plugin: Plugin, code: UserCode) -> str | None:
    try:
        return code.load(plugin).contents.digest
    except ScenarioError:  # Its runs will fail, and say why.
        return None
