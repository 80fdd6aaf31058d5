"""Iterations with no differences, for a model whose noise would swamp them.

The Jacobian is fitted to the points that have been run (`numerics/regression.py`), and is fitted again after each. So
a step takes one model run, and even one that fails teaches something. It is the damped step that just stays within a
**trust region**, a ball in coordinates x = (u − centre)/scale. A parameter's scale is its span, or less for one that
would change the residuals by more than the others do.

A poor step has one of two causes. The fit may be **blurred** along some axes, because its points are far off or lie in
a plane. A point is then run along each of those, all at once. Or else the region is too large, and it is halved.

Those points are never nearer than √(ν/κ), where the noise ν would spoil a slope more than the curve κ does. And the
region shrinks only until a step's gain is lost in the scatter of the cost. If the fit is sharp, that is the end. But
where it still foretells a gain farther off, the descent restarts from new points in a large region, for as long as that
pays.

The method is DFO-LS, of Cartis, Fiala, Marteau and Roberts (ACM TOMS 45, 2019), with a regression in the place of its
interpolation and its tests of geometry.
"""

from dataclasses import field

import numpy as np

from ensemble.engine.descents import CONVERGED, RUNNING, STALLED
from ensemble.methods.local.marquardt.front import Front, Iteration
from ensemble.methods.local.marquardt.problems import Direct
from ensemble.numerics import differences, noise
from ensemble.numerics.evaluation import StepContext, Steps
from ensemble.numerics.linear_algebra import nonzero
from ensemble.numerics.points import Points, cost_of, evaluated
from ensemble.numerics.quadratic import Quadratic
from ensemble.numerics.regression import regression
from ensemble.problem.space import Space
from ensemble.records import TINY, Array, record

_MOST_PARAMETERS = 100  # With more, the steps of an iteration, one after another, would leave a cluster idle.
_MOST_NOISE = 1e100  # so that no square overflows
_TAME = 1e8  # times the residuals at the centre
# These were set on Moré and Wild's problems, where halving or doubling most of them changed little.
_KEPT = 3  # of the latest points, for each parameter and one more
_CLEAR = 5.0  # times the noise: a change in the residuals that shows a slope
_LONGER = 5.0  # multiplies a first step that has shown none, and later ones by more,
_FIRST_TRIES = 4  # until there have been so many,
_FARTHEST = 0.25  # or it is this share of the span
_WIDEST = 4  # times a parameter's size, for its span
_VAST = 100  # times the span: a box that is wider lengthens the first steps no faster
_FIRST_RADIUS = 0.3
_MOST_RADIUS = 2.0
_POOR = 0.1  # gain ratios
_GOOD = 0.6
_SHRINK_IF_BLURRED = 0.7
_BLURRED = 5.0  # times the error of the slope that a new point would give
_WILD = 3.0  # times the change that the slopes allow for; what a point has beyond it counts as its error
_CURVES = 0.01, 100  # the range of κ, over the change in the residuals at ‖x‖ = 1
_SLIGHT = 0.5  # of the cost's scatter: a gain that cannot be seen
_CHANCE = 3.0  # times what noise would usually foretell: a gain that is no sign of a slope
_OUTDATED = 4.0  # Noise is often relative. It is measured again at the end, if the cost has changed by this factor,
_SWAMPED = 0.03  # and on the way, if it seems to have become this share of the residuals.
_DAMPINGS = np.geomspace(1e-12, 1, 121)  # among which that of a step is chosen, over the most that could be needed


def is_rough(context: StepContext, at: Points) -> bool:
    """Whether a lone chain should do without differences."""
    if not context.properties.noise or len(at.u) > 1 or context.objective.has_jacobian:
        return False
    if context.objective.constraints is not None and not context.properties.stochastic:
        return False  # Their values may be rounded too, which a penalty would magnify.
    is_moderate = context.space.n <= _MOST_PARAMETERS and context.properties.noise < _MOST_NOISE
    return is_moderate and noise.swamps_differences(context, at.r[0])


def _span(space: Space, u: Array) -> Array:
    """Bounds such as PEST's usual 1e-10 and 1e10 say nothing of how far a linear model may hold."""
    return np.asarray(np.minimum(space.span(u), _WIDEST * differences.first_sizes(space, u)))


def _are_tame(points: Points, centre: Points, noise: float) -> Array:
    """Flags those that can tell anything of the slopes at the centre. One that has failed cannot."""
    longest = _TAME * (np.linalg.norm(centre.r) + noise)
    return np.asarray((np.linalg.norm(points.r, axis=1) < longest) & (points.cost < np.inf))


@record("marquardt.derivative-free")
class DerivativeFree:
    """The front's residuals are the regression's, so that no lucky draw can hold the chain."""

    kept: Points
    noise: float  # ν
    measured_at: float  # the cost where that was
    span: Array  # the greatest that each parameter has had, so that one can pass through zero
    J: Array  # (n, m)
    radius: float = _FIRST_RADIUS
    curve: float = 1.0  # κ, over `change`
    # Costs. Neither is done again before the cost has clearly fallen.
    sharpened_at: float = np.inf
    restarted_at: float = np.inf
    # Of the last fit.
    scale: Array = field(init=False)
    change: float = field(init=False)  # in the residuals at ‖x‖ = 1, at most
    variance: Array = field(init=False)

    @classmethod
    def begin(cls, context: StepContext, front: Front) -> Steps["DerivativeFree"]:
        """From a point that has been run, a step in each parameter is lengthened until it shows above the noise."""
        space = context.space
        properties = context.properties
        at = front.at
        span = _span(space, at.u[0])
        unboxed = np.maximum(space.span(at.u[0]), np.where(space.log, 1, max(space.scales.data, 1)))
        farthest = _FARTHEST * space.width_or(unboxed)
        h = space.step(at.u, properties.difference_step * differences.first_sizes(space, at.u))
        around = Points(at.u.repeat(space.n, 0), at.r.repeat(space.n, 0), at.cost.repeat(space.n))
        faint = np.ones(space.n, bool)
        for again in range(_FIRST_TRIES):
            if not faint.any() or (again and faint.sum() > context.remaining):
                break
            (u,) = differences.shifted(at.u, differences.inward(space, at.u, h), np.flatnonzero(faint))
            found = yield from evaluated(context, u, front.chain.repeat(len(u)))
            faint[faint] = worked = _are_tame(found, at, properties.noise)
            around = around.with_chosen(faint, found.chosen(worked))
            faint &= np.linalg.norm(around.r - at.r, axis=1) < _CLEAR * properties.noise
            faint &= h[0] < farthest
            h = np.minimum(
                np.maximum(_LONGER * h, np.sqrt(h * np.minimum(farthest, _VAST * span)) * (again > 0)), farthest
            )
        steps = (around.u - at.u).diagonal()
        J = (around.r - at.r) / np.where(steps == 0, np.inf, steps)[:, None]
        front.problem = Direct()
        front.at = Points(at.u, at.r, at.cost)
        span = np.maximum(span, np.abs(steps) / _FARTHEST)
        made = cls(front.at, properties.noise, noise.measured_at(properties), span, J)
        made._keep(around.chosen(steps != 0))
        return made

    def iterate(self, context: StepContext, front: Front) -> Steps[Iteration]:
        """For about as many model runs as an iteration by differences takes."""
        last = max(context.remaining - context.space.n - 1, 0)
        for _ in range(context.space.n + 1):
            model = self._fitted(context, front)
            status = yield from self._advance(context, front, model)
            if status != RUNNING or context.remaining <= last:
                break
        iteration = Iteration(self.J[None], model, context.remaining)
        iteration.status[:] = status
        iteration.stepped[:] = False  # Its stalls are told already.
        return iteration

    def _keep(self, new: Points) -> None:
        latest = slice(-_KEPT * (new.u.shape[1] + 1), None)
        old = self.kept
        pairs = (old.u, new.u), (old.r, new.r), (old.cost, new.cost)
        self.kept = Points(*(np.concatenate(pair)[latest] for pair in pairs))

    def _run(self, context: StepContext, front: Front, u: Array) -> Steps[Points]:
        found = yield from evaluated(context, u, front.chain.repeat(len(u)))
        self._keep(found.chosen(_are_tame(found, front.at, self.noise)))
        return found

    def _fitted(self, context: StepContext, front: Front) -> Quadratic:
        (centre,), (r,) = front.at.u, front.at.r
        self.span = np.maximum(self.span, _span(context.space, centre))
        effects = np.linalg.norm(self.J * self.span[:, None], axis=1)
        effects = np.minimum(effects, _TAME * (np.linalg.norm(r) + self.noise))
        self.change = max(float(np.median(effects)), float(np.linalg.norm(r)), _CLEAR * self.noise)
        self.scale = self.span / np.maximum(effects / self.change, 1)
        x = (self.kept.u - centre) / self.scale
        changes = self.kept.r - r
        wild = np.linalg.norm(changes, axis=1) - _WILD * (self.change * np.linalg.norm(x, axis=1) + self.noise)
        weights, self.variance = regression(x, self.noise, self.curve * self.change, self.curve, wild.clip(0))
        terms = weights @ changes
        self.J = terms[1:] / self.scale[:, None]
        front.at = Points(front.at.u, r + terms[:1], cost_of(context, r + terms[:1]))
        model = front.model(context, self.J[None], self.scale[None])
        weight = np.linalg.norm(model.norms * self.scale, axis=1) / max(float(np.linalg.norm(terms[1:])), TINY)
        model.noise_length = self.noise * weight
        return model

    def _advance(self, context: StepContext, front: Front, model: Quadratic) -> Steps[int]:
        """One step, or what must come before it. Returns the chain's status."""
        at = front.at
        cost = float(at.cost[0])
        if _OUTDATED**2 * cost < self.measured_at and self.noise > _SWAMPED * np.linalg.norm(at.r):
            yield from self._measure_noise(context, front)
            return RUNNING
        z = self._step(model)
        u = context.space.clip(at.u + z / nonzero(model.norms))
        predicted = float(model.reduction(z)[0])
        if not predicted > _SLIGHT * model.cost_scatter[0]:
            return (yield from self._end(context, front, model, u))

        trial = yield from self._run(context, front, u)
        length = self._learn_curve(at, trial)
        ratio = (cost - float(trial.cost[0])) / predicted
        front.accept(trial, np.array([ratio > 0]))
        if ratio > _GOOD:
            self.radius = min(max(self.radius, 2 * length), _MOST_RADIUS)
        elif not ratio > _POOR:
            self._fitted(context, front)
            was_blurred = yield from self._sharpen(context, front, length)
            self.radius = _SHRINK_IF_BLURRED * self.radius if was_blurred else min(self.radius, length) / 2
        return RUNNING

    def _step(self, model: Quadratic) -> Array:
        """With the least damping that keeps it in the trust region."""
        (norms,) = model.norms * self.scale / self.change
        strengths, axes = np.linalg.eigh(model.gram[0] * np.outer(norms, norms))
        pull = axes.T @ (model.g[0] * norms * ~model.active[0]) / self.change
        mu = _DAMPINGS * np.linalg.norm(pull) / self.radius + TINY
        is_too_long = np.linalg.norm(pull / (strengths.clip(0) + mu[:, None]), axis=1) > self.radius
        damping = mu[min(is_too_long.sum(), mu.size - 1)] / nonzero(norms) ** 2
        return model.step(damping + (model.norms == 0), model.low, model.high)

    def _learn_curve(self, at: Points, trial: Points) -> float:
        """From how far the fit has missed a trial. Returns the length of its step."""
        (step,) = trial.u - at.u
        place = np.append(1, step / self.scale)
        length = float(np.linalg.norm(place[1:]))
        miss = float(np.linalg.norm(trial.r - at.r - step @ self.J))
        expected = np.sqrt(place @ self.variance @ place + self.noise**2 + (self.curve * self.change * length**2) ** 2)
        if _WILD * self.noise < max(miss, expected) < np.inf:
            self.curve = float(np.clip(self.curve * np.clip(miss / expected, 0.1, 10) ** 0.5, *_CURVES))
        return length

    def _sharpen(self, context: StepContext, front: Front, reach: float, wholly: bool = False) -> Steps[bool]:
        """Runs a point along each axis that is blurred, downhill if there is room. True if there were any."""
        curve = self.curve * self.change
        h = min(max(reach, np.sqrt(self.noise / curve)), 2 * _FARTHEST)
        variances, axes = np.linalg.eigh(self.variance[1:, 1:])
        is_blurred = variances > _BLURRED**2 * (2 * (self.noise / h) ** 2 + (curve * h) ** 2)
        steps = h * self.scale * axes.T[is_blurred | wholly][::-1][: context.remaining]
        if not len(steps):
            return False
        steps *= np.where(steps @ self.J @ front.at.r[0] > 0, -1, 1)[:, None]
        down, up = context.space.clip(front.at.u + np.array([steps, -steps]))
        lengths = np.linalg.norm((np.array([down, up]) - front.at.u) / self.scale, axis=2)
        found = yield from self._run(context, front, np.where((2 * lengths[0] > lengths[1])[:, None], down, up))
        return bool(_are_tame(found, front.at, self.noise).all())

    def _end(self, context: StepContext, front: Front, model: Quadratic, u: Array) -> Steps[int]:
        """The step to `u` would gain too little to be seen. The regression can still be trusted for it."""
        cost = float(front.at.cost[0])
        if cost < self.sharpened_at - model.cost_noise[0] and (yield from self._sharpen(context, front, 0.0)):
            self.sharpened_at = cost
            return RUNNING
        if not self.measured_at / _OUTDATED <= cost <= self.measured_at * _OUTDATED:
            yield from self._measure_noise(context, front)
            return RUNNING
        by_chance = _CHANCE * (model.cost_scatter + self._blurred_axes() * cost / model.r.size)
        has_more = model.greatest_reduction()[0] > by_chance[0]
        if has_more and cost < self.restarted_at - model.cost_noise[0]:
            yield from self._sharpen(context, front, _FIRST_RADIUS, wholly=True)
            self.restarted_at = cost
            self.radius = _FIRST_RADIUS
            return RUNNING
        trial = yield from self._run(context, front, u)
        front.accept(trial, trial.cost < cost + model.cost_noise)
        self._fitted(context, front)
        model.cost_noise = model.cost_noise + by_chance
        return STALLED if has_more else CONVERGED

    def _blurred_axes(self) -> float:
        """The sum of the errors' shares in the slopes. An axis that is all error seems to gain one variance."""
        slopes = self.J * self.scale[:, None]
        blur = self.variance[1:, 1:]
        return float(np.trace(np.linalg.pinv(slopes @ slopes.T + blur, hermitian=True) @ blur))

    def _measure_noise(self, context: StepContext, front: Front) -> Steps[None]:
        """Over a line along which the residuals change by a few times as much, so that rounding shows too."""
        (u,), (r,), (cost,) = front.at.u, front.at.r, front.at.cost
        direction = noise.random_direction(context, self.scale)
        reach = min(_CLEAR * self.noise / max(float(np.linalg.norm(direction @ self.J)), TINY), _FARTHEST)
        last = differences.inward(context.space, u, reach * direction)
        line = yield from self._run(context, front, np.linspace(u, last, 4)[1:])
        draws = noise.contrasts(3, 1) @ line.r
        self.measured_at = float(cost)
        if noise.is_seen(context, r, draws):
            self.noise = noise.length_of(draws)
            if cost < context.properties.remeasure_below and context.window is None:
                noise.note_noise(context, r, float(cost), draws)
