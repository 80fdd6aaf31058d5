"""The package declares what it imports, and shows users no more than the release did."""

import ast
import importlib.metadata
import re
import sys
import tomllib

import numpy as np
import pytest
from support import ROOT, launch

import ensemble as en


def test_every_imported_library_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = project["dependencies"] + extras["gest"] + extras["jobqueue"] + extras["petab"]
    declared = {re.match(r"[\w-]+", line)[0].lower() for line in requirements}
    imported = set()
    for path in (ROOT / "ensemble").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                imported |= {name.partition(".")[0] for name in names}
    sources = importlib.metadata.packages_distributions()
    libraries = imported - sys.stdlib_module_names - {"ensemble"}
    assert len(libraries) > 10
    assert [name for name in libraries if not {s.lower().replace("_", "-") for s in sources[name]} & declared] == []


@pytest.mark.parametrize(
    ("thing", "names"),
    [
        (en.Problem([en.Parameter("a")], cost=sum), "parameters"),
        (en.Observations([1.0], covariance=np.eye(1)), "covariance sigma values weight"),
        (en.Prior({"a": 1}, 1), "covariance mean weight"),
        (en.Stop(), "ahead confidence evaluations seconds target"),
        (en.Multistart(), "batch design local shard starts"),
        (en.Descent(), "direction iterations tolerance"),
    ],
)
def test_public_objects_show_only_their_documented_attributes(thing, names):
    assert [name for name in dir(thing) if not name.startswith("_")] == names.split()


def test_the_first_fit_sets_no_variable_of_the_environment(tmp_path):
    code = (
        "import os; os.environ.pop('KMP_DUPLICATE_LIB_OK', None); before = dict(os.environ); import ensemble as en; "
        "en.fit('a*x', [1, 2], [2, 5]); print(sorted(os.environ.items() ^ before.items()))"
    )
    assert launch(sys.executable, "-c", code, cwd=tmp_path).stdout == "[]\n"
