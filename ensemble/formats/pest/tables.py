"""The external sections of a version 2 control file. Each row of a table becomes the line that version 1 would have.

Reference: `pyemu.Pst`, whose other names for the columns, and values for missing ones, are these.
"""

import csv
import io
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ensemble.formats.pest.lines import Line, beside
from ensemble.formats.pest.options import COLUMNS
from ensemble.formats.programs.loading import MOST_BYTES
from ensemble.text.files import read_text

_NEEDED = None
_FILES: dict[str, str | None] = {"pest_file": _NEEDED, "model_file": _NEEDED}
# By section: its columns in order, each with the value that stands for a missing one.
_COLUMNS: dict[str, dict[str, str | None]] = {
    "parameter groups": {"pargpnme": _NEEDED, "inctyp": "relative", "derinc": "0.01", "derinclb": "0"},
    "parameter data": {
        "parnme": _NEEDED, "partrans": "log", "parchglim": "factor", "parval1": "1", "parlbnd": "1.1e-10",
        "parubnd": "1.1e10", "pargp": "pargp", "scale": "1", "offset": "0", "dercom": "1",
    },
    "observation groups": {"obgnme": _NEEDED, "gtarg": "0", "covfle": "0"},
    "observation data": {"obsnme": _NEEDED, "obsval": "1e10", "weight": "1", "obgnme": "obgnme"},
    "model input": _FILES,
    "model output": _FILES,
    "prior information": {"pilbl": _NEEDED, "equation": _NEEDED, "weight": _NEEDED, "obgnme": _NEEDED},
}  # fmt: skip
_ALIASES = {
    "parameter data": {
        "name": "parnme", "transform": "partrans", "value": "parval1", "lower_bound": "parlbnd",
        "upper_bound": "parubnd", "group": "pargp",
    },
    "observation data": {"name": "obsnme", "value": "obsval", "group": "obgnme"},
}  # fmt: skip
_MISSING = "nan", "na", "null"  # but not in a column of names, where 'na' may be sodium
_OF_NAMES = "parnme", "pargp", "partied", "pargpnme", "obsnme", "obgnme", "pilbl", *_FILES
_READING = "sep", "missing_values", "missing_value"  # the options that may follow a table's name
LIMITS = {"less_than": 1, "greater_than": -1}  # columns of the observations; an upper limit's side is 1

_FURTHER = {"parameter data": ("partied",), "observation data": tuple(LIMITS)}  # columns that are read

EXTERNAL = tuple(_COLUMNS)


@dataclass
class External:
    """What the tables of one section hold."""

    lines: list[Line] = field(default_factory=list)
    ties: list[Line] = field(default_factory=list)  # each a tied parameter and its parent
    columns: dict[str, dict[str, Line]] = field(default_factory=dict)  # those of PEST++: their cells, by the row's name
    ignored: list[str] = field(default_factory=list)


def read_external(folder: Path, section: str, files: list[Line]) -> External:
    found = External()
    read = {*_COLUMNS[section], *_FURTHER.get(section, ())}
    for listed in files:
        name, *rest = listed.words(1)
        words = [part for word in rest for part in word.lower().split("=") if part]
        options = dict(zip(words[::2], words[1::2], strict=False))
        unread: dict[str, None] = {}
        for place, row in _rows(folder, section, listed, options):
            cells = []
            for column, default in _COLUMNS[section].items():
                if (cell := row.get(column, default)) is None:
                    place.fail(f"it has no {column}.")
                cells.append(cell if section == "prior information" else f'"{cell}"')
            limits = [column for column in LIMITS if column in row and section == "observation data"]
            if len(limits) > 1 and place.value(cells[2].strip('"')):
                place.fail("an observation cannot have both less_than and greater_than. Read it twice, once for each.")
            if limits:
                cells[1] = row[limits[0]]
            elif section == "observation data" and "obsval" not in row and place.value(cells[2].strip('"')):
                place.fail("it has a weight, but no obsval. Give its value, or a weight of zero.")
            found.lines.append(place._replace(text=" ".join(cells + limits[:1])))
            if row.get("partrans", "").lower() == "tied" and "partied" in row:
                found.ties.append(place._replace(text=f'{cells[0]} "{row["partied"]}"'))
            for column in (column for column in row if column not in read):
                if (section, column) in COLUMNS:
                    found.columns.setdefault(column, {})[cells[0].strip('"').lower()] = place._replace(text=row[column])
                elif column:  # One with no name is a data frame's index.
                    unread[column] = None
        found.ignored += [f"'{word}' after {name}" for word in words[::2] if word not in _READING]
        if unread:
            found.ignored.append(f"columns of {name} ({', '.join(unread)})")
    return found


def _rows(folder: Path, section: str, listed: Line, options: dict[str, str]) -> Iterator[tuple[Line, dict[str, str]]]:
    """Without their missing cells."""
    name = listed.words(1)[0]
    no_name = {"", options.get("missing_values"), options.get("missing_value")}
    no_value = no_name.union(_MISSING)
    path = beside(folder, name)
    if not path.is_file():
        path = beside(folder, path.name)  # pyEMU looks only beside the control file.
    text = read_text(path, MOST_BYTES).partition("\x1a")[0]
    separator = options.get("sep") or separator_of(text)
    if len(separator) != 1:
        listed.fail(f"sep must be one character, or w for blanks, not '{separator}'.")
    header: list[str] = []
    try:
        rows = (
            map(_split, text.splitlines()) if separator == "w" else csv.reader(io.StringIO(text), delimiter=separator)
        )
        for number, cells in enumerate(rows, 1):
            cells = [cell.strip() for cell in cells]
            if not header:
                header = [_ALIASES.get(section, {}).get(cell.lower(), cell.lower()) for cell in cells]
            elif any(cells):
                row = {
                    key: cell
                    for key, cell in zip(header, cells, strict=False)
                    if cell.lower() not in (no_name if key in _OF_NAMES else no_value)
                }
                yield Line(number, "", name), row
    except (csv.Error, ValueError) as error:
        listed.fail(f"{name} cannot be read as a table: {error}.")


def separator_of(text: str) -> str:
    """A comma, unless the header has none and a spreadsheet has put in another."""
    header = text.lstrip().partition("\n")[0]
    return next((mark for mark in ",;\t" if mark in header), ",")


def _split(line: str) -> list[str]:
    return [word.strip('"') for word in shlex.split(line, posix=False)] if '"' in line else line.split()
