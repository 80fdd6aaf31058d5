"""The steps for finite differences that a control file's parameter groups ask for.

By the group's INCTYP, the step of a parameter p is

    absolute      DERINC
    relative      DERINC·|p|, and at least DERINCLB
    rel_to_max    DERINC times the greatest |p| among the group's adjustable parameters, and at least DERINCLB
"""

from typing import NamedTuple

import numpy as np

from ensemble.formats.pest.control import Entry
from ensemble.formats.pest.lines import Line
from ensemble.records import Array


class _Group(NamedTuple):
    kind: str  # INCTYP
    size: float  # DERINC
    least: float  # DERINCLB


_NO_STEP = _Group("absolute", 0, 0)  # for a fixed parameter, whose group need not be listed
_USUAL = _Group("relative", 0.01, 0)


class Increments:
    def __init__(self, lines: list[Line] | None, entries: list[Entry]) -> None:
        """A file of version 2 may have no `lines` of groups."""
        listed = {entry.group: _USUAL for entry in entries} if lines is None else {}
        for line in lines or []:
            name, kind, size, least = line.words(4)[:4]
            listed[name.lower()] = _Group(kind.lower(), line.value(size), line.value(least))
        usable = {name for name, group in listed.items() if group.kind in ("relative", "absolute", "rel_to_max")}
        for entry in entries:
            if entry.transform != "fixed" and entry.group not in usable:
                entry.line.fail(f"the group '{entry.group}' is not listed as relative, absolute or rel_to_max.")
        groups = [listed.get(entry.group, _NO_STEP) for entry in entries]
        self._kind = np.array([group.kind for group in groups])
        self._size = np.array([group.size for group in groups])
        self._least = np.array([group.least for group in groups])
        names = np.array([entry.group * (entry.transform != "fixed") for entry in entries])
        self._peers = [np.flatnonzero(names == name) for name, group in listed.items() if group.kind == "rel_to_max"]

    def __call__(self, p: Array) -> Array:
        """For parameters (..., n)."""
        magnitude = np.abs(p)
        for peers in self._peers:
            magnitude[..., peers] = magnitude[..., peers].max(axis=-1, keepdims=True, initial=0)
        return np.where(self._kind == "absolute", self._size, np.maximum(self._size * magnitude, self._least))
