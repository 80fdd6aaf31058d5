"""Progress on standard error: a live line on a terminal, and ever rarer plain lines in a log."""

import contextlib
import math
import sys
from dataclasses import dataclass
from typing import Any

from ensemble.records import Array
from ensemble.text.plain import printable

# Seconds before the first line, and between lines.
_TERMINAL_DELAY = 0.5
_TERMINAL_INTERVAL = 0.2
_LOG_INTERVAL = 5.0  # It grows to half the time so far,
_LONGEST_LOG_INTERVAL = 600.0  # up to this.


@dataclass(frozen=True)
class Progress:
    """What a `callback` is shown: the best point so far, and counts."""

    x: Array
    parameters: dict[str, float]
    cost: float
    evaluations: int
    failures: int
    minima: int
    seconds: float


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
        minutes, seconds = divmod(int(now.seconds), 60)
        best = f"  best cost {now.cost:.7g}" if now.cost < math.inf else ""
        line = (
            f"{minutes // 60}:{minutes % 60:02}:{seconds:02}{best}  evaluations {now.evaluations:,}"
            f"{f' ({now.failures:,} failed)' if now.failures else ''}  minima {now.minima:,}"
            f"  busy workers {busy}/{workers}"
        )
        if self._terminal:
            with contextlib.suppress(OSError):
                self._draw(line)
            self.due = now.seconds + _TERMINAL_INTERVAL
        else:
            _say(line)
            self.due = now.seconds + min(max(now.seconds / 2, _LOG_INTERVAL), _LONGEST_LOG_INTERVAL)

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


def _say(line: str) -> None:
    """A log that is full or closed is no reason to end a run."""
    with contextlib.suppress(OSError, ValueError):
        print(line, file=sys.stderr, flush=True)
