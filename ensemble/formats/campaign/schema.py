"""The keys of a campaign file, and the messages for wrong ones."""

import tomllib
from dataclasses import fields
from datetime import date, datetime, time
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import ValidationError, create_model, field_validator

from ensemble.errors import InputError, suggestion
from ensemble.formats.tables.hints import Hints
from ensemble.problem.registered import KEYWORDS
from ensemble.schemas import Section

MOST_BYTES = 2**20  # of a campaign file, which holds settings and no data
S = TypeVar("S", bound=Section)

KINDS = "residuals", "cost", "predict", "problem", "formula", "builtin", "command"  # of model


class ModelSection(Section):
    residuals: str | None = None
    cost: str | None = None
    predict: str | None = None
    problem: str | None = None
    formula: str | None = None
    builtin: str | None = None
    command: list[str] | None = None
    templates: dict[str, str] = {}
    instructions: dict[str, str] = {}
    folder: str = "."
    scratch: str | None = None
    delimiters: str = ""
    minimize: str | None = None
    jacobian: str | bool | None = None
    gradient: str | bool | None = None
    vectorized: bool = False
    absolute_sigma: bool | None = None
    errordef: float | None = None
    loss: str | float | None = None
    loss_scale: float = 1.0
    constraints: list[str] = []
    penalty: str = "augmented"
    each: list[str] = []
    tie: dict[str, str] = {}
    derived: dict[str, str] = {}
    timeout: float | None = None
    retries: int = 0
    ranks_per_worker: int | None = None


_OF_LIKELIHOODS: dict[str, Any] = dict.fromkeys(KEYWORDS, (str | float | None, None))  # a column, or a number
_PerRow: Any = create_model("_PerRow", __base__=Section, **_OF_LIKELIHOODS)


class DataSection(_PerRow):
    file: str
    columns: list[str] = []
    x: str | None = None
    y: str | None = None
    sigma: str | float | None = None
    sigma_x: str | float | dict[str, str | float] | None = None
    by: str | None = None
    label: str | None = None
    constants: dict[str, float] = {}
    covariance: str | None = None
    weight: float = 1.0
    decimal: str | None = None
    date_order: str | None = None
    time_unit: str | None = None
    origin: str | datetime | date | time | None = None
    sheet: str | int | None = None
    lines: str | None = None
    encoding: str | None = None
    missing: float | str | list[float | str] = []
    time_zone: str | None = None

    def per_row(self) -> dict[str, Any]:
        return {key: value for key, value in self.given().items() if key in KEYWORDS}

    def hints(self) -> dict[str, Any]:
        """Those of its keys that are arguments of `Hints`."""
        texts = {field.name: str(self.given()[field.name]) for field in fields(Hints) if field.name in self.given()}
        codes = self.missing if isinstance(self.missing, list) else [self.missing]
        return texts | {"missing": [str(code) for code in codes]}


class PriorSection(Section):
    mean: dict[str, float]
    covariance: list[list[float]]
    weight: float = 1.0


class PreferenceSection(Section):
    point: dict[str, float]
    constant: float | None = None


class ParameterSection(Section):
    low: float | None = None
    high: float | None = None
    start: float | list[float] | None = None
    log: bool = False
    fixed: bool = False
    linear: bool | None = None
    prior: list[float] | None = None
    integer: bool = False
    expr: str | None = None


class StopSection(Section):
    evaluations: float | None = None
    seconds: float | None = None
    target: float | None = None
    confidence: float | bool | None = None
    ahead: bool | None = None


class CampaignFile(Section):
    seed: int | None = None
    keep_runs: bool = False
    model: ModelSection
    data: list[DataSection] = []
    priors: list[PriorSection] = []
    preference: PreferenceSection | None = None
    parameters: dict[str, ParameterSection] = {}
    setup: dict[str, Any] = {}
    method: dict[str, Any] = {}
    stop: StopSection = StopSection()

    @field_validator("data", "priors", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]


def read_campaign_file(path: Path, text: str) -> CampaignFile:
    try:
        return checked(CampaignFile, tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_toml_hint(str(error))}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _toml_hint(message: str) -> str:
    if "overwrite" in message:
        return " A name is given twice."
    if "\\" in message or "hex" in message:
        return " Write a path with / or between single quotes."
    return ""


def checked(schema: type[S], content: Any, *within: str) -> S:
    """The content as a section, or an error in the campaign's own words. `within` is where the section stands."""
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        # An unknown key comes first, since a misspelt one is also a missing one.
        first = min(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
        raise InputError(_explain(schema, first, list(within))) from None


def _section(annotation: Any) -> type[Section] | None:
    """The section that a key holds, alone or in a list or a table."""
    if isinstance(annotation, type) and not get_args(annotation):
        return annotation if issubclass(annotation, Section) else None
    return next(filter(None, map(_section, get_args(annotation))), None)


def _follow(schema: type[Section], location: list[Any], within: list[str]) -> tuple[type[Section], list[str]]:
    """The innermost section at one of pydantic's locations, and the keys that lead there, as the user writes them."""
    section = schema
    keys = list(within)
    for part in location:
        if isinstance(part, int):
            if part > 0 or schema is not CampaignFile:  # A lone [data] is made a list, which the user did not write.
                keys[-1] += f"[{part + 1}]"
            continue
        names_a_parameter = keys[-1:] == ["parameters"]
        keys.append(part)
        if part in section.model_fields and not names_a_parameter:
            inner = _section(section.model_fields[part].annotation)
            if inner is None:
                break
            section = inner
    return section, keys


def _unknown_key(schema: type[Section], location: list[Any], within: list[str]) -> str:
    *path, unknown = location
    section, keys = _follow(schema, path, within)
    sections = {name: _section(field.annotation) for name, field in schema.model_fields.items()}
    homes = [f"[{name}]" for name, other in sections.items() if other and unknown in other.model_fields]
    if unknown in ("seed", "keep_runs"):
        homes.append("the top of the file, above every section")
    hint = f"It belongs in {homes[0]}." if homes else suggestion(unknown, section.model_fields)
    place = f" in [{'.'.join(keys)}]" if keys else ""
    return f"unknown key '{unknown}'{place}. {hint}"


def _explain(schema: type[Section], error: Any, within: list[str]) -> str:
    location = list(error["loc"])
    if error["type"] == "extra_forbidden":
        return _unknown_key(schema, location, within)
    _, keys = _follow(schema, location, within)
    key = ".".join(keys)
    if error["type"] == "missing":
        return f"'{key}' is missing."
    if error["type"] == "model_type":
        example = ", such as { low = 0, high = 10 }" if keys[0] == "parameters" else ""
        return f"'{key}' must be a table{example}, not {error['input']!r:.60}."
    return f"'{key}' {error['msg'].removeprefix('Input ')}, not {error['input']!r:.60}."
