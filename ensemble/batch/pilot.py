"""The pilot: some sets from all over the data, which are fitted first, and from which every stack learns.

A few varied sets are searched fully. Their fits begin the library of shapes, and show which parameters are linear and
whether a function broadcasts. The other sets start from the library, and the good ones join it, so it spreads from
neighbour to neighbour. Where that has stopped and bad fits are left, the worst is searched, for as long as that pays.
"""

from collections.abc import Callable

import numpy as np

from ensemble.batch import starts
from ensemble.batch.aliases import may_alias
from ensemble.batch.appraisal import Appraised, Doubt, Usual, usual_of
from ensemble.batch.curves import Curves, Traits
from ensemble.batch.fitter import FRUITLESS, Fitter, Lessons
from ensemble.batch.labelling import labelling_for
from ensemble.batch.sources import Source, sample_of
from ensemble.batch.stack import Stack, Weighed
from ensemble.engine.leg import stream
from ensemble.errors import InputError
from ensemble.records import Array
from ensemble.results.result import fit_of

_AGREE = 1e-9  # of the largest value: what rounding may change
_CHANGED = 1e-6  # of a slope, well above the error of a difference
_LEAST_SIZE = 1e-2  # of a parameter's typical value
_TRIALS = 3  # rows of parameters, at which the model's traits are tested
# The rest are tuned.
_FIRST_SEARCHES = 2
_FIRST_BUDGET = (
    150  # evaluations for each parameter. What a first search misses shows as bad fits, and is searched for.
)
_MOST_SEARCHES = 16
_MOST_ROUNDS = 40
_PROGRESS = 0.9  # A round that leaves more than this share of the bad fits has not spread the library.
_SHAPES = 192, 32  # in the library, for a model that broadcasts and for one that does not


def learn(fitter: Fitter, source: Source, seed: int, tell: Callable[[int], None]) -> Lessons:
    """`tell` is called with the number of full searches so far."""
    stack = sample_of(source, lambda stack: np.isin(fitter.prepared(stack)[1], (Doubt.NONE, Doubt.MISSING_CODE)))
    sets, _ = fitter.prepared(stack)
    rng = stream(seed, (0, 0))
    is_searched = np.zeros(len(sets), bool)
    searched = _first_searches(fitter, stack, sets, is_searched, seed, tell)
    traits = _traits(fitter.curves, searched, sets, rng)
    descent = fitter.descent(traits)

    fits = fitter.from_shapes(descent, searched, sets)
    shapes = searched
    bad = len(sets)
    fruitless = 0
    for _ in range(_MOST_ROUNDS):
        noise = Usual(usual_of(fits, fitter.misfit.is_absolute).variance)
        fits = fitter.improved(descent, fits, sets, shapes, noise, rng)
        usual = usual_of(fits, fitter.misfit.is_absolute)
        shapes = _library(fits, usual, traits, searched)
        is_bad = fits.is_bad(Usual(usual.variance, spread=(1.0, usual.spread[1])))
        has_spread = is_bad.sum() < _PROGRESS * bad
        bad = is_bad.sum()
        is_left = is_bad & ~is_searched
        if not is_left.any() or traits.linear.all():
            break
        if has_spread:
            continue
        if fruitless >= FRUITLESS or is_searched.sum() >= _MOST_SEARCHES:
            break
        i = int(rng.choice(np.flatnonzero(is_left)))
        tell(int(is_searched.sum()))
        is_searched[i] = True
        fits, has_paid = fitter.with_search(descent, fits, sets, i, fitter.search(stack, sets, i, seed))
        fruitless = 0 if has_paid else fruitless + 1
        searched = np.vstack([searched, fits.u[i]])
        shapes = _library(fits, usual, traits, searched)

    clear = np.argsort(np.where(fits.is_bad(usual), np.inf, np.nan_to_num(fits.bending, nan=np.inf)), kind="stable")
    clear = clear[: (len(clear) + 1) // 2]
    errors = fits.errors[:, fitter.space.free] / fitter.space.slope(fitter.space.natural(fits.u))
    labelling = labelling_for(descent, fits.u[clear], errors[clear], sets.subset(clear[:1]), rng)
    return Lessons(traits, labelling.of(shapes, fitter.space), usual, labelling)


def _first_searches(
    fitter: Fitter, stack: Stack, sets: Weighed, is_searched: Array, seed: int, tell: Callable[[int], None]
) -> Array:
    """Their fits. Each set is the least like those before it, among the half that are smoothest, and so clearest."""
    y = sets.y - sets.y.mean(axis=1, keepdims=True)
    y = np.nan_to_num(y / np.linalg.norm(y, axis=1, keepdims=True))
    smoothness = np.vecdot(y[:, 1:], y[:, :-1])
    unlike = np.where(smoothness >= np.median(smoothness), 3 - np.abs(smoothness - np.quantile(smoothness, 0.75)), 0.0)
    found: list[Array] = []
    failure = ""
    while len(found) < _FIRST_SEARCHES and is_searched.sum() < min(len(sets), 2 * _FIRST_SEARCHES):
        tell(int(is_searched.sum()))
        i = int(np.where(is_searched, -1, unlike).argmax())
        is_searched[i] = True
        unlike = np.minimum(unlike, np.linalg.norm(y - y[i], axis=1))
        if (result := fitter.search(stack, sets, i, seed, _FIRST_BUDGET)) is not None:
            found += [fitter.space.coordinates(result.x)] * bool(result.minima)
            failure = failure or fit_of(result).attributes["first_failure"]
    if not found:
        raise InputError(f"The model failed at every point that was tried, on {is_searched.sum()} data sets. {failure}")
    return np.array(found)


def _traits(curves: Curves, known: Array, sets: Weighed, rng: np.random.Generator) -> Traits:
    space = curves.space
    sizes = _LEAST_SIZE * np.abs(known).max(axis=0) * ~space.log
    u = known[np.arange(_TRIALS) % len(known)]
    room = np.minimum(space.span(u), space.width) / 8
    u = space.reflect(u + _LEAST_SIZE * np.minimum(room, np.abs(u)) * rng.standard_normal(u.shape))
    tried = sets.subset(np.linspace(0, len(sets) - 1, _TRIALS).astype(int))
    traits = Traits(np.zeros(space.n, bool), sizes, curves.broadcasts_at(u, tried, _AGREE))
    inward = np.copysign(room, (space.high - u) - (u - space.low))
    for j in np.flatnonzero(~space.log):
        chosen = traits.linear | (np.arange(space.n) == j)
        step = inward * chosen * rng.uniform(0.5, 1, u.shape)
        first, middle, last = (curves.values(u + times * step, tried, traits) for times in range(3))
        largest = np.abs([first, last]).max(axis=(0, 2))
        traits.linear[j] = (np.abs(first - 2 * middle + last).max(axis=1) <= _AGREE * largest).all()
        traits.linear[j] &= (curves.values(u + step * (np.arange(space.n) == j), tried, traits) != first).any()
    traits.terms = _terms(curves, u, _LEAST_SIZE * inward, tried, traits)
    traits.may_alias = may_alias(curves, traits, u[0], sets.subset(np.argsort(-sets.counts)[:1]))
    return traits


def _terms(curves: Curves, u: Array, steps: Array, sets: Weighed, traits: Traits) -> list[Array]:
    """Amplitudes belong together if the same parameters change their slopes, as those of a sine and a cosine do."""
    linear = np.flatnonzero(traits.linear)
    moves = np.vstack([np.zeros(u.shape[1]), np.eye(u.shape[1])[~traits.linear]])
    before, *after = (curves.linearised(u + move * steps, sets, traits)[:, linear] for move in moves)
    changed = [np.abs(one - before).max(axis=(0, 2)) > _CHANGED * np.abs(before).max(axis=(0, 2)) for one in after]
    patterns = np.reshape(changed, (len(after), linear.size)).T
    terms = []
    for pattern in filter(np.any, np.unique(patterns, axis=0)):
        terms.append(np.zeros(u.shape[1], bool))
        terms[-1][traits.linear] = (patterns == pattern).all(axis=1)
        terms[-1][~traits.linear] = pattern
    return terms


def _library(fits: Appraised, usual: Usual, traits: Traits, searched: Array) -> Array:
    """Any first part of it is spread over all the good fits."""
    is_good = ~fits.wants_more_starts(usual)
    is_good = is_good if is_good.mean() > 1 / 2 else fits.converged & ~fits.is_bad(usual) & ~fits.is_aliased | is_good
    shapes = np.vstack([searched, fits.u[is_good]])
    rows, _ = starts.spread_out(shapes, ~traits.linear, _SHAPES[not traits.broadcasts])
    return np.asarray(shapes[rows])
