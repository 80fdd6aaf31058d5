"""The linear problem of one regularised step, for any weight μ:

    minimise ‖d + JΔ‖² + μ·‖g + RΔ‖²

where d are the data's residuals and g those of the regularisation. With RᵀR = LLᵀ and the substitution
w = Lᵀ·Δ + L⁻¹Rᵀg, the second term is μ‖w‖² and a constant. Let J·L⁻ᵀ = UΣVᵀ, a thin SVD, which works in the smaller of
the data's and the parameters' spaces. With β = Uᵀ·(J·L⁻ᵀ·w₀ − d), where w₀ is w at Δ = 0,

    w = V·σβ/(σ² + μ),    misfit = Σ (μβ/(σ² + μ))² + what lies outside U

The misfit rises with μ, so the μ that gives any wanted misfit is found by bisection.

Reference: Constable, Parker and Constable, "Occam's inversion", Geophysics 52 (1987).
"""

import numpy as np

from ensemble.records import TINY, Array

_DECADES = -14.0, 6.0  # of μ over the largest σ²; outside them, the step no longer changes
_BISECTIONS = 50
_GRID = 200  # weights, among which the likeliest is chosen
_BOUND_PASSES = 8  # tuned: by then few parameters still cross a bound, and those are clipped


class Occam:
    """Jacobians are transposed, (n, m) and (n, q)."""

    def __init__(self, d: Array, J: Array, g: Array, R: Array) -> None:
        from scipy.linalg import cholesky, solve_triangular

        self._problem = d, J, g, R
        self._lower = cholesky(R @ R.T, lower=True)
        G = solve_triangular(self._lower, J, lower=True)
        self._w = solve_triangular(self._lower, R @ g, lower=True)
        self._V, self._sigma, Ut = np.linalg.svd(G, full_matrices=False)
        wanted = self._w @ G - d
        self._beta = Ut @ wanted
        self._outside = float(np.sum((wanted - self._beta @ Ut) ** 2))
        self._unit = max(float(self._sigma.max(initial=0)) ** 2, TINY**0.5)

    def misfit(self, mu: float) -> float:
        return float(np.sum((mu * self._beta / (self._sigma**2 + mu)) ** 2) + self._outside)

    def weight_for(self, misfit: float) -> float:
        """The nearest in its range, if no weight gives that misfit."""
        low, high = _DECADES
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.misfit(self._unit * 10**middle) < misfit else (low, middle)
        return float(self._unit * 10**low)

    def is_heaviest(self, mu: float) -> bool:
        return mu > self._unit * 10 ** (_DECADES[1] - 1)

    def likeliest(self) -> tuple[float, float]:
        """The weight and the noise's variance of greatest marginal likelihood, for data whose σ is not known."""
        m = self._problem[0].size
        mu = self._unit * np.logspace(*_DECADES, _GRID)[:, None]
        variance = (np.sum(mu * self._beta**2 / (self._sigma**2 + mu), axis=1) + self._outside) / m
        best = np.argmin(m * np.log(variance + TINY) + np.log1p(self._sigma**2 / mu).sum(axis=1))
        return float(mu[best, 0]), float(variance[best])

    def step(self, mu: float) -> Array:
        from scipy.linalg import solve_triangular

        w = self._V @ (self._sigma * self._beta / (self._sigma**2 + mu))
        return np.asarray(solve_triangular(self._lower, w - self._w, lower=True, trans="T"))

    def step_within(self, misfit: float, low: Array, high: Array) -> tuple[Array, float]:
        """The step toward a misfit, and its weight. Parameters that would cross a limit are held on it."""
        d, J, g, R = self._problem
        step = np.zeros(len(J))
        free = np.ones(len(J), bool)
        reduced = self
        for _ in range(_BOUND_PASSES):
            mu = reduced.weight_for(misfit)
            step[free] = reduced.step(mu)
            crossing = (step < low) | (step > high)
            step = np.clip(step, low, high)
            free &= ~crossing
            if not (crossing.any() and free.any()):
                break
            held = step * ~free
            reduced = Occam(d + held @ J, J[free], g + held @ R, R[free])
        return step, mu

    def prior_variances(self, slopes: Array) -> Array:
        """Of some quantities, whose slopes are columns, for a weight of 1."""
        from scipy.linalg import solve_triangular

        return np.asarray(np.sum(solve_triangular(self._lower, slopes, lower=True) ** 2, axis=0))

    def covariance(self, mu: float) -> Array:
        """(JᵀJ + μRᵀR)⁻¹"""
        from scipy.linalg import solve_triangular

        shrinking = 1 - np.sqrt(mu / (self._sigma**2 + mu))
        root = np.eye(len(self._V)) - (self._V * shrinking) @ self._V.T
        root = solve_triangular(self._lower, root, lower=True, trans="T")
        return np.asarray(root @ root.T / mu)
