"""Reports and averages as plain dictionaries, which `json.dumps` takes as they are."""

import json
import logging
import reprlib
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.devices.exported import ExportedLaw
from h2coord.errors import MessageError, ScenarioError

Message = dict[str, Any]
MessageLike = Mapping[str, Any] | str | bytes | bytearray
MAX_JSON_BYTES = 2**20  # Of one message.
# Programs do not step at the same instant, so a stamp may be ahead by this many ticks.
ALLOWED_LEAD = 1
MAX_LAG_WARNINGS = 10

LOG = logging.getLogger("h2coord.devices")


class ReadBroadcast(NamedTuple):
    """A broadcast, as it concerns one agent."""

    stamp: int
    values: Floats
    acknowledged: Floats | None
    """What the aggregator used in place of this agent's report, if that was missing."""
    total: Floats | None
    """The set-point of which the agent is to take its share, if the aggregator gives one."""
    is_gone: bool


class MessageCodec:
    """Turns a law's messages into dictionaries, with a key for each field of its formats, and checks them."""

    def __init__(self, exported: ExportedLaw) -> None:
        self._design = exported.design
        self._law = exported.law
        self._memory = exported.memory
        design = exported.design
        plan = design.kinds[0].plan
        self._broadcast_fields = self._law.broadcast_format.slices(design.all_states, design.inputs, plan)

    def report(self, agent: int, stamp: int, values: Floats) -> Message:
        return {"agent": agent, "stamp": stamp} | _as_lists(values, self._fields_of(agent))

    def acknowledgement(self, agent: int, values: Floats) -> Message:
        return _as_lists(values, self._told_fields_of(agent))

    def broadcast(self, stamp: int, values: Floats) -> Message:
        return {"stamp": stamp} | _as_lists(values, self._broadcast_fields)

    def read_report(self, given: MessageLike, now: int) -> tuple[int, int, Floats, bool]:
        """The agent, the stamp, the values, and whether the agent says that it has not been applying the law."""
        # The agent is not known yet. Only the fields' names are needed here, and all agents have the same.
        message = _as_mapping(given, self._fields_of(0))
        if "agent" not in message:
            raise MessageError('A report needs "agent". If this is an average, give it to a Controller.')
        agent = message["agent"]
        count = self._design.count
        if not _is_whole(agent) or agent >= count:
            raise MessageError(f'"agent" is {reprlib.repr(agent)}, but agents are numbered 0 to {count - 1}.')
        stamp = self._stamp(message, now)
        return int(agent), stamp, _values(message, self._fields_of(int(agent))), message.get("idle") is True

    def read_broadcast(self, given: MessageLike, now: int, agent: int) -> ReadBroadcast:
        message = _as_mapping(given, self._broadcast_fields)
        if "agent" in message:
            raise MessageError('This has "agent", so it is a report and no average. Give it to the Aggregator.')
        stamp = self._stamp(message, now)
        values = _values(message, self._broadcast_fields)
        fields = self._told_fields_of(agent)
        missed = message.get("missed", {})  # By agent's number, as text since JSON's keys are.
        if not isinstance(missed, Mapping) or not isinstance(missed.get(str(agent), {}), Mapping):
            raise MessageError(
                f'"missed" is {reprlib.repr(missed)}. It must hold {_listed(fields)} under each agent\'s number.'
            )
        acknowledged = _values(missed[str(agent)], fields) if str(agent) in missed else None
        total = _values(message, {"total": slice(0, self._design.inputs)}) if "total" in message else None
        gone = message.get("gone", [])
        if not isinstance(gone, list):
            raise MessageError(f'"gone" is {reprlib.repr(gone)}. It must list agents.')
        return ReadBroadcast(stamp, values, acknowledged, total, agent in gone)

    def _fields_of(self, agent: int) -> dict[str, slice]:
        """Where each field of this agent's report lies among its values."""
        return self._law.report_format.slices(self._design.kind_of(agent).states, self._design.inputs)

    def _told_fields_of(self, agent: int) -> dict[str, slice]:
        """The same for what this agent is told under "missed"."""
        return self._law.told_format.slices(self._design.kind_of(agent).states, self._design.inputs)

    def _stamp(self, message: Mapping[str, Any], now: int) -> int:
        stamp: Any = message.get("stamp")
        period = self._design.period
        if not _is_whole(stamp) or stamp % period:  # Rounds are a period apart, from tick 0.
            raise MessageError(f'"stamp" is {reprlib.repr(stamp)}. It must count ticks, and be a multiple of {period}.')
        if stamp > now + self._memory:  # `_memory` is the number of ticks for which a message is kept.
            raise MessageError(
                f'"stamp" is {reprlib.repr(stamp)}, but it is tick {now} here. Count ticks from one start everywhere.'
            )
        return int(stamp)


def _as_lists(values: Floats, fields: dict[str, slice]) -> Message:
    return {name: values[place].tolist() for name, place in fields.items()}


def _as_mapping(given: object, fields: Iterable[str]) -> Mapping[str, Any]:
    if isinstance(given, str | bytes | bytearray):
        if len(given) > MAX_JSON_BYTES:
            raise MessageError(f"The message is over the limit of {MAX_JSON_BYTES // 2**20} MiB. Send one at a time.")
        try:
            given = json.loads(given)
        except (ValueError, RecursionError) as error:
            raise MessageError(f"The message is not JSON: {error}. Write it with json.dumps.") from None
    if not isinstance(given, Mapping):
        keys = _listed(["stamp", *fields])
        raise MessageError(f"The message is {reprlib.repr(given)}. It must be one object with {keys}.")
    return given


def _values(message: Mapping[str, Any], fields: dict[str, slice]) -> Floats:
    parts = []
    for name, place in fields.items():
        size = place.stop - place.start
        part = finite_vector(message.get(name), size)
        if part is None:
            raise MessageError(f'"{name}" is {reprlib.repr(message.get(name))}. It must list {size} finite numbers.')
        parts.append(part)
    return np.concatenate(parts)


def _listed(keys: Iterable[str]) -> str:
    *others, last = (f'"{key}"' for key in keys)
    return f"{', '.join(others)} and {last}" if others else last


class LagWatch:
    """Warns of a stamp from the future, once for each sender. Only one of the two programs can have the right tick."""

    def __init__(self) -> None:
        self._warned_of: set[int | None] = set()

    def see(self, stamp: int, now: int, agent: int | None = None) -> None:
        """`agent` is the sender of a report, and None is the aggregator."""
        if stamp <= now + ALLOWED_LEAD or agent in self._warned_of or len(self._warned_of) >= MAX_LAG_WARNINGS:
            return
        self._warned_of.add(agent)
        if agent is None:
            sender = "The aggregator's broadcast"
            causes = "This program lags the others, or the message is left over from an earlier run."
        else:
            sender = f"Agent {agent}'s report"
            causes = (
                f"Agent {agent}'s count of ticks is ahead, or its message is left over from an earlier run. "
                "Only if all reports are early is it this program that lags the others."
            )
        LOG.warning(
            f"{sender} is stamped {stamp}, but it is tick {now} here. {causes} "
            "Give a program that starts late the tick that the others have reached, with tick=."
        )


def finite_vector(given: object, size: int) -> Floats | None:
    """A row or a column of this many numbers, or else None."""
    try:
        array = np.asarray(given)
    except ValueError:
        return None
    # Integers or floats, all along one axis: only then is the longest axis as long as the array is large.
    fits = array.dtype.kind in "iuf" and array.size == max(array.shape, default=1) == size
    return array.astype(float).ravel() if fits and np.isfinite(array).all() else None


def total_argument(total: object, inputs: int) -> Floats:
    values = finite_vector(total, inputs)
    if values is None:
        raise ValueError(f"total is {reprlib.repr(total)}. It must hold {inputs} finite number(s), one for each input.")
    return values


def _is_whole(value: Any) -> bool:
    """Whether this is 0, 1, 2 and so on. 3.0 counts, and True does not."""
    is_integral = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    return bool(is_integral and not isinstance(value, bool) and value >= 0)


def whole_argument(name: str, value: int, below: int = 2**53) -> int:
    """Check an argument that counts from 0. Up to the default bound, a double holds every whole number exactly."""
    if not _is_whole(value) or value >= below:
        raise ScenarioError(f"{name} = {reprlib.repr(value)}: give a whole number from 0 to {below - 1}.")
    return int(value)
