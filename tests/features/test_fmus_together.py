"""Drawn scenarios whose agents have their own design as an FMU, held to the plain loop."""

from pathlib import Path

import numpy as np
import plain_figures
import pytest
from built_fmus import compiled, write_fmu
from drawn_scenarios import draw
from listed_refusals import listed_for
from plain_loop import MessageLog, PlainRun

import h2coord
from h2coord.common.stacks import of_agents


def can_have_fmus(scenario):
    return not listed_for(scenario) and len(scenario.get("kinds", [])) < 2


def linear_fmu(states, inputs, disturbances):
    width = states + inputs + disturbances
    arrays = [
        ("x", 0, states, 'causality="output" initial="exact"'),
        ("u", states, inputs, 'causality="input"'),
        ("w", states + inputs, disturbances, 'causality="input"'),
        ("S", width, states * width, 'causality="parameter"'),
    ]
    variables = "".join(
        f'<Float64 name="{name}" valueReference="{place}" {role} start="0"><Dimension start="{size}"/></Float64>'
        for name, place, size, role in arrays
    )
    library = compiled(Path(__file__).with_name("linear.c"), 3, N=states, WIDTH=width)
    return write_fmu("linear.fmu", 3, variables, library)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [seed for seed in range(10) if can_have_fmus(draw(seed))])
def test_a_drawn_scenario_with_fmus(seed):
    scenario = draw(seed)
    loaded = h2coord.load(scenario)
    design = loaded.plant_section.physical
    model = linear_fmu(design.n, design.m, design.Bw.shape[-1])
    plants = list(scenario["agents"].get("plants", []))
    taken = {agent for true in loaded.agents.plants for agent in true.agents}
    for agent in set(range(loaded.agents.count)) - taken:
        S = np.hstack([of_agents(matrix, agent) for matrix in (design.A, design.Bu, design.Bw)])
        plants.append({"agents": [agent], "model": model, "parameters": {"S": S}})

    result = h2coord.run(scenario, {"agents.plants": plants, "run.log_messages": True})
    plain = PlainRun(scenario, MessageLog(result.message_log, scenario["run"]["tick"]))
    assert not [warning for warning in result.warnings if "linear.fmu" in warning]
    expected = plain_figures.traces(plain)
    for name in ("x", "u"):
        size = np.nanmax(np.abs(expected[name]))
        np.testing.assert_allclose(result.traces[name], expected[name], rtol=0, atol=1e-6 * size + 1e-12)
