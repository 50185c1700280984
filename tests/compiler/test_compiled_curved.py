"""The compiled right side on curved domains, against Dedalus's evaluator."""

import os
import re

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from dedalus_etdms.adapter.solver.other_sides import with_changes
from dedalus_etdms.rhs import build_evaluator
from tests.support import curved
from tests.support.right_sides import error_of_tangent

EVERYTHING = (
    "gain*sin(t)*hill*tanh(h) + lap(h**2 + hill)/90 + u@transpose(grad(skew(h*u)))@u - MulCosine(h*h)"
    " + grad(hill)@u + (h + lap(h)/9)**2 + Grid(hill*h)*div(u) + hill"
)
PROBLEMS = {
    "sphere": lambda: curved.shallow_water((16, 8), EVERYTHING),
    "narrow sphere": lambda: curved.shallow_water((8, 12)),
    "disk": lambda: curved.librating_disk((12, 10)),
    "annulus": lambda: curved.annular_convection((8, 10)),
    "shell": lambda: curved.convection_in_a_shell((8, 4, 6), "cross(u, outward)*exp(b) + transpose(grad(b*u))@u"),
    "ball": lambda: curved.convection_in_a_ball((8, 6, 8)),
}
ON_A_MESH = {
    "divided shell": lambda: curved.convection_in_a_shell((8, 4, 6), "cross(u, outward)*exp(b)", mesh=(2, 2)),
    "divided ball": lambda: curved.convection_in_a_ball((8, 6, 8), mesh=(1, 2)),
}
#: Dedalus evaluates a part of these.
PARTLY = {
    "means": lambda: curved.shallow_water((12, 8), "h*Average(h*h) + sqrt(1 + Average(u@u))*hill + lap(own(h*h))/9"),
    "walls": lambda: curved.convection_in_a_shell((8, 4, 6), "u*integ(b)/30", top="0.1*radial(grad(b)(r=2))**2*sin(t)"),
}


def compare_after_some_steps(name):
    solver = (PROBLEMS | ON_A_MESH | PARTLY)[name]().build_solver(etd.ETDRK2)
    for count in range(6):
        if count == 3 and name == "sphere":
            solver.problem.namespace["hill"]["g"] *= 0.5
        solver.step(0.01)
    adapter, right_side = solver.timestepper.adapter, solver.timestepper.rhs
    assert right_side.description.startswith("compiled") and ("Dedalus" in right_side.description) == (name in PARTLY)
    state, found, expected = solver.timestepper.integrator.state.copy(), *(adapter.equations.zeros() for _ in "ab")
    right_side.evaluate(state, 0.4, found)
    build_evaluator(adapter, compile=False).evaluate(state, 0.4, expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * adapter.ranks.max(abs(expected).max()))
    assert error_of_tangent(solver.timestepper, exact=name not in PARTLY) < 1e-6


@pytest.mark.parametrize("name", PROBLEMS | PARTLY)
def test_it_equals_dedalus(name, warnings_logged):
    compare_after_some_steps(name)
    assert not warnings_logged()


@pytest.mark.parametrize("count, name", [(2, "narrow sphere"), (2, "walls"), (2, "divided ball"), (4, "divided shell")])
def test_it_does_so_on_several_ranks(count, name, on_ranks):
    on_ranks(count, compare_after_some_steps, name)


def test_an_energy_comes_from_the_same_plan():
    h = curved.shallow_water((16, 8)).variables[1]
    flow = etd.GradientFlow(h, quadratic=d3.grad(h) @ d3.grad(h) / 20, nonlinear=(h**2 - 1) ** 2 / 4)
    solver = flow.problem.build_solver(etd.ETDMS4)
    etd.evolve(solver, etd.Adaptive(solver, energy=flow), stop_time=3, progress=False)
    assert solver.timestepper.rhs.description.startswith("compiled")
    energy = flow.energy.evaluate()["g"].item()
    assert solver.timestepper.integrator.scalars_at(solver.timestepper.integrator.state)["energy"] == pytest.approx(
        energy
    )


def test_an_event_may_hold_numbers_and_the_time():
    problem = curved.librating_disk((8, 8))
    u, solver = problem.namespace["u"], problem.build_solver(etd.ETDRK2)
    late = etd.Event(1e-30 * d3.integ(u @ u) + problem.time - 0.025)
    assert etd.evolve(solver, 0.01, stop_time=1, events={"late": late}, progress=False).stopped_by == "late"
    assert solver.sim_time == pytest.approx(0.025)


SCALARS = ["{s}*{s}", "{v}@{v}", "div({v})", "lap({s})/50", "({s} + {s})", "2*{s}", "tanh({s})", "{s}**2", "sin(t)*{s}"]
SCALARS += ["{s}*mean({s})"]
VECTORS = ["{s}*{v}", "grad({s})", "{v}@grad({v})", "transpose(grad({v}))@{v}", "({v} - {v})", "lap({v})/50"]
#: For each domain: its problem, the position of a scalar among the variables, and the operators that only it has.
DOMAINS = {
    "sphere": (lambda: curved.shallow_water((12, 8)), 1, ["MulCosine({s})"], ["skew({v})"]),
    "disk": (lambda: curved.librating_disk((8, 8)), 0, ["trace(grad({v}))"], ["skew({v})"]),
    "ball": (lambda: curved.convection_in_a_ball((8, 5, 6)), 0, ["trace({v}*{v})"], ["curl({v})", "cross({v}, {v})"]),
}


def random_tree(generator, kinds, kind, depth):
    """As text, in the variables S and V, and the parameters P and W."""
    if not depth:
        return generator.choice(["S", "S", "P"] if kind == "s" else ["V", "V", "W"])
    deeper = lambda match: random_tree(generator, kinds, match[1], generator.integers(depth))
    return "(" + re.sub(r"\{(.)\}", deeper, generator.choice(kinds[kind])) + ")"


@pytest.mark.parametrize("name", DOMAINS)
def test_random_trees(name, warnings_logged):
    build, position, scalars, vectors = DOMAINS[name]
    solver, generator = build().build_solver(etd.ETDMS1), np.random.default_rng(0)
    solver.step(0.01)
    adapter, state = solver.timestepper.adapter, solver.timestepper.integrator.state.copy()
    state += 1e-3 * solver.timestepper.integrator.equation.spectrum().noise  # It is unresolved, and has a divergence.
    names = {"S": solver.state[position], "V": next(x for x in solver.state if x.name == "u"), "t": solver.problem.time}
    names |= {"P": names["S"].copy(), "W": names["V"].copy(), "transpose": d3.transpose, "tanh": np.tanh, "sin": np.sin}
    names["mean"] = d3.Average if name == "sphere" else d3.integ
    for _ in range(int(os.environ.get("RANDOM_TREES", 2))):
        text = random_tree(generator, {"s": SCALARS + scalars, "v": VECTORS + vectors}, "s", 4)
        view = with_changes(adapter, [0] * position + [eval(f"S*{text}", vars(d3) | names)])
        evaluator, found, expected = build_evaluator(view, True), *(adapter.variables.zeros() for _ in "ab")
        evaluator.parameters.changed()
        evaluator.evaluate(state, 0.4, found)
        build_evaluator(view, False).evaluate(state, 0.4, expected)
        assert evaluator.description.startswith("compiled") and not warnings_logged(), text
        assert abs(found - expected).max() <= 1e-10 * abs(expected).max() + 1e-15, text
