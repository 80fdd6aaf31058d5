"""The snapshot: what the search knew at one moment, from which it plans until the next.

If each local search were planned from all that is known, every outcome would change the later plans a little, and none
could be run ahead of its turn. So a plan depends only on the local search's number, which seeds it, and on a snapshot.
Until the next snapshot, all the plans are known, however many workers want one. A plan does also read the components,
and counts of what has been planned and has come back. In a speculation, `Learning.pass_over` keeps those counts in
step.

A new best minimum brings a new snapshot at once. Otherwise the gap between snapshots grows with the time since the last
new best, because there is ever less to learn.
"""

from dataclasses import field

import numpy as np

from ensemble.methods.auto import tuning
from ensemble.methods.auto.operator_selection import OperatorSelection
from ensemble.methods.auto.population import Population
from ensemble.records import record


@record("auto.snapshot")
class Snapshot:
    population: Population = field(default_factory=Population)
    operators: OperatorSelection = field(default_factory=OperatorSelection)
    lowest: float = np.inf  # the cost of the best minimum
    taken_at: int = 0  # the number of the last local search that had come back
    best_at: int = 0  # the same, when the best minimum was found
    sizes_wanted: int = 0  # searches for sizes, if it may owe its place to parameters of the wrong size
    credible: bool = True  # it has been found again, or leaves only noise

    def is_stale(self, returned: int) -> bool:
        """Whether another is due, now that the local search with that number has come back."""
        gap = max(tuning.LEAST_SNAPSHOT_GAP, self.taken_at - self.best_at)
        return returned - self.taken_at >= gap

    def is_quiet(self, number: int) -> bool:
        """Whether the best minimum has stood for long enough that local search `number` should help to verify it."""
        return number - tuning.LEAST_LOOK_AHEAD - self.best_at >= max(self.best_at, tuning.OPENING)
