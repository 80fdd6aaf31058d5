"""Finding the copies of a fit. Nothing is assumed of the model: each is guessed, and then tried beside the best fit.

like terms   Parameters that could take each other's values are all given the same one, which makes any like terms
             identical. Each is then moved in turn. Those that change the output alike play the same role, and the
             k-th of each role is taken to belong to the k-th term.
phases       A parameter is one if a whole turn leaves the output as it is, and half a turn does not.
mirrors      A change of sign, alone, with another, or with a phase that is moved or mirrored; and a whole turn.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble.engine.protocol import StepContext, Steps
from ensemble.numerics.evaluation import one_chain
from ensemble.records import Array
from ensemble.studies.posterior.component import MixtureComponent
from ensemble.studies.posterior.copies import Copies, Mirrors
from ensemble.studies.posterior.target import Target, costs_at, outputs_at

_TURNS = 2 * np.pi, 360.0
_NEARLY = 0.98  # of a turn: a box from 0 to 6.28 is meant for a whole one
_MARGIN = 3.0  # standard errors. A copy that lies no further outside the box has some of its weight inside.
_MOST_IMAGES = 256  # in a group of mirrors
# The rest are tuned.
_TRIES = 2  # common values, since at one of them the terms may vanish
_MOVE = 0.1  # of the span
_ALIKE = 0.02  # of a change in the output: what the model's noise may add,
_ALIKE_IN_COST = 1e-5  # and the same for a plain cost, whose one number may agree by chance
_EQUAL = 1e-3  # in the logarithm of the likelihood
_LUCK = 6.0  # times the scatter of that in a noisy model
_DISTINCT = 20.0  # times that tolerance: the least ‖z‖² by which a copy lies from the best fit
_NEIGHBOURS = 4  # The parameters of one term are usually named together.


class _Map(NamedTuple):
    """u → sign·u[order] + shift"""

    order: Array
    sign: Array
    shift: Array

    def of(self, u: Array) -> Array:
        return np.asarray(self.sign * u[self.order] + self.shift)

    def back(self, u: Array) -> Array:
        """The order is its own inverse."""
        return np.asarray((self.sign * (u - self.shift))[self.order])


def find_copies(context: StepContext, target: Target, centre: Array, root: Array, scatter: float) -> Steps[Copies]:
    """root·rootᵀ is the covariance at the `centre`, and a noisy model gives log(likelihood) a `scatter`."""
    search = _Search(context, target, centre, root, scatter)
    families = yield from search.families()
    mirrors = (yield from search.mirrors()) if target.prior.is_proper else []  # With no evidence, they do no harm.
    return Copies(centre, search.errors, np.array([target.prior.low, target.prior.high]), families, mirrors)


class _Search:
    def __init__(self, context: StepContext, target: Target, centre: Array, root: Array, scatter: float) -> None:
        self._context = context
        self._space = context.space
        self._target = target
        self._centre = centre
        self._basin = MixtureComponent.gaussian(centre, root)
        rounding = np.linalg.norm(np.linalg.inv(root) * centre) * np.finfo(float).eps  # in standard errors
        self._tolerance = _EQUAL + _LUCK * (scatter + rounding)
        self._beside, self._other_side = self._space.reflect(
            self._basin.at(context.rng.standard_normal((2, centre.size)))
        )
        self.errors: Array = np.linalg.norm(root, axis=1)
        self._low, self._high = target.prior.reach

    def families(self) -> Steps[list[Array]]:
        """The fewest roles that can change places together make a family."""
        guesses = list(dict.fromkeys((yield from self._guess_families())))
        found = [np.array(guess).T for guess in sorted(guesses, key=lambda roles: (len(roles), -len(roles[0])))]
        swaps = [[self._swap(terms[i], terms[i + 1]) for i in range(len(terms) - 1)] for terms in found]
        holds = iter((yield from self._hold(list(itertools.chain(*swaps)))))
        families: list[Array] = []
        for terms, tried in zip(found, swaps, strict=True):
            breaks = np.flatnonzero([not next(holds) for _ in tried])
            for run in np.split(terms, breaks + 1):
                if len(run) > 1 and not any(np.isin(run, known).any() for known in families):
                    families.append(run)
        return families

    def _guess_families(self) -> Steps[list[tuple[tuple[int, ...], ...]]]:
        """Each is some roles, and each role is its columns."""
        from scipy.sparse.csgraph import connected_components

        space = self._space
        fits = self._may_hold(self._centre[:, None])  # by value, and then by place
        are_alike = fits & fits.T & (space.log[:, None] == space.log) & (space.integer[:, None] == space.integer)
        count, labels = connected_components(are_alike)
        groups = [group for group in (np.flatnonzero(labels == k) for k in range(count)) if group.size > 1]
        if not groups:
            return []
        columns = np.sort(np.concatenate(groups))
        points = np.concatenate([self._made_identical(groups, columns, turn) for turn in range(_TRIES)])
        outputs = yield from outputs_at(self._context, points)
        guesses = []
        for rows in np.split(outputs, _TRIES):
            roles = self._roles(columns, labels[columns], rows[1:] - rows[0])
            for size in sorted(set(map(len, roles))):
                alike = [role for role in roles if len(role) == size]
                guesses += [tuple(alike[i:j]) for i, j in itertools.combinations(range(len(alike) + 1), 2)]
        return guesses

    def _made_identical(self, groups: list[Array], columns: Array, turn: int) -> Array:
        """A point at which each group has one value, its greatest or its middle one; and then each column moved."""
        u = self._beside.copy()
        moved = u.copy()
        for group in groups:
            low = self._space.low[group].max()
            high = self._space.high[group].min()
            u[group] = value = np.clip(np.sort(self._beside[group])[(group.size - 1) // (1 + turn)], low, high)
            step = self._space.step(u, _MOVE * self._space.span(u))[group].min()
            moved[group] = np.clip(value + np.copysign(step, (high - value) - (value - low)), low, high)
        return np.vstack([u, np.where(columns[:, None] == np.arange(u.size), moved, u)])

    def _roles(self, columns: Array, labels: Array, changes: Array) -> list[tuple[int, ...]]:
        alike = _ALIKE if self._context.objective.least_squares else _ALIKE_IN_COST
        sizes = np.linalg.norm(changes, axis=1)
        left = np.flatnonzero(sizes > 0)
        roles = []
        while left.size:
            is_same = np.linalg.norm(changes[left] - changes[left[0]], axis=1) <= alike * sizes[left[0]]
            is_same &= labels[left] == labels[left[0]]
            is_same[0] = True
            roles.append(tuple(columns[left[is_same]].tolist()))
            left = left[~is_same]
        return [role for role in roles if len(role) > 1]

    def mirrors(self) -> Steps[list[Mirrors]]:
        phases = yield from self._phases()
        guesses = list(self._guess_mirrors(phases))
        holds = yield from self._hold(guesses)
        groups: list[list[_Map]] = []
        lone = np.zeros(self._space.n, bool)  # flags the signs that can change alone
        for one in itertools.compress(guesses, holds):
            if one.shift.any() or not lone[_columns([one])].all():
                lone[_columns([one])] |= not one.shift.any() and _columns([one]).size == 1
                joined = [group for group in groups if np.isin(_columns(group), _columns([one])).any()]
                groups = [group for group in groups if not any(group is other for other in joined)]
                groups.append([*itertools.chain(*joined), one])
        return [self._closure(group) for group in groups]

    def _phases(self) -> Steps[dict[int, float]]:
        """Their turns, by column. One whose box is between a half and a whole turn cannot be tested, and may be one."""
        widths = np.where(self._space.log | self._space.integer, 0.0, self._high - self._low)
        tested = [(j, turn) for turn in _TURNS for j in np.flatnonzero(widths >= _NEARLY * turn)]
        points = np.tile(self._beside, (len(tested), 3, 1))
        for rows, (j, turn) in zip(points, tested, strict=True):
            first = max(min(self._beside[j], self._high[j] - turn), self._low[j])
            rows[:, j] = first + np.array([0, turn / 2, turn])
        outputs = yield from outputs_at(self._context, points.reshape(-1, self._space.n))
        half, whole = (np.linalg.norm(outputs[i::3] - outputs[::3], axis=1) for i in (1, 2))
        phases = {j: turn for turn in _TURNS for j in np.flatnonzero((turn / 2 < widths) & (widths < _NEARLY * turn))}
        return phases | dict(reversed(list(itertools.compress(tested, whole < np.pi * (1 - _NEARLY) * half))))

    def _guess_mirrors(self, phases: dict[int, float]) -> Iterator[_Map]:
        signs = np.flatnonzero(self._may_hold(-self._centre) & (self._low < 0) & ~self._space.log).tolist()
        yield from (self._mirror([j]) for j in signs if j not in phases)
        for i, j in itertools.combinations(signs, 2):
            if j - i <= _NEIGHBOURS and i not in phases and j not in phases:
                yield self._mirror([i, j])
        for j, turn in phases.items():
            if self._high[j] - self._low[j] > turn:
                yield self._mirror([], j, turn)
            near = [i for i in signs if abs(i - j) <= _NEIGHBOURS and i != j]
            for i, flipped, shift in itertools.product(near, ([], [j]), (0, turn / 2)):
                middle = (self._low[j] + self._high[j]) / 2
                image = self._centre[j] * (-1) ** len(flipped) + shift
                if flipped or shift:
                    yield self._mirror([i, *flipped], j, shift + turn * np.round((middle - image) / turn))

    def _closure(self, maps: list[_Map]) -> Mirrors:
        """Every product of the maps that can take some point of the box to another."""
        columns = _columns(maps)
        low = self._low[columns]
        high = self._high[columns]
        steps = [(one.sign[columns], shift[columns]) for one in maps for shift in (one.shift, -one.sign * one.shift)]
        found = [(np.ones(columns.size), np.zeros(columns.size))]
        for sign, shift in found:
            for new in ((by_sign * sign, by_sign * shift + by_shift) for by_sign, by_shift in steps):
                overlaps = (np.abs(new[0] * (low + high) / 2 + new[1] - (low + high) / 2) < high - low).all()
                if overlaps and len(found) < _MOST_IMAGES and not np.isclose(found, new).all(axis=(1, 2)).any():
                    found.append(new)
        return Mirrors(columns, *np.array(found).swapaxes(0, 1).copy())

    def _may_hold(self, values: Array) -> Array:
        """Whether each coordinate could take a value in the place of its own."""
        margin = _MARGIN * self.errors.reshape(values.shape)
        is_in_reach = (self._low - margin <= values) & (values <= self._high + margin)
        return np.asarray(is_in_reach)

    def _swap(self, these: Array, those: Array) -> _Map:
        order = np.arange(self._space.n)
        order[these] = those
        order[those] = these
        return _Map(order, np.ones(order.size), np.zeros(order.size))

    def _mirror(self, flipped: list[int], phase: int = 0, shift: float = 0.0) -> _Map:
        order = np.arange(self._space.n)
        return _Map(order, np.where(np.isin(order, flipped), -1.0, 1.0), np.where(order == phase, shift, 0.0))

    def _hold(self, maps: list[_Map]) -> Steps[Array]:
        """Which take the best fit elsewhere, and leave the likelihood as it is. One test might pass by chance."""
        z = self._basin.standardised(np.reshape([one.of(self._centre) for one in maps], (-1, self._space.n)))
        holds = np.vecdot(z, z) > _DISTINCT * self._tolerance
        for near in self._beside, self._other_side:
            if holds.any():
                holds[holds] = yield from self._hold_near(near, list(itertools.compress(maps, holds)))
        return np.asarray(holds)

    def _hold_near(self, near: Array, maps: list[_Map]) -> Steps[Array]:
        """Each is tried at a point that lies in the box, as its image does."""
        clip = self._space.clip
        points = [clip(one.back(clip(one.of(near)))) for one in maps]
        images = np.array([one.of(u) for one, u in zip(maps, points, strict=True)])
        u, rows = np.unique(np.vstack([points, clip(images)]), axis=0, return_inverse=True)
        cost = yield from costs_at(self._context, u.copy(), one_chain(len(u)))
        cost = cost - self._context.objective.prior_cost(self._space.snap(u))
        before, after = self._target.density.energy(cost)[rows.ravel()].reshape(2, -1)
        is_inside = np.isclose(clip(images), images).all(axis=1)
        return np.asarray(is_inside & (images != points).any(axis=1) & (np.abs(after - before) <= self._tolerance))


def _columns(maps: list[_Map]) -> Array:
    return np.flatnonzero(np.any([(one.sign < 0) | (one.shift != 0) for one in maps], axis=0))
