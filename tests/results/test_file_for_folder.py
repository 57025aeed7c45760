"""A file is given where a result's folder belongs."""

import pytest

import h2coord
from h2coord.cli import commands


@pytest.mark.parametrize("exists", [True, False])
def test_table_says_that_it_writes_tables(tmp_path, exists):
    file = tmp_path / "some.csv"
    if exists:
        file.write_text("a,b\n1,2\n")
    with pytest.raises(h2coord.ScenarioError, match=r"some\.csv is not a result's folder.*table FOLDER --out"):
        commands.table(file, tmp_path / "table.csv", None, overwrite=False)


def test_a_file_is_not_called_a_damaged_result(tmp_path):
    file = tmp_path / "notes.txt"
    file.write_text("a")
    with pytest.raises(h2coord.ScenarioError, match="Give a folder that"):
        h2coord.load_result(file)
