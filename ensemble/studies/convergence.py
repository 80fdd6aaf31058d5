"""Whether Markov chains have converged: R̂, and the effective sample size. Draws are shaped (chains, draws).

Each chain is split in two, so that one which drifts disagrees with itself. Each of the S draws is then replaced by the
normal score of its rank, z = Φ⁻¹((rank − 3/8)/(S + 1/4)), so that heavy tails do no harm. For half-chains of n draws,
let W be the mean of their variances, B the variance of their means, and c(t) their mean autocovariance at lag t. Then

    V = W·(n − 1)/n + B          R̂ = √(V/W)
    ρ(t) = 1 − (W − c(t))/V      ESS = S/τ, with the autocorrelation time τ = 2·Σρ(t) − 1, summed from t = 0

Reference: `_rhat_rank` and `_ess` in `arviz.stats.diagnostics`. They follow Vehtari, Gelman, Simpson, Carpenter and
Bürkner, "Rank-normalization, folding, and localization" (arXiv:1903.08008).
"""

import numpy as np

from ensemble.records import Array

_RANK_OFFSET = 3 / 8  # Blom's, as in the reference
_NO_VARIANCE = 1e-20  # Normal scores have a variance near 1. One below this is the rounding of chains that never moved.


def r_hat(draws: Array) -> float:
    """The worse of those for the middle and for the spread. Near 1, the chains agree."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves))
    return max(_scale_reduction(_normal_scores(halves)), _scale_reduction(_normal_scores(folded)))


def effective_size(draws: Array) -> float:
    """Of the bulk. Autocorrelations are summed in pairs, for as long as those are positive and falling (Geyer)."""
    z = _normal_scores(_split(draws))
    n = z.shape[1]
    spectrum = np.fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * n)  # padded, so that no lag wraps around
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :n].mean(axis=0) / n
    within = autocovariance[0] * n / (n - 1)
    total = autocovariance[0] + z.mean(axis=1).var(ddof=1)
    if not total > 0:  # Every draw is the same.
        return 1.0
    rho = 1 - (within - autocovariance) / total
    rho[0] = 1.0
    pairs = np.minimum.accumulate(rho[: n - 1 : 2] + rho[1::2])
    autocorrelation_time = 2 * pairs[pairs > 0].sum() - 1
    shortest_time = 1 / np.log10(z.size)  # as in the reference: chains that alternate would give almost zero
    return float(z.size / max(autocorrelation_time, shortest_time))


def ranks(values: Array) -> Array:
    """From 1, with ties sharing their mean."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[index])


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    from scipy.special import ndtri

    rank = ranks(draws.ravel()).reshape(draws.shape)
    return np.asarray(ndtri((rank - _RANK_OFFSET) / (draws.size + 1 - 2 * _RANK_OFFSET)))


def _scale_reduction(z: Array) -> float:
    """R̂ = √(V/W)."""
    n = z.shape[1]
    within = z.var(axis=1, ddof=1).mean()
    between = z.mean(axis=1).var(ddof=1)
    return float(np.sqrt((n - 1) / n + between / within)) if within > _NO_VARIANCE else np.inf
