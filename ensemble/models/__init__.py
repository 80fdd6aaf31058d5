"""The built-in forward models. Each is a file with a `build` function, and a line here."""

from collections.abc import Callable

from ensemble.models import ribbon
from ensemble.models.base import Setup
from ensemble.problem.problem import Problem

BUILTINS: dict[str, Callable[[Setup], Problem]] = {"ribbon": ribbon.build}
