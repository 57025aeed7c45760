"""What the user wrote, before it is checked: a file, a shipped example or a mapping, with overrides laid over it."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from h2coord.errors import ScenarioError
from h2coord.scenario.files.text import read_text
from h2coord.scenario.table import suggestion


@dataclass(frozen=True)
class Source:
    name: str
    document: Mapping[str, Any]
    folder: Path  # Paths in the document are relative to it.

    def overridden(self, overrides: Mapping[str, Any]) -> "Source":
        """With dotted keys set to new values. None removes a key."""
        document = self.document
        for key, value in overrides.items():
            dotted = re.sub(r"\[(\d+)]", r".\1", key.strip())  # Errors name a list's entry as outages[0].
            document = _with(document, dotted.split("."), _from_here(dotted, value), dotted)
        return replace(self, document=document)


def read_source(path: Path) -> Source:
    text = read_text(path)
    try:
        # The name goes into JSON and figures, and a file's name need not be UTF-8.
        return Source(re.sub("[\ud800-\udfff]", "\ufffd", path.stem), tomllib.loads(text), path.absolute().parent)
    except (ValueError, RecursionError) as error:
        raise ScenarioError(f"{path} is not valid TOML: {error}.{_advice(text, str(error))}") from None


def _advice(text: str, error: str) -> str:
    located = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(located[1]) - 1].strip() if located else ""
    if "overwrite" in error or "twice" in error:
        fix = "Give each key and each table once."
    elif re.search("[“”‘’]", line):
        fix = 'Use straight quotes: ".'
    elif "\\" in line:
        fix = "Put a Windows path in single quotes, or write it with /."
    elif re.search(r"=\s*-?\d+,\d", line):
        fix = "Write numbers with a decimal point."
    else:
        fix = 'Write key = value, numbers as 0.5, and words, units and MATLAB matrices in quotes: "300 ms".'
    return f" The line is `{line[:70]}`. {fix}" if line else ""


def _from_here(key: str, value: Any) -> Any:
    """A path typed on the command line means what it does in the shell, if there is such a file."""
    if isinstance(value, Mapping):
        return {name: _from_here(str(name), inner) for name, inner in value.items()}
    if key.rpartition(".")[2] in ("file", "keys") and isinstance(value, str | Path) and len(str(value)) < 256:
        return str(Path(value).absolute()) if Path(value).exists() else value
    return value


def _with(node: Any, path: list[str], value: Any, key: str) -> Any:
    if not path:
        return value
    step, rest = path[0], path[1:]
    if isinstance(node, list) and key.startswith("kinds.") and not step.isdigit() and len(path) == key.count("."):
        names = [str(kind.get("name")) for kind in node if isinstance(kind, Mapping)]
        if step not in names:
            raise ScenarioError(
                f"{key}: write kinds.NAME or kinds.0, and then the key. The names are: {', '.join(names)}."
            )
        step = str(names.index(step))
    if isinstance(node, list) and step.isdigit():
        if int(step) >= len(node):
            raise ScenarioError(f"{key}: the list has only {len(node)} entries, counted from 0.")
        return [_with(item, rest, value, key) if index == int(step) else item for index, item in enumerate(node)]
    if not isinstance(node, Mapping):
        node = {"system": node} if hasattr(node, "A") else {}
    return {**node, step: _with(node.get(step), rest, value, key)}


def shipped_examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.with_name("examples").glob("*.toml"))}


def find_example(name: str, problem: str) -> Path:
    examples = shipped_examples()
    if name.lower() not in examples:
        fix = suggestion(name, examples) or f"The examples are: {', '.join(examples)}."
        raise ScenarioError(f"{name[:200]}: {problem}. {fix}")
    return examples[name.lower()]
