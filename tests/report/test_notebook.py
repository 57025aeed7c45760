"""A design, a limit and a comparison as a notebook shows them."""

import io
from dataclasses import dataclass, replace
from html.parser import HTMLParser

import pytest
from rich.console import Console
from support import BASE, ROOT, VEHICLE, scenario

import h2coord
from h2coord.cli.design_command import show_design
from h2coord.report.design_figures import figures_table

MARKUP = "<b>$x$ & 'y'</b>"
KINDS = {
    "plant": None,
    "agents": None,
    "kinds": [{"name": name, "count": 2, "plant": VEHICLE} for name in (MARKUP, "b")],
}
SINGULAR = {"plant.Cz": [[3, 0], [0, 1]], "plant.Dzu": 0, "exchange.hold": "zoh"}
STORES = {"plant": {"A": 0, "Bu": "b", "Q": 1, "R": 1}, "agents": {"parameters": {"b": [1, 2]}}}
DESIGNS = {
    "paper": {},
    "kinds": KINDS,
    "penalty": {"exchange.penalty": 2},
    "price": {"exchange.law": "price"},
    "stores": STORES,
    "baseline": {"exchange.law": "naive", "network.downlink.loss": 0.1},
    "sensor": {"plant.Cy": [[1, 0]], "plant.V": 0.01, "agents.noise": [1, 2, 3, 4]},
    "singular": SINGULAR,
}


class Shown(HTMLParser):
    """The text that a reader sees, and the cells of each row of the tables."""

    def __init__(self, thing):
        super().__init__()
        self.tags, self.rows, self.text = [], [], ""
        self.feed(thing._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_data(self, data):
        if self.tags[-1] in ("td", "th"):
            self.rows[-1][-1] += data
        if self.tags[-1] != "style":
            self.text += f" {data}"

    def row(self, label):
        return next(cells for first, *cells in self.rows if first == label)


@pytest.mark.parametrize("settings", DESIGNS.values(), ids=DESIGNS)
def test_a_design_shows_every_word_that_the_terminal_prints(settings):
    loaded = scenario(settings)
    terminal = Console(file=io.StringIO(), width=500, markup=False)
    show_design(loaded, terminal)
    shown = Shown(loaded.design)
    printed = terminal.file.getvalue().replace("--json", "to_dict()").split()
    assert shown.text.split()[: len(printed)] == printed
    assert shown.tags.count("table") >= 3 and "b" not in shown.tags


def test_a_designs_table_has_its_figures():
    design = h2coord.design(BASE)
    shown = Shown(design)
    assert shown.row("no exchange") == ["γ₀²", "6", "24"]
    assert float(shown.row("total_cost_at_tick")[0]) == pytest.approx(design.total_cost_at_tick, rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "name", "reason"),
    [
        (KINDS, "gamma_alpha_sq", "several kinds"),
        (KINDS, "gain", "each kind has its own"),
        ({"exchange.penalty": 2}, "agents.cost_of_coordination", "a penalty"),
        (SINGULAR, "gamma_opt_sq", "singular"),
        (STORES, "total_cost_at_tick", "does not decay"),
        (STORES, "no_exchange", "not stable"),
    ],
)
def test_a_missing_figure_has_its_reason(settings, name, reason):
    value, _ = Shown(scenario(settings).design).row(name)
    assert value.startswith("none, because") and reason in value


def test_a_large_fleets_design_stays_small():
    assert len(scenario({"agents.count": 5000, "agents.weights": list(range(1, 5001))}).design._repr_html_()) < 10_000


@pytest.mark.parametrize("folder", ["run-1", "run-1-mixed"])
def test_a_stored_design_shows_the_figures_that_were_stored(folder):
    design = h2coord.load_result(ROOT / "tests/stored" / folder).design
    first_cost = Shown(design).row("agents.cost")[0].strip("[").split()[0]
    assert float(first_cost) == pytest.approx(design.agents.cost[0], rel=1e-5)


def test_a_new_figure_needs_no_new_code():
    class Newer(h2coord.Design):
        def to_dict(self):
            return super().to_dict() | {"margin": {"gain": None, "phase": 61.5}}

    @dataclass(frozen=True)
    class NewerLimit(h2coord.Limit):
        channel_load: float = 0.75

    design = h2coord.design(BASE)
    _, rows = figures_table(Newer(**vars(replace(design))))
    assert rows[-1][:2] == ["margin.phase", "61.5"]
    assert Shown(NewerLimit("delay", 0.8, 0.1, 1)).row("channel_load")[0] == "0.75"


def test_a_limit_shows_its_value_with_a_unit_or_the_reason_for_none():
    delay = h2coord.limit("demo", "delay", keep=0.5)
    assert (Shown(delay).row("value")[0], Shown(delay).row("keep")[0]) == ("0.3779 s", "50%")
    loss = h2coord.limit("demo", "loss", keep=0.4)
    shown = Shown(replace(loss, note=MARKUP))
    assert shown.row("value")[0] == f"{100 * loss.value:.4g}%" and MARKUP in shown.text
    assert float(shown.row("imbalance")[0]) == pytest.approx(loss.imbalance, rel=1e-5)
    shown = Shown(h2coord.limit("demo", "period", keep=0.99))
    assert shown.row("value")[0].startswith("none") and "out of reach" in shown.text


@pytest.mark.slow
def test_a_comparison_shows_its_differences_and_its_costs():
    settings = {"exchange.delay": 2, "run.duration": 400}
    comparison = h2coord.compare(BASE, {"exchange.law": ["none", "optimal", "naive"]}, settings, jobs=1)
    shown = Shown(comparison)
    optimal, _ = comparison.differences
    difference, interval, exact, _ = (cell.replace("−", "-") for cell in shown.row("optimal law"))
    assert [float(difference), float(exact)] == pytest.approx([optimal.difference, optimal.exact], rel=0.01)
    assert [float(end) for end in interval.split(" to ")] == pytest.approx(optimal.interval, rel=0.01)
    assert shown.row("naive law")[0] == "none" and "diverges" in shown.row("naive law")[-1]
    assert float(shown.row("optimal")[0]) == pytest.approx(comparison["measured"][1], rel=1e-3)
    assert "svg" in shown.tags
