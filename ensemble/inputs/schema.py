"""The keys of a campaign file, and the messages for wrong ones."""

import tomllib
from dataclasses import fields
from datetime import date, datetime, time
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import ValidationError, field_validator

from ensemble.errors import InputError, suggestion
from ensemble.inputs.tables.hints import Hints
from ensemble.schemas import Section

MOST_BYTES = 2**20
S = TypeVar("S", bound=Section)

KINDS = "residuals", "cost", "predict", "problem", "formula", "builtin", "command"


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
    jacobian: str | None = None
    gradient: str | None = None
    vectorized: bool = False
    absolute_sigma: bool | None = None
    loss: str | float | None = None
    loss_scale: float = 1.0
    constraints: list[str] = []
    penalty: str = "augmented"
    timeout: float | None = None
    retries: int = 0


class DataSection(Section):
    file: str
    columns: list[str] = []
    x: str | None = None
    y: str | None = None
    sigma: str | float | None = None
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

    def hints(self) -> dict[str, Any]:
        return {field.name: str(self.given()[field.name]) for field in fields(Hints) if field.name in self.given()}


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
    start: float | None = None
    log: bool = False
    fixed: bool = False
    linear: bool | None = None
    prior: list[float] | None = None


class StopSection(Section):
    evaluations: float | None = None
    seconds: float | None = None
    target: float | None = None
    confidence: float | bool | None = None


class CampaignFile(Section):
    seed: int | None = None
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
        hint = " Write a path with / or between single quotes." if "\\" in str(error) or "hex" in str(error) else ""
        hint = " A name is given twice." if "overwrite" in str(error) else hint
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def checked(schema: type[S], content: Any, *within: str) -> S:
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        raise InputError(_explain(schema, first, list(within))) from None


def _section(annotation: Any) -> type[Section] | None:
    """The section that a key holds, alone or in a list or a table."""
    if isinstance(annotation, type) and not get_args(annotation):
        return annotation if issubclass(annotation, Section) else None
    return next(filter(None, map(_section, get_args(annotation))), None)


def _explain(schema: type[Section], error: Any, where: list[str]) -> str:
    section, parts = schema, list(error["loc"])
    for part in parts[:-1] if error["type"] == "extra_forbidden" else parts:
        if isinstance(part, int):
            where[-1] += f"[{part + 1}]" * (part > 0 or schema is not CampaignFile)
            continue
        where.append(part)
        if part in section.model_fields and where[-2:-1] != ["parameters"]:
            if (inner := _section(section.model_fields[part].annotation)) is None:
                break
            section = inner
    key = ".".join(where)
    if error["type"] == "extra_forbidden":
        sections = {name: _section(field.annotation) for name, field in schema.model_fields.items()}
        homes = [f"[{name}]" for name, other in sections.items() if other and parts[-1] in other.model_fields]
        homes += ["the top of the file, above every section"] * (parts[-1] == "seed")
        hint = f"It belongs in {homes[0]}." if homes else suggestion(parts[-1], section.model_fields)
        return f"unknown key '{parts[-1]}'{f' in [{key}]' if key else ''}. {hint}"
    if error["type"] == "missing":
        return f"'{key}' is missing."
    if error["type"] == "model_type":
        example = ", such as { low = 0, high = 10 }" if where[0] == "parameters" else ""
        return f"'{key}' must be a table{example}, not {error['input']!r:.60}."
    return f"'{key}' {error['msg'].removeprefix('Input ')}, not {error['input']!r:.60}."
