"""`curve_fit`, with the arguments, the results and the exceptions of `scipy.optimize.curve_fit`. The search is global.

SciPy's own `least_squares` takes the last step, from the best fit. So the covariance under each of its methods and
losses, and `infodict`, are what SciPy would have given there.
"""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ensemble.api import solve
from ensemble.engine.stopping import Stop
from ensemble.errors import InputError, KeywordError, check_keywords
from ensemble.problem.curves.arguments import curve_problem
from ensemble.problem.curves.functions import argument_names, call
from ensemble.problem.curves.given import Arguments
from ensemble.problem.curves.missing_codes import NO_CODES
from ensemble.problem.curves.rows import as_grids, is_table
from ensemble.problem.observations import mask_of
from ensemble.problem.units import check_bare
from ensemble.records import Array
from ensemble.results.result import Result
from ensemble.run.progress import Progress

SEED = 0  # SciPy's answer is the same every time, and so is this one.
_OF_SOLVE = "backend", "workers", "seed", "stop", "output", "resume", "overwrite", "timeout", "retries", "progress"
_OF_LEASTSQ = "col_deriv", "ftol", "xtol", "gtol", "maxfev", "epsfcn", "factor", "diag"
_OF_LEAST_SQUARES = (
    "ftol", "xtol", "gtol", "x_scale", "loss", "f_scale", "diff_step", "tr_solver", "tr_options", "jac_sparsity",
    "max_nfev", "maxfev", "verbose", "callback", "kwargs", "workers",
)  # fmt: skip
_OWN_LOSSES = "linear", "huber", "cauchy"
_NO_COVARIANCE = "Covariance of the parameters could not be estimated"  # in SciPy's words
_GAIN = 1e-9  # of the cost: if SciPy's last step gains no more, the best fit stands
_SAME_PLACE = 0.01  # of the noise's variance: after such a gain, a tenth of a standard error, the covariance stands
_EXACT = 1e-10  # of the data: residuals below that are rounding, and so is any gain in them


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fits `f(xdata, *p)` to `ydata`, and returns `popt, pcov`, as `scipy.optimize.curve_fit` does.

    `p0` is tried first, but the search goes on for the best fit within the bounds. `maxfev` limits all of it. Beside
    SciPy's keywords, it takes `backend`, `workers`, `seed`, `stop`, `output` and the like, as `solve` does.
    """
    from scipy import optimize

    of_solve = {key: kwargs.pop(key) for key in _OF_SOLVE if key in kwargs and not callable(kwargs[key])}
    names = _names(f, p0)
    low, high = _limits(bounds, len(names))
    method = _method(method, bool(np.isfinite([low, high]).any()))
    if "args" in kwargs:
        raise InputError("'args' is not a supported keyword argument.")
    own = [name for name in inspect.signature(curve_fit).parameters if name != "kwargs"]
    check_keywords(f"curve_fit, with method '{method}',", kwargs, [*own, *_OF_SOLVE, *_KEYWORDS[method == "lm"]])
    x, y, sigma = _data(xdata, ydata, sigma, check_finite, nan_policy)
    if method == "lm" and y.size != 1 and len(names) > y.size:
        raise KeywordError(
            f"The number of func parameters={len(names)} must not exceed the number of data points={y.size}"
        )
    if kwargs.pop("kwargs", None):  # SciPy hands them to a wrapper of its own, which takes none.
        raise KeywordError("'kwargs' cannot be passed to the function. Bind them with functools.partial.")
    model = _Called(f)
    derivatives = _Called(jac, transposed=bool(kwargs.get("col_deriv"))) if callable(jac) else None

    start = None if p0 is None else np.array(p0, float).ravel()
    if start is not None:
        if np.any((start < low) | (start > high)):
            raise InputError("Initial guess is outside of provided bounds")
        with np.errstate(all="ignore"):
            model(x, *start)  # A mistake in the function is raised as it is.
    if y.size == 1:  # It stands for every value, as when the function returns its residuals and `ydata` is 0.
        with np.errstate(all="ignore"):
            returned = model(x, *(np.clip(np.ones(len(names)), low, high) if start is None else start))
        y = np.resize(y, np.size(returned))
    budget = kwargs.get("max_nfev") or kwargs.get("maxfev") or None
    if budget and method != "lm":  # There, the runs for differences are not counted.
        budget *= len(names) + 1
    limits = {name: pair for name, *pair in zip(names, low, high, strict=True)}
    shown = x if not isinstance(x, np.ndarray) or np.isfinite(x).all() else _Unread(x)
    given = Arguments(
        _Named(model, names), shown, y, bounds=limits, p0=start, sigma=_usable(sigma), jacobian=derivatives
    )
    given.missing = NO_CODES  # SciPy takes every number as data, and has no argument that could say otherwise.
    problem = curve_problem(given, absolute_sigma=absolute_sigma, **_loss(kwargs))
    usual: dict[str, Any] = {"seed": SEED, "stop": Stop(evaluations=budget)}
    if (callback := kwargs.get("callback")) is not None:
        usual["callback"] = partial(_call_back, optimize, callback)
    result = solve(problem, **(usual | of_solve))
    _check(result, budget, lambda: model(x, *np.clip(np.ones(len(names)), low, high)))

    last = {key: value for key, value in kwargs.items() if key not in ("maxfev", "max_nfev", "callback")}
    options = {"sigma": sigma, "absolute_sigma": absolute_sigma, "bounds": (low, high), "method": method} | last
    popt, pcov, info, message, flag = _finish(optimize, model, x, y, result, jac, options)
    info["nfev"] += result.evaluations
    return (popt, pcov, info, message, flag) if full_output else (popt, pcov)


_KEYWORDS = {True: _OF_LEASTSQ, False: _OF_LEAST_SQUARES}


@dataclass
class _Unread:
    """An x with NaN or infinity in it. They are the function's to deal with, and no gaps."""

    x: Array


@dataclass
class _Called:
    """The user's function, which may be one for a single x."""

    function: Callable[..., Any]
    transposed: bool = False

    def __call__(self, x: Any, *p: float) -> Any:
        returned = call(self.function, x.x if isinstance(x, _Unread) else x, p)
        return np.transpose(returned) if self.transposed else returned


class _Named:
    """The same, with just the parameters that are to be fitted."""

    def __init__(self, function: _Called, names: list[str]) -> None:
        self._function = function
        arguments = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in ["x" * 40, *names]]
        self.__signature__ = inspect.Signature(arguments)

    def __call__(self, x: Any, *p: float) -> Any:
        return self._function(x, *p)


def _names(f: Any, p0: Any) -> list[str]:
    try:
        names = argument_names(f, [])
    except InputError:
        names = []
    if p0 is None and not names:
        raise InputError("Unable to determine number of fit parameters.")
    count = len(names) if p0 is None else np.size(p0)
    return names[:count] if count <= len(names) else [f"p{i}" for i in range(count)]


def _limits(bounds: Any, count: int) -> tuple[Array, Array]:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2:
        raise InputError("`bounds` must contain 2 elements.")
    if any(np.size(side) not in (1, count) for side in sides):
        raise InputError("Inconsistent shapes between bounds and `x0`.")
    low, high = (np.resize(np.array(side, float), count) for side in sides)
    if np.any(low >= high):
        raise InputError("Each lower bound must be strictly less than each upper bound.")
    return low, high


def _method(method: str | None, bounded: bool) -> str:
    if method not in (None, "lm", "trf", "dogbox"):
        raise InputError("`method` must be 'trf', 'dogbox' or 'lm'.")
    if method == "lm" and bounded:
        raise InputError("Method 'lm' only works for unconstrained problems. Use 'trf' or 'dogbox' instead.")
    return method or ("trf" if bounded else "lm")


def _call_back(optimize: Any, callback: Callable[..., Any], now: Progress) -> bool:
    """As `least_squares` calls it. True stops the search."""
    try:
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            result = optimize.OptimizeResult(x=now.x, cost=now.cost / 2, nfev=now.evaluations)
            return bool(callback(intermediate_result=result))
        return bool(callback(now.x))
    except StopIteration:
        return True


def _data(x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None) -> tuple[Any, Array, Any]:
    """Rows that are masked are left out, where SciPy would fit whatever lies under the mask."""
    for what, values in ("xdata", [] if is_table(x) else x), ("ydata", y), ("sigma", sigma):
        check_bare(what, values)
    x = as_grids(x)
    masks = [mask_of(x), mask_of(y), mask_of(sigma)]
    y = np.asarray(y, float)
    x = np.asarray(x, float) if isinstance(x, list | tuple | np.ndarray) else x
    sigma = None if sigma is None else np.asarray(sigma, float)
    if any(mask.any() for mask in masks):
        x, y, sigma = _without(masks, x, y, sigma)
    if not y.size:
        raise InputError("`ydata` must not be empty!")
    if nan_policy is None if check_finite is None else check_finite:
        np.asarray_chkfinite(y)
        np.asarray_chkfinite(x if isinstance(x, np.ndarray) else [])
    elif nan_policy is not None:
        if nan_policy == "propagate":
            raise InputError("`nan_policy='propagate'` is not supported by this function.")
        if nan_policy not in ("raise", "omit"):
            raise InputError("nan_policy must be one of {None, 'raise', 'omit'}")
        gaps = [np.isnan(np.asarray(x, float)), np.isnan(y)]
        if any(gap.any() for gap in gaps):
            if nan_policy == "raise":
                raise InputError("The input contains nan values")
            x, y, sigma = _without(gaps, np.asarray(x, float), y, sigma)
    if sigma is not None and sigma.size != 1 and sigma.shape not in ((y.size,), (y.size, y.size)):
        raise InputError("`sigma` has incorrect shape.")
    return x, y, sigma


def _without(gaps: list[Array], x: Any, y: Array, sigma: Array | None) -> tuple[Any, Array, Array | None]:
    """The data, less the rows in which any of the `gaps` has a flag."""
    if y.ndim != 1 or np.shape(x)[-1:] != y.shape:
        raise InputError("Rows can be left out only if xdata has a value for each of ydata's. Leave them out yourself.")
    kept = ~np.vstack([gap.reshape(-1, y.size) for gap in gaps if gap.any()]).any(axis=0)
    sigma = sigma[np.ix_(*[kept] * sigma.ndim)] if sigma is not None and sigma.size > 1 else sigma
    return np.asarray(x)[..., kept], y[kept], sigma


def _usable(sigma: Array | None) -> Array | None:
    """SciPy only divides by σ, so its sign is of no account, and an infinite one drops its row."""
    if sigma is None or (sigma.ndim == 2 and sigma.size > 1):
        return sigma
    return np.minimum(np.abs(sigma), 1e150).ravel()


def _loss(kwargs: dict[str, Any]) -> dict[str, Any]:
    """For a loss that the search does not have, it uses the nearest, and SciPy's last step does the rest."""
    loss = kwargs.get("loss", "linear")
    nearest = loss if loss in _OWN_LOSSES else "cauchy" if loss == "arctan" else "huber"
    return {"loss": nearest, "loss_scale": kwargs.get("f_scale", 1.0)}


def _check(result: Result, budget: int | None, call_at_ones: Callable[[], Any]) -> None:
    if not result.minima:
        call_at_ones()  # If it fails by an exception, that is the one to raise.
        raise RuntimeError("Optimal parameters not found: the function was not finite at any point that was tried.")
    if result.reason == "callback":
        raise RuntimeError("Optimal parameters not found: Stopped because `callback` function raised `StopIteration`")
    if budget and result.reason == "evaluations" and not result.converged:
        raise RuntimeError(f"Optimal parameters not found: Number of calls to function has reached maxfev = {budget}.")
    if result.reason not in ("confident", "target") and not (budget and result.reason == "evaluations"):
        from scipy.optimize import OptimizeWarning

        warnings.warn(result.summary().partition("\n\n")[0], OptimizeWarning, stacklevel=3)


def _finish(optimize: Any, model: _Called, x: Any, y: Array, result: Result, jac: Any, options: dict[str, Any]) -> Any:
    """SciPy's own fit, from the best one."""
    derivatives = _Called(jac) if callable(jac) else jac
    if any("derivatives that you gave" in warning for warning in result.warnings):
        warnings.warn(next(w for w in result.warnings if "derivatives" in w), optimize.OptimizeWarning, stacklevel=3)
        derivatives = None
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        popt, pcov, info, message, flag = optimize.curve_fit(
            model, x, y, result.x, check_finite=False, jac=derivatives, full_output=True, **options
        )
    if result.model_noise:  # SciPy's differences are then mostly noise, and so is whatever it has gained.
        info["fvec"] = result.residuals.copy()
        popt = result.x.copy()
        pcov = np.nan_to_num(result.covariance, nan=np.inf, posinf=np.inf)
        if np.isinf(pcov).any():
            warnings.warn(_NO_COVARIANCE, optimize.OptimizeWarning, stacklevel=3)
        return popt, pcov, info, message, flag
    loss = options.get("loss", "linear")
    sigma = _usable(options["sigma"])
    deviations = 1.0 if sigma is None else sigma if sigma.ndim == 1 else np.sqrt(sigma.diagonal())
    rounding = np.sum((_EXACT * y.ravel() / deviations) ** 2)
    gain = result.cost - info["fvec"] @ info["fvec"] - rounding if loss == "linear" else np.inf
    if gain <= _GAIN * result.cost:
        popt = result.x.copy()
    if gain <= max(_GAIN, _SAME_PLACE / y.size) * result.cost and np.isfinite(result.covariance).all():
        return popt, result.covariance.copy(), info, message, flag  # Its differences are central, and suit any units.
    if np.isinf(pcov).all() and caught:
        warnings.warn(_NO_COVARIANCE, optimize.OptimizeWarning, stacklevel=3)
    return popt, pcov, info, message, flag
