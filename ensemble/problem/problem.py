"""A box of parameters and a model."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ensemble.errors import InputError, check_flag
from ensemble.problem.observations import Observations
from ensemble.problem.parameter import Parameter
from ensemble.records import Array

MOST_PARAMETERS = 2_000

Model = Callable[[Array], Any]


@dataclass
class Origin:
    """What a formula or a built-in model knows about itself, beyond its values."""

    description: dict[str, Any] = field(default_factory=dict)  # kept in the file's /model
    columns: dict[str, Array] = field(default_factory=dict)  # the independent variables
    linear: list[str] | None = None  # parameters in which it is jointly affine, if that is known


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
