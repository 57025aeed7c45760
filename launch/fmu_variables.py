"""Read an FMU's model description, and find its variables for u, w, x and the parameters.

The launcher never loads an FMU's library, so no FMU can crash it.
"""

import io
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.scenario.files.columns import places_of
from h2coord.scenario.plugins import Plugin
from h2coord.scenario.table import shown, suggestion
from h2coord.user_code.fmu_archive import require_fmpy
from h2coord.user_code.loader import FmuError
from h2coord.wire.messages import FmuVariable

_REAL_TYPES = ("Real", "Float32", "Float64")
_NAMES_SHOWN = 20
# An input with such a name as w, w2 or w[2] is the disturbance, unless the scenario says otherwise.
_DISTURBANCE_NAME = re.compile(r"w(\d*|\[\d+])")
# OpenModelica puts this before the name of a state that is also an output.
_OPENMODELICA_STATE = "_D_outputAlias_"

Described = Any
"""One of FMPy's `ModelVariable`s."""


def read_description(archive: bytes) -> Any:
    """Return FMPy's `ModelDescription` of a co-simulation FMU."""
    require_fmpy()
    from fmpy import read_model_description

    try:
        # Many exporters break the schema in ways that do no harm.
        description = read_model_description(io.BytesIO(archive), validate=False)
    except Exception as error:  # FMPy raises plain exceptions.
        raise FmuError(f"Its model description cannot be read ({str(error)[:200]}). Export it again.") from None
    if description.fmiVersion == "1.0":
        raise FmuError("It is an FMU of FMI 1. Export it for FMI 2 or 3.")
    if description.coSimulation is None:
        kind = "model exchange" if description.modelExchange else "another interface"
        raise FmuError(f"It is only for {kind}, and so brings no solver. Export it for co-simulation.")
    if not description.guid or not description.coSimulation.modelIdentifier:
        raise FmuError("Its model description lacks the model's identifier or token. Export it again.")
    return description


@dataclass(frozen=True)
class Signals:
    inputs: list[FmuVariable]
    outputs: list[FmuVariable]
    disturbances: list[FmuVariable]
    starts: list[FmuVariable]
    warnings: list[str]


class FmuVariables:
    """The variables of one entry's FMU. Each refusal lists those that would do."""

    def __init__(self, description: Any, plugin: Plugin) -> None:
        assert plugin.fmu
        self._plugin = plugin
        self._keys = plugin.fmu
        self._enumeration_type = "Integer" if description.fmiVersion == "2.0" else "Int64"
        self._all: list[Described] = description.modelVariables
        self._reals = [variable for variable in self._all if variable.type in _REAL_TYPES]
        self._inputs = [variable for variable in self._reals if variable.causality == "input"]

    def signals(self, state_names: list[str], input_names: list[str], disturbance_width: int) -> Signals:
        """The names are the design's, with one for each state and each input."""
        keys = self._keys
        warnings: list[str] = []

        disturbances = []
        if keys.disturbances is not None:
            disturbances = self._named("disturbances", keys.disturbances, self._inputs, "real input")
        elif keys.disturbed:
            taken = keys.inputs or input_names
            disturbances = [
                variable
                for variable in _without_aliases(self._inputs)
                if _DISTURBANCE_NAME.fullmatch(variable.name) and variable.name not in taken
            ]
        if disturbances:
            self._check_count("disturbances", disturbances, disturbance_width, "column(s) in Bw")

        if keys.inputs is not None:
            inputs = self._named("inputs", keys.inputs, self._inputs, "real input")
        else:
            others = [
                variable
                for variable in self._inputs
                if not _DISTURBANCE_NAME.fullmatch(variable.name) and variable.name not in self._plugin.parameter_names
            ]
            # A disturbance may share an input with u, and does if the FMU has no other.
            unshared = [variable for variable in others if variable.name not in (keys.disturbances or [])]
            inputs = self._default("inputs", input_names, self._inputs, unshared or others, warnings)
        self._check_count("inputs", inputs, len(input_names), "input(s)")

        if keys.outputs is not None:
            outputs = self._named("outputs", keys.outputs, self._reals, "real variable")
        else:
            declared = [variable for variable in self._reals if variable.causality == "output"]
            outputs = self._default("outputs", state_names, declared, declared, warnings)
        self._check_count("outputs", outputs, len(state_names), "state(s)")

        starts = self._starts(outputs)
        if starts:
            self._check_count("starts", starts, len(state_names), "state(s)")
        for variable in [*starts, *inputs, *disturbances]:
            if variable.name in self._plugin.parameter_names:
                raise ScenarioError(
                    f"{self._plugin.parameters_key}.{variable.name}: the run itself sets this variable, from agents.x0 "
                    "or as an input. Remove this parameter."
                )
        chosen = [[self._for_wire(variable) for variable in part] for part in (inputs, outputs, disturbances, starts)]
        return Signals(chosen[0], chosen[1], chosen[2], chosen[3], warnings)

    def _default(
        self, key: str, design_names: list[str], usable: list[Described], declared: list[Described], warnings: list[str]
    ) -> list[Described]:
        """Return the variables with the design's names if there are such, and else the declared ones in order."""
        names = [variable.name for variable in usable]
        # As with a table's headings, the case and a unit such as "(m)" do not matter.
        places = [places_of(name, names) or places_of(name.partition("(")[0], names) for name in design_names]
        if all(len(matches) == 1 for matches in places) and len(set(map(tuple, places))) == len(places):
            return [usable[place] for (place,) in places]
        declared = _without_aliases(declared)
        if len(declared) > 1:
            warnings.append(
                f"{self._keys.table}: the {key} of {self._keys.file} were taken in its own order, so "
                f"{_listed(declared)} stand for {', '.join(design_names[:_NAMES_SHOWN])}. Name them in `{key}`."
            )
        return declared

    def _starts(self, outputs: list[Described]) -> list[Described]:
        settable = [variable for variable in self._reals if _has_exact_start(variable)]
        if self._keys.starts is not None:
            return self._named("starts", self._keys.starts, settable, "real variable with a start value")
        # An output may itself be the state, or be another name for the variable that is.
        by_reference = {variable.valueReference: variable for variable in settable}
        by_name = {variable.name: variable for variable in settable}
        starts = [
            by_reference.get(output.valueReference) or by_name.get(_OPENMODELICA_STATE + output.name)
            for output in outputs
        ]
        return starts if all(starts) else []

    def parameters(self) -> list[FmuVariable]:
        """Return the variables that the entry's `parameters` name, once their values are known to suit them."""
        plugin = self._plugin
        settable = [variable for variable in self._all if _has_exact_start(variable) or variable.initial == "approx"]
        settable = [variable for variable in settable if variable.type not in ("Binary", "Clock")]
        settable.sort(key=lambda variable: variable.causality != "parameter")
        variables = self._named("parameters", plugin.parameter_names, settable, "parameter")
        for variable in variables:
            name = variable.name
            by_agent = plugin.by_agent[name].tolist() if name in plugin.by_agent else [plugin.parameters[name]]
            for value in by_agent:
                problem = _problem_with(value, variable)
                if problem:
                    raise ScenarioError(f"{plugin.parameters_key}.{name} = {shown(value)}: {problem}")
        return [self._for_wire(variable) for variable in variables]

    def _named(self, key: str, names: list[str], usable: list[Described], kind: str) -> list[Described]:
        by_name = {variable.name: variable for variable in usable}
        for name in names:
            if name not in by_name:
                choices = f"Choose from: {_listed(usable)}." if usable else "It has none, so export it with one."
                raise ScenarioError(
                    f"{self._keys.table}.{key}: {self._keys.file} has no {kind} {shown(name)}. "
                    + f"{suggestion(name, by_name)} {choices}".lstrip()
                )
        return [by_name[name] for name in names]

    def _check_count(self, key: str, variables: list[Described], wanted: int, what: str) -> None:
        count = sum(math.prod(variable.shape) for variable in variables)
        if count != wanted:
            usable = self._reals if key in ("outputs", "starts") else self._inputs
            choices = f"Name {wanted} from: {_listed(usable)}." if usable else "Export it with real inputs and outputs."
            raise ScenarioError(
                f"{self._keys.table}.{key}: the design has {wanted} {what}, and {self._keys.file} gives {count} "
                f"({_listed(variables) or 'none'}). {choices}"
            )

    def _for_wire(self, variable: Described) -> FmuVariable:
        kind = self._enumeration_type if variable.type == "Enumeration" else variable.type
        return FmuVariable(variable.name, variable.valueReference, kind, math.prod(variable.shape))


def _has_exact_start(variable: Described) -> bool:
    """Whether the standard lets the variable be set before initialisation, to a value that the FMU then keeps."""
    is_fixed = variable.variability == "constant" or variable.causality == "structuralParameter"
    return bool(variable.initial == "exact" and not is_fixed)


def _without_aliases(variables: list[Described]) -> list[Described]:
    first_by_reference: dict[int, Described] = {}
    for variable in variables:
        first_by_reference.setdefault(variable.valueReference, variable)
    return list(first_by_reference.values())


def _listed(variables: list[Described]) -> str:
    names = ", ".join(variable.name[:80] for variable in variables[:_NAMES_SHOWN])
    more = len(variables) - _NAMES_SHOWN
    return f"{names} and {more:,} more" if more > 0 else names


def _problem_with(value: Any, variable: Described) -> str | None:
    """Say why the variable cannot take this value, if it cannot. `ctypes` would wrap or cut it without a word."""
    entries = np.array(value, object).ravel().tolist()
    size = math.prod(variable.shape)
    if len(entries) != size:
        return f"give {size} value(s)."
    if variable.type == "String":
        return None if all(isinstance(entry, str) for entry in entries) else "give text."
    if variable.type == "Boolean":
        return None if all(entry in (0, 1) for entry in entries) else "give true or false."
    if not all(type(entry) in (int, float) and not math.isnan(entry) for entry in entries):
        return "give a number, or arithmetic on the columns of agents.parameters."

    low = _bound(variable, "min", -math.inf)
    high = _bound(variable, "max", math.inf)
    if variable.type not in _REAL_TYPES:
        if any(entry % 1 for entry in entries):
            return "give a whole number."
        storage = np.iinfo("int32" if variable.type in ("Integer", "Enumeration") else variable.type.lower())
        low = max(low, storage.min)
        high = min(high, storage.max)
    return None if all(low <= entry <= high for entry in entries) else f"give a value from {low:.10g} to {high:.10g}."


def _bound(variable: Described, name: str, default: float) -> float:
    try:
        return float(getattr(variable, name) or getattr(variable.declaredType, name))
    except (AttributeError, TypeError, ValueError):  # It has no such bound.
        return default
