"""Multipliers, functions of two fields and means, against exact solutions, NumPy's FFT and Dedalus's own schemes."""

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support.problems import box, grid, march, relative_error, scalar, solver_for
from tests.support.random_trees import slanted


def noisy(field, seed=0):
    """Fill it with noise, without the Nyquist modes."""
    field.fill_random("g", seed=seed, distribution="uniform", low=-0.5, high=0.5)
    field.change_layout("c")
    return field


def by_fft(values, symbol, dimension):
    """A multiplier on a box of the length 2π."""
    axes = range(-dimension, 0)
    k = np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in values.shape[-dimension:]))
    return np.fft.ifftn(symbol(*k) * np.fft.fftn(values, axes=axes), axes=axes)


def derivatives(field):
    return [lambda x, coord=coord: d3.Differentiate(x, coord) for coord in field.dist.coords]


def solver_of(variables, equations, scheme):
    problem = d3.IVP(variables)
    for equation in equations:
        problem.add_equation(equation)
    return problem.build_solver(scheme)


def require_compiled(solver):
    description = solver.timestepper.rhs.description
    assert description.startswith("compiled") and "Dedalus" not in description, description


# As operators of Dedalus


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(8,), (8, 6), (4, 6, 8)])
def test_a_multiplier_its_adjoint_and_its_inverse(shape, dtype):
    space = box(shape, dtype=dtype)
    symbol = lambda *k: 3 + slanted(*k) + (0 if dtype is float else 2j + k[0])
    w, weight, solution = noisy(space.vector()), noisy(space.vector(), 1), space.vector()
    image = etd.multiplier(w, symbol)
    assert relative_error(grid(image), by_fft(grid(w), symbol, len(shape))) < 1e-14
    assert scalar(d3.ave(weight @ image)) == pytest.approx(scalar(d3.ave(image.adjoint(weight) @ w)), abs=1e-15)
    problem = d3.LBVP([solution])
    problem.add_equation((etd.multiplier(solution, symbol), image))
    problem.build_solver().solve()
    assert relative_error(grid(solution), grid(w)) < 1e-13


def test_a_symbol_is_read_once_and_serves_smaller_bases():
    space = box((8, 8))
    u, g = noisy(space.field()), space.field("g", space.bases[1])
    g["g"] = np.cos(2 * space.y)
    images = [etd.multiplier(u, lambda kx, ky: n + kx**2 + ky**2) for n in (1, 2)]  # noqa: B023
    for n, image in enumerate(images, start=1):
        np.testing.assert_allclose(grid(image.new_operand(g)), (n + 4) * grid(g), atol=1e-14)
        assert image.adjoint(3) == 3 * n


def test_output_tasks():
    space = box((8, 8))
    u = space.field()
    u["g"] = 1 + np.sin(3 * space.x + space.y)
    solver = solver_for(space, [u], "dt(u) = 0", d3.SBDF1)
    handler = solver.evaluator.add_dictionary_handler(iter=1)
    handler.add_task(etd.maximum(etd.fractional_laplacian(u, -1), 0), name="task")
    solver.step(1)
    expected = noisy(space.field())
    expected["g"] = np.maximum(np.sin(3 * space.x + space.y) / 10, 0)
    np.testing.assert_allclose(handler["task"]["c"], expected["c"], atol=1e-15)


@pytest.mark.parametrize("scheme", [d3.RK443, etd.ETDMS2])
def test_fractional_diffusion_on_the_sphere(scheme):
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=np.float64)
    basis = d3.SphereBasis(coords, (16, 8), radius=2, dtype=np.float64)
    phi, theta = dist.local_grids(basis)
    u, harmonic = dist.Field(bases=basis), np.sin(theta) ** 2 * np.cos(2 * phi)
    u["g"] = 1 + harmonic
    slope = d3.grad(u)
    assert relative_error(grid(etd.fractional_laplacian(slope, 1)), grid(-d3.lap(slope))) < 1e-13
    assert relative_error(grid(etd.fractional_laplacian(u, -1)), harmonic / 1.5) < 1e-13
    march(solver_of([u], [(d3.dt(u) + etd.fractional_laplacian(u, 0.5), 0)], scheme), [0.01] * 10)
    assert relative_error(grid(u), 1 + np.exp(-0.1 * np.sqrt(1.5)) * harmonic) < (1e-8 if scheme is d3.RK443 else 1e-13)
    with pytest.raises(etd.UnsupportedProblemError, match=r"multiplier needs Fourier bases .* SphereBasis"):
        etd.multiplier(u, np.hypot)


@pytest.mark.parametrize("name", ["arctan2", "maximum", "minimum"])
def test_functions_of_two_fields_and_their_derivatives(name):
    space, ours, numpys = box((8, 6)), getattr(etd, name), getattr(np, name)
    u, v, g, a = noisy(space.field()), noisy(space.field(), 1), space.field("g", space.bases[1]), space.field("a", ())
    g["g"], a["g"] = 0.2 * np.cos(space.y), 0.1
    values = lambda x: x if isinstance(x, float) else grid(x)
    for x, y in [(u, v), (u, 0.1), (-0.1, u), (g, u), (u, a)]:
        node, p, q, h = ours(x, y), values(x), values(y), 1e-7
        np.testing.assert_allclose(grid(node), numpys(p, q), atol=1e-13)
        differences = numpys(p + h, q) - numpys(p - h, q), numpys(p, q + h) - numpys(p, q - h)
        for partial, difference in zip(node.partials(), differences):
            np.testing.assert_allclose(grid(partial), difference / (2 * h), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("size", [0, 1e-320, 1e-161, 1e-100])
def test_the_slopes_of_arctan2_are_finite_near_the_origin(size):
    u = box((4,)).field()
    u["g"] = size
    assert all(np.isfinite(grid(x)).all() for x in etd.arctan2(u, u).partials())


def test_newtons_method_with_both_kinds_of_operator():
    space = box((16,))
    u, exact = space.field(), space.field()
    exact["g"] = np.sin(space.x)
    side = lambda x: etd.fractional_laplacian(x, 0.5) + etd.arctan2(x, 2) + etd.arctan2(x, 3).partials()[0] + x
    problem = d3.NLBVP([u])
    problem.add_equation((side(u), side(exact).evaluate()))
    solver = problem.build_solver(matrix_coupling=[True], ncc_cutoff=1e-14)
    for _ in range(8):
        solver.newton_iteration()
    assert relative_error(grid(u), grid(exact)) < 1e-10


# Compiled


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_left_side_is_exact_in_one_long_step(dtype):
    space = box((8, 6), dtype=dtype)
    u = noisy(space.field())
    exact = by_fft(grid(u), lambda kx, ky: np.exp(-0.7 * (slanted(kx, ky) + np.hypot(kx, ky) ** 1.5)), 2)
    left = d3.dt(u) + etd.multiplier(u, slanted) + etd.fractional_laplacian(u, 0.75)
    solver_of([u], [(left, 0)], etd.ETDMS1).step(0.7)
    assert relative_error(grid(u), exact) < 1e-14


def coupled_run(boundary, dtype, with_multipliers, scheme, shape=(8, 12)):
    """Two fields with kx ky on both sides, by multipliers or by derivatives."""
    space = etd.Box(shape, (7, 9), boundary=boundary, dtype=dtype)
    generator = np.random.default_rng(0)
    u, v = (space.field(name, generator.uniform(-1, 1, shape)) for name in "uv")
    dx, dy = derivatives(u)
    mixed, along, minus_lap = lambda x: -dx(dy(x)), dx, lambda x: -d3.lap(x)
    if with_multipliers:
        mixed, along = (
            lambda x, symbol=symbol: etd.multiplier(x, symbol) for symbol in (np.multiply, lambda kx, _: 1j * kx)
        )
        minus_lap = lambda x: etd.fractional_laplacian(etd.fractional_laplacian(x, 1.5), -0.5)
    equations = [
        (d3.dt(u) + minus_lap(u) + mixed(dx(dy(v))), mixed(u * mixed(v)) / 99 + along(u) * along(v) / 9),
        (d3.dt(v) + mixed(mixed(v)) - along(dx(u)), minus_lap(u * u) * d3.ave(u * v) + d3.ave(u) * v * v),
    ]
    solver = solver_of([u, v], equations, scheme)
    march(solver, [0.01] * 3)
    if isinstance(scheme, etd.ETDMS) and with_multipliers:
        require_compiled(solver)
    return np.array([space.values(u), space.values(v)])


def coupled_errors(boundary, dtype="float", shape=(8, 12)):
    run = lambda *arguments: coupled_run(boundary, np.dtype(dtype).type, *arguments, shape)
    return [
        relative_error(run(True, etd.ETDMS(1)), run(False, etd.ETDMS(1, compile=False))),
        relative_error(run(True, d3.SBDF1), run(False, d3.SBDF1)),
    ]


@pytest.mark.parametrize(
    ("boundary", "dtype"),
    [
        ("periodic", "float"),
        ("no-flux", "float"),
        (("periodic", "no-flux"), "float"),
        (("no-flux", "periodic"), "complex"),
    ],
)
def test_polynomial_symbols_equal_derivatives(boundary, dtype):
    assert max(coupled_errors(boundary, dtype)) < 1e-13


def on_several_ranks():
    """The errors of the runs, and the messages of faults that only one rank's wavenumbers show."""
    errors = [*coupled_errors("periodic"), *coupled_errors("no-flux"), *coupled_errors("periodic", shape=(2, 12))]
    space = box((8, 8))
    u = noisy(space.field())

    def inverse(kx, ky):
        k2 = kx**2 + ky**2
        k2[0, 0] = np.inf
        return kx.max() / k2

    errors.append(relative_error(grid(etd.multiplier(u, inverse)), grid(3 * etd.fractional_laplacian(u, -1))))
    messages = []
    for symbol in (lambda kx, ky: 1 / (kx**2 - 4), lambda kx, ky: 1j * (abs(kx) == 2)):
        with pytest.raises(ValueError) as caught:
            etd.multiplier(u, symbol)
        messages.append(str(caught.value))
    return errors, messages


def test_on_two_ranks(on_ranks):
    for errors, (infinite, not_real) in on_ranks(2, on_several_ranks):
        assert max(errors) < 1e-13
        assert "inf at k = (2, 0)" in infinite and "complex" in not_real


def dendrite(boundary, compile):
    """The gradient flow of W(θ)²|∇u|²/2 with a fourfold W, from a seed in the corner."""
    size = 1 if boundary == "no-flux" else 2
    space = etd.Box((12 * size, 12 * size), 6 * size, boundary=boundary, dealias=1)
    centre = 0 if size == 1 else 5.75  # Half a cell off, so that the two grids coincide.
    u = space.field("u", lambda x, y: np.tanh(2 - np.hypot(x - centre, y - centre)))
    dx, dy = derivatives(u)
    angle = etd.arctan2(dy(u), dx(u))
    width, (by_y, by_x) = 1 + 0.05 * np.cos(4 * angle), angle.partials()
    torque = -0.2 * np.sin(4 * angle) * width * (dx(u) ** 2 + dy(u) ** 2)
    side = dx(width**2 * dx(u) + torque * by_x) + dy(width**2 * dy(u) + torque * by_y) - d3.lap(u)
    solver = solver_of([u], [(d3.dt(u) - d3.lap(u), side + u - u**3)], etd.ETDMS(1, compile=compile))
    march(solver, [0.01] * 5)
    if compile:
        require_compiled(solver)
    return space.values(u)


def test_a_dendrite_between_walls_equals_the_mirrored_one():
    assert relative_error(dendrite("no-flux", True), dendrite("periodic", False)[12:, 12:]) < 1e-12


def test_a_lagrange_multiplier_made_of_means():
    """u' = λ u − u³ with λ = ⟨u⁴⟩/⟨u²⟩ keeps ⟨u²⟩, and the mean of u² is read in a second stage."""
    runs = []
    for compile in (True, False):
        space = box((8, 8), dealias=2)
        u, c = noisy(space.field()), space.field("c", ())
        norm = scalar(d3.ave(u * u))
        equations = [
            (d3.dt(u), d3.ave(u**4) / d3.ave(u**2) * u - u**3),
            (d3.dt(c), d3.ave((u - d3.ave(u * u)) ** 2) - c * d3.ave(u)),
        ]
        solver = solver_of([u, c], equations, etd.ETDMS(4, compile=compile))
        march(solver, [0.01] * 10)
        assert scalar(d3.ave(u * u)) == pytest.approx(norm, rel=1e-9)
        if compile:
            assert solver.timestepper.rhs.description == "compiled right side with 2 transforms"
        runs.append(np.append(grid(u), grid(c)))
    assert relative_error(*runs) < 1e-13


# Refusals


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda u: etd.multiplier(u, lambda kx, ky: 1 / (kx**2 + ky**2)), r"inf at k = \(0, 0\).*np\.where"),
        (lambda u: etd.multiplier(u, lambda kx, ky: kx + ky**8), r"real field complex.*k = \(1, 0\).*1j"),
        (lambda u: etd.multiplier(u, lambda k: k), r"one wavenumber for each coordinate: \(kx, ky\)"),
        (lambda u: etd.multiplier(u, np.abs), "one wavenumber for each coordinate"),
        (lambda u: etd.multiplier(u, lambda kx, ky: np.ones(3)), "one number for each wavenumber"),
        (lambda u: etd.multiplier(u, lambda kx, ky: None), "one number for each wavenumber"),
        (lambda u: etd.multiplier(u, 2), "must be a function"),
        (lambda u: etd.multiplier(u["g"], np.hypot), "must be a Dedalus field"),
        (lambda u: etd.fractional_laplacian(u, np.nan), "power must be a finite"),
        (lambda u: etd.fractional_laplacian(u, u), "power must be a finite"),
        (lambda u: etd.maximum(d3.grad(u), 0), "maximum takes scalar"),
        (lambda u: etd.arctan2(u, u["g"]), "arctan2 takes scalar"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make(box((8, 8)).field())


def test_other_bases_and_complex_fields():
    coord = d3.Coordinate("z")
    u = d3.Distributor(coord, dtype=np.float64).Field(bases=d3.ChebyshevT(coord, 8, (0, 1)))
    with pytest.raises(etd.UnsupportedProblemError, match=r"fractional_laplacian needs .* Jacobi"):
        etd.fractional_laplacian(u, 0.5)
    with pytest.raises(etd.UnsupportedProblemError, match="minimum takes real fields"):
        etd.minimum(box((8,), dtype=complex).field(), 0)


@pytest.mark.parametrize(
    ("left", "right", "message"),
    [
        (lambda u: etd.multiplier(u, np.multiply), None, r"multiplier\(u, multiply\) breaks .* x and y"),
        (None, lambda u: etd.multiplier(u, lambda kx, ky: 1 + 1j * ky) ** 2, "breaks .* across y,"),
        (None, lambda u: etd.maximum(derivatives(u)[0](u), 1e4), r"maximum\(dx\(u\), 10000\) breaks .* across x,"),
        (None, lambda u: np.cos(3 * etd.arctan2(*(d(u) for d in derivatives(u)))), "arctan2.* across y,"),
    ],
)
def test_terms_that_walls_do_not_mirror(left, right, message):
    u = etd.Box((8, 8), 1.0, boundary="no-flux").field("u")
    with pytest.raises(etd.UnsupportedProblemError, match=message):
        solver_of([u], [(d3.dt(u) + (left(u) if left else 0), right(u) if right else 0)], etd.ETDMS1).step(0.1)


@pytest.mark.parametrize("scheme", [etd.ETDRK4, etd.ETDMS(4, implicit=True)])
def test_other_methods_and_a_checkpoint(scheme, tmp_path):
    """Fractional diffusion, half on each side, behind a wall."""

    def build():
        box = etd.Box((8, 8), 2 * np.pi, boundary=("no-flux", "periodic"))
        problem = d3.IVP([u := box.field("u", lambda x, y: np.cos(1.5 * x) * np.sin(2 * y))])
        problem.add_equation((d3.dt(u) + etd.fractional_laplacian(u, 0.5), -etd.fractional_laplacian(u, 0.5)))
        return box, u, problem.build_solver(scheme)

    (box, u, solver), (other_box, resumed, other) = build(), build()
    exact = np.exp(-1) * box.values(u)
    march(solver, [0.005] * 20)
    etd.save_checkpoint(solver, tmp_path / "state.h5")
    etd.load_checkpoint(other, tmp_path / "state.h5")
    march(other, [0.005] * 20)
    assert relative_error(other_box.values(resumed), exact) < 1e-7
