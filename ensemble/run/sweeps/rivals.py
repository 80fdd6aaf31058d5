"""What a fit leaves open beyond its errors: other minima, and directions that the data cannot see."""

import numpy as np

from ensemble.problem.space import Space
from ensemble.records import Array, Table, join, length, take
from ensemble.results.fit import Fit
from ensemble.studies import forecasting

_MOST_RIVALS = 50
_APART = 4  # standard errors in some parameter, for an end to be a twin of the best fit, and not that fit itself


def rivals_of(fit: Fit, level: float) -> Table:
    """The `x` and `cost` of other minima that the data cannot rule out, and of the best one's twins.

    A twin has the same residuals, as a source's mirror image has, so it counts as the same minimum. It is a rival only
    in parameters that the user has bounded. In others, it is a sign or a phase that convention settles.
    """
    minima = {key: fit.contents.groups["minima"][key] for key in ("x", "cost")}
    if fit.inversion:
        return take(minima, slice(0))
    rivals = [take(minima, fit.rival_rows(level)[:_MOST_RIVALS])]
    ends = take({key: fit.starts[key] for key in minima}, fit.starts["minimum"] == 0)
    is_bounded = np.isfinite(fit.declared["low"]) | np.isfinite(fit.declared["high"])
    reach = _APART * np.where(np.isin(np.arange(fit.x.size), fit.free), fit.standard_errors, np.nan)
    is_apart = np.abs(ends["x"] - fit.x) > reach
    ends = take(ends, is_apart.any(axis=1) & ~(is_apart & ~is_bounded).any(axis=1))
    while length(ends) and len(rivals) <= _MOST_RIVALS:
        rivals.append(take(ends, [ends["cost"].argmin()]))
        ends = take(ends, (np.abs(ends["x"] - rivals[-1]["x"]) > reach).any(axis=1))
    return join(rivals)


def seen_and_unseen(fit: Fit, space: Space) -> tuple[Array, Array]:
    """The axes of the errors, and the directions that have none: as rows, in search coordinates."""
    if fit.ensemble is not None or not fit.has_covariance:
        return np.empty((0, space.n)), np.empty((0, space.n))
    slope = space.slope(fit.x)
    if determined := fit.contents.groups.get("determined"):
        axes, directions = (determined[key][:, space.free] / slope for key in ("axes", "null_space"))
        return axes, directions
    covariance = fit.covariance_of(space.free) / np.outer(slope, slope)
    return forecasting.principal_axes(covariance), np.eye(space.n)[np.isnan(covariance.diagonal())]
