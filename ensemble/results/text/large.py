"""The tables of a summary that must fit one screen, however many the parameters and the observations."""

import json

import numpy as np

from ensemble.records import Array
from ensemble.results.fit import Fit
from ensemble.results.text.blocks import Block, Grid
from ensemble.results.text.number_format import number, value_and_error

_EXTREMES = 4  # parameters at each end
_MOST_GROUPS = 6
_SIGMAS_IN_BOX = 4


def extremes_table(fit: Fit) -> list[Block]:
    """The most and the least determined parameters, by their errors over their prior's, their range or their value."""
    if not fit.has_covariance:
        return []
    shares = _relative_errors(fit)
    order = np.argsort(np.nan_to_num(shares, nan=np.inf), kind="stable")
    rows = [["", "parameter", "value", "error", "relative" if fit.ensemble is None else "over the prior's"]]
    for title, chosen in (
        ("most determined", order[:_EXTREMES]),
        ("least determined", order[_EXTREMES:][::-1][:_EXTREMES]),
    ):
        for i, j in zip(chosen, fit.free[chosen], strict=True):
            value, error = value_and_error(fit.x[j], fit.standard_errors[j])
            rows.append(
                [
                    title if i == chosen[0] else "",
                    fit.names[j],
                    value,
                    error.replace("nan", "-"),
                    number(shares[i], ".2g"),
                ]
            )
    return [Grid(rows, "<<>>>")]


def groups_table(fit: Fit) -> list[Block]:
    """The groups of observations with the greatest misfit."""
    size = fit.attributes["observations"]
    if fit.inversion:
        names, groups = fit.inversion["group_name"], fit.inversion["group_of_row"]
    elif "group_names" in fit.settings:
        names, groups = np.unique(np.repeat(*_recorded_groups(fit)), return_inverse=True)
    elif "sets" in fit.data:
        names, groups = fit.data["sets"]["label"], np.resize(fit.data["sets"]["of_row"], size)
    else:
        groups = fit.data.get("group", np.zeros(size, int))
        names = [f"group {i + 1}" for i in range(groups.max(initial=0) + 1)]
    counts = np.bincount(groups, fit.data["weight"] > 0 if fit.data else None)
    is_all = fit.inversion.get("ending") == "once"  # The table is then all that the run was for.
    most = len(names) if is_all else _MOST_GROUPS
    if np.count_nonzero(counts) < 2 - is_all:
        return []
    is_dropped = fit.inversion.get("conflicts", False) & ~fit.inversion.get("is_data", np.True_)
    misfits = np.bincount(groups, fit.residuals[:size] ** 2 * ~is_dropped)
    order = [i for i in np.argsort(-misfits, kind="stable") if counts[i]]
    rows = [[str(names[i]), f"{counts[i]:,.0f}", f"{misfits[i]:.5g}"] for i in order[:most]]
    if rest := order[most:]:
        rows.append([f"{len(rest):,} more", f"{counts[rest].sum():,.0f}", f"{misfits[rest].sum():.5g}"])
    return [Grid([["group", "observations", "phi" if is_all else "misfit"], *rows], "<>")]


def _recorded_groups(fit: Fit) -> tuple[list[str], list[int]]:
    """Their names and lengths, for each run of observations in one group."""
    runs = json.loads(fit.settings["group_names"])
    return [name for name, _ in runs], [count for _, count in runs]


def _relative_errors(fit: Fit) -> Array:
    """Of the free parameters, in search coordinates."""
    if "spread" in fit.inversion:
        return np.asarray(fit.inversion["spread"] / np.maximum(fit.inversion["prior_spread"], 1e-300))
    x, low, high, log = (values[fit.free] for values in (fit.x, *(fit.declared[key] for key in ("low", "high", "log"))))
    with np.errstate(all="ignore"):
        errors = fit.standard_errors[fit.free] / np.where(log, np.log(10) * x, 1.0)
        width = np.where(log, np.log10(high / low), high - low) / _SIGMAS_IN_BOX
        usual = np.where(np.isfinite(width), width, np.where(log, 1.0, np.abs(x)))
        return np.asarray(errors / fit.inversion.get("prior_spread", usual))
