"""Holding signals back while the state is half changed, so that what is saved afterwards is always whole.

A signal's handler raises its exception between any two lines of Python. That is let happen only in the user's code,
which may never return, and while a back end starts. Dask and MPI are otherwise left to finish a short wait, since
they cannot clean up after an exception from nowhere.
"""

import signal
import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

# Grid Engine and LSF warn of a time limit by SIGUSR2, and a limit on processor time sends SIGXCPU.
_NAMES = "SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGHUP"
STOPPING = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]

_shield: ContextVar["Shield | None"] = ContextVar("shield", default=None)  # the innermost: a model may run a fit too


def exposed(function: Callable[..., T], *arguments: Any) -> T:
    """Calls it with the shield open, if there is one."""
    shield = _shield.get()
    return function(*arguments) if shield is None else shield.exposed(function, *arguments)


def hush_finalisers() -> None:
    """Python drops an exception that is raised in a `__del__`, and prints its traceback. Not so for interruptions."""
    former = sys.unraisablehook

    def hook(unraisable: Any) -> None:
        if not isinstance(unraisable.exc_value, KeyboardInterrupt):
            former(unraisable)

    sys.unraisablehook = hook


class Shield:
    """Inside it, the Python handlers of stopping signals run only during `exposed`, at `deliver`, or on leaving."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._held: int | None = None
        self._open = False

    def __enter__(self) -> "Shield":
        self._token = _shield.set(self)
        self._hook = sys.unraisablehook
        if threading.current_thread() is threading.main_thread():
            for number in STOPPING:
                if callable(signal.getsignal(number)):
                    self._handlers[number] = signal.signal(number, self._catch)
        if self._handlers:
            hush_finalisers()
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        _shield.reset(self._token)
        if self._handlers:
            sys.unraisablehook = self._hook
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if kind is None:
            self.deliver()

    def exposed(self, function: Callable[..., T], *arguments: Any) -> T:
        try:
            self._open = True
            self.deliver()
            return function(*arguments)
        finally:
            self._open = False

    def deliver(self, frame: FrameType | None = None) -> None:
        """If the handler raises, the signal stays held, in case a bare `except` or a `__del__` swallows that."""
        if self._held is not None:
            self._handlers[self._held](self._held, frame)
            self._held = None

    def _catch(self, number: int, frame: FrameType | None) -> None:
        self._held = number
        if self._open:
            self.deliver(frame)
