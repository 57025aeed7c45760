"""The [plant] table, and the true plants that some agents have instead.

A model may come in descriptor form, in discrete time or in another unit of time, and its cost as an output or as
weights. Whatever the form, the result is one continuous plant in seconds:

    dx/dt = A x + Bw w + Bu u,    z = Cz x + Dzu u

Each conversion of the dynamics adds a note, so that the user can see what was assumed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from h2coord.common.stacks import of_agents
from h2coord.scenario import values
from h2coord.scenario.files.variables import StateSpace
from h2coord.scenario.matrices import matrix
from h2coord.scenario.plant_matrices import PlantMatrices
from h2coord.scenario.table import Table
from h2coord.theory.assumptions import check_stable
from h2coord.theory.plant import ROUNDING, AssumptionError, Matrix, Plant, output_from_weights, square_root
from h2coord.theory.realisation import from_descriptor, from_discrete, looks_discrete
from h2coord.theory.sensing import Sensor

_PER_STATE = "one for each state"
# A discrete pole at 1 comes out of the conversion only near 0. A pole within this, over the step, counts as 0.
_CONVERSION_ERROR = 1e-12
# V counts as singular if, scaled to a unit diagonal, it has an eigenvalue below this.
_LEAST_NOISE_EIGENVALUE = 1e-12


@dataclass(frozen=True)
class PlantSection:
    physical: Plant
    """Before F_bar is folded in."""
    F_bar: Matrix | None
    """The gain of a local feedback: each agent applies F_bar x on top of its u."""
    state_names: list[str]
    input_names: list[str]
    notes: list[str]
    sensor: Sensor | None = None

    def under_feedback(self, plant: Plant, agents: list[int] | slice = slice(None)) -> Plant:
        """Returns the design's plant, or the true one of these agents, with any F_bar folded in."""
        return plant if self.F_bar is None else plant.shifted(of_agents(self.F_bar, agents))


def read_plant(table: Table, folder: Path, *, must_be_stable: bool) -> PlantSection:
    matrices = PlantMatrices(table, folder)
    notes: list[str] = []
    A, Bw, Bu, step_s = _read_dynamics(table, matrices, notes)
    n, m = Bu.shape  # States and inputs.

    F_bar = matrices.get("F_bar", m, n, "inputs × states") if "F_bar" in matrices else None
    if F_bar is not None and F_bar.any():
        notes.append(
            "Each agent applies F_bar x on top of its u. Only u is held to the constraint, so the total of the whole "
            "inputs moves with the average state."
        )
    # Stability is checked before the cost is read, as no cost can mend an unstable plant.
    without_cost = Plant(A, Bw, Bu, np.zeros((1, n)), np.zeros((1, m)))
    if must_be_stable:
        _check_stable(without_cost, F_bar, step_s)

    matrices.find_cost()
    Cz, Dzu = _read_cost(table, matrices, n, m)
    sensor = _read_sensor(table, matrices, n, F_bar, notes)
    plant = Plant(A, Bw, Bu, Cz, Dzu)

    # A model's names apply only to its own A and B.
    model = matrices.model if isinstance(matrices.model, StateSpace) else None
    model_states = model.state_names if model and matrices.is_from("A", "A") else []
    model_inputs = model.input_names if model and matrices.is_from("Bu", "B") else []
    state_names = read_names(table, "state_names", "x", n, model_states)
    input_names = read_names(table, "input_names", "u", m, model_inputs)
    return PlantSection(plant, F_bar, state_names, input_names, [*matrices.notes(), *notes], sensor)


def _read_dynamics(
    table: Table, matrices: PlantMatrices, notes: list[str]
) -> tuple[Matrix, Matrix, Matrix, float | None]:
    """Returns the continuous A, Bw and Bu, and the sample time that the model had (see `_read_sample_time`)."""
    A = matrices.get("A", rows=None, columns=None, why="")
    n = len(A)
    if A.shape != (n, n):
        raise table.error("A", f"it is {n} × {A.shape[1]} but must be square, states × states.")

    # Bu and Bw are converted together, as B = [Bu Bw].
    B = matrices.get("Bu", n, None, _PER_STATE)
    m = B.shape[1]
    if "Bw" in matrices:
        B = np.hstack([B, matrices.get("Bw", n, None, _PER_STATE)])
    else:
        notes.append("Bw is not given, so the disturbance enters with the input: Bw = Bu.")
    A, B, step_s = _to_standard_form(table, matrices, A, B, notes)
    Bu = B[:, :m].copy()
    Bw = B[:, m:].copy() if "Bw" in matrices else B.copy()

    # The stored scenario holds the continuous plant, which needs no conversion and no file.
    table.resolved |= {"A": A, "Bu": Bu, "Bw": Bw}
    table.resolved.pop("E", None)
    table.resolved.pop("Ts", None)
    return A, Bw, Bu, step_s


def _to_standard_form(
    table: Table, matrices: PlantMatrices, A: Matrix, B: Matrix, notes: list[str]
) -> tuple[Matrix, Matrix, float | None]:
    """Returns the A and B of dx/dt = A x + B [u; w] in seconds, and the sample time that the model had."""
    n = len(A)
    if "E" in matrices:
        E = matrices.get("E", n, n, "states × states")
        if not np.array_equal(E, np.eye(n)):
            A, B = from_descriptor(E, A, B)
            notes.append("This is a descriptor model, so A, Bu and Bw were multiplied by the inverse of E.")

    step_s = _read_sample_time(table, matrices, A)
    if step_s:  # Neither 0 (continuous) nor None (not said).
        A, B = from_discrete(A, B, step_s)
        notes.append(
            f"The model is in discrete time, with a step of {step_s:g} s. A, Bu and Bw were converted to continuous "
            "time as a zero-order hold. The cost, F_bar and agents.plants are taken as continuous."
        )
    elif isinstance(matrices.model, StateSpace):
        unit, unit_s = matrices.model.time_unit
        if unit_s != 1:
            A = A / unit_s
            B = B / unit_s
            notes.append(f"The model's time is in {unit}, so A, Bu and Bw were converted to seconds.")
    return A, B, step_s


def _read_sample_time(table: Table, matrices: PlantMatrices, A: Matrix) -> float | None:
    """Returns the model's step in seconds. That is 0 for continuous time, and None if nothing says which it is."""
    stated_s = table.get("Ts", values.seconds)
    if isinstance(matrices.model, StateSpace) and matrices.is_from("A", "A"):
        return _model_sample_time(table, matrices.model, matrices.source, stated_s)
    if stated_s is not None:
        return stated_s
    return _guess_sample_time(table, matrices, A)


def _model_sample_time(table: Table, model: StateSpace, source: str, stated_s: float | None) -> float:
    """Returns a state-space model's step. The key Ts may supply one that the model lacks, but not contradict it."""
    _, unit_s = model.time_unit
    model_s = model.sample_time * unit_s
    if model_s < 0:  # The model's mark for discrete time with no step given.
        if not stated_s:
            raise table.error("Ts", f"{source} is in discrete time, and does not say its step. Give it in seconds.")
        return stated_s
    if model_s >= 0 and stated_s is not None and not np.isclose(stated_s, model_s, rtol=1e-6, atol=0):
        fact = f"has a sample time of {model_s:g} s" if model_s else "is in continuous time"
        raise table.error("Ts", f"{source} {fact}. Remove this key.")
    return model_s


def _guess_sample_time(table: Table, matrices: PlantMatrices, A: Matrix) -> float | None:
    """Returns the step that a loose Ts or dt in the file gives, or None if there is no such variable.

    The variable may belong to something else. So it is believed only if A makes sense in no other way, and
    otherwise the user is asked.
    """
    loose = matrices.loose_sample_time()
    if loose is None:
        return None
    name, step_s = loose
    is_stable = np.linalg.eigvals(A).real.max() < 0
    is_step_known = step_s > 0  # A negative one says only that time is discrete.
    is_beside_A = name in matrices.model and matrices.is_from("A", "A")
    if is_step_known and is_beside_A and looks_discrete(A):
        return step_s

    step = f"{step_s:g}" if is_step_known else "its step in seconds"
    evidence = ", as its stable A suggests" if is_stable else ""
    raise table.error(
        "file",
        f"it holds {name} = {step_s:g}, so its model may be in discrete time. If it is, write "
        f"Ts = {step}, and it is converted as by d2c. If not{evidence}, write Ts = 0.",
    )


def _check_stable(plant: Plant, F_bar: Matrix | None, step_s: float | None) -> None:
    try:
        check_stable(plant, F_bar, margin=_CONVERSION_ERROR / step_s if step_s else 0)
    except AssumptionError as error:
        raise AssumptionError(_with_time_hint(str(error), plant.A, F_bar, step_s)) from None


def _with_time_hint(problem: str, A: Matrix, F_bar: Matrix | None, step_s: float | None) -> str:
    """Add to a refusal of an unstable plant that the model was, or may be, in discrete time."""
    if step_s:
        return f"The model was converted from discrete time, with a step of {step_s:g} s. {problem}"
    is_known_continuous = step_s is not None  # It can only be 0 here.
    if is_known_continuous or not looks_discrete(A):
        return problem
    fix = "give its sample time, as in Ts = 0.1."
    # Whoever gives F_bar expects an unstable A, so its eigenvalues are then no sign of discrete time.
    if F_bar is not None and F_bar.any():
        return f"If the model is in discrete time, {fix} If not: {problem}"
    return (
        "A has all its eigenvalues in the unit circle, so the model is probably in discrete time. "
        f"If so, {fix} If not: {problem}"
    )


def read_names(table: Table, key: str, letter: str, count: int, model_names: list[str]) -> list[str]:
    """Returns the names under this key, or else the model's. What has no name is called x1, x2 and so on."""
    names = table.get(key, values.names(count))
    if names:
        return names
    defaults = [f"{letter}{number}" for number in range(1, count + 1)]
    if len(model_names) != count or not any(model_names):
        return defaults
    names = [name or default for name, default in zip(model_names, defaults, strict=True)]
    table.resolved[key] = names
    return names


def _read_cost(table: Table, matrices: PlantMatrices, n: int, m: int) -> tuple[Matrix, Matrix]:
    """Returns Cz and Dzu, whether the cost is given as that output or as the weights Q, R and N."""
    if "Cz" in matrices or "Dzu" in matrices:
        return _read_output(table, matrices, n, m)
    if "Q" not in matrices:
        raise table.error("Cz", "the cost is missing. Give Cz and Dzu, or Q and R.")
    N = matrices.get("N", n, m, "states × inputs") if "N" in matrices else np.zeros((n, m))
    Q = matrices.get("Q", n, n, "states × states")
    R = matrices.get("R", m, m, "inputs × inputs")
    return output_from_weights(Q, R, N)


def _read_output(table: Table, matrices: PlantMatrices, n: int, m: int) -> tuple[Matrix, Matrix]:
    """Returns Cz and Dzu, with rows added for any R."""
    # R may join a plain output y = Cx + Du, which has no weight on the input of its own.
    feedthrough = matrices.variable_of.get("Dzu", "").partition("(")[0]  # Without any index, as in "D(:, 1)".
    is_plain_output = "Dzu" not in matrices or feedthrough == "D"
    conflicting = ("Q", "N") if is_plain_output else ("Q", "N", "R")
    for role in conflicting:
        if role in matrices:
            raise table.error(role, "the cost is also given by Cz and Dzu. Keep one form and remove the other.")

    Cz = matrices.get("Cz", None, n, _PER_STATE)
    if "R" in matrices and "Dzu" not in matrices:
        Dzu = np.zeros((len(Cz), m))
    else:
        Dzu = matrices.get("Dzu", len(Cz), m, "a row for each of Cz's and a column for each input")

    if "R" in matrices:
        R = matrices.get("R", m, m, "inputs × inputs")
        output_from_weights(np.zeros((1, 1)), R, np.zeros((1, m)))  # Refuses an asymmetric or indefinite R.
        # With R = L L', the further output L'u adds u'Ru to the cost z'z.
        Cz = np.vstack([Cz, np.zeros((m, n))])
        Dzu = np.vstack([Dzu, square_root(R).T])
        del table.resolved["R"]
        table.resolved |= {"Cz": Cz, "Dzu": Dzu}
    return Cz, Dzu


def _read_sensor(
    table: Table, matrices: PlantMatrices, n: int, F_bar: Matrix | None, notes: list[str]
) -> Sensor | None:
    if "Cy" not in matrices:
        if "V" in matrices:
            raise table.error("V", 'this is a sensor\'s noise, so give its Cy too. Cy = "I" measures every state.')
        return None
    Cy = matrices.get("Cy", None, n, _PER_STATE)

    if "V" not in matrices:
        raise table.error("V", "the sensor's noise is missing. Give its intensity: one reading's variance × run.tick.")
    V = matrices.get("V", len(Cy), len(Cy), "a row and a column for each row of Cy")
    _check_sensor_noise(table, V)

    if F_bar is not None and F_bar.any():
        _check_feedback_is_measured(table, F_bar, Cy)
        notes.append("F_bar x is taken to be free of the sensor's noise, as from an analog loop.")
    return Sensor(Cy, (V + V.T) / 2)


def _check_sensor_noise(table: Table, V: Matrix) -> None:
    # Scaling to a unit diagonal makes the check independent of the readings' units.
    deviations = np.sqrt(np.abs(np.diag(V)))
    scaled = V / np.outer(deviations, deviations) if deviations.all() else np.zeros_like(V)
    is_symmetric = np.allclose(scaled, scaled.T, rtol=0, atol=ROUNDING)
    if not is_symmetric or np.linalg.eigvalsh(scaled)[0] < _LEAST_NOISE_EIGENVALUE:
        raise table.error("V", "this must be symmetric and positive definite. For a precise sensor, give a small V.")


def _check_feedback_is_measured(table: Table, F_bar: Matrix, Cy: Matrix) -> None:
    # F_bar x can be formed from y = Cy x only if F_bar = K Cy for some K. This is the best such K.
    output_gain = np.linalg.lstsq(Cy.T, F_bar.T)[0].T
    unmeasured = np.abs(F_bar - output_gain @ Cy)
    if unmeasured.max() > ROUNDING * np.abs(F_bar).max():
        state = unmeasured.max(axis=0).argmax() + 1  # Counted from 1.
        raise table.error(
            "F_bar",
            f"it feeds back state {state}, which Cy does not measure. Make its "
            "rows combinations of those of Cy, or put the local controller's own states into the plant.",
        )


def read_true_plant(table: Table, design: Plant) -> Plant:
    """Returns the design's plant with the table's matrices in place of its own. The result need not be stable."""

    def read(role: str, rows: int, columns: int | None) -> Matrix:
        replacement = table.get(role, lambda value: matrix(value, rows, columns, "the same as in [plant]"))
        return getattr(design, role) if replacement is None else replacement

    return plant_shaped_like(design, read)


def plant_shaped_like(design: Plant, read: Callable[[str, int, int | None], Matrix]) -> Plant:
    """`read` gets each matrix's name, its rows, and its columns unless those are free."""
    outputs = design.Cz.shape[-2]
    return Plant(
        A=read("A", design.n, design.n),
        Bw=read("Bw", design.n, None),
        Bu=read("Bu", design.n, design.m),
        Cz=read("Cz", outputs, design.n),
        Dzu=read("Dzu", outputs, design.m),
    )
