"""Global sensitivity: how much each of n parameters moves an output f, over the whole prior.

Both methods run the model in stars. A star is a point a of the unit cube, and the n points aⱼ that have coordinate j
from a second point b. For Sobol's indices, b is run too. With V the variance of f, and f less its mean,

    first order    Sⱼ = mean of f(b)·(f(aⱼ) − f(a)), over V       the share of V that is due to j alone
    total          Tⱼ = mean of (f(aⱼ) − f(a))²/2, over V         the share in which j has any part

For Morris's screening, (f(aⱼ) − f(a))/(bⱼ − aⱼ) is an elementary effect. μ is their mean, μ* that of their sizes, and σ
their standard deviation. There, b lies a quarter to three quarters of the cube from a: a short step would magnify
noise, and one of a fixed length would miss an effect of that period.

Each mean is over the stars in which its own runs worked. So a failed run costs only the terms that it is in, and a
parameter with no effect still gets exactly zero. The intervals come from resampling whole stars.

The estimators are those of Saltelli and others (Comput. Phys. Commun. 181, 259) and Jansen, and the stars for Morris
are Campolongo, Saltelli and Cariboni's (182, 978). Reference: `scipy.stats.sobol_indices`, which takes no failed run.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ensemble.engine.leg import Purpose, stream
from ensemble.records import Array

LEVEL = 0.95  # of the intervals
FEWEST_STARS = 4  # A bootstrap of fewer says nothing.
MOST_PARAMETERS = 10_000  # Sobol's sequence is known for 21,201 dimensions, and a star takes two for each.
_RESAMPLES = 200  # enough to place the ends of an interval to a tenth of its half-width
_MOST_UNITS = 8192  # that are resampled: beyond so many stars, each is a run of them
_SHORTEST_STEP = 0.25
_BLOCK = 4_000_000  # numbers that are worked on at once

Mean = Callable[[Array], Array]  # from terms, (stars, ...), to their mean in each resample, (resamples, ...)


def _sobol(f: Array, steps: Array, mean: Mean) -> dict[str, Array]:
    at_a, at_b = f[:, :1], f[:, -1:]
    centre = np.nanmean(f[:, [0, -1]], axis=(0, 1))
    a = at_a - centre
    b = at_b - centre
    variance = (mean(a**2) + mean(b**2)) / 2 - ((mean(a) + mean(b)) / 2) ** 2
    is_constant = ~(np.nanmax(f, axis=(0, 1)) > np.nanmin(f, axis=(0, 1)))
    variance = np.where(is_constant, np.inf, variance)
    change = f[:, 1:-1] - at_a
    return {"first": mean(b * change) / variance, "total": mean(change**2) / 2 / variance}


def _morris(f: Array, steps: Array, mean: Mean) -> dict[str, Array]:
    effects = (f[:, 1:] - f[:, :1]) / steps[:, :, None]
    count = np.isfinite(effects).sum(axis=0)
    offsets = effects - np.nanmean(effects, axis=0)
    variance = np.maximum(mean(offsets**2) - mean(offsets) ** 2, 0) * count / (count - 1)
    return {"mu_star": mean(np.abs(effects)), "mu": mean(effects), "sigma": np.sqrt(variance)}


class Kind(NamedTuple):
    runs_b: bool
    usual_stars: int
    estimate: Callable[[Array, Array, Mean], dict[str, Array]]

    def star_size(self, n: int) -> int:
        return n + 1 + self.runs_b


# The usual sizes give Sobol's indices to about 0.05, and rank parameters whose effects differ by half.
KINDS = {"sobol": Kind(True, 1024, _sobol), "morris": Kind(False, 32, _morris)}


def _ends(kind: Kind, n: int, stars: int, seed: int) -> tuple[Array, Array]:
    from scipy.stats import qmc

    cube = qmc.Sobol(2 * n, seed=stream(seed, 0)).random_base2((stars - 1).bit_length())[:stars]
    a, b = cube[:, :n], cube[:, n:]
    return a, b if kind.runs_b else (a + _SHORTEST_STEP + (1 - 2 * _SHORTEST_STEP) * b) % 1


def design(kind: Kind, n: int, stars: int, seed: int) -> Array:
    """Points of the unit cube, star by star. The first stars are the same however many there are."""
    a, b = _ends(kind, n, stars, seed)
    is_from_b = np.vstack([np.zeros(n, bool), np.eye(n, dtype=bool), np.ones(n, bool)])[: kind.star_size(n)]
    return np.where(is_from_b, b[:, None], a[:, None]).reshape(-1, n)


def indices(kind: Kind, n: int, seed: int, outputs: Array, failed: Array) -> dict[str, Array]:
    """By name, (3, parameters, outputs): the estimates, and the low and the high ends of their intervals."""
    stars = len(failed) // kind.star_size(n)
    a, b = _ends(kind, n, stars, seed)
    rng = stream(seed, 0, Purpose.ABSORBING)
    units = min(stars, _MOST_UNITS)
    firsts = np.arange(units) * stars // units
    weights = np.vstack([np.ones(units), rng.multinomial(units, np.full(units, 1 / units), _RESAMPLES)])

    def mean(terms: Array) -> Array:
        flat = terms.reshape(stars, -1)
        worked = ~np.isnan(flat)
        sums, counts = (
            weights @ np.add.reduceat(one, firsts, dtype=float) for one in (np.where(worked, flat, 0), worked)
        )
        return np.asarray(sums / counts).reshape(-1, *terms.shape[1:])

    width = max(_BLOCK // max(len(failed), n * _RESAMPLES), 1)
    parts = []
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        for first in range(0, outputs.shape[1], width):
            block = outputs[:, first : first + width]
            f = np.where(failed[:, None] | ~np.isfinite(block), np.nan, block).reshape(stars, kind.star_size(n), -1)
            parts.append({name: _with_interval(found) for name, found in kind.estimate(f, b - a, mean).items()})
    return {name: np.concatenate([part[name] for part in parts], axis=2) for name in parts[0]}


def _with_interval(found: Array) -> Array:
    """From the estimate, followed by those of the resamples. One that drew no working run counts as the estimate."""
    resampled = np.where(np.isnan(found[1:]), found[0], found[1:])
    return np.array([found[0], *np.quantile(resampled, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)])
