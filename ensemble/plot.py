"""Plots of a `Result`. They need only what its file holds.

Each is `plot(result, ax=None)`, and returns the matplotlib axes that it drew on. A plot with several panels cuts them
from the place of a single `ax`, or takes an array of as many. One that does not apply to the run raises `InputError`.
"""

from ensemble.analysis.plots.annealing import chain, swaps
from ensemble.analysis.plots.curve import fit
from ensemble.analysis.plots.landscape import path
from ensemble.analysis.plots.search import costs, failures, progress, spread, workers
from ensemble.analysis.plots.site import site_map
from ensemble.analysis.plots.uncertainty import corner, profiles

__all__ = [
    "chain", "corner", "costs", "failures", "fit", "path", "profiles", "progress", "site_map", "spread", "swaps",
    "workers",
]  # fmt: skip
