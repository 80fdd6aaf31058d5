"""The last part of a full summary: all that is needed to repeat the run."""

import json
import shlex
from typing import Any

from ensemble.problem.problem import MOST_DENSE
from ensemble.results.fit import Fit
from ensemble.results.text.blocks import Block, Code, Grid, Heading, Note
from ensemble.results.text.number_format import number

# In characters. They keep a report small, whatever its run was given.
_LONGEST_SETTING = 100_000
_LONGEST_VALUE = 2000  # within a setting


def how_to_repeat(fit: Fit) -> list[Block]:
    settings = fit.settings
    blocks: list[Block] = [Heading("To repeat the run")]
    if "command" in settings:
        blocks.append(Note(f"In {settings['folder']}:" if "folder" in settings else "The command:"))
        blocks.append(Code(shlex.join(_command(settings["command"], fit.seed))))
    blocks += [_settings_table(fit), _declarations_table(fit)]
    if "campaign" in settings:
        blocks.append(Note("The campaign file:"))
        blocks.append(Code(settings["campaign"][:_LONGEST_SETTING]))
    blocks.append(
        Note("The same seed gives exactly the same result on any back end, with these versions and this type of CPU.")
    )
    return blocks


def _command(recorded: str, seed: int) -> list[str]:
    """With its seed, and without the options that would touch the first run's file."""
    words = iter(json.loads(recorded))
    kept = []
    for word in words:
        if word in ("--output", "--seed"):
            next(words, None)  # its value
        elif word.partition("=")[0] not in ("--output", "--seed", "--resume", "--overwrite"):
            kept.append(word)
    return ["ensemble", *kept[:1], "--seed", str(seed), *kept[1:]]


def _settings_table(fit: Fit) -> Grid:
    rows = [("setting", "value"), ("seed", str(fit.seed))]
    for key in "method", "stop", "faults", "problem", "software":
        rows.append((key, _assignments(json.loads(fit.settings[key]))))
    if "campaign" not in fit.settings:  # A campaign is shown whole, and describes the model.
        rows += [(key, value) for key, value in fit.model.items() if isinstance(value, str)]
    if fit.settings.get("data"):
        rows.append(("data", fit.settings["data"]))
    backend = fit.attributes["backend"] or ("those of the merged runs" if fit.merged else "not started")
    rows.append(("ran", f"{fit.attributes['seconds']:.1f} s; back end {backend}; workers {fit.attributes['workers']}"))
    return Grid([[key, value[:_LONGEST_SETTING]] for key, value in rows], "<")


def _assignments(settings: dict[str, Any]) -> str:
    """Such as "name = annealing, chains = 8"."""
    given = [f"{key} = {str(value)[:_LONGEST_VALUE]}" for key, value in settings.items() if _is_set(value)]
    return ", ".join(given) or "-"


def _is_set(value: Any) -> bool:
    if isinstance(value, list):
        return any(item is not None for item in value)
    return value is not None


def _declarations_table(fit: Fit) -> Grid:
    declared = fit.declared
    rows = [["parameter", "low", "high", "start", "prior mean", "prior std. dev.", ""]]
    for j, name in enumerate(fit.names[:MOST_DENSE]):
        numbers = [
            number(declared[key][j], ".15g") for key in ("low", "high", "start", "prior_mean", "prior_deviation")
        ]
        flags = [key for key in ("log", "fixed") if declared[key][j]]
        flags += ["integer"] * (name in fit.integers) + ["tied"] * (name in fit.ties)
        rows.append([name, *numbers, ", ".join(flags)])
    return Grid(rows, "<>>>>><")
