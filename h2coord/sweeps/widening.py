"""A sweep with more values, keys or seeds than the one in its folder keeps the runs that are done."""

import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from h2coord.errors import ScenarioError
from h2coord.results.formats import read_header
from h2coord.scenario.table import shown
from h2coord.sweeps.grid import Grid, Study, combinations, given_times, make_grid
from h2coord.sweeps.journal import HEADER, Earlier
from h2coord.sweeps.labels import Label


def widened(grid: Grid, folder: Path) -> tuple[Grid, Earlier | None]:
    """The grid to run, and which of the folder's runs are among its own if the folder holds a part of it."""
    if not (folder / HEADER).is_file() or (stored := read_header(folder / HEADER))["fingerprint"] == grid.fingerprint:
        return grid, None
    if lack := _lack(grid, stored):
        raise _refusal(folder, lack)
    keys = stored["axes"].keys()
    # Runs share their disturbances only at the same tick, and are comparable only over the same window.
    study, run = grid.study, tomllib.loads(stored["scenario"])["run"]
    free = {"tick", "duration", "warmup"} - given_times(study.source, grid.axes)
    if "run.duration" in grid.axes or "run.tick" in grid.axes:
        free &= {"tick"}
    study = replace(study, source=study.source.overridden({f"run.{key}": run[key] for key in sorted(free)}))
    added = {key: list(range(len(listed))) for key, listed in grid.axes.items() if key not in keys}
    for indices in combinations(added):
        source = study.source.overridden({key: grid.axes[key][index] for key, index in indices.items()})
        if part := _as_stored(replace(study, source=source), grid, stored):
            break
    else:
        also = f" A new key must list the value that those runs had, as {next(iter(added))} may not." if added else ""
        raise _refusal(folder, f"the settings differ, or your own law, plant or aggregator does.{also}")
    try:
        wider = make_grid(study)
    except ScenarioError:
        raise ScenarioError(
            f"The runs in {folder} have a tick of {run['tick']:g} s, which does not suit the new values. "
            "Name another folder, or run them all again with --overwrite."
        ) from None
    if wider.batch_edges != part.batch_edges:
        raise _refusal(folder, "its runs were measured in batches that do not suit the new values.")
    held = {key: grid.labels[key][index] for key, index in indices.items()}
    seeds = [None] if study.theory_only else wider.seeds
    numbers = {run: number for number, run in enumerate(_runs(wider.labels, wider.axes, {}, seeds))}
    moved = [numbers[run] for run in _runs(stored["axes"], wider.axes, held, stored["seeds"])]
    return wider, Earlier(stored["fingerprint"], moved, held)


def _lack(grid: Grid, stored: dict[str, Any]) -> str | None:
    """What the stored sweep has that this one would lose."""
    if (stored.get("kind") == "comparison") != grid.study.compares:
        return f"it is a {'sweep' if grid.study.compares else 'comparison'}, whose runs are measured in other batches."
    if (stored["seeds"] == [None]) != grid.study.theory_only:
        return f"it was made {'without' if grid.study.theory_only else 'with'} --theory-only."
    for key, cells in stored["axes"].items():
        if missing := [cell for cell in cells if cell not in grid.labels.get(key, ())]:
            return f"it has {key} = {shown(missing[0])}. To keep its runs, vary all of its values too."
    if not (grid.study.theory_only or set(stored["seeds"]) <= set(grid.seeds)):
        return f"it has the seeds {shown(stored['seeds'])}. To keep its runs, give those too, as with --seeds."
    return None


def _refusal(folder: Path, why: str) -> ScenarioError:
    return ScenarioError(f"{folder} holds another sweep: {why} Or name another folder, or replace it with --overwrite.")


def _as_stored(study: Study, grid: Grid, stored: dict[str, Any]) -> Grid | None:
    """The part of the study that the folder's sweep covers, if that is the very same sweep."""
    axes = stored["axes"].items()
    as_given = {key: [grid.axes[key][grid.labels[key].index(cell)] for cell in cells] for key, cells in axes}
    # A range gives 1.0 where a list gave 1, and the fingerprint tells those apart.
    as_labelled = {
        key: [value if isinstance(cell, str) else cell for cell, value in zip(cells, as_given[key], strict=True)]
        for key, cells in axes
    }
    for vary in (as_labelled, as_given):
        for seeds in [study.seeds] if study.theory_only else [len(stored["seeds"]), stored["seeds"]]:
            try:
                part = make_grid(replace(study, vary=vary, seeds=seeds))
            except ScenarioError:
                return None
            if part.fingerprint == stored["fingerprint"]:
                return part
    return None


def _runs(
    labels: dict[str, list[Label]], keys: dict[str, Any], held: dict[str, Label], seeds: list[Any]
) -> Iterator[tuple[Any, ...]]:
    """Each run's labels in the order of `keys`, and its seed."""
    return ((*((cells | held)[key] for key in keys), seed) for cells in combinations(labels) for seed in seeds)
