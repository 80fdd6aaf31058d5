"""Sharing the evaluations among moves, by what each has gained for what it has cost."""

from dataclasses import field

import numpy as np

from ensemble.methods.draws import pick
from ensemble.records import record


@record
class Account:
    tries: int = 0
    under_way: int = 0
    spent: int = 0
    gained: float = 0.0
    standing: float | None = None  # of a fresh start: the sum of its results' squared ranks among fresh starts


@record
class Shares:
    accounts: dict[str, Account] = field(default_factory=dict)
    fresh_costs: list[float] = field(default_factory=list)

    def __getitem__(self, name: str) -> Account:
        return self.accounts.setdefault(name, Account())

    def choose(self, priors: dict[str, float], usual: int, rng: np.random.Generator) -> str:
        """`usual` is a guess at the price of a try. Every move keeps a small share, however it has fared."""
        accounts = [self[name] for name in priors]
        share = np.array(
            [prior * _worth(account, usual) for prior, account in zip(priors.values(), accounts, strict=True)]
        )
        price = np.array([(account.spent + usual) / (account.tries + 1) for account in accounts])
        return list(priors)[pick(rng, (share / share.sum() + 0.01) / price)]

    def rank_fresh(self, name: str, cost: float) -> None:
        """A fresh start seldom beats the best, so its ways of drawing are also judged against each other."""
        beaten = np.mean([float(cost < other - 1e-3 * abs(other)) for other in self.fresh_costs] or [0.5])
        self[name].standing = (self[name].standing or 0.0) + float(beaten) ** 2
        self.fresh_costs = [*self.fresh_costs[-30:], cost]


def _worth(account: Account, usual: int) -> float:
    standing = 1.0 if account.standing is None else 3 * (account.standing + 0.33) / (account.tries + 1)
    return float(standing**1.5 * (account.gained + 0.5) / (account.spent + 3 * usual))
