"""One column of numbers from a text or CSV file, whatever a logger or a spreadsheet made of it."""

import csv
import math
import re
from collections import Counter

from h2coord.scenario.table import BadValue, suggestion
from h2coord.scenario.values import LARGEST, NUMBER

Row = tuple[int, list[str]]

_LOST = {"", "-", "*", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "lost", "timeout"}
_NUMERIC = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|avg|median|min|max)s?:?", re.IGNORECASE)
_SAMPLE_LINES = 200
_ONE_COLUMN = "\n"


def read_column(
    lines: list[str], column: int | str | None, decimal: str | None, lost: str | None
) -> tuple[str, list[float]]:
    """The column's heading, if it has one, and its values. NaN stands for a cell that marks a loss."""
    numbered = [
        (number, line)
        for number, line in enumerate(lines, start=1)
        if line.strip(' \t,;|"') and not re.match(r"\s*(#(?!N/A)|%|//|sep=.$)", line, re.IGNORECASE)
    ]
    if not numbered:
        raise BadValue("it is empty. Give a file with one latency on each line.")
    delimiter = _delimiter([line for _, line in numbered[:_SAMPLE_LINES]], decimal, column)
    rows = [(number, _split(line, delimiter)) for number, line in numbered]
    heading, index, body = _locate(rows, column, lost)
    cells = []
    for number, row in body:
        if len(row) != len(body[0][1]) and (delimiter in " ," or index >= len(row)):
            raise BadValue(
                f"line {number} has {len(row)} column(s), where the first row has {len(body[0][1])}. Mend or remove it."
            )
        if _SUMMARY.fullmatch(row[0]):
            raise BadValue(f"line {number} is a summary ({row[0]}), not a measurement. Remove it.")
        if not heading or row[index] != heading:
            cells.append((number, row[index]))
    mark = decimal or _decimal_mark(cells)
    return heading, [_value(number, cell, mark, lost) for number, cell in cells]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # "delay (ms)" is one heading.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[]\w+[)\]])?', line)]
    if delimiter == _ONE_COLUMN:
        return [line.strip().strip('"')]
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise BadValue(f"a line cannot be read: {error}.") from None
    return cells


def _width(rows: list[list[str]]) -> int:
    with_numbers = [row for row in rows if any(_NUMERIC.fullmatch(cell) for cell in row)]
    return Counter(map(len, with_numbers or rows)).most_common(1)[0][0]


def _delimiter(lines: list[str], decimal: str | None, column: int | str | None) -> str:
    data = [line for line in lines if re.search(r"\d", line)] or lines
    for delimiter in "\t;|":
        if sum(delimiter in line.strip(" ") for line in data) > len(data) / 2:
            return delimiter

    def numeric_share(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in data[len(data) // 2 :]]
        cells = [cell for row in rows for cell in row]
        if delimiter == " " and any(cell.endswith(",") for cell in cells):
            return 0
        return sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) / len(cells) if _width(rows) > 1 else 0

    by_comma, by_space = numeric_share(",") * (decimal != ","), numeric_share(" ")
    if by_space >= by_comma:
        return " " if by_space else _ONE_COLUMN
    # "12,5" is one number or two columns. A heading, a line with no comma or the column asked for can tell.
    numbers = [line.strip() for line in lines if _NUMERIC.fullmatch(line.strip())]
    if decimal or len(numbers) < len(data) / 2 or not all(re.fullmatch(r"\d+(,\d+)?", line) for line in numbers):
        return ","
    first = [line.strip() for line in lines].index(numbers[0])
    if (isinstance(column, int) and column > 1) or (first and "," in lines[first - 1]):
        return ","
    if first or not all("," in line for line in numbers):
        return _ONE_COLUMN
    raise BadValue(f'{numbers[0]!r} may be one number or two columns. Add decimal = "," or decimal = ".".')


def _locate(rows: list[Row], column: int | str | None, lost: str | None) -> tuple[str, int, list[Row]]:
    """The heading, the column's index, and the rows below the heading."""
    cells = [row for _, row in rows[:_SAMPLE_LINES]]
    width = _width(cells)
    first = next(
        (at for at, row in enumerate(cells) if len(row) == width and _is_data(row, lost, cells[at + 1 :])),
        None,
    )
    if first is None:
        raise BadValue("it holds no rows of numbers. Give a file with one latency on each line.")
    header = next((row for row in reversed(cells[:first]) if len(row) == width), [])
    if isinstance(column, str):
        index, header = _find_heading(column, cells[:first], header, width)
    elif column is None:
        filled = [at for at in range(width) if any(len(row) > at and row[at] for row in cells[first:])]
        if len(filled) != 1:
            listed = f": {', '.join(header[:12])}" if header else ""
            raise BadValue(f"it has {width} columns{listed}. Choose one with `column`, by heading or counting from 1.")
        index = filled[0]
    elif (index := column - 1) >= width:
        raise BadValue(f"it has only {width} column(s). Correct `column`, which counts from 1.")
    return header[index] if header else "", index, rows[first:]


def _is_data(row: list[str], lost: str | None, below: list[list[str]]) -> bool:
    """A title such as "Run 3" has a number too, but it has words where the rows below have numbers."""
    typical = next((other for other in reversed(below) if len(other) == len(row)), row)
    numeric = [at for at, cell in enumerate(typical) if _NUMERIC.fullmatch(cell)] or range(len(row))
    cells = [row[at] for at in numeric]
    return any(cells) and all(_NUMERIC.fullmatch(cell) or cell.lower() in _LOST or cell == lost for cell in cells)


def _find_heading(name: str, above: list[list[str]], header: list[str], width: int) -> tuple[int, list[str]]:
    def plain(heading: str) -> str:
        return re.sub(r"[\s_]", "", heading).lower()

    for row in above[::-1]:
        exact = [at for at, cell in enumerate(row) if plain(cell) == plain(name)]
        found = exact or [at for at, cell in enumerate(row) if plain(re.split(r"[(\[]", cell)[0]) == plain(name)]
        if len(found) == 1 and len(row) == width:
            return found[0], row
        if found:
            raise BadValue(
                f"the heading {name!r} does not mark one column. Give `column` as a number, counting from 1."
            )
    fix = suggestion(name, header) or (f"Its headings are: {', '.join(header[:12])}." if header else "Give its number.")
    raise BadValue(f"it has no column {name!r}. {fix}")


def _decimal_mark(cells: list[tuple[int, str]]) -> str:
    with_comma = [(number, cell) for number, cell in cells if "," in cell]
    if not with_comma:
        return "."
    may_be_thousands = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for _, cell in with_comma)
    if may_be_thousands or any("." in cell for _, cell in cells):
        number, cell = with_comma[0]
        raise BadValue(f'{cell!r} on line {number} can be read in two ways. Add decimal = "," or decimal = ".".')
    return ","


def _value(number: int, cell: str, mark: str, lost: str | None) -> float:
    if cell.lower() in _LOST or cell == lost:
        return math.nan
    grouping = "," if mark == "." else "."
    grouped = re.fullmatch(rf"\d{{1,3}}([{grouping} ']\d{{3}})+([{mark}]\d*)?", cell)
    plain = re.sub(f"[{grouping} ']", "", cell) if grouped else cell
    if grouping in plain or not re.fullmatch(NUMBER, plain := plain.replace(mark, ".")):
        raise BadValue(
            f'{cell[:30]!r} on line {number} is not a number. Mend it, or add lost = "{cell[:30]}" if it marks a loss.'
        )
    value = float(plain)
    if lost and re.fullmatch(NUMBER, lost) and value == float(lost):
        return math.nan
    if not 0 <= value <= LARGEST:
        raise BadValue(f"line {number} has the latency {cell}. Mend it, or add lost = {cell} if it marks a loss.")
    return value
