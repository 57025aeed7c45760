"""Split a text table into rows and cells, whatever a logger or a spreadsheet put between them.

The delimiter is guessed from the first lines. The hard case is the comma, which may also be a decimal mark. The user's
`decimal` and `column` help to decide, and a file that could still be read in two ways is refused.

A heading that is behind a comment sign, or that is shorter than its rows, is mended here. So `columns` can look for the
heading among the rows that are as wide as the data.
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

from h2coord.scenario.table import BadValue
from h2coord.scenario.values import plain_name

# A table's layout is judged from this many lines at its top.
SAMPLE_LINES = 200
# A number with either decimal mark, and perhaps a unit of time: "-1.5e3", "1.234,5", "12 ms".
NUMERIC = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?( ?[mμun]?s)?")

# The delimiter of a table with one column. No line holds it, so no line is split.
_ONE_COLUMN = "\n"
_MAX_TITLE_LINES = 5
# "# ", "% " or "// ", but not a spreadsheet's "#N/A" or "#DIV/0!".
_COMMENT_SIGN = re.compile(r"\s*(#+(?!N/A|[A-Z/0]+!)|%+|//)\s*", re.IGNORECASE)
_EXCEL_DELIMITER_HINT = re.compile(r"(?i)\s*sep=.$")  # "sep=;"
# A cell between spaces: quoted text, a value such as "12 ms", or a word with any unit, such as "delay (ms)".
_SPACED_CELL = re.compile(r'"[^"]*"|\'[^\']*\'|[\d.,]+ [mμun]?s\b|\S+(?: [(\[]\w+[)\]])?')
_QUOTED_WHOLE = re.compile(r'"[^",]+,([^"]|"")+"')  # "a,""b"""
_START_OF_NUMBER = re.compile(r"(?<![\w.])\d")  # The 3 of "Run 3", but not of "x3".
# A comma beside a letter or a space, or a second comma in a word, is no decimal mark: "a,1", "1, 2", "1,2,3".
_SEPARATING_COMMA = r"[^\d\s],|,\D|,\S*,"
# For each delimiter, in the order in which they are tried, the pattern that shows it in a line.
_SIGNS_OF_DELIMITERS = {"\t": "\t", ";": ";", "|": r"\|", ",": _SEPARATING_COMMA}
_WORDS_BETWEEN_COMMAS = re.compile(r"[^\d\s,][^\s,]*(,[^\d\s,][^\s,]*)+")  # "seq,rtt_ms"
_NUMBER_WITH_DECIMAL_COMMA = re.compile(r"\d+(,\d+)?( ?\w?s)?")  # "12", "12,5", "12,5 ms"


class TextLine(NamedTuple):
    number: int
    """In the file, counted from 1."""
    text: str


class TableRow(NamedTuple):
    number: int
    """Of the row's line in the file, counted from 1."""
    cells: list[str]


def split_rows(lines: list[str], decimal: str | None, column: int | str) -> tuple[str, list[TableRow]]:
    """Return the delimiter and the rows. Blank rows are left out, and so is any comment that is not the heading."""
    content, comments = _separate_comments(lines)
    if not content:
        raise BadValue("it is empty. Give a file with one number on each line.")

    # A spreadsheet that opened a CSV file as one column saves each line as one quoted cell.
    if '""' in content[0].text and all(_QUOTED_WHOLE.fullmatch(line.text) for line in content):
        content = [TextLine(number, text[1:-1].replace('""', '"')) for number, text in content]

    # A commented heading tells as much about the delimiter as any other heading.
    top = [line.text for line in content[:SAMPLE_LINES]]
    comment_above = [comment.text for comment in comments if comment.number == content[0].number - 1]
    if decimal != "," and comment_above and _commas_fit([*comment_above, *top]):
        delimiter = ","
    else:
        delimiter = _guess_delimiter(top, decimal, column)

    rows = [row for row in _split_cells(content, delimiter) if any(row.cells)]
    if delimiter == "\t" and _is_aligned_by_tabs(rows):
        rows = [TableRow(row.number, [cell for cell in row.cells if cell]) for row in rows]
        delimiter = " "  # As between spaces, a cell that is left out shifts the others.
    if _has_unnamed_pandas_heading(rows):
        return delimiter, rows[1:]
    first_lines = {line.number: line.text for line in content[:2]}
    return delimiter, _mend_heading(rows, comments, delimiter, first_lines, column)


def usual_width(rows: list[list[str]]) -> int:
    """Return the commonest number of cells among the rows that hold a number, or else among all rows."""
    with_numbers = [row for row in rows if any(NUMERIC.fullmatch(cell) for cell in row)]
    widths = Counter(map(len, with_numbers or rows))
    width, _ = widths.most_common(1)[0]
    return width


def _separate_comments(lines: list[str]) -> tuple[list[TextLine], list[TextLine]]:
    """Return the lines that have content, and the comments near the top without their comment signs."""
    content: list[TextLine] = []
    comments: list[TextLine] = []
    for number, raw in enumerate(lines, start=1):
        text = raw if raw.isascii() else unicodedata.normalize("NFKC", raw)
        comment_sign = _COMMENT_SIGN.match(text)
        if comment_sign:
            if len(content) < SAMPLE_LINES:
                comments.append(TextLine(number, text[comment_sign.end() :]))
        elif text.strip(" \t,;|") and not _EXCEL_DELIMITER_HINT.match(text):
            content.append(TextLine(number, text))
    return content, comments


def _split_cells(lines: list[TextLine], delimiter: str) -> Iterator[TableRow]:
    if delimiter == _ONE_COLUMN:
        for number, text in lines:
            # In one column, an empty cell is written as "" to tell it from a blank row.
            yield TableRow(number, [_unquoted(text) or "nan"])
    elif delimiter == " ":
        for number, text in lines:
            yield TableRow(number, [_unquoted(cell) for cell in _SPACED_CELL.findall(text)])
    else:
        # pandas would pad a short row in silence, and would lose the line numbers that a refusal needs.
        reader = csv.reader((line.text for line in lines), delimiter=delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                yield TableRow(lines[reader.line_num - 1].number, [_unquoted(cell) for cell in cells])
        except csv.Error as error:
            raise BadValue(f"line {lines[reader.line_num - 1].number} cannot be read: {error}. Mend it.") from None


def _unquoted(cell: str) -> str:
    cell = cell.strip()
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return cell[1:-1].strip() if is_quoted else cell


def _guess_delimiter(lines: list[str], decimal: str | None, column: int | str) -> str:
    """Return the delimiter of these first lines. The surest signs are tried first."""
    data = [line for line in lines if re.search(r"\d", line)] or lines
    for delimiter, sign in _SIGNS_OF_DELIMITERS.items():
        lines_with_sign = [line for line in data if re.search(sign, line.strip(" "))]
        if len(lines_with_sign) > len(data) / 2:
            return delimiter

    if decimal != "," and _heading_shows_commas(lines):
        return ","

    share_by_comma = _numeric_share(data, ",")
    if decimal == ",":
        share_by_comma = 0
    share_by_space = _numeric_share(data, " ")
    if share_by_space >= share_by_comma:
        return " " if share_by_space else _ONE_COLUMN

    # Commas make the most numbers, but may be decimal marks. A `decimal` can only be "." here, and settles it.
    if decimal or _commas_separate(lines, len(data), column):
        return ","
    return _ONE_COLUMN


def _heading_shows_commas(lines: list[str]) -> bool:
    """Whether a heading, perhaps below some titles, has as many commas as the rows."""
    starts = range(min(_MAX_TITLE_LINES + 1, len(lines)))
    if any(_commas_fit(lines[start:]) for start in starts):
        return True
    # Rows that were cut short must not turn the other rows' commas into decimal marks.
    if not _WORDS_BETWEEN_COMMAS.fullmatch(lines[0].strip()):
        return False
    return any(_commas_fit([lines[0], line]) for line in lines[1:])


def _commas_fit(lines: list[str]) -> bool:
    """Whether the first line is a heading with commas, and each of the other lines has as many."""
    heading, *others = lines
    if any(NUMERIC.fullmatch(word.strip()) for word in re.split(r"[,\s]", heading)):
        return False
    commas = heading.count(",")
    return commas > 0 and bool(others) and all(line.count(",") == commas for line in others)


def _numeric_share(lines: list[str], delimiter: str) -> float:
    """Return the share of cells that this delimiter makes numbers, or 0 if it makes only one column."""
    lower_half = lines[len(lines) // 2 :]  # Titles and headings are at the top.
    numbered = [TextLine(number, text) for number, text in enumerate(lower_half)]
    rows = [row.cells for row in _split_cells(numbered, delimiter)]
    if usual_width(rows) <= 1:
        return 0
    cells = [cell for row in rows for cell in row]
    return sum(bool(NUMERIC.fullmatch(cell)) for cell in cells) / len(cells)


def _commas_separate(lines: list[str], data_line_count: int, column: int | str) -> bool:
    """Whether "12,5" is two columns rather than one number.

    A heading, a line with no comma or the column that was asked for can tell. If none does, the file is refused.
    """
    stripped = [line.strip() for line in lines]
    numbers = [line for line in stripped if NUMERIC.fullmatch(line)]
    may_be_one_column = len(numbers) >= data_line_count / 2 and all(map(_NUMBER_WITH_DECIMAL_COMMA.fullmatch, numbers))
    if not may_be_one_column:
        return True
    if isinstance(column, int) and column > 1:
        return True

    first_number = stripped.index(numbers[0])
    if first_number > 0:
        heading = lines[first_number - 1]
        return "," in heading
    if not all("," in line for line in numbers):
        return False
    raise BadValue(f'{numbers[0]!r} may be one number or two columns. Add decimal = "," or decimal = ".".')


def _is_aligned_by_tabs(rows: list[TableRow]) -> bool:
    """Whether tabs only line the cells up: each value has a heading, but some headings are over empty columns."""
    top = [row.cells for row in rows[:SAMPLE_LINES]]
    first_data = next((at for at, cells in enumerate(top) if any(map(NUMERIC.fullmatch, cells))), 0)
    if not first_data:
        return False
    first_table = takewhile(lambda cells: any(map(NUMERIC.fullmatch, cells)), top[first_data:])
    heading, *data = ({at for at, cell in enumerate(cells) if cell} for cells in [top[first_data - 1], *first_table])
    is_spread = max(data[0]) - min(data[0]) >= 2 * len(data[0]) - 2 > 0 or max(data[0]) > max(heading) + 1
    return is_spread and len(heading) == len(data[0]) and not heading <= set().union(*data)


def _has_unnamed_pandas_heading(rows: list[TableRow]) -> bool:
    """Whether the first row numbers the columns from 0, after an empty cell above the index."""
    if len(rows) < 2 or not all(row.cells[0] for row in rows[1:SAMPLE_LINES]):
        return False
    columns = len(rows[1].cells) - 1
    return rows[0].cells == ["", *map(str, range(columns))]


def _mend_heading(
    rows: list[TableRow],
    comments: list[TextLine],
    delimiter: str,
    first_lines: dict[int, str],
    column: int | str,
) -> list[TableRow]:
    """Bring a heading out from behind a comment sign, or widen a heading that is shorter than its rows.

    `first_lines` has the text of the first two lines of content, by line number.
    """
    if not rows:
        return rows
    width = usual_width([row.cells for row in rows[:SAMPLE_LINES]])
    first_data = _first_row_of_numbers(rows, width)
    comments_above = [comment for comment in comments if comment.number < rows[first_data].number]
    full_rows_above = [row for row in rows[:first_data] if len(row.cells) == width]

    has_heading = bool(full_rows_above)
    if has_heading and width == 1:
        # In one column a title is as wide as a heading. The row is taken for a title if a comment, which may be the
        # heading, comes before the data and further down than the very next line.
        line_below = full_rows_above[-1].number + 1
        has_heading = not any(comment.number > line_below for comment in comments_above)
    if not has_heading:
        heading = _commented_heading(comments_above, delimiter, width)
        if heading:
            return [heading, *(row for row in rows if row.number > heading.number)]

    if first_data == 0 or full_rows_above:
        return rows
    return _widen_heading(rows, first_data, width, delimiter, first_lines, column)


def _first_row_of_numbers(rows: list[TableRow], width: int) -> int:
    """Return the index of the first row of this width that holds a number, or 0 if there is none."""
    for index, row in enumerate(rows):
        if len(row.cells) == width and any(map(NUMERIC.fullmatch, row.cells)):
            return index
    return 0


def _commented_heading(comments: list[TextLine], delimiter: str, width: int) -> TableRow | None:
    """Return the last comment that reads as a heading of this width, if any."""
    # Logs often mix a spaced heading with rows that have commas or tabs.
    delimiters = [delimiter, " "] if width > 1 else [delimiter]
    for comment in reversed(comments):
        for candidate in delimiters:
            for row in _split_cells([comment], candidate):
                if len(row.cells) != width or not _has_only_words(row.cells):
                    continue
                is_sentence = width == 1 and len(row.cells[0].split()) > 2
                if not is_sentence:
                    return row
    return None


def _widen_heading(
    rows: list[TableRow],
    first_data: int,
    width: int,
    delimiter: str,
    first_lines: dict[int, str],
    column: int | str,
) -> list[TableRow]:
    """Pad the row just above the data to the data's width, if that row is a short heading."""
    titles = rows[: first_data - 1]
    heading = rows[first_data - 1]
    data = rows[first_data:]
    heading_width = len(heading.cells)
    if not (1 < heading_width < width and _has_only_words(heading.cells)):
        return rows

    # R and pandas leave the heading off their column of row names. Others leave it off the last columns.
    counts_rows = [row.cells[0] for row in data[:2]] in (["0", "1"], ["1", "2"])
    # R quotes its row names, and pandas indents the heading past them.
    is_from_r = first_lines.get(data[0].number, "").startswith('"')
    is_from_pandas = first_lines.get(heading.number, "").startswith("  ")
    has_row_names = counts_rows and (is_from_r or is_from_pandas) and heading_width == width - 1

    # Between spaces, a time stamp or a name can fill several columns under one heading.
    # So only the headings to the left of the first text are surely above their own columns.
    leading_numbers = list(takewhile(NUMERIC.fullmatch, data[0].cells))
    names = heading.cells
    if delimiter == " " and not has_row_names and len(leading_numbers) < heading_width:
        if not isinstance(column, str):
            return data
        names = names[: len(leading_numbers)]
        if not any(plain_name(name).startswith(plain_name(column)) for name in names):  # A unit may follow.
            raise BadValue(
                f"line {heading.number} has {heading_width} headings for {width} columns, "
                "so it is not plain which is which. Give `column` as a number, counting from 1."
            )

    padding = [""] * (width - len(names))
    cells = padding + names if has_row_names else names + padding
    return [*titles, TableRow(heading.number, cells), *data]


def _has_only_words(cells: list[str]) -> bool:
    return any(cells) and not any(_START_OF_NUMBER.search(cell) for cell in cells)
