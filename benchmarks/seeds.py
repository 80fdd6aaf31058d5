"""The seeds of a published figure. They follow from the commit's hash, so nothing in that commit was tuned on them."""

import subprocess
from pathlib import Path

import numpy as np

PUBLISHED = 30


def commit() -> str:
    asked = ["git", "rev-parse", "--short=7", "HEAD"]
    return subprocess.run(asked, cwd=Path(__file__).parent, capture_output=True, text=True, check=True).stdout.strip()


def of_commit(count: int = PUBLISHED, name: str | None = None) -> list[int]:
    """`name` is the short hash of an earlier commit, to repeat its figure."""
    return np.random.default_rng(int(name or commit(), 16)).integers(2**31 - 1, size=count).tolist()


def add_options(parser) -> None:
    parser.add_argument("--seeds", type=int, default=PUBLISHED, help="how many")
    parser.add_argument("--commit", help="take the seeds of this short hash, and not those of HEAD")


def chosen(args) -> list[int]:
    return of_commit(args.seeds, args.commit)
