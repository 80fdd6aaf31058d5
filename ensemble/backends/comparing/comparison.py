"""Whether every worker runs the same model, and whether they disturb each other. `cross_check.py` makes the runs.

Workers run different points side by side, then swap points. A worker that joins later runs one of the same points. If
the outputs at each point agree to rounding, which is usual, that is all.

Otherwise the two workers that differ most repeat their point, with nothing else running. Then there are four cases:

    their repeats scatter about as much as they differed    the model is stochastic; go on
    each repeats itself, and they still differ              they hold different models
    they now agree, and differ again side by side           they share something, such as a scratch file
    they now agree, and do so side by side too              it was a passing fault; go on
"""

import itertools
import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from ensemble.backends.side_effects import SideEffects
from ensemble.backends.worker import WorkerId
from ensemble.errors import InputError
from ensemble.records import Array

HOME = WorkerId(-1, "")  # the user's own process

# Gaps are relative to the largest output: as they are, and again in units of their errors.
_ROUNDING = 1e-8  # derived: just below the rounding of single precision, which a worker must not slip into
_FOREIGN_ROUNDING = 1e-4  # tuned: on another kind of processor, an adaptive solver may take other steps
_MARGIN = 10  # tuned: a gap of up to so many times the scatter of repeats is noise
# Repeats on each worker. If a single output is Gaussian, 8 on each of two explain its gap all but once in 10⁶ or so.
_REPEATS = 8
_REPEATS_IF_SLOW = 3  # of a model that shows no scatter at all
_REPEATS_IF_SHARING = 2  # and if it is known to share a file
_SLOW = 1.0  # seconds
_TRIES_TOGETHER = 8  # Side by side, the gap must come back in all of these but one.
_MOST_INQUIRIES = 3  # for one set of workers
# A quick model that shares a file is run again and again for so long, or two workers would seldom meet in it.
_BURST_SECONDS = 0.2
_LONGEST_BURST = 100  # runs
_MOST_BURSTS = 5  # On a busy machine, two bursts may miss each other. They are then made again, twice as long.

_APART = (
    "Give each its own files and state: `ensemble.worker().index` numbers the workers, and a `tempfile` folder for "
    "each model run is safest."
)
_ALIKE = (
    "Look for data or settings that depend on the process or the machine. What a script sets up is not repeated on "
    "Dask workers; move that into a module which the model imports."
)


class Mismatch(InputError):
    """The workers cannot be trusted to give the model's output."""


class Trial(NamedTuple):
    member: WorkerId
    point: int  # its number
    runs: int = 1


class Round(NamedTuple):
    trials: list[Trial]
    alone: bool = False  # Nothing else may run meanwhile.


class Seen(NamedTuple):
    member: WorkerId
    name: str
    point: int
    values: Array | None  # None if the model failed
    failure: str
    seconds: float
    side_effects: SideEffects
    weights: Array | float = 1.0  # of the values: they may be pressures in pascals beside traces of a solute


Rounds = Generator[Round, list[Seen], None]  # A trial that is lost, or times out, is missing from what is sent back.


def gap(a: Seen, b: Seen) -> float:
    if a.values is None or b.values is None:
        return 0.0 if a.values is b.values else math.inf
    if a.values.shape != b.values.shape:
        return math.inf
    return float(_gaps(a, b).max())


def _gaps(a: Seen, b: Seen) -> Array:
    """For each output."""
    gaps = 0.0
    for pair in np.array([a.values, b.values]), np.array([a.values, b.values]) * a.weights:
        pair /= np.abs(pair).max() or 1.0
        gaps = np.fmax(gaps, np.abs(pair[0] - pair[1]))
    return np.asarray(gaps)


def _met(runs: list[Seen]) -> bool:
    """Whether two workers were at work together, for at least half of the shorter one's time."""
    times = sorted({seen.member: (seen.side_effects.began, seen.side_effects.ended) for seen in runs}.values())
    return any(min(a[1], b[1]) - b[0] >= min(a[1] - a[0], b[1] - b[0]) / 2 for a, b in itertools.pairwise(times))


class WorkerComparison:
    """`describe` words a point, and `present` gives the workers that there are.

    Attributes:
        references: A run at each point.
        shared_file: One that two workers were seen to rewrite.
    """

    def __init__(self, describe: Callable[[int], str], present: Callable[[], list[WorkerId]]) -> None:
        self.references: dict[int, Seen] = {}
        self.shared_file: str | None = None
        self._describe = describe
        self._present = present
        self._noise = 0.0  # the gap that has been put down to it
        self._flaky = False  # The model has both failed and worked at one point.
        self._burst = 1

    def opening(self, crew: list[WorkerId], at_home: Callable[[Seen], Round | None]) -> Rounds:
        """If no point works anywhere, nothing is learnt. `at_home` says whether and how this process repeats a run."""
        first = yield Round([Trial(member, i) for i, member in enumerate(crew)])
        worked = [seen for seen in first if seen.values is not None]
        if not worked:
            if first and (home := at_home(first[0])):
                self.references = {seen.point: seen for seen in (yield home) if seen.values is not None}
                yield from self._judge([seen for seen in first if seen.point in self.references])
            return
        self.references = {seen.point: seen for seen in first}
        swapped = [Trial(crew[seen.point - 1], seen.point) for seen in first if len(crew) > 1]
        home = at_home(worked[0]) or Round([])
        second = yield Round(swapped + ([] if home.alone else home.trials))
        if home.alone:
            second += yield home
        # The user's process may lack what the workers have, such as a GPU.
        second = [seen for seen in second if seen.member != HOME or seen.values is not None]
        on_workers = [seen for seen in second if seen.member != HOME]
        self._note_shared_file(on_workers, worked[0].seconds)
        if self.shared_file and (self._burst > 1 or not _met(on_workers)):
            second += yield from self._side_by_side(Round(swapped))
        # If one worker's parameters reached them all in both rounds, the swap has shown no gap.
        twins = next((pair for pair in itertools.pairwise(worked) if not gap(*pair)), ())
        for twin in twins:
            second += yield Round([Trial(twin.member, twin.point)], alone=True)
        yield from self._judge(second)

    def joining(self, newcomers: list[WorkerId]) -> Rounds:
        points = itertools.cycle(point for point, seen in self.references.items() if seen.values is not None)
        yield from self._judge((yield Round(list(map(Trial, newcomers, points)))))

    def disputing(self, at_home: Seen, members: list[WorkerId]) -> Rounds:
        """This process has not got what the search had at a point."""
        self.references[at_home.point] = at_home
        yield from self._judge((yield Round([Trial(member, at_home.point) for member in members])))

    def explained(self, error: InputError) -> InputError:
        """Output of the wrong length may be the work of another worker, though the comparison saw no such clash."""
        if self.shared_file is None or isinstance(error, Mismatch):
            return error
        return Mismatch(
            f"{error} Perhaps the workers disturb each other, since they all rewrite {self.shared_file}. {_APART}"
        )

    def _side_by_side(self, round_: Round) -> Generator[Round, list[Seen], list[Seen]]:
        runs: list[Seen] = []
        for _ in range(_MOST_BURSTS):
            burst = yield round_._replace(trials=[trial._replace(runs=self._burst) for trial in round_.trials])
            runs += burst
            if not self.shared_file or _met(burst):
                break
            self._burst = min(2 * self._burst, _LONGEST_BURST)
        return runs

    def _note_shared_file(self, runs: list[Seen], seconds: float) -> None:
        """From second runs, as a first may also fill a cache."""
        written: set[str] = set()
        for seen in runs:
            if shared := written & seen.side_effects.rewritten:
                self.shared_file = min(shared)
                self._burst = min(math.ceil(_BURST_SECONDS / max(min(seconds, seen.seconds), 1e-9)), _LONGEST_BURST)
            written |= seen.side_effects.rewritten

    def _differ(self, a: Seen, b: Seen) -> bool:
        if self._flaky and (a.values is None or b.values is None):
            return False
        rounding = _ROUNDING if a.side_effects.arithmetic == b.side_effects.arithmetic else _FOREIGN_ROUNDING
        return gap(a, b) > max(rounding, self._noise)

    def _judge(self, runs: list[Seen]) -> Rounds:
        pairs = sorted(((self.references[seen.point], seen) for seen in runs), key=lambda pair: -gap(*pair))
        for pair in itertools.islice((pair for pair in pairs if self._differ(*pair)), _MOST_INQUIRIES):
            yield from self._inquire(*pair)

    def _inquire(self, reference: Seen, odd: Seen) -> Rounds:
        """A worker that has left cannot repeat its run, which is then taken as it stands."""
        present = [*self._present(), HOME]
        alone: dict[WorkerId, list[Seen]] = {seen.member: [] for seen in (reference, odd) if seen.member in present}
        other: Seen | None = None  # at another point
        scatter = 0.0
        for repeat in range(_REPEATS):
            if not scatter and repeat >= self._repeats_without_scatter(odd):
                break
            for member, runs in alone.items():
                if repeat == 1:  # A solver that starts from its last solution scatters only after another point.
                    other = next(iter((yield Round([Trial(member, odd.point + 1)], alone=True))), other)
                if not (seen := (yield Round([Trial(member, odd.point, self._burst)], alone=True))):
                    return
                runs += seen
                scatter = max(scatter, self._learn_from(runs))
                if not self._differ(reference, odd):
                    return
        a, b = (alone.get(seen.member, [seen])[-1] for seen in (reference, odd))
        if self._differ(a, b):
            raise Mismatch(f"The workers do not all run the same model. {self._contrast(a, b)} {_ALIKE}")
        self.references[odd.point] = b
        if other is not None:
            yield from self._try_together(b, other)

    def _repeats_without_scatter(self, seen: Seen) -> int:
        if self.shared_file:
            return _REPEATS_IF_SHARING
        return _REPEATS_IF_SLOW if seen.seconds > _SLOW else _REPEATS

    def _learn_from(self, repeats: list[Seen]) -> float:
        """Returns their scatter. A failure that comes and goes explains a failure, and no gap between numbers."""
        worked = [seen for seen in repeats if seen.values is not None]
        scatter = max((gap(worked[0], seen) for seen in worked), default=0.0)
        self._flaky |= 0 < len(worked) < len(repeats)
        self._noise = max(self._noise, _MARGIN * scatter)
        return scatter

    def _try_together(self, one: Seen, other: Seen) -> Rounds:
        """Both were run alone, and are right."""
        truth = {one.point: one, other.point: other}
        crew = self._present()[:2]
        faults = 0
        for done in range(_TRIES_TOGETHER if len(crew) > 1 else 0):
            if done - faults > 1:
                return
            crew.reverse()
            runs = yield from self._side_by_side(Round(list(map(Trial, crew, truth)), alone=True))
            runs = [seen for seen in runs if truth[seen.point].values is not None]
            wrong = next((seen for seen in runs if self._differ(truth[seen.point], seen)), None)
            if wrong is None:
                continue
            faults += 1
            is_the_others = wrong.values is not None and not min(gap(wrong, right) for right in truth.values())
            if self.shared_file or is_the_others or faults >= _TRIES_TOGETHER - 1:
                shared = f"They all rewrite {self.shared_file}" if self.shared_file else "They may share a scratch file"
                contrast = self._contrast(
                    truth[wrong.point]._replace(name="alone"), wrong._replace(name="beside another")
                )
                raise Mismatch(
                    f"Workers that run the model side by side disturb each other. {contrast} {shared}. {_APART}"
                )

    def _contrast(self, a: Seen, b: Seen) -> str:
        place = None
        if a.values is not None and b.values is not None and a.values.shape == b.values.shape:
            place = int(_gaps(a, b).argmax())

        def outcome(seen: Seen) -> str:
            if seen.values is None:
                return f"fails ({seen.failure}) {seen.name}"
            if place is None:
                return f"gives {seen.values.size:,} outputs {seen.name}"
            return f"gives {float(seen.values[place])!r} {seen.name}"

        which = f", as its output {place}" if place is not None and a.values is not None and a.values.size > 1 else ""
        return f"At {self._describe(a.point)}, it {outcome(a)}, and {outcome(b)}{which}."
