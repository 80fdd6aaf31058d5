"""A result on standard output."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ensemble.store.result import Result


def print_result(result: "Result", path: Path, as_json: bool) -> None:
    from ensemble.store.summary import printable

    facts = result._contents.attributes
    if not as_json:
        workers = f"{facts['workers']} worker{'s' * (facts['workers'] != 1)}"
        where = f" ({facts['backend']}, {workers})" if facts["backend"] not in ("", "serial") else ""
        print(f"{result}\n{facts['seconds']:.1f} s{where}. Results: {printable(str(path))}")
        return
    fields = {
        "parameters": {name: _finite(value) for name, value in result.parameters.items()},
        "errors": {name: _finite(value) for name, value in result.errors.items()},
        "cost": _finite(result.cost),
        "observations": facts["observations"],
        "evaluations": result.evaluations,
        "failures": result.failures,
        "minima": len(result.minima),
        "reason": result.reason,
        "seed": result.seed,
        "backend": facts["backend"],
        "workers": facts["workers"],
        "output": str(path),
    }
    print(json.dumps(fields, allow_nan=False))


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
