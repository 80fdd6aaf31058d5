"""Exact derivatives of a graph, by the chain rule."""

from ensemble.problem.formula.functions import SLOPES
from ensemble.problem.formula.graph import Graph
from ensemble.problem.formula.parser import parse


class NoDerivative(Exception):
    """A function on the way has no derivative in closed form."""


def derivative(graph: Graph, root: int, name: str) -> int:
    slopes: dict[int, int] = {}  # only of the nodes that depend on `name`
    for i in graph.below(root):
        kind, content = graph.nodes[i]
        if kind == "name" and content == name:
            slopes[i] = graph.one
        if kind in ("number", "name"):
            continue
        for position, operand in enumerate(content):
            if operand not in slopes:
                continue
            rule = SLOPES[kind][position] if kind in SLOPES else None
            if rule is None:
                raise NoDerivative(kind)
            if (i, position) not in graph.partials:
                graph.partials[i, position] = parse(rule, graph, dict(zip("abc", content, strict=False)))[1]
            if (partial := graph.partials[i, position]) != graph.zero:
                term = graph.call("multiply", partial, slopes[operand])
                slopes[i] = graph.call("add", slopes.get(i, graph.zero), term)
    return slopes.get(root, graph.zero)
