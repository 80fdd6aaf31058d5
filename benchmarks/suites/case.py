"""One blind fitting problem: a residual function, a box, and nothing else."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares


@dataclass
class Case:
    name: str
    residuals: Callable[[np.ndarray], np.ndarray]  # one point (n,) -> residuals (m,)
    bounds: np.ndarray  # (n, 2)
    best: float  # lowest known sum of squares

    @property
    def n(self) -> int:
        return len(self.bounds)

    @property
    def target(self) -> float:
        return self.best * 1.001 + 1e-14


def synthetic(name, predict, truth, bounds, sigma, relative=False) -> Case:
    """Noisy data from `truth`; the best cost is that of a local fit started at the truth."""
    truth, bounds = np.array(truth, float), np.array(bounds, float)
    clean = predict(truth)
    scale = sigma * np.abs(clean) if relative else sigma
    data = clean + scale * np.random.default_rng(sum(name.encode())).standard_normal(clean.shape)

    def residuals(p):
        return (predict(p) - data) / scale

    fit = least_squares(residuals, truth, bounds=bounds.T, x_scale="jac", ftol=1e-12, xtol=1e-12, gtol=1e-12)
    return Case(name, residuals, bounds, 2 * fit.cost)


def with_known_costs(lowest: dict[Callable, float]) -> list[Case]:
    """From functions that each give the residual function and the box, and name their case."""
    made = [(make.__name__, *make(), best) for make, best in lowest.items()]
    return [Case(name, f, np.array(box, float), best) for name, f, box, best in made]
