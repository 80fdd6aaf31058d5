"""Calling the user's functions: the only place that does, and the only place that catches what they raise."""

import contextlib
import functools
import traceback
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.host import identity
from ensemble.host.heartbeat import Heartbeat
from ensemble.host.watchdog import GivenUp, Watchdog
from ensemble.problem.objective import Objective
from ensemble.problem.outputs import BOTH, BadOutput
from ensemble.problem.units import ADVICE, unit_of
from ensemble.records import Array, widened

_MOST_CHARACTERS = 500


class Call(NamedTuple):
    kind: str  # "values", "jacobian", "gradient", or "both" for values with their derivatives
    p: Array  # (k, parameters), in natural units
    size: int | None  # the length that the model's output has had
    origin: tuple[int, ...] = ()  # the search's seed, and the work that asks; the runs' seeds follow from it
    draws: tuple[int, ...] = ()  # if a point is repeated: for each row, which repeat it is
    forgiving: bool = False  # An output that is of no use is a failure, even before the model has ever worked.

    @property
    def is_strict(self) -> bool:
        """The model has never worked, so such an output is a mistake in it, and not a bad point."""
        return self.size is None and not self.forgiving

    def only(self, rows: Sequence[int] | Array) -> "Call":
        return self._replace(p=self.p[list(rows)], draws=self.draws and tuple(self.draws[i] for i in rows))


class Failure(NamedTuple):
    message: str
    detail: str = ""  # the traceback
    fault: bool = False  # a crash or a time-out

    def in_full(self, place: str) -> str:
        return f"At {place}:\n{(self.detail or self.message).rstrip()}"


NOT_FINITE = Failure("The model returned a value that is not finite (NaN or infinity)")
_MASKED = Failure(
    "The model returned masked values. If the mask marks data to leave out, return only the rest, by .compressed()"
)


class Output(NamedTuple):
    values: Array | None  # a row for each point, NaN where it failed; None if all did and the length is unknown
    failures: dict[int, Failure]


class Cancelled(BaseException):
    """The run no longer wants the work in hand."""


class TimedOut(Exception):
    """Raised in place of the model's output, where no process can be killed."""


Caller = Callable[[Call], Output]


class DirectCaller:
    """Calls the model in this process. `check` is run before each call, and may raise `Cancelled`."""

    def __init__(
        self,
        objective: Objective,
        check: Callable[[], None] = lambda: None,
        heartbeat: Heartbeat | None = None,
        watchdog: Watchdog | None = None,
    ) -> None:
        self.objective = objective
        self.check = check
        self.heartbeat = heartbeat
        self.watchdog = watchdog
        # Once the model has worked, fewer predictions than that are a failure: a solver of ODEs may give up early.
        self._least_size = 0 if objective.output_size is None else objective.output_size + objective.appended

    def __call__(self, call: Call) -> Output:
        try:
            return self._run(call)
        except BadOutput as error:
            raise InputError(f"{error}.") from None
        finally:
            identity.set_run(None)

    def _run(self, call: Call) -> Output:
        function = self.objective.functions[call.kind]
        p = call.p.copy()
        assert function is not None
        if self.watchdog is not None:
            function = functools.partial(self.watchdog.call, call.kind, function)
        if self.objective.vectorized and len(p) > 1:
            self.check()
            if self.heartbeat is not None:
                self.heartbeat.mark(p[0])
            identity.set_run((call.origin, call.p, 0))
            try:
                returned = function(p)
            except Exception:
                p = call.p.copy()
            else:
                with contextlib.suppress(*[InputError] * call.forgiving):  # Its rows are then run one by one.
                    return Output(self._batch(call, returned), {})
                p = call.p.copy()
        if call.forgiving and len(p) > 1:  # Each is judged alone, so that none depends on those it travels with.
            rows = np.arange(len(p))[:, None]
            return gather(self.objective, call, [(row, self._run(call.only(row))) for row in rows])
        values = None
        size = call.size
        failures: dict[int, Failure] = {}
        for i in range(len(p)):
            self.check()
            if self.heartbeat is not None:
                self.heartbeat.mark(p[i])
            identity.set_run((call.origin, call.p[i], call.draws[i] if call.draws else 0))
            try:
                returned = function(p[i : i + 1] if self.objective.vectorized else p[i])
            except Exception as error:
                failures[i] = _failure(error, not failures)
                continue
            except BadOutput as error:
                if call.is_strict:
                    raise
                failures[i] = Failure(str(error))
                continue
            is_usual = type(returned) is np.ndarray and returned.shape == (size,) and returned.dtype.kind == "f"
            if is_usual and call.kind == "values":
                values = np.empty((len(p), returned.size)) if values is None else values
                values[i] = returned
                continue
            try:
                row = self._numbers(call, returned, call.p[i])
            except InputError as error:
                if call.is_strict:
                    raise
                failures[i] = Failure(str(error).partition(". The parameters")[0])
                continue
            if np.ma.is_masked(returned) and call.kind == "values":
                failures[i] = _MASKED
                continue
            if row.size != size or call.kind != "values":
                if row.size == 1 and not np.isfinite(row).all():  # A lone NaN stands for a failure of any length.
                    failures[i] = Failure(f"The model returned {row.item()}")
                    continue
                if call.kind == "values" and not call.is_strict and row.size < self._least_size:
                    failures[i] = Failure(f"The model returned only {row.size} of its {self._least_size} values")
                    continue
                row = self._shaped(call.kind, row, size, call.p[i])
                size = row.size if call.kind == "values" else size
            if values is None:
                values = np.empty((len(p), row.size) if call.kind == "values" else (len(p), *row.shape))
            values[i] = row.ravel() if call.kind == "values" else row
        if values is not None and failures:
            values[list(failures)] = np.nan
        return Output(values, failures)

    def _batch(self, call: Call, returned: Any) -> Array:
        array = self._numbers(call, returned, call.p[0])
        k = len(call.p)
        if array.shape[:1] != (k,):
            raise InputError(
                f"A vectorized model must return a row for each point, but {k} points gave shape {array.shape}."
            )
        shape = self._shaped(call.kind, array[0], call.size, call.p[0]).shape
        if call.kind == "jacobian":  # Kept with each parameter's column in one piece, as the methods want it.
            return np.array(array.reshape(k, *shape).swapaxes(1, 2), float, order="C").swapaxes(1, 2)
        return np.array(array.reshape(k, *shape), float, order="C")

    def _numbers(self, call: Call, returned: Any, p: Array) -> Array:
        kind = call.kind
        if type(returned) is np.ndarray and returned.dtype.kind == "f":
            return returned
        try:
            if returned is None or isinstance(returned, str):
                raise TypeError(f"it returned {returned!r:.40}")
            if isinstance(returned, tuple) and len(returned) == 2 and np.ndim(returned[0]) + 1 == np.ndim(returned[1]):
                raise TypeError(
                    "it returned a pair. For values with their derivatives, give jacobian=True or gradient=True"
                )
            if unit := unit_of(returned):
                raise TypeError(f"it returned values in {unit}. {ADVICE}")
            if np.iscomplexobj(returned):
                return self._in_parts(call, np.asarray(returned))
            return np.ma.filled(returned.astype(float), np.nan) if np.ma.isMA(returned) else np.asarray(returned, float)
        except (TypeError, ValueError) as error:
            name = self.objective.definition.kind if kind in ("values", BOTH) else kind
            place = self.objective.describe(p)
            raise InputError(f"{name} must return real numbers: {error}. The parameters were {place}.") from None

    def _in_parts(self, call: Call, array: Array) -> Array:
        """Complex residuals count as their real and imaginary parts, unless the model has been giving real ones."""
        objective = self.objective
        axis = int(objective.vectorized)
        if call.kind == "values":
            array = array.reshape(*array.shape[:axis], -1)
        if objective.definition.kind != "residuals" or objective.appended or call.kind == "gradient":
            advice = ", though the data are real" if objective.groups else ""
            raise TypeError(f"it returned complex ones{advice}")
        if call.size not in (None, 2 * array.shape[axis]):
            raise TypeError("it returned complex ones, and real ones before")
        return np.concatenate([array.real, array.imag], axis=axis)

    def _shaped(self, kind: str, row: Array, size: int | None, p: Array) -> Array:
        """One point's output, in its proper shape."""
        if kind == "values":
            self.objective.check_size(row.size, size, p)
            return row.ravel()
        if kind == BOTH:
            row = row.reshape(-1, 1 + len(p))
            self.objective.check_size(len(row), size, p)
            return row
        shape = (len(p),) if kind == "gradient" else (size or -1, len(p))
        if [d for d in row.shape if d != 1] != [d for d in shape if d != 1]:
            raise InputError(f"{kind} must return shape {shape} for a point, but it returned {row.shape}.")
        return row.reshape(shape)


def _failure(error: Exception, in_full: bool) -> Failure:
    if isinstance(error, TimedOut | GivenUp):
        return Failure(str(error), fault=True)
    message = f"{type(error).__name__}: {error}"[:_MOST_CHARACTERS]
    frames = error.__traceback__.tb_next if error.__traceback__ else None
    detail = "".join(traceback.format_exception(type(error), error, frames, limit=-20)) if in_full else ""
    clean = (text.encode(errors="replace").decode().replace("\0", "") for text in (message, detail[-20_000:]))
    return Failure(next(clean), next(clean))


def gather(objective: Objective, call: Call, parts: list[tuple[Array, Output]]) -> Output:
    """One output from those of several sets of rows."""
    values = None
    size = call.size
    failures: dict[int, Failure] = {}
    for rows, part in parts:
        if part.values is not None and call.forgiving and not objective.appended:  # The shorter ones have failed.
            width = part.values.shape[1]
            values = widened(np.empty((len(call.p), 0)) if values is None else values, width)
            values[rows] = widened(part.values, values.shape[1])
        elif part.values is not None:
            if call.kind == "values":
                objective.check_size(part.values.shape[1], size, call.p[rows[0]])
                size = part.values.shape[1]
            if values is None:
                values = np.full((len(call.p), *part.values.shape[1:]), np.nan)
            values[rows] = part.values
        for i, row in enumerate(rows.tolist()):
            failures.pop(row, None)
            if i in part.failures:
                failures[row] = part.failures[i]
    return Output(values, failures)


def with_retries(objective: Objective, caller: Caller, retries: int) -> Caller:
    def retrying(call: Call) -> Output:
        output = caller(call)
        for retry in range(retries):
            bad = set(output.failures)
            if output.values is not None:
                bad |= set(np.flatnonzero(~np.isfinite(output.values.reshape(len(call.p), -1)).all(axis=1)).tolist())
            if not bad:
                break
            rows = sorted(bad)
            again = caller(call.only(rows)._replace(origin=(*call.origin, retry)))  # A seed may have been to blame.
            output = gather(objective, call, [(np.arange(len(call.p)), output), (np.array(rows), again)])
        return output

    return retrying if retries else caller
