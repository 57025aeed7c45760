"""Readers of users' files: plants, recorded numbers and latency traces.

The files come from other programs, in many dialects. A reader accepts what has one plain meaning. Where a file could
mean two things, the reader refuses it and names the key that would settle the matter.

| file | job |
| --- | --- |
| `text` | Reads a file within the size limit, and decodes it |
| `delimiters` | Splits a text table into rows and cells |
| `columns` | Finds a table's headings and data. For tables, read this first |
| `decimals` | Reads a cell as a number, with either decimal mark |
| `spreadsheets` | Turns a sheet into the lines of a text table |
| `table_file` | The keys that choose a part of a file, and the lines of that part |
| `text_table` | The one reader of tables: their names and rows, and a column as numbers |
| `missing_codes` | Finds a value such as -999 that may stand for a missing one |
| `stamps`, `times` | Dates and times of day, and the times of a table's rows |
| `joined_rows` | The columns and the step of a series with a row for each day |
| `series_table` | A series from a table: its stretch, its order and its missing values |
| `numbers`, `named_columns` | Columns of numbers from any file, by the user's choice or by a parameter's name |
| `traces` | A latency trace, from a table or from ping's output |
| `ping`, `ping_lines` | The round trips in ping's output, and what each of its lines is |
| `ping_unix`, `ping_windows` | The losses, which each family of ping shows in its own way |
| `models`, `matlab` | The variables of a .npz, .json or .mat file. For plants, read `models` first |
| `variables` | Finds a model or a matrix among those variables |
| `roles` | Decides which variable is which of the plant's matrices |
"""

# The keys that choose a part of a table, that read a file of numbers, and that read a series, separated by spaces.
# They stand here so that a scenario with no such file need not import the readers.
PART_KEYS = "sheet first_line last_line where"
FILE_KEYS = f"file column variable decimal {PART_KEYS}"
SERIES_FILE_KEYS = "time missing fill start end join_rows"
