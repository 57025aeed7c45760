"""What the user wrote, before it is checked: a TOML file or a mapping, with overrides laid over it."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from h2coord.scenario import limits
from h2coord.scenario.table import ScenarioError
from h2coord.scenario.text import read_text
from h2coord.scenario.values import NUMBER


@dataclass(frozen=True)
class Source:
    name: str
    document: Mapping[str, Any]
    folder: Path  # Paths in the document are relative to it.

    def overridden(self, overrides: Mapping[str, Any]) -> "Source":
        """With dotted keys set to new values. None removes a key."""
        document = self.document
        for key, value in overrides.items():
            document = _with(document, key.strip().split("."), _from_here(key, value), key)
        return replace(self, document=document)


def read_source(path: Path) -> Source:
    text = read_text(path)
    try:
        return Source(path.stem, tomllib.loads(text), path.absolute().parent)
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
    if isinstance(node, list) and step.isdigit():
        if int(step) >= len(node):
            raise ScenarioError(f"{key}: the list has only {len(node)} entries, counted from 0.")
        return [_with(item, rest, value, key) if index == int(step) else item for index, item in enumerate(node)]
    if not isinstance(node, Mapping):
        node = {"system": node} if hasattr(node, "A") else {}
    return {**node, step: _with(node.get(step), rest, value, key)}


def parse_value(text: str) -> Any:
    """A value from the command line: TOML if it is that, and otherwise text. Nothing removes the key."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip() or None


def parse_assignment(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise ScenarioError(f"{flag} {text[:70]}: write KEY=VALUE, as in {flag} exchange.delay=0.5")
    return key.strip(), value


def parse_values(text: str) -> list[Any]:
    """Values separated by commas. START:STEP:STOP is a range that includes its end, as in MATLAB."""
    items, depth, quote = [""], 0, ""
    for letter in text:
        if letter in "\"'" and quote in ("", letter):
            quote = "" if quote else letter
        elif not quote:
            depth += (letter in "[{") - (letter in "]}")
        if letter == "," and not (depth or quote):
            items.append("")
        else:
            items[-1] += letter
    if len(items) == 1 and isinstance(whole := parse_value(text), list):
        return whole
    return [value for item in items for value in _expanded(item.strip())] if text.strip() else []


def _expanded(item: str) -> list[Any]:
    if not re.fullmatch(f"{NUMBER}(:{NUMBER})+", item):
        return [parse_value(item)]
    start, step, *stop = map(Decimal, item.split(":"))
    if len(stop) != 1 or not step or not 0 <= (stop[0] - start) / step < limits.SWEEP_RUNS:
        raise ScenarioError(
            f"--vary {item}: write START:STEP:STOP, as in 0:0.1:1, with at most {limits.SWEEP_RUNS:,} values."
        )
    kind = int if re.fullmatch(r"[-\d:]+", item) else float
    return [kind(start + index * step) for index in range(int((stop[0] - start) / step) + 1)]
