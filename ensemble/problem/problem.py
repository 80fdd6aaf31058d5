"""A box of parameters and a model."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_choice, check_flag
from ensemble.problem.beliefs import Preference, Prior, Priors, locate
from ensemble.problem.constraints import Constraints
from ensemble.problem.losses import make_loss
from ensemble.problem.observations import Observations
from ensemble.problem.parameter import Parameter
from ensemble.problem.penalties import KINDS
from ensemble.problem.space import Space
from ensemble.records import Array

MOST_PARAMETERS = 2_000

Model = Callable[[Array], Any]


@dataclass
class Origin:
    """What a formula or a built-in model knows about itself, beyond its values."""

    description: dict[str, Any] = field(default_factory=dict)  # kept in the file's /model
    columns: dict[str, Array] = field(default_factory=dict)  # the independent variables
    linear: list[str] | None = None  # parameters in which it is jointly affine, if that is known
    account: Callable[[Array], str] | None = None  # what `check` says of a run, beside its cost
    # Of an external program:
    written: Callable[[Array], Array] | None = None  # parameters (..., n), as rounded in its input files
    least_steps: Callable[[Array], Array] | None = None  # for differences, in natural units
    workspace: Any = None  # has `lease`, for a worker's life, and `sweep`, for the run's end


class Problem:
    """Parameters and a model: exactly one of `residuals`, `cost` and `predict`.

    Each is called with a float array of all the parameters, in declared order and natural units.

    Args:
        residuals: Returns the residual vector. The cost is its sum of squares.
        cost: Returns one number.
        predict: Returns a value for each of the `observations`; with several groups, one after another.
        jacobian: Returns the derivatives of `residuals` or `predict`, with shape (values, parameters).
        gradient: Returns the derivatives of the cost, one for each parameter.
        vectorized: The functions take many points at once, as rows, and return a row for each.
        absolute_sigma: Do not rescale errors by reduced χ². By default, true only if deviations were given.
        loss: "l1", "huber", "cauchy", or the power p of Σ|r|ᵖ, in place of the sum of squares.
        loss_scale: The residual at which "huber" and "cauchy" begin to take a point for an outlier.
        priors: Joint priors on several parameters, beside those of single ones.
        constraints: SciPy's `LinearConstraint` and `NonlinearConstraint`, or formulas such as "h <= 2*w".
        penalty: How they are enforced: "augmented", "exterior", "interior" or "extended".
        preference: A `Preference`, or just its point, by name or as a value for every parameter.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        *,
        residuals: Model | None = None,
        cost: Model | None = None,
        predict: Model | None = None,
        observations: Observations | Sequence[Observations] | None = None,
        jacobian: Model | None = None,
        gradient: Model | None = None,
        vectorized: bool = False,
        absolute_sigma: bool | None = None,
        loss: str | float | None = None,
        loss_scale: float = 1.0,
        priors: Prior | Sequence[Prior] = (),
        constraints: Any = (),
        penalty: str = "augmented",
        preference: Preference | Mapping[str, float] | Sequence[float] | None = None,
    ) -> None:
        self.parameters = _checked_parameters(parameters)
        models = {"residuals": residuals, "cost": cost, "predict": predict}
        given = {kind: model for kind, model in models.items() if model is not None}
        if len(given) != 1:
            raise InputError(f"A problem needs exactly one of residuals, cost and predict; {len(given)} were given.")
        for name, function in (given | {"jacobian": jacobian, "gradient": gradient}).items():
            if function is not None and not callable(function):
                raise InputError(f"{name} must be a function of the parameter vector, not {type(function).__name__}.")
        if (predict is None) != (observations is None):
            raise InputError("predict and observations go together: give both, or give residuals instead.")
        if cost is not None and jacobian is not None:
            raise InputError("A cost has no jacobian. Give its derivatives as gradient.")
        ((self._kind, self._model),) = given.items()
        self._jacobian, self._gradient = jacobian, gradient
        self._groups = [] if observations is None else _checked_groups(observations)
        self._vectorized = check_flag("vectorized", vectorized)
        if absolute_sigma is None:
            absolute_sigma = bool(self._groups) and all(group.sigma is not None for group in self._groups)
        self._absolute_sigma = check_flag("absolute_sigma", absolute_sigma)
        self._origin = Origin()
        self._loss = make_loss(loss, loss_scale)
        if self._loss is not None and cost is not None:
            raise InputError("A loss applies to residuals, but this problem has only a cost.")
        self._joint: list[Any] = list(priors) if isinstance(priors, list | tuple) else [priors]
        if not all(isinstance(prior, Prior) for prior in self._joint):
            raise InputError("priors must be a Prior(mean, covariance), or a list of them.")
        self._priors = Priors(self.parameters, self._joint)
        check_choice("penalty", penalty, KINDS)
        self._penalty, self._constraints = penalty, None
        if constraints is not None and (not isinstance(constraints, list | tuple) or constraints):
            space = Space(self.parameters)
            found = Constraints(constraints, space.names, space.natural(space.first(self._priors.mean)))
            self._constraints = found if found.size else None
        self._preference = _checked_preference(preference, self.parameters)
        self._preferred = locate("The preference", self._preference.point if self._preference else {}, self.parameters)

    def __repr__(self) -> str:
        return f"<Problem: {self._kind} of {', '.join(p.name for p in self.parameters)}>"


def _checked_parameters(given: Any) -> tuple[Parameter, ...]:
    try:
        parameters = tuple(given)
    except TypeError:
        raise InputError(f"parameters must be a list of Parameter, not {type(given).__name__}.") from None
    for i, parameter in enumerate(parameters):
        if not isinstance(parameter, Parameter):
            raise InputError(f"parameters[{i}] must be a Parameter, not {type(parameter).__name__}.")
    if len(parameters) > MOST_PARAMETERS:
        raise InputError(f"There are {len(parameters):,} parameters; the limit is {MOST_PARAMETERS:,}.")
    for name, count in Counter(p.name for p in parameters).items():
        if count > 1:
            raise InputError(f"Duplicate parameter name '{name}': it is declared {count} times.")
    if all(p.fixed for p in parameters):
        raise InputError("There is nothing to fit: a problem needs at least one parameter that is not fixed.")
    return parameters


def _checked_groups(given: Any) -> list[Observations]:
    groups = list(given) if isinstance(given, list | tuple) else [given]
    if not groups or not all(isinstance(group, Observations) for group in groups):
        raise InputError("observations must be an Observations(values, sigma), or a list of them.")
    return groups


def _checked_preference(given: Any, parameters: Sequence[Parameter]) -> Preference | None:
    if given is None:
        return None
    if np.ndim(given) == 1:
        if len(given) != len(parameters):
            raise InputError(f"The preferred point has {len(given)} values, for {len(parameters)} parameters.")
        given = {p.name: value for p, value in zip(parameters, given, strict=True) if not p.fixed}
    preference = given if isinstance(given, Preference) else Preference(given)
    for p in parameters:
        if p.name in preference.point and not np.isfinite(p.high - p.low):
            raise InputError(f"The preference measures distance in the unit cube, so '{p.name}' needs both bounds.")
    return preference
