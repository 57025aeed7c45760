"""All that a device needs of a design, and the JSON file that holds it."""

import json
import math
import os
from dataclasses import MISSING, dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.errors import ScenarioError

if TYPE_CHECKING:
    from h2coord.scenario.loading import ScenarioLike
    from h2coord.scenario.scenario import Scenario

FORMAT, VERSION = "h2coord-law", 2
MAX_FILE_BYTES = 64 * 2**20
# Messages are kept for this many rounds beyond the delay and the deadline.
SPARE_ROUNDS = 1024
NO_LIMIT = 1e100  # JSON has no infinity.


def _written(record: "DeviceKind | DeviceLaw") -> dict[str, Any]:
    given = {field.name: value for field in fields(record) if (value := getattr(record, field.name)) is not None}
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in given.items()}


@dataclass(frozen=True, eq=False)
class DeviceKind:
    """The fields are keys of the file. Those with a default are written only if they are set."""

    A: Floats
    Bu: Floats
    gain: Floats
    F_bar: Floats
    state_names: list[str]
    input_names: list[str]
    worth: Floats | None = None
    Cy: Floats | None = None
    filter_gain: Floats | None = None
    private_gains: Floats | None = None
    """Indexed by distinct weight, ticks to go, input and state."""
    private_index: Floats | None = None
    kind_name: str | None = None
    count: int | None = None

    @classmethod
    def of(cls, scenario: "Scenario", number: int) -> "DeviceKind":
        kind, (design, _) = scenario.kinds[number], scenario.fleet.kinds[number]
        section, is_soft = kind.section, scenario.penalty is not None
        private = scenario.fleet.law.kinds[number] if is_soft else None
        return cls(
            A=design.step.A,
            Bu=design.step.Bu,
            gain=design.gain,
            F_bar=np.zeros_like(design.gain) if section.F_bar is None else section.F_bar,
            state_names=section.state_names,
            input_names=section.input_names,
            worth=None if scenario.reporting.trigger is None else scenario.report_worth(number),
            Cy=design.filter.sensor.Cy if design.filter else None,
            filter_gain=design.filter.gain if design.filter else None,
            private_gains=private.gains if private else None,
            private_index=private.which.astype(float) if private else None,
            kind_name=kind.name if len(scenario.kinds) > 1 else None,
            count=kind.count if len(scenario.kinds) > 1 else None,
        )

    @classmethod
    def read(cls, stored: dict[str, Any], whole: dict[str, Any]) -> "DeviceKind":
        (n, m), count = np.shape(stored["Bu"]), _ticks(stored, "count", 1) if stored is not whole else None
        readings, weights = len(stored.get("Cy", ())), len(stored.get("private_gains", ()))
        kind = cls(
            A=_array(stored, "A", (n, n)),
            Bu=_array(stored, "Bu", (n, m)),
            gain=_array(stored, "gain", (m, n)),
            F_bar=_array(stored, "F_bar", (m, n)),
            state_names=list(stored["state_names"]),
            input_names=list(stored["input_names"]),
            worth=_array(stored, "worth", (n, n)) if "trigger" in whole else None,
            Cy=_array(stored, "Cy", (readings, n)) if readings else None,
            filter_gain=_array(stored, "filter_gain", (n, readings)) if readings else None,
            private_gains=_array(stored, "private_gains", (weights, whole["delay"] + whole["period"], m, n))
            if weights
            else None,
            private_index=_array(stored, "private_index", (count or len(whole["weights"]),)) if weights else None,
            kind_name=stored.get("kind_name"),
            count=count,
        )
        if kind.private_index is not None and not np.isin(kind.private_index, np.arange(weights)).all():
            raise ValueError("private_index must count the entries of private_gains")
        return kind


@dataclass(frozen=True, eq=False)
class DeviceLaw:
    """`tick` is in seconds, and the other times are in ticks. The fields are keys of the file, as are a lone kind's.

    A law with a key that version 1 lacks has version 2, so that an older reader refuses it.
    """

    name: str
    tick: float
    period: int
    delay: int
    deadline: int
    control_step: int
    weights: Floats
    kinds: list[DeviceKind]
    acknowledge: bool | None = None
    trigger: float | None = None
    centre_gain: Floats | None = None
    weight_norm: float | None = None
    total_ticks: Floats | None = None
    total_values: Floats | None = None
    low: Floats | None = None
    high: Floats | None = None

    @classmethod
    def of(cls, given: "ScenarioLike | DeviceLaw") -> "DeviceLaw":
        if isinstance(given, DeviceLaw):
            return given
        if isinstance(given, str | os.PathLike) and os.fspath(given).endswith(".json"):
            return cls.read(given)
        from h2coord.scenario.loading import load  # It brings SciPy.

        scenario = load(given)
        timing, agents, reporting = scenario.timing, scenario.agents, scenario.reporting
        if scenario.law != "optimal":
            raise ScenarioError('exchange.law: only the optimal law can be taken out of a run. Set it to "optimal".')
        if reporting.aggregator:
            raise ScenarioError("exchange.aggregator: only the weighted sum can be taken out of a run. Remove it.")
        _ = scenario.design  # It refuses a law that double precision cannot give.
        limits = None if agents.limits is None else np.clip(agents.limits, -NO_LIMIT, NO_LIMIT)
        return cls(
            name=scenario.name,
            tick=timing.tick_s,
            period=timing.period,
            delay=timing.delay,
            deadline=timing.deadline,
            control_step=scenario.discrete.control_step,
            weights=agents.weights,
            kinds=[DeviceKind.of(scenario, number) for number in range(len(scenario.kinds))],
            acknowledge=reporting.acknowledge or None,
            trigger=reporting.trigger,
            centre_gain=scenario.fleet.law.gain if scenario.fleet.is_mixed else None,
            weight_norm=agents.weight_norm if agents.total else None,
            total_ticks=agents.total.ticks(timing.tick_s).astype(float) if agents.total else None,
            total_values=agents.total.values if agents.total else None,
            low=None if limits is None else limits[:, 0],
            high=None if limits is None else limits[:, 1],
        )

    @property
    def memory(self) -> int:
        """For how many ticks a message is kept."""
        return self.delay + self.deadline + SPARE_ROUNDS * self.period

    @cached_property
    def places(self) -> list["Place"]:
        """Of each kind."""
        places, agent, state = [], 0, 0
        for number, kind in enumerate(self.kinds):
            (n, m), count = kind.Bu.shape, kind.count or len(self.weights)
            own = self.weights[agent : agent + count]
            shares = own if self.centre_gain is None else own / np.linalg.norm(own)
            places.append(Place(kind, agent, slice(state, state + n), slice(number * m, number * m + m), shares))
            agent, state = agent + count, state + n
        return places

    def place_of(self, agent: int) -> "Place":
        return [place for place in self.places if place.first <= agent][-1]

    @cached_property
    def averages(self) -> tuple[Floats, Floats]:
        """A and Bu of all the kinds' averages as one plant."""
        states, inputs = self.places[-1].states.stop, self.places[-1].inputs.stop
        A, Bu = np.zeros((states, states)), np.zeros((states, inputs))
        for place in self.places:
            A[place.states, place.states], Bu[place.states, place.inputs] = place.kind.A, place.kind.Bu
        return A, Bu

    def to_dict(self) -> dict[str, Any]:
        keys, kinds = _written(self), [_written(kind) for kind in self.kinds]
        del keys["kinds"]
        keys |= kinds[0] if len(kinds) == 1 else {"kinds": kinds}
        later = {
            field.name for record in (self, DeviceKind) for field in fields(record) if field.default is not MISSING
        }
        return {"format": FORMAT, "version": VERSION if later & keys.keys() else 1, **keys}

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "DeviceLaw":
        stored = _read_json(Path(path))
        try:
            period, control_step = (_ticks(stored, key, 1) for key in ("period", "control_step"))
            delay, deadline = (_ticks(stored, key, 0) for key in ("delay", "deadline"))
            kinds = [DeviceKind.read(kind, stored) for kind in stored.get("kinds", [stored])]
            count, m, states = len(stored["weights"]), kinds[0].Bu.shape[1], sum(len(kind.A) for kind in kinds)
            steps = len(stored.get("total_ticks", ()))

            def optional(key: str, *shape: int, needed: bool = False) -> Floats | None:
                return _array(stored, key, shape) if needed or key in stored else None

            law = cls(
                name=str(stored["name"]),
                tick=float(_array(stored, "tick", ())),
                period=period,
                delay=delay,
                deadline=deadline,
                control_step=control_step,
                weights=_array(stored, "weights", (count,)),
                kinds=kinds,
                acknowledge=bool(stored.get("acknowledge") or "trigger" in stored) or None,
                trigger=float(_array(stored, "trigger", ())) if "trigger" in stored else None,
                centre_gain=optional("centre_gain", len(kinds) * m, states, needed=len(kinds) > 1),
                weight_norm=float(_array(stored, "weight_norm", ())) if steps else None,
                total_ticks=optional("total_ticks", steps),
                total_values=optional("total_values", steps, m, needed=steps > 0),
                low=optional("low", count, m, needed="high" in stored),
                high=optional("high", count, m, needed="low" in stored),
            )
            if not math.isclose(law.weights @ law.weights, 1, abs_tol=1e-9):
                raise ValueError("the squares of its weights do not sum to 1")
            if sum(kind.count or count for kind in kinds) != count:
                raise ValueError("its kinds do not have an agent for each weight")
        except (KeyError, IndexError, ValueError, TypeError, OverflowError, AttributeError) as error:
            problem = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ScenarioError(f"{path} is damaged: {problem}. Write it again with `h2coord export`.") from None
        return law


class Place(NamedTuple):
    """A kind, its first agent, and where its average and that one's input are among all the kinds'."""

    kind: DeviceKind
    first: int
    states: slice
    inputs: slice
    shares: Floats
    """Its agents' weights in its average."""


def _read_json(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Write it with `h2coord export`.") from None
    if len(data) > MAX_FILE_BYTES:
        raise ScenarioError(f"{path} is over the limit of {MAX_FILE_BYTES // 2**20} MiB. Export a smaller scenario.")
    try:
        stored = json.loads(data)
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise ScenarioError(f"{path} is no law in JSON. Write one with `h2coord export SCENARIO --out law.json`.")
    if stored.get("version") not in range(1, VERSION + 1):
        raise ScenarioError(f"{path} has version {str(stored.get('version'))[:20]}, not 1 or 2. Upgrade h2coord.")
    return stored


def _array(stored: dict[str, Any], key: str, shape: tuple[int, ...]) -> Floats:
    found = np.array(stored[key], float)
    if found.shape != shape or not np.isfinite(found).all():
        raise ValueError(f"{key} must be finite, and of the shape {shape}")
    return found


def _ticks(stored: dict[str, Any], key: str, least: int) -> int:
    if type(ticks := stored[key]) is not int or ticks < least:
        raise ValueError(f"{key} must be a whole number of ticks, from {least} up")
    return ticks
