"""Constraints, as one vector `g(p)` whose entries must be at most zero, or for equalities zero."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.formula import Formula
from ensemble.records import Array

MOST_CONSTRAINTS = 10_000
_TOLERANCE = 1e-7


@dataclass
class _Source:
    """One constraint as the user gave it: low ≤ f(p) ≤ high."""

    name: str
    function: Callable[[Array], Any]
    low: Array
    high: Array


class Constraints:
    """A function's length is learnt by calling it once, at `probe`, unless its bounds give it."""

    def __init__(self, given: Any, names: Sequence[str], probe: Array) -> None:
        items = list(given) if isinstance(given, list | tuple) else [given]
        self._sources = [source for i, item in enumerate(items) for source in _sources(i, item, names, probe)]
        low, high = (np.concatenate([getattr(source, side) for source in self._sources]) for side in ("low", "high"))
        if low.size > MOST_CONSTRAINTS:
            raise InputError(f"There are {low.size:,} constraints; the limit is {MOST_CONSTRAINTS:,}.")
        labels = [s.name + f"[{j}]" * (s.low.size > 1) for s in self._sources for j in range(s.low.size)]
        for i in np.flatnonzero(~(low <= high)):
            raise InputError(f"The bounds of {labels[i]} are swapped or NaN: {low[i]:g} and {high[i]:g}.")
        upper, lower = np.flatnonzero(high < np.inf), np.flatnonzero((low > -np.inf) & (low < high))
        self.table = {"name": np.array(labels, object), "low": low, "high": high}
        self._rows, self._sign = np.concatenate([upper, lower]), np.repeat([1.0, -1.0], [upper.size, lower.size])
        self._limit = np.concatenate([high[upper], low[lower]])
        self.equal = (low == high)[self._rows]
        self.size, self.width = self._rows.size, low.size
        reach = np.abs(self._limit)
        self.tolerance = _TOLERANCE * np.where(reach > 0, np.minimum(reach, 1.0), 1.0) + 1e-13 * reach

    def __call__(self, p: Array) -> Array:
        """The values of the user's functions at one point, end to end."""
        values = [np.ravel(np.asarray(source.function(p.copy()), float)) for source in self._sources]
        for source, value in zip(self._sources, values, strict=True):
            if value.size != source.low.size:
                raise ValueError(f"{source.name} returned {value.size} values, not {source.low.size}")
        return np.concatenate(values)

    def excess(self, values: Array) -> Array:
        return (values[..., self._rows] - self._limit) * self._sign

    def violation(self, g: Array) -> Array:
        """The worst breach beyond the tolerance; zero at a feasible point."""
        breach = np.where(self.equal, np.abs(g), g)
        return np.asarray(np.where(breach <= self.tolerance, 0.0, breach).max(axis=-1, initial=0.0))

    def active(self, g: Array, scales: Array) -> Array:
        return self.equal | (g >= -1e-5 * scales - self.tolerance)

    def by_constraint(self, flags: Array) -> Array:
        """From flags on the entries of `g` to flags on the user's constraints, which may have two sides."""
        return np.bincount(self._rows, flags, self.width) > 0


def _sources(i: int, item: Any, names: Sequence[str], probe: Array) -> list[_Source]:
    if isinstance(item, str):
        return written_constraints(item, names, lambda p: p)
    if isinstance(item, _Source):
        return [item]
    name = f"constraint {i}"
    if hasattr(item, "A") and hasattr(item, "lb"):
        matrix = np.atleast_2d(item.A.toarray() if hasattr(item.A, "toarray") else np.asarray(item.A, float))
        if matrix.shape[1] != len(names):
            raise InputError(f"The matrix of {name} has {matrix.shape[1]} columns, for {len(names)} parameters.")
        function, size = matrix.__matmul__, len(matrix)
    elif hasattr(item, "fun") and hasattr(item, "lb"):
        function, size = item.fun, max(np.size(item.lb), np.size(item.ub))
        if np.ndim(item.lb) == np.ndim(item.ub) == 0:
            try:
                with np.errstate(all="ignore"):
                    size = np.size(function(probe.copy()))
            except Exception as error:
                raise InputError(
                    f"{name} raised {error!r} at {probe}, where it was called to learn its length. "
                    "Give its bounds as lists, and it need not be."
                ) from None
    else:
        raise InputError(f"{name} must be a LinearConstraint, a NonlinearConstraint or a formula such as 'h <= 2*w'.")
    try:
        return [_Source(name, function, *(np.broadcast_to(side, size).astype(float) for side in (item.lb, item.ub)))]
    except ValueError:
        raise InputError(f"The bounds of {name} must have {size} values each.") from None


def written_constraints(text: str, names: Sequence[str], values: Callable[[Array], Array]) -> list[_Source]:
    """'a <= b <= c' is two constraints. The value of each is its left side less its right.

    `values` gives those of the `names`, from the parameters.
    """
    pieces = [piece.strip() for piece in re.split(r"(<=|>=|==|<|>|=|≤|≥)", text)]
    if len(pieces) < 3:
        raise InputError(f"The constraint '{text}' has no <=, >= or ==.")
    sources = []
    for left, sign, right in zip(pieces[:-1:2], pieces[1::2], pieces[2::2], strict=True):
        try:
            for side in left, right:  # First alone, so that an error points into the user's own text.
                Formula(side)
            formula = Formula(f"({left}) - ({right})").of(names)
        except InputError as error:
            raise InputError(f"In the constraint '{text[:80]}': {error}") from None
        low, high = -np.inf if sign[0] in "<≤" else 0.0, np.inf if sign[0] in ">≥" else 0.0
        sources.append(
            _Source(f"{left} {sign} {right}", partial(_composed, formula, values), np.array([low]), np.array([high]))
        )
    return sources


def _composed(outer: Callable[[Array], Array], inner: Callable[[Array], Array], p: Array) -> Array:
    return outer(inner(p))
