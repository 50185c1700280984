"""The compiler's schedule, which can be built and read without running anything."""

from textwrap import dedent

import dedalus.public as d3
import numpy as np
from problems import box, solver_for

from dedalus_etdms.adapter.lowering import Lowering
from dedalus_etdms.adapter.periodic_box import PeriodicBox
from dedalus_etdms.rhs.schedule import build_schedule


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
