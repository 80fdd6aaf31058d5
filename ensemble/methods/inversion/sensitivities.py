"""The model's mean sensitivities G, from fewer runs than there are parameters, with automatic localisation.

The runs give changes A in the parameters, and changes D = A·G in the data. Of all the G that explain them, the least is
A⁺D. Its entries are the true ones plus noise of about equal size, which is what makes spurious correlations.

Most data depend on few of the parameters. So each entry is tapered by z⁴/(z⁴ + 3⁴), where z is its size over that of
the noise, taken from the median entry. What the tapered G leaves unexplained is then put back by A⁺, and both steps are
repeated. That is iterative thresholding, as in compressed sensing. It needs no distances. Where G is not sparse it only
harms, so for each datum the number of passes is that which best predicts some runs that are held out.

A nonlinear model's runs cannot all be explained. So A⁺ has a ridge, chosen by the marginal likelihood of the runs.

References: Luo and Bhakta, J. Petroleum Science and Engineering 184 (2020), for tapering by the noise's own size;
Blumensath and Davies, "Iterative hard thresholding for compressed sensing", arXiv:0805.0510.
"""

import numpy as np

from ensemble.records import TINY, Array

_SIGMA_OVER_MEDIAN = 1.4826  # 1/Φ⁻¹(3/4)
# The rest are tuned.
_THRESHOLD = 3.0
_PASSES = 6
_HELD_OUT_ONE_IN = 6
_LEAST_RUNS = 12  # below which none can be spared
_RIDGES = np.logspace(-10, 1, 45)  # over the mean eigenvalue of AAᵀ
_DOUBT = 4.0  # in −2 log(likelihood), which a ridge must gain
_RANK = 1e-11  # of the largest eigenvalue: less is rounding


def sensitivities(A: Array, D: Array) -> Array:
    """G, as (data, parameters), from A, (runs, parameters), and D, (runs, data). The parameters have like scales."""
    passes = np.zeros(D.shape[1], int)
    if _LEAST_RUNS <= len(A) < A.shape[1]:
        held = np.arange(len(A)) % _HELD_OUT_ONE_IN == 0
        fitted = _Regression(A[~held], D[~held])
        errors = []
        G = fitted.least
        for _ in range(_PASSES + 1):
            errors.append(np.sum((D[held].T - G @ A[held].T) ** 2, axis=1))
            G = fitted.localised(G)
        passes = np.argmin(errors, axis=0)
    regression = _Regression(A, D)
    G = regression.least
    for number in range(passes.max()):
        G = np.where((passes > number)[:, None], regression.localised(G), G)
    return np.asarray(G)


class _Regression:
    def __init__(self, A: Array, D: Array) -> None:
        self._A = A
        self._D = D
        eigenvalues, vectors = _spectrum(A)
        kept = eigenvalues > _RANK * eigenvalues.max()
        self._vectors = vectors[:, kept]
        eigenvalues = eigenvalues[kept]
        # With fewer parameters than runs, least squares needs no ridge.
        ridges = _ridges(eigenvalues, self._vectors.T @ D) if kept.sum() < A.shape[1] else np.zeros(D.shape[1])
        self._inverse = 1 / (eigenvalues + ridges[:, None])
        self.least = self._explaining(D.T)

    def localised(self, G: Array) -> Array:
        noise = _SIGMA_OVER_MEDIAN * np.median(np.abs(G), axis=1, keepdims=True)
        power = (G / np.maximum(_THRESHOLD * noise, TINY**0.2)) ** 2
        power *= power
        tapered = G * (1 - 1 / (1 + power))
        return np.asarray(tapered + self._explaining(self._D.T - tapered @ self._A.T))

    def _explaining(self, changes: Array) -> Array:
        return np.asarray(((changes @ self._vectors * self._inverse) @ self._vectors.T) @ self._A)


def _spectrum(A: Array) -> tuple[Array, Array]:
    """The eigenvalues and vectors of AAᵀ. With more runs than parameters, most are null, and are left out."""
    if len(A) <= A.shape[1]:
        return np.linalg.eigh(A @ A.T)
    vectors, singular, _ = np.linalg.svd(A, full_matrices=False)
    return singular**2, vectors


def _ridges(eigenvalues: Array, components: Array) -> Array:
    """For each datum. Its components have variances in proportion to eigenvalue + ridge."""
    if not eigenvalues.size:
        return np.zeros(components.shape[1])
    ridges = _RIDGES * eigenvalues.mean()
    variances = eigenvalues + ridges[:, None]
    costs = len(eigenvalues) * np.log((1 / variances) @ components**2 + TINY) + np.log(variances).sum(axis=1)[:, None]
    return np.asarray(ridges[np.argmin(costs + _DOUBT * (ridges > ridges[0])[:, None], axis=0)])
