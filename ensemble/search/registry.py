"""The methods, by name."""

from dataclasses import fields
from typing import Any

from ensemble.errors import InputError, check_choice, suggestion
from ensemble.search.annealing import Annealing, Hybrid
from ensemble.search.auto import Auto
from ensemble.search.multistart import Multistart
from ensemble.search.single import Marquardt
from ensemble.search.strategy import Method

METHODS: dict[str, type[Method]] = {kind._name: kind for kind in (Auto, Multistart, Annealing, Hybrid, Marquardt)}


def make_method(name: str, settings: dict[str, Any] | None = None) -> Method:
    check_choice("method", name, METHODS)
    known = [field.name for field in fields(METHODS[name])]
    for key in settings or {}:
        if key not in known:
            raise InputError(f"The method '{name}' has no setting '{key}'. {suggestion(key, known)}")
    return METHODS[name](**settings or {})
