"""All that the coordinator remembers. With the legs that have come back since, it is what a resume starts from."""

from dataclasses import field
from itertools import zip_longest

import numpy as np

from ensemble.engine.catalogue import Catalogue
from ensemble.engine.leg import Leg, Point
from ensemble.engine.past import Past
from ensemble.engine.probe import LinearityProbe
from ensemble.engine.strategy import Strategy
from ensemble.numerics.block_squares import BlockCovariance
from ensemble.numerics.evaluation import ModelProperties
from ensemble.records import Array, Table, record

# Tuned: variable projection is given up once the model has refuted so many solves, and one for every three confirmed.
_MOST_REFUTED = 5
_CONFIRMED_PER_REFUTED = 3
_MOST_SAMPLES = 256  # A resume runs those that lie farthest apart, and most lie together, near the minima.


@record("limits")
class Limits:
    """Those parts of a `Stop` that do not follow the clock."""

    budget: int
    target: float
    confidence: float | None

    @property
    def can_end_early(self) -> bool:
        """Whether an outcome can end the search while later legs are pending."""
        return self.confidence is not None or self.target > -np.inf


@record("coordinator")
class CoordinatorState:
    seed: int
    limits: Limits
    properties: ModelProperties
    starts: Array  # those that the user gave, or took from an earlier run
    warm: Array  # the latter alone
    catalogue: Catalogue = field(default_factory=Catalogue)
    probe: LinearityProbe | None = None  # until it is done
    strategy: Strategy | None = None  # from then on
    past: Past | None = None  # of a run that had no state, until the strategy has been shown it
    origin: Array | None = None  # the point where the probe found the model to work

    pending: dict[int, Leg] = field(default_factory=dict)  # by index, in planning order
    closing: Leg | None = None  # the last leg, while it is under way
    planned: int = 0  # legs
    absorbed: int = 0
    series: int = 0  # that of its local searches, in the file
    numbered: int = 0  # local searches, unless their strategy numbers them
    keeps_runs: bool = False  # of the model
    kept_values: int = 0  # in those
    spent: int = 0  # evaluations
    reserved: int = 0  # the budgets of the pending legs
    starved: bool = False  # what is left of the budget is too little for a step

    best: Point | None = None
    closed: bool = False  # the closing leg has been run on this best point
    covariance: Array | BlockCovariance | None = None
    combinations: Table | None = None
    noise_variance: Array | None = None  # of each ln σ, from the parameters' errors
    active: Array | None = None  # the constraints' entries that the covariance takes as binding
    failed: int = 0  # evaluations
    faults: int = 0  # those that crashed or timed out
    given_up: int = 0  # the faults that were the watchdog's doing
    has_stale_failures: bool = False  # On resuming, the model has worked where it had failed.
    samples: Array | None = None  # of the legs: rows of a point and its cost
    sample_stride: int = 1  # legs
    first_failure: str = ""
    reason: str | None = None  # why the search has ended
    doubt: str = ""  # why it is "unconfirmed": the code of a finding
    closing_doubt: str = ""  # the one that the closing leg gave cause for
    converged: bool = False  # the best point is a true minimum
    owes_subsample: bool = False  # The limits cut it short, so a resumed run makes it again.
    subsample_is_conclusive: bool = False  # the first start is the undoubted best fit to a sample of the rows

    def count(self, leg: Leg) -> None:
        self.absorbed += 1
        self.spent += leg.evaluations
        self.failed += leg.failed
        self.faults += leg.faults
        self.given_up += leg.given_up
        if leg.samples is not None and self.strategy is not None:  # The probe's costs may lack a preference.
            self._keep_samples(leg.samples)
        self.first_failure = self.first_failure or leg.first_failure

    def _keep_samples(self, new: Array) -> None:
        """Once there are too many, every other one goes, and so does that share of those to come."""
        if self.absorbed % self.sample_stride == 0:
            self.samples = new.copy() if self.samples is None else np.concatenate([self.samples, new])
            if len(self.samples) > _MOST_SAMPLES:
                self.samples = self.samples[::2].copy()
                self.sample_stride *= 2

    def learn(self, plan: Leg, outcome: Leg) -> None:
        """Merges what a leg found out about the model, over and above what its plan was given."""
        known = self.properties
        found = outcome.properties
        if known.output_size is None:
            known.output_size = found.output_size
        known.stochastic |= found.stochastic
        if found.remeasure_below < known.remeasure_below or plan is self.closing:  # It measured at a better point.
            known.difference_step = found.difference_step
            known.noise = found.noise
            known.noise_in_residuals = found.noise_in_residuals
            known.remeasure_below = found.remeasure_below
        if isinstance(outcome.chains, LinearityProbe):
            known.linear = found.linear
            known.undecided = found.undecided
            known.began_smooth = found.began_smooth
        known.rank = max(known.rank, found.rank)
        known.sloped = tuple(map(any, zip_longest(known.sloped, found.sloped)))
        if known.structure > self.catalogue.structure:
            self.catalogue.forget_flat(known.structure)
        known.wrong_derivatives = known.wrong_derivatives or found.wrong_derivatives
        known.confirmed += found.confirmed - plan.properties.confirmed
        known.refuted += found.refuted - plan.properties.refuted
        if known.refuted > _MOST_REFUTED + known.confirmed // _CONFIRMED_PER_REFUTED:
            known.linear = np.zeros_like(known.linear)
            known.undecided = np.zeros_like(known.undecided)
