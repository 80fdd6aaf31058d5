"""When the journal is appended to, and when it is folded into the file."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ensemble.engine.leg import Leg
from ensemble.errors import RunError, cannot_write
from ensemble.run.scheduling.model_runs import ModelRun
from ensemble.store import codec
from ensemble.store.contents import Contents

if TYPE_CHECKING:
    from ensemble.store.files import Writer

_FLUSH = 0.5  # seconds between frames of the journal
_SHARE = 0.01  # of the run's time, for each of flushing and folding
_LONGEST_FLUSH = 4  # times _FLUSH, however slow the disk: the most work that a kill can lose
_SOONEST_FOLD = 2.0  # seconds
_USUAL_FOLD = 60.0  # seconds; until then, folds come after half as long again as the run has lasted


class DiskError(RunError):
    """The record cannot be written. What was written before is still good."""


class Recorder:
    """Keeps the contents up to date, in memory and, given a writer, on disk.

    `update` gives what has changed since it was last called, and `snapshot` all that a resume needs. The wait between
    folds grows with their cost, and so with the file, which keeps the total cost in proportion to the run. A
    journal that has outgrown the file is folded at once.
    """

    def __init__(
        self,
        contents: Contents,
        writer: "Writer | None",
        update: Callable[[], dict[str, Any]],
        snapshot: Callable[[], list[Any]],
    ) -> None:
        self.contents = contents
        self._writer = writer
        self._update = update
        self._snapshot = snapshot
        self._legs: dict[int | str, codec.Pieces] = {}  # that have come back since the last frame
        self._runs: list[bytes] = []  # likewise
        self._news = False
        self._began = self._flush_due = self._fold_due = time.monotonic()
        if writer is None:  # Nobody can look yet.
            self._flush_due += _FLUSH

    def keep(self, leg: Leg) -> None:
        self._news = True
        if self._writer is not None:
            self._legs[leg.fingerprint or leg.index] = codec.encode_in_pieces(leg)

    def keep_run(self, run: ModelRun) -> None:
        self._news = True
        if self._writer is not None:
            self._runs.append(codec.encode(run.finished()))

    def journal_runs(self, counts: Callable[[], dict[str, Any]]) -> None:
        """Slow model runs do not wait for a flush. `counts` gives the attributes that they change."""
        if self._runs and self._writer is not None:
            self._write(self._writer.append, {"attributes": counts(), "state": self._runs}, False)
        self._runs = []

    def journal(self, update: dict[str, Any]) -> None:
        """One that is safe from a kill as soon as this returns."""
        self._news = True
        try:
            self.contents.apply(update)
        except OSError as error:
            raise DiskError(f"Cannot write to a scratch file: {error.strerror}.") from None
        if self._writer is not None:
            self._write(self._writer.append, update, False)

    def tick(self, has_bulk: bool = False) -> None:
        """Bulky news, such as an ensemble, would fill the memory if it waited."""
        began = time.monotonic()
        if self._writer is not None and ((self._news and began >= self._fold_due) or self._writer.journal_is_full):
            self.fold()
        elif has_bulk or (self._news and began >= self._flush_due):
            self.flush()

    def flush(self) -> None:
        began = time.monotonic()
        update = self._update()
        self.contents.apply(update)
        if self._writer is not None:
            self._write(self._writer.append, update | {"state": list(self._legs.values())})
        self._legs = {}
        self._news = False
        now = time.monotonic()
        self._flush_due = now + max(_FLUSH, min((now - began) / _SHARE, _LONGEST_FLUSH * _FLUSH))

    def fold(self, last: bool = False) -> None:
        began = time.monotonic()
        update = self._update()
        self.contents.apply(update)
        if self._writer is not None:
            self.contents.state = [codec.encode_in_pieces(part) for part in self._snapshot()]
            self._write(self._writer.fold, self.contents, last, update | {"state": list(self._legs.values())})
        self._legs = {}
        self._news = False
        now = time.monotonic()
        self._fold_due = now + max((now - began) / _SHARE, min((now - self._began) / 2, _USUAL_FOLD), _SOONEST_FOLD)

    def _write(self, action: Callable[..., None], *arguments: Any) -> None:
        assert self._writer is not None
        try:
            action(*arguments)
        except OSError as error:
            path = self._writer.path
            self._writer = None
            raise DiskError(cannot_write(path, error)) from None
