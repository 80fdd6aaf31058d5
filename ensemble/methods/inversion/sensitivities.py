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

from collections.abc import Iterator

import numpy as np

from ensemble.records import TINY, Array

_SIGMA_OVER_MEDIAN = 1.4826  # 1/Φ⁻¹(3/4)
_BLOCK = 400_000  # entries of G that are worked on at once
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
    every_run = _Regression(A, np.ones(len(A), bool))
    held = np.arange(len(A)) % _HELD_OUT_ONE_IN == 0
    most_runs = _Regression(A, ~held) if _LEAST_RUNS <= len(A) < A.shape[1] else None
    G = np.empty((D.shape[1], A.shape[1]))
    for first in range(0, len(G), step := max(_BLOCK // A.shape[1], 1)):
        changes = D[:, first : first + step].T
        passes = np.zeros(len(changes), int)
        if most_runs is not None:
            tried = most_runs.passes(changes, _PASSES)
            passes = np.argmin([np.sum((changes - one @ A.T)[:, held] ** 2, axis=1) for one in tried], axis=0)
        for number, one in enumerate(every_run.passes(changes, passes.max())):
            G[first : first + step][passes == number] = one[passes == number]
    return G


class _Regression:
    """On the runs that are `used`."""

    def __init__(self, A: Array, used: Array) -> None:
        self._A = A
        eigenvalues, vectors = _spectrum(A, used)
        kept = eigenvalues > _RANK * eigenvalues.max()
        self._eigenvalues = eigenvalues[kept]
        self._vectors = np.zeros((len(A), kept.sum()))
        self._vectors[used] = vectors[:, kept]

    def passes(self, changes: Array, count: int) -> Iterator[Array]:
        """The least G that explains some rows of changes, and then that G after each pass of localisation."""
        A = self._A
        vectors = self._vectors
        # With fewer parameters than runs, least squares needs no ridge.
        is_short = vectors.shape[1] < A.shape[1]
        ridges = _ridges(self._eigenvalues, (changes @ vectors).T) if is_short else np.zeros(len(changes))
        inverse = 1 / (self._eigenvalues + ridges[:, None])
        G = (changes @ vectors * inverse) @ vectors.T @ A
        yield G
        for _ in range(count):
            noise = _SIGMA_OVER_MEDIAN * np.median(np.abs(G), axis=1, keepdims=True)
            power = (G / np.maximum(_THRESHOLD * noise, TINY**0.2)) ** 2
            tapered = G * (1 - 1 / (1 + power * power))
            G = tapered + ((changes - tapered @ A.T) @ vectors * inverse) @ vectors.T @ A
            yield G


def _spectrum(A: Array, used: Array) -> tuple[Array, Array]:
    """The eigenvalues and vectors of AAᵀ. With more runs than parameters, most are null, and are left out."""
    if len(A) <= A.shape[1]:
        return np.linalg.eigh((A @ A.T)[np.ix_(used, used)])
    vectors, singular, _ = np.linalg.svd(A[used], full_matrices=False)
    return singular**2, vectors


def _ridges(eigenvalues: Array, components: Array) -> Array:
    """For each datum. Its components have variances in proportion to eigenvalue + ridge."""
    if not eigenvalues.size:
        return np.zeros(components.shape[1])
    ridges = _RIDGES * eigenvalues.mean()
    variances = eigenvalues + ridges[:, None]
    costs = len(eigenvalues) * np.log((1 / variances) @ components**2 + TINY) + np.log(variances).sum(axis=1)[:, None]
    return np.asarray(ridges[np.argmin(costs + _DOUBT * (ridges > ridges[0])[:, None], axis=0)])
