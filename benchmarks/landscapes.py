"""An equilibrium against Dedalus's Newton solver, its cost as the grid grows, and the cost of a nucleation barrier."""

import sys
import time
from pathlib import Path

import dedalus.public as d3
import numpy as np
from common import report

import dedalus_etdms as etd

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.landscapes import TiltedWell, hexagons, solver_for


def ours(size):
    """The seconds, the evaluations, the integral of the squared result, and the seconds before, to build the solver."""
    (u, equation), start = hexagons(size), time.perf_counter()
    solver = solver_for([u], [f"dt(u) + {equation}"], {"u": u})
    built, found = time.perf_counter(), etd.find_equilibrium(solver)
    return time.perf_counter() - built, found.evaluations, d3.integ(u**2).evaluate()["g"].item(), built - start


def by_dedalus(size):
    (u, equation), start = hexagons(size), time.perf_counter()
    problem = d3.NLBVP([u], namespace={"u": u})
    problem.add_equation(equation)
    solver = problem.build_solver(ncc_cutoff=1e-12)
    for _ in range(30):
        solver.newton_iteration()
        left, right = (eval(side, {"u": u, "lap": d3.lap}) for side in equation.split("="))
        if np.sqrt(np.mean((left - right).evaluate()["g"] ** 2)) < 1e-10:
            break
    return time.perf_counter() - start, solver.iteration, d3.integ(u**2).evaluate()["g"].item()


def against_dedalus():
    for size in (16, 32, 64, 96):
        ours(size)  # This loads the kernels.
        mine, theirs = ours(size), by_dedalus(size)
        report(f"hexagons at {size}²: NLBVP's {theirs[0]:.1f} s / ours", theirs[0] / mine[0], at_least=100)
        report(f"hexagons at {size}²: the same, with our solver's set-up", theirs[0] / (mine[0] + mine[3]))
        report(f"hexagons at {size}²: the relative difference of the results", abs(theirs[2] / mine[2] - 1))


def growing_grids():
    results = [ours(size) for size in (64, 512)]
    label = f"hexagons: {results[1][1]} evaluations at 512², in {results[1][0]:.1f} s / those at 64²"
    report(label, results[1][1] / results[0][1], at_most=2)


def barrier():
    well, start = TiltedWell((128, 128), 64, tilt=0.1), time.perf_counter()
    path = well.path()
    report(f"a barrier at 128², in {time.perf_counter() - start:.1f} s: evaluations", path.evaluations, at_most=50000)
    report("its relative error against the radial equation", abs(path.barrier / well.barrier_in_a_plane() - 1))


PARTS = {"dedalus": against_dedalus, "grids": growing_grids, "barrier": barrier}
for part in sys.argv[1:] or PARTS:
    PARTS[part]()
