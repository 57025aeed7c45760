"""Plants whose entries are arithmetic on the agents' parameters. Each matrix is a stack, with an entry for each agent.

The checks are those of `plants`, made for all agents at once. A refusal names the first row that fails.
"""

from typing import Any

import numpy as np

from h2coord.common.arrays import Mask
from h2coord.common.stacks import side_by_side, stacked
from h2coord.scenario import limits
from h2coord.scenario.matrices import matrix
from h2coord.scenario.parameters import Evaluated, Parameters, is_arithmetic
from h2coord.scenario.plant_matrices import ROLES, expand_shorthand
from h2coord.scenario.plants import PlantSection, plant_shaped_like, read_names
from h2coord.scenario.table import Table
from h2coord.theory.plant import ROUNDING, Matrix, Plant, symmetric
from h2coord.theory.sensing import Sensor
from h2coord.theory.stacked import product, square_roots

_PER_STATE = "one for each state"
# A weight counts as singular if, scaled to a unit diagonal, it has an eigenvalue below this.
_LEAST_EIGENVALUE = 1e-12


class PlantEntries:
    """A table of matrices, such as [plant], with its arithmetic evaluated."""

    def __init__(self, table: Table, parameters: Parameters | None, count: int = 0) -> None:
        """`count` is the number of agents, which is by default that of the parameters' rows."""
        self.table = table
        self.count = count or (parameters.rows if parameters else None) or 1
        self._parameters = parameters
        self._evaluated: dict[str, Evaluated] = {}
        for role in ROLES:
            if parameters and self._is_arithmetic(table.raw(role), parameters):
                self._evaluated[role] = Table(table.path, {role: table.raw(role)}, role).require(
                    role, parameters.evaluate
                )
        for role, evaluated in self._evaluated.items():
            if not evaluated.varies:
                table.replace(role, evaluated.numbers)
        self.vary = any(evaluated.varies for evaluated in self._evaluated.values())
        """Whether the agents' plants differ. If not, the table now holds plain numbers."""

    def _is_arithmetic(self, value: Any, parameters: Parameters) -> bool:
        # Text may also be the identity, or name a variable of the plant's file.
        may_be_a_name = "file" in self.table or "system" in self.table or (isinstance(value, str) and value == "I")
        return parameters.are_used_in(value) if may_be_a_name else is_arithmetic(value)

    def stack(self, role: str, rows: int | None, columns: int | None, why: str) -> Matrix:
        """Return a role's matrix for each agent. A size of None allows any. A refusal of its shape gives `why`."""
        evaluated = self._evaluated.get(role)

        def parse(value: Any) -> Matrix:
            if not (evaluated and evaluated.varies):
                return matrix(expand_shorthand(role, value, rows, columns), rows, columns, why)
            numbers = evaluated.numbers
            if role == "V" and rows and numbers.ndim < 3 and numbers[0].size in (1, rows):  # Only its diagonal.
                return np.asarray(numbers.reshape(self.count, -1, 1) * np.eye(rows))
            return numbers.reshape(self.count, *matrix(numbers[0], rows, columns, why).shape)

        entries = self.table.require(role, parse)
        if max(entries.shape[-2:]) ** 2 * self.count > limits.STACKED_VALUES:
            raise self.table.error(role, f"agents × its size squared is over the limit of {limits.STACKED_VALUES:,}.")
        if evaluated and evaluated.varies:
            self.table.resolved[role] = _as_written(self.table.raw(role))
        return stacked(entries, self.count)

    def require(self, holds: Mask, roles: tuple[str, ...], problem: str) -> None:
        """Refuse the first agent for which something does not hold, and blame the first of these keys."""
        if holds.all():
            return
        assert self._parameters
        given = [role for role in roles if role in self.table]
        varying = [role for role in given if role in self._evaluated and self._evaluated[role].varies]
        if not varying:
            raise self.table.error(given[0], problem)
        texts = [text for role in varying for text in np.array(self.table.raw(role), object).flat]
        raise self.table.error(varying[0], f"{self._parameters.describe_row(int(holds.argmin()), texts)}, {problem}")


def _as_written(value: Any) -> Any:
    """Return a value in the plain types that TOML can hold."""
    if isinstance(value, list | tuple | np.ndarray):
        return [_as_written(item) for item in value]
    return value if isinstance(value, str) else float(value)


def read_unlike_plants(entries: PlantEntries) -> PlantSection:
    table = entries.table
    for key in ("file", "system", "E", "Ts"):
        if key in table:
            fix = "Write A, Bu and Bw in this table, for dx/dt = A x + Bw w + Bu u."
            raise table.error(key, f"a plant that comes from parameters cannot have this key. {fix}")
    notes = []

    A = entries.stack("A", None, None, "")
    n = A.shape[1]
    if A.shape[2] != n:
        raise table.error("A", f"it is {n} × {A.shape[2]} but must be square, states × states.")
    Bu = entries.stack("Bu", n, None, _PER_STATE)
    m = Bu.shape[2]
    Bw = Bu
    if "Bw" in table:
        Bw = entries.stack("Bw", n, None, _PER_STATE)
    else:
        notes.append("Bw is not given, so the disturbance enters with the input: Bw = Bu.")
    F_bar = entries.stack("F_bar", m, n, "inputs × states") if "F_bar" in table else None

    output = _read_cost(entries, n, m)
    Cz, Dzu = np.split(output, [n], axis=2)
    is_weighted = _is_definite(product(Dzu.mT, Dzu))
    entries.require(is_weighted, ("R", "Dzu", "Cz"), "some input is free of cost. Weight every input.")

    sensor = _read_sensor(entries, n, F_bar)
    state_names = read_names(table, "state_names", "x", n, [])
    input_names = read_names(table, "input_names", "u", m, [])
    return PlantSection(Plant(A, Bw, Bu, Cz, Dzu), F_bar, state_names, input_names, notes, sensor)


def _read_cost(entries: PlantEntries, n: int, m: int) -> Matrix:
    """Return [Cz Dzu], whether the cost is given as that output or as the weights Q, R and N."""
    table = entries.table
    if "Cz" in table or "Dzu" in table:
        for role in ("Q", "N", "R") if "Dzu" in table else ("Q", "N"):
            if role in table:
                raise table.error(role, "the cost is also given by Cz and Dzu. Keep one form and remove the other.")
        Cz = entries.stack("Cz", None, n, _PER_STATE)
        if "R" not in table:
            why = "a row for each of Cz's and a column for each input"
            return side_by_side(Cz, entries.stack("Dzu", Cz.shape[1], m, why))
        input_output = side_by_side(np.zeros((m, n)), square_roots(_read_weight(entries, "R", m)).mT)
        return np.concatenate([side_by_side(Cz, np.zeros((Cz.shape[1], m))), input_output], axis=1)

    if "Q" not in table:
        raise table.error("Cz", "the cost is missing. Give Cz and Dzu, or Q and R.")
    weight = np.zeros((entries.count, n + m, n + m))
    weight[:, :n, :n] = _read_weight(entries, "Q", n)
    weight[:, n:, n:] = _read_weight(entries, "R", m)
    if "N" in table:
        weight[:, :n, n:] = entries.stack("N", n, m, "states × inputs")
        weight[:, n:, :n] = weight[:, :n, n:].mT
        problem = "[[Q, N], [N', R]] is indefinite, so some motion would have a negative cost. Make N smaller."
        entries.require(_is_semidefinite(weight), ("N", "Q", "R"), problem)
    return square_roots(weight).mT


def _read_weight(entries: PlantEntries, role: str, size: int) -> Matrix:
    weight = entries.stack(role, size, size, "it is square, with a row for each of the values that it weighs")
    asymmetry = np.abs(weight - weight.mT).max(axis=(1, 2))
    entries.require(asymmetry <= ROUNDING * np.abs(weight).max(axis=(1, 2)), (role,), "it is not symmetric.")
    entries.require(_is_semidefinite(weight), (role,), "it has a negative eigenvalue. Make it positive semidefinite.")
    return symmetric(weight)


def _is_semidefinite(weight: Matrix) -> Mask:
    eigenvalues = _eigenvalues(weight)
    return np.asarray(eigenvalues.min(axis=1) >= -ROUNDING * np.maximum(eigenvalues.max(axis=1), 0))


def _is_definite(weight: Matrix) -> Mask:
    # Scaling to a unit diagonal makes the check independent of the units.
    sizes = np.sqrt(np.abs(np.diagonal(weight, axis1=1, axis2=2)))[:, :, None]
    sizes = np.where(sizes > 0, sizes, 1)
    return np.asarray(_eigenvalues(weight / sizes / sizes.mT).min(axis=1) > _LEAST_EIGENVALUE)


def _eigenvalues(weight: Matrix) -> Matrix:
    diagonal = np.diagonal(weight, axis1=1, axis2=2)
    is_diagonal = np.count_nonzero(weight) == np.count_nonzero(diagonal)
    return diagonal if is_diagonal else np.asarray(np.linalg.eigvalsh(weight), float)


def _read_sensor(entries: PlantEntries, n: int, F_bar: Matrix | None) -> Sensor | None:
    table = entries.table
    if "Cy" not in table:
        if "V" in table:
            raise table.error("V", 'this is a sensor\'s noise, so give its Cy too. Cy = "I" measures every state.')
        return None
    Cy = entries.stack("Cy", None, n, _PER_STATE)
    V = _read_weight(entries, "V", Cy.shape[1])
    entries.require(_is_definite(V), ("V",), "it is singular. For a precise sensor, give a small V.")
    if F_bar is not None:
        unmeasured = np.abs(F_bar - F_bar @ np.linalg.pinv(Cy) @ Cy).max(axis=(1, 2))
        is_measured = unmeasured <= ROUNDING * np.abs(F_bar).max(axis=(1, 2))
        problem = "F_bar feeds back what Cy does not measure. Make its rows combinations of those of Cy."
        entries.require(is_measured, ("F_bar", "Cy"), problem)
    return Sensor(Cy, V)


def read_unlike_true_plants(entries: PlantEntries, design: Plant) -> Plant:
    """Return every agent's design plant, with the table's matrices in place of its own."""

    def read(role: str, rows: int, columns: int | None) -> Matrix:
        if role not in entries.table:
            return stacked(getattr(design, role), entries.count)
        return entries.stack(role, rows, columns, "the same as in [plant]")

    return plant_shaped_like(design, read)
