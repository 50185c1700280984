"""A drop on a wall at 96 × 48: the derived flow against the same problem with four taus written by hand."""

import timeit
from functools import partial

import dedalus.public as d3
import numpy as np
from common import fixed_steps, report, seconds_per_call

import dedalus_etdms as etd

WETTING = np.cos(np.radians(60)) / 2**0.5


def drop():
    box = etd.Box((96, 48), (60, 24), boundary=("periodic", "wall"))
    return box, box.field("c", lambda x, y: np.tanh((13 - np.hypot(x - 30, y)) / 2**0.5))


def derived():
    _, c = drop()
    densities = {"quadratic": d3.grad(c) @ d3.grad(c) / 2, "nonlinear": (c**2 - 1) ** 2 / 4}
    flow = etd.GradientFlow(c, **densities, conserved=True, wall_energy={"y-": -WETTING * (c - c**3 / 3)})
    return flow.problem


def by_hand():
    box, c = drop()
    mu, taus = box.field("mu"), [box.dist.Field(name=f"tau{n}", bases=box.bases[0]) for n in range(4)]
    lift = lambda first, second: d3.Lift(first, box.bases[1], -1) + d3.Lift(second, box.bases[1], -2)
    dy, wetting = lambda field: d3.Differentiate(field, box.coords["y"]), WETTING
    problem = d3.IVP([c, mu, *taus], namespace=locals())
    problem.add_equation("dt(c) - lap(mu) + lift(tau0, tau1) = 0")
    problem.add_equation("mu + lap(c) + lift(tau2, tau3) = c**3 - c")
    problem.add_equation("dy(c)(y=0) = wetting*(c(y=0)**2 - 1)")
    for condition in ("dy(c)(y=24)", "dy(mu)(y=0)", "dy(mu)(y=24)"):
        problem.add_equation(f"{condition} = 0")
    return problem


def settled(build):
    """To t = 3000, when the angle is within a degree of Young's. The evaluations."""
    solver = build().build_solver(etd.ETDMS4)
    control = etd.Adaptive(solver)
    etd.evolve(solver, control, stop_time=3000, progress=False)
    return control.evaluations


builders = {"derived": derived, "by hand": by_hand}
cost = seconds_per_call({name: fixed_steps(x().build_solver(etd.ETDMS2)) for name, x in builders.items()})
report("A derived step / a handwritten one", cost["derived"] / cost["by hand"], at_most=1.2)
report("Evaluations until the drop has its angle", settled(derived), at_most=2000)
report("    by hand", settled(by_hand))
cost = {name: min(timeit.repeat(partial(settled, x), number=1, repeat=2)) for name, x in builders.items()}
report("That run with its set-up, derived / by hand", cost["derived"] / cost["by hand"], at_most=1.2)
