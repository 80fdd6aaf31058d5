"""PEST control files, read as they are. The cost is PEST's phi."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ensemble.errors import InputError, suggestion
from ensemble.inputs.campaign import Campaign
from ensemble.inputs.pest_results import Listing
from ensemble.inputs.program import MOST_BYTES, Program
from ensemble.inputs.text import read_text
from ensemble.models.external.numbers import read_number
from ensemble.problem.observations import Observations
from ensemble.problem.parameter import Parameter
from ensemble.records import Array

_NEEDED = "control data", "parameter groups", "parameter data", "observation data", "model command line"
_KNOWN = "observation groups", "model input/output", "model input", "model output", "prior information"
_TUNING = "singular value decomposition", "lsqr", "automatic user intervention", "sensitivity reuse"
# The first only saves runs. The rest act only in modes of their own, which are refused.
_IDLE = "derivatives command line", "regularisation", "regularization", "predictive analysis", "pareto"
_CHANGES_PHI = "obscov", "observation_covariance", "observation_covariance_filename", "tie_by_group"
_INEQUALITIES = "less_than", "greater_than", "l_", "g_", "<@", ">@"
_TERM = re.compile(r"\s*([-+]?)\s*(\S+?)\s*\*\s*(?:log\s*\(\s*([^\s()]+)\s*\)|([^\s()]+))")


class Line(NamedTuple):
    number: int
    text: str

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"line {self.number}: {message}")

    def words(self, least: int) -> list[str]:
        words = [word.strip("\"'") for word in re.findall(r"\"[^\"]*\"|'[^']*'|\S+", re.sub(r"\s#.*", "", self.text))]
        return words if len(words) >= least else self.fail(f"it must have at least {least} items.")

    def value(self, word: str) -> float:
        value = read_number(word)
        return self.fail(f"{word[:40]!r} is not a number.") if value is None else value


@dataclass
class _Entry:
    line: Line
    kind: str
    start: float
    low: float
    high: float
    group: str
    scale: float
    offset: float
    parent: str | None = None


def read_control_file(path: Path) -> Campaign:
    text = read_text(path, MOST_BYTES)
    try:
        return _campaign(path, *_sections(text))
    except InputError as error:
        raise InputError(f"{path}{', ' if str(error).startswith('line ') else ': '}{error}") from None


def _sections(text: str) -> tuple[dict[str, list[Line]], dict[str, str]]:
    lines = [Line(i, line.strip()) for i, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in ("", "#")]
    if not lines or not lines[0].text.lower().startswith("pcf"):
        raise InputError("a PEST control file begins with 'pcf'.")
    sections: dict[str, list[Line]] = {}
    options: dict[str, str] = {}
    current: list[Line] = []
    for line in lines[1:]:
        if line.text.startswith("++"):
            found = [] if line.text[2:].lstrip().startswith("#") else re.findall(r"(\w+)\s*\(([^)]*)\)", line.text)
            options |= {key.lower(): value.strip() for key, value in found}
        elif line.text.startswith("*"):
            name = " ".join(line.text[1:].partition("#")[0].lower().split())
            if name not in (*_NEEDED, *_KNOWN, *_TUNING, *_IDLE):
                line.fail(f"the section '* {name}' is not supported, and could change the answer.")
            current = sections.setdefault(name, [])
        else:
            current.append(line)
    for name in _NEEDED:
        if not sections.get(name):
            raise InputError(f"the section '* {name}' is missing or empty.")
    for key in _CHANGES_PHI:
        if options.get(key, "false").lower() != "false":
            raise InputError(f"the option ++{key} is not supported, and would change the answer.")
    return sections, options


def _counts(sections: dict[str, list[Line]]) -> tuple[int, int]:
    """The numbers of parameters and of templates, once the mode and the counts are known to be right."""
    if len(sections["control data"]) < 3:
        sections["control data"][-1].fail("'* control data' is cut short.")
    mode, sizes, files = sections["control data"][:3]
    if (name := mode.words(2)[1].lower()) != "estimation":
        mode.fail(f"the mode '{name}' is not supported, only 'estimation'.")
    parameters, observations = (int(sizes.value(word)) for word in sizes.words(5)[:2])
    if observations != len(sections["observation data"]):
        sizes.fail(f"NOBS is {observations}, but '* observation data' has {len(sections['observation data'])} lines.")
    if len(sections["model command line"]) > 1:
        sections["model command line"][1].fail("more than one '* model command line' is not supported.")
    for line in sections.get("observation groups", []):
        if any(read_number(word) is None for word in line.words(1)[1:]):
            line.fail("a covariance file in '* observation groups' is not supported, and would change the answer.")
    return parameters, int(files.value(files.words(2)[0]))


def _entries(lines: list[Line], count: int) -> dict[str, _Entry]:
    entries = {}
    for line in lines[:count]:
        name, kind, _, *rest = (word.lower() for word in line.words(9))
        if kind not in ("none", "log", "fixed", "tied") or name in entries:
            line.fail(f"'{name}' is listed twice." if name in entries else f"'{kind}' is not none, log, fixed or tied.")
        start, low, high, scale, offset = (line.value(word) for word in rest[:3] + rest[4:6])
        entries[name] = _Entry(line, kind, start, low, high, rest[3], scale or line.fail("the scale is zero."), offset)
    for line in lines[count:]:
        child, parent, *more = (word.lower() for word in line.words(2))
        if more or child not in entries or entries[child].kind != "tied":
            line.fail(f"after the {count} parameters of NPAR, only tied ones and their parents may follow.")
        if parent not in entries or entries[parent].kind == "tied" or not entries[parent].start:
            line.fail(f"'{child}' must be tied to a parameter that is not tied itself, and does not start at zero.")
        entries[child].parent = parent
    for name, entry in entries.items():
        if entry.kind == "tied" and entry.parent is None:
            entry.line.fail(f"'{name}' is tied, but no parent is given for it.")
    return entries


def _parameter(name: str, entry: _Entry) -> Parameter:
    try:
        if entry.kind == "fixed":
            return Parameter(name, start=entry.start, fixed=True)
        return Parameter(name, entry.low, entry.high, start=entry.start, log=entry.kind == "log")
    except InputError as error:
        entry.line.fail(str(error))


def _increments(lines: list[Line], entries: list[_Entry]) -> Callable[[Array], Array]:
    """The least difference steps, from each group's INCTYP, DERINC and DERINCLB."""
    groups = {
        words[0].lower(): (words[1].lower(), *map(line.value, words[2:4]))
        for line in lines
        for words in [line.words(4)]
    }
    for entry in entries:
        if entry.kind != "fixed" and groups.get(entry.group, "?")[0] not in ("relative", "absolute", "rel_to_max"):
            entry.line.fail(f"the group '{entry.group}' is not listed as relative, absolute or rel_to_max.")
    kind, size, least = map(np.array, zip(*(groups.get(e.group, ("absolute", 0, 0)) for e in entries), strict=True))
    kin = np.array([[a.group == b.group and b.kind != "fixed" for b in entries] for a in entries])

    def steps(p: Array) -> Array:
        base = np.where(kind == "relative", np.abs(p), (np.abs(p)[..., None, :] * kin).max(axis=-1))
        return np.where(kind == "absolute", size, np.maximum(size * base, least))

    return steps


def _prior_information(
    lines: list[Line], entries: dict[str, _Entry]
) -> tuple[list[tuple[str, float, float, str]], Array]:
    """Rows like those of the observations, and their factors on the parameters, taken in log10 where they are log."""
    joined: list[Line] = []
    for line in lines:
        joined.append(
            line._replace(text=f"{joined.pop().text} {line.text[1:]}") if line.text[0] == "&" and joined else line
        )
    rows, factors, names = [], np.zeros((len(joined), len(entries))), list(entries)
    for line, row in zip(joined, factors, strict=True):
        left, _, right = line.text.lower().partition("=")
        (label, equation), (value, weight, group) = (
            [*left.split(None, 1), "", ""][:2],
            line._replace(text=right).words(3)[:3],
        )
        if not equation or _TERM.sub("", equation).strip():
            line.fail("prior information must have the form 'label 1.0 * a - 2.0 * log(b) = value weight group'.")
        for sign, factor, logged, plain in _TERM.findall(equation):
            if (name := logged or plain) not in entries or entries[name].kind == "fixed":
                line.fail(f"'{name}' is not an adjustable parameter. {suggestion(name, names)}")
            if bool(logged) != (entries[name].kind == "log"):
                line.fail(f"'{name}' must be written as log({name}) if it is log-transformed, and only then.")
            row[names.index(name)] += line.value(factor) * (-1 if sign == "-" else 1)
        rows.append(_observation(line, [label, value, weight, group]))
    return rows, factors


def _observation(line: Line, words: list[str]) -> tuple[str, float, float, str]:
    weight, group = line.value(words[2]), words[3].lower()
    if weight < 0:
        line.fail("a weight cannot be negative.")
    if weight and group.startswith(_INEQUALITIES):
        line.fail(f"PEST++ takes the group '{group}' for inequalities, which are not supported. Rename it to fit it.")
    return words[0].lower(), line.value(words[1]), weight, group


def _groups(rows: list[tuple[str, float, float, str]]) -> list[Observations]:
    groups = []
    for (_, weighted), run in itertools.groupby(rows, lambda row: (row[3], row[2] > 0)):
        values, weights = np.array([row[1:3] for row in run]).T
        groups.append(Observations(values, 1 / weights) if weighted else Observations(values, weight=0))
    return groups


def _campaign(path: Path, sections: dict[str, list[Line]], options: dict[str, str]) -> Campaign:
    count, templates = _counts(sections)
    entries = _entries(sections["parameter data"], count)
    own = {name: entry for name, entry in entries.items() if entry.parent is None}
    links: dict[str, dict[str, Any]] = {}
    for name, entry in entries.items():
        ratio = 1.0 if entry.parent is None else entry.start / own[entry.parent].start
        links[name] = {
            "source": list(own).index(entry.parent or name),
            "scale": ratio * entry.scale,
            "offset": entry.offset,
        }
        links[name] |= {
            "tied": entry.parent is not None,
            "exponents": options.get("tpl_force_decimal", "").lower() != "true",
        }
    pairs = [(words[0], words[1]) for key in _KNOWN[1:4] for line in sections.get(key, []) for words in [line.words(2)]]
    program = Program(
        ["sh", "-c", re.sub(r'^"([^"]*)"$', r"\1", sections["model command line"][0].text)],
        templates=pairs[:templates],
        instructions=pairs[templates:],
        folder=path.parent,
        delimiters=options.get("additional_ins_delimiters", ""),
    )
    rows = [_observation(line, line.words(4)) for line in sections["observation data"]]
    priors, factors = _prior_information(sections.get("prior information", []), own)
    logs = np.array([entry.kind == "log" for entry in own.values()])
    problem = program._problem(
        [_parameter(name, entry) for name, entry in own.items()],
        [row[0] for row in rows],
        _groups(rows + priors),
        links=links,
        appended=lambda p: factors @ np.where(logs, np.log10(np.where(logs, p, 1.0)), p),
        absolute_sigma=False,
    )
    digits, increments = problem._origin.least_steps, _increments(sections["parameter groups"], list(own.values()))
    assert digits is not None
    problem._origin.least_steps = lambda p: np.maximum(digits(p), increments(p))
    problem._origin.description["prior_information"] = factors
    scaled = [
        (name, links[name]["source"], links[name]["scale"] / e.scale, e.scale, e.offset) for name, e in entries.items()
    ]
    account = (
        f"Read {path}: {len(entries)} parameters, {len(rows):,} observations, {len(priors)} prior equations.\n"
        "The settings of PEST's own algorithm, NOPTMAX among them, are ignored. --method marquardt is nearest to it."
    )
    return Campaign(problem, account, afterwards=Listing(path, scaled, rows + priors).write)
