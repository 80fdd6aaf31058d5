"""The options -p and --fix, as the arguments of a `Parameter`."""

from typing import Any

from ensemble.errors import InputError

FORM = "NAME=[LOW:HIGH][:log][:int][@START]"

Declared = tuple[str, dict[str, Any]]  # a parameter's name, and only what is said of it


def declared(free: list[str] | None, fixed: list[str] | None) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for name, given in [*map(_free, free or []), *map(_fixed, fixed or [])]:
        if name in found:
            raise InputError(f"Duplicate parameter name '{name}': -p and --fix give it more than once.")
        found[name] = given
    return found


def number(text: str, where: str) -> float | None:
    """None for a blank. `where` is the option, for the message."""
    try:
        return float(text.replace("−", "-")) if text.strip() else None
    except ValueError:
        raise InputError(f"In {where}: '{text}' is not a number.") from None


def _free(text: str) -> Declared:
    name, equals, rest = text.partition("=")
    limits, _, start = rest.partition("@")
    parts = [part.strip() for part in limits.split(":")]
    bounds = parts
    while bounds and bounds[-1] in ("log", "int"):
        bounds = bounds[:-1]
    if not equals or (len(bounds) != 2 and any(bounds)):
        raise InputError(f"-p {text} must have the form {FORM}, such as k=0.1:10:log or k=@2.")
    given: dict[str, Any] = {"fixed": False}
    given |= {key: True for key, word in (("log", "log"), ("integer", "int")) if word in parts[len(bounds) :]}
    if len(bounds) == 2:
        given["low"], given["high"] = (number(bound, f"-p {text}") for bound in bounds)
    if start.strip():
        ends = [number(end, f"-p {text}") for end in start.split(":")]
        given["start"] = ends if len(ends) > 1 else ends[0]
    return name.strip(), given


def _fixed(text: str) -> Declared:
    name, _, value = text.partition("=")
    if not value.strip():
        raise InputError(f"--fix {text} must have the form NAME=VALUE.")
    return name.strip(), {"start": number(value, f"--fix {text}"), "fixed": True}
