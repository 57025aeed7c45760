"""The kinds of agent: those of [[kinds]], or the only one, which [plant] or [platoon] describes.

Either way the result is a list of `Kind`, so the code that follows need not know which form was used. Agents are
numbered through the kinds in order.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from h2coord.errors import ScenarioError
from h2coord.scenario import limits, values
from h2coord.scenario.members import MemberReader
from h2coord.scenario.parameters import Parameters
from h2coord.scenario.plants import PlantSection, read_plant
from h2coord.scenario.state_limits import read_state_limits
from h2coord.scenario.table import KIND_KEYS, SECTIONS, Table
from h2coord.scenario.unlike_plants import PlantEntries, read_unlike_plants
from h2coord.theory.plant import AssumptionError, Matrix, Plant


@dataclass(frozen=True)
class Kind:
    name: str | None
    """None outside [[kinds]]."""
    key: str
    """The table to name in an error."""
    section: PlantSection
    plant: Plant
    """With any F_bar folded in."""
    agents: slice
    """Their numbers in the fleet."""
    weights: Matrix
    """As the user gave them, not normalised."""
    x0: Matrix | None
    """A row for each agent, or None for zero."""
    noise: Matrix | float | None = None
    limits: Matrix | None = None
    """Each of these two is None unless an entry of [[kinds]] gives it. They are laid out as in `Agents`."""
    state_limits: Matrix | None = None
    """Indexed by agent, low or high, and state."""
    parameters: Parameters | None = None

    @property
    def count(self) -> int:
        return len(self.weights)


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Turn a broken assumption of the theory into a refusal that names this key."""
    try:
        yield
    except AssumptionError as error:
        raise ScenarioError(f"{key}: {error}") from error


def only_kind(key: str, section: PlantSection, members: MemberReader, default_count: int | None) -> Kind:
    """Returns the kind of a scenario with no [[kinds]]. Its members are described in [agents]."""
    count, weights = members.count_and_weights(default_count)
    plant = section.under_feedback(section.physical)
    _check_fleet_size(members.table, count * (plant.n + plant.m))
    x0 = members.x0(count, plant.n)
    state_limits = read_state_limits(members, count, plant)
    return Kind(
        None,
        key,
        section,
        plant,
        slice(0, count),
        weights,
        x0,
        state_limits=state_limits,
        parameters=members.parameters,
    )


def read_any_plant(table: Table, members: MemberReader, *, must_be_stable: bool) -> PlantSection:
    """Read a `plant` table, whose entries may be arithmetic on the members' parameters."""
    entries = PlantEntries(table, members.parameters)
    if entries.vary:
        return read_unlike_plants(entries)
    return read_plant(table, members.folder, must_be_stable=must_be_stable)


def read_kinds(root: Table, fleet: MemberReader, *, must_be_stable: bool) -> list[Kind]:
    """`fleet` reads [agents]."""
    agents = fleet.table
    for table, key in ((root, "plant"), (root, "platoon"), (agents, "weights"), (agents, "x0"), (agents, "parameters")):
        if key in table:
            raise table.error(key, "with [[kinds]], each kind has its own. Move it there, or remove it.")
    tables = root.tables("kinds", KIND_KEYS)
    if not 0 < len(tables) <= limits.KINDS:
        raise root.error("kinds", f"give from 1 to {limits.KINDS} kinds.")

    kinds: list[Kind] = []
    readers = [MemberReader.of(table, fleet.folder, fleet.notes) for table in tables]
    # If one kind's plants differ, the default law takes any plant, and a law that does not is refused for that.
    if any(map(_has_unlike_plants, readers)):
        must_be_stable = False
    for members in readers:
        kind = _read_kind(members, kinds, must_be_stable=must_be_stable)
        if "state_limits" in agents:
            if kind.state_limits is not None:
                raise agents.error("state_limits", "a kind has this key too. Give it there or here, and not in both.")
            kind = replace(kind, state_limits=read_state_limits(fleet, kind.count, kind.plant))
        kinds.append(kind)
        fleet.notes.extend(f"{kind.name}: {note}" for note in kind.section.notes)

    count = kinds[-1].agents.stop
    if agents.get("count", values.whole(1, limits.AGENTS), count) != count:
        raise agents.error(
            "count", f"the kinds have {count:,} agents. Remove this key, and set kinds.0.count and so on."
        )
    return kinds


def _has_unlike_plants(members: MemberReader) -> bool:
    return members.parameters is not None and PlantEntries(plant_table(members.table), members.parameters).vary


def _read_kind(members: MemberReader, earlier: list[Kind], *, must_be_stable: bool) -> Kind:
    """Read one entry of [[kinds]], and check it against the earlier ones."""
    table = members.table
    name = table.get("name", values.text, f"kind {len(earlier)}")
    if any(name == kind.name for kind in earlier):
        raise table.error("name", "another kind has this name. Give each its own.")

    key = table.name("plant")
    with blaming(key):
        section = read_any_plant(plant_table(table), members, must_be_stable=must_be_stable)
    plant = section.under_feedback(section.physical)
    count, weights = members.count_and_weights(default_count=None)
    if earlier and plant.m != earlier[0].plant.m:
        raise ScenarioError(
            f"{key}: it has {plant.m} input(s), and {earlier[0].name} has {earlier[0].plant.m}. The constraint adds "
            "them up, so give every kind the same number."
        )

    start = sum(kind.count for kind in earlier)
    stop = start + count
    all_states = plant.n + sum(kind.plant.n for kind in earlier)
    if all_states > limits.STATES or stop > limits.AGENTS:
        raise table.error("count", f"the limits for all kinds are {limits.STATES} states and {limits.AGENTS:,} agents.")
    _check_fleet_size(table, stop * (all_states + plant.m))

    return Kind(
        name=name,
        key=key,
        section=section,
        plant=plant,
        agents=slice(start, stop),
        weights=weights,
        x0=members.x0(count, plant.n),
        noise=members.noise(count),
        limits=members.limits(count, plant.m),
        state_limits=read_state_limits(members, count, plant),
        parameters=members.parameters,
    )


def plant_table(owner: Table) -> Table:
    """Returns the `plant` table of the root or of a kind. A state-space object may stand for the whole table."""
    plant = owner.raw("plant")
    is_state_space_object = hasattr(plant, "dt")
    if not is_state_space_object:
        return owner.table("plant", SECTIONS["plant"])
    table = Table(owner.name("plant"), {"system": plant}, SECTIONS["plant"])
    owner.resolved["plant"] = table.resolved
    return table


def _check_fleet_size(table: Table, size: int) -> None:
    """`size` is agents × (states + inputs)."""
    if size > limits.AGENT_STATES:
        raise table.error(
            "count", f"agents × (states + inputs) is over the limit of {limits.AGENT_STATES:,}. Use fewer."
        )
