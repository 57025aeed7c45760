"""The [agents] table, for the fleet as a whole.

The kinds are read first, and bring their counts, weights and initial states. This file joins those into arrays over
all agents, and reads the keys that name agents by their number in the fleet.
"""

from dataclasses import dataclass

import numpy as np

from h2coord.scenario import values
from h2coord.scenario.correlation import read_correlation
from h2coord.scenario.kinds import Kind
from h2coord.scenario.members import MemberReader, no_limits
from h2coord.scenario.plants import read_true_plant
from h2coord.scenario.plugins import Plugin
from h2coord.scenario.series import Disturbance, Total, read_disturbance, read_total
from h2coord.scenario.table import Table
from h2coord.scenario.timing import Timing
from h2coord.scenario.unlike_plants import PlantEntries, read_unlike_true_plants
from h2coord.theory.assumptions import normalised_weights
from h2coord.theory.correlation import Correlation
from h2coord.theory.plant import Matrix, Plant

_DEFAULT_NOISE = 1.0


@dataclass(frozen=True)
class TruePlant:
    """The plant that some agents really have, in place of the one that the law is designed for."""

    agents: list[int]
    plant: Plant | Plugin


@dataclass(frozen=True)
class Departure:
    agents: list[int]
    at_s: float
    back_s: float | None
    """None if they never come back."""

    def ticks(self, timing: Timing) -> tuple[int, int]:
        """Returns the first tick away, and the first tick back. With no return, that is one past the run's last."""
        back = timing.ticks if self.back_s is None else timing.next_tick(self.back_s)
        return timing.next_tick(self.at_s), back


@dataclass(frozen=True)
class Agents:
    """The checked [agents] table. `x0` has a row for each agent, or is None for zero or for several kinds."""

    count: int
    weights: Matrix
    """Normalised, so that μ'μ = 1."""
    weight_norm: float
    """The scenario's own weights are this times μ."""
    x0: Matrix | None
    noise: Matrix | float
    """σ, the factor on an agent's disturbance: one for all, or one for each."""
    limits: Matrix | None
    """Indexed by agent, low or high, and input."""
    total: Total | None
    disturbance: Disturbance | None
    plants: list[TruePlant]
    external: list[int]
    """The agents that other programs run."""
    on_lost: str
    """What the run does when a worker is lost: "abort" or "continue"."""
    departures: list[Departure]
    correlation: Correlation | None
    """Of the agents' disturbances. None if they are independent."""


def read_agents(members: MemberReader, kinds: list[Kind]) -> Agents:
    table = members.table
    first_plant = kinds[0].section.physical
    disturbance_width = first_plant.Bw.shape[-1]
    weights = np.concatenate([kind.weights for kind in kinds])
    mu = normalised_weights(weights)
    count = len(weights)
    noise, limits = _read_noise_and_limits(members, kinds, count)

    if len(kinds) > 1 and "plants" in table:
        raise table.error("plants", "true plants need a fleet of one kind. Remove this key.")
    if "disturbance" in table and any(kind.plant.Bw.shape[-1] != disturbance_width for kind in kinds):
        raise table.error("disturbance", "one record serves all kinds, so give every Bw the same number of columns.")
    true_plants = _read_true_plants(members, first_plant, count)
    linear_plants = [true.plant for true in true_plants if isinstance(true.plant, Plant)]
    if "disturbance" in table and any(plant.Bw.shape[-1] != disturbance_width for plant in linear_plants):
        raise table.error("plants", "with a recorded disturbance, a true Bw needs as many columns as the design's.")
    correlation = read_correlation(members, count)
    if correlation and "disturbance" in table:
        raise table.error("correlation", "agents.disturbance replaces the random disturbances. Keep one of the two.")
    plants = [*(kind.plant for kind in kinds), *linear_plants]
    if correlation and any(plant.Bw.shape[-1] != disturbance_width for plant in plants):
        raise table.error("correlation", "this pairs the agents' w, so give every Bw the same number of columns.")

    return Agents(
        count=count,
        weights=mu,
        weight_norm=float(weights @ mu),  # ‖weights‖, since μ = weights / ‖weights‖.
        x0=kinds[0].x0 if len(kinds) == 1 else None,
        noise=noise if np.ptp(noise) else float(np.ravel(noise)[0]),  # Equal scales become one number.
        limits=limits,
        total=read_total(table, first_plant.m, members.folder, members.notes),
        disturbance=read_disturbance(table, count, disturbance_width, members.folder, members.notes),
        plants=true_plants,
        external=table.get("external", values.agent_numbers(count)) or [],
        on_lost=table.get("on_lost", values.choice("abort", "continue"), "abort"),
        departures=_read_departures(table, count),
        correlation=correlation,
    )


def _read_noise_and_limits(
    members: MemberReader, kinds: list[Kind], count: int
) -> tuple[Matrix | float, Matrix | None]:
    """Returns the fleet's noise and limits. Each may come from [agents] or from the kinds, but not from both."""
    table = members.table
    inputs = kinds[0].plant.m
    noise = members.noise(count)
    limits = members.limits(count, inputs)

    kinds_have_noise = any(kind.noise is not None for kind in kinds)
    kinds_have_limits = any(kind.limits is not None for kind in kinds)
    given_twice = "a kind has this key too. Give it there or here, and not in both."
    if kinds_have_noise and "noise" in table:
        raise table.error("noise", given_twice)
    if kinds_have_limits and "limits" in table:
        raise table.error("limits", given_twice)

    if kinds_have_noise:
        noise = _join_kinds(kinds, [kind.noise for kind in kinds], _DEFAULT_NOISE)
    elif noise is None:
        noise = _DEFAULT_NOISE
        table.resolved["noise"] = noise
    if kinds_have_limits:
        limits = _join_kinds(kinds, [kind.limits for kind in kinds], no_limits(inputs))
    if limits is None and any(kind.state_limits is not None for kind in kinds):
        limits = np.tile(no_limits(inputs), (count, 1, 1))  # The limits on the states narrow these.
    return noise, limits


def _join_kinds(kinds: list[Kind], by_kind: list[Matrix | float | None], default: Matrix | float) -> Matrix:
    """Returns an array with an entry for each agent. `default` is one agent's entry, for a kind that gives None."""
    parts = []
    for kind, value in zip(kinds, by_kind, strict=True):
        shape = (kind.count, *np.shape(default))
        parts.append(np.broadcast_to(default if value is None else value, shape))
    return np.concatenate(parts)


def _read_true_plants(members: MemberReader, design: Plant, count: int) -> list[TruePlant]:
    if "plants" not in members.table:
        return []
    from h2coord.scenario.true_models import MODEL_KEYS, read_model, refuse_keys

    true_plants = []
    assigned: set[int] = set()
    for table in members.table.tables("plants", f"agents A Bw Bu Cz Dzu {MODEL_KEYS}"):
        chosen = table.get("agents", values.agent_numbers(count))
        if chosen is None:
            chosen = list(range(count))
        repeated = assigned.intersection(chosen)
        if repeated:
            raise table.error("agents", f"agent {min(repeated)} already has a plant. List it once.")
        assigned.update(chosen)

        plant: Plant | Plugin
        if "model" in table:
            if any(role in table for role in ("A", "Bw", "Bu", "Cz", "Dzu")):
                raise table.error("model", "give a model or matrices, not both.")
            plant = read_model(table, members, chosen)
        else:
            refuse_keys(table, MODEL_KEYS, "this key is for a class or an FMU. Give `model` too, or remove the key.")
            entries = PlantEntries(table, members.parameters, count)
            if entries.vary or design.is_stack:
                plant = read_unlike_true_plants(entries, design).of_agents(chosen)
            else:
                plant = read_true_plant(table, design)
        true_plants.append(TruePlant(chosen, plant))
    return true_plants


def _read_departures(agents: Table, count: int) -> list[Departure]:
    departures = []
    for table in agents.tables("departures", "agents at back"):
        leaving = table.require("agents", values.agent_numbers(count))
        at_s = table.require("at", values.seconds)
        back_s = table.get("back", values.seconds)
        if back_s is not None and back_s <= at_s:
            raise table.error("back", f"this must be after the departure at {at_s:g} s.")
        departures.append(Departure(leaving, at_s, back_s))

    # The fleet shrinks only at a departure, so those are the only times to check.
    for time_s in {departure.at_s for departure in departures}:
        if len(_away_at(time_s, departures)) == count:
            raise agents.error("departures", f"no agent is left at {time_s:g} s. Keep at least one.")
    return departures


def _away_at(time_s: float, departures: list[Departure]) -> set[int]:
    away: set[int] = set()
    for departure in departures:
        is_back = departure.back_s is not None and departure.back_s <= time_s
        if departure.at_s <= time_s and not is_back:
            away.update(departure.agents)
    return away
