"""The formulas of the tables. The library parses them, and they are evaluated as trees, never as Python."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.external.petab.tables import Row

Tree = Any  # a number, a name, or a tuple of an operation and its operands
_MOST_CHARACTERS = 20_000  # The parser takes seconds at this length.
TRANSFORMS: dict[str, Any] = {"lin": np.positive, "log": np.log, "log10": np.log10}  # of observables and parameters

# By SymPy's names. Those of the first kind take any number of operands.
_CHAINED: dict[str, Any] = {
    "Add": np.add, "Mul": np.multiply, "Min": np.minimum, "Max": np.maximum,
    "And": np.logical_and, "Or": np.logical_or,
}  # fmt: skip
_PLAIN: dict[str, Any] = {
    "Pow": np.power, "exp": np.exp, "Abs": np.abs, "sign": np.sign, "Not": np.logical_not, "where": np.where,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "Equality": np.equal, "Unequality": np.not_equal, "LessThan": np.less_equal, "StrictLessThan": np.less,
    "GreaterThan": np.greater_equal, "StrictGreaterThan": np.greater,
}  # fmt: skip
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def parsed(row: Row, column: str) -> Tree:
    from petab.v1.math import sympify_petab

    text = row.text(column)
    if len(text) > _MOST_CHARACTERS:
        row.fail(f"its {column} has {len(text):,} characters; the limit is {_MOST_CHARACTERS:,}.")
    try:
        return _tree(sympify_petab(text))
    except (ValueError, TypeError, AssertionError, RecursionError, OverflowError) as error:
        row.fail(f"its {column} cannot be read: {str(error)[:200]}")


def _tree(node: Any) -> Tree:
    kind = type(node).__name__
    if node.is_Symbol:
        return str(node.name)
    if node.is_number or kind in ("BooleanTrue", "BooleanFalse"):
        return float(node if node.is_number else bool(node))
    if kind == "Piecewise":
        otherwise: Tree = np.nan
        for value, condition in reversed(node.args):
            otherwise = "where", _tree(condition), _tree(value), otherwise
        return otherwise
    operands = tuple(map(_tree, node.args))
    if kind in _RECIPROCALS:
        return "Pow", (_RECIPROCALS[kind], *operands), -1.0
    if kind[1:] in _RECIPROCALS:
        return f"a{_RECIPROCALS[kind[1:]]}", ("Pow", *operands, -1.0)
    if kind not in _CHAINED and kind not in _PLAIN:
        raise ValueError(f"the function {kind} is not supported.")
    return kind, *operands


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    operands = [evaluate(branch, values) for branch in tree[1:]]
    return functools.reduce(_CHAINED[tree[0]], operands) if tree[0] in _CHAINED else _PLAIN[tree[0]](*operands)


def names_in(tree: Tree) -> list[str]:
    if not isinstance(tree, tuple):
        return [tree] if isinstance(tree, str) else []
    return list(dict.fromkeys(name for branch in tree[1:] for name in names_in(branch)))


def replaced(tree: Tree, parts: Mapping[Tree, Tree]) -> Tree:
    if tree in parts:
        return parts[tree]
    return (tree[0], *(replaced(branch, parts) for branch in tree[1:])) if isinstance(tree, tuple) else tree
