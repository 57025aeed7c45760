"""The [platoon] table: the paper's section V in its own terms, in place of [plant].

A run steps only each vehicle's deviation from its place in the formation. The reference motion and the offsets are
added to the traces afterwards. Numbers in brackets are the paper's equations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from h2coord.scenario import values
from h2coord.scenario.matrices import array, vector
from h2coord.scenario.plants import PlantSection
from h2coord.scenario.table import Table
from h2coord.theory.assumptions import check_stable
from h2coord.theory.plant import Matrix, Plant


class Manoeuvre(NamedTuple):
    start_s: float
    duration_s: float
    acceleration: float


@dataclass(frozen=True)
class Platoon:
    kappa0: float
    kappa1: float
    """The feedback gains on the position error and on the speed error."""
    offsets: Matrix
    """Each vehicle's place, from the centre of mass."""
    speed: float
    """Of the reference at the start."""
    manoeuvres: list[Manoeuvre]

    def reference(self, t: Matrix) -> Matrix:
        """Returns the reference motion at these times, as columns of position, speed and acceleration."""
        motion = np.column_stack([self.speed * t, np.full_like(t, self.speed), np.zeros_like(t)])
        for start_s, duration_s, acceleration in self.manoeuvres:
            elapsed_s = np.round(t - start_s, 9)  # So that rounding cannot move an edge by a tick.
            accelerated_s = np.clip(elapsed_s, 0, duration_s)
            is_under_way = (elapsed_s >= 0) & (elapsed_s < duration_s)
            # Distance, speed and acceleration for an acceleration of 1. The speed that it gained stays afterwards.
            unit_distance = accelerated_s * (elapsed_s - accelerated_s / 2)
            motion += acceleration * np.column_stack([unit_distance, accelerated_s, is_under_way])
        return motion

    def physical(self, t: Matrix, x: Matrix, u: Matrix, agents: list[int]) -> dict[str, Matrix]:
        """Returns positions, speeds and thrusts, from the deviations [25] and the coordinating inputs, by [24].

        `x` and `u` are indexed by time, vehicle and component, and `agents` has those vehicles' numbers.
        """
        reference = self.reference(t)
        position, speed, acceleration = reference.T[:, :, None]  # Columns, which broadcast over the vehicles.
        position_error = x[..., 0]
        speed_error = x[..., 1]
        return {
            "reference": reference,
            "position": position + self.offsets[agents] + position_error,
            "speed": speed + speed_error,
            "thrust": acceleration - self.kappa0 * position_error - self.kappa1 * speed_error + u[..., 0],
        }


def read_platoon(table: Table) -> tuple[Platoon, PlantSection]:
    kappa0 = table.require("kappa0", values.positive)
    kappa1 = table.require("kappa1", values.positive)
    q1 = table.require("q1", values.non_negative)
    q2 = table.require("q2", values.non_negative)
    offsets = _read_offsets(table)
    manoeuvres = [_read_manoeuvre(entry) for entry in table.tables("manoeuvres", "start duration acceleration")]

    # The states are the errors in position and speed. The cost weighs their squares by q1 and q2, and adds the
    # square of the thrust's deviation, u − κ₀ x₁ − κ₁ x₂.
    B = np.array([[0.0], [1]])
    plant = Plant(
        A=np.array([[0, 1], [-kappa0, -kappa1]]),
        Bw=B,
        Bu=B,
        Cz=np.array([[q1**0.5, 0], [0, q2**0.5], [-kappa0, -kappa1]]),
        Dzu=np.array([[0.0], [0], [1]]),
    )
    check_stable(plant)
    section = PlantSection(
        physical=plant,
        F_bar=None,
        state_names=["position error (m)", "speed error (m/s)"],
        input_names=["coordinating thrust (m/s²)"],
        notes=[],
    )
    speed = table.get("speed", values.number, 0.0)
    return Platoon(kappa0, kappa1, offsets, speed, manoeuvres), section


def _read_offsets(table: Table) -> Matrix:
    offsets = table.require("offsets", lambda value: vector(value, array(value).size, "one for each vehicle"))
    rounding = 1e-9 * np.abs(offsets).sum()
    if abs(offsets.sum()) > rounding:
        raise table.error(
            "offsets",
            f"they are from the centre of mass, so must sum to zero. Subtract {offsets.mean():.12g} from each.",
        )
    if len(np.unique(offsets)) < len(offsets):
        raise table.error("offsets", "two vehicles cannot share a place. Give each its own.")
    return offsets


def _read_manoeuvre(table: Table) -> Manoeuvre:
    return Manoeuvre(
        start_s=table.require("start", values.seconds),
        duration_s=table.require("duration", values.positive_seconds),
        acceleration=table.require("acceleration", values.number),
    )


def check_vehicles(agents: Table, platoon: Platoon, count: int, weights: Matrix) -> None:
    """Refuse an [agents] table that contradicts the platoon."""
    if count != len(platoon.offsets):
        raise agents.error(
            "count", f"platoon.offsets lists {len(platoon.offsets)} vehicles. Change those, and leave this out."
        )
    weights_differ = np.ptp(weights) != 0
    if weights_differ:
        raise agents.error("weights", "a platoon's vehicles have equal masses. Remove this key, or use [plant].")
