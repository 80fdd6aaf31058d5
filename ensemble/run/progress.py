"""Progress on standard error: a live line on a terminal, and ever rarer plain lines in a log."""

import contextlib
import math
import sys
from dataclasses import dataclass
from typing import Any

from ensemble.engine.stopping import Stop
from ensemble.records import Array
from ensemble.text.plain import clock_time, printable

# Seconds before the first line, and between lines.
_TERMINAL_DELAY = 0.5
_TERMINAL_INTERVAL = 0.2
_LOG_INTERVAL = 5.0  # It grows to half the time so far,
_LONGEST_LOG_INTERVAL = 600.0  # up to this.
_BAR = 20  # characters


@dataclass(frozen=True)
class Progress:
    """What a `callback` is shown: the best point so far, and counts.

    Attributes:
        starts_done, starts: The local searches that have ended, and how many there are to be, or None if that is open.
        hits: How many have found the best minimum.
        seconds_left: At the pace so far, until the starts are done or a limit is met. None if that cannot be told.
    """

    x: Array
    parameters: dict[str, float]
    cost: float
    evaluations: int
    failures: int
    minima: int
    seconds: float
    starts_done: int
    starts: int | None
    hits: int
    seconds_left: float | None


class Pace:
    """Of one invocation, which begins with so many starts done and evaluations made."""

    def __init__(self, stop: Stop, starts: int, evaluations: int) -> None:
        self._stop = stop
        self._starts = starts
        self._evaluations = evaluations

    def seconds_left(self, seconds: float, starts: int, wanted: int | None, evaluations: int) -> float | None:
        """A run that may become confident can end sooner."""
        left = [] if self._stop.seconds is None else [self._stop.seconds - seconds]
        for first, now, last in (
            (self._starts, starts, wanted),
            (self._evaluations, evaluations, self._stop.evaluations),
        ):
            if last is not None and now > first:
                left.append(seconds * (last - now) / (now - first))
        return max(min(left), 0.0) if left else None


class Display:
    """`wanted=None` stays silent for the first moments, so that a quick fit prints nothing."""

    def __init__(self, wanted: bool | None) -> None:
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self._wanted = wanted
        self._live: Any = None
        if wanted is None:
            self.due = _TERMINAL_DELAY if self._terminal else _LOG_INTERVAL
        else:
            self.due = 0.0 if wanted else math.inf

    def show(self, now: Progress, busy: int, workers: int) -> None:
        self.show_parts(now.seconds, _parts(now), busy, workers)

    def show_parts(self, seconds: float, parts: list[str], busy: int, workers: int) -> None:
        line = "  ".join([*parts, f"busy workers {busy}/{workers}"])
        if self._terminal:
            with contextlib.suppress(OSError):
                self._draw(line)
            self.due = seconds + _TERMINAL_INTERVAL
        else:
            _say(line)
            self.due = seconds + min(max(seconds / 2, _LOG_INTERVAL), _LONGEST_LOG_INTERVAL)

    def note(self, text: str, always: bool = False) -> None:
        if always or self._wanted is not False:
            self.close()
            _say(printable(text))

    def close(self) -> None:
        live = self._live
        self._live = None
        if live is not None:
            with contextlib.suppress(OSError):
                live.stop()

    def _draw(self, line: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        if self._live is None:
            # No thread of its own, which a fork could catch holding a lock.
            quiet = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
            self._live = Live(console=Console(stderr=True), transient=True, **quiet)  # type: ignore[arg-type]
            self._spinner = Spinner("dots", style="cyan")
            self._live.start()
            self._live.console.show_cursor(True)  # A kill must not leave it hidden.
        self._spinner.update(text=Text(line))
        self._live.update(self._spinner, refresh=True)


def clock_part(seconds: float, left: float | None) -> str:
    return clock_time(seconds) + ("" if left is None else f" ({clock_time(left)} left)")


def bar_part(share: float) -> str:
    return f"[{'#' * int(share * _BAR):.<{_BAR}}] {int(100 * share)}%"


def evaluations_part(done: int, failed: int, wanted: int = 0) -> str:
    return f"evaluations {done:,}" + f"/{wanted:,}" * bool(wanted) + f" ({failed:,} failed)" * bool(failed)


def _parts(now: Progress) -> list[str]:
    parts = [clock_part(now.seconds, now.seconds_left)]
    if now.starts or now.starts_done:
        parts.append(f"starts {now.starts_done:,}" + (f"/{now.starts:,}" if now.starts else ""))
    if now.cost < math.inf:
        parts.append(f"best cost {now.cost:.7g}" + f" (hits {now.hits:,})" * bool(now.hits))
    return [*parts, evaluations_part(now.evaluations, now.failures), f"minima {now.minima:,}"]


def _say(line: str) -> None:
    """A log that is full or closed is no reason to end a run."""
    with contextlib.suppress(OSError, ValueError):
        print(line, file=sys.stderr, flush=True)
