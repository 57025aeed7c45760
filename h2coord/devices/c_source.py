"""An exported law as a C file and its header. The code is in the templates, and this file adds the numbers.

`c/law.c` and `c/law.h` are the C form of `Controller`. The law's own code comes from its folder, through `Law.c_form`.
"""

import re
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from h2coord.common.stacks import of_agents
from h2coord.devices.c_self_test import SelfTest, readings_of
from h2coord.devices.c_text import INDENT, braced, filled, number, only_for, quoted_for_comment, reals, struct, wrapped
from h2coord.devices.exported import ExportedLaw
from h2coord.devices.law_file import id_of_law
from h2coord.errors import ScenarioError
from h2coord.laws.c_form import CFields, CForm
from h2coord.laws.design import LocalDesign, SetPointSteps

MAX_C_BYTES = 16 * 2**20
# On the include path, a header with one of these names would hide the library's.
LIBRARY_HEADERS = {"features", "float", "limits", "math", "stdbool", "stddef", "stdint", "stdio", "string", "strings"}
MIN_SAVED_NUMBERS = 8  # An array that is shared by chance is not worth a name.
TEMPLATES = "h2coord.devices"


@dataclass(frozen=True)
class AlikeAgents:
    """Consecutive agents that have the same constants, and so share one entry of the table."""

    first: int
    last: int
    fields: CFields


def c_files(exported: ExportedLaw, header_name: str) -> tuple[bytes, bytes]:
    """The source and the header, which the source includes by this name."""
    _check_header_name(header_name)
    form = exported.law.c_form(exported.design)
    groups = list(_groups(exported, form))
    constants = _within_limit(_constants(exported, groups))
    sizes = _sizes(exported, form)
    law_id = f'#define H2COORD_LAW_ID "{id_of_law(exported)}"'

    # A header from another export could give the arrays other sizes, or the messages another id.
    checksum = f"0x{zlib.crc32((law_id + sizes + constants).encode()):08x}"
    header = filled(
        TEMPLATES,
        "c/law.h",
        names=_names(exported),
        id=law_id,
        sizes=f"{sizes}\n#define H2COORD_CHECKSUM {checksum}",
        law=filled(form.package, "device.h"),
    )
    include = [
        f'#include "{header_name}"',
        f"#if H2COORD_CHECKSUM != {checksum}",
        '#error "The header is from another export. Export both files again."',
        "#endif",
    ]
    self_test = SelfTest(exported, form, has_total=_schedule(exported) is not None)
    vectors = _within_limit(self_test.as_c([(group.first, group.last) for group in groups]), len(constants))
    source = filled(
        TEMPLATES,
        "c/law.c",
        include="\n".join(include),
        law=filled(form.package, "device.c"),
        constants=constants,
        self_test=filled(TEMPLATES, "c/self_test.c", vectors=vectors),
    )
    return f"{_within_limit([source])}\n".encode(), f"{header}\n".encode()


def _check_header_name(name: str) -> None:
    if not re.fullmatch(r"[\w .+-]+", name):
        raise ScenarioError(
            f"{name!r} cannot be named in an #include. Use letters, digits, _ and -, as in --out law.c."
        )
    if name.removesuffix(".h").lower() in LIBRARY_HEADERS:
        raise ScenarioError(f"{name} is a header of the C library. Give another name, as in --out law.c.")


def _within_limit(lines: Iterable[str], size: int = 0) -> str:
    """Join the lines, unless they and `size` bytes more are too long. That shows before all of them are made."""
    taken = []
    for line in lines:
        size += len(line) + 1
        if size > MAX_C_BYTES:
            raise ScenarioError(
                f"This law is over the limit of {MAX_C_BYTES // 2**20} MiB for C. "
                "Export fewer agents that differ or a shorter set-point, or write it as .json."
            )
        taken.append(line)
    return "\n".join(taken)


def _schedule(exported: ExportedLaw) -> SetPointSteps | None:
    """The set-point, if the agents know it."""
    return None if exported.law.has_plan else exported.design.set_point


# The header


def _names(exported: ExportedLaw) -> str:
    lines = [f"/* The scenario is {quoted_for_comment(exported.name)}."]
    for design, kind in zip(exported.design.kinds, exported.kinds, strict=True):
        called = "" if kind.name is None else f", of the kind {quoted_for_comment(kind.name)}"
        lines += [" *", f" * Agents {design.first} to {design.first + design.size - 1}{called}:"]
        for letter, names in (("x", kind.state_names), ("u", kind.input_names)):
            lines += [f" *     {letter}[{index}] is {quoted_for_comment(name)}" for index, name in enumerate(names)]
    return "\n".join([*lines, " */"])


def _sizes(exported: ExportedLaw, form: CForm) -> str:
    design = exported.design
    local = design.kinds[0]  # All kinds have the same timing.
    macros: dict[str, float | int] = {
        "TICK_S": float(local.tick_s),
        "PERIOD": local.period,
        "DELAY": local.delay,
        "DEADLINE": design.deadline,
        "CONTROL_STEP": local.control_step,
        "AGENTS": design.count,
        "STATES": max(kind.states for kind in design.kinds),
        "READINGS": max(map(readings_of, exported.kinds)),
        "INPUTS": design.inputs,
        "HAS_TOTAL": int(_schedule(exported) is not None),
        **form.macros,
    }
    return "\n".join(f"#define H2COORD_{name} {number(value)}" for name, value in macros.items())


# The constants


def _groups(exported: ExportedLaw, form: CForm) -> Iterator[AlikeAgents]:
    for kind in exported.design.kinds:
        agents = range(kind.first, kind.first + kind.size)
        all_fields = (_fields_of(exported, form, kind.of_agent(agent)) for agent in agents)
        first = kind.first
        for _, alike in groupby(all_fields, lambda fields: list(map(_comparable, fields.values()))):
            # Only the last is kept, since there may be very many.
            last, fields = deque(enumerate(alike, first), maxlen=1).pop()
            yield AlikeAgents(first, last, fields)
            first = last + 1


def _fields_of(exported: ExportedLaw, form: CForm, design: LocalDesign) -> CFields:
    """Those of `h2coord_constants`, from the design of a single agent."""
    kind = exported.kinds[design.kind]
    place = design.first - exported.design.kinds[design.kind].first
    F_bar = of_agents(kind.F_bar, place)
    fields: CFields = {"states": design.states, "readings": readings_of(kind), "A": design.A, "Bu": design.Bu}
    if not exported.law.has_plan:
        fields["share"] = float(design.weights[0] / exported.design.weight_norm)
    if F_bar.any():
        fields["F_bar"] = F_bar
    if kind.Cy is not None and kind.filter_gain is not None:
        fields |= {"Cy": of_agents(kind.Cy, place), "filter_gain": of_agents(kind.filter_gain, place)}
    if design.limits is not None:
        fields |= zip(("low", "high"), design.limits.inputs[0], strict=True)
        if design.limits.states is not None:
            fields |= zip(("state_low", "state_high"), design.limits.states[0], strict=True)
    return fields | {f"law.{name}": value for name, value in form.constants(design).items()}


def _comparable(value: object) -> object:
    return value.tobytes() if isinstance(value, np.ndarray) else value


def _constants(exported: ExportedLaw, groups: list[AlikeAgents]) -> Iterator[str]:
    schedule = _schedule(exported)
    if schedule is not None:
        yield wrapped(f"static const int64_t total_ticks[] = {braced(schedule.ticks.tolist())};")
        yield wrapped(f"static const real total_values[] = {braced(schedule.values.ravel().tolist())};")

    # An array that consecutive groups have in common gets a name, and is stored once.
    shared_names: dict[tuple[int, str], str] = {}
    for field in dict.fromkeys(field for group in groups for field in group.fields):
        for sharing in _runs_of_equal(groups, field):
            array = sharing[0].fields.get(field)
            if isinstance(array, np.ndarray) and (len(sharing) - 1) * array.size >= MIN_SAVED_NUMBERS:
                name = f"{field.removeprefix('law.')}_from_{sharing[0].first}"
                shared_names |= {(group.first, field): name for group in sharing}
                definition = f"static const real {name}[] = {braced(array.ravel().tolist())};"
                yield only_for(sharing[0].first, sharing[-1].last, wrapped(definition))

    yield "static const h2coord_constants groups[] = {"
    for group in groups:
        values = {"first": str(group.first), "last": str(group.last)}
        for field, value in group.fields.items():
            if isinstance(value, np.ndarray):
                values[field] = shared_names.get((group.first, field)) or reals(value)
            elif value is not None:
                values[field] = number(value)
        yield only_for(group.first, group.last, wrapped(f"{struct(values)},", INDENT))
    yield "};"


def _runs_of_equal(groups: list[AlikeAgents], field: str) -> Iterator[list[AlikeAgents]]:
    return (list(run) for _, run in groupby(groups, lambda group: _comparable(group.fields.get(field))))
