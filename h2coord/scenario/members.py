"""The values that may differ from agent to agent: weight, initial state, noise and limits.

The same keys serve [agents] and each entry of [[kinds]]. Each may be arithmetic on the table's `parameters`, and all
but `x0` may name a column of a file.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.scenario import limits, values
from h2coord.scenario.files import FILE_KEYS, PART_KEYS
from h2coord.scenario.matrices import array, vector
from h2coord.scenario.parameters import Parameters, is_arithmetic, read_parameters
from h2coord.scenario.table import BadValue, Table, shown
from h2coord.theory.plant import Matrix

_PER_AGENT = "one for each agent"
_BOUNDS = ("low", "high")


def no_limits(inputs: int) -> Matrix:
    """Returns one agent's limits if it has none, indexed by low or high, and input."""
    return np.tile([[-np.inf], [np.inf]], inputs)


@dataclass(frozen=True)
class MemberReader:
    table: Table
    """[agents], or one entry of [[kinds]]."""
    folder: Path
    notes: list[str]
    """How each file was read is added to these."""
    parameters: Parameters | None

    @classmethod
    def of(cls, table: Table, folder: Path, notes: list[str]) -> "MemberReader":
        return cls(table, folder, notes, read_parameters(table, folder, notes))

    def describe_agent(self, agent: int, value: Any) -> str:
        """Returns the start of a sentence on a value of one agent's, which may have come from its parameters."""
        if self.parameters and self.parameters.rows and self.parameters.are_used_in(value):
            return f"{self.parameters.describe_row(agent, value)}, agent {agent}'s"
        return f"agent {agent}'s"

    def _evaluated(self, table: Table, key: str, width: int, each: str) -> Matrix | None:
        """Returns the value of a key that is arithmetic, and otherwise None.

        A value that differs by agent has a row for each, with `width` entries. `each` says what those are for.
        """
        parameters = self.parameters
        if not (parameters and is_arithmetic(table.raw(key))):
            return None

        def parse(value: Any) -> Matrix:
            numbers, varies = parameters.evaluate(value)
            if not varies:
                return numbers
            if numbers[0].size not in (1, width):
                raise BadValue(f"give one expression{f', or one for each {each} ({width})' if width > 1 else ''}.")
            return np.array(np.broadcast_to(numbers.reshape(len(numbers), -1), (len(numbers), width)))

        return table.require(key, parse)

    def count_and_weights(self, default_count: int | None) -> tuple[int, Matrix]:
        """Either key may be left out. The weights are then equal, or the count is the number of weights."""
        table = self.table
        rows = self.parameters.rows if self.parameters else None
        count = table.get("count", values.whole(1, limits.AGENTS), rows or default_count)
        if rows and count != rows:
            raise table.error("count", f"{table.name('parameters')} has {rows:,} rows, {_PER_AGENT}. Remove this key.")
        weights = self._numbers_or_column(table, "weights", count)
        if count is None:
            if weights is None:
                raise table.error("count", "this key is missing. Say how many agents there are, as count = 8.")
            count = weights.size
            table.resolved["count"] = count
        if weights is None:
            return count, np.ones(count)
        if rows and weights.size == count and not weights.all():
            whose = self.describe_agent(int(np.argmin(weights != 0)), table.raw("weights"))
            raise table.error("weights", f"{whose} weight is 0, so it is no part of the problem. Remove its row.")
        why = f"{_PER_AGENT} in {table.name('count')}"
        # The parser ignores the raw value, which may name a file. `require` blames the key, and records the numbers.
        return count, table.require("weights", lambda _: vector(weights, count, why))

    def x0(self, count: int, states: int) -> Matrix | None:
        """Returns a row for each agent, or None if the key is absent."""

        evaluated = self._evaluated(self.table, "x0", states, "state")
        if evaluated is not None and np.size(self.table.raw("x0")) < states and "[" not in str(self.table.raw("x0")):
            raise self.table.error("x0", f"give a list with an entry for each of the {states} states.")

        def parse(value: Any) -> Matrix:
            x0 = array(value if evaluated is None else evaluated)
            if x0.shape == (count, states) or (states == 1 and x0.shape == (count,)):
                return x0.reshape(count, states)
            # Zeros of any shape, such as x0 = 0.
            if not x0.any():
                return np.zeros((count, states))
            if x0.size == states:
                return np.tile(x0.ravel(), (count, 1))
            raise BadValue(f"this must have {count} rows of {states}, one for each agent, or be one state for all.")

        return self.table.get("x0", parse)

    def noise(self, count: int) -> Matrix | float | None:
        """Returns one scale for all agents, or a scale for each, or None if the key is absent."""
        noise = self.table.raw("noise")
        if self.parameters and is_arithmetic(noise):
            written = noise
            noise = self._numbers_or_column(self.table, "noise", count)
            assert noise is not None
            if noise.min() < 0:
                whose = self.describe_agent(int(noise.argmin()), written)
                raise self.table.error("noise", f"{whose} is negative. Give 0 or more.")
            self.table.replace("noise", noise if noise.ndim else float(noise))
        is_per_agent = isinstance(noise, Mapping | list | tuple) or np.ndim(noise) > 0
        if not is_per_agent:
            return self.table.get("noise", values.non_negative)
        numbers = self._numbers_or_column(self.table, "noise", count)

        def parse(_: Any) -> Matrix:  # The raw value may name a file, so `numbers` is checked in its place.
            scales = vector(numbers, count, f"{_PER_AGENT}, or give one number for all")
            if scales.min() < 0:
                raise BadValue(f"agent {scales.argmin()}'s is negative. Give 0 or more.")
            return scales

        return self.table.require("noise", parse)

    def limits(self, count: int, inputs: int) -> Matrix | None:
        """Returns any limits on the inputs, indexed by agent, low or high, and input. A missing bound is infinite."""
        if "limits" not in self.table:
            return None
        table = self.table.table("limits", f"low high file variable decimal {PART_KEYS}")
        bounds = self._read_bounds(table, count, inputs)
        if not bounds:
            raise self.table.error("limits", "give low, high or both, as in { low = -1, high = 1 }.")

        # The stored scenario holds the numbers themselves, so it needs no other file.
        table.resolved.clear()
        fleet_limits = np.tile(no_limits(inputs), (count, 1, 1))
        for key, bound in bounds.items():
            table.resolved[key] = bound if bound.ndim else bound.item()
            _check_bound_shape(table, key, bound.shape, count, inputs)
            is_per_agent = bound.shape == (count,)
            fleet_limits[:, _BOUNDS.index(key)] = bound[:, None] if is_per_agent else bound

        is_crossed = (fleet_limits[:, 0] > fleet_limits[:, 1]).any(axis=1)
        if is_crossed.any():
            whose = self.describe_agent(int(is_crossed.argmax()), [table.raw(key) for key in _BOUNDS])
            raise self.table.error("limits", f"{whose} low is above its high. Swap them.")
        return fleet_limits

    def _read_bounds(self, table: Table, count: int, inputs: int) -> dict[str, Matrix]:
        """Returns those of `low` and `high` that are there. Beside a `file`, either may name that file's columns."""
        bounds = {}
        for key in _BOUNDS:
            bound: Matrix | None
            if "file" in table and _is_heading(table.raw(key)):
                bound = self._read_column(table, key, table.name(key), count, full_width=inputs)
            else:
                bound = self._numbers_or_column(table, key, count, inputs)
            if bound is not None:
                bounds[key] = bound

        # Reading a column records `file` in `resolved`.
        is_file_unused = "file" in table and "file" not in table.resolved
        if is_file_unused:
            fix = 'name its columns by their headings, as in high = "max", or write high = { file = …, column = 4 }.'
            raise table.error("file", f"a number here is a limit, so {fix}")
        return bounds

    def _numbers_or_column(self, table: Table, key: str, count: int | None, inputs: int = 1) -> Matrix | None:
        """Returns the numbers under this key, or the column of a file that it names, or None if it is absent."""
        value = table.raw(key)
        if isinstance(value, str) and re.search(r"\.(csv|tsv|txt|gz|xlsx?|ods|npz|mat|json)$", value, re.I):
            raise table.error(key, f'to read a file, write {{ file = {shown(value)}, column = "HEADING" }}.')
        evaluated = self._evaluated(table, key, inputs, "input")
        if evaluated is not None:
            return evaluated[:, 0] if inputs == 1 and evaluated.ndim == 2 else evaluated
        if not isinstance(value, Mapping):
            return table.get(key, array)
        return self._read_column(table.table(key, FILE_KEYS), "column", table.name(key), count)

    def _read_column(self, table: Table, column_key: str, name: str, count: int | None, full_width: int = 1) -> Matrix:
        """Read a row for each agent from the table's `file`, with one column or `full_width` of them.

        `column_key` is the key that chooses the columns, and `name` is what the note calls the numbers.
        """
        from h2coord.scenario.files.numbers import read_numbers

        numbers = read_numbers(table, self.folder, column_key)
        rows, columns = numbers.values.shape
        if columns not in (1, full_width):
            raise table.error(
                "file", f"that gives {numbers.origin}. Choose one with `{column_key}`, by heading or from 1."
            )
        if count is not None and count != rows:
            raise table.error("file", f"it has {rows:,} rows for {count:,} agents. Give {_PER_AGENT}.")

        span = f"{numbers.values.min():.6g} to {numbers.values.max():.6g}"
        self.notes.append(f"Read {name} from {numbers.origin}: {rows:,} rows, from {span}.{numbers.remarks}")
        return numbers.values[:, 0] if columns == 1 else numbers.values


def _check_bound_shape(table: Table, key: str, shape: tuple[int, ...], count: int, inputs: int) -> None:
    is_ambiguous = shape == (count,) and count == inputs and inputs > 1
    if is_ambiguous:
        raise table.error(key, f"it may be by agent or by input. Give {count} rows of {inputs}.")
    if shape not in ((), (count,), (inputs,), (count, inputs), (1, inputs)):
        raise table.error(key, f"give one number, {_PER_AGENT} ({count}), one for each input, or a row for each agent.")


def _is_heading(value: Any) -> bool:
    """Whether this is text or a list that cannot be read as numbers, and so must name columns."""
    if not isinstance(value, str | list):
        return False
    try:
        array(value)
    except BadValue:
        return True
    return False
