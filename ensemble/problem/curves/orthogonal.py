"""Errors in x: orthogonal distance regression.

Each observation may be moved by δ along x, at a price. With e(f) the residual that the likelihood gives a prediction f,
which for Gaussian noise is (f − y)/σ, its squared distance from the curve is the least, over δ, of

    e(f(x + δ))² + Σ (δ/σₓ)²

The rows are independent, so all their δ are found at once, in time linear in the rows. With G the slopes of e in δ/σₓ,
and d = e − G·δ/σₓ the difference from its tangent, Gauss–Newton's step goes to

    δ/σₓ = −Gᵀ·W²·d,    where W = (I + GGᵀ)^(−1/2)

and its length is corrected by a parabola through the last trial. A real value has one e, and a complex one has two,
which share their δ. At the end the residuals are W·d. Since their length is stationary in δ, their slopes in a
parameter are W times those of e. The covariance is then the same as ODRPACK's.

A function whose rows are not independent, such as a convolution or one of x − x[0], would get wrong errors. So wherever
it comes near the data, it is run with half of the x moved, and is refused if that moves its values at the others.

The model's output begins with f(x). `problem/likelihoods/errors_in_x.py` takes the rest, and says what that is.

Reference: the documentation of `scipy.odr`, after Boggs and Rogers (1990).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import Misuse
from ensemble.problem.curves.curve import Curve
from ensemble.problem.likelihoods.base import Likelihood
from ensemble.problem.observations import Observations, order_of_parts
from ensemble.problem.outputs import BadOutput
from ensemble.problem.sets import Sets
from ensemble.records import Array

_STEP = 1e-4  # of σₓ, for the slope: the curve may well bend within one σₓ
_SPREAD_STEP = 1e-2  # the same, where the slope is itself to be differenced
_LEAST_STEP = 1e-12  # of x, to be clear of its rounding
_SETTLED = 1e-7  # of σₓ; the residual is then within 1e-14 of its least
_MOST_TRIALS = 20  # tuned: rows that need more are far from a curve that fits badly
_SHARE_CHANGE = 0.1, 2.0  # the least and the most, from one trial to the next
_TEST_SHIFT = 0.01  # of σₓ: too little to change the order of the x, which a solver may need
_CROSSING = 0.01  # of the change in the moved rows; an adaptive solver's own error changes the others by far less
_ROUNDING = 1e-11  # of the values
_TELLING = 1e-11  # of the squared residual: a smaller gain is too near to rounding to show a parabola


class _Feet(NamedTuple):
    """The nearest points of the curve. Arrays end in (points, rows), after axes for the columns and the parts."""

    plain: Array  # f(x), as the model gives it
    shifts: Array  # δ/σₓ
    residuals: Array
    whitening: Array  # W


class _Movable:
    """A curve, some of whose columns of `x` have errors. Its values are in the order of the observations."""

    def __init__(
        self,
        curve: Curve,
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
        self._rows, self._order = order_of_parts(groups)
        self._parts = 1 + (self._order.size > self._rows)
        self._y = np.concatenate([group.values for group in groups])
        self._half = np.random.default_rng(0).permutation(self._rows) % 2 == 0  # of the rows, in no pattern

    def _plain(self, p: Array) -> tuple[Array, Array]:
        """No shifts, and the values at them."""
        shifts = np.zeros((len(self._shifted), len(np.atleast_2d(p)), self._rows))
        plain = self._at(p, shifts)
        if not self._curve.vectorized and self._is_near_data(plain):
            self._check_pointwise(p, plain)
        return shifts, plain

    def _is_near_data(self, plain: Array) -> bool:
        return bool(np.sum((plain - self._y) ** 2) < np.sum((self._y - self._y.mean()) ** 2))

    def _check_pointwise(self, p: Array, plain: Array) -> None:
        halves = np.array([self._half, ~self._half])
        shifts = (np.broadcast_to(_TEST_SHIFT * moved, self._sigma_x.shape) for moved in halves)
        changes = np.abs([self._in_parts(self._at(p, shift) - plain)[:, 0] for shift in shifts]).max(axis=1)
        changes = np.nan_to_num(changes, posinf=0)
        crossing = (changes * ~halves).max(axis=0)
        if crossing.max() > _CROSSING * (changes * halves).max() + _ROUNDING * np.abs(plain).max():
            raise Misuse(
                f"With sigma_x, each value of the model must depend only on its own x, but that at index "
                f"{crossing.argmax()} depends on other rows' too. Write a number in place of x[0], x.mean() or the "
                "like, or leave sigma_x out."
            )

    def _slopes(self, at: Callable[[Array], Array], shifts: Array, here: Array, step: float) -> Array:
        """Of a function of the shifts, in each. At an edge of the curve's domain, one side must do."""
        with np.errstate(all="ignore"):
            steps = np.where(self._sigma_x > 0, np.maximum(step, _LEAST_STEP * np.abs(self._origin) / self._sigma_x), 1)
        slopes = np.empty((len(shifts), *here.shape))
        for i, axis in enumerate(np.eye(len(shifts))[:, :, None, None]):
            up, down = (at(shifts + side * steps * axis) - here for side in (1, -1))
            rise = np.where(np.isfinite(up), np.where(np.isfinite(down), (up - down) / 2, up), -down)
            slopes[i] = np.nan_to_num(rise / steps[i], posinf=0, neginf=0)
        return slopes

    def _at(self, p: Array, shifts: Array) -> Array:
        values = np.asarray(self._bound(shifts, slopes=False).values(p))
        if values.size != shifts[0].size or values.dtype.kind not in ("fiu" if self._parts == 1 else "fiuc"):
            kind = "a real number" if self._parts == 1 else "a number"
            raise BadOutput(f"With sigma_x, the model must return {kind} for each of the {self._rows} rows")
        return self._as_observed(values.reshape(shifts[0].shape))

    def _as_observed(self, values: Array) -> Array:
        return values if self._parts == 1 else self._in_order(np.array([values.real, values.imag]))

    def _in_parts(self, values: Array) -> Array:
        """From (..., observations) to (parts, ..., rows). A real value among complex ones has a second part of zero."""
        if self._parts == 1:
            return values[None]
        whole = np.zeros((*values.shape[:-1], 2 * self._rows))
        whole[..., self._order] = values
        return np.array(np.split(whole, 2, axis=-1))

    def _in_order(self, parts: Array) -> Array:
        return np.asarray(parts[0] if self._parts == 1 else np.concatenate(parts, axis=-1)[..., self._order])

    def _bound(self, shifts: Array, slopes: bool) -> Any:
        moved = self._origin + shifts * self._sigma_x
        columns = self._columns | dict(
            zip(self._shifted, moved if self._curve.vectorized else moved[:, 0], strict=True)
        )
        if isinstance(self._x, np.ndarray):
            x: Any = np.array(list(columns.values())).reshape(self._x.shape)
        else:
            x = {name: self._x[name] for name in self._x} | columns
        return self._curve.bind(self._names, x, self._rows, self._sets, slopes)


class Tangents(_Movable):
    """For an unknown σ. A complex difference is turned, to lie along and across the direction that x spreads it in."""

    differentiable = False

    def values(self, p: Array) -> Array:
        shifts, plain = self._plain(p)
        slopes = self._slopes(
            lambda moved: self._in_parts(self._at(p, moved)), shifts, self._in_parts(plain), _SPREAD_STEP
        )
        compared = plain
        if self._parts == 2:
            turn = np.exp(-0.5j * np.angle(((slopes[:, 0] + 1j * slopes[:, 1]) ** 2).sum(axis=0)))
            turn *= np.where((turn * (slopes[:, 0] + 1j * slopes[:, 1]).sum(axis=0)).real < 0, -1, 1)  # forward
            d, g = (
                turn * (one[..., 0, :, :] + 1j * one[..., 1, :, :]) for one in (self._in_parts(plain - self._y), slopes)
            )
            compared = self._y + self._as_observed(d)
            slopes = np.stack([g.real, g.imag], axis=1)
        spread = self._in_order(np.sqrt((slopes**2).sum(axis=0)))
        return np.hstack([plain, compared, spread]).reshape(*p.shape[:-1], -1)


class Orthogonal(_Movable):
    """For a known noise. It must be told the `likelihood`, with no weights."""

    likelihood: Likelihood

    @property
    def differentiable(self) -> bool:
        return bool(self._curve.bind(self._names, self._x, self._rows, self._sets).differentiable)

    def values(self, p: Array) -> Array:
        feet = self._feet(p)
        return np.hstack([feet.plain, self._in_order(feet.residuals)]).reshape(*p.shape[:-1], -1)

    def jacobian(self, p: Array) -> Array:
        """That of the predictions is never used, and is left as zeros."""
        feet = self._feet(p)
        slopes = np.asarray(self._bound(feet.shifts, slopes=True).jacobian(p))
        slopes = self._as_observed(np.moveaxis(slopes.reshape(len(feet.plain), self._rows, -1), 2, 0))
        slopes = self._in_parts(slopes * self._residual_slopes(p, self._at(p, feet.shifts)))
        slopes = np.moveaxis(self._in_order(np.einsum("abkm,bnkm->ankm", feet.whitening, slopes)), 0, 2)
        return np.concatenate([np.zeros(slopes.shape), slopes], axis=1).reshape(*p.shape[:-1], -1, p.shape[-1])

    def _misses(self, p: Array, values: Array) -> Array:
        """e"""
        return self._in_parts(self.likelihood.residuals(self.likelihood.vector(values, p)))

    def _residual_slopes(self, p: Array, values: Array) -> Array:
        """Of e in f. Scoring has the cost's own gradient, which is e·e′."""
        likelihood = self.likelihood
        v = likelihood.vector(values, p)
        z, slopes = likelihood.scoring(v, likelihood.slopes(np.ones(v.shape)[:, None], p))
        e = likelihood.residuals(v)
        return np.asarray(slopes[:, 0] * np.where(e == 0, 1.0, z / np.where(e == 0, 1.0, e)))

    def _is_near_data(self, plain: Array) -> bool:
        observed = self.likelihood.observed
        fitted, constant = (self.likelihood.scaled(one - observed) for one in (plain, observed.mean()))
        return bool(np.sum(fitted**2) < np.sum(constant**2))

    def _feet(self, p: Array) -> _Feet:
        def misses_at(shifts: Array) -> Array:
            return self._misses(p, self._at(p, shifts))

        shifts, plain = self._plain(p)
        miss = self._misses(p, plain)
        squares = (miss**2).sum(axis=0)
        share = np.ones(squares.shape)  # of the step
        live = np.isfinite(squares)
        slopes = self._slopes(misses_at, shifts, miss, _STEP)
        for _ in range(_MOST_TRIALS):
            step = share * _Tangent(shifts, miss, slopes).step
            live &= ~_is_settled(step, shifts)
            if not live.any():
                break
            trial = np.where(live, shifts + step, shifts)
            new_miss = misses_at(trial)
            new_squares = (new_miss**2).sum(axis=0) + (trial**2).sum(axis=0)
            gained = live & (new_squares <= squares * (1 + _TELLING))
            along = 2 * (step * (shifts + (miss * slopes).sum(axis=1))).sum(axis=0)
            share = _next_share(share, squares, new_squares, along)
            shifts = np.where(gained, trial, shifts)
            miss = np.where(gained, new_miss, miss)
            squares = np.where(gained, new_squares, squares)
            if gained.any():
                slopes = np.where(gained, self._slopes(misses_at, shifts, miss, _STEP), slopes)
        tangent = _Tangent(shifts, miss, slopes)
        # On a steep curve, the least error in δ is a large miss. The distance to the tangent does not feel that.
        length = np.sqrt((tangent.residuals**2).sum(axis=0))
        at_last_trial = np.where(length > 0, tangent.residuals / length, self._parts**-0.5) * np.sqrt(squares)
        residuals = np.where(_is_settled(tangent.step, shifts), tangent.residuals, at_last_trial)
        return _Feet(plain, shifts, residuals, tangent.whitening)


class _Tangent:
    """The distances to it, and Gauss–Newton's step in the shifts, which leads to its nearest point."""

    def __init__(self, shifts: Array, miss: Array, slopes: Array) -> None:
        self.whitening = _whitening(slopes)
        self.residuals = (self.whitening * (miss - (slopes * shifts[:, None]).sum(axis=0))).sum(axis=1)
        self.step = -(slopes * (self.whitening * self.residuals).sum(axis=1)).sum(axis=1) - shifts


def _whitening(slopes: Array) -> Array:
    """W. For two parts, the root of M = I + GGᵀ is (M + s·I)/√(trace + 2s), with s = √det M."""
    if slopes.shape[1] == 1:
        return np.asarray((1 + (slopes**2).sum(axis=0, keepdims=True)) ** -0.5)
    a, d = 1 + (slopes**2).sum(axis=0)
    b = (slopes[:, 0] * slopes[:, 1]).sum(axis=0)
    s = np.sqrt(np.maximum(a * d - b * b, a + d - 1))
    return np.asarray(np.array([[d + s, -b], [-b, a + s]]) / (s * np.sqrt(a + d + 2 * s)))


def _is_settled(step: Array, shifts: Array) -> Array:
    return np.asarray(np.abs(step).max(axis=0) <= _SETTLED * (1 + np.abs(shifts).max(axis=0)))


def _next_share(share: Array, before: Array, after: Array, slope: Array) -> Array:
    """The share of the step at which the last would have done best. Its `slope` is that of the square along it."""
    bend = after - before - slope
    best = np.clip(np.where(bend > 0, -slope / (2 * bend), np.inf), *_SHARE_CHANGE)
    telling = np.abs(slope) > _TELLING * before
    return np.where(np.isfinite(after), np.where(telling, share * best, share), share * _SHARE_CHANGE[0])
