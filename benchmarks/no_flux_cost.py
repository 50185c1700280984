"""The cost of a step between no-flux walls, against a periodic step of the same resolution."""

import dedalus.public as d3
import numpy as np
from common import fixed_steps, report, seconds_per_call

import dedalus_etdms as etd

N, P = "no-flux", "periodic"


def mixture(shape, boundary):
    """Cahn-Hilliard, whose two transforms leave the least to hide the other work behind."""
    u = etd.Box(shape, 100, boundary=boundary).field("u", np.random.default_rng(0).uniform(-0.05, 0.05, shape))
    flow = etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u) / 2, nonlinear=(u**2 - 1) ** 2 / 4, conserved=True)
    return flow.problem.build_solver(etd.ETDMS2)


if __name__ == "__main__":
    for shape, mixed in [((256, 256), [(N, P), (P, N)]), ((64, 64, 64), [(N, P, P), (P, P, N)])]:
        cost = seconds_per_call({kind: fixed_steps(mixture(shape, kind)) for kind in (P, N, *mixed)})
        name = "×".join(map(str, shape))
        report(f"{name}: a periodic step", 1e3 * cost[P], unit="ms")
        for kind in (N, *mixed):
            report(f"    {kind if kind == N else ', '.join(kind)} / that", cost[kind] / cost[P], at_most=2)
