"""A fit as it may be passed on: without its user's comments and folders, and without what the model said as it failed.

An exception's text and a program's output may hold anything: data, a licence server, a password. Its kind is enough to
tell one failure from another. The results file keeps all of it, for `ensemble show --full`.
"""

import copy
import json
import re
from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

import numpy as np

from ensemble.errors import InputError
from ensemble.problem.formula import Formula
from ensemble.problem.formula.parser import split_at
from ensemble.results.fit import Fit
from ensemble.store.contents import Contents
from ensemble.text.plain import without_option

_TOML = re.compile(
    r'''(?P<text>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\])*"|'[^']*')|[ \t]*#[^\n]*''', re.S
)
_ROOT = r"(?:[A-Za-z]:[\\/]+|\\\\|~\w*/|/)"
_WHOLE_PATH = re.compile(rf"(-[-\w]+=?)?({_ROOT}.*)", re.S)  # perhaps as the value of an option
# Within a text.
_FOLDERS = re.compile(rf"(?:(?<![\w.)\]/\\:])|(?<=(?<!\w)-\w)|(?<=file://)){_ROOT}(?:[^\s'\"\\/]+[\\/]+)+")
_EXCEPTION = re.compile(r"[\w.]+(?=: )")
_PLACES = "--scheduler"  # the option whose value names a machine


def discreet(fit: Fit) -> Fit:
    settings = {key: text for key, text in fit.settings.items() if key not in ("folder", "source")}
    words = json.loads(settings.get("command", "[]"))
    paths = [found[2] for found in map(_WHOLE_PATH.fullmatch, words) if found]
    paths += [found[2] for text in _texts(settings.get("campaign", "")) if (found := _WHOLE_PATH.fullmatch(text))]
    folders = [fit.settings[key] for key in ("folder",) if len(fit.settings.get(key, "")) > 1]
    shorten = partial(_without_folders, {path: _name(path) for path in paths} | {f"{one}/": "" for one in folders})
    if words:
        settings["command"] = json.dumps([shorten(word) for word in without_option(words, _PLACES)])
    if "campaign" in settings:
        settings["campaign"] = _campaign(settings["campaign"], shorten)
    for key in settings.keys() & {"data", "notes"}:
        settings[key] = shorten(settings[key])
    model = {key: shorten(value) if isinstance(value, str) else value for key, value in fit.model.items()}
    failures = fit.contents.table("failures")
    failures = failures | {"message": np.array([_kind(message) for message in failures["message"]], object)}

    groups: dict[str, Any] = {name: fit.contents.table(name) for name in list(fit.contents.groups)}
    groups |= {"settings": settings, "model": model, "failures": failures}
    place = fit.attributes["first_failure"].partition("\n")[0]
    other = copy.copy(fit)
    other.contents = Contents(fit.attributes | {"first_failure": " ".join([place, *failures["message"][:1]])}, groups)
    other.attributes = other.contents.attributes
    other.settings = settings
    other.model = model
    return other


def _kind(message: str) -> str:
    """Ensemble's own messages, which name no exception, are kept up to their details."""
    return found[0] if (found := _EXCEPTION.match(message)) else message.partition(":")[0]


def _name(path: str) -> str:
    return (PurePosixPath if path.startswith(("/", "~")) else PureWindowsPath)(path).name


def _without_folders(known: dict[str, str], text: str) -> str:
    """`known` has the shorter forms of paths that were given whole, and so may hold spaces."""
    if _is_formula(text):
        return text
    for path in sorted(known, key=len, reverse=True):
        text = text.replace(path, known[path]) if known[path] or path.endswith("/") else text
    return _FOLDERS.sub("", text)


def _is_formula(text: str) -> bool:
    """`a /b/c` is no path, in a model or on either side of a constraint."""
    try:
        return all(map(Formula, split_at(text, ("<=", ">=", "==", "<", ">", "="))[::2]))
    except InputError:
        return False


def _texts(campaign: str) -> list[str]:
    return [found["text"].strip("'\"") for found in _TOML.finditer(campaign) if found["text"]]


def _campaign(text: str, shorten: Callable[[str], str]) -> str:
    def changed(found: re.Match[str]) -> str:
        inner = (found["text"] or "").strip("'\"")
        return found["text"].replace(inner, shorten(inner)) if found["text"] else ""

    return re.sub(r"\n{3,}", "\n\n", _TOML.sub(changed, text)).strip()
