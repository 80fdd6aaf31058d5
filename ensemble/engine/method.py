"""A method is two classes. Its `Settings` are public: users make them. Its `Method` answers the engine's questions."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, Self, TypeVar

from ensemble.engine.descents import Descents
from ensemble.engine.strategy import SearchContext, Strategy
from ensemble.errors import InputError, check_keywords, suggestion
from ensemble.problem.objective import Objective
from ensemble.problem.problem import MOST_DENSE
from ensemble.records import Array


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a method, as users give them. Each field is also a key of a campaign's [method].

    A subclass checks its fields in `__post_init__`, with the `check_` functions of `errors.py`.
    """

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        check_keywords(cls.__name__, keywords, [field.name for field in fields(cls)])
        return super().__new__(cls)

    def _set(self, **checked: Any) -> None:
        """Replaces fields by their checked forms, though the class is frozen."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)


S = TypeVar("S", bound=Settings)


class Method(Generic[S]):
    """What the engine needs to know of a method. Only `strategy` must be written."""

    name: ClassVar[str]
    settings_class: ClassVar[type[Settings]]
    minimises: ClassVar[bool] = True  # If not, the answer is its strategy's own, and not the lowest point that was met.
    most_parameters: ClassVar[int | None] = MOST_DENSE  # free ones
    checks_derivatives: ClassVar[bool] = True
    seeks_best: ClassVar[bool] = True  # A study does not: it is given the best fit.
    counts_finds: ClassVar[bool] = True  # Among its local searches, a warm start is no independent one.
    keeps_series: ClassVar[bool] = False  # If it has no state, it goes on with its own starts, and not from its minima.
    takes_starts: ClassVar[bool] = True  # from an earlier run
    tries_elsewhere: ClassVar[bool] = True  # if the model fails at its first point
    # What a user is told whose run has finished, or who resumes it with other settings.
    why_fixed: ClassVar[str] = ""  # in size
    how_to_go_on: ClassVar[str] = "To go further, begin a new run from this one (--from, or from_run=)."
    repeats = 0  # If not zero, every point is run so many times, for the mean.

    def __init__(self, settings: S) -> None:
        self.settings = settings

    def strategy(self, search: SearchContext) -> Strategy:
        """The first state of its search. It is asked for once the model has worked at some point."""
        raise NotImplementedError

    def suited_to(self, objective: Objective) -> "Method[Any]":
        """The form of the method that serves this problem."""
        return self

    @property
    def sized(self) -> bool:
        """Whether the settings say how much work to do. If so, neither confidence nor the default budget applies."""
        return False

    @property
    def polishes(self) -> bool:
        """Whether the run ends with a descent from its best point, to full precision."""
        return True

    @property
    def user_function(self) -> Callable[..., Any] | None:
        """A function among the settings that its steps call. It travels with the model, since no record can hold it."""
        return None

    @property
    def limited_by_chains(self) -> bool:
        """Whether a setting named `chains` limits the legs under way, so that raising it would use idle workers."""
        return False

    @property
    def speculates(self) -> bool:
        """Whether its strategy gives its plans keys and can `pass_over` them, so that they can be run ahead."""
        return False

    @property
    def starts_on_subsample(self) -> bool:
        """Whether very many rows or data sets are first searched on a sample of them."""
        return False

    @property
    def leans_on_ahead(self) -> bool:
        """Whether runs made ahead gain it so much that a part of the user's budget is kept for them."""
        return self.speculates

    def first_point(self, objective: Objective) -> Array:
        """Where the probe begins, unless an earlier run's starts come first."""
        return objective.first

    def looks_for_noise(self, objective: Objective) -> bool:
        return True

    def separable(self, objective: Objective) -> Array | bool:
        """The coordinates that it would solve for, should they prove linear. With False, they are not even probed."""
        return True

    def check(self, objective: Objective) -> None:
        """Refuses, with an `InputError` and before any work, a problem that the method cannot take."""

    def enlarged(self, before: dict[str, Any]) -> dict[str, Any]:
        """A run's recorded settings, with any of its own that only ask for more work. An `InputError` says why not."""
        return before

    def series_name(self, objective: Objective, seed: int) -> str:
        """Local searches of two runs are the same ones if they have the same number, in a series of the same name."""
        return f"{self.name}, seed {seed}"

    @property
    def shared_seed(self) -> int | None:
        """In place of a drawn one, where several runs must have the same."""
        return None

    def usual_evaluations_for(self, objective: Objective) -> int:
        """For a method whose size the problem may set."""
        return self.usual_evaluations(objective.space.n)

    def usual_evaluations(self, n: int) -> int:
        """A rough figure for `n` free parameters, from which `ensemble check` estimates a run's length."""
        return 1000 * (n + 1)

    def descents(self, objective: Objective, u: Array, linear: Array) -> Descents:
        """Its local method, at points `u`, if it has one."""
        raise NotImplementedError

    def recorded_settings(self) -> dict[str, Any]:
        """As the file keeps them: plain values."""
        recorded: dict[str, Any] = {"name": self.name}
        for field in fields(self.settings):
            value = getattr(self.settings, field.name)
            if isinstance(value, Settings):
                value = method_for(value).recorded_settings()
            elif callable(value):
                value = "own"
            recorded[field.name] = value
        return recorded

    @classmethod
    def make_settings(cls, given: dict[str, Any]) -> Settings:
        """From the keys of a campaign."""
        known = [field.name for field in fields(cls.settings_class)]
        for key in given:
            if key not in known:
                advice = suggestion(key, known) if known else "It takes none."
                raise InputError(f"The method '{cls.name}' has no setting '{key}'. {advice}")
        return cls.settings_class(**given)


M = TypeVar("M", bound=Method[Any])

METHODS: dict[str, type[Method[Any]]] = {}  # by name, those whose modules have been imported


def register(name: str, settings_class: type[Settings]) -> Callable[[type[M]], type[M]]:
    """Ties a `Method` to its settings, and to the name that users know it by."""

    def tie(cls: type[M]) -> type[M]:
        owner = METHODS.get(name, cls)
        if owner.__module__ != cls.__module__:
            raise TypeError(f"The method '{name}' is that of {owner.__module__}. Choose another name.")
        cls.name = name
        cls.settings_class = settings_class
        METHODS[name] = cls
        return cls

    return tie


def method_for(settings: Settings) -> Method[Any]:
    """A user's subclass of some settings has the method of its nearest parent."""
    by_class = {method.settings_class: method for method in METHODS.values()}
    for parent in type(settings).__mro__:
        if parent in by_class:
            return by_class[parent](settings)
    raise TypeError(f"No Method is registered for {type(settings).__name__}. Decorate one with @register.")
