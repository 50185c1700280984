"""Comparisons of a compiled right side with Dedalus's evaluator and with the NumPy executor, and fields for them."""

import copy

import dedalus.public as d3
import numpy as np

import dedalus_etdms as etd
from dedalus_etdms.compiler.numpy_executor import NumpyExecutor
from dedalus_etdms.rhs.tangents import Quotient
from tests.support.problems import box, grid, solver_for


def difference_from_numpy(evaluator, state, time=0.3):
    """The largest difference between the plan and NumPy on the same schedule, relative to results above 1. Collective."""
    adapter, twin = evaluator.adapter, copy.copy(evaluator)
    assert evaluator.description.startswith("compiled")
    twin.scalars = np.zeros_like(evaluator.scalars)
    twin._use(NumpyExecutor(twin._box, twin.schedule, twin.scalars), "reference")
    results = []
    for each in (evaluator, twin):
        out = adapter.equations.zeros()
        each._runner(each.parameters)(state, time, out)
        results.append(np.append(out, adapter.ranks.sum(each.scalars.copy())))
    error, size = adapter.ranks.maxima(np.array([abs(x).max(initial=0) for x in (results[0] - results[1], results[1])]))
    return error / max(1, size)


def error_of_tangent(timestepper, exact=True, time=0.3):
    """The relative distance of F′v from a central difference of F, for a random v. Collective."""
    rhs, equation, state = timestepper.rhs, timestepper.integrator.equation, timestepper.integrator.state
    direction = equation.spectrum().noise / np.sqrt(timestepper.ranks.sum(np.array([state.size]))[0])
    values, product, above, below = (equation.zero_forcing() for _ in range(4))
    rhs.evaluate(state, time, values)
    jacobian = rhs.linearize(state, time, values)
    assert isinstance(jacobian, Quotient) != exact
    rhs.evaluate(state + 1e-6 * direction, time, above)
    rhs.evaluate(state - 1e-6 * direction, time, below)
    jacobian(direction, product)
    timestepper.adapter.restore(state)
    largest = lambda x: timestepper.ranks.max(abs(x).max(initial=0))
    return largest(product - (above - below) / 2e-6) / max(largest(product), 0.01 * largest(values), 1e-300)


def layer(shape, kind=d3.Chebyshev, dtype=float, dealias=1.5, **distribution):
    space = box(shape, length=9, dtype=dtype, dealias=dealias, **distribution)
    space.bases[-1] = kind(space.coords.coords[-1], shape[-1], bounds=(1, 10), dealias=dealias)
    return space


def stock_and_compiled(space, variables, sides, all_compiled=True):
    """Each right side by plain Dedalus and by one Euler step of the plan, on data that is not resolved.

    The plan is also compared with the NumPy executor.

    Dedalus goes first, because its result depends on the layouts in which an earlier evaluation left the fields.
    """
    rates = [space.dist.Field(name=f"rate{i}", bases=space.bases, tensorsig=x.tensorsig) for i, x in enumerate(sides)]
    equations = [(d3.dt(x), 0) for x in variables] + [(d3.dt(rate), side) for rate, side in zip(rates, sides)]
    results = []
    for scheme in (d3.SBDF1, etd.ETDMS1):
        solver = solver_for(space, variables + rates, equations, scheme)
        solver.sim_time = 0.3
        for seed, field in enumerate(variables):
            field.fill_random("g", scales=1, seed=seed, distribution="uniform", low=-0.5, high=0.5)
        for rate in rates:
            rate["c"] = 0
        solver.step(1.0)
        results.append((np.concatenate([grid(rate).ravel() for rate in rates]), solver.timestepper))
    (theirs, _), (ours, stepper) = results
    assert stepper.rhs.description.startswith("compiled")
    assert ("Dedalus" not in stepper.rhs.description) == all_compiled, stepper.rhs.description
    assert abs(ours - theirs).max() <= 1e-11 * max(1, abs(theirs).max())
    assert difference_from_numpy(stepper.rhs.evaluator, stepper.integrator.state) <= 1e-11
    assert stepper.rhs.volatile or error_of_tangent(stepper, exact=all_compiled) <= 1e-6
    return stepper.rhs.description


def parameters(space):
    f, g, a = space.field("f"), space.field("g", space.bases[-1]), space.field("a", ())
    f.fill_random("g", seed=7)
    g.fill_random("g", seed=8)
    a["g"] = 0.7
    f["c"], g["c"]
    return f, g, a


def locked_mask(field):
    """A field of zeros and ones on the dealiased grid, locked there. Truncation would change it at every point."""
    field.fill_random("g", scales=field.domain.dealias, seed=9)
    field["g"] = field["g"].real > 0
    return d3.Grid(field).evaluate()
