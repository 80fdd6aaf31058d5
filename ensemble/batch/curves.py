"""The model, at a row of search coordinates for each set.

A formula has exact slopes. A function has forward differences, and is given a column of values for each parameter if it
has proved to broadcast. Where it raises an exception, that set alone has failed at that point.
"""

import contextlib
from collections.abc import Callable
from dataclasses import field
from typing import Any

import numpy as np

from ensemble.batch.stack import Weighed, of_sets
from ensemble.numerics import differences
from ensemble.numerics.evaluation import SMOOTH_STEP
from ensemble.problem.curves.formulas import FormulaCurve
from ensemble.problem.curves.functions import call
from ensemble.problem.objective import Objective
from ensemble.records import Array, record

Form = Callable[[dict[str, Array]], Any]  # from the columns to a function's x

_LONGER_IF_LINEAR = 1e4  # Such a step has no truncation error, so it may be far clear of rounding.


@record("batch.traits")
class Traits:
    """What has been learnt of the model."""

    linear: Array  # flags the coordinates in which it is jointly affine
    sizes: Array  # the least that difference steps are a fraction of, for a value that is near zero
    broadcasts: bool
    may_alias: bool = True
    terms: list[Array] = field(default_factory=list)  # flags the coordinates of each term that has nonlinear ones


class Curves:
    def __init__(self, objective: Objective, form: Form) -> None:
        self.space = objective.space
        self._curve = objective.info.curve
        self._form = form
        self._places = [self.space.names.index(name) for name in self._curve.arguments]
        self._values = self._both = None
        if isinstance(self._curve, FormulaCurve):
            formula = self._curve.formula
            self._values = formula.of_arrays()
            self._both = formula.with_slopes(self._curve.arguments)

    def values(self, u: Array, sets: Weighed, traits: Traits) -> Array:
        """(sets, m)"""
        p = self.space.natural(u)
        if self._values is not None:
            return np.broadcast_to(self._values(self._named(p, sets)), sets.y.shape)
        if traits.broadcasts:
            with contextlib.suppress(Exception):
                return self._broadcast(p, sets)
        return self._one_by_one(p, sets)

    def linearised(self, u: Array, sets: Weighed, traits: Traits, exactly: bool = True) -> Array:
        """(sets, n + 1, m): the slopes in each coordinate, and then the values."""
        space = self.space
        both = np.empty((len(u), space.n + 1, sets.y.shape[1]))
        if self._both is None or not exactly:
            both[:, -1] = self.values(u, sets, traits)
            sizes = np.maximum(differences.first_sizes(space, u), traits.sizes) * np.where(
                traits.linear, _LONGER_IF_LINEAR, 1
            )
            moved = differences.inward(space, u, SMOOTH_STEP * sizes)
            for j in range(space.n):
                beside = np.where(np.arange(space.n) == j, moved, u)
                np.subtract(self.values(beside, sets, traits), both[:, -1], out=both[:, j])
            both[:, :-1] /= (moved - u)[:, :, None]
            return both
        p = space.natural(u)
        both[:, -1], *slopes = self._both(self._named(p, sets))
        is_direct = space.n == len(space.names) == len(slopes) and not space.has_logs
        whole = both if is_direct else np.zeros((*p.shape, both.shape[2]))
        for place, slope in zip(self._places, slopes, strict=True):
            whole[:, place] = slope
        if not is_direct:
            both[:, :-1] = space.in_coordinates(p, whole)
        return both

    def broadcasts_at(self, u: Array, sets: Weighed, rounding: float) -> bool:
        """Whether the model gives the same values for several sets at once as for each alone."""
        if self._values is not None:
            return True
        p = self.space.natural(u)
        alone = self._one_by_one(p, sets)
        try:
            together = self._broadcast(p, sets)
        except Exception:
            return False
        is_own = np.arange(alone.shape[1]) < sets.sizes[:, None]
        return bool(
            np.all(np.abs(together - alone) <= rounding * np.abs(alone).max(axis=1, keepdims=True), where=is_own)
        )

    def _broadcast(self, p: Array, sets: Weighed) -> Array:
        returned = self._curve.function(self._form(sets.x), *p.T[self._places, :, None])
        return np.broadcast_to(
            np.ma.filled(returned, np.nan).astype(float, casting="same_kind", copy=False), sets.y.shape
        )

    def _one_by_one(self, p: Array, sets: Weighed) -> Array:
        values = np.zeros(sets.y.shape)
        for i, size in enumerate(sets.sizes):
            x = self._form({name: of_sets(column, i)[:size] for name, column in sets.x.items()})
            try:
                values[i, :size] = np.ma.filled(call(self._curve.function, x, p[i, self._places]), np.nan)
            except Exception:
                values[i] = np.nan
        return values

    def _named(self, p: Array, sets: Weighed) -> dict[str, Array]:
        return sets.x | dict(zip(self._curve.arguments, p.T[self._places, :, None], strict=True))
