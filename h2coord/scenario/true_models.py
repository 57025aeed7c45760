"""An entry of `agents.plants` that has a `model`: the user's class, or an FMU. No code or FMU is opened here."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from h2coord.errors import ScenarioError
from h2coord.scenario import values
from h2coord.scenario.members import MemberReader
from h2coord.scenario.plugins import FmuKeys, Plugin, parse_parameters, read_plugin
from h2coord.scenario.table import BadValue, Table, shown
from h2coord.theory.plant import Matrix
from h2coord.user_code.fmu_archive import is_fmu

FMU_KEYS = "inputs outputs disturbances starts substeps disturbed"
MODEL_KEYS = f"model parameters {FMU_KEYS}"
MAX_SUBSTEPS = 100
MAX_FMU_AGENTS = 10_000
_MAX_NAMES = 1000


def read_model(table: Table, members: MemberReader, agents: list[int]) -> Plugin:
    """`agents` are those that have this true plant."""
    model = table.raw("model")
    if isinstance(model, str | os.PathLike) and is_fmu(str(model)) and not _names_a_class(str(model)):
        if len(agents) > MAX_FMU_AGENTS:
            raise table.error("model", f"the limit is {MAX_FMU_AGENTS:,} agents for an FMU. List fewer in `agents`.")
        plugin = _read_fmu(table, members.folder)
    else:
        refuse_keys(table, FMU_KEYS, 'this key is for an FMU, as in model = "pump.fmu". Remove it.')
        if isinstance(model, str) and ":" not in model:
            raise table.error("model", 'this must name a class, as "module:Class", or a file that ends in .fmu.')
        plugin = read_plugin(table, "model", ("derivative", "step"), "parameters")
    return _with_arithmetic_done(plugin, members, agents)


def refuse_keys(table: Table, keys: str, fix: str) -> None:
    for key in keys.split():
        if key in table:
            raise table.error(key, fix)


def _names_a_class(model: str) -> bool:
    """Whether this is a name such as "plants:Pumps.FMU", and not a path that merely has a colon."""
    module, _, attributes = model.partition(":")
    return len(module) > 1 and all(word.isidentifier() for word in f"{module}.{attributes}".split("."))


def _read_fmu(table: Table, folder: Path) -> Plugin:
    written = Path(os.path.expanduser(table.raw("model")))  # noqa: PTH111  This leaves an unknown user's ~ alone.
    # Like a module, the file is sought beside the scenario and then in the working folder.
    places = [folder.absolute() / written, written.absolute()]
    path = next(filter(os.path.exists, places), places[0])
    # With the whole path, a stored scenario finds the FMU from any folder.
    table.resolved["model"] = str(path)

    keys = FmuKeys(
        path=path,
        file=path.name.encode(errors="replace").decode(),  # A file's name need not be UTF-8, and a message must be.
        table=table.path,
        inputs=table.get("inputs", _parse_names),
        outputs=table.get("outputs", _parse_names),
        disturbances=table.get("disturbances", _parse_names),
        starts=table.get("starts", _parse_names),
        substeps=table.get("substeps", values.whole(1, MAX_SUBSTEPS)),
        disturbed=table.get("disturbed", values.flag, True),
    )
    if keys.disturbances and not keys.disturbed:
        raise table.error("disturbances", "with disturbed = false these would get nothing. Remove one of the keys.")
    parameters = table.get("parameters", parse_parameters) or {}
    key = table.name("model")
    return Plugin(f"{keys.file} ({key})", None, (), key, parameters, table.name("parameters"), fmu=keys)


def _parse_names(value: Any) -> list[str]:
    names = list(value) if isinstance(value, list | tuple) else [value]
    if len(names) > _MAX_NAMES or not all(isinstance(name, str) for name in names):
        raise BadValue(f'give up to {_MAX_NAMES:,} names of the FMU\'s variables, as in ["height", "speed"].')
    if len(set(names)) < len(names):
        raise BadValue("name each variable once.")
    return names


def _with_arithmetic_done(plugin: Plugin, members: MemberReader, agents: list[int]) -> Plugin:
    """Evaluate the parameters that name a column of `agents.parameters`. Any other text stays text."""
    columns = members.parameters
    if columns is None:
        return plugin
    shared = {}
    by_agent: dict[str, Matrix] = {}
    for name, value in plugin.parameters.items():
        if not columns.are_used_in(value):
            shared[name] = value
            continue
        try:
            evaluated = columns.evaluate(value)
        except BadValue as problem:
            raise ScenarioError(f"{plugin.parameters_key}.{name} = {shown(value)}: {problem}") from None
        if evaluated.varies:
            by_agent[name] = evaluated.numbers[agents]
        else:
            shared[name] = evaluated.numbers.tolist()
    return replace(plugin, parameters=shared, by_agent=by_agent)
