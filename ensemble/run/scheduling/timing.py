"""How long model runs and legs take, and how many runs have been made."""

import math

_MEMORY = 0.98  # of the running means: they cover about the last 50 tasks


class Timing:
    """Attributes:
    work_seconds: Of all workers together, in this invocation.
    runs: The model runs that have ended in it, whether or not they count.
    """

    def __init__(self) -> None:
        self.work_seconds = 0.0
        self.runs = 0
        # These four decay.
        self._runs = 0.0
        self._run_seconds = 0.0
        self._legs = 0.0  # that have finished
        self._leg_seconds = 0.0

    @property
    def run_seconds(self) -> float:
        """Infinite until the model has been timed."""
        return self._run_seconds / self._runs if self._runs else math.inf

    @property
    def leg_seconds(self) -> float:
        """Infinite until a leg has finished."""
        return self._leg_seconds / self._legs if self._legs and self._leg_seconds else math.inf

    def add_runs(self, seconds: float, runs: int) -> None:
        self.runs += runs
        self._run_seconds = _MEMORY * self._run_seconds + seconds
        self._runs = _MEMORY * self._runs + runs

    def add_leg(self, seconds: float, finished: bool) -> None:
        self._leg_seconds = _MEMORY * self._leg_seconds + seconds
        self._legs = _MEMORY * self._legs + finished
