"""Finding the like components of a model: the peaks of a spectrum, the sources of a plume, the layers of a film.

In a sum Σ aᵢ·φᵢ(θᵢ), each linear amplitude aᵢ has a basis column φᵢ. Moving each nonlinear parameter in turn shows
which columns it changes, and the parameters that change the same columns belong to one component. Components
that give the same columns for the same values form a family, whose members can take each other's places.

A model that is no such sum may still repeat, as layers do. That is guessed from bounds that repeat.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.engine.protocol import Ask, Chains, StepContext, Steps
from ensemble.methods.auto import tuning
from ensemble.numerics import differences, draws
from ensemble.numerics.evaluation import one_chain
from ensemble.numerics.variable_projection import NOISE_MARGIN, basis_at, zeroed
from ensemble.problem.space import Space
from ensemble.records import Array, record

_CHANGED = 1e-7  # of a column's largest entry: well above a smooth model's rounding
_PARALLEL = 1e-5  # the share by which two differences may miss being so
_FEW_TERMS = 3  # With no more, the whole basis is about as quick to run at each point.


@record("auto.component")
class Component:
    shape: Array  # the columns of its nonlinear parameters
    amplitudes: Array  # those of its linear ones; none, if it was guessed from the bounds
    family: int | None = None  # shared by terms that can take each other's places
    is_rugged: bool = False  # A short step makes its term a different one, as it does a narrow peak or a quick wave.


@record("auto.component-detection")
class ComponentDetection(Chains):
    components: list[Component] | None = None

    @property
    def done(self) -> bool:
        return self.components is not None

    @staticmethod
    def evaluations(linear: Array) -> int:
        """At most: a point, its basis and two more runs, for the start, each nonlinear parameter, and the families."""
        return int((linear.sum() + 3) * ((~linear).sum() + 2))

    def evaluations_needed(self, context: StepContext) -> int:
        return self.evaluations(context.properties.linear)

    def step(self, context: StepContext) -> Steps[None]:
        properties = context.properties
        linear = np.flatnonzero(properties.linear)
        nonlinear = np.flatnonzero(~properties.linear)
        u = zeroed(context, self.u, linear)
        steps = tuning.DETECTION_STEP * context.space.span(u)
        moved = differences.shifted(u, differences.inward(context.space, u, steps), nonlinear)[0]
        _, (basis,) = yield from basis_at(context, u, None, one_chain(1), linear)
        heights = np.abs(basis).max(axis=1)
        threshold = max(_CHANGED, NOISE_MARGIN * properties.difference_step**2) * heights

        changes = np.zeros((nonlinear.size, linear.size))
        if linear.size > _FEW_TERMS:
            changes = yield from _changes_of_sole_terms(context, np.vstack([u, moved]), linear)
        if (rest := np.flatnonzero(~changes.any(axis=1))).size:
            _, bases = yield from basis_at(context, moved[rest], None, one_chain(rest.size), linear)
            changes[rest] = np.abs(bases - basis).max(axis=2)
        changed = changes > threshold
        is_rugged = (changes > tuning.RUGGED * heights).any(axis=1)
        components = []
        for pattern in dict.fromkeys(tuple(row) for row in changed if row.any()):
            own = (changed == pattern).all(axis=1)
            components.append(
                Component(nonlinear[own], linear[np.array(pattern)], is_rugged=bool(is_rugged[own].any()))
            )
        yield from _find_families(context, u[0], components, threshold)
        self.components = components


def _changes_of_sole_terms(context: StepContext, u: Array, linear: Array) -> Steps[Array]:
    """For each point after the first, the most that each column differs by, if just one does. Otherwise zeros.

    The difference is then that term's amplitude times one vector. So two sets of amplitudes tell it by their ratio.
    """
    drawn = draws.uniform(context.objective, context.rng, 2)[:, linear]
    points = np.array([u, u])
    points[:, :, linear] = drawn[:, None]
    r, _ = yield Ask(np.concatenate(points), one_chain(2 * len(u)))
    first, second = (rows[1:] - rows[0] for rows in np.split(r, 2))
    a, b = np.where(context.space.log[linear], 10.0**drawn, drawn)
    ratios = np.vecdot(first, second) / np.vecdot(first, first)
    is_parallel = np.linalg.norm(second - ratios[:, None] * first, axis=1) < _PARALLEL * np.linalg.norm(second, axis=1)
    is_own = is_parallel[:, None] & np.isclose(ratios[:, None], b / a, rtol=_PARALLEL, atol=0)
    return np.where(is_own, np.abs(first).max(axis=1, keepdims=True) / np.abs(a), 0.0)


def _find_families(context: StepContext, u: Array, components: list[Component], threshold: Array) -> Steps[None]:
    """Terms with the same bounds all get the shape of the largest. Those whose columns then agree are a family."""
    space = context.space
    linear = np.flatnonzero(context.properties.linear)
    by_bounds: dict[tuple[Any, ...], list[Component]] = {}
    for one in components:
        is_shared = any(other is not one and set(other.amplitudes) < set(one.amplitudes) for other in components)
        columns = np.append(one.shape, one.amplitudes)
        if not is_shared:
            key = one.shape.size, one.amplitudes.size, *space.low[columns], *space.high[columns], *space.log[columns]
            by_bounds.setdefault(key, []).append(one)
    groups = [group for group in by_bounds.values() if len(group) > 1]
    if not groups:
        return

    def rows(one: Component) -> Array:
        return np.searchsorted(linear, one.amplitudes)

    models = [max(group, key=lambda one: np.nan_to_num(threshold[rows(one)]).min()) for group in groups]
    alike = u.copy()
    for group, model in zip(groups, models, strict=True):
        alike[[one.shape for one in group]] = u[model.shape]
    _, (columns,) = yield from basis_at(context, alike[None], None, one_chain(1), linear)
    for number, (group, model) in enumerate(zip(groups, models, strict=True)):
        own = columns[[rows(one) for one in group]]
        agree = [(np.abs(own - other).max(axis=2) < threshold[rows(model)]).all(axis=1) for other in own]
        same = [group[i] for i in np.flatnonzero(max(agree, key=np.count_nonzero))]
        for one in same if len(same) > 1 else ():
            one.family = number


def families(components: list[Component]) -> list[list[Component]]:
    """A term that is like no other is a family of one, whose shape has all the parameters that act on it alone."""
    numbers = dict.fromkeys(one.family for one in components if one.family is not None)
    found = [[one for one in components if one.family == number] for number in numbers]
    taken = {j for family in found for one in family for j in one.amplitudes}
    for one in components:
        own = set(one.amplitudes)
        if own and not own & taken and not any(own < set(other.amplitudes) for other in components):
            shape = np.concatenate([other.shape for other in components if set(other.amplitudes) <= own])
            found += [[replace(one, shape=shape)]] * (shape.size <= tuning.MOST_COLUMNS)
    return found


def shared_by(family: list[Component], components: list[Component]) -> Array:
    """The parameters that act on all of its terms, as a common width does."""
    own = {j for one in family for j in one.amplitudes}
    shapes = [one.shape for one in components if len(family) > 1 and own <= set(one.amplitudes)]
    return np.concatenate([np.empty(0, int), *shapes])


def looks_like_a_sum(space: Space, linear: Array) -> bool:
    """Whether several terms seem to repeat, each with its amplitude. That is told from the bounds alone."""
    if linear.sum() < tuning.SEVERAL_TERMS or not space.bounded[~linear].all():
        return False
    _, counts = np.unique(np.column_stack([space.low, space.high])[~linear], axis=0, return_counts=True)
    return bool(counts.max(initial=0) >= tuning.SEVERAL_TERMS and counts[counts > 1].sum() >= tuning.SEVERAL_SHAPES)


def components_from_bounds(space: Space, linear: Array) -> list[Component]:
    """The longest run of nonlinear parameters whose bounds repeat, cut at its period. Empty if there is no such run.

    Bounds that are all the same, or all many decades apart, say only that nothing is known, as of a network's rates.
    """
    nonlinear = np.flatnonzero(~linear)
    bounds = np.column_stack([space.low, space.high])[nonlinear]
    wide = draws.over_decades(space)[nonlinear]
    longest = np.empty((0, 1), int)  # a row for each component
    for period in range(1, min(nonlinear.size // 2, tuning.MOST_COLUMNS) + 1):
        repeats = (bounds[period:] == bounds[:-period]).all(axis=1)
        runs = np.flatnonzero(np.diff(np.concatenate([[False], repeats, [False]]))).reshape(-1, 2)
        for first, last in runs:
            count = (last - first) // period + 1
            is_patterned = (bounds[first : first + period] != bounds[first]).any()
            is_patterned &= not wide[first : first + period].all()
            if is_patterned and count > 1 and count * period > longest.size:
                longest = nonlinear[first : first + count * period].reshape(count, period)
    return [Component(shape, nonlinear[:0]) for shape in longest]
