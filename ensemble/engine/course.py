"""The account that is kept of a local search, from leg to leg. The coordinator keeps it, and no step looks at it."""

import numpy as np

from ensemble.records import Array, ByChain, record


@record("course")
class Course(ByChain):
    start: Array  # the number of each search
    u: Array  # where it began,
    cost: Array  # and the cost there; NaN if that is not known
    evaluations: Array
    seconds: Array
    redrawn: Array  # how often its start was, because the model failed there

    @classmethod
    def at(cls, numbers: Array, u: Array) -> "Course":
        k = len(u)
        return cls(numbers, u.copy(), np.full(k, np.nan), np.zeros(k, int), np.zeros(k), np.zeros(k, int))
