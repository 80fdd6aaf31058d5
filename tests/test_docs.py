"""The examples in the manual run, its links lead somewhere, and it leaves out no setting."""

import dataclasses
import os
import re
import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, builtin, command, launch, mpirun

import ensemble as en
from ensemble import models
from ensemble.diagnostics.findings import DOUBTS
from ensemble.formats.campaign import schema
from ensemble.methods import all_methods
from ensemble.results.text import checks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "".join(page.read_text() for page in PAGES)


def examples(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_print_what_is_shown(page, tmp_path):
    """`bash` examples are those that need a cluster, an install or the reader's own files."""
    shutil.copytree(ROOT / "launch", tmp_path / "launch")
    printed = Path(shutil.copy(ROOT / "launch/logger/levels.csv", tmp_path)).read_text()
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "MPLBACKEND": "agg",
    }
    if page.name == "format.md":
        en.fit("a*x", [1, 2], [2, 5], output=tmp_path / "run.h5")
    for language, code in examples(page):
        if named := re.match(r"# (\w+\.\w+)\n", code):
            (tmp_path / named[1]).write_text(code)
        elif language in ("python", "sh"):
            assert "mpirun" not in code or mpirun(1)
            done = launch(
                *([sys.executable] if language == "python" else ["bash", "-e"]),
                "-c",
                code,
                cwd=tmp_path,
                env=environment,
            )
            printed = done.stderr + done.stdout
        elif language == "text":
            assert code in printed


def test_the_model_in_the_architecture_fits(tmp_path, monkeypatch):
    (code,) = (code for _, code in examples(ROOT / "docs/architecture.md") if code.startswith("# cooling.py"))
    (tmp_path / "cooling.py").write_text(code)
    monkeypatch.setattr(models, "__path__", [*models.__path__, str(tmp_path)])
    monkeypatch.setitem(models.BUILTINS, "cooling", "cooling")
    data = {"time": [0, 1, 2], "temperature": [8, 4, 2]}
    problem = builtin(tmp_path, "cooling", 'excess = 8\nrate = "k"', "k = { low = 0, high = 9 }", data)
    assert en.solve(problem, seed=1).x == pytest.approx([0.693147])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w/.]*)(?:#([\w-]+))?\)", page.read_text()):
        assert (path := page.parent / target if target else page).exists()
        assert not anchor or re.search(rf"(?im)^#+ {anchor.replace('-', '.{1,3}')}\??$", path.read_text()), anchor


def test_every_method_and_setting_is_listed():
    text = (ROOT / "docs/methods.md").read_text()
    for name, method in ((name, kind.settings_class) for name, kind in all_methods().items()):
        assert getattr(en, method.__name__) is method
        assert [word for word in [name, *(f.name for f in dataclasses.fields(method))] if f"`{word}`" not in text] == []


def test_every_campaign_key_flag_and_public_name_is_listed(tmp_path):
    sections = [value for name, value in vars(schema).items() if name.endswith("Section")]
    keys, text = {key for section in sections for key in section.model_fields}, (ROOT / "docs/campaigns.md").read_text()
    assert [key for key in keys if f"`{key}`" not in text] == []
    for name in (
        "fit",
        "run",
        "check",
        "show",
        "merge",
        "compare",
        "report",
        "profile",
        "sample",
        "sweep",
        "sensitivity",
        "forecast",
        "ask",
        "tell",
    ):
        flags = set(re.findall(r"--[a-z-]+", shown := command(name, "--help", cwd=tmp_path).stdout))
        assert (
            f"  ensemble {name} " in shown
            and [flag for flag in flags - {"--help", "--parameter"} if flag not in MANUAL] == []
        )
    assert [name for name in [*en.__all__, *en.plot.__all__] if name not in MANUAL and name != "__version__"] == []


def test_every_finding_that_is_shown_is_listed():
    text = (ROOT / "docs/results.md").read_text()
    assert [code for code in [*DOUBTS, *(check[0] for check in checks._CHECKS)] if f"`{code}`" not in text] == []
