"""The public face of an ask-and-tell search."""

import os
from collections.abc import Sequence
from typing import Any

from ensemble.engine.method import Settings
from ensemble.engine.stopping import Stop
from ensemble.errors import check_count, checks_keywords
from ensemble.problem.parameter import Parameter
from ensemble.records import Array
from ensemble.results.result import Result
from ensemble.run.asking import told
from ensemble.run.asking.session import Session, Wishes


@checks_keywords
class AskTell:
    """A search for a model that Ensemble cannot call. `ask` gives points, and `tell` takes the model's values there.

    Args:
        parameters: As for a `Problem`. To resume, they may be None, and the file's settings then hold.
        stop: Its `evaluations`, `target` and `confidence` apply.
        output: A results file, which is up to date after every call. Any process can then `resume` it.
        absolute_sigma: The residuals are already divided by their standard deviations, so do not rescale the errors.

    The other arguments are those of `solve`.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter] | None,
        method: str | Settings | None = None,
        *,
        seed: int | None = None,
        stop: Stop | None = None,
        output: str | os.PathLike[str] | None = None,
        resume: bool = False,
        overwrite: bool = False,
        absolute_sigma: bool | None = None,
    ) -> None:
        self._session = Session(Wishes(parameters, method, seed, stop, absolute_sigma), output, resume, overwrite)

    @property
    def names(self) -> list[str]:
        """Of the parameters, which are the columns of the points."""
        return [p.name for p in self._session.parameters]

    @property
    def done(self) -> bool:
        """Whether the search has ended. A point that is clearly better than its best, if told, takes it up again."""
        return self._session.refreshed().exchange.done

    @property
    def pending(self) -> Array:
        """The points that have been asked for, and that the search still waits for."""
        return self._session.refreshed().exchange.pending()

    @property
    def result(self) -> Result:
        """The best fit so far. Its `runs` has all that has been told."""
        return self._session.refreshed().result()

    def ask(self, k: int = 1) -> Array:
        """Up to k points, as rows of all the parameters. There are none only if the search is `done`.

        If it can do nothing until some points are told, it asks again for those that are overdue. Failing that, it
        gives one point that is drawn at random.
        """
        with self._session.change():
            return self._session.exchange.ask(check_count("k", k, most=told.MOST_POINTS))

    def explore(self, k: int = 1) -> Array:
        """Exactly k points that are drawn at random, to fill a batch for which the search has too few."""
        with self._session.change():
            return self._session.exchange.explore(check_count("k", k, most=told.MOST_POINTS))

    def tell(self, points: Any, values: Any) -> None:
        """Takes the model's values at some points, in any order. If it refuses them, nothing has changed.

        Args:
            points: Rows of all the parameters, or columns by name. They may have been rounded, or never asked for.
            values: For each, a row of residuals, or a cost. NaN marks a failure.
        """
        with self._session.change():
            self._session.tell(points, values)

    def __repr__(self) -> str:
        told = self._session.exchange.counts["told"]
        return f"<AskTell: {told:,} told, {len(self.pending):,} pending{', done' * self.done}>"
