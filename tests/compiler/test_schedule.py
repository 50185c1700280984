"""The compiler's schedule, which can be built and read without running anything."""

from textwrap import dedent

import dedalus.public as d3
import numpy as np

import dedalus_etdms as etd
from dedalus_etdms.adapter.lowering.periodic_box import PeriodicBox
from dedalus_etdms.adapter.lowering.rules import Lowering
from dedalus_etdms.compiler.graph.schedule import build_schedule
from tests.support.problems import box, solver_for


def schedule_of(space, u, side, scalars=()):
    solver = solver_for(space, [u], "dt(u) = 0", d3.SBDF1)
    periodic_box = PeriodicBox.around([u], np.float64)
    lowering = Lowering(periodic_box, solver)
    outputs, scalars = lowering.spectra(side, u), [lowering.spectra(x, x)[0] for x in scalars]
    return build_schedule(lowering.graph, outputs, scalars, [axis.name for axis in periodic_box.axes])


def test_an_integral_shares_the_transforms_of_the_right_side():
    space = box((8, 8), length=2)
    u = space.field()
    slope = d3.grad(u) @ d3.grad(u)
    schedule = schedule_of(space, u, -d3.div(d3.grad(u) / (1 + slope)), [d3.integ(np.log(1 + slope))])
    assert schedule.transform_count == 4 and not schedule.inputs
    assert str(schedule) == dedent("""\
        stage 1
          g0 = backward(dx(u))
          g1 = backward(dy(u))
          p0 = 1 + g0 * g0 + g1 * g1
          p1 = power(p0, -1)
          m0 = forward(g0 * p1)
          m1 = forward(g1 * p1)
          a0 = mean(log(p0))
        results
          F[0] = -1 * dx(m0) + -1 * dy(m1)
          scalar[0] = 4 * mean_y(mean_x(a0))""")


def test_a_nested_product_takes_two_stages():
    space = box((8,))
    u, f = space.field(), space.field("f")
    schedule = schedule_of(space, u, u * space.dx(f * u) + np.sin(space.t) * d3.lap(u) + 2)
    assert [node.label for node in schedule.inputs] == ["f"]
    assert str(schedule) == dedent("""\
        stage 1
          g0 = backward(u)  (kept)
          m0 = forward(f * g0)  (kept)
        stage 2
          g1 = backward(dx(m0))
          m1 = forward(g0 * g1)
        results
          F[0] = sin(t) * dx^2(u) + 2 + m1""")


def test_a_mean_is_a_sum_over_the_grid_and_then_one_number():
    space = box((8, 8))
    u = space.field()
    schedule = schedule_of(space, u, d3.ave(u**4) / d3.ave(u**2) * u - d3.ave(u) * u**2 + d3.ave(u**3))
    assert schedule.transform_count == 2
    assert str(schedule) == dedent("""\
        stage 1
          g0 = backward(u)
          p0 = g0 * g0
          m0 = forward(p0 * mean(u))
          a0 = mean(p0)
          a1 = mean(p0 * p0)
          a2 = mean(g0 * p0)
        results
          F[0] = power(a0, -1) * a1 * u + -1 * m0 + a2""")


def test_a_multiplier_takes_no_transform():
    space = box((8, 8))
    u = space.field()
    potential = etd.fractional_laplacian(u, -1)
    schedule = schedule_of(space, u, etd.fractional_laplacian(u**3, 0.5) + u * potential, [d3.ave(u * potential)])
    assert str(schedule) == dedent("""\
        stage 1
          g0 = backward(u)
          g1 = backward(|k|^-2(u))
          p0 = g0 * g1
          m0 = forward(g0 * g0 * g0)
          m1 = forward(p0)
          a0 = mean(p0)
        results
          F[0] = |k|^1(m0) + m1
          scalar[0] = mean_y(mean_x(a0))""")
