"""Design the H²-optimal coordination law, and run it over a real network."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from h2coord.api.client import ExternalAgent, connect
    from h2coord.api.functions import compare, limit, load_result, run, run_async, start, sweep
    from h2coord.api.handle import Run, RunFailedError
    from h2coord.api.relays import Relay, relay
    from h2coord.api.viewing import Comparison, Result, Sweep
    from h2coord.devices.aggregator import Aggregator
    from h2coord.devices.controller import Controller
    from h2coord.devices.exporting import export
    from h2coord.errors import HubLostError, MessageError, ScenarioError
    from h2coord.laws.user.aggregator import Reports
    from h2coord.laws.user.observations import Observation, Observations
    from h2coord.metrics.record import State
    from h2coord.scenario.loading import design, load
    from h2coord.scenario.scenario import Scenario
    from h2coord.sweeps.parameter_limit import ParameterLimit
    from h2coord.sweeps.tolerances import Limit
    from h2coord.theory.design import Design

__all__ = [
    "Aggregator",
    "Comparison",
    "Controller",
    "Design",
    "ExternalAgent",
    "HubLostError",
    "Limit",
    "MessageError",
    "Observation",
    "Observations",
    "ParameterLimit",
    "Relay",
    "Reports",
    "Result",
    "Run",
    "RunFailedError",
    "Scenario",
    "ScenarioError",
    "State",
    "Sweep",
    "compare",
    "connect",
    "design",
    "export",
    "limit",
    "load",
    "load_result",
    "relay",
    "run",
    "run_async",
    "start",
    "sweep",
]

# Four subpackages lie beside this folder, and are linked into it. A clone on Windows may lack the links.
if not (Path(__file__).parent / "agents").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

# Names load on first use, so that `--help` is instant and a worker never imports SciPy.
_HOMES = {
    "Aggregator": "devices.aggregator",
    "Comparison": "api.viewing",
    "Controller": "devices.controller",
    "Design": "theory.design",
    "ExternalAgent": "api.client",
    "HubLostError": "errors",
    "Limit": "sweeps.tolerances",
    "MessageError": "errors",
    "Observation": "laws.user.observations",
    "Observations": "laws.user.observations",
    "ParameterLimit": "sweeps.parameter_limit",
    "Relay": "api.relays",
    "Reports": "laws.user.aggregator",
    "Result": "api.viewing",
    "Run": "api.handle",
    "RunFailedError": "api.handle",
    "Scenario": "scenario.scenario",
    "ScenarioError": "errors",
    "State": "metrics.record",
    "Sweep": "api.viewing",
    "connect": "api.client",
    "design": "scenario.loading",
    "export": "devices.exporting",
    "load": "scenario.loading",
    "relay": "api.relays",
}

if TYPE_CHECKING:
    __version__: str
else:  # Hidden from type checkers, so that a misspelt name is an error.

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("h2coord")
        if name not in __all__:
            raise AttributeError(f"module 'h2coord' has no attribute {name!r}")
        return getattr(importlib.import_module(f"h2coord.{_HOMES.get(name, 'api.functions')}"), name)


def __dir__() -> list[str]:
    return __all__
