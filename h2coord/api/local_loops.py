"""A design's local loop as a python-control system: whose loop it is, and the names of its signals."""

import importlib
from typing import Any

from h2coord.errors import ScenarioError
from h2coord.scenario import values
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.table import parse_argument, shown
from h2coord.theory.local_loop import continuous_loop, sampled_loop
from h2coord.theory.plant import AssumptionError

_NO_SCENARIO = (
    "This design was stored or copied, and holds only figures. For a run's design, call "
    "h2coord.design(result.scenario).local_loop()."
)


def local_loop(
    scenario: Scenario | None, kind: str | int | None, agent: int | None, *, opened: bool, at_tick: bool
) -> Any:
    """Do the work of `Design.local_loop`."""
    if scenario is None:
        raise ScenarioError(_NO_SCENARIO)
    number, member = _choose_agent(scenario, kind, agent)
    control = _import_control()

    local, _ = scenario.fleet.kinds[number]
    if at_tick:
        system = sampled_loop(local, member, opened=opened)
    else:
        try:
            system = continuous_loop(local, member, opened=opened)
        except AssumptionError as error:
            fix = "For the loop with the gain that a run applies, give at_tick=True."
            raise ScenarioError(f"This design has no loop in continuous time. {error} {fix}") from error

    section = scenario.kinds[number].section
    states = list(section.state_names)
    if local.filter:
        states += [f"estimate of {name}" for name in section.state_names]
    if opened:
        inputs = section.input_names
        outputs = [f"returned {name}" for name in section.input_names]
    else:
        # At the tick, the plant's noise and the sensor's are mixed in one vector.
        disturbances = system.B.shape[1] if at_tick else local.plant.Bw.shape[-1]
        inputs = _numbered("w", disturbances) + _numbered("v", system.B.shape[1] - disturbances)
        outputs = _numbered("z", len(system.C))
    return control.StateSpace(
        *system,
        dt=local.control_step * local.tick_s if at_tick else 0,
        inputs=_as_labels(inputs),
        outputs=_as_labels(outputs),
        states=_as_labels(states),
        remove_useless_states=False,
    )


def _import_control() -> Any:
    try:
        return importlib.import_module("control")
    except ModuleNotFoundError as error:
        if error.name != "control":
            raise
        raise ImportError("local_loop needs python-control. Install it with `pip install control`.") from None


def _choose_agent(scenario: Scenario, kind: str | int | None, agent: int | None) -> tuple[int, int]:
    """Return the number of the chosen kind, and the agent's place within that kind."""
    kinds = scenario.kinds
    names = [each.name for each in kinds if each.name is not None]
    number = None if kind is None else _kind_number(kind, names, len(kinds))

    if agent is not None:
        last = scenario.agents.count - 1
        agent = parse_argument("agent", agent, values.whole(0, last))
        own = next(index for index, each in enumerate(kinds) if agent < each.agents.stop)
        if number not in (None, own):
            raise ScenarioError(f"agent = {agent}: that agent's kind is {shown(names[own])}. Leave out `kind`.")
        return own, agent - kinds[own].agents.start

    if number is None and len(kinds) > 1:
        raise ScenarioError(f"Each kind has its own loop. Give `agent`, or a `kind` from: {', '.join(names)}.")
    chosen = kinds[number or 0]
    if chosen.plant.is_stack and chosen.count > 1:
        agents = chosen.agents
        raise ScenarioError(f"Each agent has its own plant. Give `agent`, from {agents.start} to {agents.stop - 1}.")
    return number or 0, 0


def _kind_number(kind: str | int, names: list[str], count: int) -> int:
    if isinstance(kind, str) and kind in names:
        return names.index(kind)
    if kind in range(count):
        return int(kind)
    fix = f"The kinds are: {', '.join(names)}." if names else "This scenario has no [[kinds]], so leave out `kind`."
    raise ScenarioError(f"kind = {shown(kind)}: there is no such kind. {fix}")


def _numbered(letter: str, count: int) -> list[str]:
    """Name a vector's entries as python-control does, so that `system["z", "w"]` picks whole vectors."""
    return [f"{letter}[{index}]" for index in range(count)]


def _as_labels(names: list[str]) -> list[str]:
    """python-control refuses a name with a full stop, and keeps only the last of two signals with one name."""
    labels: dict[str, None] = {}
    for name in names:
        label = name.replace(".", "_")
        while label in labels:
            label += "'"
        labels[label] = None
    return list(labels)
