"""Bounded Levenberg–Marquardt, for many chains in one array.

Each iteration solves (JᵀJ + μD)Δ = −Jᵀr within the box, with the columns of J scaled to unit length, and raises μ until
a step lowers the cost. D is diag(JᵀJ), with a floor that keeps a parameter of little effect from leaping across the
box.

A step that gains much less than promised has usually left a curved valley. The residuals at its end tell by how much,
so one more evaluation tries the step bent back: geodesic acceleration (Transtrum and Sethna, 2012), with the trial
itself as the second difference.

Linear parameters are left undamped and solved for again at each trial, which is Kaufman's (1975) form of variable
projection. Their basis columns at an accepted trial serve in the next Jacobian.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.methods import differences, draws, separation
from ensemble.methods.boxed import normal_equations, solve_boxed, times
from ensemble.methods.local import ABANDONED, CONVERGED, EXHAUSTED, FAILED, RUNNING, Descents, fingerprint
from ensemble.methods.protocol import Ask, Context, Steps
from ensemble.methods.quadratic import Quadratic, Reweighted
from ensemble.problem.losses import Loss
from ensemble.records import Array, record

_MOST_TRIALS, _MOST_REVIVALS = 10, 5
_APPROACH = np.array([0.9, 0.9, 0.99, 1.0])  # the share of the way to a bound, by how often a chain has pressed on it


@record
class Tolerances:
    cost: float = 1e-9  # relative fall in the cost
    step: float = 1e-10  # relative change in the parameters
    gradient: float = 0.0  # the gradient's norm
    gradient_fall: float = 0.0  # the same, relative to the first
    iterations: int = 200
    longest: float = np.inf  # the longest step, in search coordinates
    accurate: bool = False  # central differences
    damping: float = 1e-2  # the first μ
    caution: float = 1.0  # raises the floor of D, which holds back parameters of little effect


@record
class MarquardtChains(Descents):
    tolerances: Tolerances
    linear: tuple[int, ...]
    mu: Array
    least_size: Array
    pressed: Array  # (k, n): successive steps that were held back from a bound
    separable: Array  # the model has not contradicted this chain's linear solves
    slack: Array  # positive while `r` is a prediction
    fall: Array  # what the last iteration gained
    first_gradient: Array
    r: Array | None = None
    basis: Array | None = None
    loss: Loss | None = None
    data: int = 0  # the number of residuals that the loss applies to
    bar: float = np.inf  # give up on a chain that is too slow ever to get below this
    lead: float = np.inf  # converge only roughly above this
    rows: int | None = None  # fit only so many leading residuals

    @classmethod
    def at(cls, u: Array, linear: Array, tolerances: Tolerances, **options: Any) -> "MarquardtChains":
        k = len(u)
        return cls(
            **cls.fresh(u),
            tolerances=tolerances,
            linear=tuple(np.flatnonzero(linear).tolist()),
            mu=np.full(k, tolerances.damping),
            least_size=np.zeros(u.shape),
            pressed=np.zeros(u.shape, np.int8),
            separable=np.full(k, linear.any()),
            slack=np.zeros(k),
            fall=np.full(k, np.inf),
            first_gradient=np.full(k, np.nan),
            **options,
        )

    def need(self, context: Context) -> int:
        exact = context.objective.functions["jacobian"] is not None
        columns = 1 if exact else len(self.linear) if self.r is None else context.space.n
        return len(self.live) * (1 + columns * (1 + self.tolerances.accurate))

    def step(self, context: Context) -> Steps[None]:
        if self.r is None:
            yield from self.begin(context)
        else:
            yield from self.iterate(context)
        if self.done:
            self.r = self.basis = None

    def begin(self, context: Context, r: Array | None = None) -> Steps[None]:
        """Evaluates the starts, unless their residuals are given, and solves for their linear parameters."""
        self.loss, self.data = context.objective.loss, context.data
        u, chain, linear = self.u, np.arange(len(self.u)), np.array(self.linear, int)
        if r is None:
            u = separation.zeroed(context, u, linear)
            r, cost = yield Ask(u, chain)
            refused = np.flatnonzero(np.isinf(cost) & (u != self.u).any(axis=1))
            if refused.size and not context.facts.confirmed:  # Perhaps zero is what the model objects to.
                u[refused] = self.u[refused]
                r[refused], _ = yield Ask(u[refused], refused)
        assert r is not None
        good = np.flatnonzero(np.isfinite(self._cost(r)))
        basis = np.zeros((len(u), linear.size, r.shape[1]))
        if linear.size and good.size:
            _, columns = yield from separation.basis_at(context, u[good], r[good], good, linear)
            solved = separation.project(context, u[good], r[good], columns, linear, self.rows)
            u[good], r[good], basis[good], self.slack[good] = solved
        self.u, self.r, self.basis, self.cost = u, r, basis, self._cost(r)
        self.least_size = differences.first_sizes(context.space, u) * (u == 0)
        self.status[np.isinf(self.cost)] = FAILED

    def iterate(self, context: Context) -> Steps[None]:
        live = self.live
        J = yield from self._jacobian(context, live)
        model = self._quadratic(context, live, J)
        tolerances, cost, status = self.tolerances, self.cost[live], self.status[live]
        promise = model.promise(*self._room(context, live, model.norms), roughly=len(self.u) > 1)
        gradient = 2 * np.linalg.norm(np.where((model.low == 0) | (model.high == 0), 0, model.g * model.norms), axis=1)
        self.first_gradient[live] = first = np.where(self.iterations[live] == 0, gradient, self.first_gradient[live])
        settled = (np.abs(promise) <= tolerances.cost * cost) | (cost <= 1e-16 * self.floor[live])
        settled |= (gradient < tolerances.gradient) | (gradient < tolerances.gradient_fall * first)
        status[settled & (status == RUNNING)] = CONVERGED
        status[(status == RUNNING) & self._trapped(cost, promise)] = ABANDONED
        going = status == RUNNING
        stuck = ~going & (model.norms == 0).any(axis=1)
        if going.any():
            status[going], stuck[going] = yield from self._advance(context, live[going], model.rows(going))
        self.iterations[live] += 1
        status[(status == RUNNING) & self._too_slow(live, cost)] = ABANDONED
        status[(status == RUNNING) & (self.iterations[live] >= tolerances.iterations)] = EXHAUSTED
        stuck |= status == ABANDONED
        if stuck.any() and context.objective.functions["jacobian"] is None:
            i = np.flatnonzero(stuck)[np.argmin(self.cost[live[stuck]])]
            if (yield from self._noise_was_to_blame(context, live[i], model.size[i])):
                status[status != FAILED], self.mu[live], self.fall[live] = RUNNING, tolerances.damping, np.inf
        if self.linear:
            status[(yield from self._revive(context, live, status == CONVERGED, model.norms))] = RUNNING
        ended = status != RUNNING
        if ended.any():
            yield from self._conclude(context, live[ended], status[ended], model.gram[ended], model.norms[ended])

    def _cost(self, r: Array) -> Array:
        r = r[:, : self.rows]
        cost = np.vecdot(r, r) if self.loss is None else self.loss.total(r, self.data)
        return np.where(np.isfinite(cost), cost, np.inf)

    def _jacobian(self, context: Context, live: Array) -> Steps[Array]:
        assert self.r is not None and self.basis is not None
        u, linear = self.u[live], list(self.linear)
        size = differences.sizes(context.space, u, self.least_size[live])
        exact = context.objective.functions["jacobian"] is not None
        if exact or self.tolerances.accurate or not self.separable[live].all():
            yield from self._verify(context, live[self.slack[live] > 0])
            return (yield from differences.jacobian(context, u, self.r[live], live, size, self.tolerances.accurate))
        others = np.delete(np.arange(u.shape[1]), linear)
        r, slopes = yield from differences.forward(context, u, None, live, size, others)
        self._adopt(context, live, r)
        J = np.empty((*u.shape, r.shape[1]))
        J[:, others], J[:, linear] = slopes, self.basis[live]
        doubted = np.flatnonzero(~self.separable[live] & (self.status[live] == RUNNING))
        if doubted.size:
            J[doubted] = yield from differences.jacobian(context, u[doubted], r[doubted], live[doubted], size[doubted])
        return J

    def _verify(self, context: Context, chain: Array) -> Steps[None]:
        if chain.size:
            r, _ = yield Ask(self.u[chain], chain)
            self._adopt(context, chain, r)

    def _adopt(self, context: Context, chain: Array, r: Array) -> None:
        """Puts the model's own residuals in place of predicted ones."""
        assert self.r is not None
        predicted = self.slack[chain] > 0
        tested = chain[predicted]
        self.separable[tested] &= separation.borne_out(context, r[predicted], self.r[tested], self.slack[tested])
        self.r[chain], self.cost[chain], self.slack[chain] = r, self._cost(r), 0.0
        self.status[chain[np.isinf(self.cost[chain])]] = FAILED

    def _room(self, context: Context, live: Array, norms: Array) -> tuple[Array, Array]:
        u = self.u[live]
        low, high = context.space.walls(u)
        return (low - u) * norms, (high - u) * norms

    def _quadratic(self, context: Context, live: Array, J: Array) -> Quadratic:
        assert self.r is not None
        space, u = context.space, self.u[live]
        r = np.where(np.isfinite(self.cost[live, None]), self.r[live, : self.rows], 0.0)
        length = np.sqrt(np.vecdot(r, r))
        gram, g, norms = normal_equations(J[:, :, : self.rows], r)
        magnitude = np.maximum((np.where(space.log, 0.5, np.abs(u)) * norms).max(axis=1), length)
        size = differences.sizes(space, u, self.least_size[live])
        self.least_size[live] = differences.least_sizes(context, u, norms, magnitude)
        self.floor[live] = self._cost(max(1e-7, context.facts.step**2) * magnitude[:, None])
        if context.facts.noisy:  # Noise in the output scatters the cost in proportion to the residuals.
            self.floor[live] += (
                np.nan_to_num(4 * context.facts.step**2 * magnitude / (length * r.shape[1] ** 0.5)) * self.cost[live]
            )

        solved = np.zeros(u.shape, bool)
        solved[:, self.linear] = self.separable[live, None]
        reach = np.where(space.bounded, space.width, np.maximum(space.span(u), self.least_size[live]))
        damping = np.where(
            solved,
            0.0,
            np.clip(np.nan_to_num((self.tolerances.caution * length[:, None] / (reach * norms)) ** 2), 1.0, 1e200),
        )
        low, high = self._room(context, live, norms)
        share, longest = _APPROACH[self.pressed[live]], self.tolerances.longest * np.where(norms > 0, norms, 1.0)
        low = np.where(solved & (low < 0), -np.inf, np.maximum(share * low, -longest))
        high = np.where(solved & (high > 0), np.inf, np.minimum(share * high, longest))
        parts = J[:, :, : self.rows], gram, g, norms, damping, low, high, size
        if self.loss is None:
            return Quadratic(*parts)
        return Reweighted(*parts, r, self.loss, self.data, self.tolerances.accurate)

    def _advance(self, context: Context, live: Array, model: Quadratic) -> Steps[tuple[Array, Array]]:
        """Tries ever shorter steps until each chain has a lower cost. Returns their status, and which found none."""
        assert self.r is not None and self.basis is not None
        tolerances = self.tolerances
        status, stuck = np.full(len(live), CONVERGED, np.int8), np.ones(len(live), bool)
        waiting, shrink = np.arange(len(live)), 3.0
        for _ in range(_MOST_TRIALS):
            chain = live[waiting]
            u, cost, mu = self.u[chain], self.cost[chain], self.mu[chain]
            z = np.nan_to_num(model.step(mu, model.low, model.high))
            promised = model.fall(z)
            tried = yield from self._try(context, self._moved(context, chain, model, z), chain)
            if self.loss is None:
                yield from self._bend(context, chain, model, z, tried)
            new, held = self._cost(tried.r), ((z == model.low) | (z == model.high)) & (z != 0)
            fall, better = cost - new, new < cost
            ratio = fall / np.maximum(promised, 1e-300)

            # The damping is changed in proportion to the curvature along the step, so that its length really changes.
            weight = np.vecdot(z * z, model.damping)
            curvature = np.where(weight > 0, np.vecdot(z, times(model.gram, z)) / weight, 0.0)
            raised = mu + (np.maximum(curvature, 0) + mu) * np.where(better, 0.5, shrink - 1)
            eased = mu * np.where(ratio > 0.9, 0.03, np.where(ratio > 0.6, 0.25, 1.0))
            self.mu[chain] = np.clip(np.where(ratio > 0.25, eased, raised), 1e-30, 1e30)

            won = chain[better]
            self._accept(chain, tried, better)
            self.pressed[won] = np.minimum((self.pressed[won] + 1) * held[better], len(_APPROACH) - 1)
            short = (np.abs(tried.u - u) <= tolerances.step * model.size).all(axis=1)
            slight = np.maximum(fall, promised) <= max(tolerances.cost, 1e-14) * cost
            # A step that is short only because of its damping is no sign of convergence.
            timid = better & (ratio > 0.6) & (mu > curvature) & (fall > 1e-15 * cost)
            over = (short | slight) & ~timid
            status[waiting[better & ~over]] = RUNNING
            stuck[waiting[better]] = False
            again = ~better & ~over
            if not again.any():
                break
            waiting, model, shrink = waiting[again], model.rows(again), 2 * shrink
        return status, stuck

    def _moved(self, context: Context, chain: Array, model: Quadratic, z: Array) -> Array:
        space = context.space
        u = space.clip(self.u[chain] + z / np.where(model.norms > 0, model.norms, 1.0))
        landed = (self.pressed[chain] == len(_APPROACH) - 1) & ((z == model.low) | (z == model.high)) & (z != 0)
        if landed.any() and np.isinf(self.tolerances.longest):
            u = np.where(landed, np.where(z < 0, space.low, space.high), u)
        return u

    def _bend(
        self, context: Context, chain: Array, model: Quadratic, z: Array, tried: separation.Projection
    ) -> Steps[None]:
        """Where a second-order correction of a poor trial looks good and proves better, it takes the trial's place."""
        new, cost, promised = self._cost(tried.r), self.cost[chain], model.fall(z)
        poor = (cost - new < 0.6 * promised) & np.isfinite(new) & (promised > 1e-6 * cost)
        if not poor.any():
            return
        i, model, z = np.flatnonzero(poor), model.rows(poor), z[poor]
        slope = np.vecdot(model.J, tried.r[i, None, : self.rows]) / model.norms
        there = replace(model, g=np.where(model.norms > 0, slope, 0.0))
        H = model.damped(self.mu[chain[i]])
        bend = solve_boxed(H, there.g - model.g - times(model.gram, z), model.low - z, model.high - z)
        hoped = cost[i] - new[i] + there.fall(bend)
        modest = np.vecdot(bend * bend, model.damping) < np.vecdot(z * z, model.damping)
        worth = modest & (hoped > np.maximum(cost[i] - new[i], 0) + 0.3 * promised[i])
        if worth.any():
            i = i[worth]
            u = self._moved(context, chain[i], model.rows(worth), (z + bend)[worth])
            bent = yield from self._try(context, u, chain[i])
            better = self._cost(bent.r) < new[i]
            for whole, part in zip(tried, bent, strict=True):
                whole[i[better]] = part[better]

    def _try(self, context: Context, trial: Array, chain: Array) -> Steps[separation.Projection]:
        separable, linear = self.separable[chain], np.array(self.linear, int)
        if separable.all():
            r, basis = yield from separation.basis_at(context, trial, None, chain, linear)
            return separation.project(context, trial, r, basis, linear, self.rows)
        r, _ = yield Ask(trial, chain)
        basis, slack = np.zeros((len(r), linear.size, r.shape[1])), np.zeros(len(r))
        if separable.any():
            i = np.flatnonzero(separable)
            _, columns = yield from separation.basis_at(context, trial[i], r[i], chain[i], linear)
            trial[i], r[i], basis[i], slack[i] = separation.project(context, trial[i], r[i], columns, linear, self.rows)
        return separation.Projection(trial, r, basis, slack)

    def _revive(self, context: Context, chain: Array, ending: Array, norms: Array) -> Steps[Array]:
        """A term whose amplitude is zero may as well be anywhere, so other places are tried. Returns which gained."""
        silenced = norms == 0
        silenced[:, self.linear] = False
        ending = (
            ending & silenced.any(axis=1) & self.separable[chain] & (self.u[chain][:, self.linear] == 0).any(axis=1)
        )
        gained = np.zeros(len(chain), bool)
        for _ in range(_MOST_REVIVALS):
            i = np.flatnonzero(ending & ~gained)
            if not i.size or context.remaining < 2 * i.size * (1 + len(self.linear)):
                break
            u = np.where(silenced[i], draws.uniform(context.objective, context.rng, i.size), self.u[chain[i]])
            tried = yield from self._try(context, u, chain[i])
            gained[i] = self._cost(tried.r) < (1 - 1e-6) * self.cost[chain[i]]
            self._accept(chain[i], tried, gained[i])
        self.mu[chain[gained]], self.fall[chain[gained]] = self.tolerances.damping, np.inf
        return gained

    def _accept(self, chain: Array, tried: separation.Projection, chosen: Array) -> None:
        assert self.r is not None and self.basis is not None
        won = chain[chosen]
        self.u[won], self.r[won], self.basis[won], self.slack[won] = (part[chosen] for part in tried)
        self.cost[won] = self._cost(self.r[won])

    def _trapped(self, cost: Array, promise: Array) -> Array:
        """Nearly converged, to a minimum of no interest. `promise` is the most that the quadratic model can gain."""
        above_bar = (cost - self.bar > 3 * promise) & (promise < 1e-2 * cost)
        return above_bar | ((cost - self.lead > 30 * promise) & (promise < 1e-3 * cost))

    def _too_slow(self, live: Array, before: Array) -> Array:
        """Far above the bar for its pace, and not gathering speed."""
        cost = self.cost[live]
        fall, earlier = before - cost, self.fall[live]
        self.fall[live] = fall
        return (cost - self.bar > 8 * fall) & (fall < 1.5 * earlier) & (self.iterations[live] >= 2)

    def _noise_was_to_blame(self, context: Context, chain: int, size: Array) -> Steps[bool]:
        assert self.r is not None
        cost = float(self.cost[chain])
        if self.rows is not None or not cost < context.facts.regauge or context.remaining < 15:
            return False
        if self.slack[chain] > 0:
            yield from self._verify(context, np.array([chain]))
        return (yield from differences.gauge_noise(context, self.u[chain], self.r[chain], cost, chain, size))

    def _conclude(self, context: Context, chain: Array, status: Array, gram: Array, norms: Array) -> Steps[None]:
        assert self.r is not None
        if self.rows is None:
            yield from self._verify(context, chain[(self.slack[chain] > 0) & (status != ABANDONED)])
        self.status[chain] = np.where(np.isinf(self.cost[chain]), FAILED, status)
        if len(self.u) == 1:
            self.vagueness = self._vagueness(context, gram[0], norms[0])[None]
        if self.r.shape[1] > gram.shape[1] + 1:
            self.mark[chain] = fingerprint(self.r[chain])
        else:
            self.flat[chain] = np.linalg.eigvalsh(gram)[:, 0] < 1e-10

    def _vagueness(self, context: Context, gram: Array, norms: Array) -> Array:
        """For a linear parameter, how little the fit would lose without it; for another, its error over its span."""
        u, cost, linear = self.u[0], self.cost[0], list(self.linear)
        gram = gram + 1e-9 * np.eye(len(u))
        vagueness = np.sqrt(np.abs(np.linalg.inv(gram).diagonal()) * cost) / (norms * context.space.span(u))
        if linear:
            loss = (u * norms)[linear] ** 2 / np.abs(np.linalg.inv(gram[np.ix_(linear, linear)]).diagonal())
            vagueness[linear] = cost / (cost + 3 * loss)
        return np.fmin(vagueness, 1.0)
