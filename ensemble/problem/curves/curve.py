"""What a formula and a function have in common."""

from collections.abc import Sequence
from typing import Any, Protocol

from ensemble.problem.sets import Sets


class Curve(Protocol):
    """A formula or a function. What `bind` gives has `values`, `differentiable` and `jacobian`."""

    arguments: list[str]
    vectorized: bool

    def bind(self, parameters: Sequence[str], x: Any, size: int, sets: Sets | None, slopes: bool = True) -> Any: ...
