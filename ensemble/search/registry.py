"""The methods, by name."""

from typing import Any

from ensemble.errors import check_choice
from ensemble.search.annealing import Annealing, Hybrid
from ensemble.search.auto import Auto
from ensemble.search.multistart import Multistart
from ensemble.search.random import RandomSearch, TwoStage
from ensemble.search.single import LOCAL_METHODS
from ensemble.search.strategy import Method
from ensemble.search.subspaces import Subspaces

_GLOBAL: tuple[type[Method], ...] = Auto, Multistart, Annealing, Hybrid, RandomSearch, TwoStage, Subspaces
METHODS: dict[str, type[Method]] = {kind._name: kind for kind in (*_GLOBAL, *LOCAL_METHODS.values())}


def make_method(name: str, settings: dict[str, Any] | None = None) -> Method:
    check_choice("method", name, METHODS)
    return METHODS[name]._make(settings or {})
