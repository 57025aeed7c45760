"""Reports and averages as plain dictionaries, which `json.dumps` takes as they are."""

import json
import logging
import reprlib
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from h2coord.laws.predictor.plain import Report
from h2coord.common.arrays import Floats
from h2coord.devices.law import DeviceLaw
from h2coord.errors import MessageError, ScenarioError

Message = dict[str, Any]
MessageLike = Mapping[str, Any] | str | bytes | bytearray
MAX_JSON_BYTES = 2**20


def to_message(report: Report) -> Message:
    return {"stamp": report.stamp, "x": report.x.tolist(), "f": report.f.tolist()}


def read_report(given: MessageLike, law: DeviceLaw, now: int) -> tuple[int, Report]:
    message = _as_mapping(given)
    if "agent" not in message:
        raise MessageError('A report needs "agent". If this is an average, give it to a Controller.')
    if not _is_whole(agent := message["agent"]) or agent >= len(law.weights):
        raise MessageError(f'"agent" is {reprlib.repr(agent)}, but agents are numbered 0 to {len(law.weights) - 1}.')
    return int(agent), _contents(message, law, now, len(law.place_of(int(agent)).kind.A))


def read_average(given: MessageLike, law: DeviceLaw, now: int, agent: int) -> tuple[Report, Report | None]:
    """The average, and what the aggregator used in place of this agent's report, if that was missing."""
    if "agent" in (message := _as_mapping(given)):
        raise MessageError('This has "agent", so it is a report and no average. Give it to the Aggregator.')
    average, missed = _contents(message, law, now, len(law.averages[0])), message.get("missed", {})
    if not isinstance(missed, Mapping) or not isinstance(used := missed.get(str(agent), {}), Mapping):
        raise MessageError(f'"missed" is {reprlib.repr(missed)}. It must hold "x" and "f" under each agent\'s number.')
    if str(agent) not in missed:
        return average, None
    return average, _contents({**used, "stamp": average.stamp}, law, now, len(law.place_of(agent).kind.A))


def _as_mapping(given: object) -> Mapping[str, Any]:
    if isinstance(given, str | bytes | bytearray):
        if len(given) > MAX_JSON_BYTES:
            raise MessageError(f"The message is over the limit of {MAX_JSON_BYTES // 2**20} MiB. Send one at a time.")
        try:
            given = json.loads(given)
        except (ValueError, RecursionError) as error:
            raise MessageError(f"The message is not JSON: {error}. Write it with json.dumps.") from None
    if not isinstance(given, Mapping):
        raise MessageError(f'The message is {reprlib.repr(given)}. It must be one object with "stamp", "x" and "f".')
    return given


def _contents(message: Mapping[str, Any], law: DeviceLaw, now: int, states: int) -> Report:
    stamp: Any = message.get("stamp")
    if not _is_whole(stamp) or stamp % law.period:
        raise MessageError(f'"stamp" is {reprlib.repr(stamp)}. It must count ticks, and be a multiple of {law.period}.')
    if stamp > now + law.memory:
        raise MessageError(
            f'"stamp" is {reprlib.repr(stamp)}, but it is tick {now} here. Count ticks from one start everywhere.'
        )
    x, f = (finite_vector(message.get(key), states) for key in "xf")
    if x is None or f is None:
        key = "x" if x is None else "f"
        raise MessageError(f'"{key}" is {reprlib.repr(message.get(key))}. It must list {states} finite numbers.')
    return Report(int(stamp), x, f)


class LagWatch:
    """Warns once that stamps run far ahead of the ticks here, as after a restart from tick 0."""

    def __init__(self, law: DeviceLaw) -> None:
        self._allowed, self._has_warned = law.period + law.delay + law.deadline, False

    def see(self, stamp: int, now: int) -> None:
        if stamp > now + self._allowed and not self._has_warned:
            self._has_warned = True
            logging.getLogger("h2coord.devices").warning(
                "A message is stamped %d, but it is tick %d here, so this program lags the others. "
                "If it started late, give it the tick that they have reached, with tick=.",
                stamp,
                now,
            )


def finite_vector(given: object, size: int) -> Floats | None:
    """A row or a column of this many numbers, or else None."""
    try:
        found = np.asarray(given)
    except ValueError:
        return None
    fits = found.dtype.kind in "iuf" and found.size == max(found.shape, default=1) == size
    return found.astype(float).ravel() if fits and np.isfinite(found).all() else None


def _is_whole(value: Any) -> bool:
    is_integral = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    return bool(is_integral and not isinstance(value, bool) and value >= 0)


def whole_argument(name: str, value: int, below: int = 2**53) -> int:
    if not _is_whole(value) or value >= below:
        raise ScenarioError(f"{name} = {reprlib.repr(value)}: give a whole number from 0 to {below - 1}.")
    return int(value)
