"""A formula as a curve. It is **implicit** if its left side is no function of the data alone.

The residual of an implicit formula is its left side less its right, and its observations are all zero.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.curves.assembly import Layout, assembled, observations
from ensemble.problem.curves.declaring import all_parameters
from ensemble.problem.formula import BoundFormula, Formula
from ensemble.problem.parameter import Parameter, is_free
from ensemble.problem.problem import Problem, definition_of
from ensemble.problem.registered import KEYWORDS, REGISTERED
from ensemble.problem.sets import Sets
from ensemble.records import Array

IMPLICIT_WITH_SIGMA_X = (
    "An implicit formula takes no sigma_x. Write it so that its residual is a distance, as in "
    "hypot(x - a, y - b) = r, and give the error of that as sigma."
)
_SLIGHTLY = 1e-6  # of a value: clear of rounding
_GENERIC = 0.7391  # any value at which nothing special happens


@dataclass
class FormulaCurve:
    formula: Formula
    arguments: list[str]  # those of its names that are no columns
    vectorized = True

    @classmethod
    def of(cls, formula: Formula, columns: Collection[str]) -> "FormulaCurve":
        return cls(formula, [name for name in formula.names if name not in columns])

    def bind(
        self, parameters: Sequence[str], x: Any, size: int, sets: Sets | None = None, slopes: bool = True
    ) -> BoundFormula:
        """As a model of the `parameters`, on the columns `x`."""
        places = {
            name: sets.places(name, parameters)[sets.of_row] if sets and name in sets.each else parameters.index(name)
            for name in self.arguments
        }
        return self.formula.bind(places, x, size, slopes)


def formula_problem(
    formula: Formula,
    columns: Mapping[str, Array],
    given: Sequence[Parameter],
    sigma: Any,
    layout: Layout,
    **settings: Any,
) -> Problem:
    if not (formula.left_names and set(formula.left_names) <= columns.keys()):
        formula = formula.implicit()
    for parameter in given:
        if parameter.name in columns:
            raise InputError(f"'{parameter.name}' is a column of the data, so it cannot be a parameter too.")
    used = {name: columns[name] for name in formula.names if name in columns}
    curve = FormulaCurve.of(formula, used)
    if not curve.arguments:
        raise InputError("The formula has no parameters: every name in it is a column of the data.")
    if formula.is_implicit and not used:
        raise InputError("The formula uses none of the data. Name the measured column on the left: 'y = a*x + b'.")
    if formula.is_implicit and layout.sigma_x:
        raise InputError(IMPLICIT_WITH_SIGMA_X)
    groups = observations(_left_side(formula, columns, layout.place), sigma, **layout.per_row)
    for keyword in layout.per_row:
        _check_left_side(formula, columns, keyword)
    parameters = all_parameters(curve.arguments, given, groups, layout)
    problem = bound_problem(formula, used, parameters, groups, layout, **settings)
    if formula.is_implicit:
        _refuse_if_trivial(problem)
    elif formula.left_text is None and "y" in used:
        definition_of(problem).info.description["caution"] = "y on the right"
    return problem


def bound_problem(
    formula: Formula,
    used: dict[str, Array],
    parameters: list[Parameter],
    groups: list[Any],
    layout: Layout,
    **settings: Any,
) -> Problem:
    """The right side of a formula, in the columns that it uses, against some observations."""
    curve = FormulaCurve.of(formula, used)
    problem = assembled(curve, used, used, parameters, groups, layout, **settings)
    info = definition_of(problem).info
    info.description = {"formula": formula.text} | ({"implicit": "yes"} if formula.is_implicit else {})
    sets = layout.sets
    own = {name: sets.names_for(name) if sets else [name] for name in curve.arguments}
    wanted = {p.name for p in parameters if is_free(p) and not p.integer and p.linear is not False}
    candidates = sorted((name for name in own if wanted & set(own[name])), key=_plain_first(parameters, own))
    if formula.has_slopes(curve.arguments) or not formula.is_complex:
        info.linear = [one for name in formula.linear(candidates) for one in own[name]]
    info.jumping = [one for name in own if formula.jumps_in(name) for one in own[name]]
    return problem


def _plain_first(parameters: Sequence[Parameter], own: Mapping[str, list[str]]) -> Callable[[str], tuple[bool, int]]:
    """Of two factors only one can be solved for. It should be the one that is not searched by its logarithm."""
    order = {p.name: (p.log, j) for j, p in enumerate(parameters)}
    return lambda name: order[own[name][0]]


def _left_side(formula: Formula, columns: Mapping[str, Array], place: Callable[[int], str]) -> Array:
    size = next(iter(columns.values())).size
    if formula.is_implicit:
        return np.zeros(size, complex if formula.is_complex else float)
    observed = formula.observed(columns)
    for i in np.flatnonzero(~np.isfinite(observed)):
        raise InputError(f"The left side of the formula is {observed[i]} at {place(int(i))}.")
    return observed


def _check_left_side(formula: Formula, columns: Mapping[str, Array], keyword: str) -> None:
    """A likelihood's keyword speaks of the measured values, which are the first column on the left."""
    if formula.is_implicit:
        raise InputError(f"With {keyword}, the left side must hold only columns of the data, as in 'y = ...'.")
    name = formula.left_names[0]
    raised = {**columns, name: columns[name] + _SLIGHTLY * np.abs(columns[name])}
    if (
        REGISTERED[KEYWORDS[keyword]].is_sided
        and (formula.observed(raised).real < formula.observed(columns).real).any()
    ):
        raise InputError(
            f"{keyword} says on which side of {name} the truth lies, but the left side falls as {name} rises. Solve "
            f"the formula for {name}, or for something that rises with it, such as log({name})."
        )


def _refuse_if_trivial(problem: Problem) -> None:
    """An equation that holds whatever the data, once some parameters are zero, would be fitted by those zeros."""
    definition = definition_of(problem)
    if definition.constraints is not None or definition.priors.size or any(p.expr for p in problem.parameters):
        return
    may_vanish = [p.name for p in problem.parameters if is_free(p) and p.low <= 0 <= p.high and not p.log]
    linear = [name for name in may_vanish if name in (definition.info.linear or ())]
    for zeros in linear, may_vanish:
        values = [0.0 if p.name in zeros else p.start if p.fixed else _GENERIC for p in problem.parameters]
        if zeros and not definition.model(np.array([values])).any():
            raise InputError(
                f"Any data satisfy this equation when {' = '.join(zeros)} = 0, so that would be the best fit. "
                f"Normalise it: divide through by one coefficient that cannot be zero, or fix it, as {zeros[-1]} = 1."
            )
