"""Ensemble: a parallel global optimiser for fitting models to data.

The names listed in `__all__` are the public surface. The subpackages, and attributes that begin with an underscore, are
private. Names are imported on first use, so that the command answers `--help` at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ensemble.backends.launcher import end_job_on_error as _end_job_on_error
from ensemble.version import __version__

if TYPE_CHECKING:
    from ensemble.api import fit, load, solve
    from ensemble.errors import InputError, RunError
    from ensemble.problem.observations import Observations
    from ensemble.problem.parameter import Parameter
    from ensemble.problem.problem import Problem
    from ensemble.search.annealing import Annealing, Hybrid
    from ensemble.search.auto import Auto
    from ensemble.search.multistart import Multistart
    from ensemble.search.single import Marquardt
    from ensemble.search.stop import Stop
    from ensemble.store.result import Result

_HOMES = {
    "api": ("fit", "load", "solve"),
    "errors": ("InputError", "RunError"),
    "problem.observations": ("Observations",),
    "problem.parameter": ("Parameter",),
    "problem.problem": ("Problem",),
    "search.annealing": ("Annealing", "Hybrid"),
    "search.auto": ("Auto",),
    "search.multistart": ("Multistart",),
    "search.single": ("Marquardt",),
    "search.stop": ("Stop",),
    "store.result": ("Result",),
}

__all__ = [
    "Annealing", "Auto", "Hybrid", "InputError", "Marquardt", "Multistart", "Observations", "Parameter", "Problem",
    "Result", "RunError", "Stop", "__version__", "fit", "load", "solve",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(importlib.import_module(f"ensemble.{home}"), name))
    raise AttributeError(f"module 'ensemble' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__


_end_job_on_error()
