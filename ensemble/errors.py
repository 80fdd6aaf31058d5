"""The errors that users meet, and the checks that raise the commonest of them."""

import difflib
import functools
import inspect
import math
import numbers
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# These open the messages of such failures, by which they are known in the file.
GIVEN_UP = "The model was given up"
TIMED_OUT = "The model timed out"
CRASHED = "The model crashed"

KEEPS_ITS_STATE = " It keeps its last good state."


def cannot_write(path: Path, error: OSError) -> str:
    """The message for a results file or its journal."""
    return f"Cannot write to {path}: {error.strerror or error}.{KEEPS_ITS_STATE}"


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause and the place."""


class RowError(InputError):
    """A fault in one observation. A caller who knows where that row came from can tell it `at` that place."""

    def __init__(self, fault: str, row: int | None = None) -> None:
        super().__init__(fault if row is None else f"{fault} at index {row}.")
        self._fault = fault
        self._row = row

    def at(self, place: Callable[[int], str]) -> InputError:
        return self if self._row is None else InputError(f"{self._fault} at {place(int(self._row))}.")


class KeywordError(InputError, TypeError):
    """An unknown keyword. It is a `TypeError` too, as Python's own is."""


class Misuse(BaseException):
    """Raised inside the model, at something that can never work. It ends the run, as bad input."""


class RunError(RuntimeError):
    """The machinery under a run broke: a worker, the scheduler or the disk."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all."""
    lowered = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), lowered, n=1)
    if near:
        return f"Did you mean '{lowered[near[0]]}'?"
    names = list(lowered.values())
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."


def check_keywords(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for keyword in given:
        if keyword not in known:
            raise KeywordError(f"{owner} has no argument '{keyword}'. {suggestion(keyword, known)}")


def checks_keywords(target: F) -> F:
    """Makes a public function or class answer an unknown keyword with the nearest that it knows."""
    function = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        check_keywords(target.__name__, keywords, known)
        return function(*arguments, **keywords)

    if not isinstance(target, type):
        return cast(F, checked)
    target.__init__ = checked  # type: ignore[misc]
    return target


def check_choice(what: str, value: Any, known: Iterable[str]) -> None:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"Unknown {what} {value!r}. {suggestion(str(value), known)}")


def check_count(what: str, value: Any, least: int = 1, most: int = 2**53 - 1) -> int:
    """`value` as an int. A float such as 1e6 will do, if it is whole."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not least <= value <= most:  # type: ignore[operator]
        whole = False
    else:
        whole = float(value).is_integer()
    if not whole:
        raise InputError(f"{what} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def check_path(what: str, value: Any) -> Path:
    if not (isinstance(value, str | os.PathLike) and Path(value).name):
        raise InputError(f"{what} must be the path of a file, not {str(value)!r}.")
    return Path(value).expanduser()


def check_number(what: str, value: Any, low: float = -math.inf, high: float = math.inf, closed: bool = False) -> float:
    """`value` as a finite float between `low` and `high`, which themselves are allowed only if `closed`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    number = float(value)
    if not (low <= number <= high if closed else low < number < high):
        above, below = ("at least", "at most") if closed else ("above", "below")
        limits = [f"{word} {limit:g}" for word, limit in ((above, low), (below, high)) if math.isfinite(limit)]
        raise InputError(f"{what} must be {' and '.join(limits)}, not {number:g}.")
    return number


def check_flag(what: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{what} must be true or false, not {value!r}.")
    return bool(value)


class Interrupted(KeyboardInterrupt):
    """A signal, the only argument, has asked the command to stop."""

    @property
    def status(self) -> int:
        return 128 + int(self.args[0])
