"""What a run had done, where its file has no state to go on from. `run/recording/carry_over.py` reads it."""

from typing import Any

from ensemble.engine.course import Course
from ensemble.records import Array, record


@record("past")
class Past:
    """A new strategy is shown it once, in `Strategy.go_on_from`. The old minima are among the search's starts."""

    chains: int  # that were begun
    steps: int  # of the trace
    temperature: float  # the lowest at its last step
    begun: Array  # the numbers of the local searches of this run's own series
    others: int  # local searches, of the other series of a merged run
    unsettled: Array  # the last places of the chains that had not ended, lowest first,
    courses: Course  # and their courses so far
    inversion: dict[str, Any]  # the fields of a smoother's ensemble or of a regularised fit, if it was either
