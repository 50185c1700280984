"""Linear problems with walls against exact solutions, and the set-up's checks."""

import dedalus.public as d3
import numpy as np
import pytest
import scipy.special

import dedalus_etdms as etd
from dedalus_etdms import propagators
from dedalus_etdms.propagators.pencils import stack_steps
from tests.support.problems import box, grid, march, random_steps, relative_error, run_to, solver_for
from tests.support.walls import build, channel, interval, shear_flow

STEPS = random_steps(12, 0.2, spread=0.9)

#: Wall conditions, and a solution of the heat equation that meets them.
HEAT = {
    "Dirichlet": (
        ["u(z=0) = 1", "u(z=1) = 3"],
        lambda z, t: 1 + 2 * z + np.exp(-9 * np.pi**2 * t / 10) * np.sin(3 * np.pi * z),
    ),
    "Neumann": (
        ["uz(z=0) = 0", "uz(z=1) = 0.5"],
        lambda z, t: z**2 / 4 + t / 20 + np.exp(-(np.pi**2) * t / 10) * np.cos(np.pi * z),
    ),
    "Robin": (["uz(z=0) = 0", "uz(z=1) + tan(1)*u(z=1) = 0"], lambda z, t: np.exp(-t / 10) * np.cos(z)),
    "moving": (
        ["u(z=0) = 0.12*t**2", "u(z=1) = 1 + 1.2*t + 0.12*t**2"],
        lambda z, t: z**4 + 1.2 * t * z**2 + 0.12 * t**2,
    ),
}


def heat(walls, scheme=etd.ETDMS3, form="first-order", **options):
    names = interval(**options)
    interior = "uzz/10" if form == "first-order" else "dz(dz(u))/10 + lift(tau1, -1, 2) + lift(tau2, -2, 2)"
    conditions = [x if form == "first-order" else x.replace("uz", "dz(u)") for x in HEAT[walls][0]]
    solver = build(names, "u tau1 tau2", [f"dt(u) - ({interior}) = 0", *conditions], scheme)
    names["u"]["g"] = HEAT[walls][1](names["z"], 0)
    return solver, lambda: abs(grid(names["u"]) - HEAT[walls][1](names["z"], solver.sim_time)).max()


@pytest.mark.parametrize("walls", HEAT)
@pytest.mark.parametrize(
    "options",
    [{}, {"basis": d3.Legendre}, {"form": "second-order"}, {"dtype": np.complex128}],
    ids=lambda x: "".join(x),
)
def test_heat(walls, options, warnings_logged):
    solver, error = heat(walls, **options)
    march(solver, STEPS)
    assert error() < 1e-11 and not warnings_logged()


def test_steps_over_many_decades():
    solver, error = heat("moving")
    for step in [1e-9, 1e-8, 1e-3, 1e-3, 1e-3, 1e-15, 1e-3, 2, 2, 2, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6]:
        solver.step(step)
        assert error() < 1e-10


@pytest.mark.parametrize(("peclet", "size"), [(100, 96), (1000, 256)])
def test_advection_diffusion(peclet, size, warnings_logged):
    names = {**interval(size), "nu": 1 / peclet}
    z = names["z"]
    solver = build(names, "u tau1 tau2", ["dt(u) + uz - nu*uzz = 0", "u(z=0) = 0", "u(z=1) = 1"], etd.ETDMS2)
    time = 1 / 200 if peclet == 100 else 0.1
    layer = np.exp(peclet * (z - 1))
    exact = lambda t: layer + np.exp(-((z - 0.45 - t) ** 2) / (0.002 + 4 * t / peclet)) / np.sqrt(1 + 2000 * t / peclet)
    names["u"]["g"] = exact(0)
    march(solver, random_steps(5, time, spread=0.9))
    assert abs(grid(names["u"]) - exact(time)).max() < 1e-9 and not warnings_logged()


@pytest.mark.parametrize("factor", [1, 1e8])
def test_waves_between_walls_in_any_units(factor, warnings_logged):
    names = {**interval(), "a": factor}
    solver = build(
        names, "u v tau1 tau2", ["dt(u) - v/a = 0", "dt(v) - a*uzz = 0", "u(z=0) = 0", "u(z=1) = 0"], etd.ETDMS2
    )
    names["u"]["g"] = shape = np.sin(3 * np.pi * names["z"])
    march(solver, 12 * STEPS)
    assert abs(grid(names["u"]) - np.cos(3 * np.pi * 2.4) * shape).max() < 1e-10 and not warnings_logged()


def test_coefficient_that_varies_between_walls():
    names = interval()
    names["f"]["g"] = (1 + names["z"]) ** 2
    solver = build(names, "u tau1 tau2", ["dt(u) - f*uzz = 0", "u(z=0) = 0", "u(z=1) = 0"], etd.ETDMS2)
    k = np.pi / np.log(2)
    names["u"]["g"] = shape = np.sqrt(1 + names["z"]) * np.sin(k * np.log(1 + names["z"]))
    march(solver, STEPS)
    assert abs(grid(names["u"]) - np.exp(-0.2 * (k**2 + 0.25)) * shape).max() < 1e-11


def test_coefficient_that_varies_in_a_periodic_box():
    results = []
    for scheme in (etd.ETDMS4, d3.RK443):
        space = box((8, 16), dealias=1.5)
        u, f = space.field(), space.field("f", space.bases[1])
        f["g"], u["g"] = 2 + np.cos(space.y), np.sin(space.x + space.y)
        solver = solver_for(space, [u], "dt(u) - div(f*grad(u))/10 + f*dx(u) = -u*u", scheme, f=f)
        march(solver, [0.002] * 25)
        assert scheme is d3.RK443 or solver.timestepper.rhs.description.startswith("compiled")
        results.append(grid(u))
    assert relative_error(*results) < 1e-8


def test_small_entries_survive_between_walls():
    names = interval()
    solver = build(names, "u tau1 tau2", ["dt(u) - 1e-18*uzz = 0", "u(z=0) = 0", "u(z=1) = 0"], etd.ETDMS1)
    names["u"]["g"] = shape = np.sin(np.pi * names["z"])
    solver.step(1e17)
    assert abs(grid(names["u"]) - np.exp(-(np.pi**2) / 10) * shape).max() < 1e-11


@pytest.mark.parametrize("dimension", [2, 3])
def test_bessel_modes(dimension):
    coords = d3.PolarCoordinates("phi", "r") if dimension == 2 else d3.SphericalCoordinates("phi", "theta", "r")
    dist = d3.Distributor(coords, dtype=np.float64)
    basis = (
        d3.DiskBasis(coords, (8, 16), dtype=np.float64)
        if dimension == 2
        else d3.BallBasis(coords, (8, 4, 16), dtype=np.float64)
    )
    phi, *theta, r = dist.local_grids(basis)
    u, tau = dist.Field(bases=basis), dist.Field(bases=basis.edge if dimension == 2 else basis.surface)
    solver = build(
        locals() | {"Lift": d3.Lift}, "u tau", ["dt(u) - lap(u) + Lift(tau, basis, -1) = 0", "u(r=1) = 0"], etd.ETDMS2
    )
    if dimension == 2:
        k = scipy.special.jn_zeros(1, 1)[0]
        shape = scipy.special.j1(k * r) * np.cos(phi)
    else:
        k = 4.493409457909064  # The first root of tan k = k.
        shape = scipy.special.spherical_jn(1, k * r) * np.cos(phi) * np.sin(theta[0])
    u["g"] = shape
    march(solver, STEPS)
    assert abs(grid(u) - np.exp(-0.2 * k**2) * shape).max() < 1e-11


def test_inconsistent_data_is_projected_before_f_reads_it():
    space = box((16,))
    u, v = space.field(), space.field("v")
    solver = solver_for(space, [u, v], ["dt(u) = v**2/u", "v - u = 0"], etd.ETDMS1)
    u["g"] = 2
    solver.step(0.1)
    np.testing.assert_allclose([grid(u), grid(v)], 2.2)


def test_conditions_choose_the_equation():
    space = box((8, 8))
    u = space.field()
    solver = solver_for(space, [u], [["dt(u) - lap(u) = 1", "nx != 0"], ["u = 3*t", "nx == 0"]], etd.ETDMS2, {})
    u["g"] = np.sin(space.x) + np.cos(space.y)
    march(solver, STEPS)
    assert solver.timestepper.propagator.description == "block propagator"
    np.testing.assert_allclose(grid(u), 0.6 + np.exp(-0.2) * np.sin(space.x) + 0 * space.y, atol=1e-13)


def test_constraint_of_index_three():
    space = box((8,))
    u, v, w = (space.field(name) for name in "uvw")
    solver = solver_for(space, [u, v, w], ["dt(u) - v = 0", "dt(v) - w = 0", "u = t**3"], etd.ETDMS4)
    march(solver, STEPS)
    np.testing.assert_allclose([grid(x).mean() for x in (u, v, w)], [0.008, 0.12, 1.2], rtol=1e-10)


@pytest.mark.parametrize("cause", ["memory", "check"])
def test_regularization_needs_sound_modes(cause, monkeypatch):
    if cause == "memory":
        monkeypatch.setenv("DEDALUS_ETDMS_MEMORY_MB", "0")
    else:
        monkeypatch.setattr(stack_steps, "ACCEPTABLE", -1)
    with pytest.raises(ValueError, match=f"Regularization needs every mode.*{cause}"):
        heat("Robin", etd.ETDMS(2, regularization=etd.DupontDouglas(epsilon=0.1, A=1, p=1)))[0].step(0.1)


@pytest.mark.parametrize("conditions", [["u(z=0) = 0", "u(z=0) = 0"], ["u(z=0) = 0", "3*u(z=0) = 1"]])
def test_singular_pencil_between_walls(conditions):
    with pytest.raises(etd.UnsupportedProblemError, match="do not determine"):
        build(interval(), "u tau1 tau2", ["dt(u) - uzz = 0", *conditions], etd.ETDMS2).step(0.1)


def test_missing_gauge_names_the_mode():
    space = box((8, 8))
    with pytest.raises(etd.UnsupportedProblemError, match=r"Fourier mode \(0, 0\)"):
        solver_for(
            space, [space.vector(), space.field("p")], ["dt(w) + grad(p) - lap(w) = 0", "div(w) = 0"], etd.ETDMS2
        )


def test_regularized_heat_between_walls():
    solver, _ = heat("Robin", etd.ETDMS(2, regularization=etd.DupontDouglas(epsilon=0.1, A=3, p=1.5, tau=0.5)))
    start = grid(solver.state[0])
    march(solver, 10 * STEPS)
    assert relative_error(grid(solver.state[0]), start * np.exp(-0.2 / 1.75)) < 1e-11


def test_adaptive_with_moving_walls():
    names = interval()
    solver = build(names, "u tau1 tau2", ["dt(u) - uzz = 0", "u(z=0) = exp(t)", "u(z=1) = exp(1 + t)"], etd.ETDMS4)
    names["u"]["g"] = np.exp(names["z"])
    run_to(2, etd.Adaptive(solver, rtol=1e-7))
    assert relative_error(grid(names["u"]), np.exp(names["z"] + 2)) < 1e-7


def test_a_growing_variable_on_the_wall_is_no_tau(warnings_logged):
    names = interval()
    names["A"] = names["dist"].Field(name="A")
    equations = ["dt(u) - uzz = 0", "dt(A) - A = 0", "u(z=0) - A = 0", "u(z=1) - np.e*A = 0"]
    solver = build(names, "u A tau1 tau2", equations, etd.ETDMS2)
    names["A"]["g"], names["u"]["g"] = 1, np.exp(names["z"])
    march(solver, 5 * STEPS)
    assert relative_error(grid(names["u"]), np.exp(1 + names["z"])) < 1e-11 and not warnings_logged()


def test_a_barely_resolved_instability_is_not_tamed(warnings_logged):
    names = interval(8)
    solver = build(
        names, "u tau1 tau2", ["dt(u) - uzz = 0", "uz(z=0) - 7*u(z=0) = 0", "uz(z=1) - 7*u(z=1) = 0"], etd.ETDMS2
    )
    names["u"]["g"] = np.exp(7 * names["z"])
    march(solver, STEPS / 10)
    assert relative_error(grid(names["u"]), np.exp(0.98 + 7 * names["z"])) < 0.05 and not warnings_logged()


@pytest.mark.parametrize("order", [2, 4, 6])
def test_an_algebraic_variable_that_feeds_back_on_itself(order):
    space = box((8,))
    u, v = space.field(), space.field("v")
    solver = solver_for(space, [u, v], ["dt(u) + u = 0", "v - u = v**2/10"], etd.ETDMS(order))
    u["g"] = 1
    march(solver, [0.01] * 100)
    np.testing.assert_allclose(grid(v), 5 - np.sqrt(25 - 10 / np.e), rtol=0.01**order + 1e-11)


def test_algebraic_variables_keep_up_with_long_adaptive_steps():
    space = box((8,))
    u, v = space.field(), space.field("v")
    u["g"] = np.sin(space.x)
    run_to(3, etd.Adaptive(solver_for(space, [u, v], ["dt(u) - lap(u) = 0", "v = cos(t)*u"], etd.ETDMS4)))
    np.testing.assert_allclose(grid(v), np.cos(3) * np.exp(-3) * np.sin(space.x), atol=1e-14)


def test_a_jump_in_the_wall_data_does_not_ring():
    names = interval()
    g = names["g"] = names["dist"].Field(name="g")
    solver = build(names, "u tau1 tau2", ["dt(u) - uzz = 0", "u(z=0) = g", "u(z=1) = 0"], etd.ETDMS4)
    march(solver, [0.01] * 6)
    g["g"] = 1
    for _ in range(4):
        solver.step(0.01)
        assert grid(names["u"](z=0)).item() == pytest.approx(1, abs=1e-12)


def test_fourier_blocks_that_fail_their_check_fall_back(monkeypatch, warnings_logged):
    reference = shear_flow(etd.ETDMS2)
    monkeypatch.setattr(propagators, "SPLIT_LIMIT", -1)
    solver = shear_flow(etd.ETDMS2)
    for each in (solver, reference):
        march(each, STEPS[:3])
    assert solver.timestepper.propagator.description == "pencil propagator"
    assert any("failed its check" in message for message in warnings_logged())
    assert all(relative_error(grid(a), grid(b)) < 1e-10 for a, b in zip(solver.state[:3], reference.state))


def strip(left, right, scheme, shape=(8, 20)):
    """A scalar in a channel of period 2π, which diffuses across it and is zero at the walls."""
    names = {**channel(shape, (2 * np.pi, 1), dealias=1), "np": np}
    names["dx"], names["t"] = lambda x: d3.Differentiate(x, names["coords"]["x"]), names["dist"].Field()
    names.update({name: names["dist"].Field(name=name, bases=names["bases"]) for name in "uf"})
    names.update({name: names["dist"].Field(bases=names["xbasis"]) for name in ("tau1", "tau2")})
    equation = f"dt(u) + {left} + lift(tau1, -1, 2) + lift(tau2, -2, 2) = {right}"
    return build(names, "u tau1 tau2", [equation, "u(z=0) = 0", "u(z=1) = 0"], scheme), names


@pytest.mark.parametrize("scheme", [etd.ETDRK4, etd.ETDMS(4, implicit=True)], ids=["stages", "corrector"])
def test_a_drift_along_the_walls_makes_complex_blocks(scheme):
    solver, names = strip("dt(dx(u))/2 + 3*dx(u) - dz(dz(u))/10", "-u", scheme)
    x, z = names["x"], names["z"]
    rate = (6j + np.pi**2 * np.array([1, 4]) / 10 + 1) / (1 + 1j)
    exact = lambda t: sum(np.exp(2j * x - rate[n] * t).real * np.sin((n + 1) * np.pi * z) for n in (0, 1))
    names["u"]["g"] = exact(0)
    march(solver, [0.002] * 12)
    assert abs(grid(names["u"]) - exact(0.024)).max() < 1e-9
    blocks = solver.timestepper.propagator._partition.blocks
    # A block holds the even or the odd polynomials. With a cosine and its sine as real numbers, it would be twice as large.
    assert any(block.is_complex for block in blocks) and max(block.size for block in blocks) < z.size


def test_entries_that_are_small_only_at_long_waves_survive():
    solver, names = strip("2e-13*dx(u) - 1e-13*dz(dz(u))", "0", etd.ETDMS1, shape=(32, 20))
    exact = lambda t: np.exp(-(np.pi**2) * t) * np.sin(np.pi * names["z"]) * np.cos(3 * (names["x"] - 2 * t))
    names["u"]["g"] = exact(0)
    solver.step(1e12)
    assert abs(grid(names["u"]) - exact(0.1)).max() < 1e-11


@pytest.mark.parametrize(("slope", "parted"), [(1, True), (1 + 1e-9, False)])
def test_only_walls_that_mirror_each_other_part_even_from_odd(slope, parted):
    names = {**interval(), "a": np.tan(0.5), "b": slope * np.tan(0.5)}
    equations = ["dt(u) - uzz = 0", "dz(u)(z=0) - a*u(z=0) = 1 - a", "dz(u)(z=1) + b*u(z=1) = 1 + 2*b"]
    solver = build(names, "u tau1 tau2", equations, etd.ETDMS2)
    names["u"]["g"] = 1 + names["z"] + np.cos(names["z"] - 0.5)
    march(solver, STEPS)
    assert abs(grid(names["u"]) - 1 - names["z"] - np.exp(-0.2) * np.cos(names["z"] - 0.5)).max() < 1e-9
    largest = max(block.size for block in solver.timestepper.propagator._partition.blocks)
    assert (largest < names["z"].size) == parted


@pytest.mark.parametrize("walls", HEAT)
def test_a_large_block_in_steps_of_any_length(walls, warnings_logged):
    solver, error = heat(walls, size=1024)
    for step in (1e-6, 0.1, 0.1, 3, 100 * (walls != "moving") + 1):
        solver.step(step)
        assert error() < 1e-10
    assert not warnings_logged()
