"""The minimum of a noisy model, and its errors, by a regression over a region that stands clear of the noise.

Each round runs the model around the present point (`region.py`). All the points so far give the residuals a and their
slopes B (`numerics/regression.py`), and those a Gauss–Newton step to the next point.

For noise of length ν, the slopes have an error of covariance ν²V. It makes BBᵀ too large by that much, and the standard
errors too small, so it is taken off. A direction in which little is left is **hidden**, and no parameter in it gets an
error.

The step is off by −G⁻¹(B·δa + δB·a), with G = BBᵀ. So, from draws e of the noise, the covariance gains

    G⁻¹·[ v·mean(Be·(Be)ᵀ) + V·mean((aᵀe)²) ]·G⁻¹

where v is the share of a draw's variance that is left in a. A deterministic model has v = 1, since its error may be
the same all over the region, as a solver's often is. The rounds go on until the rest of that gain is small.
"""

from typing import NamedTuple

import numpy as np

from ensemble.numerics.evaluation import Ask, StepContext, Steps, one_chain
from ensemble.numerics.linear_algebra import RIDGE, nonzero
from ensemble.numerics.noise import length_of
from ensemble.numerics.points import Points, cost_of
from ensemble.numerics.regression import regression
from ensemble.numerics.reweighting import model_of_cost
from ensemble.records import TINY, Array, record
from ensemble.uncertainty.region import Region, evaluations, signal_for

_QUIET = 0.3  # of the data's σ: noise that needs no repeats
_MOST_REPEATS = 50
_ROUNDS_PAID_FOR = 6  # With repeats, the budget must still hold so many.
_THIRD_ORDER = 0.5  # of the second, at the edge of the region, where that may be as large as the first
_HIDDEN = 3.0  # times the square of its noise, for the square of a slope
_TILT = 4.0  # standard deviations: a parameter with a smaller part in a hidden direction has none
_FARTHEST_STEP = 2.0  # times the region
_RIDGE = 1e-10  # keeps a step out of the hidden directions; a smaller share of a column is rounding
_HEAVY = 1e3  # standard errors that a constraint counts for, across the region
_CORRECTIONS = 8  # toward the constraints, each of which gains two digits or so
_SMALL_SHARE = 0.1  # of the variance: it widens an error by 5%
_SETTLED = 1.0  # A last step may be so many standard errors long,
_OFF = 3.0  # and after a longer one than this, the minimum has not been found.
_MOST_ROUNDS = 10
_MOST_POINTS = 1000  # that are kept from earlier rounds, for the time that the regression takes,
_MOST_VALUES = 30_000_000  # and of their residuals, for the memory


class _Slopes(NamedTuple):
    """B along directions in which its noise has unit length, and its weighted rows are at right angles."""

    directions: Array  # rows, in search coordinates
    along: Array
    weighted: Array
    strengths: Array  # the squared lengths of those rows, less the noise's; infinite if it is hidden


@record("through-noise")
class ThroughNoise:
    """Its residuals are followed by the values of any constraints, which the draws lack."""

    u: Array
    r: Array
    slopes: Array  # (n, m), with their noise
    draws: Array  # of the noise, as rows
    moves: bool  # If not, only the errors are wanted.
    points: Array
    rows: Array  # the residuals at those
    repeats: int = 1  # of each point; the draws are those of their mean
    shortening: Array | float = 1.0  # of each axis, by the model's curve
    J: Array | None = None  # the slopes without their noise, once there has been a round
    added: Array | float = 0.0  # to the covariance
    distance: float = np.inf  # of the last step, in standard errors
    is_held: Array | None = None  # flags the constraints' entries that have stopped that step
    may_see_more: bool = (
        True  # in a hidden direction, after more rounds. Until then, the other errors may be too small.
    )
    rounds: int = 0
    done: bool = False

    @classmethod
    def at(cls, context: StepContext, u: Array, r: Array, J: Array, draws: Array, moves: bool) -> "ThroughNoise":
        """Loud noise would call for a region that is too wide to be linear. If it is random, it is averaged instead."""
        made = cls(u, r, np.nan_to_num(J), draws, moves, np.empty((0, u.size)), np.empty((0, r.size)))
        if context.properties.stochastic:
            wanted = np.mean(made._weighted(context, draws) ** 2) / context.objective.variance(r[: draws.shape[1]])
            affordable = context.remaining / (_ROUNDS_PAID_FOR * evaluations(u.size))
            made.repeats = max(int(np.fmin(np.nan_to_num(wanted) / _QUIET**2, min(affordable, _MOST_REPEATS))), 1)
            made.draws = draws / np.sqrt(made.repeats)
        return made

    @property
    def evaluations(self) -> int:
        """Of a round."""
        return evaluations(self.u.size) * self.repeats

    @property
    def is_at_minimum(self) -> bool:
        return self.J is not None and bool(self.J.any()) and self.distance <= _OFF

    def step(self, context: StepContext) -> Steps[None]:
        noise = length_of(self._weighted(context, self.draws))
        scatter = min(self._scatter(context), self._misfit(context))
        signal = signal_for(context, self.r, scatter, noise, length_of(self.draws))
        region = Region(context, self.u, self._weighted(context, self.slopes) / signal, self.shortening, self.repeats)
        points, rows = yield from region.run(self.r, self.draws)
        kept = max(min(_MOST_POINTS, _MOST_VALUES // self.r.size), len(points))
        self.points = np.vstack([self.points, points])[-kept:]
        self.rows = np.vstack([self.rows, rows])[-kept:]
        self.shortening = region.shortening
        self.rounds += 1
        if len(self.points) <= len(region.axes):  # The model fails all around.
            self.done = True
            return

        places = region.places_of(self.points)
        weights, errors = regression(places, length_of(self.draws), region.curve, _THIRD_ORDER)
        terms = weights @ (self.rows - self.r)
        variance = weights @ weights.T
        self.slopes = region.in_coordinates(terms[1:])
        self.r = self.r + terms[0] + region.places_of(self.u[None])[0] @ terms[1:]
        found = self._apart_from_noise(context, region, terms[1:], noise**2 * variance[1:, 1:])
        left_in_mean = errors[0, 0] / length_of(self.draws) ** 2 if context.properties.stochastic else 1.0
        shares = self._find_errors(context, region, found, left_in_mean)
        yield from self._move(context, region, found, shares)
        self.may_see_more = bool(np.isinf(found.strengths).sum() > region.full_axes) and self.rounds < _MOST_ROUNDS
        is_sharp = shares.max() <= _SMALL_SHARE and not self.may_see_more
        self.done = (is_sharp and (self.distance <= _SETTLED or not self.moves)) or self.rounds >= _MOST_ROUNDS

    def _weighted(self, context: StepContext, changes: Array) -> Array:
        """Changes in the residuals, as rows, in the units in which their information is a sum of squares."""
        size = self.draws.shape[1]
        _, (weighted,) = context.objective.likelihood.information(self.r[None, :size], changes[None, :, :size])
        return np.asarray(weighted)

    def _scatter(self, context: StepContext) -> float:
        """What those change by at one standard error. It is never less than the model's noise would make it."""
        variance = context.objective.variance(self.r[: self.draws.shape[1]])
        return float(np.sqrt(np.fmax(variance, np.mean(self._weighted(context, self.draws) ** 2))))

    def _misfit(self, context: StepContext) -> float:
        """The rms of the residuals. A σ that is far larger is a mere weight, and must not widen the region."""
        own = self.r[None, : self.draws.shape[1]]
        (residuals,), _ = context.objective.likelihood.information(own, self.draws[None])
        return float(np.sqrt(np.mean(residuals**2)))

    def _apart_from_noise(self, context: StepContext, region: Region, B: Array, blur: Array) -> _Slopes:
        """B is along the region's axes, and `blur` is the covariance of its noise."""
        variances, rotation = np.linalg.eigh(blur)
        whiten = rotation.T / np.sqrt(variances.clip(RIDGE * variances.max() + TINY))[:, None]
        weighted = self._weighted(context, whiten @ B)
        strengths, rotation = np.linalg.eigh(weighted @ weighted.T)
        turn = rotation.T @ whiten
        clean = np.where(strengths > _HIDDEN, strengths - 1, np.inf)
        return _Slopes(turn @ region.axes, turn @ B, rotation.T @ weighted, clean)

    def _find_errors(self, context: StepContext, region: Region, found: _Slopes, left_in_mean: float) -> Array:
        """Sets `J` and `added`. Returns the share of the variance in each direction that more rounds can lower."""
        directions, along, weighted, strengths = found
        is_hidden = np.isinf(strengths)
        kept = ~is_hidden / np.sqrt(1 + 1 / strengths)
        self.J = region.in_coordinates(np.linalg.solve(region.places(directions), kept[:, None] * along))

        draws = self._weighted(context, self.draws)
        shifts = draws @ weighted.T / strengths @ directions  # of the fit, by each draw
        tilt = _TILT * np.sqrt(np.mean(shifts**2, axis=0)) / length_of(draws)
        hidden = directions[is_hidden] * (np.abs(directions[is_hidden]) > tilt)
        if hidden.any():  # J is made exactly zero along them, so that no other parameter loses its error.
            norms = nonzero(np.linalg.norm(self.slopes, axis=1))[:, None]
            basis, _ = np.linalg.qr(hidden.T * norms)
            self.J -= norms * (basis @ (basis.T @ (self.J / norms)))
            self.J[np.linalg.norm(self.J / norms, axis=1) < _RIDGE] = 0.0

        own = self.r[None, : self.draws.shape[1]]
        (residuals,), _ = context.objective.likelihood.information(own, self.draws[None])
        pull = np.mean((draws @ residuals) ** 2) / length_of(draws) ** 2
        self.added = left_in_mean * shifts.T @ shifts / len(draws) + pull * directions.T / strengths**2 @ directions
        in_mean = left_in_mean * np.mean((draws @ weighted.T) ** 2, axis=0) * context.properties.stochastic
        return np.asarray((pull + in_mean) / strengths / self._scatter(context) ** 2)

    def _move(self, context: StepContext, region: Region, found: _Slopes, shares: Array) -> Steps[None]:
        """To the minimum of the linear model, but not far beyond the region. If it must stay, its errors grow."""
        step, self.is_held = self._step(context, region)
        (lengths,) = np.linalg.solve(region.places(found.directions).T, region.places(step).T).T
        squares = lengths**2 * np.nan_to_num(found.strengths, posinf=0) / (1 + shares)
        self.distance = float(np.sqrt(squares.max())) / self._scatter(context)
        share = min(1, _FARTHEST_STEP / max(float(np.linalg.norm(region.places(step))), TINY))
        here = region.places_of(self.u[None])
        moved = self._after(context, region, here, share * step) if self.moves else None
        if moved is not None and self.is_held.size:
            moved = yield from self._made_feasible(context, region, moved, self.is_held)
        if moved is not None:
            self.r = self.r + (region.places_of(moved) - here)[0] @ region.axes @ self.slopes
            self.u = moved[0]
        else:
            self.moves = False
            self.added = self.added + step.T @ step

    def _after(self, context: StepContext, region: Region, here: Array, step: Array) -> Array:
        """Where a step leads, along the region's bends. A parameter that it takes to a bound stays there."""
        space = context.space
        straight = space.clip(self.u + step)
        bent = space.clip(straight + ((here + region.places(step)) ** 2 - here**2) @ region.bends)
        return np.where((straight == space.low) | (straight == space.high), straight, bent)

    def _made_feasible(self, context: StepContext, region: Region, u: Array, is_held: Array) -> Steps[Array | None]:
        """A straight step leaves a curved constraint. Newton's method brings it back."""
        normals = region.axes @ self.slopes[:, -is_held.size :]
        for _ in range(min(_CORRECTIONS, context.remaining - 1)):
            r, _ = yield Ask(u, one_chain(1), penalty=context.properties.raw_penalty)
            g = r[:, -is_held.size :]
            (is_broken,) = context.objective.feasibility.breaches(u, g) > 0
            if not is_broken.any():
                return u
            is_held = is_held | is_broken
            u = context.space.clip(u - np.nan_to_num(g[:, is_held]) @ np.linalg.pinv(normals[:, is_held]) @ region.axes)
        return None

    def _step(self, context: StepContext, region: Region) -> tuple[Array, Array]:
        """Within the box. A constraint that it would break is held at zero, as a heavy residual, and is flagged."""
        assert self.J is not None
        objective = context.objective
        first = self.r.size - (objective.constraints.size if objective.constraints else 0)
        heavy = _HEAVY * self._scatter(context) / nonzero(np.linalg.norm(region.axes @ self.slopes[:, first:], axis=0))
        is_held = np.zeros(heavy.size, bool)
        while True:
            weights = np.append(np.ones(first), heavy * is_held)
            r = (weights * self.r)[None]
            J = weights * np.hstack([self.J[:, :first], self.slopes[:, first:]])
            model = model_of_cost(context, Points(self.u[None], r, cost_of(context, r)), J[None], region.axes[:1])
            z = model.step(np.where(model.norms > 0, _RIDGE, 1.0), model.room_below, model.room_above)
            step = z / nonzero(model.norms)
            if not heavy.size:
                return step, is_held
            g = self.r[first:] + step @ self.slopes[:, first:]
            (is_broken,) = (objective.feasibility.breaches(self.u + step, g) > 0) & ~is_held
            if not is_broken.any():
                return step, is_held
            is_held |= is_broken
