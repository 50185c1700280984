"""Every example runs at a small size, and leaves its pictures."""

import pytest
from conftest import TESTS, run_python

EXAMPLES = TESTS.parent / "examples"

#: For each example: its ranks, its options and the pictures that it leaves.
RUNS = {
    "nss_coarsening": (2, "--size 16 --stop 0.2", ["surface", "diagnostics"]),
    "paper_convergence": (2, "--size 8 --rows 2 --stop 0.05", ["convergence"]),
    "paper_coarsening": (2, "--size 16 --stop 1.2", ["snapshots", "scaling_laws"]),
    "paper_adaptive": (2, "--size 16 --stop 0.3", ["adaptive"]),
    "cahn_hilliard_walls": (1, "--size 16 --stop 0.01", ["cahn_hilliard_walls"]),
    "rayleigh_benard": (2, "--size 16 --stop 0.05", ["rayleigh_benard"]),
    "own_energy": (1, "--size 16 --stop 1", ["own_energy"]),
    "cahn_hilliard_3d": (2, "--size 8 --stop 1", ["cahn_hilliard_3d"]),
    "swift_hohenberg_sphere": (1, "--size 16 --stop 1", ["swift_hohenberg_sphere"]),
}


def test_no_example_is_left_out():
    assert {path.stem for path in EXAMPLES.glob("*.py")} == set(RUNS)


@pytest.mark.parametrize("name", RUNS)
def test_example(name, tmp_path):
    ranks, options, pictures = RUNS[name]
    run_python(EXAMPLES / f"{name}.py", *options.split(), "--output", tmp_path, ranks=ranks, cwd=tmp_path)
    for picture in pictures:
        assert (tmp_path / f"{picture}.png").stat().st_size > 5000
