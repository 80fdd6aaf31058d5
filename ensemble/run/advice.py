"""What a long run says of its workers, each thing once."""

from ensemble.run.dispatch import Dispatcher
from ensemble.run.progress import Display


class Adviser:
    def __init__(self, display: Display) -> None:
        self._display, self._said = display, set[str]()

    def look(self, dispatcher: Dispatcher, seconds: float, legs: int | None) -> None:
        """`legs` is how many are under way, if more chains would raise that."""
        workers = dispatcher.backend.workers
        if not workers:
            self._say("waiting", "Waiting for Dask workers.")
        elif legs is not None and legs < workers and dispatcher.work_seconds < 0.6 * seconds * workers:
            self._say("idle", f"Workers sit idle for want of chains. Raise chains (--chains) to about {8 * workers}.")

    def _say(self, topic: str, advice: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            self._display.note(advice)
