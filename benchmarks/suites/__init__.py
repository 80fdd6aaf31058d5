"""The problems that are raced. A suite is a module here with a function `cases()`."""

import importlib
from pathlib import Path

from suites.case import Case


def add_option(parser) -> None:
    parser.add_argument("--nist", type=Path, help="the folder of NIST's .dat files, for that suite")


def load(names: str, nist: Path | None = None) -> list[Case]:
    """Several names may be joined by commas."""
    cases = []
    for name in names.split(","):
        if name == "nist" and nist is None:
            raise SystemExit("The nist suite needs --nist FOLDER.")
        cases += importlib.import_module(f"suites.{name}").cases(*[nist] * (name == "nist"))
    return cases
