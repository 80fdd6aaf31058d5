"""The tuned constants of the default search. None is derived or cited.

They were set by `benchmarks/race.py` on every suite but `unseen`, by `petab_race.py`, by `plain_costs.py`,
and by `stopping.py` for the evidence. The code reads them as `tuning.NAME` when it needs them, so a benchmark can vary
one by assigning to it. A pair is a range to draw from.

Effort is counted in iterations of the local method, so that it scales with the problem. An iteration is n + 3
evaluations and one for each linear parameter; where it sets a number of candidates, it is n + 2. With the user's own
derivatives, it is a few evaluations, whatever n is.
"""

from typing import NamedTuple

# Planning (strategy.py and learning.py)

LEAST_LOOK_AHEAD = 3  # legs under way, at first;
LOOK_AHEAD_DIVISOR = 16  # they grow to one in so many of the proposals made,
MOST_LOOK_AHEAD = 20_000  # up to this
LEG_ITERATIONS = 100  # a leg's budget,
LEAST_LEG_ITERATIONS = 12  # and the least, when the run's is nearly spent
LEG_STEPS = 30  # The next snapshot waits for the longest leg, so a longer descent on residuals goes on after it.
THOROUGH_EVERY = 10  # one in so many fresh descents is never abandoned, in case a slow start leads to the best
QUIET_SEARCHES = 3  # without a new best, and as long again as that took to find, before the verifying begins
UNSCREENED = 8  # starts that verify a fit
UNSCREENED_EVERY = 8  # proposals, until the best is credible; after that, every other one
UNSCREENED_ON_A_COST = 40
MOST_CONVERGED = 5  # runners-up
SAME_COST = 1e-3  # fresh starts whose costs differ by less than this share rank alike
SWEEPS = 4  # that verify a best minimum which may owe its place to parameters of the wrong size
CLEAR_GAIN = 0.02  # a child that is this share below its parent has advanced
MOST_PROBES = 4  # further linearity probes, for parameters that have had no effect so far,
PROBE_AFTER_FALL = 0.5  # each once the cost has fallen to this share
DETECT_AFTER = 3  # components are looked for once the run has spent so many times what that takes
CMA_ES_GENERATIONS = 60  # in a leg

# Snapshots (snapshot.py)

LEAST_SNAPSHOT_GAP = 4  # local searches between two snapshots,
SNAPSHOT_GROWTH = 1.0  # or this share of those since the last new best, if that is more

# Operator selection (operator_selection.py)


class Weights(NamedTuple):
    """A proposal's initial share of the evaluations, by the kind of problem. Zero rules it out."""

    residuals: float
    sum_of_components: float
    plain_cost: float
    over_decades: float  # residuals, where most of the parameters have `log` bounds that are many decades apart


WEIGHTS = {
    "uniform": Weights(0.6, 0.6, 0.5, 1.5),
    "magnitude": Weights(0.6, 0.5, 0.2, 0.3),
    "growing_window": Weights(5.0, 0.6, 0.0, 1.0),
    "cma_es": Weights(0.0, 0.0, 30.0, 0.0),
    "redraw": Weights(1.0, 0.5, 0.5, 1.0),
    "scan": Weights(1.0, 0.7, 0.5, 0.5),
    "hop": Weights(1.0, 0.4, 2.0, 1.0),
    "difference": Weights(0.5, 0.2, 1.0, 0.5),
    "regrow_window": Weights(3.0, 0.0, 0.0, 0.5),
    "redraw_component": Weights(3.0, 4.0, 0.0, 1.0),
    "split_component": Weights(0.3, 2.0, 0.0, 0.3),
    "copy_component": Weights(0.3, 1.5, 0.0, 0.3),
    "swap_components": Weights(3.0, 0.2, 0.0, 0.3),
    "alike": Weights(3.0, 1.5, 0.5, 3.0),
    "sweep": Weights(2.0, 1.0, 0.5, 2.0),
    "resweep": Weights(2.0, 2.0, 0.5, 2.0),
    "middle": Weights(0.8, 0.5, 0.0, 5.0),
    "build": Weights(0.0, 3.0, 0.0, 0.0),
    "pursuit": Weights(0.0, 15.0, 0.0, 0.0),
    "alias": Weights(4.0, 5.0, 0.0, 0.2),
    "scan_all": Weights(1.0, 0.0, 0.0, 0.3),
    "revive": Weights(1.0, 1.0, 0.0, 4.0),
    "restack": Weights(8.0, 0.0, 0.0, 0.0),
}
TYPICAL_ITERATIONS = 10  # of a local search, before a proposal has a record of its own
PRIOR_REWARD = 0.5  # Every proposal is taken to have earned this already,
PRIOR_TRIES = 3  # in so many typical local searches.
LEAST_SHARE = 0.01  # that every proposal keeps, however it has fared
ADVANCE_REWARD = 0.3  # A new best minimum earns 1. A clear gain on the parent earns this,
ADVANCE_RANKS = 3  # if the child is then among so many best.
UNREWARDED_STEPS = 3  # at the start, when any proposal would find a new best
RANKED_AGAINST = 30  # earlier fresh starts, beside the latest
RANK_POWER = 1.5
WINDOW_DOUBT = 2  # a further power of a poor score, since windows either help much or not at all
WINDOWS_IF_SMOOTHER = 15  # times the weight of a growing window, if the leading residuals are smoother,
WINDOWS_IF_NOT = 0.1  # and if they have proved not to be

# The population (population.py)

POPULATION = 8
RANK_DECAY = 0.6  # each member is chosen so much less often than the one above it,
TRIES_TO_HALVE = 10  # and half as often after so many fruitless tries
STALE_TRIES = 15  # after which a member, unless it is the best, gives way to any fresh minimum
TEMPERATURE_PER_RANK = 0.02  # as a share of the member's cost; the best has none, and so is never lost

# A local search (local_search.py)

TOLERANCE = 1e-6  # on the cost; far below SAME_COST
DAMPING = 3e-4  # bolder than a lone descent, along what the data determine,
DAMPING_FLOOR = 30.0  # and warier of flinging a weak parameter across the box
MANY_NONLINEAR = 4  # parameters; from here on, secant updates pay, and so does a brake on each parameter
GRADIENT_DAMPING = 10.0
BRAKED_DAMPING_FLOOR = 10.0
FAR_DAMPING_POWER = 4  # of the narrowing: on a far axis, a valley's curvature is so much less
STALL_MATTERS = 0.1  # a stall within this share of the best cost is carried on
BFGS_FIRST_STEP = 0.01  # of the span: short, so as to stay in the candidate's own ripple
WINDOW_TOLERANCE = 0.03  # A window need only be fitted well enough to start the next,
WINDOW_ITERATIONS = 5  # in at most so many iterations,
PATIENT_WINDOW_ITERATIONS = 9  # or so many if the leading residuals are smoother than the rest.
WINDOW_QUANTILE = 0.5  # A window is grown further only if its cost is below this quantile of earlier ones,
WINDOW_MARGIN = 1.2  # times this.
WINDOW_MEMORY = 30  # earlier costs, beside the latest,
LEAST_WINDOW_COSTS = 3  # of which there must be this many

# Fresh proposals (proposals/fresh.py)

FRESH_ITERATIONS = 1.1  # spent on screening, at first;
FRESH_GROWTH = 20  # as many again after each so many evaluations per parameter,
MOST_FRESH_GROWTH = 12  # up to this factor,
FRESH_SCATTER = 0.5, 1.5  # and times a draw from this
PLACE_CANDIDATES = 200  # at least; that is a fraction of what one sweep tries
MAGNITUDE_SHARE = 0.25  # of mixed draws
LEVEL_SHARE = 0.3  # of draws by magnitude
COST_SCREENING_ITERATIONS = 50
WINDOW_GROWTH = 1.5
WINDOW_COUNT = 5, 7  # 5 or 6
LEAST_WINDOW = 1.5  # residuals for each parameter
WINDOWS_FROM = 4  # residuals for each parameter; with fewer, no window is short enough to help
WINDOW_FEWER_CANDIDATES = 3
CMA_ES_SIGMA = 0.2  # of each span
CMA_ES_CENTRE_DRAWS = 3  # Their mean lies toward the middle of the box.
CMA_ES_POPULATION = 1.5  # times the usual one, at first;
CMA_ES_DOUBLINGS = 7  # it doubles at each try, and after so many begins again

# Derived proposals (proposals/derived.py)

LEAST_UNCERTAINTY = 0.1  # is added to each parameter's, so that a well-determined one is chosen too
REDRAWN = 2, 5  # 2 to 4 neighbouring parameters
REDRAW_ITERATIONS = 3  # at most; fewer are likelier
SCAN_ITERATIONS = 2
SCAN_SCATTER = 0.3, 1.7
SCAN_ANY_SHARE = 0.5  # are of any parameter; the rest, of one that is uncertain
SCAN_ALL_VALUES = 20  # of each parameter
SCAN_STRATIFIED_SHARE = 0.75
HOP_DECADES = -1.7, -0.5  # 2% to 30% of the span
HOP_BY_SPAN_SHARE = 0.6  # The other hops are scaled by the values themselves,
HOP_BY_VALUE = 4  # times this.
HOP_WINDOW_SHARE = 0.25
REGROW_REDRAW_SHARE = 0.7
DIFFERENCE_SCALE = 0.3, 1
REVIVED = 1, 4  # 1 to 3 parameters
ALIKE_ITERATIONS = 3  # at most
LIKE_SHARE = 0.6  # of redraws without bounds keep the sizes of the parent's values,
LIKE_ANOTHER_SHARE = 0.3  # and in so many of those, of another of its values

# Aliases (aliases.py, proposals/derived.py)

LEAST_WIDTH = 1e-9  # of the span
ALIAS_STEP = 0.05  # of the width of the parent's valley, for measuring how the residuals turn,
ALIAS_LONGEST_STEP = 0.003  # but at most this share of the span
ALIAS_TURN = 1.1  # radians between two points of a line, so about six to a valley,
ALIAS_TURN_SCATTER = 0.8, 1.2  # times a draw from this,
ALIAS_COARSER = 3  # or up to so many times that, if the line then covers the whole span
ALIAS_LEAST_POINTS = 22  # A parameter whose span holds fewer is smooth.
ALIAS_POINTS = 25  # on a line, at first;
ALIAS_GROWTH = 80  # as many again after each so many evaluations per parameter,
MOST_ALIAS_GROWTH = 5  # up to this factor
ALIAS_LINES = 3  # at most
ALIAS_DAMPING = 0.1  # on the steps of the smooth parameters
ALIAS_VALLEYS = 2  # candidates, from each line and each pair of lines
ALIAS_KEPT_SHARE = 0.6  # of the valleys above the parent's, so that another try finds others
ALIAS_NEAR = 0.03  # of the span: a known minimum lies on a grid if its other parameters are so near the parent's
ALIAS_OF_BEST_SHARE = 0.35  # of the searches are of the best member; the rest, of any
LEADING_SHARE = 0.25  # of the residuals, which are smoother than the rest
SMOOTHER = 0.45  # if they turn by less than this share as much

# Sweeps (sweep.py)

SWEEP_DECADES = 20  # each way from 1: nearly every constant in SI units lies within them
SWEEP_SPARE_DECADES = 6  # beyond what the data's units call for, if that is more
SWEEP_STRIDE = 1.7  # decades; a parameter usually has some effect over two or three
SWEEP_POSITIONS = 14
SWEEP_WIDTHS = 5
SWEEP_WIDTH_DECADES = -2, 0.3  # of the axis's range
SWEEP_FINE_DECADES = 0.8, 0.35, 0.12, 0.04, 0.012
SWEEP_FINE_SCATTER = 0.6, 1.4
SWEEP_PADDING = 8  # times the residuals' length, for a spectrum that is fine enough to land in the valley
SWEEP_PEAK = 5  # times its median; noise seldom comes near that
SWEEP_PASSES = 2  # of a fresh sweep, since each parameter's best size depends on the rest
MOST_SWEPT = 12  # parameters in a pass
RESWEPT = 3  # at most
PLATEAU = 3e-3  # costs within this share of the lowest are on its plateau,
PLATEAU_OF_RISE = 0.1  # but no more than this share of the way to the highest
ROUNDING = 1e-9

# Proposals on components (proposals/by_component.py)

WEAKNESS_SCATTER = 1, 1.1  # breaks ties
WEAKNESS_DECAY = 0.4  # each component is chosen so much less often than the next weaker
SHAPE_WEAKNESS_DECAY = 0.6  # the same, without amplitudes to go by
COMPONENT_ITERATIONS = 3
COMPONENT_SCATTER = 0.5, 1.5
COPY_ITERATIONS = 1.5  # for a split or a copy
SPLIT_DECADES = -1.7, -0.7  # 2% to 20%
SPLIT_BY_VALUE = 3  # of the span, or of so many times the value
SPLIT_LEAST_SPAN = 0.01  # and this share of the span
TURN_OVER_SHARE = 0.3  # of restackings
MERGE_SHARE = 0.7  # of the layers that leave give their size to a neighbour
SAME_COMPONENT = 0.01  # components whose values agree to this share are the same

# Matching pursuit (pursuit.py, proposals/by_component.py)

PURSUIT_ADDED = 1, 3  # 1 or 2 terms
PURSUIT_REPLACE_SHARE = 0.5  # drop as many first; the rest drop them afterwards
ADDED_POWER = 0.5  # The dictionary grows as this power of their number.
PURSUIT_DICTIONARY = 2  # iterations, at first;
PURSUIT_GROWTH = 40  # as many again after each so many evaluations per parameter,
MOST_PURSUIT_GROWTH = 32  # up to this factor
MOST_DICTIONARY_VALUES = 10_000_000  # to bound the memory
PURSUIT_VARIANTS = 0.4  # of the dictionary's size, for all the terms
PURSUIT_VARIED = 4  # best entries,
PURSUIT_FITTED = 3  # and then so many,
PURSUIT_DISTINCT = 0.7  # whose columns have cosines below this
PURSUIT_SAME = 0.99  # above this, a term has only come back to where it was
PURSUIT_HOP_SHARE = 0.6
PURSUIT_HOP_DECADES = -3, -1
PURSUIT_OVERLAP = 0.2  # the cosine between two columns
PURSUIT_ITERATIONS = 4  # in fitting one term,
PURSUIT_TRIALS = 2  # each with so many trials,
PURSUIT_SHORTER = 0.3  # each this share of the last;
PURSUIT_LONGEST = 0.2  # the first is at most this share of the span.
PURSUIT_SETTLED = 0.02  # of the term's gain

# Finding components (components.py)

DETECTION_STEP = 0.1  # of the way to a random point
SEVERAL_TERMS = 3  # A sum of so many is looked for at the outset,
SEVERAL_SHAPES = 6  # if they have so many nonlinear parameters in all; with fewer, a random start does as well.
LEAST_FAMILY = 2
LONGEST_PERIOD = 12  # parameters in a component that is guessed from its bounds

# CMA-ES (cma_es.py); its own constants are Hansen's, and are there

OUTSIDE_PENALTY = 0.3  # of the population: the ranks lost by lying one standard deviation outside the box
CMA_ES_SETTLED = 1e-3  # of the span: from there a descent is quicker
CMA_ES_FINEST = 1e-8  # the same, if the best cost so far is within reach:
CMA_ES_REACH = 5  # so many times the spread of the better half of a generation

# The evidence for stopping (evidence.py). Lengths are in units of n + 1 evaluations.

MISS_PER_STRETCH = 0.01  # so that the default confidence, 0.99, waits for one stretch
STRETCH = 100  # if every fresh start finds the best
LONGEST_STRETCH = 2500
STRETCH_IF_FOUND_ONCE = 5000
STRETCH_OVER_DISCOVERY = 2  # It is also at least so many times all that the best took to find.
DERIVED_HIT = 0.5  # of a fresh start's worth, as it is less independent
COST_STRETCH = 1400  # On a rugged plain cost, chains often agree on a ripple beside the lowest. So it is at least this,
COST_STRETCH_PER_MINIMUM = 200  # plus this for each minimum seen, up to STRETCH_IF_FOUND_ONCE.
PATTERNED_STRETCH = 3  # times as long, if the best fit leaves a pattern in its residuals
LEAST_REPEATS = 2  # of the best minimum, which confirm it,
LEAST_SEARCHES = 8  # out of at least so many local searches
MANY_SEARCHES = 50  # after which less will do
AS_LOW = 2e-3  # of the margin: a true minimum that is this near a degenerate end is as low
LEVELS_PER_E_FOLD = 100  # In counting the minima that were seen once, costs within about 1% are one.

# Refinements at the end of a descent.
MOST_REFINEMENTS = 12  # of one local search
SET_CANDIDATES = 24  # for the parameters of each data set
BORROWED_ONE_IN = 3  # of those takes its values from another set
REFINED = 1e-3  # the share of its cost that a set must gain by a candidate
REFINED_STEP = 1e-9  # the same for a step, whose neighbouring places may be all but as good
NOISE_DECADES = 6  # each way from 1, for a parameter of σ; more in odd units
NOISE_STRIDE = 0.5  # decades
NOISE_PASSES = 2
ROUGH_FIRST_SHARE = 0.6  # of the local searches on a likelihood, which begin with a fit that has fixed weights
NEAR_GAPS = 8  # between the data, on each side of a step, which are all tried
FAR_GAPS = 12  # beyond those, each twice as far as the last

EQUAL_TO_START = 1e-6  # of the cost: the minimum below the user's start is reported if it is so near the best
