"""Problems and measures that several test files share."""

from types import SimpleNamespace

import dedalus.public as d3
import numpy as np

import dedalus_etdms as etd

NSS = "dt(u) + eps*lap(lap(u)) = -div(grad(u)/(1 + grad(u)@grad(u)))"


def box(shape, length=2 * np.pi, dtype=float, dealias=1, **distribution):
    """A periodic box, with short names for what equations need."""
    coords = d3.CartesianCoordinates(*"xyz"[: len(shape)])
    dist = d3.Distributor(coords, dtype=np.dtype(dtype).type, **distribution)
    kind = d3.RealFourier if dtype is float else d3.ComplexFourier
    bases = [kind(coord, size, bounds=(0, length), dealias=dealias) for coord, size in zip(coords.coords, shape)]
    space = SimpleNamespace(coords=coords, dist=dist, bases=bases, t=dist.Field(name="t"))
    #: Dedalus assembles and solves one large subproblem much faster than many small ones.
    space.options = {"matrix_coupling": dist.coeff_layout.local.tolist()}
    space.field = lambda name="u", bases=bases: dist.Field(name=name, bases=bases)
    space.vector = lambda name="w", bases=bases: dist.VectorField(coords, name=name, bases=bases)
    for coord, basis in zip(coords.coords, bases):
        setattr(space, coord.name, dist.local_grid(basis))
        setattr(space, f"d{coord.name}", lambda operand, coord=coord: d3.Differentiate(operand, coord))
    return space


def solver_for(space, variables, equations, scheme, options=None, **names):
    derivatives = {name: value for name, value in vars(space).items() if name in ("dx", "dy", "dz", "t")}
    problem = d3.IVP(variables, time=space.t, namespace={"np": np, "d3": d3, **derivatives, **names})
    for equation in [equations] if isinstance(equations, str) else equations:
        problem.add_equation(*equation) if isinstance(equation, list) else problem.add_equation(equation)
    return problem.build_solver(scheme, **getattr(space, "options", {}) if options is None else options)


def scalar_problem(equation, scheme=etd.ETDMS4, start=0.0, **names):
    space = box((8,))
    u, a = space.field(), space.field("a", ())
    solver = solver_for(space, [u], equation, scheme, a=a, **names)
    u["g"] = start
    return solver, u, a


def odes(equations, scheme, parameters=None, **values):
    """The solver for variables without bases that start at these values, and then the variables."""
    dist = d3.Distributor(d3.Coordinate("x"), dtype=float)
    fields = {name: dist.Field(name=name) for name in [*values, *(parameters or {})]}
    for name, value in (values | (parameters or {})).items():
        fields[name]["g"] = value
    variables = [fields[name] for name in values]
    return solver_for(SimpleNamespace(t=dist.Field(name="t")), variables, equations, scheme, **fields), *variables


def grid(field):
    """All of a field's values at scale 1. The field itself is not touched."""
    copy = field.evaluate().copy()
    copy.change_scales(1)
    return copy.allgather_data("g")


def scalar(expression):
    return expression.evaluate().allgather_data("g").item()


def relative_error(values, exact):
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


def march(solver, steps):
    for step in steps:
        solver.step(step)


def random_steps(count, total, seed=0, spread=0.3):
    steps = 1 + spread * np.random.default_rng(seed).uniform(-1, 1, count)
    return steps * total / steps.sum()


def measured_order(error_with, count, total, spread=0.3):
    """The order between `count` random steps and the same mesh with each step halved."""
    steps = random_steps(count, total, spread=spread)
    return np.log2(error_with(steps) / error_with(np.repeat(steps / 2, 2)))


def nss_stabilizer(epsilon, **options):
    return etd.DupontDouglas(epsilon=epsilon, lipschitz=1, beta=0.5, gamma=0.5, **options)


def nss_energy(u, epsilon):
    return d3.integ(epsilon / 2 * d3.lap(u) ** 2 - np.log(1 + d3.grad(u) @ d3.grad(u)) / 2)


def film(scheme, shape=(16, 16), epsilon=0.1, amplitude=0.3, **options):
    """NSS from seeded noise."""
    space = box(shape, **options)
    u = space.field()
    solver = solver_for(space, [u], NSS, scheme, eps=epsilon)
    u.fill_random("g", seed=1, distribution="uniform", low=-amplitude, high=amplitude)
    return solver, u


def manufactured_film(scheme, size=64, length=2 * np.pi, epsilon=0.01):
    """NSS, forced so that cos(t) sin(x) cos(y) solves it. Returns the solver, and a function for the L² error."""
    space = box((size, size), length)
    u, shape = space.field(), space.field("shape")
    shape["g"] = u["g"] = np.sin(space.x) * np.cos(space.y)
    exact = np.cos(space.t) * shape
    slope = d3.grad(exact)
    forcing = -np.sin(space.t) * shape + 4 * epsilon * exact + d3.div(slope / (1 + slope @ slope))
    solver = solver_for(space, [u], NSS + " + forcing", scheme, eps=epsilon, forcing=forcing)
    return solver, lambda: length * np.sqrt(np.mean((grid(u) - np.cos(solver.sim_time) * grid(shape)) ** 2))


def waves(scheme, size=128, offset=0):
    """NSS from sixteen waves. At 128² and t = 100 its energy is WAVES_ENERGY."""
    space = box((size, size), 4 * np.pi)
    u = space.field()
    solver = solver_for(space, [u], NSS, scheme, eps=0.005)
    phase = lambda j: ((7 * j) % 23 - 11) * space.x / 2 + ((5 * j * j) % 19 - 9) * space.y / 2 + j * j
    u["g"] = offset + sum(0.02 * np.sin(phase(j)) for j in range(1, 17))
    return solver, u


WAVES_ENERGY = -220.28852


def run_to(time, control, each_step=lambda: None):
    """Step until `time`, and return the steps."""
    solver, steps = control.solver, []
    solver.stop_sim_time = time
    while solver.sim_time < time:
        steps.append(control.compute_timestep())
        solver.step(steps[-1])
        each_step()
    return np.array(steps)


def wandering_steps(count, ratio, seed=0, low=1e-3, high=100):
    """Steps that climb from `low` to `high`, by at most `ratio` each, with falls along the way."""
    generator, steps = np.random.default_rng(seed), [low]
    for _ in range(count - 1):
        factor = generator.uniform(0.3, 1) if generator.random() < 0.1 else ratio ** generator.uniform(0.7, 1)
        steps.append(np.clip(steps[-1] * factor, low, high))
    return steps


def largest_rise(solver, modified, steps):
    """The largest relative rise of the modified energy from step k on."""
    values = []
    for step in steps:
        solver.step(step)
        values.append(modified.value())
    values = np.array(values[solver.timestepper.order - 2 :])
    return np.max(np.diff(values) / np.abs(values[1:]))
