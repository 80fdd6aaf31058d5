"""When each worker was busy. Tasks are merged into stretches that lengthen with the run, so the table stays small."""

import numpy as np

from ensemble.records import Table

_RESOLUTION = 0.005  # of the run so far: the length of a stretch, about a pixel of the plot
_MOST_WORKERS = 20_000  # With over a hundred, stretches grow in proportion, until with so many there is one each.


class Activity:
    def __init__(self) -> None:
        self._open: dict[str, tuple[float, float, float]] = {}  # by worker: begin, end, and the seconds of work between
        self._closed: list[tuple[str, float, float, float]] = []

    def add(self, worker: str, seconds: float, now: float) -> None:
        """A task of so many seconds has just come back."""
        begin, end, busy = self._open.get(worker, (now - seconds, now - seconds, 0.0))
        if busy and now - begin > now * max(_RESOLUTION, len(self._open) / _MOST_WORKERS):
            self._closed.append((worker, begin, end, busy))
            begin = max(now - seconds, end)
            busy = 0.0
        self._open[worker] = begin, now, busy + seconds

    def rows(self, last: bool) -> dict[str, Table]:
        """The stretches that have ended since the last call."""
        rows = self._closed
        self._closed = []
        while last and self._open:
            worker, stretch = self._open.popitem()
            rows.append((worker, *stretch))
        if not rows:
            return {}
        workers, begin, end, busy = zip(*rows, strict=True)
        times = {"begin": np.array(begin), "end": np.array(end), "busy": np.array(busy)}
        return {"activity": {"worker": np.array(workers, object)} | times}
