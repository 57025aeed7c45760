"""The [plant] table, and the true plants that some agents have instead."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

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


@dataclass(frozen=True)
class PlantSection:
    physical: Plant  # before F_bar
    F_bar: Matrix | None
    state_names: list[str]
    input_names: list[str]
    notes: list[str]
    sensor: Sensor | None = None

    def under_feedback(self, plant: Plant) -> Plant:
        """The design's plant or a true one, with any F_bar folded in."""
        return plant if self.F_bar is None else plant.shifted(self.F_bar)


def read_plant(table: Table, folder: Path) -> PlantSection:
    found, notes = PlantMatrices(table, folder), list[str]()
    A = found.get("A", None, None, "")
    n = len(A)
    if A.shape != (n, n):
        raise table.error("A", f"it is {n} × {A.shape[1]} but must be square, states × states.")
    B = Bu = found.get("Bu", n, None, _PER_STATE)
    m = Bu.shape[1]
    if "Bw" in found:
        B = np.hstack([Bu, found.get("Bw", n, None, _PER_STATE)])
    else:
        notes.append("Bw is not given, so the disturbance enters with the input: Bw = Bu.")
    A, B, step_s = _in_standard_form(table, found, A, B, notes)
    Bu, Bw = B[:, :m].copy(), (B[:, m:] if "Bw" in found else B).copy()
    # What is stored is the continuous plant, which needs no conversion and no file.
    table.resolved |= {"A": A, "Bu": Bu, "Bw": Bw}
    table.resolved.pop("E", None)
    F_bar = found.get("F_bar", m, n, "inputs × states") if "F_bar" in found else None
    if F_bar is not None and F_bar.any():
        notes.append(
            "Each agent applies F_bar x on top of its u. Only u is held to the constraint, so the total of the whole "
            "inputs moves with the average state."
        )
    # Before the cost is read, as no cost can mend this.
    _check_stable(Plant(A, Bw, Bu, np.zeros((1, n)), np.zeros((1, m))), F_bar, step_s)
    found.find_cost()
    Cz, Dzu = _read_cost(table, found, n, m)
    sensor = _read_sensor(table, found, n, F_bar, notes)
    model = found.model if isinstance(found.model, StateSpace) else None
    return PlantSection(
        Plant(A, Bw, Bu, Cz, Dzu),
        F_bar,
        _names(table, "state_names", "x", n, model.state_names if model and found.taken.get("A") == "A" else []),
        _names(table, "input_names", "u", m, model.input_names if model and found.taken.get("Bu") == "B" else []),
        [*found.notes(), *notes],
        sensor,
    )


def _in_standard_form(
    table: Table, found: PlantMatrices, A: Matrix, B: Matrix, notes: list[str]
) -> tuple[Matrix, Matrix, float | None]:
    """dx/dt = A x + B [u; w] in seconds, and the sample time that the model had. That is None if nothing says."""
    if "E" in found and not np.array_equal(E := found.get("E", len(A), len(A), "states × states"), np.eye(len(A))):
        A, B = from_descriptor(E, A, B)
        notes.append("This is a descriptor model, so A, Bu and Bw were multiplied by the inverse of E.")
    step_s = _sample_time(table, found, A)
    unit, unit_s = found.model.time_unit if isinstance(found.model, StateSpace) else ("seconds", 1.0)
    if step_s:
        A, B = from_discrete(A, B, step_s)
        notes.append(
            f"The model is in discrete time, with a step of {step_s:g} s. A, Bu and Bw were converted to continuous "
            "time as a zero-order hold. The cost, F_bar and agents.plants are taken as continuous."
        )
    elif unit_s != 1:
        A, B = A / unit_s, B / unit_s
        notes.append(f"The model's time is in {unit}, so A, Bu and Bw were converted to seconds.")
    return A, B, step_s


def _sample_time(table: Table, found: PlantMatrices, A: Matrix) -> float | None:
    given_s = table.get("Ts", values.seconds)
    table.resolved.pop("Ts", None)
    if isinstance(model := found.model, StateSpace) and found.taken.get("A") == "A":
        own_s = model.sample_time * model.time_unit[1]
        if own_s < 0 and not given_s:
            raise table.error(
                "Ts", f"{found.source} is in discrete time, and does not say its step. Give it in seconds."
            )
        if own_s >= 0 and given_s is not None and not np.isclose(given_s, own_s, rtol=1e-6, atol=0):
            time = f"has a sample time of {own_s:g} s" if own_s else "is in continuous time"
            raise table.error("Ts", f"{found.source} {time}. Remove this key.")
        return given_s if own_s < 0 else own_s
    if given_s is not None or not (stored := found.stored_step()):
        return given_s
    (name, step_s), poles = stored, np.linalg.eigvals(A)
    # A loose variable may belong to something else. It is believed only of an A that makes sense in no other way.
    if step_s > 0 and name in found.model and found.taken.get("A") == "A" and looks_discrete(A):
        return step_s
    raise table.error(
        "file",
        f"it holds {name} = {step_s:g}, so its model may be in discrete time. If it is, write "
        f"Ts = {f'{step_s:g}' if step_s > 0 else 'its step in seconds'}, and it is converted as by d2c. If not"
        f"{', as its stable A suggests' * bool(poles.real.max() < 0)}, write Ts = 0.",
    )


def _check_stable(plant: Plant, F_bar: Matrix | None, step_s: float | None) -> None:
    try:
        # A pole at 1 comes out of the conversion only near 0.
        check_stable(plant, F_bar, margin=1e-12 / step_s if step_s else 0)
    except AssumptionError as error:
        raise AssumptionError(_with_time_hint(str(error), plant.A, F_bar, step_s)) from None


def _with_time_hint(problem: str, A: Matrix, F_bar: Matrix | None, step_s: float | None) -> str:
    if step_s:
        return f"The model was converted from discrete time, with a step of {step_s:g} s. {problem}"
    if step_s is not None or not looks_discrete(A):
        return problem
    fix = "give its sample time, as in Ts = 0.1."
    # Whoever gives F_bar expects an unstable A, so its eigenvalues are then no sign of discrete time.
    if F_bar is not None and F_bar.any():
        return f"If the model is in discrete time, {fix} If not: {problem}"
    return (
        "A has all its eigenvalues in the unit circle, so the model is probably in discrete time. "
        f"If so, {fix} If not: {problem}"
    )


def _names(table: Table, key: str, letter: str, count: int, stored: list[str]) -> list[str]:
    if given := table.get(key, values.names(count)):
        return given
    names = [(len(stored) == count and stored[at]) or f"{letter}{at + 1}" for at in range(count)]
    if len(stored) == count and any(stored):
        table.resolved[key] = names
    return names


def _read_cost(table: Table, found: PlantMatrices, n: int, m: int) -> tuple[Matrix, Matrix]:
    if "Cz" not in found and "Dzu" not in found:
        if "Q" not in found:
            raise table.error("Cz", "the cost is missing. Give Cz and Dzu, or Q and R.")
        N = found.get("N", n, m, "states × inputs") if "N" in found else np.zeros((n, m))
        return output_from_weights(found.get("Q", n, n, "states × states"), found.get("R", m, m, "inputs × inputs"), N)
    for role in ("Q", "N", "R"):
        # R may join a plain output y = Cx + Du, which has no weight on the input of its own.
        if role in found and (role != "R" or ("Dzu" in found and found.taken.get("Dzu", "").partition("(")[0] != "D")):
            raise table.error(role, "the cost is also given by Cz and Dzu. Keep one form and remove the other.")
    Cz = found.get("Cz", None, n, _PER_STATE)
    if "Dzu" in found or "R" not in found:
        Dzu = found.get("Dzu", len(Cz), m, "a row for each of Cz's and a column for each input")
    else:
        Dzu = np.zeros((len(Cz), m))
    if "R" in found:
        R = found.get("R", m, m, "inputs × inputs")
        output_from_weights(np.zeros((1, 1)), R, np.zeros((1, m)))  # Refuses an asymmetric or indefinite R.
        Cz, Dzu = np.vstack([Cz, np.zeros((m, n))]), np.vstack([Dzu, square_root(R).T])
        del table.resolved["R"]
        table.resolved |= {"Cz": Cz, "Dzu": Dzu}
    return Cz, Dzu


def _read_sensor(table: Table, found: PlantMatrices, n: int, F_bar: Matrix | None, notes: list[str]) -> Sensor | None:
    if "Cy" not in found:
        if "V" in found:
            raise table.error("V", 'this is a sensor\'s noise, so give its Cy too. Cy = "I" measures every state.')
        return None
    Cy = found.get("Cy", None, n, _PER_STATE)
    if "V" not in found:
        raise table.error("V", "the sensor's noise is missing. Give its intensity: one reading's variance × run.tick.")
    V = found.get("V", len(Cy), len(Cy), "a row and a column for each row of Cy")
    sizes = np.sqrt(np.abs(np.diag(V)))
    scaled = V / np.outer(sizes, sizes) if sizes.all() else 0 * V
    if not np.allclose(scaled, scaled.T, rtol=0, atol=ROUNDING) or np.linalg.eigvalsh(scaled)[0] < 1e-12:
        raise table.error("V", "this must be symmetric and positive definite. For a precise sensor, give a small V.")
    if F_bar is not None and F_bar.any():
        unseen = F_bar - np.linalg.lstsq(Cy.T, F_bar.T)[0].T @ Cy
        if np.abs(unseen).max() > ROUNDING * np.abs(F_bar).max():
            raise table.error(
                "F_bar",
                f"it feeds back state {np.abs(unseen).max(axis=0).argmax() + 1}, which Cy does not measure. Make its "
                "rows combinations of those of Cy, or put the local controller's own states into the plant.",
            )
        notes.append("F_bar x is taken to be free of the sensor's noise, as from an analog loop.")
    return Sensor(Cy, (V + V.T) / 2)


def read_true_plant(table: Table, design: Plant) -> Plant:
    """The design's plant with some matrices replaced. It need not be stable."""
    n, m, p = design.n, design.m, len(design.Cz)
    shapes = {"A": (n, n), "Bw": (n, None), "Bu": (n, m), "Cz": (p, n), "Dzu": (p, m)}

    def read(role: str) -> Matrix:
        given = table.get(role, lambda value: matrix(value, *shapes[role], "the same as in [plant]"))
        return getattr(design, role) if given is None else given

    return Plant(*map(read, shapes))
