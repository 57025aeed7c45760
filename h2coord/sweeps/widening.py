"""A sweep with more values, keys or seeds than the one in its folder keeps the runs that are done.

The new study is cut down to the stored values and seeds. If that part has the stored fingerprint, then the stored runs
are runs of the new sweep too, and only their numbers change.

A `Study` is what the user asked for, and a `Grid` is that study once it is checked and has common times. A fingerprint
is a hash of the keys, the seeds, and each point's scenario and code. A label is a value as the table shows it.
"""

import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from h2coord.errors import ScenarioError
from h2coord.results.formats import read_header
from h2coord.scenario.table import shown
from h2coord.sweeps.grid import RUN_TIMES, Grid, Study, combinations, make_grid, times_set_by_user
from h2coord.sweeps.journal import HEADER, NarrowerSweep
from h2coord.sweeps.labels import Label


def widened(grid: Grid, folder: Path) -> tuple[Grid, NarrowerSweep | None]:
    """Return the grid to run and, if the folder holds a part of that grid, where the folder's runs belong in it."""
    if not (folder / HEADER).is_file():
        return grid, None
    stored = read_header(folder / HEADER)
    if stored["fingerprint"] == grid.fingerprint:
        return grid, None
    why_not_wider = _why_not_wider(grid, stored)
    if why_not_wider:
        raise _refusal(folder, why_not_wider)

    stored_run = tomllib.loads(stored["scenario"])["run"]  # The [run] table of the stored sweep's first point.
    study = _with_stored_times(grid, stored_run)
    stored_part, fixed_labels = _find_stored_part(study, grid, stored, folder)
    try:
        wider = make_grid(study)
    except ScenarioError:
        raise ScenarioError(
            f"The runs in {folder} have a tick of {stored_run['tick']:g} s, which does not suit the new values. "
            "Name another folder, or run them all again with --overwrite."
        ) from None
    # A comparison pairs costs batch by batch, so its batches must not move. A plain sweep has None for both.
    if wider.batch_edges != stored_part.batch_edges:
        raise _refusal(folder, "its runs were measured in batches that do not suit the new values.")

    # Runs are numbered point by point, with the seed changing fastest. Stored run i becomes run `new_numbers[i]`.
    stored_labels = stored["axes"]
    keys = list(wider.axes)
    seeds = [None] if study.theory_only else wider.seeds
    number_of_run = {run: number for number, run in enumerate(_runs(wider.labels, keys, {}, seeds))}
    new_numbers = [number_of_run[run] for run in _runs(stored_labels, keys, fixed_labels, stored["seeds"])]
    return wider, NarrowerSweep(stored["fingerprint"], new_numbers, fixed_labels)


def _with_stored_times(grid: Grid, stored_run: dict[str, Any]) -> Study:
    """Return the grid's study with the stored tick, duration and warm-up, where the user has left those open.

    Runs share their disturbances only at the same tick, and are comparable only over the same window.
    """
    study = grid.study
    open_times = set(RUN_TIMES) - times_set_by_user(study.source, grid.axes)
    if "run.duration" in grid.axes or "run.tick" in grid.axes:  # The points then have no window in common.
        open_times &= {"tick"}
    settings = {f"run.{key}": stored_run[key] for key in sorted(open_times)}
    return replace(study, source=study.source.overridden(settings))


def _find_stored_part(study: Study, grid: Grid, stored: dict[str, Any], folder: Path) -> tuple[Grid, dict[str, Label]]:
    """Return the part of the study that is the stored sweep, and the labels that it has for the new keys."""
    # The stored runs had one value for each new key, and each combination of the listed values is tried for that.
    new_keys = {key: list(range(len(axis))) for key, axis in grid.axes.items() if key not in stored["axes"]}
    for indices in combinations(new_keys):
        source = study.source.overridden({key: grid.axes[key][index] for key, index in indices.items()})
        part = _matching_part(replace(study, source=source), grid, stored)
        if part:
            return part, {key: grid.labels[key][index] for key, index in indices.items()}

    why = "the settings differ, or your own law, plant or aggregator does."
    if new_keys:
        why += f" A new key must list the value that those runs had, as {next(iter(new_keys))} may not."
    raise _refusal(folder, why)


def _why_not_wider(grid: Grid, stored: dict[str, Any]) -> str | None:
    """Say what the stored sweep has that the new grid would lose, if anything."""
    if (stored.get("kind") == "comparison") != grid.study.compares:
        return f"it is a {'sweep' if grid.study.compares else 'comparison'}, whose runs are measured in other batches."
    stored_is_theory_only = stored["seeds"] == [None]
    if stored_is_theory_only != grid.study.theory_only:
        return f"it was made {'without' if grid.study.theory_only else 'with'} --theory-only."
    for key, cells in stored["axes"].items():
        missing = [cell for cell in cells if cell not in grid.labels.get(key, ())]
        if missing:
            return f"it has {key} = {shown(missing[0])}. To keep its runs, vary all of its values too."
    if not stored_is_theory_only and not set(stored["seeds"]) <= set(grid.seeds):
        return f"it has the seeds {shown(stored['seeds'])}. To keep its runs, give those too, as with --seeds."
    return None


def _refusal(folder: Path, why: str) -> ScenarioError:
    return ScenarioError(f"{folder} holds another sweep: {why} Or name another folder, or replace it with --overwrite.")


def _matching_part(study: Study, grid: Grid, stored: dict[str, Any]) -> Grid | None:
    """Cut the study down to the stored values and seeds, and return that grid if it has the stored fingerprint."""
    # The fingerprint depends on how the values and seeds were written, so each way is tried. A range gives 1.0 where a
    # list gave 1, and seeds are either a number or a list.
    new_spelling = {}
    stored_spelling = {}
    for key, cells in stored["axes"].items():
        # `cells` are the stored labels. These are the new grid's values that have those labels.
        axis = [grid.axes[key][grid.labels[key].index(cell)] for cell in cells]
        new_spelling[key] = axis
        # A label that is a number can serve as the value. One that is text only describes its value.
        stored_spelling[key] = [
            value if isinstance(cell, str) else cell for cell, value in zip(cells, axis, strict=True)
        ]
    seed_spellings = [study.seeds] if study.theory_only else [len(stored["seeds"]), stored["seeds"]]

    for vary in (stored_spelling, new_spelling):
        for seeds in seed_spellings:
            try:
                part = make_grid(replace(study, vary=vary, seeds=seeds))
            except ScenarioError:
                return None
            if part.fingerprint == stored["fingerprint"]:
                return part
    return None


def _runs(
    labels: dict[str, list[Label]], keys: list[str], fixed_labels: dict[str, Label], seeds: list[Any]
) -> Iterator[tuple[Any, ...]]:
    """Yield each run's labels in the order of `keys`, followed by its seed."""
    for varied_labels in combinations(labels):
        point_labels = varied_labels | fixed_labels
        point = [point_labels[key] for key in keys]
        for seed in seeds:
            yield (*point, seed)
