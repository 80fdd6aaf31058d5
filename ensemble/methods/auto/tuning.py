"""The tuned constants of the default search. None is derived or cited. Each proposal's weights stand beside it.

They were set by `benchmarks/race.py` on every suite but `withheld`, by `petab_race.py`, by `plain_costs.py`, and by
`stopping.py`. The code reads them as `tuning.NAME` when it needs them, so a benchmark can vary
one by assigning to it. A pair is a range to draw from, unless its comment says otherwise.

Effort is counted in iterations of the local method, so that it scales with the problem. An iteration is n + 3
evaluations and one for each linear parameter; where it sets a number of candidates, it is n + 2. With the user's own
derivatives, it is a few evaluations, whatever n is.
"""

from typing import NamedTuple


class Effort(NamedTuple):
    """It grows as the problem proves hard."""

    first: float
    each: float  # As much again is added after each so many evaluations for each parameter,
    most: float  # up to this factor.


# Wherever they are wanted

SCATTER = 0.5, 1.5  # multiplies an amount of work, or a spacing, so that no two tries are alike
MINOR_SHARE = 0.3  # how often the less usual of two ways is taken
RANK_DECAY = 0.5  # Each member, or each stronger component, is chosen so much less often than the one before.
MEMORY = 30  # earlier costs that a new one is ranked against
MOST_COLUMNS = 12  # parameters that are tried one by one
MANY_NONLINEAR = 4  # parameters; from here on, secant steps pay, and so does a brake on each parameter
MOST_VALUES = 10_000_000  # in a dictionary or on a line, to bound the memory

# Planning (strategy.py, learning.py and snapshot.py)

LEAST_LOOK_AHEAD = 3  # legs under way, at first;
LOOK_AHEAD_DIVISOR = 16  # they grow to one in so many of the proposals made,
MOST_LOOK_AHEAD = 20_000  # up to this
TYPICAL_ITERATIONS = 10  # of a local search, before a proposal has a record of its own
LEG_ITERATIONS = 100  # a leg's budget
LEG_STEPS = 30  # The next snapshot waits for the longest leg, so a longer descent on residuals goes on after it.
LEAST_SNAPSHOT_GAP = 4  # local searches between two snapshots
# Local searches in which any proposal would find a new best. No best is verified before it has stood so long.
OPENING = 3
UNSCREENED = 8  # starts that verify a fit
UNSCREENED_ON_A_COST = 40
FRESH_EVERY = 10  # proposals that verify a best which is not yet credible; after that, every other one
MOST_CONVERGED = 5  # runners-up
SIZE_SEARCHES = 4  # that verify a best minimum which may owe its place to parameters of the wrong size,
FEWER_SIZE_SEARCHES = 2  # and one that recurs, or whose few residuals alternate as noise does
DETECTIONS_LEFT = 3  # components are looked for only if the budget holds so many times what that takes
SAME_COST = 1e-3  # costs that differ by less than this share are as good as each other
EQUAL_TO_START = 1e-6  # of the cost: the minimum below the user's start is reported if it is so near the best

# Operator selection (operator_selection.py) and the population (population.py)

PRIOR_REWARD = 0.5  # Every proposal is taken to have found so many new best minima already, in the `OPENING`.
LEAST_SHARE = 0.01  # that every proposal keeps, however it has fared
RANK_POWER = 1.5
WINDOW_DOUBT = 2  # a further power of a poor score, since windows either help much or not at all
WINDOW_VOTE = 12  # multiplies the weight of a growing window if the leading residuals are smoother, and else divides it
POPULATION = 8
CLEAR_GAIN = 0.02  # a child that is this share below its parent has advanced
STALE_TRIES = 12  # without that, after which a member is chosen half as often, and gives way to any fresh minimum

# A local search (local_search.py)

TOLERANCE = 1e-6  # on the cost; far below SAME_COST
DAMPING = 3e-4  # bolder than a lone descent, along what the data determine,
DAMPING_FLOOR = 30.0  # and warier of flinging a weak parameter across the box
BRAKE = 10.0  # which is then the floor too
FAR_DAMPING_POWER = 4  # of the narrowing: on a far axis, a valley's curvature is so much less
RIVAL_VARIANCES = 10  # of the noise: a minimum that is so little above the best is converged
PATIENCE = 8  # iterations at a descent's present pace, in which it must get below its rival
SLOPPY_PATIENCE = 30  # With many nonlinear parameters, a descent often crosses a plateau.
STALL_MATTERS = 0.1  # a stall within this share of the best cost is carried on
BFGS_FIRST_STEP = 0.01  # of the span: short, so as to stay in the candidate's own ripple
WINDOW_TOLERANCE = 0.03  # A window need only be fitted well enough to start the next,
WINDOW_ITERATIONS = 7  # in at most so many iterations.

# Proposals (proposals/)

FRESH = Effort(1.1, 20, 12)  # iterations spent on screening
DERIVED_ITERATIONS = 3  # the same, for a change to a parent
PLACE_CANDIDATES = 200  # at least; that is a fraction of what one coordinate search tries
COST_SCREENING_ITERATIONS = 50
WINDOW_GROWTH = 1.5
WINDOW_COUNT = 5, 7  # 5 or 6
LEAST_WINDOW = 1.5  # residuals for each parameter
WINDOWS_FROM = 4  # residuals for each parameter; with fewer, no window is short enough to help
CHANGED = 3  # parameters of a parent, at most
LEAST_UNCERTAINTY = 0.01  # is added to each parameter's, so that a well-determined one is chosen too
HOP_DECADES = -1.7, -0.5  # 2% to 30% of the span

# Aliases (finders/aliases.py)

ALIAS_STEP = 0.05  # of the width of the parent's valley, for measuring how the residuals turn,
ALIAS_STEP_RANGE = 5e-11, 0.003  # but from and to these shares of the span
ALIAS_TURN = 0.9, 1.3  # radians between two points of a line, so about six to a valley,
ALIAS_COARSER = 3  # or up to so many times that, if the line then covers the whole span
ALIAS_POINTS = Effort(25, 80, 5)  # on a line
ALIAS_LEAST_POINTS = 22  # A parameter whose span holds fewer is smooth.
ALIAS_DAMPING = 0.1  # on the steps of the smooth parameters
ALIAS_VALLEYS = 2  # candidates, from each line and each pair of lines
ALIAS_NEAR = 0.03  # of the span: a known minimum lies on a grid if its other parameters are so near the parent's
LEADING_SHARE = 0.25  # of the residuals, which are smoother than the rest
SMOOTHER = 0.45  # if they turn by less than this share as much

# The search for sizes (finders/coordinate_search.py)

SIZE_DECADES = 20  # each way from 1: nearly every constant in SI units lies within them
SPARE_DECADES = 6  # beyond what the data's units call for, if that is more
SIZE_STRIDE = 1.7  # decades; a parameter usually has some effect over two or three
POSITIONS = 14  # on an axis,
WIDTHS = 5  # and widths,
WIDTH_DECADES = -2, 0.3  # from and to so many decades of its range
FINE_DECADES = 0.8, 0.35, 0.12, 0.04, 0.012
SPECTRUM_PADDING = 8  # times the residuals' length, for a spectrum that is fine enough to land in the valley
SPECTRUM_PEAK = 5  # times its median; noise seldom comes near that
PASSES = 2  # over the parameters, since the best size of each depends on the rest
PLATEAU = 3e-3  # costs within this share of the lowest are on its plateau,
PLATEAU_OF_RISE = 0.1  # but no more than this share of the way to the highest
ROUNDING = 1e-9  # of a cost

# Features (finders/features.py)

FEATURE_ITERATIONS = 30  # spent on trying points,
FEATURE_LEADING = 4  # of which so many are screened
FEATURE_FAINT = 1e-3  # of the residuals: a smaller change is no term
FEATURE_PARAMETERS = 2, 5  # 2 to 4
FEATURE_WIDTH_DECADES = -2, -0.5  # of the axis's range
FEATURE_SCATTER = 0.5  # decades, between one size and the next

# Components (components.py) and matching pursuit (finders/pursuit/)

DETECTION_STEP = 0.04  # of the span
RUGGED = 0.6  # of its height: a term that such a step changes by more is rugged
SEVERAL_TERMS = 3  # A sum of so many is looked for at the outset,
SEVERAL_SHAPES = 6  # if they have so many nonlinear parameters in all; with fewer, a random start does as well.
SAME_COMPONENT = 0.01  # Components are the same if their values, or the directions of their columns, agree to this.
DICTIONARY = Effort(2, 40, 32)  # iterations, for each root of the number of terms that are added
PURSUIT_SURVEY = 12  # of its entries, which show whether there is a guide
PURSUIT_SPARE = 0.4  # of the places: so many more terms are built
PURSUIT_BLUR = 2.0  # variances of the noise, by which chance may favour one frequency over another
PURSUIT_VARIANTS = 0.4  # of the dictionary's size, for all the terms
PURSUIT_ENTRIES = 3  # the best, which are varied and then fitted,
PURSUIT_DISTINCT = 0.7  # if their columns have cosines below this,
PURSUIT_RIVAL = 0.5  # and they gain this share as much as the very best
PURSUIT_HOP_DECADES = -3, -1
PURSUIT_OVERLAP = 0.2  # the cosine between two columns
PURSUIT_ITERATIONS = 4  # in fitting one term,
PURSUIT_TRIALS = 1.0, 0.3  # each of which tries these shares of its step,
PURSUIT_LONGEST = 0.2  # which is at most this share of the span

# CMA-ES (finders/cma_es.py); its own constants are Hansen's, and are there

CMA_ES_SIGMA = 0.2  # of each span
CMA_ES_CENTRE_DRAWS = 3  # Their mean lies toward the middle of the box.
CMA_ES_POPULATION = 1.5  # times the usual one, at first;
CMA_ES_DOUBLINGS = 7  # it doubles at each try, and after so many begins again
OUTSIDE_PENALTY = 0.3  # of the population: the ranks lost by lying one standard deviation outside the box
CMA_ES_SETTLED = 1e-3  # of the span: from there a descent is quicker
CMA_ES_FINEST = 1e-8  # the same, if the best cost so far is within reach:
CMA_ES_REACH = 5  # so many times the spread of the better half of a generation

# The stopping rule (stopping_rule.py). Patience is in units of n + 1 evaluations.

MISS_PER_PATIENCE = 0.01  # so that the default confidence, 0.99, waits for it once
LEAST_PATIENCE = 100  # if every fresh start finds the best
LONG_PATIENCE = 2500
PATIENCE_IF_FOUND_ONCE = 5000
PATIENCE_OVER_DISCOVERY = 2  # It is also at least so many times all that the best took to find.
# On a plain cost, chains often agree on a ripple. It is then the first, plus the second for each minimum.
RUGGED_PATIENCE = 1400, 200
# Where kinks make descents costly, it lasts for so many of them, which seldom miss a basin that draws one in seven.
RUGGED_SEARCHES = 30
PATTERNED_PATIENCE = 3  # times as long, if the best fit leaves a pattern in its residuals
DERIVED_HIT = 0.5  # of a fresh start's worth, as it is less independent
LEAST_REPEATS = 2  # of the best minimum, which confirm it,
LEAST_SEARCHES = 8  # out of at least so many local searches
MANY_SEARCHES = 50  # after which less will do
DOUBTFUL = 0.05  # the chance of a better minimum above which one that is not confirmed stays in doubt
AS_LOW = 2e-3  # of the margin: a true minimum that is this near a degenerate end is as low
LEVELS_PER_E_FOLD = 100  # In counting the minima that were seen once, costs within about 1% are one.

# Refinements at the end of a descent (refinements.py)

MOST_REFINEMENTS = 12  # of one local search
SET_CANDIDATES = 24  # for the parameters of each data set
NOISE_STRIDE = 0.5  # decades, for a parameter of σ
NEAR_GAPS = 8  # between the data, on each side of a step, which are all tried
FAR_GAPS = 12  # beyond those, each twice as far as the last
EDGE_GAPS = 1, 2, 4  # by which one edge of a box is moved
