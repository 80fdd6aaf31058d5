"""How a parameter becomes text in a template, and what the rounding to that text means for a search."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ensemble.errors import InputError, suggestion
from ensemble.formats.programs.templates import Template
from ensemble.problem.parameter import Parameter
from ensemble.text.fortran_numbers import last_place, write_number

_ROUNDING = 1e-15  # relative. Derived: a few times the 2e-16 of a double, for the trip through scale and offset.


@dataclass(frozen=True)
class Link:
    """What a name in the templates stands for: scale × parameter + offset."""

    parameter: int  # its index
    scale: float = 1.0
    offset: float = 0.0
    tied: bool = False  # it follows a parameter that has a field of its own
    exponents: bool = True  # whether it may be written with one


@dataclass
class Field:
    name: str  # in lower case
    width: int  # of its narrowest place in any template
    link: Link

    def text(self, value: float) -> str:
        return write_number(value * self.link.scale + self.link.offset, self.width, self.link.exponents)

    def written(self, value: float) -> float:
        """The parameter as the program will read it. One that cannot be written is left to fail in its run."""
        try:
            return (float(self.text(value)) - self.link.offset) / self.link.scale
        except ValueError:
            return value

    def resolution(self, value: float) -> float:
        """The change in the parameter that the last digit of its text is worth."""
        try:
            return last_place(self.text(value)) / abs(self.link.scale)
        except ValueError:
            return 0.0


def match_fields(templates: Sequence[Template], links: Mapping[str, Link]) -> list[Field]:
    """A field for each link. Every name in the templates must have a link, and the reverse."""
    lowered = {name.lower(): link for name, link in links.items()}
    if len(lowered) < len(links):
        raise InputError("Two parameters differ only in letter case, which templates ignore.")
    widths: dict[str, int] = {}
    for template in templates:
        for name, width in template.widths.items():
            if name not in lowered:
                raise InputError(
                    f"{template.file} has a field for '{name}', which is not a parameter. {suggestion(name, links)}"
                )
            widths[name] = min(widths.get(name, width), width)
    for name in lowered:
        if name not in widths:
            raise InputError(f"The parameter '{name}' is in no template.")
    return [Field(name, widths[name], link) for name, link in lowered.items()]


def with_writable_bounds(parameter: Parameter, field: Field) -> Parameter:
    """With its bounds drawn in to values that its field can hold, so that rounding never leaves the box."""
    if parameter.fixed:
        return parameter
    low = _drawn_in(parameter.low, field, inward=1)
    high = _drawn_in(parameter.high, field, inward=-1)
    if not low < high:
        raise InputError(
            f"The field for '{parameter.name}' is too narrow to tell its bounds apart. Widen it in the template."
        )
    start = None if parameter.start is None else min(max(parameter.start, low), high)
    return dataclasses.replace(parameter, low=low, high=high, start=start)


def _drawn_in(bound: float, field: Field, inward: int) -> float:
    if math.isinf(bound) or inward * (field.written(bound) - bound) >= -_ROUNDING * abs(bound):
        return bound
    return field.written(bound + inward * field.resolution(bound))
