"""The points of a sweep, checked, and given one tick and one duration so that all see the same disturbances.

A `Study` is what the user asked for: a scenario, the values of some keys, and seeds. `make_grid` turns it into a `Grid`
before anything runs. A point is one combination of the values, with the last key changing fastest. A run is one point
with one seed, and its number is the point's number times the number of seeds, plus the seed's index.

- Every point is parsed. A mistyped point stops the sweep. A point outside the theory stays, and gets a failed row.
- The tick, the duration and the warm-up that the user left open are chosen once, to suit every point.
- The fingerprint is a hash of the keys, the seeds, and each point's resolved scenario and user's code. A stored sweep
  is resumed only if its fingerprint is the same, so the bytes that go into the hash must never change.
"""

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
MAX_SEED = 2**53  # Up to here, a float holds every whole number.
# The keys of [run] that all points share, unless the user varies them.
RUN_TIMES = ("tick", "duration", "warmup")


@dataclass(frozen=True)
class Study:
    """What the user asked for."""

    source: Source
    vary: Mapping[str, Iterable[Any]]
    seeds: int | Iterable[int] = 1
    """The seeds, or how many to take from the scenario's own seed upwards."""
    theory_only: bool = False
    compares: bool = False


@dataclass(frozen=True)
class Grid:
    """A study whose points have been checked, and are ready to run."""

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
    """Loads the user's plug-ins, for all points."""
    batch_edges: list[int] | None
    """In a comparison whose runs all measure the same ticks."""
    kept: dict[int, Scenario]
    """The parsed scenarios of the first points, by number. The others are parsed again when they are needed."""

    def points(self) -> Iterator[tuple[int, dict[str, Any], dict[str, Label]]]:
        """Yield each point's number, settings and labels."""
        return zip(itertools.count(), combinations(self.axes), combinations(self.labels))

    def scenario(self, number: int, settings: Mapping[str, Any]) -> Scenario:
        return self.kept.get(number) or parse_scenario(self.source.overridden(settings))


def combinations(axes: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values()))


def make_grid(study: Study) -> Grid:
    """Check a study, and give its points common times. Raises `ScenarioError` if it cannot be run."""
    study = _with_lists(study)
    axes = {key: list(axis) for key, axis in study.vary.items()}
    has_open_times = len(times_set_by_user(study.source, axes)) < len(RUN_TIMES)
    if has_open_times:
        source = study.source.overridden(_common_timing(study.source, axes))
        return _checked_grid(study, source, axes)

    # The user gave all the times, so `_common_timing`, which parses every point, is needed only to explain a refusal.
    try:
        return _checked_grid(study, study.source, axes)
    except ScenarioError:
        _common_timing(study.source, axes)  # If the tick is at fault, this raises an error with one that suits all.
        raise


def _checked_grid(study: Study, source: Source, axes: dict[str, list[Any]]) -> Grid:
    """Parse every point once, and gather from it all that the grid needs."""
    preamble = repr((list(axes), study.seeds, study.theory_only))
    if study.compares:
        preamble += "compares"
    # The fingerprint is one of two hashes, and which is known only once every point is parsed. It normally covers the
    # values' labels. But the label of a user's object may differ from one process to the next, so if any point has a
    # plug-in, a digest of the values themselves takes the labels' place.
    hash_with_labels = hashlib.sha256(preamble.encode())
    hash_without_labels = hashlib.sha256(preamble.encode())

    code = UserCode(source.folder)
    real_time = False
    has_code = False
    compared_timings = []
    kept: dict[int, Scenario] = {}
    room = KEPT_VALUES
    for number, (settings, scenario) in enumerate(_parse_points(source, axes)):
        hash_with_labels.update(repr([plain_label(value) for value in settings.values()]).encode())
        if not scenario:  # The point is outside the theory.
            continue
        point_identity = _identity(scenario, None if study.theory_only else code).encode()
        hash_with_labels.update(point_identity)
        hash_without_labels.update(point_identity)

        real_time |= scenario.options.clock == "real"
        has_code |= bool(scenario.plugins)
        if study.compares:
            compared_timings.append(scenario.timing)
        room -= _size(scenario)
        if room > 0 or not kept:  # The first scenario is kept whatever its size.
            kept[number] = scenario

    if has_code:
        hash_without_labels.update(CodeDigest(axes).digest.encode())
        fingerprint = hash_without_labels.hexdigest()
    else:
        fingerprint = hash_with_labels.hexdigest()

    first = next(iter(kept.values()))
    if isinstance(study.seeds, int):
        seeds = [first.options.seed + offset for offset in range(study.seeds)]
    else:
        seeds = list(study.seeds)

    # A comparison pairs its runs' costs batch by batch, which it can do only if all measure the same ticks.
    measured_windows = {(timing.tick_s, timing.warmup, timing.ticks) for timing in compared_timings}
    return Grid(
        study=study,
        source=source,
        axes=axes,
        seeds=seeds,
        first=first,
        real_time=real_time,
        fingerprint=fingerprint,
        labels={key: labels(axis) for key, axis in axes.items()},
        code=code,
        batch_edges=common_batch_edges(compared_timings) if len(measured_windows) == 1 else None,
        kept=kept,
    )


def _with_lists(study: Study) -> Study:
    """Return the study with each key's values as a list, and its seeds as a checked list or number."""
    axes = {key: _as_list(key, axis) for key, axis in study.vary.items()}
    seeds = axes.pop("run.seed", study.seeds)
    if isinstance(seeds, Iterable):
        seeds = [parse_argument("seeds", seed, values.whole(0, MAX_SEED)) for seed in _as_list("seeds", seeds)]
        seed_count = len(seeds)
    else:
        seeds = parse_argument("seeds", seeds, values.whole(1, limits.SWEEP_RUNS))
        seed_count = seeds

    if study.compares and not _is_comparable(axes):
        raise ScenarioError(
            "A comparison needs one key with two or more different values, as in --vary exchange.hold=optimal,zoh. "
            "For several keys use a sweep, and for several seeds --seeds."
        )
    if not axes:
        raise ScenarioError("A sweep needs a key to vary, other than the seed. Add, say, --vary exchange.delay=0,0.5,1")
    runs = math.prod(map(len, axes.values())) * seed_count
    if runs > limits.SWEEP_RUNS:
        raise ScenarioError(
            f"The sweep has {runs:,} runs, and the limit is {limits.SWEEP_RUNS:,}. Use fewer values or seeds."
        )
    return replace(study, vary=axes, seeds=seeds)


def _is_comparable(axes: dict[str, list[Any]]) -> bool:
    """Whether there is just one key, and it has two or more values, which all differ."""
    if len(axes) != 1:
        return False
    (axis,) = axes.values()
    return len(axis) >= 2 and len(set(labels(axis))) == len(axis)


def _size(scenario: Scenario) -> int:
    """Estimate how many numbers a scenario holds once it is designed."""
    agents = scenario.agents
    states = sum(kind.plant.n for kind in scenario.kinds)
    fixed_part = 5000
    design_matrices = 50 * states**2

    per_agent = 5 + states
    if any(kind.plant.is_stack for kind in scenario.kinds):  # Each agent then has its own plant and design.
        per_agent += design_matrices
    if scenario.penalty is not None:  # Each agent may then have its own gains for each tick of a delay and a period.
        per_agent += (scenario.timing.delay + scenario.timing.period) * states

    records = sum(series.values.size for series in (agents.disturbance, agents.total) if series)
    latencies = [rule.settings.get(Latency.key) for rules in scenario.network.values() for rule in rules]
    # A trace is held twice: in seconds and in ticks.
    traces = 2 * sum(model.samples.size for model in latencies if model and model.samples is not None)
    return fixed_part + design_matrices + agents.count * per_agent + records + traces


def _as_list(key: str, axis: Iterable[Any]) -> list[Any]:
    """Return a key's values as a list. An endless iterable is cut off just past the limit on runs."""
    if isinstance(axis, str) or not isinstance(axis, Iterable):
        raise ScenarioError(f"{key} = {shown(axis)}: a sweep needs a list of values for this key.")
    listed = list(itertools.islice(axis, limits.SWEEP_RUNS + 1))
    if not listed:
        raise ScenarioError(f"{key}: there are no values to sweep over. Give at least one.")
    return listed


def _parse_points(source: Source, axes: dict[str, list[Any]]) -> Iterator[tuple[dict[str, Any], Scenario | None]]:
    """Yield each point's settings and scenario.

    A point outside the theory is a finding, and gives None, unless all points are outside. A mistyped point raises.
    """
    first_refusal = None
    any_within_theory = False
    for settings in combinations(axes):
        try:
            scenario = parse_scenario(source.overridden(settings))
        except ScenarioError as error:
            if not isinstance(error.__cause__, AssumptionError):
                raise
            first_refusal = first_refusal or error
            yield settings, None
            continue
        if scenario.agents.external:
            raise ScenarioError("agents.external: nothing would fill these slots in a sweep. Remove the key.")
        any_within_theory = True
        yield settings, scenario
    if first_refusal and not any_within_theory:
        raise first_refusal


def times_set_by_user(source: Source, axes: Mapping[str, Any]) -> set[str]:
    """Return those of `RUN_TIMES` that the user has set or varies."""
    run = source.document.get("run")
    run_table = run if isinstance(run, Mapping) else {}
    return {key for key in RUN_TIMES if f"run.{key}" in axes or run_table.get(key) is not None}


def _common_timing(source: Source, axes: dict[str, list[Any]]) -> dict[str, float]:
    """Return settings for a tick that suits every point, and for the longest duration and warm-up that any needs."""
    if "run.tick" in axes or "run" in axes:  # Each point then has its own tick.
        return {}
    chosen = times_set_by_user(source, axes)

    # Each of these times, in seconds, must be a whole number of ticks. 0 stands for a time that a point lacks.
    times: set[float] = set()
    finest_tick = math.inf
    longest = {"duration": 0.0, "warmup": 0.0}
    # With run.tick taken out, each point chooses a tick that suits it.
    for _, scenario in _parse_points(source.overridden({"run.tick": None}), axes):
        if not scenario:
            continue
        resolved = scenario.resolved
        times |= {resolved["exchange"].get(key, 0) for key in ("period", "delay", "deadline")}
        # A duration or a warm-up counts only if the user chose it, and then as it was before any rounding.
        times |= {scenario.timing.given_s[key] or 0 for key in ("duration", "warmup") if key in chosen}
        times.add(resolved["agents"].get("disturbance", {}).get("interval", 0))
        finest_tick = min(finest_tick, scenario.timing.tick_s)
        longest = {key: max(time, resolved["run"][key]) for key, time in longest.items()}
    times.discard(0)

    if "tick" in chosen:
        tick = parse_argument("run.tick", source.document["run"]["tick"], values.positive_seconds)
        _check_tick_divides(tick, times)
    else:
        tick = dividing_tick(sorted(times), finest_tick)

    settings = {"run.tick": tick}
    # If the duration varies, a warm-up that suits the longest run could outlast the shortest.
    if "run.duration" not in axes:
        for key, time in longest.items():
            if key not in chosen:
                settings[f"run.{key}"] = ticks_to_reach(time, tick) * tick
    return settings


def _check_tick_divides(tick: float, times: set[float]) -> None:
    """Refuse the user's tick unless every time is a multiple of it, and suggest a finer tick or rounder times."""
    # With the user's tick among the times, the answer is that very tick if it divides the others, and else a finer one.
    working_tick = dividing_tick(sorted(times | {tick}), tick)
    if math.isclose(working_tick, tick):
        return
    if is_practical(working_tick, tick, max(times)):
        fix = f"Add --set run.tick={working_tick:.12g}"
    else:
        worst = max(times, key=lambda time: abs(time - nearest_multiple(time, tick)))
        fix = f"Round them, as {worst:.12g} to {nearest_multiple(worst, tick):.12g}."
    raise ScenarioError(f"run.tick = {tick:.12g}: not every time in the sweep is a multiple of it. {fix}")


def _identity(scenario: Scenario, code: UserCode | None) -> str:
    """Return text that stands for a point's settings, and for its plug-ins' code unless `code` is None."""
    settings = identity(scenario.resolved)
    digests = [_digest(plugin, code) for plugin in scenario.plugins] if code else []
    return repr((settings, digests))


def _digest(plugin: Plugin, code: UserCode) -> str | None:
    try:
        return code.load(plugin).code_digest.digest
    except ScenarioError:  # Its runs will fail, and say why.
        return None
