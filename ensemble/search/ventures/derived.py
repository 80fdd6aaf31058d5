"""The moves from a chain's minimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ensemble.methods import draws
from ensemble.methods.anatomy import Part
from ensemble.methods.attempt import Attempt
from ensemble.records import Array
from ensemble.search.strategy import Situation
from ensemble.search.ventures.fresh import affordable, mixed_draws, widening_stages


class Parent(NamedTuple):
    u: Array
    vagueness: Array  # how poorly each coordinate is determined there, from 0 to 1
    others: Array  # the minima of all the chains
    parts: list[Part]


def _moving(now: Situation) -> Array:
    moving = np.flatnonzero(~now.facts.linear)
    return moving if moving.size else np.arange(len(now.facts.linear))


def _pick(now: Situation, parent: Parent) -> int:
    """A place among the moving coordinates, more often one that the fit does not pin down."""
    return draws.pick(now.rng, parent.vagueness[_moving(now)] + 0.1)


def _replaced(parent: Parent, columns: Array, values: Array) -> Array:
    u = np.repeat(parent.u[None], len(values), axis=0)
    u[:, columns] = values[:, columns]
    return u


def redraw(now: Situation, parent: Parent) -> Attempt:
    """A few neighbouring parameters, which often describe one part of the model."""
    moving = _moving(now)
    size = min(int(now.rng.integers(2, 4 + 1)), max(moving.size - 1, 1))
    first = int(np.clip(_pick(now, parent) - now.rng.integers(size), 0, moving.size - size))
    return Attempt.among(
        _replaced(parent, moving[first : first + size], mixed_draws(now, affordable(now, 3 * now.rng.random() ** 2)))
    )


def scan(now: Situation, parent: Parent) -> Attempt:
    """One parameter across its range, in search of another valley."""
    space, j, k = now.objective.space, _moving(now)[_pick(now, parent)], affordable(now, 2 * now.rng.uniform(0.3, 1.7))
    values = mixed_draws(now, k)
    if space.bounded[j] and now.rng.random() < 0.75:
        values[:, j] = space.low[j] + space.width[j] * (now.rng.permutation(k) + now.rng.random(k)) / k
    line = np.sort(np.append(values[:, j], parent.u[j]))
    u = np.repeat(parent.u[None], k + 1, axis=0)
    u[:, j] = line
    return Attempt.among(u, home=int(np.searchsorted(line, parent.u[j])))


def hop(now: Situation, parent: Parent) -> Attempt:
    """All parameters, by a step of random scale."""
    space = now.objective.space
    scale = 10 ** now.rng.uniform(-1.7, -0.5)
    reach = space.span(parent.u) if now.rng.random() < 0.6 else np.minimum(space.span(parent.u), 4 * np.abs(parent.u))
    u = space.reflect(parent.u + scale * reach * now.rng.standard_normal((1, space.n)))
    return Attempt.among(u, stages=widening_stages(now) if now.rng.random() < 0.25 else ())


def rewind(now: Situation, parent: Parent) -> Attempt:
    """The leading residuals are fitted again, after a small change."""
    u = redraw(now, parent).candidates[:1] if now.rng.random() < 0.7 else parent.u[None]
    return Attempt.among(u, stages=widening_stages(now))


def cross(now: Situation, parent: Parent) -> Attempt:
    """The difference of two other minima, which carries the spacing of the landscape."""
    if len(parent.others) < 2:
        return hop(now, parent)
    a, b = parent.others[now.rng.choice(len(parent.others), 2, replace=False)]
    return Attempt.among(now.objective.space.reflect((parent.u + now.rng.uniform(0.3, 1) * (a - b))[None]))


def _weak_part(now: Situation, parent: Parent) -> Part:
    """A part, more often one that the fit would hardly miss."""
    weakness = [parent.vagueness[part.amplitudes].min() if part.amplitudes.size else 0.0 for part in parent.parts]
    order = np.argsort(-(np.array(weakness) + 1e-9) * now.rng.uniform(1, 1.1, len(weakness)))
    decay = 0.4 if parent.parts[0].amplitudes.size else 1.0
    return parent.parts[order[draws.pick(now.rng, decay ** np.arange(len(order)))]]


def _alike(parent: Parent, part: Part) -> list[Part]:
    return [other for other in parent.parts if other.shape.size == part.shape.size]


def replace(now: Situation, parent: Parent) -> Attempt:
    """A weak part is drawn again."""
    part = _weak_part(now, parent)
    k = max(affordable(now, 3 * now.rng.uniform(0.5, 1.5)) // max(part.amplitudes.size, 1), 1)
    return Attempt.among(
        _replaced(parent, part.shape, mixed_draws(now, k if part.amplitudes.size else int(k ** now.rng.random())))
    )


def split(now: Situation, parent: Parent) -> Attempt:
    """A weak part is put beside another, which may be doing the work of two."""
    part, space = _weak_part(now, parent), now.objective.space
    sources = [other for other in _alike(parent, part) if other is not part]
    if not sources:
        return replace(now, parent)
    k = affordable(now, 1.5)
    u, shapes = np.repeat(parent.u[None], k, axis=0), np.array([other.shape for other in sources])
    source = shapes[now.rng.integers(len(shapes), size=k)]
    reach = np.minimum(space.span(parent.u)[source], 3 * np.abs(parent.u[source]) + 0.01 * space.span(parent.u)[source])
    jitter = 10 ** now.rng.uniform(-1.7, -0.7, (k, 1)) * now.rng.standard_normal(source.shape)
    u[:, part.shape] = parent.u[source] + reach * jitter
    return Attempt.among(space.reflect(u))


def graft(now: Situation, parent: Parent) -> Attempt:
    """A weak part gives way to one that another chain has found."""
    part = _weak_part(now, parent)
    found = np.concatenate([parent.others[:, other.shape] for other in _alike(parent, part)])
    found = found[~np.isclose(found, parent.u[part.shape], rtol=0.01, atol=0).all(axis=1)]
    if not len(found):
        return replace(now, parent)
    u = np.repeat(parent.u[None], min(len(found), affordable(now, 1.5)), axis=0)
    u[:, part.shape] = found[now.rng.permutation(len(found))[: len(u)]]
    return Attempt.among(now.objective.space.clip(u))


def swap(now: Situation, parent: Parent) -> Attempt:
    """Two like parts trade some of their values, or one takes a share of the other's."""
    part, u = _weak_part(now, parent), parent.u.copy()
    partners = [other for other in _alike(parent, part) if other is not part]
    if not partners:
        return replace(now, parent)
    i, j = part.shape, partners[now.rng.integers(len(partners))].shape
    chosen = now.rng.random(i.size) < 0.5
    chosen[now.rng.integers(i.size)] = True
    i, j = i[chosen], j[chosen]
    if now.rng.random() < 0.5:
        u[i], u[j] = u[j], u[i]
    else:
        moved = (u[j] - now.objective.space.clip(0 * u)[j]) * now.rng.random()
        u[i], u[j] = u[i] + moved, u[j] - moved
    return Attempt.among(now.objective.space.reflect(u[None]))


DERIVED: dict[str, Callable[[Situation, Parent], Attempt]] = {
    move.__name__: move for move in (redraw, scan, hop, cross, rewind, replace, split, graft, swap)
}
