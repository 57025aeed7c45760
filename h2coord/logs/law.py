"""What the law's file says of the fleet.

The law's own keys give the weights, the limits and the timing, and the id in the logs vouches for them. Only the cost
and the design's figures need the file's `scenario`, which the id does not cover. A scenario can name files and code, so
this one is parsed only if it names neither, and is used only if it gives the law's own plants.
"""

import math
import tomllib
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.devices.exported import ExportedLaw
from h2coord.devices.programs.base import LawFile
from h2coord.devices.study import study_keys
from h2coord.errors import ScenarioError
from h2coord.logs.files import LogFolder, printable
from h2coord.scenario.scenario import Scenario, parse_scenario
from h2coord.scenario.source import Source
from h2coord.scenario.writing import to_toml
from h2coord.theory.design import Design

_TABLES = {"plant", "platoon", "kinds", "agents", "exchange", "run"}
# The keys through which a scenario can name a file or code, apart from `exchange.law`.
_OUTSIDE_KEYS = {"file", "keys", "system", "plants", "aggregator"}
_SHORTEST_TICK_S = 1e-9
_LONGEST_TICK_S = 1e9


@dataclass(frozen=True)
class FleetLaw:
    id: str
    exported: ExportedLaw
    weight_norm: float
    """The scenario's own weights are this times μ."""
    scenario_toml: str
    design: Design
    cost_factors: list[Floats] | None
    """For each kind, shared or as a stack: a tick costs |factor [x; u]|²."""
    penalty: float | None = None
    why_no_cost: str | None = None

    @property
    def tick_s(self) -> float:
        return self.exported.design.kinds[0].tick_s

    @property
    def delay(self) -> int:
        return self.exported.design.kinds[0].delay

    @property
    def round_trip(self) -> int:
        """The most ticks from a stamp until its broadcast is due, if the downlink is prompt."""
        return max(self.delay, self.exported.design.deadline)


def read_law(folder: Path, logs: LogFolder) -> FleetLaw:
    file = _find_file(folder, logs)
    exported = file.exported
    weight_norm = exported.design.weight_norm
    if math.isnan(weight_norm):  # An earlier release left it out. This is right for the default weights.
        weight_norm = math.sqrt(exported.design.count)

    why_no_cost = "the law's file is of an earlier release, and has no scenario"
    if "scenario" in file.keys:
        try:
            return _with_scenario(file, weight_norm)
        except Exception as error:  # Whatever is wrong with the scenario, the rest of the report does not need it.
            why_no_cost = f"the scenario in the law's file cannot be used ({printable(error).rstrip('.')})"
    unknown: dict[str, Any] = dict.fromkeys(field.name for field in fields(Design))
    design = replace(Design(**unknown), weights=exported.design.weights, why_no_cost=why_no_cost, warnings=[])
    return FleetLaw(file.id, exported, weight_norm, _outline(exported, weight_norm), design, None, None, why_no_cost)


def _find_file(folder: Path, logs: LogFolder) -> LawFile:
    """Go by the contents and not by the name. A copy with a scenario is the better one."""
    without_scenario = None
    problem = ""
    for path in sorted(logs.law_files, key=lambda path: logs.law not in path.name):
        try:
            file = LawFile.read(path)
            _check_names_and_tick(file, path)
        except (ScenarioError, RecursionError) as error:
            problem = problem or f" {printable(error, 400)}"
            continue
        if file.id == logs.law and "scenario" in file.keys:
            return file
        if file.id == logs.law:
            without_scenario = file
    if without_scenario is None:
        raise ScenarioError(
            f"{folder} has logs of the law {logs.law}, but no file of that law, which holds the weights. Copy the file "
            f"that the programs were given into the folder, as law-{logs.law}.json.{problem}"
        )
    return without_scenario


def _check_names_and_tick(file: LawFile, path: Path) -> None:
    """Check what only a report needs, and so the law's own reader lets pass."""
    is_sound = _SHORTEST_TICK_S <= file.tick_s <= _LONGEST_TICK_S
    for kind, design in zip(file.exported.kinds, file.exported.design.kinds, strict=True):
        is_sound &= len(kind.state_names) == design.states and len(kind.input_names) == design.inputs
    if not is_sound:
        raise ScenarioError(f"{path} is damaged: its tick is out of range, or its names do not fit its matrices.")


def _with_scenario(file: LawFile, weight_norm: float) -> FleetLaw:
    exported = file.exported
    document = tomllib.loads(file.keys["scenario"])
    _check_self_contained(document, exported)
    scenario = parse_scenario(Source(printable(exported.name), document, Path()))
    _check_same_law(scenario, exported, weight_norm)
    factors = [local.step.cost for local, _ in scenario.fleet.kinds]
    scenario_toml = study_keys(scenario)["scenario"]
    return FleetLaw(file.id, exported, weight_norm, scenario_toml, scenario.design, factors, scenario.penalty)


def _check_self_contained(document: dict[str, Any], exported: ExportedLaw) -> None:
    if document.keys() - _TABLES or _has_outside_key(document) or document["exchange"]["law"] != exported.design.law:
        raise ValueError("it names a file, code, a network or another law, and `h2coord export` writes none of those")
    # The count decides how much memory the parsing takes.
    if sum(table["count"] for table in document.get("kinds", [document["agents"]])) != exported.design.count:
        raise ValueError("it has another number of agents than the law")


def _has_outside_key(value: Any) -> bool:
    if isinstance(value, dict):
        return any(key.lower() in _OUTSIDE_KEYS or _has_outside_key(inner) for key, inner in value.items())
    return isinstance(value, list) and any(map(_has_outside_key, value))


def _check_same_law(scenario: Scenario, exported: ExportedLaw, weight_norm: float) -> None:
    ours = scenario.law_design
    theirs = exported.design
    pairs: list[tuple[Any, Any]] = [(ours.weight_norm * ours.weights, weight_norm * theirs.weights)]
    for our_kind, their_kind in zip(ours.kinds, theirs.kinds, strict=True):
        for name in ("tick_s", "period", "delay", "A", "Bu", "gain"):
            pairs.append((getattr(our_kind, name), getattr(their_kind, name)))
    for our_value, their_value in pairs:
        is_same_shape = np.shape(our_value) == np.shape(their_value)
        if not (is_same_shape and np.abs(our_value - their_value).max() <= 1e-6 * np.abs(their_value).max()):
            raise ValueError("it does not give this law's weights, plants, gains and times")


def _outline(exported: ExportedLaw, weight_norm: float) -> str:
    """Write as much of a scenario as the law's own keys tell. A report takes its setting from that."""
    design = exported.design
    first = design.kinds[0]
    members = []
    for kind, local in zip(exported.kinds, design.kinds, strict=True):
        weights = np.array([float(f"{weight:.12g}") for weight in weight_norm * local.weights])
        plant = {"F_bar": kind.F_bar} if kind.F_bar.any() else {}
        members.append({"name": printable(kind.name), "count": local.size, "weights": weights, "plant": plant})

    exchange = {
        "law": design.law,
        "hold": "zoh" if first.control_step > 1 else "optimal",
        "period": first.period * first.tick_s,
        "delay": first.delay * first.tick_s,
    }
    if first.plan:
        exchange["plan"] = first.plan * first.tick_s
    tables: dict[str, Any] = {"agents": {"count": design.count}, "exchange": exchange, "run": {"tick": first.tick_s}}
    if len(members) > 1:
        tables["kinds"] = members
    else:
        tables["agents"]["weights"] = members[0]["weights"]
        tables["plant"] = members[0]["plant"]
    return f"# The law's file has no scenario that can be used. This is only what its keys tell.\n{to_toml(tables)}"
