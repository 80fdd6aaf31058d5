"""Holding signals back while the state is half changed, so that what is saved afterwards is always whole."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP") if hasattr(signal, name)]


class Shield:
    """Inside it, the Python handlers of stopping signals run only during `exposed` calls, or on leaving."""

    def __init__(self) -> None:
        self._handlers: dict[int, Any] = {}
        self._held: int | None = None
        self._open = False

    def __enter__(self) -> "Shield":
        if threading.current_thread() is threading.main_thread():
            for number in STOPPING:
                if callable(signal.getsignal(number)):
                    self._handlers[number] = signal.signal(number, self._catch)
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if kind is None:
            self._deliver(None)

    def exposed(self, function: Callable[..., T], *arguments: Any) -> T:
        self._deliver(None)
        self._open = True
        try:
            return function(*arguments)
        finally:
            self._open = False

    def _catch(self, number: int, frame: FrameType | None) -> None:
        self._held = number
        if self._open:
            self._deliver(frame)

    def _deliver(self, frame: FrameType | None) -> None:
        """If the handler raises, the signal stays held, in case a model's bare `except` swallows the exception."""
        if self._held is not None:
            self._handlers[self._held](self._held, frame)
            self._held = None
