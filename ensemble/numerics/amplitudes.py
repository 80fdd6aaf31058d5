"""Linear parameters that are searched by their logarithm, such as a positive scale factor.

The model is affine in the value of such a parameter, not in its coordinate. So whatever relies on that works in a view
of the box in which the coordinate is the value itself, and its requests are translated on their way to the model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ensemble.numerics.evaluation import Ask, StepContext, Steps, T, relay
from ensemble.problem.space import Space
from ensemble.records import Array

# In decades: where such a parameter goes if its best value is zero or less. The model's slope in it can still be held.
VANISHED = -100.0


class Unlogged:
    """The view for some `columns`. Those of them that are not `log` stay as they are."""

    def __init__(self, context: StepContext, columns: Array) -> None:
        self._outer = context
        self._logs = columns[context.space.log[columns]]
        box = context.space.unlogged(self._logs, 10.0**VANISHED)
        self.context = context.within(box)

    def values(self, u: Array) -> Array:
        """Points in the view's coordinates."""
        a = u.copy()
        a[..., self._logs] = 10.0 ** u[..., self._logs]
        return a

    def coordinates(self, a: Array, origin: Array) -> Array:
        """The inverse. A value that is a bound's, or that of a row of `origin`, comes back as just that coordinate."""
        space = self._outer.space
        u = a.copy()
        for j in self._logs:
            u[:, j] = np.log10(np.maximum(a[:, j], self.context.space.low[j]))
            for exact in space.low[j], space.high[j], *np.unique(origin[:, j]):
                u[a[:, j] == 10.0 ** np.array([exact]), j] = exact
        return space.clip(u)

    def run(self, steps: Callable[[StepContext, Array], Steps[T]], u: Array) -> Steps[T]:
        """`steps` of the view's context, and of the points `u` in its coordinates."""

        def translated(ask: Ask) -> Steps[Any]:
            reply = yield ask._replace(u=self.coordinates(ask.u, np.atleast_2d(u)))
            if ask.kind == "jacobian":
                reply[:, self._logs] /= np.log(10) * ask.u[:, self._logs, None]
            return reply

        return relay(steps(self.context, self.values(u)), translated)


def slopes(space: Space, u: Array, columns: Array) -> Array:
    """Of the values of some linear parameters in their coordinates, (k, columns)."""
    log = space.log[columns]
    return np.where(log, np.log(10) * 10.0 ** np.where(log, u[:, columns], 0.0), 1.0)


def over_slopes(space: Space, u: Array) -> Array:
    """Each value over its slope: what its column of the Jacobian is multiplied by, to give its term."""
    return np.where(space.log, 1 / np.log(10), u) if space.has_logs else u
