"""What a run had done when another release left it. `run/recording/carry_over.py` reads it from the file."""

from typing import Any

from ensemble.records import Array, record


@record("past")
class Past:
    """A new strategy is shown it once, in `Strategy.go_on_from`. The old minima are among the search's starts."""

    chains: int  # that were begun
    steps: int  # of the trace
    temperature: float  # the lowest at its last step
    unsettled: Array  # the last places of the chains that are at none of the minima, lowest first,
    numbers: Array  # and their numbers
    inversion: dict[str, Any]  # the fields of a smoother's ensemble or of a regularised fit, if it was either
