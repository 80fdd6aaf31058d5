"""Expressions as a list of nodes, in which equal subexpressions are one node and operands come before their users."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ensemble.problem.formula.functions import STEPS, lookup
from ensemble.records import Array

Node = tuple[str, Any]  # ("number", value), ("name", text), or a function and the indices of its operands

LEAVES = ("number", "name")
_FOLDED = ("add", "subtract", "multiply", "negative")  # worked out at once, if all their operands are numbers
_ARITHMETIC = ("add", "subtract", "multiply", "divide")


class Graph:
    """Its methods take and give nodes by their indices in `nodes`."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._index: dict[Node, int] = {}
        self.partials: dict[tuple[int, int], int] = {}  # a node's slope in each operand, once that is worked out
        self.zero = self.number(0)
        self.one = self.number(1)

    def _add(self, node: Node) -> int:
        if node not in self._index:
            self._index[node] = len(self.nodes)
            self.nodes.append(node)
        return self._index[node]

    def number(self, value: complex) -> int:
        return self._add(("number", complex(value) if value.imag else float(value.real)))

    def name(self, text: str) -> int:
        return self._add(("name", text))

    def call(self, function: str, *operands: int) -> int:
        """The node for a call, after the simplifications that keep derivatives small."""
        first = operands[0]
        last = operands[-1]
        if function in ("multiply", "divide", "power") and last == self.one:
            return first
        if function in _FOLDED and all(self.nodes[i][0] == "number" for i in operands):
            with np.errstate(all="ignore"):
                return self.number(getattr(np, function)(*(self.nodes[i][1] for i in operands)))
        if (function == "multiply" and first == self.one) or (function == "add" and first == self.zero):
            return last
        if function == "power" and self.nodes[last] == ("number", 2.0):
            return self._add(("square", (first,)))
        return self._add((function, operands))

    def below(self, *roots: int) -> list[int]:
        """The nodes that the roots need, themselves included, in an order fit to evaluate."""
        seen = set(roots)
        stack = list(roots)
        while stack:
            kind, operands = self.nodes[stack.pop()]
            if kind not in LEAVES:
                stack += set(operands) - seen
                seen.update(operands)
        return sorted(seen)

    def names(self, root: int) -> list[str]:
        return [self.nodes[i][1] for i in self.below(root) if self.nodes[i][0] == "name"]

    def is_smooth_in(self, root: int, name: str) -> bool:
        """Whether the name is in the operand of no function that jumps."""
        calls = [self.nodes[i] for i in self.below(root)]
        jumping = [i for kind, operands in calls if kind in STEPS for i in operands]
        conditions = [operands[0] for kind, operands in calls if kind == "where"]
        return ("name", name) not in (self.nodes[i] for i in self.below(*jumping, *conditions))

    def bases(self, root: int, functions: Collection[str]) -> list[int]:
        """The first operand of each call of these functions, but for the powers of a polynomial."""
        calls = [operands for kind, operands in (self.nodes[i] for i in self.below(root)) if kind in functions]
        return [base for base, *exponent in calls if not any(map(self._is_natural, exponent))]

    def _is_natural(self, node: int) -> bool:
        _, value = self.nodes[node]
        return isinstance(value, float) and value >= 0 and value.is_integer()

    def is_complex(self, root: int) -> bool:
        """Whether it holds an imaginary number. Its value may be real all the same."""
        return any(isinstance(self.nodes[i][1], complex) for i in self.below(root))

    def partners(self, root: int, name: str) -> list[str | None]:
        """For each use of a name, the other name that it is added to or multiplied by, if it is used so."""
        used = self._index["name", name]
        found = []
        for kind, operands in (self.nodes[i] for i in self.below(root)):
            if kind not in LEAVES and used in operands:
                other_kind, other = self.nodes[operands[0] if operands[-1] == used else operands[-1]]
                found.append(other if kind in _ARITHMETIC and other_kind == "name" and other != name else None)
        return found


class Evaluator:
    """Evaluates nodes for rows of parameters. What depends on the data alone is worked out once.

    `places` gives, for each name that is a parameter, its index: one for all the rows of the data, or one for each.
    """

    def __init__(self, graph: Graph, roots: list[int], places: Mapping[str, Any], columns: Mapping[str, Array]) -> None:
        self._roots = roots
        self._known: dict[int, Any] = {}  # the values of the nodes that depend on no parameter
        self._inputs: dict[int, Any] = {}  # picks the parameter that a node names from rows of them
        self._names = {i: graph.nodes[i][1] for i in graph.below(*roots) if graph.nodes[i][0] == "name"}
        steps: list[tuple[int, Callable[..., Any], tuple[int, ...]]] = []
        for i in graph.below(*roots):
            kind, content = graph.nodes[i]
            if kind == "number":
                self._known[i] = np.array(content)[()]
            elif kind == "name" and content in places:
                place = places[content]
                self._inputs[i] = place if np.ndim(place) else slice(place, place + 1)
            elif kind == "name":
                self._known[i] = columns[content]
            else:
                found = lookup(kind)
                assert found is not None
                function = found.evaluate
                if all(j in self._known for j in content):
                    with np.errstate(all="ignore"):
                        self._known[i] = function(*(self._known[j] for j in content))
                else:
                    steps.append((i, function, content))
        # Each step also lists the operands that no later one needs, so that their arrays can be freed.
        last_use = {j: i for i, _, operands in steps for j in operands if j not in roots}
        self._steps = [
            (i, function, operands, {j for j in operands if last_use.get(j) == i}) for i, function, operands in steps
        ]

    def __call__(self, p: Array) -> list[Any]:
        """The value of each root, in a shape that broadcasts to (points, rows)."""
        return self._evaluate({i: p[:, j] for i, j in self._inputs.items()})

    def first_at(self, named: Mapping[str, Array]) -> Array:
        """The value of the first root, given an array for each parameter by name."""
        return np.asarray(self.at(named)[0])

    def at(self, named: Mapping[str, Array]) -> list[Any]:
        """Likewise, the value of each root."""
        return self._evaluate({i: named[self._names[i]] for i in self._inputs})

    def _evaluate(self, inputs: dict[int, Array]) -> list[Any]:
        values = self._known | inputs
        with np.errstate(all="ignore"):
            for i, function, operands, spent in self._steps:
                values[i] = function(*[values[j] for j in operands])
                for j in spent:
                    del values[j]
        return [values[i] for i in self._roots]
