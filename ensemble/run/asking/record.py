"""The results file of an ask-and-tell search. Any process may take it up between two calls."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ensemble.errors import RunError, cannot_write
from ensemble.store import files, journal
from ensemble.store.codec import Encoded
from ensemble.store.contents import Contents

_FOLD_SHARE = 0.1  # of the time. Calls that come quicker than that allows go to the journal.


class Record:
    def __init__(self, path: Path) -> None:
        self.path = files.resolved(path)
        self._given = path
        self._stamp: Any = None  # of the files, as this process left them
        self._fold_due = -math.inf
        self._writer: files.Writer | None = None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with contextlib.closing(files.Writer(self._given, runs_model=False)) as self._writer:
            yield

    @property
    def has_news(self) -> bool:
        """Whether the file differs from what this process has."""
        return self.path.exists() and self._stamp != self._now()

    def take_up(self, begin: Callable[[Contents], None]) -> None:
        self._fold_due = -math.inf  # Its journal may end in a torn frame.
        begin(files.read(self.path))
        self._stamp = self._now()

    def write(
        self, contents: Contents, update: dict[str, Any], state: Callable[[], list[Encoded]], whole: bool
    ) -> None:
        """The contents have the update already. With `whole`, no journal is left."""
        assert self._writer is not None
        began = time.monotonic()
        due, self._fold_due = self._fold_due, -math.inf
        self._stamp = None  # If this fails, the next call goes on from the file.
        try:
            if whole or began >= due or not self.path.exists():
                contents.state = state()
                self._writer.fold(contents, last=True)
                due = began + (time.monotonic() - began) / _FOLD_SHARE
            else:
                self._writer.open_journal(contents.attributes["generation"])
                self._writer.append(update)
        except OSError as error:
            raise RunError(cannot_write(self._given, error)) from None
        self._stamp = self._now()
        self._fold_due = due

    def _now(self) -> list[tuple[int, int, int]]:
        found = (path.stat() for path in (self.path, journal.path_of(self.path)) if path.exists())
        return [(status.st_ino, status.st_size, status.st_mtime_ns) for status in found]
