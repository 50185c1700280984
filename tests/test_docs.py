"""The code in the README and the docs runs, and their links lead somewhere."""

import inspect
import re
import shlex

import pytest
from conftest import TESTS

import dedalus_etdms as etd
from dedalus_etdms.cli import main

ROOT = TESTS.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, warnings_logged):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^dedalus-etdms (.*)", code, re.MULTILINE):
            assert main(shlex.split(line)) == 0
    assert not warnings_logged()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for path in re.findall(r"(?:examples|benchmarks|tests)/\w+\.py", text):
        assert (ROOT / path).exists(), path


def test_the_reference_has_every_public_name_and_signature():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in set(etd.__all__) - {"__version__"}:
        assert f"`{name}" in text
        if f"`{name}(" in text:
            parameters = [
                x.replace(annotation=x.empty) for x in inspect.signature(getattr(etd, name)).parameters.values()
            ]
            assert f"`{name}{inspect.Signature(parameters)}`" in text
