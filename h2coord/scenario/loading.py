"""`load` and `design`. They are apart from the other public functions, so that they import nothing that a run needs."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from h2coord.errors import ScenarioError
from h2coord.scenario.scenario import Scenario, parse_scenario
from h2coord.scenario.source import Source, find_example, read_source
from h2coord.scenario.table import shown
from h2coord.theory.design import Design

ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str]
Overrides = Mapping[str, Any] | None


def find_source(scenario: ScenarioLike) -> Source:
    """Returns the unchecked document. A name is tried as a file, then as a result's folder, then as an example."""
    if isinstance(scenario, Scenario):
        return scenario.source
    if isinstance(scenario, Mapping):
        return Source("scenario", scenario, Path.cwd())
    if not isinstance(scenario, str | os.PathLike):
        raise ScenarioError(f"{shown(scenario)} is no scenario. Give a path, an example's name or a dictionary.")
    for path in (Path(scenario), Path(scenario, "scenario.toml")):
        if os.path.exists(path) and not path.is_dir():  # noqa: PTH110  Path.exists raises on an overlong name.
            return read_source(path)
    return read_source(find_example(os.fspath(scenario), "there is no such file or example"))


def load(scenario: ScenarioLike, overrides: Overrides = None) -> Scenario:
    """Read and check a scenario.

    Args:
        scenario: A TOML file, a shipped example's name, a result's folder, a dictionary of the same tables, or a
            `Scenario`.
        overrides: New values for dotted keys, as in `{"exchange.delay": 0.5}`. None removes a key.

    Returns:
        The scenario, which every other function accepts.

    Raises:
        ScenarioError: The input is wrong, or the plant is outside the theory. The message gives the key and the fix.

    Example:
        >>> h2coord.load("demo", {"agents.count": 3})
        <Scenario demo: 3 agents of 2 states>
    """
    if isinstance(scenario, Scenario) and not overrides:
        return scenario
    source = find_source(scenario).overridden(overrides or {})
    return parse_scenario(source)


def design(scenario: ScenarioLike, overrides: Overrides = None) -> Design:
    """Find the optimal law and its exact cost on a perfect network. Nothing is simulated.

    Agent i applies u = F̂ × its prediction of xᵢ − μᵢx̄. With ν agents, the total cost is (ν − 1) γα² + γ₀².

    Args:
        scenario: As for `load`.
        overrides: As for `load`.

    Returns:
        The gains and the costs.

    Raises:
        ScenarioError: As for `load`, or double precision cannot give the design.

    Example:
        >>> design = h2coord.design("demo", {"exchange.delay": 0.5})
        >>> round(design.gamma0_sq, 3), round(design.gamma_alpha_sq, 3)
        (6.0, 4.597)
    """
    return load(scenario, overrides).design
