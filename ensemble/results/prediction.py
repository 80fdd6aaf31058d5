"""The fitted curve at any x, and its confidence band.

With g the curve's gradient in the parameters, and C their covariance, the curve has the standard error √(gᵀ·C·g). The
band is that, times the quantile by which a parameter's error gives its interval: Student's t if σ was estimated. It is
the doubt about the curve, and does not include the scatter of a new observation.

The terms of gᵀ·C·g may cancel by many digits, as for a period and a phase on Julian dates. So g is differenced along
the principal axes of C, where they do not.

Reference: `lmfit.model.ModelResult.eval_uncertainty`.
"""

import math
import warnings
from collections.abc import Callable
from datetime import date, timedelta
from typing import Any

import numpy as np

from ensemble.errors import InputError, check_number
from ensemble.problem.curves import rows
from ensemble.problem.curves.formulas import FormulaCurve
from ensemble.problem.curves.times import Clock
from ensemble.problem.outputs import BadOutput, model_functions
from ensemble.problem.problem import definition_of
from ensemble.problem.ties import propagated
from ensemble.problem.units import check_bare
from ensemble.records import Array
from ensemble.results.confidence import correlation
from ensemble.results.fit import Fit
from ensemble.results.stored_problem import stored_formula, stored_sets

_MOST_DRAWN = 200  # parameters of a function, for a band that was not asked for
_POSITIONAL = {"x", *(f"x{i}" for i in range(1, 10))}  # the names that the rows of a matrix are given
_STEP = 1e-3  # of a parameter's error, for the curve's gradient,
_LEAST_STEP = 1e-13  # but at least this share of its value
_LEAST_VARIANCE = 1e-15  # an eigenvalue of the correlations; a smaller one is their rounding


def curve_of(fit: Fit) -> Any:
    """None if the model is no curve, or is a function that is not at hand."""
    if "formula" in fit.model:
        return FormulaCurve.of(stored_formula(fit), fit.data.get("columns", {}))
    return fit.problem and definition_of(fit.problem).info.curve


class _Curve:
    """A model of the fit's parameters, whose values have some `shape`. They depend only on those that are `used`."""

    def __init__(self, fit: Fit, model: Callable[[Array], Any], vectorized: bool, shape: tuple[int, ...]) -> None:
        self._fit = fit
        self._model = model
        self._vectorized = vectorized
        self._shape = shape
        self._used = np.arange(fit.x.size)

    def values(self) -> Any:
        return self._shaped(self._at(self._fit.x))

    def band(self, level: float) -> tuple[Any, Any]:
        """For a complex curve, each end holds the limits of the real and the imaginary part."""
        fit = self._fit
        level = check_number("level", level, 0, 1)
        values = self._at(fit.x)
        axes, steps, covariance = _axes(fit, self._used)
        slopes = self._slopes(values, axes, steps)
        width = _errors(slopes.real, covariance)
        if np.iscomplexobj(values):
            width = width + 1j * _errors(slopes.imag, covariance)
        with np.errstate(all="ignore"):
            width = width * (fit.scale.quantile(level) if fit.has_covariance else np.nan)
        return self._shaped(values - width), self._shaped(values + width)

    def _shaped(self, values: Array) -> Any:
        return values.reshape(self._shape)[()] if values.size == np.prod(self._shape) else values

    def _at(self, p: Array) -> Array:
        try:
            # NumPy warns if a function for one x is given an array of one.
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                values = self._model(p[None] if self._vectorized else p.copy())
        except BadOutput as error:
            raise InputError(f"{error}.") from None
        return np.array(values, complex if np.iscomplexobj(values) else float).ravel()

    def _slopes(self, values: Array, axes: Array, steps: Array) -> Array:
        """(values, axes), by central differences that keep to the bounds."""
        fit = self._fit
        used = self._used
        slopes = np.zeros((values.size, used.size), values.dtype)
        for j in np.flatnonzero(steps):
            ends = np.tile(fit.x, (2, 1))
            ends[:, used] += np.outer([1, -1], steps[j] * axes[:, j])
            up, down = np.clip(ends, fit.declared["low"], fit.declared["high"])
            longest = np.abs(axes[:, j] / np.spacing(np.abs(fit.x[used]))).argmax()  # its step is the least rounded
            if taken := (up - down)[used[longest]] / axes[longest, j]:
                slopes[:, j] = (self._at(up) - self._at(down)) / taken
        return slopes


def _axes(fit: Fit, used: Array) -> tuple[Array, Array, Array]:
    """Directions to difference along, as columns; the step along each; and the covariance in their terms.

    They are the principal axes of the correlations. But a parameter keeps an axis to itself if it is an integer, or has
    no room for a step, or no error to speak of. One that places a step has no slope.
    """
    x = fit.x[used]
    errors = fit.standard_errors[used]
    names = [fit.names[j] for j in used]
    among_used = fit.covariance_of(used)
    is_integer = np.isin(names, list(fit.integers))
    steps = np.where(is_integer, 1.0, np.fmax(_STEP * errors, _LEAST_STEP * np.abs(x)))
    steps = np.where(steps > 0, steps, _LEAST_STEP) * (errors != 0) * ~np.isin(names, list(fit.steps))
    room = np.minimum(x - fit.declared["low"][used], fit.declared["high"][used] - x)
    together = np.flatnonzero((steps == _STEP * errors) & (steps > 0) & (room > x.size * steps))
    block = np.ix_(together, together)
    variances, vectors = np.linalg.eigh(correlation(among_used[block]))
    axes = np.eye(x.size)
    inverse = np.eye(x.size)
    axes[block] = errors[together, None] * vectors
    inverse[block] = vectors.T / errors[together]
    steps[together] = _STEP * np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    covariance = propagated(inverse, among_used)
    if variances.min(initial=1) < _LEAST_VARIANCE and _is_rounded_away(fit):
        covariance[:] = np.nan
    return axes, steps, covariance


def _is_rounded_away(fit: Fit) -> bool:
    """Whether a direction with no variance is due to a far axis, and not to a tie or a constraint."""
    return not (math.isnan(fit.attributes.get("far_origin", math.nan)) or fit.ties or fit.constraints)


class Prediction(_Curve):
    def __init__(self, fit: Fit, x: Any, by: Any = None) -> None:
        curve = _checked_curve(fit)
        if not rows.is_table(x):
            check_bare("x", x)
        x, size, shape = (_columns if curve.vectorized else _argument)(fit, rows.as_grids(x))
        sets = stored_sets(fit)
        if sets is not None and sets.each and by is None:
            raise InputError(f"Say which data set to predict, as in by={sets.labels[0]!r}.")
        if sets is None and by is not None:
            raise InputError("by names a data set, but this fit has only one.")
        sets = sets.for_rows(by, size) if sets and sets.each else None
        super().__init__(fit, curve.bind(fit.names, x, size, sets, slopes=False).values, curve.vectorized, shape)
        if sets is not None:
            of_others = [np.delete(sets.places(name, fit.names), sets.of_row) for name in sets.each]
            self._used = np.delete(self._used, np.concatenate(of_others))


def band_at_data(fit: Fit, level: float) -> tuple[Array, Array] | None:
    """For a function, whose own model is at hand. It is run at the data's own x."""
    if fit.problem is None or "formula" in fit.model or not fit.has_covariance or fit.x.size > _MOST_DRAWN:
        return None
    definition = definition_of(fit.problem)
    if definition.info.curve is None:
        return None
    model = model_functions(definition)["values"]
    try:
        return _Curve(fit, lambda p: np.ravel(model(p))[: fit.predicted.size], False, fit.predicted.shape).band(level)
    except Exception:  # It may fail beside the best point, and the plot is still of use.
        return None


def _errors(slopes: Array, covariance: Array) -> Array:
    """NaN where the curve depends on a parameter that has no error."""
    unknown = (slopes[:, np.isnan(covariance.diagonal())] != 0).any(axis=1)
    variances = np.vecdot(slopes @ np.nan_to_num(covariance), slopes)
    return np.where(unknown, np.nan, np.sqrt(np.maximum(variances, 0)))


def _checked_curve(fit: Fit) -> Any:
    if "implicit" in fit.model:
        raise InputError("An implicit formula gives no y for an x, so it cannot predict.")
    if not np.isfinite(fit.cost):
        raise InputError(f"There is no fit to predict from: the run ended as '{fit.reason}'.")
    if (curve := curve_of(fit)) is None:
        raise InputError(
            "Only a formula can predict from its file. A function can from the result that `fit` returned, in any "
            "process, unless it cannot be pickled. Call your model with result.x instead."
        )
    return curve


def _numbers(fit: Fit, values: Any) -> Array:
    """Dates count as those of the fit did."""
    clock = Clock(fit.model.get("time_unit"), fit.model.get("time_origin"), fit.model.get("time_zone"), is_set=True)
    numbers = clock.numbers(values)
    if clock.has_read and "time_unit" not in fit.model:
        raise InputError(
            "This fit does not know its dates. Give x as numbers, in the unit and from the origin it used."
        )
    return rows.with_gaps("x", numbers)


def _columns(fit: Fit, x: Any) -> tuple[dict[str, Array], int, tuple[int, ...]]:
    """For a formula. A column that was constant in the fit may be left out."""
    fitted = fit.data.get("columns", {})
    varying = [name for name in fitted if np.ptp(fitted[name])] or list(fitted)
    x, _ = rows.columns_of(x, fitted, {})
    if rows.is_table(x):
        given = {name: _numbers(fit, x[name]) for name in fitted if name in x}
    else:
        array = _numbers(fit, x)
        in_rows = len(varying) > 1 and array.shape[:1] == (len(varying),) and set(varying) <= _POSITIONAL
        given = (
            dict(zip(sorted(varying), array, strict=True)) if in_rows else dict.fromkeys(varying[:1] or ["x"], array)
        )
    for name in set(varying) - given.keys():
        raise InputError(f"The formula needs '{name}' too. Give x as a dict, with {', '.join(varying)}.")
    try:
        shape = np.broadcast_shapes(*(column.shape for column in given.values()))
    except ValueError:
        raise InputError("The columns of x must have one length.") from None
    columns = {name: np.broadcast_to(given.get(name, fitted[name][0]), shape).ravel() for name in fitted}
    return columns, int(np.prod(shape)), shape


def _argument(fit: Fit, x: Any) -> tuple[Any, int, tuple[int, ...]]:
    """For a function."""
    if rows.is_table(x):
        size = max(np.size(x[name]) for name in x)
        return x, size, (size,)
    if not (rows.is_array(x) or np.isscalar(x) or isinstance(x, date | timedelta)):
        return x, fit.predicted.size, (fit.predicted.size,)
    array = _numbers(fit, x)
    if len(fit.data.get("columns", {})) == 1:
        return array.ravel(), array.size, array.shape
    return array, array.shape[-1] if array.ndim else 1, array.shape[1:] or array.shape
