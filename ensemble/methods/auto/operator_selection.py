"""Adaptive operator selection: sharing the evaluations among the proposals, as a multi-armed bandit.

It works by probability matching. A proposal's share of the evaluations is in proportion to

    initial weight × reward per evaluation × rank score^1.5

where the reward is for finding better minima. A proposal is then drawn in proportion to its share over the evaluations
that one of its local searches takes. The draw is a race of exponential waiting times, one for each proposal. A small
change in the shares seldom changes the winner, so a speculation from slightly wrong ones is usually right.

A fresh start seldom beats the best minimum, so it would seldom earn anything. The fresh proposals therefore also have a
rank score, from how the minima that they reach compare. For the other proposals that score is 1.

A growing window earns nothing until it succeeds outright, which may take fifty tries. So its share also follows what
`finders/aliases.py` has measured: whether the leading residuals are any smoother than the rest.
"""

from dataclasses import field

import numpy as np

from ensemble.methods.auto import tuning
from ensemble.methods.auto.finders import Votes
from ensemble.methods.auto.proposals import PROPOSALS
from ensemble.records import record

# A rank r that is uniform in [0, 1] has a mean r² of a third. So an average proposal scores 1, as a new one does.
_RANK_SCALE = 3
_PRIOR_SQUARED_RANK = 0.33


@record("auto.operator-statistics")
class OperatorStatistics:
    tries: int = 0  # local searches that have ended
    under_way: int = 0
    evaluations: int = 0
    reward: int = 0  # the new best minima that they have found
    squared_ranks: float | None = None  # their sum, for a fresh proposal

    @property
    def begun(self) -> int:
        return self.tries + self.under_way

    @property
    def score(self) -> float:
        if self.squared_ranks is None:
            return 1.0
        return _RANK_SCALE * (self.squared_ranks + _PRIOR_SQUARED_RANK) / (self.tries + 1)

    def quality(self, typical: int) -> float:
        reward = self.reward + tuning.PRIOR_REWARD
        return float(self.score**tuning.RANK_POWER * reward / (self.evaluations + tuning.OPENING * typical))

    def evaluations_per_try(self, typical: int) -> float:
        return (self.evaluations + typical) / (self.tries + 1)


@record("auto.operator-selection")
class OperatorSelection:
    statistics: dict[str, OperatorStatistics] = field(default_factory=dict)  # by proposal
    fresh_costs: list[float] = field(default_factory=list)  # at the ends of the latest fresh starts
    votes: Votes = field(default_factory=Votes)

    def __getitem__(self, name: str) -> OperatorStatistics:
        return self.statistics.setdefault(name, OperatorStatistics())

    def choose(self, weights: dict[str, float], typical: int, rng: np.random.Generator) -> str:
        """One of the proposals in `weights`. `typical` is a guess at the evaluations of a local search."""
        share = np.array([weight * self._quality(name, typical) for name, weight in weights.items()])
        share = share / share.sum() + tuning.LEAST_SHARE
        evaluations = np.array([self[name].evaluations_per_try(typical) for name in weights])
        waits = dict(zip(PROPOSALS, rng.exponential(size=len(PROPOSALS)).tolist(), strict=True))
        return list(weights)[([waits[name] for name in weights] * evaluations / share).argmin()]

    def _quality(self, name: str, typical: int) -> float:
        quality = self[name].quality(typical)
        if not PROPOSALS[name].is_windowed:
            return quality
        poor = min(self[name].score, 1)
        if self.votes.windows > 0:
            return float(quality * tuning.WINDOW_VOTE / poor**tuning.RANK_POWER)
        return quality * poor**tuning.WINDOW_DOUBT / (tuning.WINDOW_VOTE if self.votes.windows else 1)

    def rank_fresh(self, name: str, cost: float) -> None:
        """The rank is the share of recent fresh starts that this one has beaten. Its square favours the very good."""
        beaten = [float(cost < other - tuning.SAME_COST * abs(other)) for other in self.fresh_costs]
        rank = sum(beaten) / len(beaten) if beaten else 0.5
        self[name].squared_ranks = (self[name].squared_ranks or 0.0) + rank**2
        self.fresh_costs = [*self.fresh_costs[-tuning.MEMORY :], cost]
