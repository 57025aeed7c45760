"""An exported law as the keys of its file, and back. docs/reference/exported-law.md lists the keys.

A file has the lowest version that holds all of its keys, so an older reader refuses only what it would get wrong.
Version 1 is the paper's problem, version 2 adds the keys of `VERSION_2_KEYS`, and version 3 has those of
`VERSION_3_KEYS`.
"""

import hashlib
import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from h2coord.common.arrays import Floats, consecutive_slices
from h2coord.devices.exported import DeviceKind, ExportedLaw
from h2coord.devices.study import STUDY_KEYS, study_keys
from h2coord.errors import ScenarioError
from h2coord.laws import DEFAULT_LAW, LAWS, law_named
from h2coord.laws.design import CentreDesign, LawDesign, LocalDesign, SetPointSteps
from h2coord.laws.limits import Limits

if TYPE_CHECKING:
    from h2coord.scenario.loading import ScenarioLike

FORMAT = "h2coord-law"
MAX_FILE_BYTES = 64 * 2**20
VERSION_2_KEYS = {"acknowledge", "trigger", "centre_gain", "total_ticks", "low", "Cy", "kinds"}
VERSION_3_KEYS = {"law", "state_low"}
NO_LIMIT = 1e100  # Stands for an infinite limit, as JSON has no infinity.

Keys = dict[str, Any]


def exported_law(given: "ScenarioLike | ExportedLaw") -> ExportedLaw:
    if isinstance(given, ExportedLaw):
        return given
    if isinstance(given, str | os.PathLike) and os.fspath(given).endswith(".json"):
        return read_law(given)
    from h2coord.scenario.loading import load  # It brings SciPy.

    return ExportedLaw.of(load(given))


def id_of_keys(keys: Keys) -> str:
    """The id that is in every message of the field programs. It leaves out the keys that no law needs."""
    of_law = {key: value for key, value in keys.items() if key not in ("name", *STUDY_KEYS)}
    return hashlib.sha256(json.dumps(of_law, sort_keys=True).encode()).hexdigest()[:12]


def id_of_law(exported: ExportedLaw) -> str:
    """The id that this law has once it is written as JSON."""
    return id_of_keys(to_keys(replace(exported, scenario=None)))


# Writing


def to_keys(exported: ExportedLaw) -> Keys:
    design = exported.design
    local = design.kinds[0]  # All kinds have the same timing, trigger and centre.
    set_point = design.set_point
    limits = None
    if local.limits:
        limits = np.concatenate([kind.limits.inputs for kind in design.kinds if kind.limits]).clip(-NO_LIMIT, NO_LIMIT)
    keys = _plain(
        name=exported.name,
        law=None if design.law == DEFAULT_LAW else design.law,
        tick=local.tick_s,
        period=local.period,
        delay=local.delay,
        deadline=design.deadline,
        control_step=local.control_step,
        weights=design.weights,
        acknowledge=design.acknowledge or None,  # Left out if false, or the file would need version 2.
        trigger=local.trigger,
        centre_gain=local.centre.gain if local.centre else None,
        weight_norm=None if math.isnan(design.weight_norm) else design.weight_norm,
        total_ticks=set_point.ticks.astype(float) if set_point else None,
        total_values=set_point.values if set_point else None,
        low=None if limits is None else limits[:, 0],
        high=None if limits is None else limits[:, 1],
        plan=local.plan or None,
        preview=design.preview if local.plan else None,
        forget=design.forget,
    )
    kinds = list(map(_keys_of_kind, design.kinds, exported.kinds))
    # A single kind has its keys at the top level of the file.
    keys |= kinds[0] if len(kinds) == 1 else {"kinds": kinds}
    study = study_keys(exported.scenario) if exported.scenario else {}
    return {"format": FORMAT, "version": _lowest_version(keys), **keys, **study}


def _lowest_version(keys: Keys) -> int:
    all_keys = set(keys).union(*keys.get("kinds", ()))
    return 3 if VERSION_3_KEYS & all_keys else 2 if VERSION_2_KEYS & all_keys else 1


def _keys_of_kind(design: LocalDesign, device: DeviceKind) -> Keys:
    state_limits = None
    if design.limits and design.limits.states is not None:
        state_limits = design.limits.states.clip(-NO_LIMIT, NO_LIMIT)
    return _plain(
        A=design.A,
        Bu=design.Bu,
        gain=design.gain,
        F_bar=device.F_bar,
        state_names=device.state_names,
        input_names=device.input_names,
        worth=design.worth,
        Cy=device.Cy,
        filter_gain=device.filter_gain,
        private_gains=design.private_gains,
        private_index=None if design.private_index is None else design.private_index.astype(float),
        matrices=_plain(**design.matrices) or None,
        by_agent=_plain(**design.by_agent) or None,
        state_low=None if state_limits is None else state_limits[:, 0],
        state_high=None if state_limits is None else state_limits[:, 1],
        kind_name=device.name,
        count=None if device.name is None else design.size,
    )


def _plain(**values: Any) -> Keys:
    """Leave out what is None, and turn arrays into lists."""
    given = {key: value for key, value in values.items() if value is not None}
    return {key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in given.items()}


# Reading


def read_law(path: str | os.PathLike[str]) -> ExportedLaw:
    return law_of_keys(read_keys(Path(path)), path)


def law_of_keys(keys: Keys, path: str | os.PathLike[str]) -> ExportedLaw:
    try:
        design = _read_design(keys)
        # With no "kinds", the top level holds the only kind's keys.
        kinds = list(map(_read_device_kind, keys.get("kinds", [keys]), design.kinds))
        return ExportedLaw(str(keys["name"]), design, kinds)
    except (KeyError, IndexError, ValueError, TypeError, OverflowError, AttributeError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ScenarioError(f"{path} is damaged: {problem}. Write it again with `h2coord export`.") from None


def read_keys(path: Path) -> Keys:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)  # One byte more shows that the file is too large.
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Write it with `h2coord export`.") from None
    if len(data) > MAX_FILE_BYTES:
        raise ScenarioError(f"{path} is over the limit of {MAX_FILE_BYTES // 2**20} MiB. Export a smaller scenario.")
    try:
        keys = json.loads(data)
    except (ValueError, RecursionError):
        keys = None
    if not isinstance(keys, dict) or keys.get("format") != FORMAT:
        raise ScenarioError(f"{path} is no law in JSON. Write one with `h2coord export SCENARIO --out law.json`.")
    version = keys.get("version")
    if version not in (1, 2, 3) or (version != 3 and "law" in keys):
        raise ScenarioError(f"{path} has version {str(version)[:20]}, not 1, 2 or 3. Upgrade h2coord.")
    if str(keys.get("law", DEFAULT_LAW)) not in LAWS:
        raise ScenarioError(f"{path} has the law {str(keys['law'])[:40]!r}, which is unknown. Upgrade h2coord.")
    return keys


def _read_design(keys: Keys) -> LawDesign:
    kinds_keys = keys.get("kinds", [keys])
    weights = _array(keys, "weights", (len(keys["weights"]),))
    counts = [_whole(kind, "count", 1) for kind in kinds_keys] if "kinds" in keys else [len(weights)]
    if not math.isclose(weights @ weights, 1, abs_tol=1e-9):
        raise ValueError("the squares of its weights do not sum to 1")
    if sum(counts) != len(weights):
        raise ValueError("its kinds do not have an agent for each weight")

    # Each kind's slice of all the states. Bu has a row for each state, and a column for each input.
    states = consecutive_slices([np.shape(kind["Bu"])[-2] for kind in kinds_keys])
    inputs = np.shape(kinds_keys[0]["Bu"])[-1]
    law = law_named(keys.get("law", DEFAULT_LAW))
    plan = _whole(keys, "plan", 1) if law.has_plan else 0
    input_limits = _read_limits(keys, "low", "high", (len(weights), inputs))
    is_mixed = len(kinds_keys) > 1 or "centre_gain" in keys  # Several kinds, or one with a penalty.
    kinds = []
    for number, agents in enumerate(consecutive_slices(counts)):
        kind = kinds_keys[number]
        n = np.shape(kind["Bu"])[-2]
        stack = (counts[number],) if np.ndim(kind["Bu"]) == 3 else ()  # The agents' axis, if their plants differ.
        A = _array(kind, "A", (*stack, n, n))
        Bu = _array(kind, "Bu", (*stack, n, inputs))
        limits = None
        if input_limits is not None:
            F_bar = _array(kind, "F_bar", (*stack, inputs, n))
            state_limits = _read_limits(kind, "state_low", "state_high", (counts[number], n))
            limits = Limits(input_limits[agents], state_limits, F_bar if F_bar.any() else None, A, Bu)
        local = LocalDesign(
            first=agents.start,
            weights=weights[agents],
            A=A,
            Bu=Bu,
            gain=_array(kind, "gain", (*stack, inputs, n)),
            tick_s=float(_array(keys, "tick", ())),
            period=_whole(keys, "period", 1),
            delay=_whole(keys, "delay", 0),
            control_step=_whole(keys, "control_step", 1),
            has_set_point="total_ticks" in keys,
            kind=number,
            kind_states=states[number],
            all_states=states[-1].stop,
            kind_scale=1 / float(np.linalg.norm(weights[agents])) if is_mixed else 1.0,
            limits=limits,
            plan=plan,
            trigger=float(_array(keys, "trigger", ())) if "trigger" in keys else None,
            matrices={name: _array(kind["matrices"], name, None) for name in kind.get("matrices", ())},
            by_agent=_read_by_agent(kind, counts[number]),
            worth=_array(kind, "worth", (n, n)) if "trigger" in keys else None,
        )
        kinds.append(_with_private_gains(local, kind))
    set_point = _read_set_point(keys, inputs)
    design = LawDesign(
        law=law.name,
        kinds=kinds,
        deadline=_whole(keys, "deadline", 0),
        acknowledge=bool(keys.get("acknowledge") or "trigger" in keys),
        broadcast_width=law.broadcast_format.width(states[-1].stop, inputs, plan),
        # An earlier release wrote it only with a set-point.
        weight_norm=float(_array(keys, "weight_norm", ())) if set_point or "weight_norm" in keys else math.nan,
        set_point=set_point,
        preview=bool(keys.get("preview", True)),
        forget=_whole(keys, "forget", 1) if "forget" in keys else None,
    )

    # The centre is the kinds' averages as one plant. In a mixed fleet the paper's law needs it, and another may not.
    is_other_law_without_centre = "law" in keys and "centre_gain" not in keys
    if not is_mixed or is_other_law_without_centre:
        return design
    centre_gain = _array(keys, "centre_gain", (len(kinds) * inputs, design.all_states))
    centre = CentreDesign(*design.side_by_side(), centre_gain)
    return replace(design, kinds=[replace(kind, centre=centre) for kind in kinds])


def _with_private_gains(design: LocalDesign, kind: Keys) -> LocalDesign:
    """Add any gains for news that only one agent has, as with a penalty. `private_index` gives each agent's entry."""
    entries = len(kind.get("private_gains", ()))
    if not entries:
        return design
    gains = _array(kind, "private_gains", (entries, design.delay + design.period, design.inputs, design.states))
    index = _array(kind, "private_index", (design.size,))
    if not np.isin(index, np.arange(entries)).all():
        raise ValueError("private_index must count the entries of private_gains")
    return replace(design, private_gains=gains, private_index=index.astype(np.intp))


def _read_device_kind(kind: Keys, design: LocalDesign) -> DeviceKind:
    readings = np.shape(kind["Cy"])[-2] if "Cy" in kind else 0
    stack = design.A.shape[:-2]
    return DeviceKind(
        name=kind.get("kind_name"),
        F_bar=_array(kind, "F_bar", design.gain.shape),
        state_names=list(kind["state_names"]),
        input_names=list(kind["input_names"]),
        Cy=_array(kind, "Cy", (*stack, readings, design.states)) if readings else None,
        filter_gain=_array(kind, "filter_gain", (*stack, design.states, readings)) if readings else None,
    )


def _read_by_agent(kind: Keys, count: int) -> dict[str, Floats]:
    arrays = {name: _array(kind["by_agent"], name, None) for name in kind.get("by_agent", ())}
    if any(array.shape[:1] != (count,) for array in arrays.values()):
        raise ValueError("by_agent must have an entry for each agent")
    return arrays


def _read_set_point(keys: Keys, inputs: int) -> SetPointSteps | None:
    steps = len(keys.get("total_ticks", ()))
    if steps == 0 and "total_values" not in keys:
        return None
    ticks = _array(keys, "total_ticks", (steps,))
    return SetPointSteps(ticks.astype(np.intp), _array(keys, "total_values", (steps, inputs)))


def _read_limits(keys: Keys, low: str, high: str, shape: tuple[int, int]) -> Floats | None:
    """Return the limits under these two keys, indexed by agent, low or high, and component."""
    if low not in keys and high not in keys:
        return None
    limits = np.stack([_array(keys, key, shape) for key in (low, high)], axis=1)
    return np.where(np.abs(limits) < NO_LIMIT, limits, np.copysign(np.inf, limits))


def _array(keys: Keys, key: str, shape: tuple[int, ...] | None) -> Floats:
    """A shape of None allows any."""
    array = np.array(keys[key], float)
    if shape not in (None, array.shape) or not np.isfinite(array).all():
        raise ValueError(f"{key} must be finite, and of the shape {array.shape if shape is None else shape}")
    return array


def _whole(keys: Keys, key: str, least: int) -> int:
    value = keys[key]
    if type(value) is not int or value < least:
        raise ValueError(f"{key} must be a whole number of ticks, from {least} up")
    return value
