"""The formulas of the tables. The library parses them into trees, and `problem/formula` evaluates those."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.formats.petab.tables import TableRow
from ensemble.problem.formula.functions import ALIASES, SLOPES
from ensemble.problem.formula.graph import Evaluator, Graph

Tree = Any  # a number, a name, or a tuple of an operation and its operands
_MOST_KEPT = 20_000  # evaluators; more than the formulas of the largest published problem
_MOST_CHARACTERS = 20_000  # The parser takes seconds at this length.
TRANSFORMS: dict[str, Any] = {"lin": np.positive, "log": np.log, "log10": np.log10}  # of observables and parameters

# By SymPy's names, a formula's functions. Those of the first kind take any number of operands. Truth is 1 or 0.
_CHAINED = {"Add": "add", "Mul": "multiply", "Min": "minimum", "Max": "maximum", "And": "minimum", "Or": "maximum"}
_PLAIN = {
    "Pow": "power", "Abs": "abs", "LessThan": "less_equal", "StrictLessThan": "less", "GreaterThan": "greater_equal",
    "StrictGreaterThan": "greater",
}  # fmt: skip
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def parsed(row: TableRow, column: str) -> Tree:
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
    if kind == "log" and len(operands) == 2:
        return "Mul", ("log", operands[0]), ("Pow", ("log", operands[1]), -1.0)
    if kind == "Equality":
        return "And", ("LessThan", *operands), ("GreaterThan", *operands)
    if kind == "Unequality":
        return "Or", ("StrictLessThan", *operands), ("StrictGreaterThan", *operands)
    if kind == "Not":
        return "where", *operands, 0.0, 1.0
    if kind not in _CHAINED and _function(kind) not in SLOPES:
        raise ValueError(f"the function {kind} is not supported.")
    return kind, *operands


def _function(kind: str) -> str:
    return _PLAIN.get(kind) or ALIASES.get(kind, kind)


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    return _evaluator(tree).first_at(values)


@functools.lru_cache(maxsize=_MOST_KEPT)
def _evaluator(tree: Tree) -> Evaluator:
    graph = Graph()

    def node(branch: Tree) -> int:
        if not isinstance(branch, tuple):
            return graph.name(branch) if isinstance(branch, str) else graph.number(branch)
        operands = map(node, branch[1:])
        if branch[0] in _CHAINED:
            return functools.reduce(functools.partial(graph.call, _CHAINED[branch[0]]), operands)
        return graph.call(_function(branch[0]), *operands)

    return Evaluator(graph, [node(tree)], dict.fromkeys(names_in(tree), 0), {})


def names_in(tree: Tree) -> list[str]:
    if not isinstance(tree, tuple):
        return [tree] if isinstance(tree, str) else []
    return list(dict.fromkeys(name for branch in tree[1:] for name in names_in(branch)))


def replaced(tree: Tree, parts: Mapping[Tree, Tree]) -> Tree:
    if tree in parts:
        return parts[tree]
    return (tree[0], *(replaced(branch, parts) for branch in tree[1:])) if isinstance(tree, tuple) else tree
