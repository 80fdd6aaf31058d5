"""Equal fits, written the same way in every set, so that a map of a parameter is smooth.

Like terms are put in the order of the parameter that tells them apart best. Of a fit's mirror images, the one with the
fewest negative values is taken, with its phases nearest to zero. Both are found as for a posterior
(`studies/posterior/symmetries.py`), at one good fit, within a box that stands in where the user has given none.
"""

from dataclasses import field

import numpy as np

from ensemble.batch.descent import StackDescent
from ensemble.batch.stack import Weighed
from ensemble.numerics.evaluation import ModelProperties, StepContext
from ensemble.numerics.linear_algebra import nonzero
from ensemble.problem.objective import Objective
from ensemble.problem.parameter import Parameter
from ensemble.problem.problem import Problem
from ensemble.problem.space import Space
from ensemble.records import Array, record
from ensemble.studies.posterior.copies import Copies, Mirrors
from ensemble.studies.posterior.prior import PriorDensity
from ensemble.studies.posterior.symmetries import find_copies
from ensemble.studies.posterior.target import Density, Target

_REACH = 2.0, 7.0  # of the box that stands in: so many times the value, and more than a turn
_NEAR = 1e-3  # of each value: the distance at which a copy is tried
_SIGN = 1e6  # what a negative value counts for, beside a phase of 1


@record("batch.labelling")
class Labelling:
    families: list[Array] = field(default_factory=list)  # the columns of like terms, with their key first
    ranks: list[Array] = field(default_factory=list)  # for each family, the rank that each place takes
    mirrors: list[Mirrors] = field(default_factory=list)

    def of(self, u: Array, space: Space) -> Array:
        u = u.copy()
        for group in self.mirrors:
            u = _within_a_turn(u, group, space)
            images = u[:, None, group.columns] * group.sign + group.shift
            is_phase = group.shift.any(axis=0)
            oddness = np.where(is_phase, np.abs(images), _SIGN * (images < 0))
            is_inside = (space.low[group.columns] <= images) & (images <= space.high[group.columns])
            u[:, group.columns] = images[
                np.arange(len(u)), np.where(is_inside, oddness, np.inf).sum(axis=2).argmin(axis=1)
            ]
        for terms, ranks in zip(self.families, self.ranks, strict=True):
            order = u[:, terms[:, 0]].argsort(axis=1, kind="stable")[:, ranks]
            ordered = u.copy()
            ordered[:, terms] = np.take_along_axis(u[:, terms], order[:, :, None], axis=1)
            u = np.where((space.clip(ordered) == ordered).all(axis=1, keepdims=True), ordered, u)
        return u


def _within_a_turn(u: Array, group: Mirrors, space: Space) -> Array:
    """A descent may have wound a phase on by more turns than the group has."""
    is_a_turn = (group.sign == 1).all(axis=1) & (np.count_nonzero(group.shift, axis=1) == 1)
    turns = np.where(group.shift[is_a_turn] > 0, group.shift[is_a_turn], np.inf).min(axis=0, initial=np.inf)
    unwound = u.copy()
    unwound[:, group.columns] -= np.nan_to_num(turns * np.round(u[:, group.columns] / turns))
    return np.where(space.clip(unwound) == unwound, unwound, u)


def labelling_for(descent: StackDescent, u: Array, errors: Array, one: Weighed, rng: np.random.Generator) -> Labelling:
    """From good fits, with their errors in search coordinates. The first is that of the set `one`.

    Like terms need room for each other's values, and a phase only for a few turns.
    """
    space = descent.curves.space
    reach = _REACH[0] * np.abs(u[0]) + _REACH[1]
    mirrors = _copies(descent, u[0], reach, one, rng).mirrors
    mirrors = [group for group in mirrors if not (space.start[group.columns] < 0).any()]
    u = Labelling(mirrors=mirrors).of(u, space)
    families = []
    ranks = []
    for terms in _copies(descent, u[0], reach.max(), one, rng).families:
        families.append(terms[:, _by_clearness(u[:, terms], errors[:, terms], descent.traits.linear[terms[0]])])
        ranks.append(space.start[families[-1][:, 0]].argsort(kind="stable").argsort())  # With no start, they rise.
    return Labelling(families, ranks, mirrors)


def _copies(descent: StackDescent, centre: Array, reach: Array, one: Weighed, rng: np.random.Generator) -> Copies:
    space = descent.curves.space

    def curve(points: Array) -> Array:
        return descent.curves.values(points, one.subset(np.zeros(len(points), int)), descent.traits)

    root = np.diag(_NEAR * nonzero(np.maximum(np.abs(centre), descent.traits.sizes)))
    at_centre, *beside = curve(space.clip(np.vstack([centre, centre + root])))
    unit = float(np.linalg.norm(np.nan_to_num(beside - at_centre), axis=1).max()) or 1.0
    box = zip(np.where(space.has_low, space.low, -reach), np.where(space.has_high, space.high, reach), strict=True)
    parameters = [Parameter(f"u{j}", *ends) for j, ends in enumerate(box)]
    objective = Objective(Problem(parameters, residuals=lambda points: (curve(points) - at_centre) / unit))
    context = StepContext(objective, ModelProperties(objective.linear, objective.linear), lambda: rng)
    steps = find_copies(context, Target(objective, Density(0.0, 1.0, 0), PriorDensity(objective)), centre, root, 0.0)
    reply = None
    while True:
        try:
            ask = steps.send(reply)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]
        rows = objective.definition.model(ask.u)
        reply = rows if ask.raw else objective.values(ask.u, rows)[:2]


def _by_clearness(values: Array, errors: Array, is_linear: Array) -> Array:
    """The roles, from that in which the terms lie most errors apart. Amplitudes come last."""
    gaps = np.diff(np.sort(values, axis=1), axis=1).min(axis=1) / errors.max(axis=1)
    return np.lexsort((-np.median(np.nan_to_num(gaps), axis=0), is_linear))
