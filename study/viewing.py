"""The ways to look at a run's result or a sweep. Matplotlib is imported only when one is used."""

import importlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from h2coord.scenario import values
from h2coord.scenario.table import ScenarioError, parse_argument
from h2coord.study.folders import check_writable, write_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from h2coord.study.page import Page

PathLike = str | os.PathLike[str]


class Viewable:
    header: dict[str, Any]
    path: Path | None

    @property
    def name(self) -> str:
        return str(self.header["name"])

    def _page(self) -> "Page":
        page: Page = importlib.import_module(f"h2coord.study.{self.header['kind']}_report").compose(self)
        return page

    def figures(self) -> "dict[str, Figure]":
        """The report's figures, by name."""
        return {name: chart.draw() for name, chart in self._page().charts.items()}

    def save_figures(self, folder: PathLike, format: str = "pdf") -> list[Path]:
        """As pdf, svg or png."""
        format = parse_argument("format", format, values.choice("pdf", "svg", "png"))
        check_writable(Path(folder))
        return [
            write_file(Path(folder, f"{name}.{format}"), chart.render(format))
            for name, chart in self._page().charts.items()
        ]

    def report(self, path: PathLike | None = None) -> Path:
        """Write one HTML file that needs no other. By default it goes in the result's folder."""
        if path is None and self.path is None:
            raise ScenarioError("This result has no folder, so give the report a path.")
        file = Path(path) if path is not None else Path(self.path or "", "report.html")
        check_writable(file.parent)
        return write_file(file, self._page().document().encode())

    def _repr_html_(self) -> str:
        return self._page().excerpt()
