"""The package has the layers that docs/architecture.md describes."""

import ast
from importlib.util import resolve_name

import pytest

from tests.conftest import TESTS

PACKAGE = TESTS.parent / "dedalus_etdms"
#: From the top down. A module may import from its own part, and from the parts in later rows.
LAYERS = [
    "__init__ __main__",
    "cli landscape",
    "runs models",
    "flows timestepper",
    "rhs",
    "adapter",
    "compiler stepping.diagnostics",
    "stepping.control",
    "stepping.integrator",
    "stepping.continuity",
    "stepping.methods",
    "stepping",
    "propagators",
    "numerics",
    "jit parallel",
    "errors",
]
DEPTHS = {part: depth for depth, parts in enumerate(LAYERS) for part in parts.split()}
#: Members of Dedalus's fields, distributors, handlers and solvers that its manual does not offer to users.
INTERNALS = """coeff_layout grid_layout comm_cart preset_scales preset_layout valid_modes original_args stored_dt init_time
initial_iteration initial_sim_time subproblems last_sim_div last_iter_div""".split()  # noqa: SIM905
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(tree, package):
    """The full name of everything that a module imports, in whatever form."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{source}.{alias.name}" for alias in node.names)


def imports_of(module):
    return list(imports(TREES[module], f"{PACKAGE.name}.{module}".rpartition(".")[0]))


def part_of(name):
    return max((part for part in DEPTHS if f"{name}.".startswith(f"{part}.")), key=len)


def parts_used_by(module):
    own = [name.partition(".") for name in imports_of(module)]
    return {part_of(rest) for top, _, rest in own if top == PACKAGE.name} - {part_of(module)}


def is_internal(name):
    return name.split(".")[0] == "dedalus" and name.split(".")[:2] != ["dedalus", "public"]


@pytest.mark.parametrize(
    "line",
    [
        "import dedalus.core.field",
        "import dedalus",
        "from dedalus import core",
        "from dedalus.tools import config as c",
    ],
)
def test_every_form_of_import_is_seen(line):
    assert all(map(is_internal, found := list(imports(ast.parse(f"def f():\n    {line}"), "")))) and found


def test_imports_point_down():
    upward = [(x, part) for x in TREES for part in parts_used_by(x) if DEPTHS[part] <= DEPTHS[part_of(x)]]
    assert not upward


def test_the_numerical_core_knows_nothing_of_dedalus():
    core = {part for part, depth in DEPTHS.items() if depth > DEPTHS["adapter"]}
    for module in (module for module in TREES if part_of(module) in core):
        assert parts_used_by(module) <= core, module
        assert all(name.split(".")[0] != "dedalus" for name in imports_of(module)), module


def test_only_the_adapter_touches_the_internals_of_dedalus():
    for module in (module for module in TREES if part_of(module) != "adapter"):
        assert not list(filter(is_internal, imports_of(module))), module
        members = {node.attr for node in ast.walk(TREES[module]) if isinstance(node, ast.Attribute)}
        assert not members.intersection(INTERNALS), module


def test_no_test_module_is_imported():
    """What tests share belongs in tests/support."""
    found = []
    for path in sorted(TESTS.rglob("*.py")):
        package = ".".join(path.parent.relative_to(TESTS.parent).parts)
        for name in imports(ast.parse(path.read_text(encoding="utf-8")), package):
            if any(part.startswith("test_") for part in name.split(".")):
                found.append(f"{path.relative_to(TESTS)} imports {name}")
    assert not found, "\n".join(found)
