"""Linear problems, which the scheme must solve to round-off on any steps."""

import dedalus.public as d3
import numpy as np
import pytest
import scipy.linalg

import dedalus_etdms as etd
from tests.support.problems import box, grid, march, random_steps, relative_error, solver_for

STEPS = random_steps(9, 0.7, spread=0.8)


def dense_solution(solver, time):
    """exp(−t M⁻¹L) X from Dedalus's own matrices, in the layout of the fields."""
    copies = [field.copy() for field in solver.state]
    for copy in copies:
        copy.change_layout("c")
    for subproblem in solver.subproblems:
        if subproblem.size:
            rates = np.linalg.solve(subproblem.M_min.toarray(), subproblem.L_min.toarray())
            subproblem.scatter_inputs(scipy.linalg.expm(-time * rates) @ subproblem.gather_inputs(copies), copies)
    return np.concatenate([copy["c"].ravel() for copy in copies])


CASES = {
    "diagonal heat": ((8, 6), "u", ["dt(u) - lap(u) = 0"]),
    "diagonal, no L": ((8,), "u", ["dt(u) = 0"]),
    "diagonal growth": ((8,), "u", ["dt(u) + 2*lap(u) + lap(lap(u)) = 0"]),
    "diagonal, odd and mixed": ((8, 6, 4), "u", ["dt(u) + dx(u) + dy(dy(dy(u))) + dx(dz(u))/4 - 2*dz(u) = 0"]),
    "diagonal mass": ((8, 6), "u", ["dt(u - lap(u)) + dy(u) = 0"]),
    "diagonal, swapped": ((8,), "uv", ["2*dt(v) - lap(v) = 0", "dt(u) + dx(u) = 0"]),
    "diagonal vector": ((6, 8), "w", ["dt(w) - lap(w) = 0"]),
    "block wave": ((8, 6), "uv", ["dt(u) - v = 0", "dt(v) - lap(u) = 0"]),
    "block Jordan": ((8,), "uv", ["dt(u) - lap(u) - v = 0", "dt(v) - lap(v) = 0"]),
    "block cross-diffusion": ((8, 6), "uv", ["dt(v) - lap(v) - lap(u)/3 = 0", "dt(u + v) - 2*lap(u) + dx(v) = 0"]),
    "block elasticity": ((4, 6, 4), "w", ["dt(w) - grad(div(w)) - lap(w)/5 + curl(w) = 0"]),
    "block acoustics": ((6, 8), "uw", ["dt(u) + div(w) = 0", "dt(w) + grad(u) + skew(w) + c@grad(w) = 0"]),
}


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("case", CASES)
def test_against_dense_exponentials(case, dtype):
    shape, names, equations = CASES[case]
    space = box(shape, length=5, dtype=dtype)
    variables = [space.vector() if name == "w" else space.field(name) for name in names]
    drift = space.vector("c", bases=())
    drift["g"] = 0.4
    solver = solver_for(space, variables, equations, etd.ETDMS2, c=drift)
    for seed, field in enumerate(variables):
        field.fill_random("g", seed=seed)
    exact = dense_solution(solver, STEPS.sum())
    march(solver, STEPS)
    assert solver.timestepper.propagator.description.startswith(case.split()[0].strip(","))
    assert relative_error(np.concatenate([field["c"].ravel() for field in variables]), exact) < 1e-13


def test_complex_symbol():
    space = box((15,), dtype=complex)
    u = space.field()
    solver = solver_for(space, [u], "1j*dt(u) + lap(u) = 0", "ETDMS1")
    u["g"] = np.exp(-7j * space.x)
    march(solver, STEPS)
    assert relative_error(grid(u), np.exp(-7j * space.x - 49j * 0.7)) < 1e-13


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 6, 8])
def test_polynomial_forcing_is_exact_from_a_cold_start(order):
    space = box((8,))
    u, f = space.field(), space.field("f")
    wavenumbers = np.arange(4)[:, None]
    f["g"] = np.cos(wavenumbers * space.x).sum(axis=0)
    forcing = "f" if order == 1 else f"f*(1 + t)**{order - 1}"
    solver = solver_for(space, [u], f"dt(u) + 20*lap(lap(u)) = {forcing}", etd.ETDMS(order), f=f)
    march(solver, random_steps(14, 1, spread=0.5))
    p = np.polynomial.Polynomial([1, 1]) ** (order - 1)
    amplitudes = [p.integ()(1)]
    for rate in 20.0 * wavenumbers[1:, 0] ** 4:
        particular = sum((-1) ** j * p.deriv(j) / rate ** (j + 1) for j in range(order))
        amplitudes.append(particular(1) - particular(0) * np.exp(-rate))
    assert relative_error(grid(u), amplitudes @ np.cos(wavenumbers * space.x)) < 1e-12


def test_polynomial_forcing_of_a_defective_block():
    space = box((8,))
    u, v = space.field(), space.field("v")
    solver = solver_for(space, [u, v], ["dt(u) - v = 0", "dt(v) - lap(u) = 12*t**2"], etd.ETDMS3)
    march(solver, STEPS)
    np.testing.assert_allclose(grid(u), 0.7**4, rtol=1e-13)


def test_fields_on_fewer_bases():
    space = box((8, 6))
    u, mean, total = space.field(), space.field("mean", space.bases[1]), space.field("total", ())
    equations = ["dt(u) - lap(u) = 0", "dt(mean) - integ(u, 'x')/(2*np.pi) = 0", "dt(total) = integ(u)"]
    solver = solver_for(space, [u, mean, total], equations, etd.ETDMS2)
    u["g"] = 2 + np.sin(space.y) + np.cos(space.x)
    march(solver, STEPS)
    np.testing.assert_allclose(grid(mean), 1.4 + (1 - np.exp(-0.7)) * np.sin(space.y), atol=1e-13)
    np.testing.assert_allclose(grid(total), 1.4 * (2 * np.pi) ** 2, rtol=1e-13)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("given", ["nothing", "epsilon", "operator"])
def test_sphere(dtype, given):
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=dtype)
    basis = d3.SphereBasis(coords, (16, 8), radius=1, dealias=1.5, dtype=dtype)
    phi, theta = dist.local_grids(basis)
    u = dist.Field(name="u", bases=basis)
    problem = d3.IVP([u], namespace=locals())
    problem.add_equation("dt(u) - lap(u)/2 = 3")
    options = {"epsilon": {"epsilon": 0.5}, "operator": {"operator": -d3.lap(u)}}.get(given)
    solver = problem.build_solver(
        etd.ETDMS(2, regularization=options and etd.DupontDouglas(A=1, p=1, tau=0.5, **options))
    )
    u["g"] = harmonic = np.sin(theta) ** 2 * np.cos(2 * phi)
    march(solver, STEPS)
    assert solver.timestepper.propagator.description == "diagonal propagator"
    rate = 3 / (1 + 0.25 * 6) if options else 3
    np.testing.assert_allclose(grid(u), np.exp(-rate * 0.7) * harmonic + 2.1, atol=1e-13)


@pytest.mark.parametrize(
    ("equations", "options", "rates"),
    [
        (["dt(u) - 2*lap(u) - lap(v) = 0", "dt(v) - 2*lap(v) - lap(u) = 0"], {"epsilon": 2}, [[8, 4], [4, 8]]),
        (["dt(u) - lap(u) - v = 0", "dt(v) - lap(v) = 0"], {"operator": ["-lap(u)", "-lap(v)"]}, [[4, -1], [0, 4]]),
    ],
)
def test_regularized_blocks(equations, options, rates):
    space = box((8,))
    u, v = space.field(), space.field("v")
    stabilizer = etd.DupontDouglas(A=3, p=1.5, tau=0.2, **options)
    solver = solver_for(space, [u, v], equations, etd.ETDMS(2, regularization=stabilizer))
    u["g"], v["g"] = np.sin(2 * space.x), 3 * np.sin(2 * space.x)
    march(solver, STEPS)
    operator = np.array(rates) / 2 if "epsilon" in options else 4 * np.eye(2)
    damping = np.eye(2) + 3 * 0.2**2 * scipy.linalg.fractional_matrix_power(operator, 1.5)
    exact = scipy.linalg.expm(-0.7 * np.linalg.solve(damping, rates)) @ [1, 3]
    np.testing.assert_allclose([grid(u), grid(v)], np.outer(exact, np.sin(2 * space.x)), atol=1e-13)
