"""Values that carry a unit, as those of pint and astropy do. They are refused.

NumPy would take their bare numbers, so that 40 mV and 40 V were the same. Nor can they be converted: the units of the
parameters are not known, and neither is whether a formula means degrees or radians.
"""

from collections.abc import Mapping
from typing import Any

from ensemble.errors import InputError

_LIBRARIES = {"astropy", "pint", "quantities", "unyt"}
_NONE = "", "dimensionless", "1.0 dimensionless"  # how they write the unit of a pure number
ADVICE = "Convert all the quantities to units that agree, with .to_value(unit) in astropy or .m_as(unit) in pint"


def unit_of(values: Any) -> str:
    """Empty if there is none. That of a list is its items', and that of a pandas or xarray column is its data's."""
    if isinstance(values, list | tuple):
        kinds = {type(item): item for item in values}.values()
        return next(filter(None, map(unit_of, kinds)), "")
    for holder in values, getattr(values, "dtype", None), getattr(getattr(values, "variable", None), "data", None):
        for unit in getattr(holder, "unit", None), getattr(holder, "units", None):
            if type(unit).__module__.partition(".")[0] in _LIBRARIES and str(unit) not in _NONE:
                return str(unit)
    return ""


def check_bare(what: str, values: Any) -> None:
    """`values` may be a mapping of columns or data sets."""
    for one in values.values() if isinstance(values, Mapping) and not hasattr(values, "dims") else [values]:
        if unit := unit_of(one):
            raise InputError(f"{what} has the unit {unit}, and Ensemble takes plain numbers. {ADVICE}.")
