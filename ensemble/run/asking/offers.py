"""The points that have been asked for, and not yet told.

Time is counted in rounds, since a caller may take seconds or days: a round ends when one of its own points is told. A
point is overdue once it has been out for more rounds than any has yet taken to come back. If the search can do nothing
without it, it is offered again, and in the end it counts as a failure.
"""

from dataclasses import field

import numpy as np

from ensemble.records import Array, record

MOST_OFFERS = 3  # of one point; if a tenth are lost by chance, one in a thousand is lost so often
_MOST_SPARE = 256  # offers that are kept though the search no longer waits for them, to learn how late points can be
_MOST_ALIKE = 64  # of the nearest candidates, among which a rounded point is looked for
_FAR = 0.05  # of a span. No rounding is taken to have moved a point farther.


@record("ask-tell.offers")
class Offers:
    """A point has an entry for each time that it was offered, oldest first."""

    x: list[Array] = field(default_factory=list)
    rounds: list[int] = field(default_factory=list)
    now: int = 0
    patience: int = 0  # rounds
    drawn: int = 0  # points that were offered because the search had none

    def add(self, x: Array) -> None:
        self.x.append(x.copy())
        self.rounds.append(self.now)

    def by_point(self) -> dict[bytes, list[int]]:
        """The rounds of each one's offers."""
        rounds: dict[bytes, list[int]] = {}
        for x, one in zip(self.x, self.rounds, strict=True):
            rounds.setdefault(x.tobytes(), []).append(one)
        return rounds

    def is_overdue(self, rounds: list[int]) -> bool:
        return self.now - rounds[-1] > self.patience

    def come_back(self, points: list[Array]) -> None:
        """They are told together. Each answers its latest offer, since the earlier ones may have been lost."""
        places: dict[bytes, list[int]] = {}
        for i, x in enumerate(self.x):
            places.setdefault(x.tobytes(), []).append(i)
        answered = {places[x.tobytes()].pop() for x in points if places.get(x.tobytes())}
        ages = [self.now - self.rounds[i] for i in answered]
        self.patience = max([self.patience, *ages])
        self.now += 0 in ages
        self._keep([i for i in range(len(self.x)) if i not in answered])

    def prune(self, wanted: set[bytes]) -> None:
        spare = [i for i, x in enumerate(self.x) if x.tobytes() not in wanted and self.is_overdue([self.rounds[i]])]
        self._keep(sorted(set(range(len(self.x))).difference(spare[:-_MOST_SPARE])))

    def _keep(self, rows: list[int]) -> None:
        self.x = [self.x[i] for i in rows]
        self.rounds = [self.rounds[i] for i in rows]


def matched(told: Array, candidates: Array, span: Array) -> list[int | None]:
    """For each told row, the candidate that it is, or may be a rounding of. None is taken twice."""
    free = np.ones(len(candidates), bool)
    places: dict[bytes, list[int]] = {}
    for i, x in enumerate(candidates + 0.0):
        places.setdefault(x.tobytes(), []).append(i)
    found: list[int | None] = [places[key].pop(0) if places.get(key := x.tobytes()) else None for x in told + 0.0]
    free[[i for i in found if i is not None]] = False
    others = [row for row, i in enumerate(found) if i is None]
    if not (others and free.any()):
        return found
    from scipy.spatial import KDTree

    left = np.flatnonzero(free)
    _, nearest = KDTree(candidates[left] / span).query(
        told[others] / span, range(1, 1 + min(_MOST_ALIKE, left.size)), p=np.inf
    )
    for row, near in zip(others, left[nearest], strict=True):
        for i in near[free[near] & (np.abs(candidates[near] - told[row]) <= _FAR * span).all(axis=1)][:1].tolist():
            found[row] = i
            free[i] = False
    return found
