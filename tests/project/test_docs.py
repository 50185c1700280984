"""The code in the README and the docs runs, and their links lead somewhere."""

import ast
import inspect
import re
import shlex

import pytest

import dedalus_etdms as etd
from dedalus_etdms.cli import main
from dedalus_etdms.cli.catalogue import MODELS
from tests.conftest import TESTS

ROOT = TESTS.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/tutorials/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, warnings_logged):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        commands = re.findall(r"^\./run dedalus-etdms (.*)", code, re.MULTILINE)
        for line in [] if page.stem in ("README", "gallery") else commands:  # Those two show runs at full size.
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
            assert f"`{name}{inspect.Signature(parameters)}`".replace("<class 'float'>", "float") in text


def test_the_gallery_has_a_picture_and_a_command_for_every_example_and_model():
    entries = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8").split("\n### ")
    commands = [f"python examples/{path.name}" for path in ROOT.glob("examples/*.py")]
    for command in [*commands, *(f"dedalus-etdms run {name}\n" for name in MODELS)]:
        assert any(command in entry and "![" in entry for entry in entries), command


def words_in(node):
    """The fixed text of the strings in some code."""
    return "…".join(x.value for x in ast.walk(node) if isinstance(x, ast.Constant) and isinstance(x.value, str))


def test_troubleshooting_quotes_every_warning_and_failure():
    """A ValueError for a bad argument explains itself, so the page covers those by kind."""
    page = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    quotes = [
        quote for cell in re.findall(r"^\| (“.*?) \|", page, re.MULTILINE) for quote in re.findall("“(.*?)”", cell)
    ]
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.glob("dedalus_etdms/**/*.py")]
    everything = "…".join(map(words_in, trees))
    assert not [quote for quote in quotes if quote not in everything]

    kinds = {"warn", "warn_once", "warning", "OSError", "PermissionError", "BlockingIOError"}
    kinds |= {"FileExistsError", "FileNotFoundError", *(name for name in etd.__all__ if name.endswith("Error"))}
    calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]
    messages = [words_in(call) for call in calls if ast.unparse(call.func).rpartition(".")[2] in kinds]
    messages = [text for text in messages if len(text) > 30]  # A shorter one passes on a text from elsewhere.
    assert any("Another job is running" in text for text in messages)  # The search itself works.
    assert not [text for text in messages if not any(quote in text for quote in quotes)]


def test_the_version_is_the_same_everywhere():
    for name, form in (
        ("pyproject.toml", 'version = "{}"'),
        ("CITATION.cff", "version: {}"),
        ("CHANGELOG.md", "## {}"),
    ):
        assert form.format(etd.__version__) in (ROOT / name).read_text(encoding="utf-8").splitlines()


def test_the_model_of_ones_own_runs_as_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "models.md").read_text(encoding="utf-8"), re.DOTALL)
    (tmp_path / "my_model.py").write_text(blocks[1], encoding="utf-8")
    assert main(shlex.split("run my_model.py --set coupling=2 --resolution 16 --stop-time 0.1 --snapshots 1")) == 0
