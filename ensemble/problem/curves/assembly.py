"""From a curve, its data and its parameters, to a problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ensemble.errors import InputError, RowError
from ensemble.problem.curves.curve import Curve
from ensemble.problem.curves.orthogonal import Orthogonal, Tangents
from ensemble.problem.definition import ModelInfo
from ensemble.problem.formula import Formula
from ensemble.problem.likelihoods.choice import likelihood_of
from ensemble.problem.observations import (
    ESTIMATE,
    Estimated,
    Observations,
    is_complex,
    noise_of,
    noise_text,
    order_of_parts,
    per_row_of,
    unweighted_copy,
)
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem, definition_of
from ensemble.problem.registered import KEYWORDS, REGISTERED
from ensemble.problem.sets import Sets
from ensemble.records import Array


@dataclass
class Layout:
    """How the data and the parameters go together, where that is more than one curve through one set of points."""

    sets: Sets | None = None
    tie: dict[str, str] = field(default_factory=dict)
    sigma_x: dict[str, Array] = field(default_factory=dict)  # by column
    per_row: dict[str, Array] = field(default_factory=dict)  # by a likelihood's keyword
    kept: Array | None = None  # flags the values of a function that have an observation, if that is not all
    place: Callable[[int], str] = "index {}".format  # where a row came from


def observations(y: Array, sigma: Any, **per_row: Array) -> list[Observations]:
    """`sigma` may be a covariance matrix, or a function that makes groups of `y`."""
    if callable(sigma):
        return list(sigma(y))
    size = y.size * (1 + np.iscomplexobj(y))
    if y.ndim == 1 and size > 1 and np.shape(sigma) == (size, size):
        return [Observations(y, None, sigma, 1, **per_row)]
    return [Observations(y, sigma, None, 1, **per_row)]


def assembled(
    curve: Curve,
    x: Any,
    columns: dict[str, Array],
    parameters: list[Parameter],
    groups: list[Observations],
    layout: Layout,
    **settings: Any,
) -> Problem:
    """`x` is what the curve is given, and `columns` is what is known of that."""
    names = [p.name for p in parameters]
    size, _ = order_of_parts(groups)
    sets = layout.sets
    if sets is not None:
        _label_noise(groups, sets)
        settings = _for_each_set(settings, sets)
    if layout.sigma_x:
        _check_errors_in_x(groups)
        kind = Tangents if any(map(noise_of, groups)) else Orthogonal
        model: Any = kind(curve, names, x, columns, layout.sigma_x, groups, sets)
    else:
        model = curve.bind(names, x, size if layout.kept is None else layout.kept.size, sets)
        if layout.kept is not None:
            model.kept = layout.kept
    if getattr(curve, "jacobian", None) is True and not layout.sigma_x:
        functions = {"predict": model.both, "jacobian": True}
    else:
        functions = {"predict": model.values, "jacobian": model.jacobian if model.differentiable else None}
    try:
        problem = Problem(parameters, observations=groups, vectorized=curve.vectorized, **functions, **settings)
    except RowError as error:  # It has counted only the rows that were kept.
        raise error.at(layout.place) from None
    if isinstance(model, Orthogonal):
        unweighted = [unweighted_copy(group) for group in definition_of(problem).groups]
        model.likelihood = likelihood_of(replace(definition_of(problem), groups=unweighted), parameters)
    definition_of(problem).info = ModelInfo(columns=columns, curve=curve, x=x, sets=sets, sigma_x=layout.sigma_x)
    if sets is not None and not sets.each and not any(map(noise_of, groups)):
        definition_of(problem).info.notes.append("The data sets share every parameter. Name in each those that differ.")
    return problem


def _label_noise(groups: Sequence[Observations], sets: Sets) -> None:
    """A σ that is estimated is so for each data set."""
    first = 0
    for group in groups:
        rows = slice(first, first + group.values.size // (1 + is_complex(group)))
        if isinstance(noise := noise_of(group), Estimated):
            present, noise.of_row = np.unique(sets.of_row[rows], return_inverse=True)
            noise.labels = [sets.labels[i] for i in present]
        first = rows.stop


def _for_each_set(settings: dict[str, Any], sets: Sets) -> dict[str, Any]:
    """A derived quantity or a constraint that uses a parameter of `each` is made for every set."""
    derived = settings.get("derived")
    if isinstance(derived, Mapping):
        sets = Sets(sets.labels, sets.of_row, list(sets.each))
        expanded: dict[str, Any] = {}
        for name, text in derived.items():
            if isinstance(text, str) and set(Formula(text).names) & set(sets.each):
                expanded |= {f"{name}[{label}]": sets.labelled_in(text, label) for label in sets.labels}
                sets.each.append(name)
            else:
                expanded[name] = text
        settings = settings | {"derived": expanded}
    given = settings.get("constraints") or []
    constraints: list[Any] = []
    for item in given if isinstance(given, list | tuple) else [given]:
        is_text = isinstance(item, str)
        constraints += dict.fromkeys(sets.labelled_in(item, label) for label in sets.labels) if is_text else [item]
    return settings | {"constraints": constraints}


def _check_errors_in_x(groups: Sequence[Observations]) -> None:
    if any(group.covariance is not None for group in groups):
        raise InputError("sigma_x needs the errors in y to be independent, so it takes no covariance.")
    if any(noise_of(group) for group in groups) and any(is_complex(g) and noise_text(g) != ESTIMATE for g in groups):
        raise InputError(f"With sigma_x and complex data, give sigma as numbers throughout, or as '{ESTIMATE}'.")
    for keyword in (keyword for group in groups for keyword in per_row_of(group)):
        if REGISTERED[KEYWORDS[keyword]].needs_sigma and any(group.sigma is None for group in groups):
            raise InputError(f"With sigma_x and {keyword}, sigma must be given as numbers.")
