"""What a long run says of its workers and its model, without being asked."""

import time

from ensemble.backends.base import Backend
from ensemble.host import heartbeat
from ensemble.run.progress import Display
from ensemble.run.scheduling.dispatch import Dispatcher

_IDLE = 0.6  # workers that are busy for less than this share of the time are worth a word
_CHAINS_PER_WORKER = 8  # measured: what it takes to keep them busy
_LOOK = 5.0  # seconds between looks for a stall, which may cost a few messages


class Adviser:
    """`names` are the parameters'."""

    def __init__(self, display: Display, names: list[str], has_timeout: bool) -> None:
        self._has_timeout = has_timeout
        self.said = set[str]()
        self._display = display
        self._names = names
        self._look_due = 0.0
        self._told = 0.0  # the longest stall so far, in seconds
        self._had_workers = time.monotonic()
        self._told_of_none = 0.0

    def look(self, dispatcher: Dispatcher, seconds: float, legs: int | None) -> None:
        """`legs` is how many are under way, if more chains would raise that."""
        workers = dispatcher.backend.workers
        if not workers:
            self.say("waiting", "Waiting for Dask workers.")
        elif legs is not None and legs < workers and dispatcher.timing.work_seconds < _IDLE * seconds * workers:
            chains = _CHAINS_PER_WORKER * workers
            self.say("idle", f"Workers sit idle for want of chains. Raise chains (--chains) to about {chains}.")

    def look_for_stall(self, backend: Backend) -> None:
        """Each word is of a longer wait than the last, so that a slow model earns only a few."""
        now = time.monotonic()
        if backend.workers:
            self._had_workers = now
        if now < self._look_due:
            return
        self._look_due = now + _LOOK
        if not backend.workers:
            if (waited := now - self._had_workers) > max(heartbeat.patience(0), heartbeat.AGAIN * self._told_of_none):
                self._told_of_none = waited
                self._display.note(f"Still waiting: there has been no worker for {heartbeat.duration(waited)}.", True)
            return
        patience = max(heartbeat.patience(backend.usual), heartbeat.AGAIN * self._told)
        stall = backend.stall(patience)
        if stall is None or stall.seconds < patience:
            return
        self._told = stall.seconds
        if stall.worker is None:
            text = f"Still waiting: no worker has taken up a task in {heartbeat.duration(stall.seconds)}."
        else:
            text = heartbeat.words(f"on {stall.worker}", stall.seconds, backend.usual, self._names, stall.point)
            text += "" if self._has_timeout else f" {heartbeat.ADVICE}"
        self._display.note(f"{text} {stall.advice}".strip(), always=True)

    def say(self, topic: str, advice: str, always: bool = False) -> None:
        """Once for each topic."""
        if topic not in self.said:
            self.said.add(topic)
            self._display.note(advice, always)
