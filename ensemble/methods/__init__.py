"""All the methods that a user can name, each with its settings, its strategy and its steps together.

Every module or package in this folder, and in `local/`, is imported when a method is looked up by name. So a new method
is one new file, and there is no list to add it to. docs/architecture.md has a worked example.
"""

import functools
import importlib
import pkgutil
from typing import Any

from ensemble.engine.method import METHODS, Method, Settings
from ensemble.errors import check_choice
from ensemble.problem.objective import Objective
from ensemble.problem.problem import MOST_DENSE


@functools.cache
def _import_all() -> None:
    for package in __name__, f"{__name__}.local":
        for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
            importlib.import_module(f"{package}.{module.name}")


def all_methods() -> dict[str, type[Method[Any]]]:
    """By name, in alphabetical order."""
    _import_all()
    return dict(sorted(METHODS.items()))


def make_settings(name: str, given: dict[str, Any] | None = None) -> Settings:
    """From a method's name, and the keys of a campaign."""
    methods = all_methods()
    check_choice("method", name, methods)
    return methods[name].make_settings(given or {})


def default_method(objective: Objective) -> str:
    """Only the smoother takes a field of very many free parameters. Data sets are no field, and have no prior."""
    return "smoother" if objective.space.n > MOST_DENSE and objective.info.sets is None else "auto"
