"""A table's cells as numbers, with a point or a comma for the decimal mark."""

import re
from collections.abc import Mapping

from h2coord.scenario.table import BadValue
from h2coord.scenario.values import NUMBER_PATTERN

_NUMBER = re.compile(NUMBER_PATTERN)
_GROUPED_ONCE = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # "1,234", "1.234"
# By the decimal mark: "1,234.5", "1 234" or "1'234", and "1.234,5".
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}


def decimal_mark(line_by_cell: Mapping[str, int], *, may_group_by_point: bool = False) -> str:
    """Return the decimal mark that these cells use, or refuse them if the mark may group thousands."""
    with_comma = [cell for cell in line_by_cell if "," in cell]
    with_point = [cell for cell in line_by_cell if "." in cell]
    with_both = [cell for cell in with_comma if "." in cell]
    if with_both:
        return max(",.", key=with_both[0].rfind)  # As in "1.234,5", the last is the decimal mark.

    # "1,234" may be above a thousand. And beside cells with a point, a comma is not plainly the decimal mark.
    doubtful = with_comma or (with_point if may_group_by_point else [])
    if doubtful and (all(map(_GROUPED_ONCE.fullmatch, doubtful)) or (with_comma and with_point)):
        fact = f"{doubtful[0]!r} on line {line_by_cell[doubtful[0]]} can be read in two ways"
        raise BadValue(f'{fact}. Add decimal = "," or decimal = ".".')
    return "," if with_comma else "."


def as_number(cell: str, mark: str) -> float | None:
    """Read a cell with this decimal mark and any grouping of thousands. Returns None if the cell is no number."""
    grouping = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{grouping} ']", "", cell)
    plain = cell.replace(mark, ".")
    return float(plain) if grouping not in cell and _NUMBER.fullmatch(plain) else None
