"""Measured values and their errors.

A group of observations y with covariance V and weight λ adds λ·(f − y)ᵀV⁻¹(f − y) to the cost, where f is the model's
prediction. With the Cholesky factor V = LLᵀ, that is the sum of squares of the whitened residuals √λ·L⁻¹(f − y). For
independent errors, L is the diagonal of their standard deviations σ.

Complex values count as their real parts, followed by their imaginary parts. `likelihoods/` has the costs of counts,
and of values whose σ is not known.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ensemble.errors import InputError, check_keywords, check_number
from ensemble.problem.formula import Formula, expression
from ensemble.problem.registered import KEYWORDS, REGISTERED
from ensemble.problem.units import check_bare
from ensemble.records import Array

ESTIMATE = "estimate"  # as a sigma
PREDICTION = "fit"  # the name of the model's value, in a formula for sigma
MOST_CORRELATED = 20_000  # values in one covariance matrix, which then takes 3.2 GB
_ASYMMETRY = 1e-8  # of a correlation: more than a matrix printed to nine digits can have


def number_array(what: str, values: Any, may_be_complex: bool = False) -> Array:
    """A copy of `values` as floats, or as complex numbers if they are, and may be."""
    check_bare(what, values)
    try:
        array = np.array(values)
        if array.dtype.kind in ("mM" if may_be_complex else "cmM"):
            raise TypeError(f"it holds {array.dtype}")
        return np.array(array, complex if array.dtype.kind == "c" else float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be {'' if may_be_complex else 'real '}numbers: {error}.") from None


def mask_of(values: Any) -> Array:
    """Flags what NumPy or astropy has masked, also within a list of arrays. It is a lone False if nothing can be."""
    if isinstance(values, list | tuple):
        if not any(kind in (list, tuple) or hasattr(kind, "mask") for kind in set(map(type, values))):
            return np.array(False)
        return np.array([np.broadcast_to(mask_of(item), np.shape(item)) for item in values])
    mask = getattr(values, "mask", False)  # pandas has a method of that name.
    return np.asarray(mask if isinstance(mask, np.ndarray | np.bool_) else False)


def finite_array(what: str, values: Any, may_be_complex: bool = False) -> Array:
    """The same, or an error that points at the first bad one."""
    array = number_array(what, values, may_be_complex)
    if mask_of(values).any():
        raise InputError(f"{what} has masked values. Leave those rows out.")
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        raise InputError(f"{what} must be finite, but the value at index {bad[0]} is {array.flat[bad[0]]}.")
    return array


@dataclass
class Estimated:
    """As a sigma: it is solved for. With `labels`, there is one for each, and `of_row` says which a value has."""

    labels: list[str] = field(default_factory=list)
    of_row: Array | None = None
    bounds: tuple[float, float] | None = None  # With them it is a declared parameter, and its label is its name.

    def parts(self, rows: Array) -> list[Array]:
        """The rows of the group, parted by their σ."""
        if self.of_row is None:
            return [rows]
        of_row = np.resize(self.of_row, rows.size)  # twice over, for complex values
        return [rows[of_row == i] for i in range(len(self.labels))]


class NoiseFormula:
    """As a sigma: a formula of the prediction, some parameters, and any of the `columns`.

    Attributes:
        variables: Its names that are no columns.
        parameters: The same, without the prediction and the `outputs`.
        outputs: Those that the model gives, with a value for each observation. They follow all its predictions.
    """

    outputs: Sequence[str] = ()

    def __init__(self, text: str, columns: Mapping[str, Array] | None = None) -> None:
        self.formula: Formula = expression("sigma", text)
        self.columns = {name: column for name, column in (columns or {}).items() if name in self.formula.names}
        self.variables = [name for name in self.formula.names if name not in self.columns]
        self.parameters = [name for name in self.variables if name != PREDICTION]
        self.of_complex = False
        self._evaluate = self.formula.of_arrays()

    def at(self, values: Mapping[str, Array]) -> Array:
        """For each observation. A complex σ has a part for each part of a complex one."""
        fit = values[PREDICTION]
        if not self.of_complex:
            return np.broadcast_to(self._evaluate({**values, **self.columns}), fit.shape)
        real, imaginary = np.split(fit, 2, axis=-1)
        sigma = np.broadcast_to(
            self._evaluate({**values, **self.columns, PREDICTION: real + 1j * imaginary}), real.shape
        )
        return np.concatenate([sigma.real, sigma.imag if np.iscomplexobj(sigma) else sigma], axis=-1)


class Observations:
    """A group of measured values, which may be complex.

    Args:
        sigma: Their standard deviations: one for all, or one each. If they are not known, "estimate" fits one for the
            group. Or give a formula of parameters and the prediction, such as "s0 + s1*fit".
        covariance: Their full covariance matrix, instead of `sigma`.
        weight: Multiplies the group's squared residuals.
        per_row: What some likelihoods need of the values, such as their `trials`: one for all, or one each.
    """

    def __init__(
        self,
        values: ArrayLike,
        sigma: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        weight: float = 1,
        **per_row: ArrayLike | None,
    ) -> None:
        check_keywords("Observations", per_row, ["values", "sigma", "covariance", "weight", *KEYWORDS])
        flat = finite_array("The observations", values, may_be_complex=True).ravel()
        self._is_complex = np.iscomplexobj(flat)
        self.values = np.concatenate([flat.real, flat.imag]) if self._is_complex else flat
        self._noise: Estimated | NoiseFormula | None = None
        self.weight = check_number("The observations' weight", weight, 0, closed=True)
        self.sigma: Array | None = None
        self.covariance: Array | None = None
        self._factor: Array | None = None
        if not self.values.size:
            raise InputError("There are no observations.")
        self._per_row = {
            what: for_each(what, given, finite_array(what, given), flat.size)
            for what, given in per_row.items()
            if given is not None
        }
        if sigma is not None and covariance is not None:
            raise InputError("Give the observations either sigma or covariance, not both.")
        if isinstance(sigma, Estimated | NoiseFormula) or (isinstance(sigma, str) and not is_number(sigma)):
            self._noise = read_noise(sigma) if isinstance(sigma, str) else sigma
            if isinstance(self._noise, NoiseFormula):
                self._noise.of_complex = self._is_complex
            if self.weight != 1:
                raise InputError("A weight has no meaning where sigma is unknown, since sigma would make up for it.")
        elif sigma is not None:
            self.sigma = _checked_sigma(finite_array("sigma", sigma, self._is_complex), flat.size, self._is_complex)
        if covariance is not None:
            self.covariance = finite_array("covariance", covariance)
            self._factor = cholesky_factor("covariance", self.covariance, self.values.size)
            self.sigma = np.sqrt(np.diag(self.covariance))


def check_one_or_each(what: str, array: Array, size: int) -> None:
    if array.size not in (1, size):
        raise InputError(f"{what} has {array.size} values, but there are {size} observations.")


def for_each(what: str, given: Any, array: Array, size: int) -> Array:
    """A likelihood's number for each observation. `array` is what was `given`, as numbers."""
    if np.asarray(given).dtype == bool:
        raise InputError(f"{what} takes numbers, not True and False. {REGISTERED[KEYWORDS[what]].help}")
    check_one_or_each(what, array, size)
    return np.broadcast_to(array.ravel(), size).copy()


def per_row_of(group: Observations) -> dict[str, Array]:
    return group._per_row  # noqa: SLF001


def unweighted_copy(group: Observations) -> Observations:
    other = copy.copy(group)
    other.weight = 1.0
    return other


def read_noise(text: str, columns: Mapping[str, Array] | None = None) -> Estimated | NoiseFormula:
    return Estimated() if text.strip() == ESTIMATE else NoiseFormula(text, columns)


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def noise_of(group: Observations) -> Estimated | NoiseFormula | None:
    """How its σ is found, if that is not known."""
    return group._noise  # noqa: SLF001


def noise_text(group: Observations) -> str | None:
    noise = noise_of(group)
    return noise.formula.text if isinstance(noise, NoiseFormula) else None if noise is None else ESTIMATE


def is_complex(group: Observations) -> bool:
    return bool(group._is_complex)  # noqa: SLF001


def order_of_parts(groups: Sequence[Observations]) -> tuple[int, Array]:
    """How many values a model predicts, and where each observation lies among their real and then imaginary parts."""
    sizes = [group.values.size // (1 + is_complex(group)) for group in groups]
    count = sum(sizes)
    places = np.split(np.arange(count), np.cumsum(sizes)[:-1]) if groups else []
    parts = [np.append(rows, rows + count) if is_complex(g) else rows for g, rows in zip(groups, places, strict=True)]
    return count, np.concatenate(parts) if parts else np.empty(0, int)


def log_variance(group: Observations) -> float:
    """ln det(V/λ)"""
    factor = _factor_of(group)
    deviations = group.sigma if factor is None else factor.diagonal()
    logarithms = 0.0 if deviations is None else 2 * np.log(deviations).sum()
    return float(logarithms - group.values.size * np.log(group.weight))


def _factor_of(group: Observations) -> Array | None:
    """L, if the errors are correlated. It is kept from users, so that it is no part of the public surface."""
    return group._factor  # noqa: SLF001


def whiten(group: Observations, differences: Array) -> Array:
    """Differences from the data, along the last axis, as independent residuals with σ = 1."""
    factor = _factor_of(group)
    if factor is not None:
        differences = decorrelate(factor, differences)
    elif group.sigma is not None:
        differences = differences / group.sigma
    return differences if group.weight == 1 else differences * np.sqrt(group.weight)


def cost_gradient(group: Observations, predicted: Array) -> Array:
    """2λ·V⁻¹(f − y): the slope of the group's cost in each predicted value."""
    factor = _factor_of(group)
    differences = predicted - group.values
    if factor is None:
        return 2 * whiten(group, whiten(group, differences))
    from scipy.linalg import cho_solve

    return np.asarray(2 * group.weight * cho_solve((factor, True), differences))


def zero_sigma_advice(value: float) -> str:
    """A zero among standard deviations usually comes from the root of a count."""
    advice = " For counts, leave sigma out and use the Poisson loss: loss='poisson', or --loss poisson."
    return advice if value == 0 else ""


def _checked_sigma(sigma: Array, size: int, for_complex: bool = False) -> Array:
    """A real σ serves both parts of a complex value, and a complex one has a part for each."""
    if for_complex:
        parts = sigma.real, sigma.imag if np.iscomplexobj(sigma) else sigma
        return np.concatenate([_checked_sigma(part, size) for part in parts])
    check_one_or_each("sigma", sigma, size)
    bad = np.flatnonzero(sigma <= 0)
    if bad.size:
        value = float(sigma.flat[bad[0]])
        advice = zero_sigma_advice(value) if sigma.size > 1 else ""
        raise InputError(f"sigma must be above zero, but the value at index {bad[0]} is {value:g}.{advice}")
    return np.broadcast_to(sigma.ravel(), size).copy()


def cholesky_factor(what: str, covariance: Array, size: int) -> Array:
    """The lower triangle L with LLᵀ = `covariance`, or an error that says why there is none."""
    from scipy.linalg import cholesky

    if size > MOST_CORRELATED:
        raise InputError(f"{what} covers {size:,} values; the limit is {MOST_CORRELATED:,}. Split it into groups.")
    if covariance.shape != (size, size):
        raise InputError(f"{what} must have shape ({size}, {size}), not {covariance.shape}.")
    sigma = np.sqrt(np.abs(np.diag(covariance)))
    if np.any(np.abs(covariance - covariance.T) > _ASYMMETRY * np.outer(sigma, sigma)):
        raise InputError(f"{what} must be symmetric.")
    try:
        return np.asarray(cholesky(covariance, lower=True))
    except np.linalg.LinAlgError:
        raise InputError(f"{what} must be positive definite.") from None


def decorrelate(factor: Array, differences: Array) -> Array:
    """L⁻¹d, for each vector d along the last axis."""
    from scipy.linalg import solve_triangular

    rows = differences.reshape(-1, len(factor))
    solved = solve_triangular(factor, rows.T, lower=True, check_finite=False)
    return np.ascontiguousarray(solved.T).reshape(differences.shape)
