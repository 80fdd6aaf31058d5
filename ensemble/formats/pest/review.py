"""A control file's options and columns, held against the table in `options.py`."""

import contextlib
import difflib
import hashlib
from collections import defaultdict
from collections.abc import Iterator

from ensemble.formats.pest.control import Control
from ensemble.formats.pest.lines import beside
from ensemble.formats.pest.options import BY_NAME, COLUMNS, EVERY_METHOD, Methods, Option, is_ignored, usual_name
from ensemble.text.plain import excerpt

_ALIKE = 0.85  # tuned: so alike are an option and a slip in its spelling, but not two options with one prefix
_DIGITS = 16  # of a digest: enough to tell an edited file from its first form


def refusals(control: Control) -> Iterator[tuple[Methods, str]]:
    """Each with the methods that it stops."""
    for name, line in control.settings.items():
        if name in BY_NAME and (option := BY_NAME[name]).refuses(line.text):
            given = f"{control.spelt(name)}({line.text})"
            yield option.methods, f"{line.place}: {given} is not supported. {option.way_on}"
    for (section, column), cells in control.columns.items():
        option = COLUMNS[section, column]
        if cell := next((cell for cell in cells.values() if option.refuses(cell.text)), None):
            yield option.methods, f"{cell.place}: {column} {excerpt(cell.text)} is not supported. {option.way_on}"


def options_for(method: str, control: Control) -> dict[str, str | None]:
    """All that it honours and that are no part of the cost, whether given or not. A digest stands for much text."""

    def is_honoured(option: Option) -> bool:
        return method in option.methods and option.methods != EVERY_METHOD and not option.way_on

    values: dict[str, str | None] = {}
    for name, option in BY_NAME.items():
        if name == usual_name(name) and is_honoured(option):
            values[name] = control.text(name).lower() or None
            if option.is_file and values[name]:  # One that cannot be read is a fault, which is told elsewhere.
                with contextlib.suppress(OSError), beside(control.folder, control.text(name)).open("rb") as file:
                    values[name] = hashlib.file_digest(file, "sha256").hexdigest()[:_DIGITS]
    for (section, column), option in COLUMNS.items():
        if is_honoured(option):
            cells = " ".join(f"{name} {cell.text}" for name, cell in control.columns.get((section, column), {}).items())
            values[f"{column} of {section}"] = hashlib.sha256(cells.encode()).hexdigest()[:_DIGITS] if cells else None
    return values


def notes_on_options(control: Control) -> list[str]:
    """They name all that some method leaves unused."""
    used_by: dict[Methods, list[str]] = defaultdict(list)
    ignored = []
    unknown = []
    for name in control.settings:
        option = BY_NAME.get(name)
        if option is None and not is_ignored(name):
            offers = [f" Did you mean {near}?" for near in difflib.get_close_matches(name, BY_NAME, 1, _ALIKE)]
            unknown.append(f"{name} is not a known option, and is ignored.{''.join(offers)}")
        elif option is None or (option.way_on and not option.refuses(control.text(name))):
            ignored.append(control.spelt(name))
        elif not option.way_on:
            used_by[option.methods].append(control.spelt(name))
    for section, column in control.columns:
        if not (option := COLUMNS[section, column]).way_on:
            used_by[option.methods].append(f"the {column} of '* {section}'")
    used_by.pop(EVERY_METHOD, None)
    notes = [f"Only for --method {' or '.join(methods)}: {', '.join(names)}." for methods, names in used_by.items()]
    if ignored := ignored + control.ignored:
        notes.append(f"No method uses {', '.join(ignored)}.")
    return notes + unknown
