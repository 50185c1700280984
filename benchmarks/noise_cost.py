"""The cost of a step with thermal noise against one without."""

import dedalus.public as d3
from common import fixed_steps, report, seconds_per_call

import dedalus_etdms as etd


def solver_for(scheme, shape, boundary, dealias, temperature):
    """The Allen-Cahn equation, whose two transforms leave the noise the largest share."""
    box = etd.Box(shape, 32, boundary=boundary, dealias=dealias)
    u = box.field("u", 0.5)
    flow = etd.GradientFlow(
        u, quadratic=d3.grad(u) @ d3.grad(u) / 2, nonlinear=(u**2 - 1) ** 2 / 4, temperature=temperature
    )
    return flow.problem.build_solver(scheme)


CASES = [
    (etd.ETDMS2, "periodic", 1),
    (etd.ETDMS2, "periodic", 1.5),
    (etd.ETDMS2, "no-flux", 1),
    (etd.ETDRK2, "periodic", 1),
    (etd.ETDRK4, "periodic", 1),
]
for name, shape in {"256²": (256, 256), "64³": (64, 64, 64)}.items():
    for scheme, boundary, dealias in CASES:
        cost = seconds_per_call({T: fixed_steps(solver_for(scheme, shape, boundary, dealias, T)) for T in (0, 0.01)})
        what = f"{name}, {boundary}, dealias {dealias}, {scheme.__name__}: noisy step / plain step"
        report(what, cost[0.01] / cost[0], at_most=2)
