"""Numbers as Fortran programs write and read them."""

import math
import re

_NUMBER = re.compile(
    r"(?P<mantissa>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))"
    r"(?:[eEdD](?P<exponent>[-+]?[0-9]+)|(?P<bare_exponent>[-+][0-9]{3}))?"
)

# The most digits that are written after the point.
_MOST_SCIENTIFIC_DECIMALS = 16  # derived: 17 significant digits hold any double exactly
_MOST_PLAIN_DECIMALS = 25  # chosen: that many, after up to eight zeros


def read_number(text: str) -> float | None:
    """None if it is no finite number. It may be 1.0D+03, or 1.0-100, whose exponent has pushed out its letter."""
    found = _NUMBER.fullmatch(text.strip())
    if not found:
        return None
    exponent = found["exponent"] or found["bare_exponent"] or 0
    value = float(f"{found['mantissa']}e{exponent}")
    return value if math.isfinite(value) else None


def write_number(value: float, width: int, exponents: bool = True) -> str:
    """The most accurate text that fits. It always has a point, without which a Fortran format would imply one."""
    candidates = [_plain(value, width)]
    if exponents:
        candidates.append(_scientific(value, width))
    best = min(filter(None, candidates), key=lambda text: abs(float(text) - value), default=None)
    if best is None or not math.isfinite(float(best)):
        raise ValueError(f"{value!r} does not fit in a field of {width} characters")
    return best


def _plain(value: float, width: int) -> str | None:
    """With as many decimals as fit. The zero of 0.5 is dropped if that makes room."""
    most = width - 1 - (value < 0) - (abs(value) >= 1)  # The point, a sign and a whole digit take the rest.
    for decimals in range(min(most, _MOST_PLAIN_DECIMALS), -1, -1):
        text = f"{value:#.{decimals}f}"
        if decimals and len(text) > width and text.lstrip("-").startswith("0."):
            text = text.replace("0.", ".", 1)
        if len(text) <= width:
            return text
    return None


def _scientific(value: float, width: int) -> str | None:
    """With as many decimals as fit, and the shortest exponent."""
    for decimals in range(min(width - len("1.e0") - (value < 0), _MOST_SCIENTIFIC_DECIMALS), -1, -1):
        mantissa, _, exponent = f"{value:#.{decimals}e}".partition("e")
        text = f"{mantissa}e{int(exponent)}"
        if len(text) <= width:
            return text
    return None


def last_place(text: str) -> float:
    """What one unit of the last digit is worth."""
    mantissa, _, exponent = text.partition("e")
    decimals = len(mantissa.partition(".")[2])
    return float(f"1e{int(exponent or 0) - decimals}")
