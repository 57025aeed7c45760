"""Design the H²-optimal coordination law, and run it over a real network."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from h2coord.agents.connection import HubLostError
    from h2coord.agents.custom import Observation
    from h2coord.api import design, limit, load, load_result, run, run_async, start, sweep
    from h2coord.client import ExternalAgent, connect
    from h2coord.handle import Run, RunFailedError
    from h2coord.launch.record import State
    from h2coord.scenario.scenario import Scenario
    from h2coord.scenario.table import ScenarioError
    from h2coord.study.result import Result
    from h2coord.study.sweep import Sweep
    from h2coord.study.tolerance import Limit
    from h2coord.theory.design import Design

__all__ = [
    "Design",
    "ExternalAgent",
    "HubLostError",
    "Limit",
    "Observation",
    "Result",
    "Run",
    "RunFailedError",
    "Scenario",
    "ScenarioError",
    "State",
    "Sweep",
    "connect",
    "design",
    "limit",
    "load",
    "load_result",
    "run",
    "run_async",
    "start",
    "sweep",
]

# In a clone's root, Python finds this folder before the installed package, and the other folders lie beside it.
if not (Path(__file__).parent / "theory").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

# Names load on first use, so that `--help` is instant and a worker never imports SciPy.
_HOMES = {
    "Design": "theory.design",
    "ExternalAgent": "client",
    "HubLostError": "agents.connection",
    "Observation": "agents.custom",
    "connect": "client",
    "Limit": "study.tolerance",
    "Sweep": "study.sweep",
    "Result": "study.result",
    "Run": "handle",
    "RunFailedError": "handle",
    "Scenario": "scenario.scenario",
    "ScenarioError": "scenario.table",
    "State": "launch.record",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("h2coord")
    if name not in __all__:
        raise AttributeError(f"module 'h2coord' has no attribute {name!r}")
    return getattr(importlib.import_module(f"h2coord.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
