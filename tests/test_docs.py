"""The examples in the manual run, and it leaves out no setting."""

import dataclasses
import re

import pytest
from support import ROOT

import ensemble as en
from ensemble.search.registry import METHODS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name == "format.md":
        en.fit("a*x", [1, 2], [2, 5], output="run.h5")
    for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.S):
        exec(code, {})
    for target in re.findall(r"\]\(([\w/.]+)[)#]", page.read_text()):
        assert (page.parent / target).exists()


def test_every_method_and_setting_is_listed():
    text = (ROOT / "docs/methods.md").read_text()
    for name, method in METHODS.items():
        assert getattr(en, method.__name__) is method
        assert [word for word in [name, *(f.name for f in dataclasses.fields(method))] if f"`{word}`" not in text] == []
