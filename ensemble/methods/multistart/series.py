"""The series of starts that follows from a seed.

Start number i is the same however many there are, and whichever others are run. So a run can be made longer, or be
split into shards, and still be the same run. The series is drawn in pages, each with random numbers of its own.
"""

import numpy as np

from ensemble.engine.leg import Purpose, stream
from ensemble.errors import InputError
from ensemble.methods.inversion.prior import GaussianPrior
from ensemble.numerics import draws
from ensemble.problem.objective import Objective
from ensemble.records import Array

DESIGNS = "uniform", "latin", "sobol", "prior"
MOST_AT_ONCE = 1_000_000  # starts as rows, or in one hypercube; a limit on memory
_PAGE_VALUES = 4096  # A page holds about so many numbers, which take a millisecond to draw,
_SOBOL_PAGE = 2**15  # or so many points of Sobol's, whose sequence must be wound forward to each.
_OPEN_HYPERCUBE = 64  # points, where the number of starts is open
_TRIES = 30  # at a draw from the priors that lies in the box; after that it is reflected into it
# What the random numbers are for. Three numbers keep their keys apart from those of legs.
_PAGE, _AGAIN, _SCRAMBLING = range(3)


def check_priors(objective: Objective) -> None:
    if not (objective.info.inversion.priors or objective.priors).size:
        raise InputError("design 'prior' draws the starts from Gaussian priors, but no parameter has one.")


class Series:
    """`count` is the length of the series, if it has one. Only a Latin hypercube depends on it."""

    def __init__(self, objective: Objective, design: str, seed: int, count: int | None) -> None:
        self._objective = objective
        self._design = design
        self._seed = seed
        self._size = max(_PAGE_VALUES // objective.space.n, 1)
        if design == "latin":
            self._size = min(count or _OPEN_HYPERCUBE, MOST_AT_ONCE)
        elif design == "sobol":
            self._size = _SOBOL_PAGE >> min(objective.space.n.bit_length(), 12)
        self._last: tuple[int, Array] | None = None  # a page, with its number

    def at(self, numbers: Array) -> Array:
        pages, rows = np.divmod(numbers, self._size)
        u = np.empty((len(numbers), self._objective.space.n))
        for page in np.unique(pages).tolist():
            if self._last is None or self._last[0] != page:
                self._last = page, self._page(page)
            u[pages == page] = self._last[1][rows[pages == page]]
        return u

    def again(self, numbers: Array, times: Array) -> Array:
        """In the place of starts at which the model has failed so many `times`."""
        streams = (self._rng(_AGAIN, *pair) for pair in zip(numbers.tolist(), times.tolist(), strict=True))
        return np.vstack([self._from_cube(rng, rng.random((1, self._objective.space.n))) for rng in streams])

    def _rng(self, use: int, first: int = 0, second: int = 0) -> np.random.Generator:
        return stream(self._seed, (use, first, second), Purpose.PLANNING)

    def _page(self, page: int) -> Array:
        rng = self._rng(_PAGE, page)
        n = self._objective.space.n
        if self._design in ("uniform", "prior"):
            return self._from_cube(rng, rng.random((self._size, n)))
        from scipy.stats import qmc

        if self._design == "latin":
            return self._from_cube(rng, qmc.LatinHypercube(n, seed=rng).random(self._size))
        sequence = qmc.Sobol(n, seed=self._rng(_SCRAMBLING))
        if page:
            sequence.fast_forward(page * self._size)
        return self._from_cube(rng, sequence.random(self._size))

    def _from_cube(self, rng: np.random.Generator, cube: Array) -> Array:
        u = draws.starts_from_cube(self._objective, rng, cube)
        return self._with_priors(rng, u) if self._design == "prior" else u

    def _with_priors(self, rng: np.random.Generator, u: Array) -> Array:
        """For the coordinates that have any. They are cut off at the bounds."""
        space = self._objective.space
        prior = GaussianPrior(self._objective)
        is_outside = np.ones(len(u), bool)
        for _ in range(_TRIES):
            drawn = prior.at(rng.standard_normal((is_outside.sum(), space.n)))
            u[is_outside] = np.where(prior.known, drawn, u[is_outside])
            if not (is_outside := (u != space.clip(u)).any(axis=1)).any():
                break
        return space.reflect(u)
