"""The keys of an exported file that no law needs: what `--simulate` and the report on a fleet's logs take from it."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from h2coord.scenario.scenario import Scenario

STUDY_KEYS = ("scenario", "simulation")
# These describe a run, and are not true of a fleet in the field.
_RUN_ONLY_KEYS = ("total", "disturbance", "plants", "external", "departures", "on_lost")


def study_keys(scenario: "Scenario") -> dict[str, Any]:
    """This loads SciPy."""
    from h2coord.scenario.writing import to_toml

    resolved = dict(scenario.resolved)
    resolved["agents"] = {key: value for key, value in resolved["agents"].items() if key not in _RUN_ONLY_KEYS}
    resolved["network"] = {}
    resolved["run"] = {key: value for key, value in resolved["run"].items() if key in ("tick", "allow_unstable")}
    simulation = [_simulation_of(scenario, number) for number in range(len(scenario.kinds))]
    return {"scenario": to_toml(resolved), "simulation": simulation}


def _simulation_of(scenario: "Scenario", number: int) -> dict[str, Any]:
    """One kind's noise and start. `noise` is a root of the covariance of one tick's unit noise."""
    kind = scenario.kinds[number]
    local, agents = scenario.fleet.kinds[number]
    arrays = {"noise": local.step.noise, "scale": np.sqrt(scenario.fleet.intensity[agents])}
    if kind.x0 is not None:
        arrays["x0"] = kind.x0
    if local.filter:
        arrays["reading_noise"] = np.linalg.cholesky(local.filter.sensor.V / local.tick_s)
    return {name: array.tolist() for name, array in arrays.items()}
