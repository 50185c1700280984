"""The compiled right side with one Jacobi axis, against Dedalus's evaluator."""

import os

import dedalus.public as d3
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dedalus_etdms as etd
from dedalus_etdms.rhs import build_evaluator
from tests.support.problems import solver_for
from tests.support.random_trees import build, trees, unlocked
from tests.support.right_sides import difference_from_numpy, layer, locked_mask, parameters, stock_and_compiled


def jacobi(*arguments, **options):
    return d3.Jacobi(*arguments, a=1, b=0.5, **options)


@pytest.mark.parametrize(
    ("shape", "kind", "dtype", "dealias"),
    [((9,), jacobi, float, 1.5), ((6, 7), d3.Chebyshev, float, 1.5), ((5, 5, 5), d3.Legendre, complex, 1)],
)
@settings(max_examples=int(os.environ.get("RANDOM_TREES", 2)))
@given(data=st.data())
def test_random_trees(shape, kind, dtype, dealias, data):
    forest = data.draw(st.lists(trees(len(shape), depth=3, periodic=False), min_size=1, max_size=3))
    space = layer(shape, kind, dtype, dealias)
    variables = [space.field(), space.field("v"), space.vector()]
    leaves = {field.name: field for field in [*variables, *parameters(space), space.t]}
    leaves |= {"G": locked_mask(space.field("G")), "W": locked_mask(space.vector("W"))}
    stock_and_compiled(space, variables, [unlocked(build(tree, leaves)) for tree in forest])


def walls_and_integrals(shapes):
    """Wall data that reads the state, nested derivatives, profiles and integrals. The largest relative error."""
    errors = []
    for shape in shapes:
        space = layer(shape)
        u, w, wall, number = space.field(), space.vector(), space.field("wall", space.bases[:-1]), space.field("n", ())
        f, g, a = parameters(space)
        z = space.coords.coords[-1]
        top = lambda x, z=z: d3.Interpolate(x, z, "right")
        sides = [
            -w @ d3.grad(u) + g * u * d3.lap(u * u) + wall * u + number * d3.ave(u * u) + f,
            -w @ d3.grad(w) + np.sin(space.t) * d3.grad(d3.lap(u)),
            top(u) ** 2 + a * top(d3.Differentiate(u * u, z)) + d3.integ(u, z) * wall + 1,
            d3.integ(u * u) + number**2,
        ]
        variables = [u, w, wall, number]
        for seed, field in enumerate(variables):
            field.fill_random("g", seed=seed)
        solver = solver_for(space, variables, [(d3.dt(x), side) for x, side in zip(variables, sides)], etd.ETDMS1)
        adapter, results = solver.timestepper.adapter, []
        solver.timestepper.synchronize()
        for compile in (True, False):
            evaluator, out = (
                build_evaluator(adapter, compile, [d3.integ(w @ w), d3.ave(top(u) ** 2) if shape[1:] else top(u)]),
                adapter.equations.zeros(),
            )
            evaluator.parameters.changed()
            evaluator.evaluate(solver.timestepper.integrator.state, 0.3, out)
            assert ("Dedalus" in evaluator.description) != compile, evaluator.description
            results.append(np.append(out, adapter.ranks.sum(evaluator.scalars.copy())))
            if compile:
                errors.append(difference_from_numpy(evaluator, solver.timestepper.integrator.state))
        errors.append(abs(results[0] - results[1]).max() / abs(results[1]).max())
    return max(errors)


def test_walls_and_integrals(on_ranks):
    assert walls_and_integrals([(8,), (32, 8), (7,)]) < 1e-12 and walls_and_integrals([(10, 500)]) < 1e-11
    assert max(on_ranks(2, walls_and_integrals, [(32, 8), (4, 6, 5)])) < 1e-12


def test_the_schedule_prints_a_mean_across_the_layer():
    space = layer((8,))
    u = space.field()
    solver = solver_for(space, [u], "dt(u) = u*d3.ave(u)", etd.ETDMS1)
    assert str(solver.timestepper.rhs.evaluator.schedule).endswith("F[0] = mean(mean_values(u)) * u")


def test_two_jacobi_axes_are_left_to_dedalus():
    space = layer((4, 4))
    space.bases[0] = d3.Chebyshev(space.coords.coords[0], 4, bounds=(0, 1))
    solver = solver_for(space, [space.field()], "dt(u) = u*u", etd.ETDMS1)
    assert "at most one Jacobi axis" in solver.timestepper.rhs.description
