"""The parameter table. A prior is truncated to the bounds, and adds −2 log(density) to the cost.

That is the density of the parameter's value, unless it is one of version 1's priors "on the parameter's scale".

A Gaussian in the coordinate that is searched is the parameter's own prior. A uniform one only narrows the bounds. Any
other enters as one more observation. With p the density and m its mode, the residual of that is

    ±√(2 log p(m) − 2 log p(x)),   with the sign of x − m

and the rest of −2 log p(x) is a constant. Where the density only falls, that root would be infinitely steep at m. So 1
is added under it, and taken from the constant.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.formats.petab.distributions import DISTRIBUTIONS, Distribution
from ensemble.formats.petab.expressions import TRANSFORMS
from ensemble.formats.petab.tables import TableRow, as_number
from ensemble.problem.parameter import Parameter

_LEAST = 1e-300  # stands for zero, where a density may be zero or infinite. A log scale ends there too.
_NEGLIGIBLE = 1e-9  # of a prior's weight: what is cut off, next to a zero at which its density is infinite
_ON_SCALE = {"parameterScaleUniform": "uniform", "parameterScaleNormal": "normal", "parameterScaleLaplace": "laplace"}


class Pull(NamedTuple):
    """A prior, as an observation."""

    parameter: str
    transform: str  # of the parameter, into the x of the density
    law: str
    numbers: list[float]
    mode: float
    lift: float  # what is added under the root
    observed: float
    sigma: float

    @property
    def is_laplace(self) -> bool:
        return self.law in ("laplace", "logLaplace")

    def predicted(self, value: float) -> float:
        law = DISTRIBUTIONS[self.law]
        x = TRANSFORMS[self.transform](value)
        x = max(x, _LEAST) if law.is_positive else x
        fall = law.log_kernel(self.mode, *self.numbers) - law.log_kernel(x, *self.numbers)
        residual = math.copysign(math.sqrt(max(2 * fall + self.lift, 0)), 1 if self.lift else x - self.mode)
        return self.observed + self.sigma * residual


class Declared(NamedTuple):
    parameter: Parameter
    pull: Pull | None = None
    constant: float = 0.0  # what its prior adds to the cost, beyond a square
    is_of_value: bool = False  # It has a prior, which is a density of its value, whatever its scale.
    has_pole: bool = False  # That density grows without limit toward zero.


def declared(row: TableRow, default_prior: str) -> Declared:
    name = row.text("parameterId")
    scale = row.choice("parameterScale", TRANSFORMS, "lin")
    try:
        if row.choice("estimate", ("0", "1", "0.0", "1.0")).startswith("0"):
            return Declared(Parameter(name, start=row.number("nominalValue"), fixed=True))
        low = row.number("lowerBound")
        high = row.number("upperBound")
        parameter = _within(row, low, high, scale != "lin")
        with np.errstate(all="ignore"):
            return Declared(parameter) if parameter.fixed else _with_prior(parameter, row, scale, default_prior)
    except InputError as error:
        if str(error).startswith(row.file):
            raise
        row.fail(str(error))


def _within(row: TableRow, low: float, high: float, is_log: bool) -> Parameter:
    nominal = row.number("nominalValue", "nan")
    start = nominal if low <= nominal <= high and math.isfinite(nominal) and (nominal > 0 or not is_log) else None
    low = -math.inf if is_log and low == 0 else low
    return Parameter(row.text("parameterId"), low, high, start=start, log=is_log, fixed=low == high)


def _with_prior(parameter: Parameter, row: TableRow, scale: str, default: str) -> Declared:
    kind = row.choice("objectivePriorType", [*_ON_SCALE, *DISTRIBUTIONS], default)
    is_of_value = kind not in _ON_SCALE
    transform = "lin" if is_of_value else scale
    kind = _ON_SCALE.get(kind, kind)
    low = max(parameter.low, 0) if parameter.log else parameter.low
    high = parameter.high
    if kind == "uniform" and not row.items("objectivePriorParameters"):
        is_proper = is_of_value and high - low < math.inf
        return Declared(parameter, None, 2 * math.log(high - low) if is_proper else 0.0, is_of_value)

    law = DISTRIBUTIONS[kind]
    numbers = _numbers(row, law)
    density = law.distribution(*numbers)
    least, most = numbers if kind.endswith("uniform") else density.support()
    low = max(low, _natural(least, transform))
    high = min(high, _natural(most, transform))
    log_mass = _log_mass(density, *TRANSFORMS[transform](np.array([low, high])))
    if not (low < high and math.isfinite(log_mass)):
        row.fail("its prior gives no weight to the values between its bounds.")
    mode = float(law.mode(*numbers))
    only_falls = mode == least
    rises_near_zero = law.is_positive and law.log_kernel(_LEAST, *numbers) > law.log_kernel(_LEAST**0.5, *numbers) + 1
    has_pole = bool(low == 0 and rises_near_zero)
    if has_pole:  # On a linear scale, no chain of samples would leave it.
        low = max(float(density.ppf(_NEGLIGIBLE * math.exp(log_mass))), _LEAST)
    parameter = _within(row, low, high, parameter.log or has_pole)
    if only_falls:
        mode = max(low, _LEAST) if law.is_positive else density.median()
    constant = 2 * (log_mass - float(density.logpdf(mode)))
    if kind == "uniform":
        return Declared(parameter, None, constant, is_of_value)
    centre, width = _centre_and_width(kind, numbers)
    coordinate = "log" if kind == "logNormal" else transform  # in which a normal prior is a Gaussian
    if kind in ("normal", "logNormal") and (coordinate != "lin") == parameter.log:
        prior = _natural(centre, coordinate), width / (math.log(10) if coordinate == "log" else 1)
        return Declared(replace(parameter, prior=prior), None, constant, is_of_value)
    pull = Pull(parameter.name, transform, kind, numbers, mode, float(only_falls), centre, width)
    return Declared(parameter, pull, constant - pull.lift, is_of_value, has_pole)


def _centre_and_width(kind: str, numbers: list[float]) -> tuple[float, float]:
    """As an observation of x, or of ln x. A logarithm's density has the factor 1/x, which shifts a normal."""
    if DISTRIBUTIONS[kind].numbers not in ("mean;deviation", "location;scale"):
        return 0.0, 1.0
    centre, width = map(float, numbers)
    return centre - width**2 * (kind == "logNormal"), width


def _numbers(row: TableRow, law: Distribution) -> list[float]:
    numbers = np.array([as_number(item) for item in row.items("objectivePriorParameters")], float)
    if numbers.size != len(law.numbers.split(";")) or not np.isfinite(numbers).all():
        row.fail(f"its prior's parameters must be numbers, as in {law.numbers}.")
    if not numbers[-1] > (numbers[0] if law.numbers == "low;high" else 0) or np.isnan(
        law.distribution(*numbers).median()
    ):
        row.fail(f"its prior has no width, or is no distribution. Its parameters are {law.numbers}.")
    return list(numbers)


def _log_mass(density: Any, low: float, high: float) -> float:
    """Between two values. It is taken from the nearer tail, where it keeps its digits."""
    larger, smaller = density.logsf([low, high]) if low > density.median() else density.logcdf([high, low])
    return float(larger + np.log(-np.expm1(smaller - larger)))


def _natural(value: float, transform: str) -> float:
    """Results files hold it as a bound or a prior. NumPy's last bit would depend on the processor."""
    try:
        return float(value) if transform == "lin" else math.exp(value) if transform == "log" else 10 ** float(value)
    except OverflowError:
        return math.inf
