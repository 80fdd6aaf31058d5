"""The distributions that PEtab has for priors, by the names of version 1 where it has them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats


class Distribution(NamedTuple):
    """Its functions take the numbers that PEtab gives a prior."""

    numbers: str  # their names, as in a table's cell
    is_positive: bool
    distribution: Callable[..., Any]  # SciPy's
    mode: Callable[..., float]
    # log(density) of x, less a constant. SciPy's is a hundred times slower, and for Laplace's underflows in the tails.
    log_kernel: Callable[..., float]


def _gamma(numbers: str, shape_and_scale: Callable[..., tuple[float, float]]) -> Distribution:
    """Or one of its special cases."""

    def distribution(*given: float) -> Any:
        shape, scale = shape_and_scale(*given)
        return stats.gamma(shape, scale=scale)

    def mode(*given: float) -> float:
        shape, scale = shape_and_scale(*given)
        return max(shape - 1, 0) * scale

    def log_kernel(x: float, *given: float) -> float:
        shape, scale = shape_and_scale(*given)
        return float((shape - 1) * np.log(x) - x / scale)

    return Distribution(numbers, True, distribution, mode, log_kernel)


DISTRIBUTIONS = {
    "uniform": Distribution(
        "low;high", False, lambda a, b: stats.uniform(a, b - a), lambda a, b: a, lambda x, a, b: 0.0
    ),
    "log-uniform": Distribution("low;high", True, stats.loguniform, lambda a, b: a, lambda x, a, b: -np.log(x)),
    "normal": Distribution(
        "mean;deviation", False, stats.norm, lambda m, s: m, lambda x, m, s: -(((x - m) / s) ** 2) / 2
    ),
    "laplace": Distribution("location;scale", False, stats.laplace, lambda m, s: m, lambda x, m, s: -abs(x - m) / s),
    "cauchy": Distribution(
        "location;scale", False, stats.cauchy, lambda m, s: m, lambda x, m, s: -2 * np.log(np.hypot(x - m, s))
    ),
    "logNormal": Distribution(
        "mean;deviation",
        True,
        lambda m, s: stats.lognorm(s, scale=np.exp(m)),
        lambda m, s: np.exp(m - s * s),
        lambda x, m, s: -(((np.log(x) - m) / s) ** 2) / 2 - np.log(x),
    ),
    "logLaplace": Distribution(
        "location;scale",
        True,
        lambda m, s: stats.loglaplace(1 / s, scale=np.exp(m)),
        lambda m, s: np.exp(m) if s <= 1 else 0.0,
        lambda x, m, s: -abs(np.log(x) - m) / s - np.log(x),
    ),
    "gamma": _gamma("shape;scale", lambda shape, scale: (shape, scale)),
    "chisquare": _gamma("degrees", lambda degrees: (degrees / 2, 2)),
    "exponential": _gamma("scale", lambda scale: (1, scale)),
    "rayleigh": Distribution(
        "scale", True, lambda s: stats.rayleigh(scale=s), lambda s: s, lambda x, s: np.log(x) - (x / s) ** 2 / 2
    ),
}
