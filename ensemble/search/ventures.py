"""The moves of the default search. Each makes the candidate starts of one attempt, afresh or from a chain's minimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ensemble.methods import draws
from ensemble.methods.anatomy import Part
from ensemble.methods.attempt import Attempt
from ensemble.methods.evolution import Evolution
from ensemble.records import Array
from ensemble.search.strategy import Situation


class Parent(NamedTuple):
    u: Array
    vagueness: Array  # how poorly each coordinate is determined there, from 0 to 1
    others: Array  # the minima of all the chains
    parts: list[Part]


def _count(now: Situation, iterations: float) -> int:
    """How many candidates can be screened for the price of so many iterations."""
    return max(int(iterations * (now.objective.space.n + 2)), 1)


def _fresh_count(now: Situation) -> int:
    """Few at first, when any start may do, and more as the problem proves hard."""
    effort = 1.5 * min(1 + now.spent / (25 * (now.objective.space.n + 1)), 8)
    return max(_count(now, effort * now.rng.uniform(0.5, 1.5)) // max(int(now.facts.linear.sum()) - 1, 1), 1)


def _mixed(now: Situation, k: int) -> Array:
    if now.rng.random() < 0.25:
        return draws.by_magnitude(now.objective, now.rng, k)
    return draws.uniform(now.objective, now.rng, k)


def _stages(now: Situation) -> tuple[int, ...]:
    """Leading parts that grow by half. They are rungs of one ladder, so that attempts can be compared on them."""
    m, n = now.facts.size or 0, now.objective.space.n
    rungs = [int(m / 1.5**i) for i in range(int(now.rng.integers(5, 7)), 0, -1)]
    return tuple(rows for rows in dict.fromkeys(rungs) if rows >= 1.5 * n and now.objective.plain)


def start(now: Situation, tries: int) -> Attempt:
    return Attempt.among(now.given[tries, None])


def uniform(now: Situation, tries: int) -> Attempt:
    return Attempt.among(draws.uniform(now.objective, now.rng, _fresh_count(now)))


def blind(now: Situation, tries: int) -> Attempt:
    """One unscreened start, which shows what other minima there are.

    Descents on a plain cost are dear, so there every other try sweeps the box for a low spot instead.
    """
    sweep = tries % 2 and not now.objective.least_squares
    return Attempt.among(draws.uniform(now.objective, now.rng, _count(now, 50) if sweep else 1))


def magnitude(now: Situation, tries: int) -> Attempt:
    return Attempt.among(draws.by_magnitude(now.objective, now.rng, _fresh_count(now)))


def widen(now: Situation, tries: int) -> Attempt:
    return Attempt.among(_mixed(now, max(_fresh_count(now) // 3, 1)), stages=_stages(now))


def evolve(now: Situation, tries: int) -> Attempt:
    """An evolution strategy across the box, whose population doubles at each try."""
    space, u = now.objective.space, draws.uniform(now.objective, now.rng, 3)
    centre = np.where(space.bounded, u.mean(axis=0), now.best.u)
    population = int((4 + 3 * np.log(space.n)) * 1.5 * 2 ** (tries % 7))
    return Attempt.among(centre[None], scout=Evolution.around(centre, space.span(centre), 0.2, population))


def _moving(now: Situation) -> Array:
    moving = np.flatnonzero(~now.facts.linear)
    return moving if moving.size else np.arange(len(now.facts.linear))


def _pick(now: Situation, parent: Parent) -> int:
    """A place among the moving coordinates, more often one that the fit does not pin down."""
    return pick(now.rng, parent.vagueness[_moving(now)] + 0.1)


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
        _replaced(parent, moving[first : first + size], _mixed(now, _count(now, 3 * now.rng.random() ** 2)))
    )


def scan(now: Situation, parent: Parent) -> Attempt:
    """One parameter across its range, in search of another valley."""
    space, j, k = now.objective.space, _moving(now)[_pick(now, parent)], _count(now, 2 * now.rng.uniform(0.3, 1.7))
    values = _mixed(now, k)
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
    return Attempt.among(u, stages=_stages(now) if now.rng.random() < 0.25 else ())


def rewind(now: Situation, parent: Parent) -> Attempt:
    """The leading residuals are fitted again, after a small change."""
    u = redraw(now, parent).candidates[:1] if now.rng.random() < 0.7 else parent.u[None]
    return Attempt.among(u, stages=_stages(now))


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
    return parent.parts[order[pick(now.rng, decay ** np.arange(len(order)))]]


def _alike(parent: Parent, part: Part) -> list[Part]:
    return [other for other in parent.parts if other.shape.size == part.shape.size]


def replace(now: Situation, parent: Parent) -> Attempt:
    """A weak part is drawn again."""
    part = _weak_part(now, parent)
    k = max(_count(now, 3 * now.rng.uniform(0.5, 1.5)) // max(part.amplitudes.size, 1), 1)
    return Attempt.among(
        _replaced(parent, part.shape, _mixed(now, k if part.amplitudes.size else int(k ** now.rng.random())))
    )


def split(now: Situation, parent: Parent) -> Attempt:
    """A weak part is put beside another, which may be doing the work of two."""
    part, space = _weak_part(now, parent), now.objective.space
    sources = [other for other in _alike(parent, part) if other is not part]
    if not sources:
        return replace(now, parent)
    k = _count(now, 1.5)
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
    u = np.repeat(parent.u[None], min(len(found), _count(now, 1.5)), axis=0)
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


def pick(rng: np.random.Generator, weights: Array | list[float]) -> int:
    """An index, drawn in proportion to the weights."""
    sums = np.cumsum(weights)
    return int(np.searchsorted(sums, rng.random() * sums[-1]))


FRESH: dict[str, Callable[[Situation, int], Attempt]] = {
    move.__name__: move for move in (start, uniform, blind, magnitude, widen, evolve)
}
DERIVED: dict[str, Callable[[Situation, Parent], Attempt]] = {
    move.__name__: move for move in (redraw, scan, hop, cross, rewind, replace, split, graft, swap)
}

# The share of the evaluations that each move begins with: for residuals, for a sum of parts, and for a plain cost.
_PRIORS = {
    "uniform": (0.6, 0.6, 0.5),
    "magnitude": (0.6, 0.5, 0.2),
    "widen": (5.0, 0.6, 0.0),
    "evolve": (0.0, 0.0, 30.0),
    "redraw": (1.0, 0.5, 0.5),
    "scan": (1.0, 0.7, 0.5),
    "hop": (1.0, 0.4, 2.0),
    "cross": (0.5, 0.2, 1.0),
    "rewind": (3.0, 0.0, 0.0),
    "replace": (1.0, 4.0, 0.0),
    "split": (0.3, 2.0, 0.0),
    "graft": (0.3, 1.5, 0.0),
    "swap": (1.0, 0.2, 0.0),
}


def opening(now: Situation) -> list[str]:
    """The first moves of every search."""
    given = ["start"] * len(now.given)
    return [*given, "magnitude", "uniform"] if now.objective.least_squares else [*given, "uniform", "evolve"]


def priors(now: Situation, parents: bool, parts: list[Part]) -> dict[str, float]:
    """The moves that can be made, and their first shares."""
    kind = 2 if not now.objective.least_squares else int(bool(parts and parts[0].amplitudes.size))
    barred = set() if parts else {"replace", "split", "graft", "swap"}
    barred |= set() if parents else set(DERIVED)
    barred |= (
        set() if (now.facts.size or 0) >= 4 * now.objective.space.n and now.objective.plain else {"widen", "rewind"}
    )
    return {name: shares[kind] for name, shares in _PRIORS.items() if shares[kind] and name not in barred}
