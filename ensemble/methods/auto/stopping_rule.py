"""The evidence for the best minimum, and the longest wait for more. `benchmarks/stopping.py` counts the errors.

Most searches end sooner, once `odds.py` finds from that evidence that a better minimum is unlikely. For the others, the
miss probability falls a hundredfold each time that the search's **patience** passes with no better minimum:

    miss probability = 0.01^(evaluations since the best was found / patience)

A best minimum that is seldom found again has a small basin, and a better one might too. So the patience is inversely
proportional to the share of fresh starts that have found it again. A false minimum usually leaves a pattern in its
residuals, which lengthens it too. It is longest for a minimum that was found only once, and is never less than the
evaluations that the best took to find. Where most starts may agree on a false minimum, as on a plain cost, it grows
with the number of minima seen, and with the evaluations that a local search takes.

Once its patience is spent, the search ends. It is confident if the best has been found twice more. Otherwise the odds
decide. Where there are none, one more find will do, or residuals that are only noise, after many local searches. An
end where a term is dead or running off counts for
nothing, however many descents share it. Nor is a nonlinear fit confident that is no better than a constant.

A best fit is **suspect** if a parameter of the wrong size might explain it. The search then does not end before it has
made some searches for sizes.

A fit that was the undoubted best of a sample of the rows needs no more evidence, if it leaves only noise in them all.
Nor does the minimum of a linear model.

The chance that one more start ends in a minimum not yet seen, however poor, is another matter. It is estimated as the
share of fresh starts that ended where no other did (Good and Turing). It is kept in the file, and decides nothing.
"""

from dataclasses import field

import numpy as np

from ensemble.diagnostics import findings
from ensemble.engine.descents import CONVERGED, DEGENERATE, EXHAUSTED
from ensemble.methods.auto import tuning
from ensemble.records import TINY, record


@record("auto.stopping-rule")
class StoppingRule:
    lowest: float = np.inf  # the cost of the best minimum
    found_at: int = 0  # the evaluations spent when it was found
    fresh: int = 0  # local searches from fresh starts
    fresh_hits: int = 0  # those that ended in it
    derived_hits: int = 0  # the other chains that have come to it by themselves
    ends: dict[int, int] = field(default_factory=dict)  # how many fresh ones have ended at each level of cost
    searches: int = 0  # that have ended at a point
    size_searches: int = 0  # that have ended since the best was found
    rank: int = 0  # of the model's Jacobian, as it was known when the hits were counted
    lowest_minimum: float = np.inf  # of the ends that are true minima
    degenerate: bool = False  # the lowest end is, and no true minimum is as low
    codes: tuple[str, ...] = (findings.FEW_RESIDUALS.code,)  # of the findings on the best fit
    autocorrelation: float = 0.0  # of its residuals
    sizes_wanted: int = 0  # searches for sizes, if it is suspect
    verified: bool = False  # it needs no more evidence

    def shows(self, *any_of: findings.Finding) -> bool:
        return any(finding.code in self.codes for finding in any_of)

    @property
    def explained(self) -> bool:
        """The best fit's residuals are only noise, and many enough to tell."""
        return not self.shows(findings.PATTERNED, findings.FEW_RESIDUALS)

    @property
    def looks_explained(self) -> bool:
        """The same, or they are too few to tell, but alternate as noise does."""
        return self.explained or self.autocorrelation <= 0

    @property
    def repeats(self) -> float:
        """One find is taken off for the discovery, even if that was by a derived start and so was never counted."""
        return 0 if self.degenerate else max(self.fresh_hits + tuning.DERIVED_HIT * self.derived_hits - 1, 0)

    @property
    def is_confirmed(self) -> bool:
        return self.verified or (self.repeats >= tuning.LEAST_REPEATS and self.searches >= tuning.LEAST_SEARCHES)

    @property
    def awaits_sizes(self) -> bool:
        is_sound = self.repeats >= tuning.LEAST_REPEATS and not self.shows(
            findings.FEATURELESS, findings.IDLE_PARAMETER
        )
        return self.size_searches < min(self.sizes_wanted, tuning.FEWER_SIZE_SEARCHES if is_sound else np.inf)

    def note_rank(self, rank: int) -> None:
        """If the model has more to it than was known, the ends that agreed may have been on a plateau."""
        if rank > self.rank:
            self.rank = rank
            self.lowest_minimum = np.inf
            self.fresh_hits = min(self.fresh_hits, 1)
            self.derived_hits = 0

    def note(
        self,
        cost: float,
        margin: float,
        fresh: bool,
        independent: bool,
        spent: int,
        status: int = CONVERGED,
        greedy: bool = False,
    ) -> bool:
        """Counts the end of a local search. Returns whether it is a new best minimum, by more than the `margin`.

        A `greedy` fresh start that finds it again is worth no more than a derived one.
        """
        new_best = cost < self.lowest - margin
        if new_best:
            self.found_at = spent
            self.fresh_hits = 0
            self.derived_hits = 0
            self.size_searches = 0
        hit = cost <= self.lowest + margin and status not in (DEGENERATE, EXHAUSTED)
        if status == CONVERGED:
            self.lowest_minimum = min(self.lowest_minimum, cost)
        if cost <= self.lowest or status == CONVERGED:
            was_degenerate = status == DEGENERATE if cost <= self.lowest else self.degenerate
            self.degenerate = was_degenerate and self.lowest_minimum > min(self.lowest, cost) + tuning.AS_LOW * margin
        self.lowest = min(self.lowest, cost)
        self.searches += 1
        if fresh:
            self.fresh += 1
            is_weak = hit and greedy and not new_best
            self.fresh_hits += hit and not is_weak
            self.derived_hits += is_weak
            level = 0 if hit else self._level(cost)
            self.ends[level] = self.ends.get(level, 0) + 1
        elif hit and independent and not new_best:
            self.derived_hits += 1
        return bool(new_best)

    def miss_probability(self, n: int, spent: int, rugged_minima: int | None) -> float:
        """`rugged_minima` is the number of minima seen, where most starts may agree on a false one; else None."""
        if self.verified:
            return 0.0
        if self.awaits_sizes:
            return 1.0
        patience: float = tuning.LONG_PATIENCE if self.degenerate or self.explained else tuning.PATIENCE_IF_FOUND_ONCE
        if self.is_confirmed and not self.shows(findings.FEATURELESS):
            share = min(self.repeats / (self.fresh + 1), 1)
            caution = tuning.PATTERNED_PATIENCE if self.shows(findings.PATTERNED) else 1
            patience = min(caution * tuning.LEAST_PATIENCE / share, tuning.LONG_PATIENCE)
        if rugged_minima is not None:
            least, each = tuning.RUGGED_PATIENCE
            for_searches = tuning.RUGGED_SEARCHES * spent / max(self.searches, 1) / (n + 1)
            wanted = max(least + each * rugged_minima, for_searches)
            patience = max(patience, min(wanted, tuning.PATIENCE_IF_FOUND_ONCE))
        patience = max(
            (n + 1) * patience,
            (1 if self.explained or self.degenerate else tuning.PATIENCE_OVER_DISCOVERY) * self.found_at,
        )
        return float(tuning.MISS_PER_PATIENCE ** ((spent - self.found_at) / patience))

    def doubt(self) -> findings.Finding | None:
        """A parameter that has never had any effect might take the pattern from the residuals."""
        if self.degenerate or (self.shows(findings.IDLE_PARAMETER) and self.shows(findings.PATTERNED)):
            return findings.DEGENERATE
        if self.shows(findings.FEATURELESS):
            return findings.FEATURELESS
        is_supported = (self.explained or self.repeats > 0) and self.searches >= tuning.MANY_SEARCHES
        return None if self.is_confirmed or is_supported else findings.SELDOM_FOUND

    def unseen_probability(self) -> float:
        """Half a start is added, so that it is never zero."""
        seen_once = sum(count == 1 for count in self.ends.values())
        return (seen_once + 0.5) / (self.fresh + 1)

    def _level(self, cost: float) -> int:
        """Costs that may be negative are measured from the lowest."""
        return int(tuning.LEVELS_PER_E_FOLD * np.log(cost - min(self.lowest, 0.0) + TINY))
