"""Nothing outside a law's folder names that law, and a class's name has one meaning."""

import ast
import re
from collections import Counter

from support import ROOT

from h2coord.laws import DEFAULT_LAW, LAWS

FOLDERS = {home.partition(":")[0] for home in LAWS.values()}
SOURCE = {path.relative_to(ROOT).as_posix(): path.read_text() for path in ROOT.glob("h2coord/**/*.py")}
SOURCE |= {
    path.relative_to(ROOT).as_posix(): path.read_text()
    for folder in ("agents", "coordinator", "launch", "netsim")
    for path in ROOT.glob(f"{folder}/**/*.py")
}
# These are also the name of a hold, a plain word, and a key of a result.
AMBIGUOUS = {"optimal", "none", "price"}
# Any law may build on the parts of the paper's.
SHARED_FOLDER = LAWS[DEFAULT_LAW].partition(":")[0]


def mentions(path, text):
    """The names of laws and of their folders that this file should not know, with their lines."""
    own_folder = path.split("/")[2] if re.match("h2coord/laws/.*/", path) else None
    allowed_folders = {own_folder, SHARED_FOLDER} if own_folder else set()
    lines = text.splitlines()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value in LAWS:
            is_a_law = node.value not in AMBIGUOUS or re.search(r"\blaw\b|_law\b", lines[node.lineno - 1])
            if is_a_law and own_folder != LAWS[node.value].partition(":")[0]:
                yield f"{path}:{node.lineno}: {node.value}"
        elif isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                imported = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                folder = imported[2] if imported[:2] == ["h2coord", "laws"] and len(imported) > 2 else None
                if folder in FOLDERS and folder not in allowed_folders:
                    yield f"{path}:{node.lineno}: {folder}"


def test_only_the_registry_names_a_law_outside_its_folder():
    assert len(SOURCE) > 150
    others = {path: text for path, text in SOURCE.items() if path != "h2coord/laws/__init__.py"}
    assert [mention for path, text in others.items() for mention in mentions(path, text)] == [], "ask for a trait"


def test_the_check_sees_each_way_of_naming_a_law():
    for line in (
        'is_best = scenario.law == "optimal"',
        'chosen = name in ("naive",)',
        "from h2coord.laws.predictor.arrays import PredictorAgents",
        "from h2coord.laws import baselines",
        "import h2coord.laws.predictor",
    ):
        assert list(mentions("launch/plan.py", line))
    assert not list(mentions("launch/plan.py", 'hold = "optimal"'))


def test_no_two_classes_share_a_name():
    names = Counter(name for text in SOURCE.values() for name in re.findall(r"(?m)^class (\w+)", text))
    assert [name for name, count in names.items() if count > 1] == []
