"""Constraints, as one vector g(p) whose entries must be at most zero, or for equalities zero.

A user's constraint low ≤ f(p) ≤ high gives the entry f − high, and the entry low − f, for each side that is finite.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.formula import Formula
from ensemble.problem.formula.parser import split_at
from ensemble.records import Array

MOST_CONSTRAINTS = 10_000
RELATIONS = "<=", ">=", "==", "<", ">", "=", "≤", "≥"
TOLERANCE = 1e-7  # the violation that is let pass; for a limit below 1, as a share of the limit
ROUNDING = 1e-13  # of a large limit, which f cannot be asked to meet more closely
SMALL = 1e-3  # a unit below which that violation would show in the fourth digit
_INDEPENDENT = 1e-6  # a singular value of the equalities' unit normals, below which they repeat each other
_NUDGE = 1e-3  # of a parameter, to find the size of its term


@dataclass
class _Source:
    """One constraint as the user gave it: low ≤ f(p) ≤ high."""

    name: str
    function: Callable[[Array], Any]
    low: Array
    high: Array
    reads: tuple[int, ...] = ()  # the parameters in it, if it is known not to run the model
    small_side: float = 0.0  # the size of a written limit, if it is below SMALL

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.low.size == 1 else [f"{self.name}[{j}]" for j in range(self.low.size)]

    def largest_terms(self, p: Array) -> Array:
        if not self.reads:
            return np.full(self.low.size, np.nan)
        nudged = (p * np.where(np.arange(p.size) == j, 1 + _NUDGE, 1) for j in self.reads)
        with np.errstate(all="ignore"):
            changes = np.array([self.function(point) for point in nudged]) - self.function(p)
        return np.asarray(np.abs(changes).max(axis=0) / _NUDGE)


class Constraints:
    """All the constraints of a problem.

    A function's length is learnt by calling it once, at `probe`, unless its bounds give it.

    Attributes:
        table: The `name`, `low` and `high` of each of the user's constraints.
        width: How many those are.
        size: The length of g.
        equal, tolerance: For each entry of g, whether it is an equality, and the violation that is let pass.
    """

    def __init__(self, given: Any, names: Sequence[str], probe: Array) -> None:
        items = list(given) if isinstance(given, list | tuple) else [given]
        self.given = items
        self._by_item = [_sources(i, item, names, probe) for i, item in enumerate(items)]
        self._sources = [source for sources in self._by_item for source in sources]
        low = np.concatenate([source.low for source in self._sources])
        high = np.concatenate([source.high for source in self._sources])
        if low.size > MOST_CONSTRAINTS:
            raise InputError(f"There are {low.size:,} constraints; the limit is {MOST_CONSTRAINTS:,}.")
        labels = [label for source in self._sources for label in source.labels]
        for i in np.flatnonzero(~(low <= high)):
            raise InputError(f"The bounds of {labels[i]} are swapped or NaN: {low[i]:g} and {high[i]:g}.")
        self.table = {"name": np.array(labels, object), "low": low, "high": high}
        self.width = low.size

        upper = np.flatnonzero(high < np.inf)
        lower = np.flatnonzero((low > -np.inf) & (low < high))
        self._rows = np.concatenate([upper, lower])
        self._sign = np.repeat([1.0, -1.0], [upper.size, lower.size])
        self._limit = np.concatenate([high[upper], low[lower]])
        self.size = self._rows.size
        self.equal = (low == high)[self._rows]
        sides = np.concatenate([np.full(source.low.size, source.small_side) for source in self._sources])
        magnitude = np.abs(self._limit) + sides[self._rows]
        self.tolerance = TOLERANCE * np.where(magnitude > 0, np.minimum(magnitude, 1.0), 1.0) + ROUNDING * magnitude

    @property
    def are_of_parameters(self) -> bool:
        """Whether all of them are known not to run the model."""
        return all(source.reads for source in self._sources)

    def only(self, kept: Sequence[Any]) -> "Constraints":
        """Those of the `given` items alone, under the same names."""
        chosen = [sources for item, sources in zip(self.given, self._by_item, strict=True) if item in kept]
        return Constraints([source for sources in chosen for source in sources], [], np.empty(0))

    def __call__(self, p: Array) -> Array:
        """The values of the user's functions at one point, end to end."""
        values = [np.ravel(np.asarray(source.function(p.copy()), float)) for source in self._sources]
        for source, value in zip(self._sources, values, strict=True):
            if value.size != source.low.size:
                raise ValueError(f"{source.name} returned {value.size} values, not {source.low.size}")
        return np.concatenate(values)

    def excess(self, values: Array) -> Array:
        """g, from the values of the user's functions."""
        return (values[..., self._rows] - self._limit) * self._sign

    def largest_terms(self, p: Array) -> Array:
        """For each entry of g, the greatest |pⱼ·∂g/∂pⱼ|. NaN where finding that might take model runs."""
        return np.concatenate([source.largest_terms(p) for source in self._sources])[self._rows]

    def equations(self, points: Array) -> int:
        """How many of the equalities are independent, from rows of parameters: steps up from a point, then down.

        One that might take model runs to judge is taken to be.
        """
        opaque = 0
        slopes = np.empty((0, len(points) // 2))
        for source in self._sources:
            equal = source.low == source.high
            if source.reads and equal.any():
                with np.errstate(all="ignore"):
                    up, down = np.split(np.array([source.function(p)[equal] for p in points]), 2)
                slopes = np.vstack([slopes, (up - down).T])
            else:
                opaque += int(equal.sum())
        finite = np.isfinite(slopes).all(axis=1)
        lengths = np.linalg.norm(slopes[finite], axis=1, keepdims=True)
        units = slopes[finite] / np.where(lengths > 0, lengths, 1)
        return opaque + int((~finite).sum()) + (int(np.linalg.matrix_rank(units, _INDEPENDENT)) if units.size else 0)

    def by_constraint(self, flags: Array) -> Array:
        """From flags on the entries of `g` to flags on the user's constraints, which may have two sides."""
        return np.bincount(self._rows, flags, self.width) > 0


def _sources(i: int, item: Any, names: Sequence[str], probe: Array) -> list[_Source]:
    if isinstance(item, str):
        return written_constraints(item, names)
    if isinstance(item, _Source):
        return [item]
    name = f"constraint {i}"
    if hasattr(item, "A") and hasattr(item, "lb"):
        matrix = np.atleast_2d(item.A.toarray() if hasattr(item.A, "toarray") else np.asarray(item.A, float))
        if matrix.shape[1] != len(names):
            raise InputError(f"The matrix of {name} has {matrix.shape[1]} columns, for {len(names)} parameters.")
        function = matrix.__matmul__
        size = len(matrix)
        reads = tuple(np.flatnonzero(matrix.any(axis=0)).tolist())
    elif hasattr(item, "fun") and hasattr(item, "lb"):
        function = item.fun
        reads = ()
        size = max(np.size(item.lb), np.size(item.ub))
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
        low, high = (np.broadcast_to(side, size).astype(float) for side in (item.lb, item.ub))
    except ValueError:
        raise InputError(f"The bounds of {name} must have {size} values each.") from None
    return [_Source(name, function, low, high, reads)]


def written_constraints(
    text: str, names: Sequence[str], values: Callable[[Array], Array] | None = None
) -> list[_Source]:
    """'a <= b <= c' is two constraints. The value of each is its left side less its right.

    `values` gives those of the `names`, from the parameters. Without it, they are the parameters.
    """
    pieces = split_at(text, RELATIONS)
    if len(pieces) < 3:
        raise InputError(f"The constraint '{text}' has no <=, >= or ==.")
    sources = []
    for left, sign, right in zip(pieces[:-1:2], pieces[1::2], pieces[2::2], strict=True):
        try:
            for side in left, right:  # First alone, so that an error points into the user's own text.
                Formula(side)
            difference = Formula(f"({left}) - ({right})")
            formula = difference.of(names)
        except InputError as error:
            raise InputError(f"In the constraint '{text[:80]}': {error}") from None
        low = np.array([-np.inf if sign[0] in "<≤" else 0.0])
        high = np.array([np.inf if sign[0] in ">≥" else 0.0])
        function = formula if values is None else partial(_composed, formula, values)
        reads = () if values else tuple(difference.places_among(names).values())
        sources.append(_Source(f"{left} {sign} {right}", function, low, high, reads, _small_side(left, right)))
    return sources


def _small_side(*sides: str) -> float:
    for side in sides:
        with contextlib.suppress(ValueError):
            if abs(float(side)) < SMALL:
                return abs(float(side))
    return 0.0


def _composed(outer: Callable[[Array], Array], inner: Callable[[Array], Array], p: Array) -> Array:
    return outer(inner(p))
