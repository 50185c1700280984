"""The package's types and docstrings are complete, and the examples in its docstrings run."""

import ast
import doctest
import inspect
import re
from operator import attrgetter

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.conftest import TESTS

PACKAGE = TESTS.parent / "dedalus_etdms"
SOURCES = {str(path.relative_to(PACKAGE)): path.read_text(encoding="utf-8") for path in sorted(PACKAGE.rglob("*.py"))}
#: Imports count too. The few uses are for JSON, and for the untyped objects of Dedalus and Numba.
MOST_ANY = 15


def public_callables():
    """The exported functions and classes, and those of their methods that docs/api.md names as `.method(...)`."""
    names = [*etd.__all__, *(f"models.{name}" for name in etd.models.__all__)]
    found = {name: value for name in names if callable(value := attrgetter(name)(etd))}
    reference = (TESTS.parent / "docs" / "api.md").read_text(encoding="utf-8")
    method_names = sorted(set(re.findall(r"\.(\w+)\(", reference)))
    for owner in filter(inspect.isclass, list(found.values())):
        for name in method_names:
            method = getattr(owner, name, None)
            if inspect.isfunction(method) and method.__module__.startswith("dedalus_etdms"):
                found[method.__qualname__] = method
    return found


PUBLIC = public_callables()


def section(docstring, title):
    """The text under a NumPy-style heading, up to the next heading."""
    match = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", docstring, re.MULTILINE | re.DOTALL)
    return match[1] if match else ""


def docstring_of(name):
    """A class's docstring must be its own, and a method's may be inherited."""
    value = PUBLIC[name]
    return inspect.cleandoc(value.__doc__ or "") if inspect.isclass(value) else inspect.getdoc(value) or ""


def arguments_of(value):
    if inspect.isclass(value) and issubclass(value, Exception) and not inspect.isfunction(value.__init__):
        return set()
    return set(inspect.signature(value).parameters) - {"self"}


def count_any(source):
    """How often the code names `Any`, imports included and prose left out."""
    spelling = {ast.Name: "id", ast.Attribute: "attr", ast.alias: "name"}
    nodes = ast.walk(ast.parse(source))
    return sum(getattr(node, spelling[type(node)]) == "Any" for node in nodes if type(node) in spelling)


def test_any_is_rare():
    counts = {name: count for name, source in SOURCES.items() if (count := count_any(source))}
    assert sum(counts.values()) <= MOST_ANY, str(counts)


def test_every_class_has_a_docstring():
    missing = [
        f"{name}: {node.name}"
        for name, source in SOURCES.items()
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert not missing, "\n".join(missing)


def test_the_public_methods_are_found():
    methods = {name.rpartition(".")[2] for name in PUBLIC}
    assert methods >= {"coefficient", "compute_timestep", "power", "regularization", "reset", "value"}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_documented(name):
    docstring = docstring_of(name)
    assert docstring
    # An entry is an unindented line such as "beta, gamma : float", with an indented description below it.
    entries = re.findall(r"^([*\w][*\w, ]*?)(?: :.*)?\n +\S", section(docstring, "Parameters"), re.MULTILINE)
    assert {word for entry in entries for word in re.findall(r"\w+", entry)} == arguments_of(PUBLIC[name])


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch):
    docstring = docstring_of(name)
    assert ">>>" in section(docstring, "Examples")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(docstring, {"etd": etd, "np": np, "d3": d3}, name, None, 0)
    # Dedalus's log handler keeps the stdout that it saw at import, so log lines are not part of an example's output.
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append).failed, "".join(report)
