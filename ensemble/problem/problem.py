"""A box of parameters and a model."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_choice, check_flag, check_number, checks_keywords
from ensemble.problem.constraints import Constraints
from ensemble.problem.definition import Definition, Model, ModelInfo
from ensemble.problem.formula.parser import renamed
from ensemble.problem.likelihoods.choice import chosen_by, likelihood_of
from ensemble.problem.observations import ESTIMATE, Observations, noise_of, per_row_of
from ensemble.problem.parameter import Parameter, check_distinct, is_free
from ensemble.problem.priors import Preference, Prior, Priors, locate
from ensemble.problem.registered import REGISTERED
from ensemble.problem.space import Space
from ensemble.problem.ties import Quantity, Ties
from ensemble.problem.transforms.losses import make_loss
from ensemble.problem.transforms.penalties import KINDS

MOST_PARAMETERS = 200_000  # for the smoother, whose ensemble then takes 480 MB
MOST_DENSE = 2_000  # free ones, for whatever holds an n × n matrix


@checks_keywords
class Problem:
    """Parameters and a model: exactly one of `residuals`, `cost` and `predict`.

    Each is called with a float array of all the parameters, in declared order and natural units.

    Args:
        residuals: Returns the residual vector. The cost is its sum of squares.
        cost: Returns one number.
        predict: Returns a value for each of the `observations`; with several groups, one after another.
        jacobian: Returns the derivatives of `residuals` or `predict`, with shape (values, parameters).
            True says that the model returns them itself, as `(values, jacobian)`.
        gradient: Returns the derivatives of the cost, one for each parameter. True likewise.
        vectorized: The functions take many points at once, as rows, and return a row for each.
        absolute_sigma: Do not rescale errors by reduced χ². By default, true only if sigma was given.
        errordef: For a cost, as in Minuit: its rise at one standard error. That is 1 for χ² or −2 log(likelihood),
            and 0.5 for −log(likelihood). With it, the fit has errors.
        loss: "l1", "huber", "cauchy", or the power p of Σ|r|ᵖ, in place of the sum of squares. Or "poisson", for
            observations that are counts.
        loss_scale: The residual at which "huber" and "cauchy" begin to take a point for an outlier.
        priors: Joint priors on several parameters, beside those of single ones.
        constraints: SciPy's `LinearConstraint` and `NonlinearConstraint`, or formulas such as "h <= 2*w".
        penalty: How they are enforced: "augmented", "exterior", "interior" or "extended".
        preference: A `Preference`, or just its point, by name or as a value for every parameter.
        derived: By name, formulas of the parameters, which the result gives with their errors.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        *,
        residuals: Model | None = None,
        cost: Model | None = None,
        predict: Model | None = None,
        observations: Observations | Sequence[Observations] | None = None,
        jacobian: Model | bool | None = None,
        gradient: Model | bool | None = None,
        vectorized: bool = False,
        absolute_sigma: bool | None = None,
        errordef: float | None = None,
        loss: str | float | None = None,
        loss_scale: float = 1.0,
        priors: Prior | Sequence[Prior] = (),
        constraints: Any = (),
        penalty: str = "augmented",
        preference: Preference | Mapping[str, float] | Sequence[float] | None = None,
        derived: Mapping[str, str] | None = None,
    ) -> None:
        self.parameters = _checked_parameters(parameters)
        together = _together(jacobian, gradient, cost)
        jacobian = None if isinstance(jacobian, bool) else jacobian
        gradient = None if isinstance(gradient, bool) else gradient
        kind, model = _checked_model({"residuals": residuals, "cost": cost, "predict": predict}, jacobian, gradient)
        if (predict is None) != (observations is None):
            raise InputError("predict and observations go together: give both, or give residuals instead.")
        if cost is not None and jacobian is not None:
            raise InputError("A cost has no jacobian. Give its derivatives as gradient.")
        if errordef is not None and cost is None:
            raise InputError(
                "errordef is for a plain cost. The errors of residuals follow from sigma, or their scatter."
            )
        groups = [] if observations is None else _checked_groups(observations)
        likelihood = chosen_by(loss, groups)
        if likelihood and REGISTERED[likelihood].needs_sigma:
            groups = [_with_some_sigma(group) for group in groups]
        checked_loss = make_loss(loss, loss_scale)
        is_unknown = any(map(noise_of, groups))
        if likelihood or is_unknown:
            _check_likelihood(likelihood, is_unknown, checked_loss, gradient=gradient, preference=preference)
            absolute_sigma = absolute_sigma is None or absolute_sigma or is_unknown
        if absolute_sigma is None:
            absolute_sigma = bool(groups) and all(group.sigma is not None for group in groups)
        if checked_loss is not None and cost is not None:
            raise InputError("A loss applies to residuals, but this problem has only a cost.")
        joint_priors = _checked_priors(priors)
        all_priors = Priors(self.parameters, joint_priors)
        check_choice("penalty", penalty, KINDS)
        self._definition = Definition(
            kind=kind,
            model=model,
            jacobian=jacobian,
            gradient=gradient,
            together=together,
            vectorized=check_flag("vectorized", vectorized),
            groups=groups,
            absolute_sigma=check_flag("absolute_sigma", absolute_sigma),
            errordef=None if errordef is None else check_number("errordef", errordef, 0),
            loss=checked_loss,
            likelihood=likelihood,
            derived=_checked_derived(derived, self.parameters),
            joint_priors=joint_priors,
            priors=all_priors,
            constraints=_checked_constraints(constraints, self.parameters, all_priors),
            penalty=penalty,
            preference=_checked_preference(preference, self.parameters),
        )
        for text in constraints if isinstance(constraints, list | tuple) else [constraints]:
            _check_not_derived(text, self._definition.derived)
        likelihood_of(self._definition, self.parameters)  # This refuses a sigma or counts that cannot be used.

    def __repr__(self) -> str:
        return f"<Problem: {self._definition.kind} of {', '.join(p.name for p in self.parameters)}>"


def definition_of(problem: Problem) -> Definition:
    """The package's way into a problem. It is a function, so that it is no part of the public surface."""
    return problem._definition  # noqa: SLF001


def with_definition(problem: Problem, definition: Definition) -> Problem:
    """A copy, with the same parameters."""
    other = copy.copy(problem)
    other._definition = definition  # noqa: SLF001
    return other


def with_parameters(problem: Problem, parameters: Sequence[Parameter], info: ModelInfo) -> Problem:
    """A copy, whose parameters have the same names but are declared otherwise."""
    definition = definition_of(problem)
    checked = _checked_parameters(parameters)
    _checked_preference(definition.preference, checked)
    other = with_definition(problem, replace(definition, priors=Priors(checked, definition.joint_priors), info=info))
    other.parameters = checked
    return other


def _checked_model(models: dict[str, Model | None], jacobian: Any, gradient: Any) -> tuple[str, Model]:
    given = {kind: model for kind, model in models.items() if model is not None}
    if len(given) != 1:
        raise InputError(f"A problem needs exactly one of residuals, cost and predict; {len(given)} were given.")
    for name, function in (given | {"jacobian": jacobian, "gradient": gradient}).items():
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function of the parameter vector, not {type(function).__name__}.")
    return given.popitem()


def _together(jacobian: Any, gradient: Any, cost: Any) -> str:
    """Which derivatives the model returns beside its values."""
    if jacobian is True and cost is not None:
        raise InputError("A cost has no jacobian. If it returns its derivatives too, give gradient=True.")
    if gradient is True and cost is None:
        raise InputError("gradient=True is for a cost. If the model returns its Jacobian too, give jacobian=True.")
    return "jacobian" if jacobian is True else "gradient" if gradient is True else ""


def _with_some_sigma(group: Observations) -> Observations:
    if group.sigma is not None or noise_of(group):
        return group
    return Observations(group.values, ESTIMATE, None, 1, **per_row_of(group))


def _check_likelihood(name: str, is_unknown: bool, loss: Any, gradient: Any, preference: Any) -> None:
    if loss is not None and name:
        raise InputError(f"A robust loss cannot be used with a {name} likelihood.")
    if loss is not None:
        raise InputError("A robust loss cannot be used where sigma is unknown. Give sigma, or leave it out.")
    if gradient is not None:
        raise InputError("A gradient is that of a sum of squares. For counts or an unknown sigma, give a jacobian.")
    if preference is not None and is_unknown:
        raise InputError("A preference cannot be weighed against data whose sigma is unknown. Use priors instead.")


def _checked_derived(given: Any, parameters: Sequence[Parameter]) -> dict[str, str]:
    """Each may use those before it."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError("derived must map names to formulas, such as {'fwhm': '2.355*s'}.")
    names = [p.name for p in parameters]
    for name, text in given.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"The name of a derived quantity must be printable text, not {name!r}.")
        if name in names:
            raise InputError(f"'{name}' is a parameter, so it cannot be derived too. To make it a formula, tie it.")
        Quantity(f"The derived quantity '{name}'", text, names)
        names.append(name)
    return dict(given)


def _check_not_derived(constraint: Any, derived: Mapping[str, str]) -> None:
    """It would otherwise be taken for a parameter whose name differs only in letter case."""
    if isinstance(constraint, str) and (
        changed := [name for name in derived if renamed(constraint, {name: ""}) != constraint]
    ):
        raise InputError(
            f"The constraint '{constraint}' uses the derived '{changed[0]}'. Write its formula there instead."
        )


def _checked_priors(given: Any) -> list[Prior]:
    priors = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(prior, Prior) for prior in priors):
        raise InputError("priors must be a Prior(mean, covariance), or a list of them.")
    return priors


def _checked_constraints(given: Any, parameters: Sequence[Parameter], priors: Priors) -> Constraints | None:
    if given is None or (isinstance(given, list | tuple) and not given):
        return None
    space = Space(parameters)
    constraints = Constraints(given, space.names, space.natural(space.first(priors.mean)))
    return constraints if constraints.size else None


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
    check_distinct(parameters)
    Ties(parameters)  # This refuses an unknown name, or a circle.
    if not any(map(is_free, parameters)):
        raise InputError("There is nothing to fit: a problem needs at least one parameter that is not fixed or tied.")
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
        given = {p.name: value for p, value in zip(parameters, given, strict=True) if is_free(p)}
    preference = given if isinstance(given, Preference) else Preference(given)
    for p in parameters:
        if p.name in preference.point and not np.isfinite(p.high - p.low):
            raise InputError(f"The preference measures distance in the unit cube, so '{p.name}' needs both bounds.")
    locate("The preference", preference.point, parameters)  # This refuses a name that is not a free parameter's.
    return preference
