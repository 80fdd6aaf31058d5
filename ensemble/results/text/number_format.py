"""Numbers as text, with sensible digits, and lists of names."""

import math

_ERROR_DIGITS = 3
_FEWEST_DIGITS = 5  # of a value, however large its error
_USUAL_DIGITS = 7  # of a value with no error
_MOST_DIGITS = 12  # beyond them, the digits of a fitted value are rounding


def value_and_error(value: float, error: float) -> tuple[str, str]:
    """The error, and the value down to the error's last digit."""
    error_text = f"{error:.{_ERROR_DIGITS}g}"
    if not 0 < error < math.inf or not value or not math.isfinite(value):
        return f"{value:.{_USUAL_DIGITS}g}", error_text
    decades = math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    digits = min(max(decades + _ERROR_DIGITS, _FEWEST_DIGITS), _MOST_DIGITS)
    return f"{value:.{digits}g}", error_text


def told_apart(low: float, high: float) -> tuple[str, str]:
    """The ends of a range, with digits enough to show its width."""
    decades = math.log10(max(abs(low), abs(high)) / (high - low)) if 0 < high - low < math.inf else 0
    digits = min(max(math.floor(decades) + _ERROR_DIGITS, _USUAL_DIGITS), _MOST_DIGITS)
    return f"{low:.{digits}g}", f"{high:.{digits}g}"


def number(value: float, form: str = ".5g") -> str:
    """A dash stands for NaN."""
    return "-" if math.isnan(value) else format(value, form)
