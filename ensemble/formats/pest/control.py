"""The syntax of a control file, of version 1 or 2: its sections, settings and parameter entries."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ensemble.errors import InputError
from ensemble.formats.pest.lines import Line, beside, some
from ensemble.formats.pest.options import read_switch, usual_name
from ensemble.formats.pest.tables import EXTERNAL, read_external
from ensemble.text.fortran_numbers import read_number
from ensemble.text.plain import excerpt

_NEEDED = "parameter data", "observation data", "model command line"
FILE_SECTIONS = "model input/output", "model input", "model output"
_OPTIONAL = "control data", "parameter groups", "observation groups", *FILE_SECTIONS, "prior information"
_REGULARISATION = "regularisation", "regularization"  # of a section, and of the mode
# Those that are passed over. They tune PEST's own algorithm, only save runs, or belong to a mode that is refused.
_IDLE = (
    "singular value decomposition", "lsqr", "automatic user intervention", "sensitivity reuse", "svd assist",
    "derivatives command line", "predictive analysis", "pareto",
)  # fmt: skip
_KEYWORDS = "control data keyword"
_NOPTMAX_LINE = 6  # of '* control data', from 0

_OPTION = re.compile(r"(\w+)\s*\(([^)]*)\)|#.*")  # as in ++lambdas(1,10); or a comment


@dataclass
class Control:
    """
    Attributes:
        sections: By name, in lower case and without the star.
        settings: PEST's own variables and the options of PEST++, by their usual names in `options.py`.
        columns: Those that PEST++ adds to the external tables, by section and name. Their cells are by the row's name.
        ignored: What the file has, besides settings, that nothing reads.
        beyond_version_1: It needs more than plain estimation. That decides whether `ies_` options choose the method.
    """

    folder: Path
    sections: dict[str, list[Line]] = field(default_factory=dict)
    settings: dict[str, Line] = field(default_factory=dict)
    columns: dict[tuple[str, str], dict[str, Line]] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    ties: list[Line] = field(default_factory=list)  # each a tied parameter and its parent
    template_count: int = 0
    beyond_version_1: bool = False
    notes: list[str] = field(default_factory=list)  # on slips that were read past
    _spellings: dict[str, str] = field(default_factory=dict)

    def set(self, spelt: str, line: Line) -> None:
        """The line's text is the value. Of two for one setting, the one that is read later holds."""
        name = usual_name(spelt.lower())
        if name in self.settings and self.text(name) != line.text:
            self.notes.append(
                f"{self.spelt(name)} on {self.settings[name].place} is ignored: {line.place} sets it too."
            )
        self.settings[name] = line
        self._spellings[name] = spelt.lower()

    def spelt(self, name: str) -> str:
        """As the file has it."""
        return self._spellings.get(name, name)

    def text(self, name: str) -> str:
        return self.settings[name].text if name in self.settings else ""

    def number(self, name: str) -> float | None:
        if name not in self.settings:
            return None
        line = self.settings[name]
        if (value := read_number(line.text)) is None:
            line.fail(f"{self.spelt(name)} must be a number, not {excerpt(line.text)}.")
        return value

    def flag(self, name: str, default: bool = False) -> bool:
        """As in PEST++, any number but zero is true."""
        if not self.text(name):
            return default
        line = self.settings[name]
        if (value := read_switch(line.text)) is None:
            line.fail(f"{self.spelt(name)} must be true or false, not {excerpt(line.text)}.")
        return bool(value)

    def numbers(self, section: str, column: str) -> dict[str, float]:
        return {name: cell.value(cell.text) for name, cell in self.columns.get((section, column), {}).items()}

    @contextlib.contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """The one that a setting names. A fault in it is told with that setting."""
        try:
            yield beside(self.folder, self.text(name))
        except InputError as error:
            self.settings[name].fail(f"{self.spelt(name)}: {error}")

    @property
    def regularises(self) -> bool:
        return self.text("pestmode").lower() in _REGULARISATION


@dataclass
class Entry:
    """A parameter's line in '* parameter data'."""

    line: Line
    transform: str  # "none", "log", "fixed" or "tied"
    start: float
    low: float
    high: float
    group: str
    scale: float
    offset: float
    parent: str | None = None  # if it is tied

    @property
    def width(self) -> float:
        """Between its bounds, in decades if it is log."""
        return math.log10(self.high / self.low) if self.transform == "log" else self.high - self.low


def read_control(text: str, folder: Path) -> Control:
    """A Ctrl-Z ends the text, as it did in DOS."""
    numbered = enumerate(text.partition("\x1a")[0].split("\n"), 1)
    lines = [Line(i, line.strip()) for i, line in numbered if line.strip()[:1] not in ("", "#")]
    if not lines or not lines[0].text.lower().startswith("pcf"):
        raise InputError("a PEST control file begins with 'pcf'.")
    control = _sorted_into_sections(lines[1:], folder)
    sections = control.sections
    for line in sections.get(_KEYWORDS, []):
        name, *value = line.words(1)
        control.set(name, line._replace(text=" ".join(value)))
    for name in EXTERNAL:
        if f"{name} external" in sections:
            external = read_external(folder, name, sections[f"{name} external"])
            sections.setdefault(name, []).extend(external.lines)
            control.ties += external.ties
            control.columns |= {(name, column): cells for column, cells in external.columns.items()}
            control.ignored += external.ignored
    for name in (*_NEEDED, *(() if _KEYWORDS in sections else ("control data",))):
        if not sections.get(name):
            raise InputError(f"the section '* {name}' is missing or empty.")
    control.template_count = len(sections.get("model input", []))
    if "control data" in sections:
        _read_control_data(control)
    else:
        _part_ties(control, 0)
    _read_mode(control)
    idle = _IDLE if control.regularises else _IDLE + _REGULARISATION
    control.ignored += [f"'* {name}'" for name in sections if name in idle]
    return control


def _sorted_into_sections(lines: list[Line], folder: Path) -> Control:
    control = Control(folder)
    current: list[Line] = []
    for line in lines:
        if line.text.startswith("++"):
            _read_options(control, line)
        elif line.text.startswith("*"):
            name = " ".join(line.text[1:].partition("#")[0].lower().split())
            is_new = name == _KEYWORDS or (name.endswith(" external") and name.removesuffix(" external") in EXTERNAL)
            if not is_new and name not in (*_NEEDED, *_OPTIONAL, *_REGULARISATION, *_IDLE):
                line.fail(f"the section '* {name}' is not supported, and could change the answer.")
            control.beyond_version_1 |= is_new or name == "svd assist"
            current = control.sections.setdefault(name, [])
        else:
            current.append(line)
    return control


def _read_options(control: Control, line: Line) -> None:
    for name, value in _OPTION.findall(line.text):
        if name:
            control.set(name, line._replace(text=value.strip()))
    if rest := _OPTION.sub("", line.text).strip("+,; \t"):
        control.notes.append(f"On {line.place}, {excerpt(rest)} is ignored. An option has the form ++name(value).")


def _read_control_data(control: Control) -> None:
    """Of version 1. Its counts part the parameters from their ties, and the templates from the instruction files."""
    sections = control.sections
    lines = sections["control data"]
    if len(lines) < 3:
        lines[-1].fail("'* control data' is cut short.")
    mode, sizes, files = lines[:3]
    control.settings.setdefault("pestmode", mode._replace(text=mode.words(2)[1]))
    if len(lines) > _NOPTMAX_LINE:
        _name_words(control, lines[_NOPTMAX_LINE], ["noptmax"])
    parameters, observations = (int(sizes.value(word)) for word in sizes.words(5)[:2])
    _part_ties(control, parameters)
    for name, count, section in ("NPAR", parameters, "parameter data"), ("NOBS", observations, "observation data"):
        slip = f"{name} is {count}, but '* {section}' has {len(sections[section])} lines"
        if name == "NOBS" and count > len(sections[section]):  # Some may have been lost.
            sizes.fail(f"{slip}.")
        if count < len(sections[section]):
            control.notes.append(f"{slip}. All are read.")
    control.template_count = int(files.value(files.words(2)[0]))


def _part_ties(control: Control, least: int) -> None:
    """After the first `least` lines of parameters, one of two words is a tie."""
    lines = control.sections["parameter data"]
    control.sections["parameter data"] = lines[:least] + [line for line in lines[least:] if len(line.words(1)) > 2]
    control.ties += [line for line in lines[least:] if len(line.words(1)) <= 2]


def _read_mode(control: Control) -> None:
    mode = control.text("pestmode").lower() or "estimation"
    if mode != "estimation" and not control.regularises:
        control.settings["pestmode"].fail(
            f"the mode '{mode}' is not supported, only 'estimation' and 'regularisation'."
        )
    if control.regularises:
        control.beyond_version_1 = True
        lines = [line for name in _REGULARISATION for line in control.sections.get(name, [])]
        names = ["phimlim", "phimaccept", "fracphim"], ["wfinit", "wfmin", "wfmax"], ["wffac", "wftol", "iregadj"]
        for line, its_names in zip(lines, names, strict=False):
            _name_words(control, line, its_names)
        if "phimlim" not in control.settings:
            control.settings["pestmode"].fail("the mode is regularisation, but no PHIMLIM is given.")


def _name_words(control: Control, line: Line, names: list[str]) -> None:
    """Its leading numbers become settings. A word such as 'memsave' ends them."""
    for name, word in zip(names, line.words(1), strict=False):
        if not word[:1].isalpha():
            control.settings.setdefault(name, line._replace(text=word))


def read_entries(control: Control) -> dict[str, Entry]:
    entries = {}
    swapped = []
    for line in control.sections["parameter data"]:
        name, transform, _, start, low, high, group, scale, offset = (word.lower() for word in line.words(9)[:9])
        if name in entries:
            line.fail(f"'{name}' is listed twice.")
        if transform not in ("none", "log", "fixed", "tied"):
            line.fail(f"'{transform}' is not none, log, fixed or tied.")
        entries[name] = Entry(
            line,
            transform,
            start=line.value(start),
            low=line.value(low),
            high=line.value(high),
            group=group,
            scale=line.value(scale),
            offset=line.value(offset),
        )
        entry = entries[name]
        if entry.scale == 0:
            line.fail("the scale is zero.")
        if transform in ("none", "log") and entry.high < entry.start < entry.low:
            entry.low, entry.high = entry.high, entry.low
            swapped.append(name)
    if swapped:
        control.notes.append(f"The bounds of {some(swapped)} are the wrong way round, and were swapped.")
    for line in control.ties:
        child, parent, *more = (word.lower() for word in line.words(2))
        if more or child not in entries or entries[child].transform != "tied":
            line.fail(f"after the {len(entries)} parameters of NPAR, only tied ones and their parents may follow.")
        if parent not in entries or entries[parent].transform == "tied" or not entries[parent].start:
            line.fail(f"'{child}' must be tied to a parameter that is not tied itself, and does not start at zero.")
        entries[child].parent = parent
    for name, entry in entries.items():
        if entry.transform == "tied" and entry.parent is None:
            entry.line.fail(f"'{name}' is tied, but no parent is given for it.")
    if control.flag("tie_by_group"):
        control.beyond_version_1 = True
        _tie_by_group(entries)
    return entries


def _tie_by_group(entries: dict[str, Entry]) -> None:
    """The first adjustable parameter of each group leads the others."""
    leaders: dict[str, str] = {}
    for name, entry in entries.items():
        if entry.transform in ("none", "log") and (leader := leaders.setdefault(entry.group, name)) != name:
            if not entries[leader].start:
                entries[leader].line.fail(f"with tie_by_group, '{leader}' leads its group, so it cannot start at zero.")
            entry.transform = "tied"
            entry.parent = leader
    for entry in entries.values():
        entry.parent = entry.parent and (entries[entry.parent].parent or entry.parent)
