"""The runs of the fit's own model in a forecast: a check of its errors, and if they fail it, draws to replace them."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.objective import Objective
from ensemble.records import Array, Table
from ensemble.results.fit import Fit
from ensemble.run import study
from ensemble.run.sweeps.designs import Design, Rounds
from ensemble.studies import forecasting, refitting
from ensemble.studies.forecasting import Gaussian

_LUCK = 3  # times a negligible change in the cost, by which one run of a noisy model may differ from its mean


class Check(Design):
    """The cost should be a parabola at the points `u`. If it is not, the file gets a /refitted group.

    That has no rows where refitting does not serve: it takes the noise for Gaussian, and the parameters for real.
    """

    def __init__(self, fit: Fit, gaussian: Gaussian, u: Array, level: float, noise: Callable[[], Array]) -> None:
        super().__init__()
        self._fit = fit
        self._gaussian = gaussian
        self._u = u
        self._level = level
        self._noise = noise
        self._found: dict[str, Any] = {}

    def rounds(self, objective: Objective, seed: int) -> Rounds:
        gaussian = self._gaussian
        space = gaussian.space
        runs, rows = yield np.vstack([self._fit.x, space.natural(space.clip(self._u))])
        at_best, *costs = runs["cost"][rows]
        self._check_model(objective, at_best)
        if not gaussian.leaves_box(self._u) and self._is_parabola(np.array(costs)):
            return
        self._found = {"x": np.empty((0, self._fit.x.size)), "solved": np.empty(0, bool)}
        is_gaussian = objective.least_squares and not objective.definition.likelihood
        if space.n > refitting.MOST_PARAMETERS or space.integer.any() or not is_gaussian:
            return
        u, solved = yield from self._refit(objective)
        self._found = {"x": space.natural(u), "solved": solved}

    def products(self, objective: Objective, seed: int, runs: Table) -> dict[str, dict[str, Any]]:
        return {"refitted": self._found} if self._found else {}

    def _check_model(self, objective: Objective, cost: float) -> None:
        """The constant of a preference may have been estimated, and then the table's cost lacks that term."""
        fit = self._fit
        anchor = study.anchor_of(fit, objective, fit.cost, fit.scale.unit)
        slack = anchor.slack + _LUCK * fit.scale.negligible
        offsets = (
            objective.likelihood.searched(cost) - objective.likelihood.searched(one) for one in (fit.cost, fit.misfit)
        )
        if not any(abs(offset) <= slack for offset in offsets):
            raise InputError(
                anchor.message(objective, f"at the best point it gives cost {cost:.8g}, not {fit.cost:.8g}")
            )

    def _is_parabola(self, costs: Array) -> bool:
        gaussian = self._gaussian
        scale = self._fit.scale
        xi = np.linalg.lstsq(gaussian.axes.T, (self._u - gaussian.centre).T)[0]
        rises = (costs - self._fit.cost) * gaussian.z**2 / np.sum(xi**2, axis=0)
        return forecasting.is_parabola(rises, scale.threshold(self._level), scale.negligible)

    def _refit(self, objective: Objective) -> Generator[Array, tuple[Table, slice], tuple[Array, Array]]:
        space = self._gaussian.space
        rounds = refitting.refitted(self._gaussian, self._noise())
        u = next(rounds)
        runs, rows = yield np.vstack([self._fit.x, space.natural(u)])
        best, *around = _vectors(objective, runs, rows)
        r = np.array(around)
        while np.isfinite(best).all():
            _, (changes,) = objective.likelihood.information(best[None], (r - best)[None])
            try:
                u = rounds.send(changes)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]
            r = _vectors(objective, *(yield space.natural(u)))
        return np.empty((0, space.n)), np.empty(0, bool)


def _vectors(objective: Objective, runs: Table, rows: slice) -> Array:
    """Those that the methods carry: the data's residuals, and the priors'."""
    u = objective.space.coordinates(runs["x"][rows])
    if not runs["outputs"].size:
        return np.full((len(u), 1), np.nan)
    r = objective.data_vector(u, np.array(runs["outputs"][rows]))
    return np.hstack([r, objective.priors.residuals(u)]) if objective.priors.size else r
