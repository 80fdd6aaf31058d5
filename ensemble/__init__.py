"""Ensemble: a parallel global optimiser for fitting models to data.

The names listed in `__all__` are the public surface. The subpackages, and attributes that begin with an underscore, are
private. Names are imported on first use, so that the command answers `--help` at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ensemble.backends.mpi.launcher import end_job_on_error as _end_job_on_error
from ensemble.version import __version__

if TYPE_CHECKING:
    from ensemble import plot
    from ensemble.api import (
        compare,
        fit,
        fit_each,
        forecast,
        load,
        merge,
        pest,
        petab,
        profile,
        sample,
        sensitivity,
        solve,
        sweep,
    )
    from ensemble.engine.stopping import Stop
    from ensemble.errors import InputError, RunError
    from ensemble.formats.programs.program import Program
    from ensemble.host.identity import worker
    from ensemble.methods.annealing import Annealing, Hybrid
    from ensemble.methods.auto import Auto
    from ensemble.methods.inversion import Regularized, Smoother
    from ensemble.methods.local.descent import Descent
    from ensemble.methods.local.marquardt import Marquardt
    from ensemble.methods.local.nelder_mead import NelderMead
    from ensemble.methods.multistart import Multistart
    from ensemble.methods.random_search import RandomSearch, TwoStage
    from ensemble.methods.subspaces import Subspaces
    from ensemble.problem.observations import Observations
    from ensemble.problem.parameter import Parameter
    from ensemble.problem.priors import Preference, Prior
    from ensemble.problem.problem import Problem
    from ensemble.results.result import Result
    from ensemble.run.asking.ask_tell import AskTell
    from ensemble.scipy_style import curve_fit

_HOMES = {
    "api": (
        "compare",
        "fit",
        "fit_each",
        "forecast",
        "load",
        "merge",
        "pest",
        "petab",
        "profile",
        "sample",
        "sensitivity",
        "solve",
        "sweep",
    ),
    "errors": ("InputError", "RunError"),
    "formats.programs.program": ("Program",),
    "engine.stopping": ("Stop",),
    "host.identity": ("worker",),
    "methods.annealing": ("Annealing", "Hybrid"),
    "methods.auto": ("Auto",),
    "methods.inversion": ("Regularized", "Smoother"),
    "methods.local.descent": ("Descent",),
    "methods.local.marquardt": ("Marquardt",),
    "methods.local.nelder_mead": ("NelderMead",),
    "methods.multistart": ("Multistart",),
    "methods.random_search": ("RandomSearch", "TwoStage"),
    "methods.subspaces": ("Subspaces",),
    "problem.priors": ("Preference", "Prior"),
    "problem.observations": ("Observations",),
    "problem.parameter": ("Parameter",),
    "problem.problem": ("Problem",),
    "results.result": ("Result",),
    "run.asking.ask_tell": ("AskTell",),
    "scipy_style": ("curve_fit",),
}

__all__ = [
    "Annealing", "AskTell", "Auto", "Descent", "Hybrid", "InputError", "Marquardt", "Multistart", "NelderMead",
    "Observations", "Parameter", "Preference", "Prior", "Problem", "Program", "RandomSearch", "Regularized", "Result",
    "RunError", "Smoother", "Stop", "Subspaces", "TwoStage", "__version__", "compare", "curve_fit", "fit", "fit_each",
    "forecast", "load", "merge", "pest", "petab", "plot", "profile", "sample", "sensitivity", "solve", "sweep",
    "worker",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("ensemble.plot")
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(f"ensemble.{home}"), name))
    raise AttributeError(f"module 'ensemble' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__


_end_job_on_error()
