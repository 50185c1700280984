"""The compiled right side on the sphere, the disk and the annulus, against Dedalus's evaluator."""

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support import surfaces

EVERYTHING = (
    "gain*sin(t)*hill*tanh(h) + lap(h**2 + hill)/90 + u@transpose(grad(skew(h*u)))@u - MulCosine(h*h)"
    " + grad(hill)@u + (h + lap(h)/9)**2 + Grid(hill*h)*div(u) + hill"
)
PROBLEMS = {
    "sphere": lambda: surfaces.shallow_water((16, 8), EVERYTHING),
    "narrow sphere": lambda: surfaces.shallow_water((8, 12)),
    "disk": lambda: surfaces.librating_disk((12, 10)),
    "annulus": lambda: surfaces.annular_convection((8, 10)),
}


def state_after(name, compile):
    solver = PROBLEMS[name]().build_solver(etd.ETDRK(2, compile=compile))
    for count in range(8):
        if count == 4 and name == "sphere":
            solver.problem.namespace["hill"]["g"] *= 0.5
        solver.step(0.01)
    assert solver.timestepper.rhs.description.startswith("compiled") == compile
    return np.concatenate([x.allgather_data("c").ravel() for x in solver.state if x.name in ("u", "h", "b")])


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_equals_dedalus_on_one_rank_and_on_two(name, on_ranks, warnings_logged):
    expected = state_after(name, False)
    for found in (state_after(name, True), on_ranks(2, state_after, name, True)[1]):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * abs(expected).max())
    assert not warnings_logged()


def test_an_energy_comes_from_the_same_plan():
    h = surfaces.shallow_water((16, 8)).variables[1]
    flow = etd.GradientFlow(h, quadratic=d3.grad(h) @ d3.grad(h) / 20, nonlinear=(h**2 - 1) ** 2 / 4)
    solver = flow.problem.build_solver(etd.ETDMS4)
    etd.evolve(solver, etd.Adaptive(solver, energy=flow), stop_time=3, progress=False)
    assert solver.timestepper.rhs.description.startswith("compiled")
    energy = flow.energy.evaluate()["g"].item()
    assert solver.timestepper.integrator.scalars_at(solver.timestepper.integrator.state)["energy"] == pytest.approx(
        energy
    )


def test_what_is_not_compiled_is_named(warnings_logged):
    solver = surfaces.shallow_water((8, 4), "h*Average(h)").build_solver(etd.ETDMS2)
    assert "does not cover the domain" in solver.timestepper.rhs.description and not warnings_logged()
