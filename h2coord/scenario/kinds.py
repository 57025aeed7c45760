"""The kinds of agent: those of [[kinds]], or the only one, which [plant] or [platoon] describes.

Either way the result is a list of `Kind`, so the code that follows need not know which form was used. Agents are
numbered through the kinds in order.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from h2coord.errors import ScenarioError
from h2coord.scenario import limits, values
from h2coord.scenario.members import MemberReader
from h2coord.scenario.plants import PlantSection, read_plant
from h2coord.scenario.table import KIND_KEYS, SECTIONS, Table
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
    return Kind(None, key, section, plant, slice(0, count), weights, x0)


def read_kinds(root: Table, agents: Table, folder: Path, notes: list[str]) -> list[Kind]:
    for table, key in ((root, "plant"), (root, "platoon"), (agents, "weights"), (agents, "x0")):
        if key in table:
            raise table.error(key, "with [[kinds]], each kind has its own. Move it there, or remove it.")
    tables = root.tables("kinds", KIND_KEYS)
    if not 0 < len(tables) <= limits.KINDS:
        raise root.error("kinds", f"give from 1 to {limits.KINDS} kinds.")

    kinds: list[Kind] = []
    for table in tables:
        kind = _read_kind(MemberReader(table, folder, notes), kinds)
        kinds.append(kind)
        notes.extend(f"{kind.name}: {note}" for note in kind.section.notes)

    count = kinds[-1].agents.stop
    if agents.get("count", values.whole(1, limits.AGENTS), count) != count:
        raise agents.error(
            "count", f"the kinds have {count:,} agents. Remove this key, and set kinds.0.count and so on."
        )
    return kinds


def _read_kind(members: MemberReader, earlier: list[Kind]) -> Kind:
    """Read one entry of [[kinds]], and check it against the earlier ones."""
    table = members.table
    name = table.get("name", values.text, f"kind {len(earlier)}")
    if any(name == kind.name for kind in earlier):
        raise table.error("name", "another kind has this name. Give each its own.")

    key = table.name("plant")
    with blaming(key):
        section = read_plant(plant_table(table), members.folder)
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
