"""The chance that a better minimum is still to be found, from four signs. Its log odds are linear in them:

    ln(p/(1 − p)) = Σ weight × sign

    wait      ln(1 + the evaluations since the best was found, in typical local searches)
    repeats   ln(1 + the times that it has been found again)
    pattern   the lag-one autocorrelation of its residuals, if that is positive; a bump counts as one of 0.5
    lead      ln of its lead over the next minimum, as the logarithm of the ratio of their costs

Where the costs of minima lie close together, as among aliases, the lowest so far is seldom the last.

The weights are those of a logistic regression on runs whose best fit is known: see `benchmarks/odds.py`. A run stops
the first time that the chance looks small, which is when it is likeliest to be too small. So it is multiplied by
`_CAUTION`.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ensemble.diagnostics import findings
from ensemble.methods.auto.stopping_rule import StoppingRule

LEAST_SEARCHES = 4  # before which the signs say too little
_CAUTION = 3.0  # with which the wrong verdicts on problems that were left out of the regression are under 0.5%
_SEARCH = 30  # evaluations for each parameter, and for one more
_BUMP = 0.5
_SAME = 1.002  # times the best cost: no other minimum
_LEADS = 0.03, 10  # A lead is at least the first, and a cost counts as at most so many times the best.


class Signs(NamedTuple):
    one: float
    wait: float
    repeats: float
    pattern: float
    lead: float


WEIGHTS = Signs(one=-1.8, wait=-0.53, repeats=-2.74, pattern=3.84, lead=-0.57)


def signs_of(rule: StoppingRule, n: int, spent: int, costs: Iterable[float]) -> Signs:
    """`costs` are those of the known minima, from the lowest."""
    next_cost = next((cost for cost in costs if cost > _SAME * rule.lowest), np.inf)
    ratio = min(next_cost / rule.lowest, _LEADS[1]) if rule.lowest > 0 else _LEADS[1]
    return Signs(
        one=1.0,
        wait=np.log1p((spent - rule.found_at) / (_SEARCH * (n + 1))),
        repeats=np.log1p(rule.repeats),
        pattern=max(rule.autocorrelation, _BUMP * rule.shows(findings.BUMP)),
        lead=np.log(np.log(ratio) + _LEADS[0]),
    )


def chance_of_better(signs: Signs) -> float:
    return float(min(_CAUTION / (1 + np.exp(-np.dot(WEIGHTS, signs))), 1.0))
