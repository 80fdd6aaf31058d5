"""The times at which a model's formulas jump, as a step input, a pulse or a daily dose makes them do.

CVODE cannot pass a large jump to within its tolerance, and steps over a short pulse unawares. So the integration stops
at each one. Every comparison or rounding that depends on the time, and on no state, gets a helper parameter. The next
switch is the first floating-point time at which one of them has another value, and is found by bisection.

That needs each helper to leave its value for good, while the others keep theirs. It does if the time enters it in one
direction. So there are helpers too for where an `abs`, a power or a sine turns within a comparison.

CVODE also looks past the time that it is asked for. So the model's time is held at a horizon, just short of the stop.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import libsbml

from ensemble.formats.petab.plain_sbml import add_parameter

TIME = "the time"  # among a formula's symbols, where no id can be taken for it
_HORIZON = "ensemble_horizon"
_NO_HORIZON = 1e300
_MOST_REMEMBERED = 1000  # switches; those whose times are fitted never recur

# For each operation, a formula of its first and last operands, a and b, that changes where it jumps.
_JUMPS = {
    libsbml.AST_RELATIONAL_LT: "piecewise(1, a < b, 0)",
    libsbml.AST_RELATIONAL_GEQ: "piecewise(1, a < b, 0)",
    libsbml.AST_RELATIONAL_GT: "piecewise(1, a > b, 0)",
    libsbml.AST_RELATIONAL_LEQ: "piecewise(1, a > b, 0)",
    libsbml.AST_RELATIONAL_EQ: "piecewise(1, a > b, -1, a < b, 0)",
    libsbml.AST_RELATIONAL_NEQ: "piecewise(1, a > b, -1, a < b, 0)",
    libsbml.AST_FUNCTION_FLOOR: "floor(a)",
    libsbml.AST_FUNCTION_CEILING: "ceil(a)",
    libsbml.AST_FUNCTION_QUOTIENT: "quotient(a, b)",
    libsbml.AST_FUNCTION_REM: "quotient(a, b)",
}
# The same, for where it turns.
_TURNS = {
    libsbml.AST_FUNCTION_ABS: "piecewise(1, a < 0, 0)",
    libsbml.AST_FUNCTION_POWER: "piecewise(1, a < 0, 0)",
    libsbml.AST_POWER: "piecewise(1, a < 0, 0)",
    libsbml.AST_FUNCTION_SIN: "floor(a / pi + 0.5)",
    libsbml.AST_FUNCTION_COS: "floor(a / pi)",
}


class Dependence(NamedTuple):
    time: bool
    state: bool


class Switches(NamedTuple):
    helpers: list[str]
    has_thresholds: bool  # jumps that a state brings about, which cannot be foreseen


def symbols_in(formula: Any) -> set[str]:
    named = libsbml.AST_NAME, libsbml.AST_NAME_TIME
    nodes = [node for node in _nodes(formula) if node.getType() in named]
    return {node.getName() if node.getType() == libsbml.AST_NAME else TIME for node in nodes}


def prepared(model: Any, varies_with: Callable[[Any], Dependence], helper: Callable[[str, Any], str]) -> Switches:
    """Changes the libsbml `model` as above. `helper` adds a parameter with a name and a formula, and gives its id."""
    laws = [one.getKineticLaw() for one in model.getListOfReactions()]
    continuous = [one for one in (*model.getListOfRules(), *laws) if one is not None and one.isSetMath()]
    triggers = [one.getTrigger() for one in model.getListOfEvents()]
    holders = continuous + [one for one in triggers if one is not None and one.isSetMath()]
    jumps = [node for one in holders for node in _nodes(one.getMath()) if node.getType() in _JUMPS]
    turns = [node for jump in jumps for node in _nodes_through_rules(jump, model, set()) if node.getType() in _TURNS]
    signs = {libsbml.formulaToL3String(sign): sign for node in jumps + turns for sign in _signs(node)}
    timed = [sign for sign in signs.values() if varies_with(sign) == Dependence(time=True, state=False)]
    in_rates = [node for one in continuous for node in _nodes(one.getMath()) if node.getType() in _JUMPS]
    has_thresholds = any(varies_with(node).state for node in in_rates)
    if timed:
        add_parameter(model, _HORIZON, _NO_HORIZON)
        held = helper("time", libsbml.parseL3Formula(f"min(time, {_HORIZON})"))
        for node in (node for one in holders for node in _nodes(one.getMath())):
            if node.getType() == libsbml.AST_NAME_TIME:
                node.setType(libsbml.AST_NAME)
                node.setName(held)
                node.setDefinitionURL("")
    return Switches([helper(f"switch{i}", sign) for i, sign in enumerate(timed)], has_thresholds)


def hold(model: Any, switches: Switches, before: float = _NO_HORIZON) -> None:
    """Keeps the formulas' time below `before`. Here and below, the `model` is libroadrunner's."""
    if switches.helpers:
        model.setValue(_HORIZON, math.nextafter(before, -math.inf))


def next_switch(model: Any, switches: Switches, start: float, end: float, earlier: dict[float, float]) -> float:
    """The first after `start`, or `end` if none comes before it. The model's time is left as it was.

    `earlier` holds those of other runs, by their start. Most switches are at the same time in every run.
    """
    if not switches.helpers:
        return end

    def signs(time: float) -> str:
        model.setTime(time)
        return repr([model.getValue(name) + 0.0 for name in switches.helpers])  # As text, a NaN equals itself.

    now = model.getTime()
    at_start = signs(start)
    low, high = start, end
    if signs(end) != at_start:
        likely = earlier.get(start, end)
        # Halving would take a thousand steps to find "time > 0".
        guesses = [math.nextafter(start, end), math.nextafter(likely, start), likely]
        while guesses or low < (low + high) / 2 < high:
            middle = guesses.pop() if guesses else (low + high) / 2
            if low < middle < high:
                low, high = (middle, high) if signs(middle) == at_start else (low, middle)
        if start in earlier or len(earlier) < _MOST_REMEMBERED:
            earlier[start] = high
    model.setTime(now)
    return high


def _nodes(formula: Any) -> Iterator[Any]:
    waiting = [] if formula is None else [formula]
    while waiting:
        node = waiting.pop()
        yield node
        waiting += map(node.getChild, range(node.getNumChildren()))


def _nodes_through_rules(formula: Any, model: Any, seen: set[str]) -> Iterator[Any]:
    yield from _nodes(formula)
    for name in sorted(symbols_in(formula)):
        if name not in seen and (rule := model.getAssignmentRuleByVariable(name)) is not None:
            seen.add(name)
            yield from _nodes_through_rules(rule.getMath(), model, seen)


def _signs(node: Any) -> Iterator[Any]:
    """A comparison may have many operands, as 1 < time < 2 has."""
    operands = list(map(node.getChild, range(node.getNumChildren())))
    for a, b in zip(operands, operands[1:] or operands, strict=False):
        sign = libsbml.parseL3Formula((_JUMPS | _TURNS)[node.getType()])
        for name in "ab":  # First to names that no operand can hold.
            sign.renameSIdRefs(name, f"ensemble_{name}")
        sign.replaceArgument("ensemble_a", a)
        sign.replaceArgument("ensemble_b", b)
        yield sign
