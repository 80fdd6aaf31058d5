"""Errors in x: orthogonal distance regression.

Each observation may be moved by δ along x, at a price. Its squared residual is the least, over δ, of

    ((f(x + δ) − y)/σ)² + Σ (δ/σₓ)²

The rows are independent, so all their δ are found at once, in time linear in the rows. With g the slope of f in x, and
d = f(x + δ) − y − g·δ the difference from its tangent, Gauss–Newton's step goes to

    δ = −σₓ²·g·d/s²,    where s² = σ² + Σ (σₓ·g)²

and its length is corrected by a parabola through the last trial. At the end the residual is d/s. Since it is stationary
in δ, its slope in a parameter is that of f(x + δ), over s. The covariance is then the same as ODRPACK's.

A function whose rows are not independent, such as a convolution or one of x − x[0], would get wrong errors. So wherever
it comes near the data, it is run with half of the x moved, and is refused if that moves its values at the others.

The model's output has two halves: f(x), and y + σ × the residual, which is what is compared with the data.

Reference: the documentation of `scipy.odr`, after Boggs and Rogers (1990).
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ensemble.errors import Misuse
from ensemble.problem.observations import Observations
from ensemble.problem.outputs import BadOutput
from ensemble.problem.sets import Sets
from ensemble.records import Array

if TYPE_CHECKING:
    from ensemble.problem.curves.assembly import Curve

_STEP = 1e-4  # of σₓ, for the slope: the curve may well bend within one σₓ
_LEAST_STEP = 1e-12  # of x, to be clear of its rounding
_SETTLED = 1e-7  # of σₓ; the residual is then within 1e-14 of its least
_MOST_TRIALS = 20  # tuned: rows that need more are far from a curve that fits badly
_SHARE_CHANGE = 0.1, 2.0  # the least and the most, from one trial to the next
_TEST_SHIFT = 0.01  # of σₓ: too little to change the order of the x, which a solver may need
_CROSSING = 0.01  # of the change in the moved rows; an adaptive solver's own error changes the others by far less
_ROUNDING = 1e-11  # of the values
_TELLING = 1e-11  # of the squared residual: a smaller gain is too near to rounding to show a parabola


class _Feet(NamedTuple):
    """The nearest points of the curve. Arrays are (points, rows), after an axis for the columns if they have one."""

    plain: Array  # f(x)
    shifts: Array  # δ/σₓ
    residuals: Array
    spread: Array  # s/σ


class Orthogonal:
    """A curve as a model, where some of the columns of its `x` have errors."""

    def __init__(
        self,
        curve: "Curve",
        names: Sequence[str],
        x: Any,
        columns: dict[str, Array],
        sigma_x: dict[str, Array],
        groups: Sequence[Observations],
        sets: Sets | None,
    ) -> None:
        self._curve = curve
        self._names = names
        self._x = x
        self._columns = columns
        self._sets = sets
        self._shifted = list(sigma_x)
        self._sigma_x = np.array(list(sigma_x.values()))[:, None, :]
        self._origin = np.array([columns[name] for name in sigma_x])[:, None, :]
        self._y = np.concatenate([group.values for group in groups])
        self._sigma = np.concatenate([np.ones(g.values.size) if g.sigma is None else g.sigma for g in groups])
        self._constant_cost = np.sum(((self._y - self._y.mean()) / self._sigma) ** 2)
        self._half = np.random.default_rng(0).permutation(self._y.size) % 2 == 0  # of the rows, in no pattern
        with np.errstate(all="ignore"):
            self._step = np.where(
                self._sigma_x > 0, np.maximum(_STEP, _LEAST_STEP * np.abs(self._origin) / self._sigma_x), 1
            )
        self.differentiable = curve.bind(names, x, self._y.size, sets).differentiable

    def values(self, p: Array) -> Array:
        feet = self._feet(p)
        return np.hstack([feet.plain, self._y + self._sigma * feet.residuals]).reshape(*p.shape[:-1], -1)

    def jacobian(self, p: Array) -> Array:
        """That of the first half is never used, and is left as zeros."""
        feet = self._feet(p)
        slopes = self._bound(feet.shifts, slopes=True).jacobian(p) / feet.spread.reshape(*p.shape[:-1], -1, 1)
        return np.concatenate([np.zeros(slopes.shape), slopes], axis=-2)

    def _feet(self, p: Array) -> _Feet:
        shifts = np.zeros((len(self._shifted), len(np.atleast_2d(p)), self._y.size))
        plain = self._at(p, shifts)
        miss = (plain - self._y) / self._sigma
        squares = miss**2
        if not self._curve.vectorized and squares.sum() < self._constant_cost:
            self._check_pointwise(p, plain[0])
        share = np.ones(miss.shape)  # of the step
        live = np.isfinite(miss)
        slopes = self._slopes(p, shifts, miss)
        for _ in range(_MOST_TRIALS):
            step = share * _to_tangent(shifts, miss, slopes)
            live &= ~_is_settled(step, shifts)
            if not live.any():
                break
            trial = np.where(live, shifts + step, shifts)
            new_miss = (self._at(p, trial) - self._y) / self._sigma
            new_squares = new_miss**2 + (trial**2).sum(axis=0)
            gained = live & (new_squares <= squares * (1 + _TELLING))
            share = _next_share(share, squares, new_squares, 2 * (step * (shifts + miss * slopes)).sum(axis=0))
            shifts = np.where(gained, trial, shifts)
            miss = np.where(gained, new_miss, miss)
            squares = np.where(gained, new_squares, squares)
            if gained.any():
                slopes = np.where(gained, self._slopes(p, shifts, miss), slopes)
        spread = np.sqrt(1 + (slopes**2).sum(axis=0))
        from_tangent = (miss - (slopes * shifts).sum(axis=0)) / spread
        # On a steep curve, the least error in δ is a large miss. The distance to the tangent does not feel that.
        is_foot = _is_settled(_to_tangent(shifts, miss, slopes), shifts)
        residuals = np.where(is_foot, from_tangent, np.copysign(np.sqrt(squares), from_tangent))
        return _Feet(plain, shifts, residuals, spread)

    def _check_pointwise(self, p: Array, plain: Array) -> None:
        halves = np.array([self._half, ~self._half])
        shifts = (np.broadcast_to(_TEST_SHIFT * moved, self._sigma_x.shape) for moved in halves)
        changes = np.nan_to_num(np.abs([self._at(p, shift)[0] - plain for shift in shifts]), posinf=0)
        crossing = (changes * ~halves).max(axis=0)
        if crossing.max() > _CROSSING * (changes * halves).max() + _ROUNDING * np.abs(plain).max():
            raise Misuse(
                f"With sigma_x, each value of the model must depend only on its own x, but that at index "
                f"{crossing.argmax()} depends on other rows' too. Write a number in place of x[0], x.mean() or the "
                "like, or leave sigma_x out."
            )

    def _slopes(self, p: Array, shifts: Array, miss: Array) -> Array:
        """Of the miss in each shift. At an edge of the curve's domain, one side must do."""
        slopes = np.empty(shifts.shape)
        for i, axis in enumerate(np.eye(len(shifts))[:, :, None, None]):
            up, down = (
                (self._at(p, shifts + side * self._step * axis) - self._y) / self._sigma - miss for side in (1, -1)
            )
            rise = np.where(np.isfinite(up), np.where(np.isfinite(down), (up - down) / 2, up), -down)
            slopes[i] = np.nan_to_num(rise / self._step[i], posinf=0, neginf=0)
        return slopes

    def _at(self, p: Array, shifts: Array) -> Array:
        values = np.asarray(self._bound(shifts, slopes=False).values(p))
        if values.size != shifts[0].size or values.dtype.kind not in "fiu":
            raise BadOutput(f"With sigma_x, the model must return a real number for each of the {self._y.size} rows")
        return values.reshape(shifts[0].shape)

    def _bound(self, shifts: Array, slopes: bool) -> Any:
        moved = self._origin + shifts * self._sigma_x
        columns = self._columns | dict(
            zip(self._shifted, moved if self._curve.vectorized else moved[:, 0], strict=True)
        )
        if isinstance(self._x, np.ndarray):
            x: Any = np.array(list(columns.values())).reshape(self._x.shape)
        else:
            x = {name: self._x[name] for name in self._x} | columns
        return self._curve.bind(self._names, x, self._y.size, self._sets, slopes)


def _to_tangent(shifts: Array, miss: Array, slopes: Array) -> Array:
    """Gauss–Newton's step in the shifts, which leads to the nearest point of the tangent."""
    off_tangent = miss - (slopes * shifts).sum(axis=0)
    return np.asarray(-slopes * off_tangent / (1 + (slopes**2).sum(axis=0)) - shifts)


def _is_settled(step: Array, shifts: Array) -> Array:
    return np.asarray(np.abs(step).max(axis=0) <= _SETTLED * (1 + np.abs(shifts).max(axis=0)))


def _next_share(share: Array, before: Array, after: Array, slope: Array) -> Array:
    """The share of the step at which the last would have done best. Its `slope` is that of the square along it."""
    bend = after - before - slope
    best = np.clip(np.where(bend > 0, -slope / (2 * bend), np.inf), *_SHARE_CHANGE)
    telling = np.abs(slope) > _TELLING * before
    return np.where(np.isfinite(after), np.where(telling, share * best, share), share * _SHARE_CHANGE[0])
