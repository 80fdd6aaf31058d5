"""Numbers such as −9999, which loggers and archives write in the place of a missing value.

A value is suspected if it is written like a code, and also lies far beyond the other values of its column. So 999 among
values near 1,000 is data, and so is the 999 of 1, 10, 100, 999.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from ensemble.records import Array

NO_CODES = "none"  # among the missing-value codes, it says that all other numbers are data

# 99, 999.9, 9999 and so on; -9.9; the same with eights or sevens; and the codes of well logs and of Campbell's loggers.
_REPEATED_DIGITS = re.compile(r"-?(9{2,}(\.9+)?|8{3,}(\.8+)?|7{4,}|9{3,}8|9{3,}\.25|6999|7999)|-9\.9+|-?9{3,}0+")
# The ends of the integers of 16 and 32 bits, and the former in tenths and hundredths.
_INTEGER_ENDS = {2**31 - 1, 2**31, 2**32 - 1} | {end / scale for end in (32767, 32768, 65535) for scale in (1, 10, 100)}
_LARGE = 1e10  # From here on, a power of ten or a row of nines may be a code.
_HUGE = 1e29  # From here on, any number may be: 9.96921e36 in netCDF, 9.9e37 in SCPI, 3.4028235e38.
_LARGE_DIGITS = re.compile(r"(1\.0+|9\.9+0*)e.*")

# All chosen.
_MOST_CODES = 8  # at one end of a column. More such values are data.
_OUTER_STEPS = 5  # between the outermost values, with which the step to a code is compared
_FAR = 5  # times the longest of those
_LEAST_SHARE = 0.25  # of a code's own size, by which it must stand apart
_RATIO_STEPS = 2  # The same for values that grow by factors,
_FAR_IN_RATIO = 1.5  # and the power of the largest factor.
_EVEN = 0.01  # the relative difference between steps that count as equal

_SINGLE_PRECISION = 7e-8  # relative; a code may have been stored in 32 bits
_SIX_DIGITS = 5e-6  # relative; a large code is often quoted with so many


def find_code(values: Array, labels: Array | None = None) -> int | None:
    """The first index of a value that may be a missing-value code. NaN is passed over.

    With a label for each value, each data set is judged by itself as well.
    """
    row = _first_code(values)
    if row is not None or labels is None:
        return row
    rows_of: dict[object, list[int]] = {}
    for i, label in enumerate(labels):
        rows_of.setdefault(label, []).append(i)
    found = [rows[row] for rows in rows_of.values() if (row := _first_code(values[rows])) is not None]
    return min(found, default=None)


def without_codes(values: Array, codes: Sequence[float]) -> Array:
    """With NaN in the place of these."""
    for code in codes:
        tolerance = _SIX_DIGITS if abs(code) >= _LARGE else 0 if float(code).is_integer() else _SINGLE_PRECISION
        parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
        values = np.where(np.any([np.abs(part - code) <= tolerance * abs(code) for part in parts], 0), np.nan, values)
    return values


def code_text(value: float) -> str:
    """As the user would write it, in a form that `without_codes` matches."""
    digits = 15 if float(value).is_integer() and abs(value) < _LARGE else 7
    return f"{value:.{digits}g}".replace("e+", "e")


def _is_like_code(value: float) -> bool:
    if abs(value) >= _LARGE:
        return abs(value) >= _HUGE or bool(_LARGE_DIGITS.fullmatch(f"{abs(value):.6e}"))
    text = code_text(value)
    return bool(_REPEATED_DIGITS.fullmatch(text)) or abs(float(text)) in _INTEGER_ENDS


def _first_code(values: Array) -> int | None:
    ends = [extreme.reduce(values, initial=np.nan) for extreme in (np.fmin, np.fmax)]
    if not any(map(_is_like_code, ends)):
        return None
    distinct = np.unique(values[np.isfinite(values)])
    low = _count_like_codes(distinct)
    high = _count_like_codes(distinct[::-1])
    if low + high > distinct.size - low - high:  # As in 9, 99, 999, too little is left to compare them with.
        return None
    # From the inside outward, so that a value that has passed as data counts among the others.
    upper = distinct[low:]
    lower = -distinct[: distinct.size - high][::-1]
    codes = [upper[i] for i in range(upper.size - high, upper.size) if _stands_apart(upper[i], upper[:i])]
    codes += [-lower[i] for i in range(lower.size - low, lower.size) if _stands_apart(lower[i], lower[:i])]
    return int(np.isin(values, codes).argmax()) if codes else None


def _count_like_codes(inward: Array) -> int:
    return next((i for i, value in enumerate(inward[: _MOST_CODES + 1]) if not _is_like_code(value)), 0)


def _stands_apart(value: float, others: Array) -> bool:
    """Of a value above the others, which are in order."""
    nearest = float(others[-1])
    gap = float(value) - nearest
    steps = np.diff(others[-_OUTER_STEPS - 1 :])
    if gap < _LEAST_SHARE * abs(value) or (steps.size and math.isclose(gap, steps[-1], rel_tol=_EVEN)):
        return False
    if value > 0 >= nearest:  # It is the only one of its sign.
        return True
    outer = np.abs(others[-_RATIO_STEPS - 1 :])
    if outer.size > 1 and outer.all() and np.sign(others[-outer.size]) == np.sign(value):
        factors = np.abs(np.diff(np.log([*outer, abs(value)])))
        if factors[-1] <= _FAR_IN_RATIO * factors[:-1].max():
            return False
    return bool(gap > min(nearest - others[0], _FAR * steps.max(initial=0)))
