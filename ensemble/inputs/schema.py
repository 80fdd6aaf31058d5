"""The keys of a campaign file, and the messages for wrong ones."""

import tomllib
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator

from ensemble.errors import InputError, suggestion
from ensemble.inputs.text import read_text

MOST_BYTES = 2**20
KINDS = "residuals", "cost", "predict", "problem", "formula", "builtin"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    def given(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True)


class ModelSection(Section):
    residuals: str | None = None
    cost: str | None = None
    predict: str | None = None
    problem: str | None = None
    formula: str | None = None
    builtin: str | None = None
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
    covariance: str | None = None
    weight: float = 1.0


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
    method: dict[str, Any] = {}
    stop: StopSection = StopSection()

    @field_validator("data", "priors", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]


_SECTIONS: dict[str, type[Section]] = {
    "model": ModelSection,
    "data": DataSection,
    "parameters": ParameterSection,
    "priors": PriorSection,
    "preference": PreferenceSection,
    "stop": StopSection,
}


def read_campaign_file(path: Path) -> CampaignFile:
    text = read_text(path, MOST_BYTES)
    try:
        return CampaignFile.model_validate(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Write a path with / or between single quotes." if "\\" in str(error) or "hex" in str(error) else ""
        hint = " A name is given twice." if "overwrite" in str(error) else hint
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    except ValidationError as error:
        first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_explain(first)}") from None


def _explain(error: Any) -> str:
    where = [str(part) for part in error["loc"] if isinstance(part, str)]
    if error["type"] == "extra_forbidden":
        *within, key = where
        section = _SECTIONS[within[0]] if within else CampaignFile
        homes = [f"[{name}]" for name, other in _SECTIONS.items() if key in other.model_fields]
        homes += ["the top of the file, above every section"] * (key == "seed")
        hint = f"It belongs in {homes[0]}." if homes else suggestion(key, section.model_fields)
        return f"unknown key '{key}'{f' in [{chr(46).join(within)}]' if within else ''}. {hint}"
    key = ".".join(where[: 3 if where[0] == "parameters" else 2])
    if error["type"] == "missing":
        return f"'{key}' is missing."
    if error["type"] == "model_type":
        example = ", such as { low = 0, high = 10 }" if where[0] == "parameters" else ""
        return f"'{key}' must be a table{example}, not {error['input']!r:.60}."
    return f"'{key}' {error['msg'].removeprefix('Input ')}, not {error['input']!r:.60}."
