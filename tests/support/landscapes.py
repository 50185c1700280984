"""Problems with known equilibria, for tests and benchmarks."""

import dedalus.public as d3
import numpy as np
from scipy.integrate import quad, solve_bvp

import dedalus_etdms as etd


def solver_for(variables, equations, names, scheme=etd.ETDMS2):
    problem = d3.IVP(variables, namespace=names)
    for equation in equations:
        problem.add_equation(equation)
    return problem.build_solver(scheme)


def value_of(expression):
    return expression.evaluate().allgather_data("g").real.item()


class TiltedWell:
    """Allen-Cahn with the well W = (u² − 1)²/4 − tilt u, in which `low` is metastable and `high` is stable."""

    def __init__(self, shape, length, tilt=0.25, conserved=False, scheme=etd.ETDMS2, **options):
        self.box = etd.Box(shape, length, **options)
        self.low, _, self.high = np.sort(np.roots([1, 0, -1, -tilt]))
        self.tilt, self.u = tilt, self.box.field("u", self.low)
        gradient = d3.grad(self.u) @ d3.grad(self.u) / 2
        self.flow = etd.GradientFlow(self.u, quadratic=gradient, nonlinear=self.well(self.u), conserved=conserved)
        self.solver = self.flow.problem.build_solver(scheme)

    def well(self, u):
        return (u**2 - 1) ** 2 / 4 - self.tilt * u

    def equilibrium(self, values, **options):
        self.box.assign(self.u, values)
        return etd.find_equilibrium(self.solver, **options)

    def path(self, **options):
        ends = self.equilibrium(-1), self.equilibrium(1)
        return etd.transition_path(self.solver, *ends, energy=self.flow, **options)

    def barrier_on_a_line(self):
        """2 ∫ √(2(W − W₀)) du, from the metastable state to the turning point."""
        rise = np.polynomial.Polynomial([0.25 - self.well(self.low), -self.tilt, -0.5, 0, 0.25])
        turning = np.sort(rise.roots().real)[2]
        return 2 * quad(lambda u: np.sqrt(2 * abs(rise(u))), self.low, turning, epsabs=1e-12)[0]

    def barrier_in_a_plane(self):
        """From the radial equation, by SciPy's collocation."""
        radii = np.linspace(0, 25, 200)
        guess = self.low + 1 - np.tanh(radii - 0.47 / self.tilt)
        slopes = lambda r, y: np.array([y[1], y[0] ** 3 - y[0] - self.tilt])
        start, singular = [guess, np.gradient(guess, radii)], np.diag([0.0, -1])
        found = solve_bvp(slopes, lambda a, b: [a[1], b[1]], radii, start, S=singular, tol=1e-9, max_nodes=10**5)
        density = lambda r: found.sol(r)[1] ** 2 / 2 + self.well(found.sol(r)[0]) - self.well(self.low)
        return quad(lambda r: 2 * np.pi * r * density(r), 0, 25, epsabs=1e-9, limit=200)[0]


def hexagons(size, **options):
    """Swift-Hohenberg's field, near hexagons, and its equation without the time derivative."""
    box = etd.Box((size, size), (4 * np.pi, 8 * np.pi / 3**0.5), **options)
    waves = lambda x, y: np.cos(x) + 2 * np.cos(x / 2) * np.cos(3**0.5 * y / 2)
    u = box.field("u", lambda x, y: 0.4 * waves(x, y) + 0.03 * np.cos(x / 2 + 1) * np.sin(3**0.5 * y / 4))
    return u, "u + 2*lap(u) + lap(lap(u)) = 0.2*u + u**2 - u**3"
