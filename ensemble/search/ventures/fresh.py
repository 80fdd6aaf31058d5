"""The moves that begin afresh. Each is told how often it has been tried."""

from collections.abc import Callable

import numpy as np

from ensemble.methods import draws
from ensemble.methods.attempt import Attempt
from ensemble.methods.evolution import Evolution
from ensemble.records import Array
from ensemble.search.strategy import Situation


def affordable(now: Situation, iterations: float) -> int:
    """How many candidates can be screened for the price of so many iterations."""
    return max(int(iterations * (now.objective.space.n + 2)), 1)


def _fresh_count(now: Situation) -> int:
    """Few at first, when any start may do, and more as the problem proves hard."""
    effort = 1.5 * min(1 + now.spent / (25 * (now.objective.space.n + 1)), 8)
    return max(affordable(now, effort * now.rng.uniform(0.5, 1.5)) // max(int(now.facts.linear.sum()) - 1, 1), 1)


def mixed_draws(now: Situation, k: int) -> Array:
    if now.rng.random() < 0.25:
        return draws.by_magnitude(now.objective, now.rng, k)
    return draws.uniform(now.objective, now.rng, k)


def widening_stages(now: Situation) -> tuple[int, ...]:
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
    return Attempt.among(draws.uniform(now.objective, now.rng, affordable(now, 50) if sweep else 1))


def magnitude(now: Situation, tries: int) -> Attempt:
    return Attempt.among(draws.by_magnitude(now.objective, now.rng, _fresh_count(now)))


def widen(now: Situation, tries: int) -> Attempt:
    return Attempt.among(mixed_draws(now, max(_fresh_count(now) // 3, 1)), stages=widening_stages(now))


def evolve(now: Situation, tries: int) -> Attempt:
    """An evolution strategy across the box, whose population doubles at each try."""
    space, u = now.objective.space, draws.uniform(now.objective, now.rng, 3)
    centre = np.where(space.bounded, u.mean(axis=0), now.best.u)
    population = int((4 + 3 * np.log(space.n)) * 1.5 * 2 ** (tries % 7))
    return Attempt.among(centre[None], scout=Evolution.around(centre, space.span(centre), 0.2, population))


FRESH: dict[str, Callable[[Situation, int], Attempt]] = {
    move.__name__: move for move in (start, uniform, blind, magnitude, widen, evolve)
}
