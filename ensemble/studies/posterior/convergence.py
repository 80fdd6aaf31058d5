"""Whether a sample has converged: of a few long chains, of many short ones, or of weighted points.

Long chains are shaped (chains, draws), and have an R̂ and an effective sample size.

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

# The customary limits.
HIGHEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 400
HEAVY_TAIL = 0.7  # of the Pareto k
RUN_OFF = 1e7  # standard errors, which hardly any sample of even a Cauchy distribution reaches

_UNSEEN = 0.1  # tuned: the rms miss in the log integral, on long ridges and on models with a term too many
_EDGE = 1e-12  # of a rank, whose normal score is then finite
_LEAST_TAIL = 5  # weights
_PRIOR_K, _PRIOR_COUNT = 0.5, 10  # as in the reference, k is drawn toward the first, as by so many weights
_LEAST_LOG_POWER = -200.0  # Costs of up to 1e80 are flattened by it.
_BISECTIONS = 16  # which find a power to 0.3%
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


def crossings(chains: Array) -> float:
    """The independent draws that each of many short chains is worth, in its worst column: (chains, states, columns).

    That is the variance of all the states, over that of the chains' means.
    """
    z = _scores_by_column(chains)
    return float(np.nan_to_num(z.var(axis=(0, 1)) / z.mean(axis=1).var(axis=0)).min())


def disagreement(chains: Array) -> float:
    """The most standard errors by which a mean or a spread differs between two halves: of the chains, or of time."""
    z = _scores_by_column(chains)
    z = np.concatenate([z, np.abs(z)], axis=2)
    these, those = np.split(z.mean(axis=1), 2)
    early, late = (half.mean(axis=1) for half in np.split(z, 2, axis=1))
    return max(
        float(np.max(np.abs(d.mean(axis=0)) / d.std(axis=0) * len(d) ** 0.5)) for d in (these - those, late - early)
    )


def _scores_by_column(chains: Array) -> Array:
    """Without the cost, which comes last, if that has no spread."""
    columns = [_normal_scores(column) for column in np.moveaxis(chains, 2, 0)]
    return np.stack(columns if columns[-1].var() > _NO_VARIANCE else columns[:-1], axis=2)


def worth(log_weights: Array) -> float:
    """The independent draws that weighted ones are worth: Kish's (Σw)²/Σw²."""
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return float(np.nan_to_num(weights.sum() ** 2 / (weights @ weights)))


def worth_for_quantiles(u: Array, weights: Array) -> float:
    """The same for the worst coordinate, 1/Σw²z² with its normal scores z. Great weights in a tail lower it."""
    from scipy.special import ndtri

    w = weights[weights > 0][u[weights > 0].argsort(axis=0)]
    z = ndtri(np.clip(w.cumsum(axis=0) - w / 2, _EDGE, 1 - _EDGE))
    return float(np.nan_to_num(np.sum(w * z**2, axis=0) / np.sum((w * z) ** 2, axis=0)).min())


def with_unseen(error: float, efficiency: float) -> float:
    """The error of a log integral. No draw tells of weight that none has reached, and a poor proposal misses more."""
    return float(np.hypot(error, _UNSEEN * (1 - efficiency) ** 2))


def flattening(log_weights: Array, least: float) -> float:
    """The greatest power, up to 1, at which the weights are worth so many draws."""
    low, high = _LEAST_LOG_POWER, 0.0
    if worth(log_weights) >= least:
        return 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if worth(np.exp(middle) * log_weights) >= least else (low, middle)
    return float(np.exp(low))


def pareto_k(log_weights: Array) -> float:
    """The shape of a generalised Pareto distribution, fitted to the largest weights. They have 1/k finite moments.

    Reference: `_gpdfit` in `arviz.stats.stats`, after Zhang and Stephens (2009), and Vehtari, Simpson, Gelman, Yao and
    Gabry, "Pareto smoothed importance sampling" (arXiv:1507.02646).
    """
    count = int(np.ceil(min(log_weights.size / 5, 3 * log_weights.size**0.5)))
    largest = np.exp(np.sort(log_weights)[-count - 1 :] - log_weights.max(initial=-np.inf))
    tail = largest[largest > largest[:1]] - largest[:1]
    if tail.size < _LEAST_TAIL:
        return np.inf
    steps = 30 + int(tail.size**0.5)
    quartile = tail[int(tail.size / 4 + 0.5) - 1]
    b = 1 / tail[-1] + (1 - np.sqrt(steps / (np.arange(steps) + 0.5))) / (3 * quartile)
    k = np.log1p(-b[:, None] * tail).mean(axis=1)
    fit = tail.size * (np.log(-b / k) - k - 1)
    k = np.log1p(-np.average(b, weights=np.exp(fit - fit.max())) * tail).mean()
    return float((tail.size * k + _PRIOR_COUNT * _PRIOR_K) / (tail.size + _PRIOR_COUNT))
