"""A run's result and a sweep as users get them: the stored data, and the ways to look at it.

`results` and `sweeps` hold the data, and `report` draws it. The classes here join the two, since a lower layer may not
import `report`.
"""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

from h2coord.errors import ScenarioError
from h2coord.report.choices import FigureOptions
from h2coord.results import replay, tables
from h2coord.results.folders import PathLike, check_writable, write_file
from h2coord.results.stored import StoredRun, read_run
from h2coord.scenario import values
from h2coord.scenario.table import parse_argument, shown
from h2coord.sweeps.differences import Difference, difference
from h2coord.sweeps.journal import HEADER
from h2coord.sweeps.labels import plain_label
from h2coord.sweeps.pooling import point_columns
from h2coord.sweeps.table import SweepTable, read_sweep

# Matplotlib and pandas are slow to load, so they are imported only when they are wanted.
if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from h2coord.report.page import Page

UNWRITABLE_ADVICE = "Copy the result's folder to where you can write, or in Python give another path."


class Viewable(ABC):
    """The figures, report and tables of a run or a sweep. A subclass supplies the page and the columns."""

    path: Path | None

    @abstractmethod
    def _page(self, choices: FigureOptions) -> "Page":
        """Compose the report."""

    @abstractmethod
    def _table(self, table: str | None) -> tables.Columns:
        """Return the columns of the table with this name, or of the default table."""

    def figures(
        self, *, y: str | None = None, size: Any = None, window: Any = None, agents: Any = None
    ) -> "dict[str, Figure]":
        """Draw the report's figures.

        Args:
            y: For a sweep, what to plot: "cost", "cost_per_agent", "constraint_rms", "constraint_max", "total_rms",
                "total_max", "age_mean" or "report_rate".
            size: The width in inches, or the width and the height, or text such as "9x6 cm".
            window: For a run, the start and the end of the time plots.
            agents: For a run, up to 24 traced agents to plot, as a list or text such as "0-3, 7".

        Returns:
            Matplotlib figures by name, such as "cost", to show, change or save.

        Raises:
            ScenarioError: A choice is mistyped, or the result does not hold what it asks for.
        """
        charts = self._page(FigureOptions.of(y, size, window, agents)).charts
        return {name: chart.draw() for name, chart in charts.items()}

    def save_figures(self, folder: PathLike, format: str = "pdf", **choices: Any) -> list[Path]:
        """Write each of the report's figures to a file.

        Args:
            folder: Where to put them. It is made if need be.
            format: "pdf", "svg" or "png".
            **choices: As for `figures`.

        Returns:
            The files.

        Raises:
            ScenarioError: The format or a choice is wrong, or the folder cannot be written.
        """
        format = parse_argument("format", format, values.choice("pdf", "svg", "png"))
        charts = self._page(FigureOptions.of(**choices)).charts
        check_writable(Path(folder), UNWRITABLE_ADVICE)
        files = []
        for name, chart in charts.items():
            files.append(write_file(Path(folder, f"{name}.{format}"), chart.render(format)))
        return files

    def report(self, path: PathLike | None = None, **choices: Any) -> Path:
        """Write the report, as one HTML file that needs no other.

        Args:
            path: The file. By default it is report.html in the result's folder.
            **choices: As for `figures`.

        Returns:
            The file.

        Raises:
            ScenarioError: A choice is wrong, there is neither a path nor a folder, or the file cannot be written.
        """
        if path is not None:
            file = Path(path)
        elif self.path is not None:
            file = Path(self.path, "report.html")
        else:
            raise ScenarioError("This result has no folder, so give the report a path.")
        check_writable(file.parent, UNWRITABLE_ADVICE)
        html = self._page(FigureOptions.of(**choices)).document()
        return write_file(file, html.encode(errors="replace"))

    def to_pandas(self, table: str | None = None) -> "pandas.DataFrame":
        """Give one of the result's tables to pandas.

        Args:
            table: A run has "traces", the default, and "close_up", with a row for each time and traced agent;
                "fleet", with one for each time; and "agents". A sweep has "runs", the default, and "points", with the
                means over the seeds. A comparison has "differences" too.

        Returns:
            The table, with NaN where there is no number.

        Raises:
            ScenarioError: There is no such table.
        """
        import pandas

        return pandas.DataFrame({name: tables.as_array(column) for name, column in self._table(table).items()})

    def save_table(self, path: PathLike, table: str | None = None, *, overwrite: bool = False) -> Path:
        """Write one of the result's tables to a file.

        Args:
            path: A .csv file, or a .mat file, which gets a variable for each column.
            table: As for `to_pandas`.
            overwrite: Whether to replace a file that is already there.

        Returns:
            The file.

        Raises:
            ScenarioError: There is no such table or format, or the file exists or cannot be written.
        """
        file = Path(path)
        columns = self._table(table)
        suffix = file.suffix.lower()
        if suffix not in (".csv", ".mat"):
            raise ScenarioError(f"{file}: the name must end in .csv or .mat.")
        if os.path.lexists(file) and not overwrite:
            raise ScenarioError(f"{file} exists. Name another file, or replace it with --overwrite.")
        check_writable(file.parent, "Name another file with --out.")

        contents = tables.as_mat(columns) if suffix == ".mat" else tables.as_csv(columns).encode()
        return write_file(file, contents)

    def _repr_html_(self) -> str:
        return self._page(FigureOptions()).excerpt()


def _table_name(table: str | None, *names: str) -> str:
    """Check that the user's `table` is one of these names, and return it. The first name is the default."""
    return names[0] if table is None else parse_argument("table", table, values.choice(*names))


class Result(StoredRun, Viewable):
    """What a run measured, beside the exact figures. `run` and `load_result` return one.

    The keys of the summary are attributes, as in `result.cost.measured`. Each part is also a dictionary. In a
    notebook, a result shows its answer and its first figure.

    Attributes:
        status: "completed", "diverged", "interrupted" or "failed". `reason` says why it ended early.
        cost: Totals over the agents: `measured`, its `interval`, the exact `predicted`, and more.
        agents: `measured`, `stderr` and `predicted`, as arrays with an entry for each agent.
        total: The `max` and `rms` of the weighted sum of inputs, which the constraint holds at zero.
        design: The `Design`.
        logs: What was measured from a fleet's logs, with each link's latency and loss. None for a run.
        warnings: Reasons to doubt these figures.
        summary: The whole summary, as `h2coord run --json` prints it.
        traces: Arrays over time: `t`, `x`, `u`, `total`, `age` and more.
        scenario_toml: The scenario with its defaults filled in and its files read in.
        header: The format, the versions used, and the names of the states and inputs.
        path: The folder where it is saved, or None.
        log: The lines of the run's log: joins, losses, reconnections and rejections.
        message_log: The path of messages.csv, with `run.log_messages`. Until it is saved, that is a temporary file.
    """

    def save_latencies(self, folder: PathLike) -> dict[str, Path]:
        """Write the latency and the loss that a fleet's logs show, as traces that a scenario can replay.

        Args:
            folder: Where to put uplink-latency.csv and downlink-latency.csv. It is made if need be.

        Returns:
            The file for "uplink" and for "downlink". A link has no file if its losses are not known or if nothing
            arrived on it. The result of a run has no files.

        Raises:
            ScenarioError: The folder cannot be written.
        """
        check_writable(Path(folder), UNWRITABLE_ADVICE)
        return replay.write_traces(self.traces, Path(folder))

    def _page(self, choices: FigureOptions) -> "Page":
        from h2coord.report import run_report

        return run_report.compose(self, choices)

    def _table(self, table: str | None) -> tables.Columns:
        return tables.run_columns(self, _table_name(table, *tables.RUN_TABLES))


class Sweep(SweepTable, Viewable):
    """A table with a row for each point and seed. `sweep` and `load_result` return one.

    `sweep["measured"]` is a column, as an array with NaN where there is no value. `to_pandas` gives the whole
    table.

    Attributes:
        rows: Dictionaries of the varied keys and the columns. A row's columns are its attributes too.
        header: The format, the versions used, the axes and the seeds.
        path: The folder where it is saved, or None.
    """

    def _page(self, choices: FigureOptions) -> "Page":
        from h2coord.report import sweep_report

        return sweep_report.compose(self, choices)

    def _table(self, table: str | None) -> tables.Columns:
        return self.columns() if _table_name(table, "runs", "points") == "runs" else point_columns(self)


class Comparison(Sweep):
    """A sweep over one key, whose runs are paired on their common disturbances. `compare` returns one.

    It prints as a sentence for each value after the first, and has all that a `Sweep` has. In a notebook it also
    shows tables of the differences and of the costs.
    """

    @property
    def differences(self) -> list[Difference]:
        """For each value after the first, how it differs from the first. See `difference`."""
        first, *others = self._compared_values()
        return [difference(self, value, first) for value in others]

    def difference(self, value: Any, than: Any) -> Difference:
        """Find by how much the total cost with one value is above that with another.

        Args:
            value: One of the values that were compared.
            than: The value to compare it with.

        Returns:
            A dictionary, whose keys are attributes too. It has `value`, `than`, `difference`, its 95% `interval` and
            `stderr`, the `exact` difference, the number of `seeds`, and the `reason` for a missing figure.

        Raises:
            ScenarioError: A value was not compared.
        """
        return difference(self, self._label_of(value), self._label_of(than))

    def _compared_values(self) -> list[Any]:
        (labels,) = self.axes.values()  # A comparison varies just one key.
        return list(labels)

    def _label_of(self, value: Any) -> Any:
        """Return the table's label for a value: an equal one, or else one with the same text in any case."""
        labels = self._compared_values()
        wanted = plain_label(value)
        for label in labels:
            if label == wanted:
                return label
        for label in labels:
            if str(label).lower() == str(wanted).lower():
                return label
        raise ScenarioError(f"{shown(value)} was not compared. The values are {', '.join(map(shown, labels))}.")

    def to_dict(self) -> dict[str, Any]:
        """What `h2coord compare --json` prints: as for a sweep, and the `differences`."""
        return super().to_dict() | {"differences": self.differences}

    def __str__(self) -> str:
        from h2coord.report.differences import sentences

        return "\n".join(sentences(self, self.differences))

    def _page(self, choices: FigureOptions) -> "Page":
        from h2coord.report import comparison_report

        return comparison_report.compose(self, self.differences, choices)

    def _table(self, table: str | None) -> tables.Columns:
        if _table_name(table, "runs", "points", "differences") != "differences":
            return super()._table(table)

        # A cell holds one number, so the interval becomes two columns.
        rows = self.differences
        keys = [key for key in rows[0] if key != "interval"]
        columns = {key: [row[key] for row in rows] for key in keys}
        low = [row.interval[0] if row.interval else None for row in rows]
        high = [row.interval[1] if row.interval else None for row in rows]
        return columns | {"low": low, "high": high}


def open_folder(folder: Path) -> Result | Sweep:
    """Read the run, sweep, comparison or logs that a folder holds."""
    # Only a sweep's folder has the file HEADER. What is read there is rebuilt as the viewable class with its fields.
    if os.path.exists(folder / HEADER):  # noqa: PTH110  Path.exists raises on an overlong name.
        table = read_sweep(folder)
        kind = Comparison if table.header.get("kind") == "comparison" else Sweep
        return kind(**vars(table))
    if not os.path.lexists(folder / "result.json"):
        from h2coord.logs import files, reading  # They load the devices' programs, which a run does not need.

        if files.has_logs(folder):
            return Result(**vars(reading.read_logs(folder)))
    return Result(**vars(read_run(folder)))
