"""The combinations of parameters that the data determine, as text."""

import math
from typing import Any

from ensemble.records import Array
from ensemble.results.text.number_format import value_and_error


def combination_text(names: Array, row: dict[str, Any]) -> str:
    """Such as "the product a*b = 2.003 ± 0.011"."""
    used = row["weights"] != 0
    weights = row["weights"][used]
    if row["kind"] == "product":
        noun = "product" if weights.min() > 0 else "ratio"
        formula = _product(names[used].tolist(), weights)
    else:
        noun = "sum" if weights.min() > 0 else "difference"
        formula = _sum(names[used].tolist(), weights)
    value, error = value_and_error(row["value"], row["error"])
    text = f"the {noun} {formula} = {value}"
    return text if math.isnan(row["error"]) else f"{text} ± {error}"


def _product(names: list[str], powers: Array) -> str:
    """Such as "a*b^2/c". The first power is positive."""
    text = ""
    for name, power in zip(names, powers, strict=True):
        if text:
            text += "*" if power > 0 else "/"
        text += name if abs(power) == 1 else f"{name}^{abs(power):.4g}"
    return text


def _sum(names: list[str], coefficients: Array) -> str:
    """Such as "a - 3*b". The first coefficient is positive."""
    text = ""
    for name, coefficient in zip(names, coefficients, strict=True):
        if text:
            text += " + " if coefficient > 0 else " - "
        text += name if abs(coefficient) == 1 else f"{abs(coefficient):.4g}*{name}"
    return text
