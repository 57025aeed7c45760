"""Arithmetic on named arrays, such as "-1 / tau".

The text is parsed by Python's `ast` and is never executed. This module walks the tree, and knows only numbers, names,
the five operators and the functions in `FUNCTIONS`. Every number is a double, so no power can take long.
"""

import ast
import re
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from h2coord.scenario.table import BadValue
from h2coord.theory.plant import Matrix

MAX_LETTERS = 500
MAX_DEPTH = 50
CONSTANTS = {"pi": np.pi, "inf": np.inf}
FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "abs", "sin", "cos", "tan", "tanh")},
    "min": np.minimum,
    "max": np.maximum,
}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
# A word that is not the tail of a number, as the "e3" of "1e3" is.
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_SIGNS = str.maketrans({"−": "-", "×": "*", "·": "*", "^": "**", "\n": " "})
_ALLOWED = f"Use numbers, parameters, + - * / ^, brackets, and {', '.join(FUNCTIONS)}."


def names_in(text: str) -> list[str]:
    """Return the words of an expression, each once."""
    return list(dict.fromkeys(_NAME.findall(text)))


def evaluate(text: str, look_up: Callable[[str], Matrix]) -> Matrix:
    """Return the expression's value, which may not be finite. `look_up` gives the value of a name."""
    if len(text) > MAX_LETTERS:
        raise BadValue(f"an expression may have {MAX_LETTERS} letters. Put a part of it in a column of its own.")
    # A name may be one of Python's keywords, such as lambda, so the parser is shown a stand-in for each.
    names = names_in(text)
    source = _NAME.sub(lambda match: f"_{names.index(match[0])}", text).translate(_SIGNS).strip()
    not_arithmetic = BadValue(f"{text[:40]!r} is not arithmetic. {_ALLOWED}")
    if "#" in source:  # The parser would drop the rest as a comment.
        raise not_arithmetic
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        raise not_arithmetic from None

    def name_of(node: ast.AST) -> str | None:
        is_stand_in = isinstance(node, ast.Name) and re.fullmatch(r"_\d+", node.id)
        return names[int(ast.unparse(node)[1:])] if is_stand_in else None

    def value_of(node: ast.AST, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise BadValue(f"an expression may be {MAX_DEPTH} operations deep. Put a part of it in a column.")
        name = name_of(node)
        if name:
            return look_up(name)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return np.float64(str(node.value))  # By way of text, a huge integer becomes infinite and does not raise.
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](value_of(node.operand, depth + 1))
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](value_of(node.left, depth + 1), value_of(node.right, depth + 1))
        if isinstance(node, ast.Call) and name_of(node.func) in FUNCTIONS and not node.keywords:
            return _call(str(name_of(node.func)), [value_of(argument, depth + 1) for argument in node.args])
        raise not_arithmetic

    with np.errstate(all="ignore"):
        return np.asarray(value_of(tree.body, 0), float)


def _call(name: str, arguments: list[Any]) -> Any:
    function = FUNCTIONS[name]
    takes_one = function.nin == 1
    if len(arguments) != 1 if takes_one else len(arguments) < 2:
        raise BadValue(f"{name}() takes {'one value' if takes_one else 'two values or more'}.")
    return function(arguments[0]) if takes_one else reduce(function, arguments)
