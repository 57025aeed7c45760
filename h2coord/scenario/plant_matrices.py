"""Find each of a plant's matrices, in the [plant] table itself or in a file or a state-space object.

A *role* is a matrix's place in the plant, such as Bu. A *variable* is a named value in the file or the object. The
user may write a role's numbers, or name its variable, or leave the role out. A role that is left out is filled from
a variable with one of the usual names, if there is one (see `files/roles.py`). `notes` reports each such choice.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.scenario import limits, values
from h2coord.scenario.files.models import read_variables, system_variables
from h2coord.scenario.files.roles import cost_roles, dropped_feedthrough, dynamics_roles
from h2coord.scenario.files.variables import NAME, StateSpace, choose_model, listing, look_up, shape_of
from h2coord.scenario.matrices import array, matrix
from h2coord.scenario.table import BadValue, Table
from h2coord.theory.plant import Matrix

# For each role, what its rows count and what its columns count.
ROLES = {
    "E": ("states", "states"),
    "A": ("states", "states"),
    "Bw": ("states", "disturbances"),
    "Bu": ("states", "inputs"),
    "Cz": ("outputs", "states"),
    "Dzu": ("outputs", "inputs"),
    "Q": ("states", "states"),
    "R": ("inputs", "inputs"),
    "N": ("states", "inputs"),
    "F_bar": ("inputs", "states"),
    "Cy": ("readings", "states"),
    "V": ("readings", "readings"),
}


class PlantMatrices:
    """`role in matrices` says whether a matrix is available, and `get` reads it."""

    def __init__(self, table: Table, folder: Path) -> None:
        self._table = table
        self._source_key = "file" if "file" in table else "system"
        self._has_source = self._source_key in table
        self.source = Path(str(table.raw("file"))).name if "file" in table else "the state-space model"
        """What a message calls the file or the object."""
        self._user_roles = {role: _variable_name(table.raw(role)) for role in ROLES if role in table}
        """The roles in the table. Each has the variable as the user wrote it, such as -B', or None for numbers."""
        self._variables: Mapping[str, Any] = {}
        """Every variable that the user may name."""
        self.model: Mapping[str, Any] = {}
        """The variables that may fill a role which the user left out."""
        self._model_name = ""
        """The model's name in the file. It is empty for loose variables, and where there is no file."""

        if "file" in table:
            self._open_file(folder)
        elif "system" in table:
            with self._blaming("system"):
                self.model = system_variables(table.raw("system"))
            self._variables = self.model

        self.variable_of = {role: _bare(name) for role, name in self._user_roles.items() if name}
        """The name of the variable for each role that has one, whoever chose it, without any sign or transpose."""
        for role, name in self.variable_of.items():
            if not self._has_source:
                raise table.error(role, "this is no matrix. To name a variable, give plant.file too.")
            with self._blaming(role):
                look_up(self._variables, name)  # Refuses a name that is not there.
        # An E inside a named model surely belongs to that model, which a loose E may not.
        self.variable_of |= dynamics_roles(self.model, self._user_roles, own_E=bool(self._model_name))

    def _open_file(self, folder: Path) -> None:
        """Read the file's variables, and choose the model among them."""
        with self._blaming("file"):
            path = folder / Path(values.text(self._table.raw("file"))).expanduser()
            top_level = read_variables(path)

        system = self._table.raw("system")
        # A = "lon.A" gives the struct "lon". `dot` is empty if the user named no field of a struct.
        struct, dot, _ = _bare(self._user_roles.get("A") or "").rpartition(".")
        if system is not None:
            choosing_key = "system"
        elif dot:
            # The struct that holds the user's A also holds the rest of that model.
            choosing_key = "A"
            system = struct
        else:
            choosing_key = "file"
        with self._blaming(choosing_key):
            model_name, model = choose_model(top_level, system, is_named="A" in self._user_roles)

        self._model_name = model_name
        self._variables = {**top_level, **model}
        # A model that is an object, or that the user chose, takes no roles from the file's other variables.
        is_self_contained = isinstance(model, StateSpace) or system is not None
        self.model = model if is_self_contained else self._variables
        # Within the model "lon", the user's "lon.A" is called "A".
        for role, name in self._user_roles.items():
            if name:
                self._user_roles[role] = name.replace(_bare(name), _bare(name).removeprefix(f"{model_name}."))
        if model_name:
            self.source = f"{model_name} in {self.source}"

    @contextmanager
    def _blaming(self, key: str, origin: str = "") -> Iterator[None]:
        """Turn a `BadValue` into a refusal of this key, with `origin` before the problem."""
        try:
            yield
        except BadValue as problem:
            raise self._table.error(key, f"{origin}{problem}") from None

    def find_cost(self) -> None:
        """Fill the cost's roles from the model. Until this is called, only those of the dynamics are filled."""
        if self._has_source:
            with self._blaming(self._source_key):
                self.variable_of |= cost_roles(self.model, self._user_roles)

    def __contains__(self, role: str) -> bool:
        return role in self._table or role in self.variable_of

    def is_from(self, role: str, variable: str) -> bool:
        return self.variable_of.get(role) == variable

    def _expression(self, role: str) -> str | None:
        """Returns the role's variable with any sign and transpose, or None if the role has no variable."""
        return self._user_roles.get(role) or self.variable_of.get(role)

    def get(self, role: str, rows: int | None, columns: int | None, why: str) -> Matrix:
        """Returns the role's matrix, and records it. A size of None allows any. A refusal of its shape gives `why`."""
        if role not in self:
            fix = "this matrix is missing. Add it."
            if self._has_source:
                fix += f' If it is in {self.source}, write {role} = "its name". {listing(self._variables)}'
            raise self._table.error(role, fix)

        name = self._expression(role)
        origin = "" if name is None else f"taken from {name} in {self.source}, "
        with self._blaming(role, origin):
            value = self._table.raw(role) if name is None else self._evaluate(role, name)
            # The first check comes before any copy is made. The second covers text, whose shape is not yet known.
            _check_limits(role, shape_of(value))
            entries = matrix(expand_shorthand(role, value, rows, columns), rows, columns, why)
            _check_limits(role, entries.shape)
        self._table.resolved[role] = entries
        return entries

    def _evaluate(self, role: str, expression: str) -> Any:
        """Returns a variable's value, negated and transposed as in -B'."""
        value = look_up(self._variables, _bare(expression))
        if expression == _bare(expression):
            return value
        is_transposed = expression.endswith("'")
        _check_limits(role, shape_of(value)[::-1] if is_transposed else shape_of(value))  # Before the copy is made.
        entries = array(value).T if is_transposed else array(value)
        return 0 - entries if expression.startswith("-") else entries  # A plain minus would give negative zeros.

    def notes(self) -> Iterator[str]:
        """Say which variables were used, and which were not although they may belong to the model."""
        choices = [f"{role} = {self._expression(role)}" for role in ROLES if role in self.variable_of]
        if choices:
            yield f"From {self.source}: {', '.join(choices)}."

        is_Dzu_written_out = "Dzu" in self._table and not self._user_roles["Dzu"]
        if not is_Dzu_written_out:
            for name in dropped_feedthrough(self._variables, self.variable_of):
                fix = "" if "Dzu" in self else f' To include it, write Dzu = "{name}" in place of R.'
                yield f"{name} is not zero in {self.source}, but is taken as 0.{fix}"

        if "E" not in self:
            for name in self._possible_descriptors():
                fix = f'If the model is E dx/dt = A x + B u, write E = "{name}".'
                yield f"The {name} in {self.source} is not used. {fix}"

    def _possible_descriptors(self) -> list[str]:
        """Returns the unused variables that have A's shape and a name like E, such as E2 beside an A2."""
        # A's name with its first letter changed to E, or plain E if A is no variable.
        partner = self.variable_of.get("A", "E")
        partner = re.sub(r"^A", "E", partner)
        partner = re.sub(r"^a", "e", partner)
        unused = {"E", "e", partner} - set(self.variable_of.values())
        shape = shape_of(self._table.resolved["A"])
        return [name for name in sorted(unused) if shape_of(self._variables.get(name)) == shape]

    def loose_sample_time(self) -> tuple[str, float] | None:
        """Returns the name and the value of a loose variable that reads like a sample time, if there is one.

        The value is negative if the variable says only that time is discrete.
        """
        if isinstance(self.model, StateSpace):
            return None
        for name in ("Ts", "dt"):
            value = self._variables.get(name)
            if np.prod(shape_of(value)) != 1:
                continue
            step = np.array(value, object).ravel()[0]  # As an object, True stays apart from 1.
            if step is True:  # python-control's dt for discrete time with no step given.
                return name, -1
            if isinstance(step, int | float | np.number) and step != 0:
                return name, float(step.real)
        return None


def _variable_name(value: Any) -> str | None:
    """Returns the value if it names a variable, and None if it stands for numbers."""
    if not isinstance(value, str) or not NAME.fullmatch(_bare(value)):
        return None
    # These look like names, but are the identity and numbers.
    if _bare(value) == "I" or _bare(value).lower() in ("nan", "inf"):
        return None
    return value


def _bare(expression: str) -> str:
    """Returns the B of -B'."""
    return expression.removeprefix("-").removesuffix("'")


def expand_shorthand(role: str, value: Any, rows: int | None, columns: int | None) -> Any:
    """A single 0 stands for a zero Dzu or N. V may be one intensity for all readings, or a flat list of them."""
    if isinstance(value, str) or not rows or not columns:
        return value
    if role in ("Dzu", "N") and np.prod(shape_of(value)) == 1 and not array(value).any():
        return np.zeros((rows, columns))
    if role == "V" and rows > 1 and len(shape_of(value)) < 2:
        intensities = array(value).ravel()
        return np.diag(np.broadcast_to(intensities, rows)) if intensities.size in (1, rows) else intensities
    return value


def _check_limits(role: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        return
    for size, counted in zip(shape, ROLES[role], strict=True):
        limit = limits.OUTPUTS if counted == "outputs" else limits.STATES
        if size > limit:
            raise BadValue(f"it is {shape[0]} × {shape[1]}, and the limit is {limit} {counted}. Reduce the model.")
