"""Every example runs at a small size, prints the right numbers, and leaves its pictures."""

import io
import logging
import re
import runpy
from contextlib import redirect_stdout
from typing import NamedTuple
from unittest import mock

import matplotlib.pyplot as plt
import pytest
from pytest import approx

from tests.conftest import TESTS

EXAMPLES = TESTS.parent / "examples"


class Run(NamedTuple):
    """How to run an example, and what it must produce."""

    ranks: int
    options: str
    pictures: list[str]
    #: For each regular expression, the numbers that follow its matches in the output.
    numbers: dict[str, object]


# A value that is not exact comes from the same script with d3.RK443 in place of the ETDMS scheme, at 200 steps or more.
# Halving those steps changed it by far less than the tolerance.
# On these coarse grids, the energy that Dedalus evaluates in the two paper examples depends on the number of ranks,
# with RK443 too. Their values are for two ranks.
#
# With error control, the tolerance is ten times the example's rtol, or twice that for a quantity that is quadratic in
# the fields. With fixed steps, it allows for the error of the regularized second-order scheme, which falls as h².
RUNS = {
    "nss_coarsening": Run(
        2,
        "--size 16 --stop 0.2",
        ["surface", "diagnostics"],
        {
            "final energy:": approx([-29.4912], rel=0.02),
            "final roughness:": approx([0.191508], rel=0.01),
            "final slope:": approx([0.766821], rel=0.01),
        },
    ),
    "paper_convergence": Run(
        2,
        "--size 8 --rows 2 --stop 0.05",
        ["convergence"],
        # The rate at which the L² error from the exact solution falls, in the second row of each table of order 2.
        {r"^Order 2.*\n.*\n.*\n +2 +\S+": approx([2] * 4, abs=0.02)},
    ),
    "paper_coarsening": Run(
        2,
        "--size 16 --stop 1.2",
        ["snapshots", "scaling_laws"],
        {
            "energy slope": approx([-15.26], rel=0.005),
            "roughness exponent": approx([0.2867], rel=0.005),
            "slope exponent": approx([0.2131], rel=0.005),
        },
    ),
    "paper_adaptive": Run(
        2,
        "--size 16 --stop 0.3",
        ["adaptive"],
        {
            r"^h = 0\.001 .*final energy:": approx([-18.5896], rel=5e-4),
            r"^Algorithm 1 .*final energy:": approx([-18.5896], rel=2e-2),
        },
    ),
    "spreading_drop": Run(2, "--size 32 --stop 2", ["snapshots"], {"final energy:": approx([49.8078], rel=1e-3)}),
    "pfhub_electrostatics": Run(
        1, "--size 24 --stop 1", ["snapshots"], {"energy at t = 1:": approx([182.116], rel=2e-4)}
    ),
    "rayleigh_benard": Run(
        2, "--size 16 --stop 0.05", ["rayleigh_benard"], {"Nusselt number minus 1:": approx([1.33366e-5], rel=2e-3)}
    ),
    "rotating_shell": Run(
        2, "--size 8 --stop 0.01", ["rotating_shell"], {"final kinetic energy:": approx([0.865667], rel=1e-3)}
    ),
    "ensemble_coarsening": Run(
        2,
        "--size 16 --stop 6 --members 3",
        ["ensemble_coarsening"],
        {"final domain size:": approx([4.76613], rel=1e-3)},
    ),
    "own_energy": Run(1, "--size 16 --stop 1", ["own_energy"], {"standard deviation:": approx([0.056787], rel=1e-3)}),
    "cahn_hilliard_3d": Run(
        2,
        "--size 8 --stop 1",
        ["cahn_hilliard_3d"],
        {"standard deviation:": approx([0.0255232], rel=1e-2), "mean:": approx([0], abs=1e-15)},
    ),
    "pfhub_spinodal": Run(1, "--size 32 --stop 10", ["snapshots"], {"energy at t = 10:": approx([304.768], rel=2e-4)}),
    "pfhub_ostwald": Run(1, "--size 24 --stop 0.1", ["snapshots"], {"energy at t = 0.1:": approx([4289.81], rel=2e-3)}),
    "pfhub_dendrite": Run(
        1,
        "--size 24 --stop 1 --dt 0.02",
        ["pfhub_dendrite"],
        {
            "tip position:": approx([9.99775], rel=1e-3),
            "solid area:": approx([78.3287], rel=1e-3),
            "drift of the heat:": approx([0], abs=1e-13),
        },
    ),
    # RK443 cannot step this one. The value is from 300 steps of ETDRK4 with Dedalus's evaluator.
    "pfhub_precipitate": Run(
        1,
        "--size 64 --length 66 --stop 5.475",
        ["precipitate"],
        {"t = 5.475: total energy": approx([9.5152], rel=1e-3)},
    ),
    # At a low temperature the variance is T/V Σ 1/(k² + f″) over the modes with k ≠ 0. The sample's error is under 1%.
    "nucleation": Run(
        1,
        "--size 32 --stop 100 --temperature 1e-3",
        ["snapshots"],
        {"metastable phase:": approx([1.80756e-4], rel=0.02)},
    ),
    # The dissipation rises from 3ν/4, by a factor of 1 + (5/48) t² − 6νt to leading order (Taylor and Green).
    "taylor_green": Run(
        2,
        "--size 8 --stop 0.3",
        ["taylor_green"],
        {"largest dissipation:": approx([0.75 / 400 * (1 + 5 / 48 * 0.09 - 1.8 / 400)], rel=3e-4)},
    ),
    # At a right angle the nucleus is half of a round one, whose barrier is from the radial equation by SciPy's solve_bvp.
    "wetting_barrier": Run(
        1, "--radius 3 --angles 90", ["wetting_barrier"], {"barrier is": approx([4.092272], rel=1e-3)}
    ),
    # The first fold, from SciPy's solve_bvp.
    "snaking": Run(
        1, "--periods 5 --points 30", ["snaking", "branch"], {"folds at r =": approx([-0.288710], abs=1e-5)}
    ),
    "swift_hohenberg_sphere": Run(
        1, "--size 16 --stop 1", ["swift_hohenberg_sphere"], {"final energy:": approx([0.210899], rel=2e-3)}
    ),
}


def test_no_example_is_left_out():
    assert {path.stem for path in EXAMPLES.glob("*.py")} == set(RUNS)


def output_of(*command):
    """Run a script as `python` would."""
    try:
        with mock.patch("sys.argv", list(command)), redirect_stdout(io.StringIO()) as output:
            runpy.run_path(command[0], run_name="__main__")
    finally:
        logging.disable(logging.NOTSET)
        plt.close("all")
    return output.getvalue()


@pytest.mark.parametrize("name", RUNS)
def test_example(name, tmp_path, monkeypatch, on_ranks):
    monkeypatch.chdir(tmp_path)
    run = RUNS[name]
    command = [str(EXAMPLES / f"{name}.py"), *run.options.split(), "--output", str(tmp_path)]
    output = output_of(*command) if run.ranks == 1 else "".join(on_ranks(run.ranks, output_of, *command))
    for label, expected in run.numbers.items():
        printed = re.findall(rf"{label} +([^\s,]+)", output, re.MULTILINE)
        assert [float(number) for number in printed] == expected, f"{label}\n{output}"
    for picture in run.pictures:
        assert (tmp_path / f"{picture}.png").stat().st_size > 5000
