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

_PATH_KEYS = ("file", "keys")  # The keys whose values are paths.
_LONGEST_PATH = 255  # `Path.exists` may raise on a longer name.


@dataclass(frozen=True)
class Source:
    name: str
    document: Mapping[str, Any]
    folder: Path
    """Paths in the document are relative to this folder."""

    def overridden(self, overrides: Mapping[str, Any]) -> "Source":
        """Returns a copy with dotted keys set to new values. None removes a key."""
        document = self.document
        for key, value in overrides.items():
            dotted = re.sub(r"\[(\d+)]", r".\1", key.strip())  # Errors name a list's entry as outages[0].
            document = _with_value(document, dotted.split("."), _with_absolute_paths(dotted, value), dotted)
        return replace(self, document=document)


def read_source(path: Path) -> Source:
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ScenarioError(f"{path} is not valid TOML: {error}.{_syntax_advice(text, str(error))}") from None
    # The name goes into JSON and figures, and a file's name need not be UTF-8. Python keeps a stray byte as a
    # surrogate, which is replaced here by the mark for an unknown character.
    name = re.sub("[\ud800-\udfff]", "\ufffd", path.stem)
    return Source(name, document, path.absolute().parent)


def _syntax_advice(text: str, error: str) -> str:
    """Returns the line that the TOML parser's error points to and a likely fix, or "" if it points to none."""
    line_number = re.search(r"at line (\d+)", error)
    if not line_number:
        return ""
    line = text.split("\n")[int(line_number[1]) - 1].strip()
    if "overwrite" in error or "twice" in error:
        fix = "Give each key and each table once."
    elif re.search("[“”‘’]", line):
        fix = 'Use straight quotes: ".'
    elif "\\" in line:
        fix = "Put a Windows path in single quotes, or write it with /."
    elif re.search(r"=\s*-?\d+,\d", line):  # A decimal comma, as in = 0,5.
        fix = "Write numbers with a decimal point."
    else:
        fix = 'Write key = value, numbers as 0.5, and words, units and MATLAB matrices in quotes: "300 ms".'
    return f" The line is `{line[:70]}`. {fix}" if line else ""


def _with_absolute_paths(key: str, value: Any) -> Any:
    """Make an override's paths absolute where they exist, so that they mean what they do in the user's shell."""
    if isinstance(value, Mapping):
        return {name: _with_absolute_paths(str(name), inner) for name, inner in value.items()}
    is_path = key.rpartition(".")[2] in _PATH_KEYS and isinstance(value, str | Path)
    if is_path and len(str(value)) <= _LONGEST_PATH and Path(value).exists():
        return str(Path(value).absolute())
    return value


def _with_value(node: Any, path: list[str], value: Any, key: str) -> Any:
    """Returns a copy of `node` with `value` at `path`, which is what is left of the dotted `key`."""
    if not path:
        return value
    step, *rest = path

    if isinstance(node, list):
        # A kind may be chosen by name. The key has one step more than it has dots, so this is its second step.
        is_step_after_kinds = key.startswith("kinds.") and len(path) == key.count(".")
        if is_step_after_kinds and not step.isdigit():
            step = str(_index_of_kind(node, step, key))
        if step.isdigit():
            index = int(step)
            if index >= len(node):
                raise ScenarioError(f"{key}: the list has only {len(node)} entries, counted from 0.")
            entries = list(node)
            entries[index] = _with_value(node[index], rest, value, key)
            return entries

    if not isinstance(node, Mapping):
        # A state-space object that stood for a whole [plant] table becomes that table's `system`.
        node = {"system": node} if hasattr(node, "A") else {}
    return {**node, step: _with_value(node.get(step), rest, value, key)}


def _index_of_kind(kinds: list[Any], name: str, key: str) -> int:
    names = [str(kind.get("name")) for kind in kinds if isinstance(kind, Mapping)]
    if name not in names:
        raise ScenarioError(f"{key}: write kinds.NAME or kinds.0, and then the key. The names are: {', '.join(names)}.")
    return names.index(name)


def shipped_examples() -> dict[str, Path]:
    folder = Path(__file__).parent.with_name("examples")
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_example(name: str, problem: str) -> Path:
    """Returns the file of a shipped example. If there is none of this name, the refusal says `problem`."""
    examples = shipped_examples()
    if name.lower() not in examples:
        fix = suggestion(name, examples) or f"The examples are: {', '.join(examples)}."
        raise ScenarioError(f"{name[:200]}: {problem}. {fix}")
    return examples[name.lower()]
