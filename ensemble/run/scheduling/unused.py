"""Finished work that the coordinator has not taken in. With its state, this is all that a resume starts from."""

from dataclasses import dataclass, field
from typing import Any

from ensemble.engine.leg import Key, Leg, Point
from ensemble.run.scheduling.model_runs import FinishedRun, RunQueue

_MOST_KEYS = 20_000  # of speculative legs. Some are never planned, and the oldest of those are let go.


@dataclass
class Unused:
    queue: RunQueue  # with the outputs of single model runs
    legs: dict[int, Leg] = field(default_factory=dict)  # planned ones, paused or finished, by index
    speculation: dict[Key | None, dict[str, Leg]] = field(default_factory=dict)  # the same, by key and fingerprint
    best: Point | None = None  # of all that has been met out of turn, though its turn may never come

    def keep(self, part: Leg | Point | FinishedRun) -> None:
        if isinstance(part, FinishedRun):
            self.queue.restore(part)
        elif isinstance(part, Point):
            self.best = part if self.best is None or part.rank < self.best.rank else self.best
        elif not part.fingerprint:
            self.legs[part.index] = part
        else:
            self.speculation.setdefault(part.key, {})[part.fingerprint] = part
            if part.best is not None:
                self.keep(part.best)
            if len(self.speculation) > _MOST_KEYS:
                self._forget(next(iter(self.speculation)))

    def take(self, index: int) -> Leg:
        """A finished leg, for the coordinator. Nothing else that was done for it is wanted any more."""
        leg = self.legs.pop(index)
        self._forget(leg.key)
        return leg

    def is_finished(self, index: int) -> bool:
        return index in self.legs and self.legs[index].finished

    def parts(self) -> list[Any]:
        """Records, from which `keep` makes the same again."""
        speculation = [leg for versions in self.speculation.values() for leg in versions.values()]
        return [*self.legs.values(), *speculation, *self.queue.finished(), *filter(None, [self.best])]

    def _forget(self, key: Key | None) -> None:
        if key is not None:
            self.speculation.pop(key, None)
            self.queue.forget(key)
