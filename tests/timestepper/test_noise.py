"""White noise against exact statistics. Every run is seeded, and every bound is a number of standard errors."""

import logging

import dedalus.public as d3
import numpy as np
import pytest
from mpi4py import MPI
from scipy import fft, linalg

import dedalus_etdms as etd
from dedalus_etdms.propagators.blocks import noise
from tests.support.problems import box, grid, march, odes, relative_error, solver_for

#: Of a few hundred normal deviates, one passes this about once in a thousand seeds.
ERRORS = 4.7
WALLS, PERIODIC = "no-flux", "periodic"


def samples(solver, step, count, read):
    values = []
    for _ in range(count):
        solver.step(step)
        values.append(np.array(read()))
    return np.array(values)


def first_steps(solver, step, count, read):
    """Independent samples of one step from rest."""

    def read_and_clear():
        values = np.array(read())
        for field in solver.state:
            field["c"] = 0
        return values

    return samples(solver, step, count, read_and_clear)


def assert_mean(series, expected, batches=25, largest_error=np.inf):
    """The standard error comes from the means of batches, which are far longer than any correlation."""
    means = np.array([batch.mean() for batch in np.array_split(series, batches)])
    error = means.std(ddof=1) / np.sqrt(batches)
    assert abs(means.mean() - expected) < 4 * error < 4 * largest_error * abs(expected)


def assert_covariance(values, expected):
    """Of independent samples by row, to a few times the standard error of each entry."""
    sizes = np.sqrt(np.diag(expected).real + 1e-24)
    measured = values.T @ values.conj() / len(values)
    assert (abs(measured - expected) < ERRORS * np.sqrt(2 / len(values)) * np.outer(sizes, sizes)).all()


def van_loan(rates, inputs, step):
    """The covariance after a step of dX = −rates X dt + inputs dW, from one matrix exponential."""
    n = len(rates)
    whole = linalg.expm(step * np.block([[rates, inputs @ inputs.conj().T], [0 * rates, -rates.conj().T]]))
    return whole[n:, n:].conj().T @ whole[:n, n:]


def phi_four(shape=(16, 12), boundary=PERIODIC, scheme=etd.ETDMS4, length=8, mesh=None, **options):
    space = etd.Box(shape, length, boundary=boundary, dealias=2, mesh=mesh)
    u = space.field("u", 0.5)
    flow = etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u) / 2, nonlinear=(u**2 - 1) ** 2 / 4, **options)
    return flow.problem.build_solver(scheme), u, space


@pytest.mark.parametrize("step", [1e-6, 0.3, 4])
def test_the_covariance_of_defective_blocks_and_its_factor(step):
    rates = np.array(
        [[[0, -1], [0, 0]], [[1, 5], [0, 1]], [[-0.5, 1], [0, -0.5]], [[2j, 1j], [0, 2j]], [[1, 0], [1, 1]]]
    )
    inputs = np.tile([[0.0], [1.0]], (len(rates), 1, 1))
    factors = noise.factor(noise.covariance(rates, inputs, step))
    for matrix, column, factor in zip(rates, inputs, factors):
        exact = van_loan(matrix, column, step)
        assert np.allclose(factor @ factor.conj().T, exact, rtol=1e-9, atol=1e-15 * abs(exact).max())


@pytest.mark.parametrize(
    ("shape", "boundary", "conserved"),
    [
        ((8, 8), (PERIODIC, PERIODIC), False),
        ((6, 5), (WALLS, WALLS), True),
        ((8, 4), (PERIODIC, WALLS), False),
        ((3, 4, 6), (WALLS, PERIODIC, PERIODIC), True),
    ],
)
def test_each_mode_of_a_gaussian_energy_has_its_stationary_variance(shape, boundary, conserved):
    lengths, temperature, mobility, count = (5.0, 7.0, 6.0)[: len(shape)], 0.3, 2.0, 3000
    space = etd.Box(shape, lengths, boundary=boundary)
    u = space.field("u", 0.7 * conserved)
    energy = (u**2 + d3.grad(u) @ d3.grad(u)) / 2
    flow = etd.GradientFlow(u, quadratic=energy, nonlinear=0, mobility=mobility, conserved=conserved, temperature=0.3)
    solver = flow.problem.build_solver(etd.ETDMS2)

    # Dedalus's coefficients are of cos and sin in turn. Between walls only the cosines are used, at half the spacing.
    squares, mean_squares, used = 0, 1, True
    for axis, (size, length, kind) in enumerate(zip(u["c"].shape, lengths, boundary)):
        index = np.arange(size).reshape(-1, *[1] * (len(shape) - axis - 1))
        squares = squares + (index // 2 * np.pi / length * (1 if kind == WALLS else 2)) ** 2
        mean_squares = mean_squares * np.where(index, 0.5, 1)
        used = used & (index % 2 == 0 if kind == WALLS else index != 1)
    used = used & ((squares > 0) | (not conserved))
    variances = (temperature / np.prod(lengths) / (1 + squares) / mean_squares)[used]
    rates = (mobility * (1 + squares) * squares**conserved)[used]
    for step in (100 / rates.min(), 1 / np.median(rates), 0.01 / rates.min()):
        values = samples(solver, step, count, lambda: u["c"])
        ratios = (values[:, used] ** 2).mean(axis=0) / variances
        errors = np.sqrt(2 / count / np.tanh(rates * step))
        assert (abs(ratios - 1) < ERRORS * errors).all()
        assert abs(np.average(ratios, weights=errors**-2) - 1) < ERRORS / np.linalg.norm(1 / errors)
        assert (values[:, ~used] == values[0, ~used]).all()
        if step * rates.min() > 10:
            assert_covariance(values[:, used], np.diag(variances))
    assert not conserved or u["c"].flat[0] == pytest.approx(0.7, abs=1e-15)


@pytest.mark.parametrize(("size", "steps"), [(32, [0.5]), (64, [0.001, 0.099, 0.4])])
def test_edwards_wilkinson_roughness_is_its_exact_sum(size, steps):
    space, viscosity, amplitude, length = box((size,), 20), 0.7, 1.3, 20
    h = space.field("h")
    solver = solver_for(space, [h], "dt(h) - nu*lap(h) = 0", etd.ETDRK4, nu=viscosity)
    etd.WhiteNoise(solver, h, amplitude=amplitude)
    roughness = []
    for _ in range(600):
        h["c"], solver.sim_time = 0, 0
        march(solver, steps)
        roughness.append((h["c"][2:] ** 2).sum() / 2)
    rates = viscosity * (2 * np.pi / length * np.arange(1, size // 2)) ** 2
    assert_mean(roughness, amplitude**2 / length * (-np.expm1(-2 * rates * 0.5) / rates).sum(), largest_error=0.03)


@pytest.mark.parametrize(("scheme", "step"), [(etd.ETDMS4, 0.04), (etd.ETDRK4, 0.1)])
def test_the_phi_four_chain_has_the_moments_of_its_transfer_operator(scheme, step, warnings_logged):
    temperature, length, size = 0.5, 256, 2048
    # A long chain's distribution is the squared ground state of −(T²/2) d²/du² + V(u).
    values, spacing = np.linspace(-4, 4, 2001, retstep=True)
    hopping = np.full(values.size, temperature**2 / 2 / spacing**2)
    diagonal = 2 * hopping + (values**2 - 1) ** 2 / 4
    ground = linalg.eigh_tridiagonal(diagonal, -hopping[1:], select="i", select_range=(0, 0))[1][:, 0]
    solver, u, _ = phi_four((size,), scheme=scheme, length=length, temperature=temperature)
    march(solver, [step] * round(40 / step))
    squares = samples(solver, step, round(500 / step), lambda: u["c"][0] ** 2 + (u["c"][1:] ** 2).sum() / 2)
    assert_mean(squares, ground**2 @ values**2, largest_error=0.01)
    assert not warnings_logged()


@pytest.mark.parametrize("scheme", [etd.ETDMS1, etd.ETDRK3])
def test_growing_neutral_and_oscillating_modes_with_a_mass_matrix(scheme):
    space, step, count = box((8,), dtype=complex), 0.7, 2000
    u = space.field()
    solver = solver_for(space, [u], "2*dt(u) - lap(dt(u)) - u - lap(u) + 30*dx(u) = 0", scheme)
    etd.WhiteNoise(solver, u, amplitude=3, spectrum=lambda k: 1 + k / 5)
    k = np.array([0, 1, 2, 3, -3, -2, -1])
    values = first_steps(solver, step, count, lambda: u["c"])[:, k]
    rates = (k**2 - 1 + 30j * k) / (2 + k**2)
    variances = [van_loan(np.array([[rate]]), np.ones((1, 1)), step).real.item() for rate in rates]
    variances = np.array(variances) * (3 * (1 + k / 5)) ** 2 / (2 * np.pi)
    assert_covariance(np.hstack([values.real, values.imag]), np.diag(np.tile(variances, 2)))


def test_coupled_fields_with_two_noises_of_one_seed():
    space, step = box((8, 4)), 0.8
    u, v = space.field("u"), space.field("v")
    solver = solver_for(space, [u, v], ["dt(u) - v + dy(v) = 0", "dt(v) - lap(u) = 0"], etd.ETDMS2)
    (
        etd.WhiteNoise(solver, v, amplitude=2),
        etd.WhiteNoise(solver, v, amplitude=1),
        etd.WhiteNoise(solver, u, amplitude=0.5),
    )
    values = fft.fft2(first_steps(solver, step, 1000, lambda: [u["g", 1], v["g", 1]]), norm="forward")
    for kx, ky in [(0, 0), (0, 1), (1, 0), (2, -1), (3, 1)]:  # The first block is defective.
        rates = np.array([[0, 1j * ky - 1], [kx**2 + ky**2, 0]])
        assert_covariance(values[:, :, kx, ky], van_loan(rates, np.diag([0.5, 5**0.5]), step) / (2 * np.pi) ** 2)


def test_a_chemical_potential_as_a_variable_gives_the_same_statistics():
    space, step = box((8,)), 0.3
    c, mu = space.field("c"), space.field("mu")
    solver = solver_for(space, [c, mu], ["dt(c) - lap(mu) = 0", "mu + 2*c + lap(c) = 0"], etd.ETDRK2)
    with pytest.raises(ValueError, match="no equation has that of mu"):
        etd.WhiteNoise(solver, mu, amplitude=1)
    etd.WhiteNoise(solver, c, amplitude=1, conserved=True)
    values = first_steps(solver, step, 1500, lambda: [c["c"], mu["c"]])
    squares = (np.arange(8) // 2) ** 2
    assert abs(values[:, 1] - (squares - 2) * values[:, 0]).max() < 1e-12 and not values[:, 0, :2].any()
    rates = (squares * (squares - 2))[2:]
    assert_covariance(values[:, 0, 2:], np.diag(squares[2:] * -np.expm1(-2 * rates * step) / (2 * rates) / np.pi))


@pytest.mark.parametrize("scheme", [etd.ETDMS2, etd.ETDRK4])
def test_a_chemical_potential_belongs_to_the_noisy_state(scheme):
    space = box((8,))
    c, mu = space.field("c"), space.field("mu")
    solver = solver_for(space, [c, mu], ["dt(c) - lap(mu) = 0", "mu + lap(c) = c**3 - c"], scheme)
    etd.WhiteNoise(solver, c, amplitude=0.5, conserved=True)
    march(solver, [0.02] * 10)
    assert relative_error((mu + d3.lap(c)).evaluate()["c"].copy(), (c**3 - c).evaluate()["c"]) < 1e-12


@pytest.mark.parametrize(
    ("scheme", "ratio"), [(etd.ETDMS1, 4 / 3), (etd.ETDMS4, 6 / 5), (etd.ETDRK2, 12 / 13), (etd.ETDRK4, 1.0058)]
)
def test_a_rate_on_the_right_side_gives_the_variance_of_the_schemes_recurrence(scheme, ratio):
    """Each scheme is a linear recurrence for du = −u dt + √2 dW. At steps of ½ these are its stationary variances."""
    space = box((2048,), length=1)
    u = space.field()
    solver = solver_for(space, [u], "dt(u) = -u", scheme)
    etd.WhiteNoise(solver, u, amplitude=2**0.5)
    variances = samples(solver, 0.5, 1020, lambda: (u["c"][2:] ** 2).mean() / 2)
    assert_mean(variances[20:], ratio, largest_error=0.003)


def test_a_fluid_stays_incompressible_and_shares_its_energy_equally():
    space = box((6, 6))
    w, p, tau = space.vector(), space.field("p"), space.field("tau", ())
    equations = ["dt(w) - lap(w) + grad(p) = 0", "div(w) + tau = 0", "integ(p) = 0"]
    solver = solver_for(space, [w, p, tau], equations, etd.ETDMS2)
    etd.WhiteNoise(solver, w, amplitude=2**0.5, conserved=True)
    values = fft.fft2(samples(solver, 50, 1000, lambda: w["g", 1]), norm="forward")
    for k in map(np.array, [(0, 1), (1, 0), (1, -2), (2, 2)]):
        assert abs(values[:, :, k[0], k[1]] @ k).max() < 1e-14
        assert_covariance(values[:, :, k[0], k[1]], (np.eye(2) - np.outer(k, k) / (k @ k)) / (2 * np.pi) ** 2)


@pytest.mark.parametrize("dtype", [float, complex])
def test_tensors_between_walls_and_variables_without_bases(dtype):
    space = etd.Box((3, 4), (2, 3), boundary=WALLS, dtype=dtype)
    q = space.dist.TensorField((space.coords, space.coords), name="q", bases=space.field("u").domain.bases)
    s = space.dist.Field(name="s")
    problem = d3.IVP([s, q])
    problem.add_equation("dt(s) = 0"), problem.add_equation("dt(q) = 0")
    solver = problem.build_solver(etd.ETDMS1)
    etd.WhiteNoise(solver, q, amplitude=1), etd.WhiteNoise(solver, s, amplitude=3)
    values = first_steps(solver, 0.5, 600, lambda: np.append(q["c"], s["c"]))
    cosines, sines = (lambda n: [1, 0] + [2, 0] * (n - 1)), (lambda n: [0, 0] + [0, 2] * (n - 1))
    even, odd = np.outer(cosines(3), cosines(4)), np.outer(sines(3), sines(4))
    variances = np.append(np.array([even, odd, odd, even]) * 0.5 / 6, 9 * 0.5) * (2 if dtype is complex else 1)
    assert_covariance(values, np.diag(variances))


def test_thermal_noise_is_independent_between_fields_and_follows_each_mobility():
    space = etd.Box((6,), 3)
    a, b = space.field("a"), space.field("b")
    energy = a**2 + a * b + b**2 / 2
    flow = etd.GradientFlow(
        [a, b], quadratic=energy, nonlinear=0, mobility=[1, 5], conserved=[False, True], temperature=2
    )
    values = samples(flow.problem.build_solver(etd.ETDMS2), 100, 2000, lambda: [a["c"][2], b["c"][2]])
    assert_covariance(values, 2 * 2 / 3 * np.linalg.inv([[2, 1], [1, 1]]))


def test_a_finer_grid_only_adds_modes_and_an_amplitude_can_be_changed():
    results = []
    for size, amplitude in ((8, 1), (16, 2)):
        space = box((size, size))
        u = space.field()
        solver = solver_for(space, [u], "dt(u) - lap(u) = 0", etd.ETDRK4)
        etd.WhiteNoise(solver, u, amplitude=1).amplitude = amplitude
        march(solver, [0.1] * 3)
        results.append(u["c"][:8, :8] / amplitude)
    assert relative_error(*results) < 1e-14


def paths():
    results, mesh = [], (1, 2) if MPI.COMM_WORLD.size == 2 else None
    cases = [((2, 12), PERIODIC, None), ((5, 7), WALLS, None), ((4, 8, 4), (WALLS, PERIODIC, PERIODIC), mesh)]
    for shape, boundary, mesh in cases:
        solver, u, space = phi_four(shape, boundary, etd.ETDRK4, mesh=mesh, temperature=0.1, seed=5)
        march(solver, [0.02, 0.03] * 3)
        results.append(space.values(u))
    space = box((6, 4))
    u, v = space.field("u"), space.field("v")
    solver = solver_for(space, [u, v], ["dt(u) - v + dy(v) = 0", "dt(v) - lap(u) = 0"], etd.ETDMS2)
    with pytest.raises(ValueError, match=r"spectrum is inf at k = \(-?2, "):
        etd.WhiteNoise(solver, v, amplitude=1, spectrum=lambda kx, ky: 1 / (kx**2 - 4))
    etd.WhiteNoise(solver, v, amplitude=1, spectrum=lambda kx, ky: 2 + kx * ky)
    march(solver, [0.1] * 3)
    return [*results, grid(u)]


def test_one_seed_gives_one_path_on_any_number_of_ranks(on_ranks):
    for serial, parallel in zip(paths(), on_ranks(2, paths)[0], strict=True):
        assert relative_error(parallel, serial) < 1e-13


@pytest.mark.parametrize("scheme", [etd.ETDMS4, etd.ETDRK4])
def test_the_path_survives_a_checkpoint_and_an_interrupt(scheme, tmp_path, monkeypatch, warnings_logged):
    def start(seed=1):
        solver, u, _ = phi_four(scheme=scheme)
        return solver, u, lambda: etd.WhiteNoise(solver, u, amplitude=0.3, seed=seed)

    solver, u, add_noise = start()
    add_noise()
    march(solver, [0.02] * 7)
    etd.save_checkpoint(solver, tmp_path / "state.h5")
    march(solver, [0.02] * 7)
    for seed, noise_first in ((1, True), (1, False), (2, True)):
        resumed, v, add_noise = start(seed)
        for action in (add_noise, lambda x=resumed: etd.load_checkpoint(x, tmp_path / "state.h5"))[
            :: 1 if noise_first else -1
        ]:
            action()
        march(resumed, [0.02] * 3)

        def interrupt(*_):
            monkeypatch.undo()
            raise KeyboardInterrupt

        monkeypatch.setattr(resumed.timestepper.adapter, "write", interrupt)
        with pytest.raises(KeyboardInterrupt):
            resumed.step(0.02)
        march(resumed, [0.02] * 4)
        assert (relative_error(grid(v), grid(u)) < 1e-14) == (seed == 1)
    assert not warnings_logged()


def test_the_log_says_when_the_order_is_limited(caplog):
    caplog.set_level(logging.INFO, "dedalus_etdms")
    results = []
    for scheme in (etd.ETDMS2, etd.ETDMS6, etd.ETDRK4):
        solver, u, _ = phi_four(scheme=scheme, temperature=0.1)
        march(solver, [0.02] * 10)
        results.append(grid(u))
    assert np.array_equal(results[0], results[1])
    assert [line for line in caplog.messages if "noise" in line] == [
        "With temperature the steps are of order 2, because order 6 would amplify the noise."
    ]


def test_an_unstable_step_is_diagnosed_with_remedies_that_go_with_noise(warnings_logged):
    march(phi_four(temperature=0.01)[0], [0.9] * 100)
    (warning,) = warnings_logged()
    assert "going unstable in u. The right side is stiff. With noise, take a shorter step" in warning
    with pytest.raises(etd.NonFiniteStateError, match="shorter step") as error:
        march(phi_four(temperature=1e30)[0], [1] * 100)
    assert "Adaptive" not in str(error.value)


@pytest.mark.parametrize("controller", [etd.Adaptive, etd.EulerComparison])
def test_error_control_is_refused_in_either_order(controller):
    name = controller.__name__
    with pytest.raises(etd.UnsupportedProblemError, match=f"{name} does not go with temperature"):
        controller(phi_four(temperature=0.1)[0])
    solver, u, _ = phi_four()
    control = controller(solver)
    for _ in range(2):
        with pytest.raises(
            etd.UnsupportedProblemError, match=f"WhiteNoise does not go with the error control of {name}"
        ):
            etd.WhiteNoise(solver, u, amplitude=1)
        solver.step(control.compute_timestep())
    control.detach()
    etd.WhiteNoise(solver, u, amplitude=1)
    with pytest.raises(etd.UnsupportedProblemError, match=f"{name} does not go with WhiteNoise"):
        control.compute_timestep()


def test_what_does_not_go_with_noise_is_refused_by_name():
    regularized = etd.ETDMS(2, regularization=etd.DupontDouglas(epsilon=1, A=1, p=1))
    for scheme, name in ((regularized, "regularization"), (etd.ETDMS(2, implicit=True), "implicit"), (d3.RK222, "own")):
        with pytest.raises(etd.UnsupportedProblemError, match=f"temperature.*{name}|{name}.*temperature"):
            phi_four(scheme=scheme, temperature=0.1)
    solver, u, _ = phi_four(temperature=0.1)
    with pytest.raises(etd.UnsupportedProblemError, match="ModifiedEnergy does not go with temperature"):
        etd.ModifiedEnergy(solver, d3.integ(u**2))
    with pytest.raises(etd.UnsupportedProblemError, match="temperature needs a mobility that is a number"):
        etd.GradientFlow(u, quadratic=u**2, nonlinear=0, mobility=1 + u**2, temperature=1)

    space = box((8,))
    u, weight = space.field(), space.field("weight")
    weight["g"] = 2 + np.cos(space.x)
    with pytest.raises(ValueError, match="WhiteNoise needs a solver that was built with an ETDMS scheme"):
        etd.WhiteNoise(solver_for(space, [u], "dt(u) = 0", d3.RK222), u, amplitude=1)
    coupled = solver_for(space, [u], "dt(u) + weight*u = 0", etd.ETDMS2, {"matrix_coupling": [True]}, weight=weight)
    with pytest.raises(etd.UnsupportedProblemError, match="left side that couples modes"):
        etd.WhiteNoise(coupled, u, amplitude=1)
    u = space.field(bases=d3.Chebyshev(space.coords["x"], 8, (0, 1)))
    with pytest.raises(etd.UnsupportedProblemError, match="other bases"):
        etd.WhiteNoise(solver_for(space, [u], "dt(u) + u = 0", etd.ETDMS2), u, amplitude=1)


def test_bad_arguments_are_named_and_leave_the_solver_without_noise():
    solver, u, _ = phi_four(boundary=(PERIODIC, WALLS))
    for options, message in [
        ({"amplitude": -1}, "amplitude"),
        ({"amplitude": u}, "amplitude"),
        ({"seed": 0.5}, "seed"),
        ({"conserved": "yes"}, "conserved"),
        ({"field": "u"}, "one of the solver's variables"),
        ({"spectrum": 2}, "spectrum must be a function"),
        ({"spectrum": lambda k: k}, "one wavenumber for each coordinate"),
        ({"spectrum": lambda kx, ky: 1 / (kx**2 + ky**2)}, r"spectrum is inf at k = \(0, 0\)"),
        ({"spectrum": lambda kx, ky: 1j * kx}, "must be real"),
        ({"spectrum": lambda kx, ky: 1 + kx}, "even in k,"),
        ({"spectrum": lambda kx, ky: 1 + kx * ky}, "even in ky"),
    ]:
        with pytest.raises(ValueError, match=message):
            etd.WhiteNoise(solver, **{"field": u, "amplitude": 1, **options})
    solver.step(etd.Adaptive(solver).compute_timestep())


@pytest.mark.parametrize("scheme", [etd.ETDMS2, etd.ETDRK4])
def test_a_problem_without_bases(scheme):
    solver, u = odes("dt(u) + u = 0", scheme, u=0)
    etd.WhiteNoise(solver, u, amplitude=2)
    values = np.array(samples(solver, 8.0, 1000, lambda: grid(u).item()))
    assert abs(values.var() / 2 - 1) < ERRORS * np.sqrt(2 / len(values))
