"""`auto`, the default search: basin hopping by a small population, with adaptive operator selection.

The search moves from minimum to minimum. Its unit is the **local search**: screen a few candidate starts, and descend
from the best. That is one leg, or several if it is long. The candidates come from a **proposal**, which either starts
afresh or changes a minimum that the **population** holds. The loop is:

1. Choose a proposal, in proportion to what each has gained for its evaluations.       operator_selection.py
2. For a derived proposal, choose its parent, the better minima more often.            population.py
3. Make the candidates.                                                                proposals/
4. On a worker, screen them and descend. Give up if it is too slow to gain.            local_search.py
5. The new minimum replaces its parent if it is better, or joins the rest.             population.py
6. Stop when a better minimum is unlikely, or has been waited for long enough.         odds.py, stopping_rule.py

Read `strategy.py` first, which plans steps 1 to 3, and then `learning.py`, which takes steps 5 and 6. Plans are made
from a **snapshot** of what is known, so that workers can run local searches ahead of their turn: see `snapshot.py`.
Four things adapt the search to the model:

- A model that is a sum of like terms, such as peaks, has **components**, which proposals can move one at a time.
  `components.py` finds them, and `finders/pursuit/` places them where they gain most. For peaks and waves, it reads
  that from the residuals.
- A model that oscillates has rows of minima along its periods or thicknesses. `finders/aliases.py` searches those.
- A plain cost has no residuals to descend on or to take apart. Its main proposal is `finders/cma_es.py`.
- Without bounds, or on a plateau, the very size of a parameter is unknown. `finders/coordinate_search.py` finds it.

Once the best minimum has stood for a while, the search also **verifies** it: unscreened starts show what other minima
there are, and the runners-up, whose descents were cut short, are converged so that they can be listed.

`screening.py` chooses among the candidates, and `refinements.py` tries what a descent cannot, for steps and for several
data sets. `kinds.py` tells what kind of problem it is. `jobs.py` names the work that is planned.
Very many data sets have a search of their own, in `many_sets.py`.

The code asks these things of the `Objective`:

    scored        the cost is a likelihood that is no plain sum of squares
    grouping      there are several data sets, whose own parameters can share model runs
    leaders       for each coordinate, the first of the same name in any of those sets
    breadth       the model runs that a Jacobian takes: n, or fewer with column grouping
    scales.odd    the data's units are far from 1, or their axis is far from 0

The tuned constants are in `tuning.py`. Linear parameters are solved for throughout
(`numerics/variable_projection.py`).

Reference: `scipy.optimize.basinhopping` has the single chain that this grows from: a random step, a local minimisation,
and the Metropolis test on the minima.
"""

from dataclasses import dataclass

from ensemble.engine.method import Method, Settings, register
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.methods.auto.many_sets import ManySets
from ensemble.methods.auto.strategy import AutoStrategy
from ensemble.problem.objective import Objective


@dataclass(frozen=True, kw_only=True)
class Auto(Settings):
    """The default search, which needs no settings."""


@register("auto", Auto)
class AutoMethod(Method[Auto]):
    def strategy(self, search: SearchContext) -> Strategy:
        return AutoStrategy()

    def suited_to(self, objective: Objective) -> Method[Auto]:
        return self if objective.blocks is None else _OnManySets(self.settings)

    @property
    def speculates(self) -> bool:
        return True

    @property
    def starts_on_subsample(self) -> bool:
        return True


class _OnManySets(AutoMethod):
    """Nothing that it does takes a dense Jacobian."""

    most_parameters = None
    checks_derivatives = False

    def strategy(self, search: SearchContext) -> Strategy:
        return ManySets.of(search.starts if len(search.starts) else search.origin[None])

    def separable(self, objective: Objective) -> bool:
        return False

    @property
    def speculates(self) -> bool:
        return False

    def usual_evaluations_for(self, objective: Objective) -> int:
        return self.usual_evaluations(objective.breadth)
