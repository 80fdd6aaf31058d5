"""The names by which a formula can call a column."""

import re
import unicodedata

from ensemble.formats.tables.dialect import LONGEST_LINE
from ensemble.problem.formula.parser import identifier
from ensemble.text.plain import as_seen

# What is in brackets, or has a sign such as / or °, or is empty, or is a common unit with its prefix and power.
UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/%°^].*|-?|[kMGcmµμun]?(m|s|g|V|A|Hz|Pa|N|J|W|K|[lL]|M|mol|eV|Ohm|Ω|Å)(-?[123]|[²³]|⁻¹)?"
    r"|sec|min|hr?|d|days?|hours?|minutes?|seconds?|years?|C|deg|rad|ft|ppm|ppb|counts|a\.u\.|bar|psi"
)
_UNIT_IN_ANY_CASE = re.compile(UNIT.pattern, re.IGNORECASE)
_BRACKETED = re.compile(r"\s?[(\[\uff08].*|\s/.*")  # a unit, also in East Asian brackets, and what follows it
_PRIMES = str.maketrans({"′": "'", "’": "'", "″": "''", "”": "''", '"': "''", "−": "-", "–": "-"})
_UNACCENTED = str.maketrans("øłđı", "oldi")


def usual(header: str) -> str:
    """'Head change (m)' is Head_change."""
    return identifier(_BRACKETED.sub("", header) or header)


def folded(name: str) -> str:
    """Without letter case, accents or what parts its words."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name.casefold()).translate(_UNACCENTED)))


def spellings(header: str) -> set[str]:
    """Folded, with and without its unit."""
    return {folded(name) for name in (header, usual(header), _stem(header))} - {""}


def is_written(header: str, text: str) -> bool:
    """Whether the text is this header sign for sign, with its unit or without. Z' is not Z'', but Z" is."""
    forms = header, _BRACKETED.sub("", header), _stem(header)
    return _signs(text) in map(_signs, forms)


def _signs(text: str) -> str:
    return "".join(as_seen(text).translate(_PRIMES).split())


def _stem(header: str) -> str:
    """Without a unit as in t/s, "t, s", "t in s" or freq.hz."""
    stem, *unit = re.split(r"[/,]| in ", header, maxsplit=1)
    if unit and (_UNIT_IN_ANY_CASE.fullmatch(unit[0].strip()) or f"{stem}, " in header):
        return stem
    stem, _, last = header.rpartition(".")
    return stem if stem and _UNIT_IN_ANY_CASE.fullmatch(last) else header


def in_line(text: str) -> list[str]:
    """Between spaces. A unit in brackets belongs to the name before it, and a label such as "Data:" is no name."""
    return re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", re.sub(r"^\s*\w+:\s", "", text[:LONGEST_LINE]))
