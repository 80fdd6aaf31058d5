"""What a model is seen to do, beside giving its output, during the runs that compare workers."""

import builtins
import contextlib
import functools
import io
import os
import platform
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.host import identity, processes

_GPUS = "/dev/nvidia", "/dev/kfd", "/dev/dri"  # NVIDIA's, AMD's and Intel's


@dataclass
class SideEffects:
    """Attributes:
    rewritten: The files that it wrote afresh from Python.
    asked: Whether it has called `worker`.
    equipped: Whether it has a GPU or ranks, which a run in the user's process would take from it, or lack.
    arithmetic: The processor's kind and features, and NumPy's version. Where they are equal, so is rounding.
    began, ended: The times of day.
    """

    rewritten: set[str] = field(default_factory=set)
    asked: bool = False
    equipped: bool = False
    arithmetic: str = ""
    began: float = 0.0
    ended: float = 0.0

    def add(self, other: "SideEffects") -> None:
        self.rewritten |= other.rewritten
        self.asked |= other.asked
        self.equipped |= other.equipped


_watching: list[SideEffects] = []


@contextlib.contextmanager
def watched() -> Iterator[SideEffects]:
    features = np.show_config("dicts").get("SIMD Extensions", {}).get("found")
    side_effects = SideEffects(arithmetic=f"{sys.platform} {platform.machine()} {features} {np.__version__}")
    _watching.append(side_effects)
    side_effects.began = time.time()
    try:
        with processes.changed(_opening_noted):
            yield side_effects
    finally:
        side_effects.ended = time.time()
        _watching[:] = [other for other in _watching if other is not side_effects]
        side_effects.asked |= identity.was_asked()
        side_effects.equipped |= identity.ranks() > 1 or _holds_gpu()


def _holds_gpu() -> bool:
    """As far as Linux tells."""
    with contextlib.suppress(OSError):
        return any(os.path.realpath(file).startswith(_GPUS) for file in os.scandir("/proc/self/fd"))
    return False


@contextlib.contextmanager
def _opening_noted() -> Iterator[None]:
    """An audit hook would see a little more, but can never be removed from the user's process."""
    former = builtins.open, io.open
    if not isinstance(io.open, functools.partial):
        builtins.open = io.open = functools.partial(_open, io.open)  # type: ignore[assignment]
    yield
    builtins.open, io.open = former


def _open(opener: Callable[..., Any], /, file: Any, mode: str = "r", *arguments: Any, **keywords: Any) -> Any:
    if _watching and "w" in mode and isinstance(file, str | os.PathLike):
        path = os.path.abspath(os.fsdecode(file))
        if path != os.path.abspath(os.devnull):
            for side_effects in _watching:
                side_effects.rewritten.add(path)
    return opener(file, mode, *arguments, **keywords)
