"""Conditions at walls from the energy, against exact solutions, no-flux boxes and the law of dissipation."""

import dedalus.public as d3
import numpy as np
import pytest
from scipy.optimize import brentq

import dedalus_etdms as etd
from dedalus_etdms.cli import main
from tests.support.problems import march, scalar

LAYER = ("periodic", "wall")


def slopes(u):
    return d3.grad(u) @ d3.grad(u) / 2


def well(c):
    return (c**2 - 1) ** 2 / 4


def relax(flow, stop, **options):
    solver = flow.problem.build_solver(etd.ETDMS4)
    control = etd.Adaptive(solver, energy=flow, **options)
    etd.evolve(solver, control, stop_time=stop, progress=False)
    assert solver.timestepper.rhs.description.startswith("compiled")
    assert "Dedalus" not in solver.timestepper.rhs.description
    return control


def angle_of(box, c, side):
    """Of the circle through the interface, away from the wall. The drop's centre is at x = 0."""
    x, y = (grid.ravel() for grid in box.grids)
    heights, points = y if side == "y-" else box.length[1] - y, []
    for height, line in zip(heights, box.values(c).T):
        if height > 2 and line[0] > 0.7:
            points.append((np.interp(0, np.arctanh(line.clip(-0.9, 0.9))[::-1], x[::-1]), height))
    x, y = np.transpose(points)
    centre, rest = np.linalg.lstsq(np.c_[2 * y, np.ones_like(y)], x**2 + y**2, rcond=None)[0]
    return np.degrees(np.arccos(-centre / np.sqrt(rest + centre**2)))


@pytest.mark.parametrize(("angle", "side"), [(45, "y-"), (90, "y-"), (135, "y+")])
def test_youngs_angle(angle, side, warnings_logged):
    box, cosine = etd.Box((40, 40), (30, 26), boundary=("no-flux", "wall")), np.cos(np.radians(angle))
    radius = {45: 26, 90: 14, 135: 11}[angle]
    centre = radius * (0.2 - cosine)  # The drop starts at another angle.
    c = box.field("c", lambda x, y: np.tanh((radius - np.hypot(x, (y if side == "y-" else 26 - y) - centre)) / 2**0.5))
    box.assign(c, box.values(c) + 0.4 / radius)  # Both phases are that much richer beside a curved interface.
    wetting, mass = {side: -cosine / 2**0.5 * (c - c**3 / 3)}, scalar(box.integ(c))
    control = relax(
        etd.GradientFlow(c, quadratic=slopes(c), nonlinear=well(c), conserved=True, wall_energy=wetting), 8e3
    )
    assert angle_of(box, c, side) == pytest.approx(angle, abs=1)
    assert scalar(box.integ(c)) == pytest.approx(mass, rel=1e-12)
    assert control.evaluations < 2000 and not warnings_logged()


def test_a_drop_at_rest_takes_long_steps():
    box = etd.Box((48, 24), (60, 24), boundary=LAYER)
    c = box.field("c", lambda x, y: np.tanh((13 - np.hypot(x - 30, y)) / 2**0.5))
    wetting = {"y-": (c - c**3 / 3) / 8**0.5}
    flow = etd.GradientFlow(c, quadratic=slopes(c), nonlinear=well(c), conserved=True, wall_energy=wetting)
    assert relax(flow, 1e6).evaluations < 5000


def spinodal(boundary, mobility=lambda c: 1):
    box, across = etd.Box((32, 32), 10, boundary=boundary), np.pi / 10
    c = box.field(
        "c", lambda x, y: 0.1 + 0.3 * np.cos(2 * across * x) * np.cos(across * y) + 0.2 * np.cos(2 * across * y)
    )
    return box, c, etd.GradientFlow(c, quadratic=slopes(c), nonlinear=well(c), conserved=True, mobility=mobility(c))


@pytest.mark.parametrize(
    ("boundary", "mobility"),
    [(LAYER, lambda c: 1), (("wall", "periodic"), lambda c: 2), (("no-flux", "wall"), lambda c: 1.2 - c**2)],
)
def test_without_wall_terms_cahn_hilliard_is_that_of_mirrors(boundary, mobility):
    results = []
    for kinds in (boundary, [kind.replace("wall", "no-flux") for kind in boundary]):
        _, c, flow = spinodal(kinds, mobility)
        relax(flow, 20, rtol=1e-6)
        results.append([scalar(flow.energy), *(scalar(c(x=x, y=y)) for x, y in [(0, 0), (3, 4), (10, 7), (6, 10)])])
    assert results[0] == pytest.approx(results[1], abs=3e-5)


def test_a_fixed_value_makes_a_tanh_layer():
    box = etd.Box((48,), 16, boundary="wall")
    u = box.field("u", 1)
    flow = etd.GradientFlow(u, quadratic=slopes(u), nonlinear=well(u), wall_values={"x-": {u: 0}})
    relax(flow, 50)
    np.testing.assert_allclose(box.values(u), np.tanh(box.grids[0] / 2**0.5), atol=1e-7)
    assert str(flow).splitlines()[1:] == ["at x-: u = 0", "at x+: dx(u) = 0"]


def test_a_chiral_magnet_twists_at_its_edges():
    """For the angle θ the density is θ′²/2 − Dθ′ + sin²θ/2. So θ′ = D at a wall, and θ′ = |sin θ| near it."""
    box, chirality = etd.Box((56,), 30, boundary="wall"), 0.4
    angle = box.field("angle")
    twist = d3.Differentiate(angle, box.coords["x"])
    relax(etd.GradientFlow(angle, quadratic=twist**2 / 2, nonlinear=np.sin(angle) ** 2 / 2 - chirality * twist), 40)
    edge = lambda depth: 2 * np.arctan(np.tan(np.arcsin(chirality) / 2) * np.exp(-depth))
    np.testing.assert_allclose(box.values(angle), edge(30 - box.grids[0]) - edge(box.grids[0]), atol=1e-7)


def nematic(degrees, **anchors):
    box = etd.Box((4, 16), 20, boundary=LAYER)
    Q = box.field("Q", director(degrees), rank=2)
    S = (Q + Q.T) / 2 - d3.trace(Q) * box.dist.IdentityTensor(box.coords) / 2
    quadratic, order = -d3.trace(Q.T @ d3.lap(Q)) / 2, d3.trace(S @ S)
    values = {side: {Q: x} for side, x in anchors.items()}
    return box, Q, etd.GradientFlow(Q, quadratic=quadratic, nonlinear=order**2 / 4 - order / 2, wall_values=values)


def director(degrees):
    cosine, sine = np.cos(np.radians(2 * degrees)), np.sin(np.radians(2 * degrees))
    return np.array([[cosine, sine], [sine, -cosine]]) / 2**0.5


def test_a_free_nematic_stays_as_it_is(warnings_logged):
    box, Q, flow = nematic(30)
    march(flow.problem.build_solver(etd.ETDRK2), [0.5] * 100)
    np.testing.assert_allclose(box.values(Q).T - director(30), 0, atol=1e-12)
    assert scalar(flow.energy) == pytest.approx(-100) and not warnings_logged()


def test_an_anchored_nematic_twists_uniformly():
    """Q is r/√2 times a reflection by 2θ, with r² = 1 − (2θ′)²."""
    size = np.sqrt(1 - np.radians(2 * 40 / 20) ** 2)
    box, Q, flow = nematic(10, **{"y-": size * director(10), "y+": size * director(50)})
    relax(flow, 1000)
    xx, xy = box.values(Q)[0, :, 0]
    np.testing.assert_allclose(np.degrees(np.arctan2(xy, xx) / 2), 10 + 2 * box.grids[1].ravel(), atol=1e-3)


def test_data_that_a_mirror_would_change_gets_a_warning(warnings_logged):
    box = etd.Box((16, 16), 20, boundary=("periodic", "no-flux"))
    box.field("noise", np.random.default_rng(0).uniform(-1, 1, (2, 16, 16)), rank=1)
    box.field("fitting", lambda x, y: (1, np.sin(np.pi * y / 20)), rank=1)
    assert not warnings_logged()
    box.field("Q", director(30), rank=2)
    (message,) = warnings_logged()
    assert "xy component of Q" in message and "across y" in message and '"wall"' in message


def rough(box, name, rank=0, seed=0):
    shape, generator = (len(box.shape),) * rank + box.shape, np.random.default_rng(seed)
    values = 0.3 * generator.uniform(-1, 1, shape)
    return box.field(
        name, values + 0.3j * generator.uniform(-1, 1, shape) if box.dist.dtype is np.complex128 else values, rank=rank
    )


def wetting_film():
    u = rough(box := etd.Box((8, 10), (9, 7), boundary=LAYER), "u")
    hessian, along = d3.grad(d3.grad(u)), d3.Differentiate(u, box.coords["x"])
    walls = {"y-": np.cos(u) + along**2, "y+": u * d3.ave(u**2) + d3.Differentiate(u, box.coords["y"]) ** 2}
    nonlinear = -np.log(1 + 2 * slopes(u)) + u**2 * d3.lap(u) ** 2
    return u, {"quadratic": d3.trace(hessian.T @ hessian) / 2, "nonlinear": nonlinear, "wall_energy": walls}


def chiral_vector():
    m = rough(etd.Box((4, 4, 8), 5, boundary=("periodic", "periodic", "wall")), "m", rank=1)
    quadratic = d3.trace(d3.grad(m).T @ d3.grad(m)) / 2 + m @ d3.curl(m) + d3.div(m) ** 2
    return m, {"quadratic": quadratic, "nonlinear": (m @ m) ** 2, "wall_energy": {"z+": m @ m}}


def superconductor():
    psi = rough(box := etd.Box((6, 8), 5, boundary=("no-flux", "wall"), dtype=complex), "psi")
    covariant = d3.Differentiate(psi, box.coords["y"]) - 0.5j * psi
    quadratic = abs(covariant) ** 2 + abs(d3.Differentiate(psi, box.coords["x"])) ** 2
    return psi, {"quadratic": quadratic, "nonlinear": abs(psi) ** 4, "wall_energy": {"y-": abs(psi) ** 2}}


def double_well():
    u = rough(etd.Box((6, 8, 4), (9, 7, 5), boundary=("no-flux", "wall", "periodic")), "u")
    return u, {"quadratic": slopes(u), "nonlinear": well(u) + slopes(u) ** 2, "wall_energy": {"y+": u**3}}


@pytest.mark.parametrize(
    ("build", "friction"), [(wetting_film, None), (chiral_vector, 0.7), (superconductor, 0.7), (double_well, 0.7)]
)
def test_the_energy_falls_by_the_dissipation_on_rough_data(build, friction, warnings_logged):
    """For a mobility m and a wall mobility Γ, dE/dt = −∫ |∂u/∂t|²/m − ∮ |∂u/∂t|²/Γ."""
    u, options = build()
    side = next(iter(options["wall_energy"]))
    flow = etd.GradientFlow(u, **options, mobility=2, wall_mobility=friction and {side: friction})
    solver, step, states, energies = flow.problem.build_solver(etd.ETDRK4), 1e-8, [], []
    for _ in range(3):
        solver.step(step)
        states.append(u.copy())
        energies.append(scalar(flow.energy))
    rate = ((states[2] - states[0]) / (2 * step)).evaluate()
    square = lambda x: np.conj(x) @ x if x.tensorsig else np.conj(x) * x
    at_wall = rate(**{side[0]: "left" if side[1] == "-" else "right"})
    expected = scalar(d3.integ(square(rate))) / 2 + (scalar(d3.integ(square(at_wall))) / friction if friction else 0)
    assert (energies[2] - energies[0]) / (2 * step) == pytest.approx(-expected.real, rel=1e-6)
    assert "Dedalus" not in solver.timestepper.rhs.description and not warnings_logged()


def test_a_conserved_flow_dissipates_in_the_bulk_and_at_the_wall():
    c = rough(box := etd.Box((8, 12), (9, 7), boundary=LAYER), "c")
    walls = {"wall_energy": {"y-": c**3}, "wall_mobility": {"y-": 0.7}, "wall_values": {"y+": {c: 0.2}}}
    flow = etd.GradientFlow(c, quadratic=slopes(c), nonlinear=well(c), conserved=True, mobility=1.2 - c**2, **walls)
    solver, step, mass, records = flow.problem.build_solver(etd.ETDRK4), 1e-7, scalar(box.integ(c)), []
    for _ in range(3):
        solver.step(step)
        bulk = d3.integ(d3.Grid(1.2 - c**2) * 2 * slopes(next(x for x in solver.state if x.name == "mu_c")))
        records.append((scalar(flow.energy), c(y=0).evaluate().copy(), scalar(bulk)))
    wall = scalar(d3.integ(((records[2][1] - records[0][1]) / (2 * step)) ** 2)) / 0.7
    assert (records[2][0] - records[0][0]) / (2 * step) == pytest.approx(-records[1][2] - wall, rel=1e-5)
    assert scalar(box.integ(c)) == pytest.approx(mass, abs=1e-13) and box.values(c(y=7)) == pytest.approx(0.2)


def test_round_off_in_the_multiplier_of_a_fixed_value_is_no_cause_for_a_warning(tmp_path, warnings_logged):
    box = etd.Box((96,), 40, boundary="wall")
    c = box.field("c", lambda x: -0.2 + 0.1 * np.cos(x) - 0.8 * np.exp(x - 40))
    walls = {"wall_mobility": {"x-": 1}, "wall_values": {"x+": {c: -1}}}
    flow = etd.GradientFlow(c, quadratic=slopes(c), nonlinear=well(c), conserved=True, mobility=1.3 - c**2, **walls)
    solver = flow.problem.build_solver(etd.ETDMS4)
    etd.evolve(solver, etd.Adaptive(solver, energy=flow), stop_time=30, output=tmp_path, snapshots=10, progress=False)
    assert box.values(c(x=40)) == pytest.approx(-1) and not warnings_logged()


def test_a_wall_relaxes_at_its_mobility():
    """cos(k(1 − x)) decays at the rate k², where tan k = −k/Γ."""
    box, k = etd.Box((16,), 1, boundary="wall"), brentq(lambda k: np.tan(k) + k / 3, 1.6, 3.1)
    u = box.field("u", lambda x: np.cos(k * (1 - x)))
    etd.GradientFlow(u, quadratic=slopes(u), nonlinear=0, wall_mobility={"x-": 3}).problem.build_solver(
        etd.ETDMS2
    ).step(0.1)
    np.testing.assert_allclose(box.values(u), np.exp(-0.1 * k**2) * np.cos(k * (1 - box.grids[0])), atol=1e-10)


def test_a_free_beam_has_no_spurious_modes(warnings_logged):
    """Its slowest bending mode has cos k cosh k = 1. Rigid motions stay, and nothing grows."""
    box, k = etd.Box((96,), 1, boundary="wall"), brentq(lambda k: np.cos(k) * np.cosh(k) - 1, 4, 5)
    u = rough(box, "u")
    flow = etd.GradientFlow(u, quadratic=d3.lap(u) ** 2 / 2, nonlinear=0)
    solver, energies = flow.problem.build_solver(etd.ETDMS2), []
    march(solver, np.logspace(-14, -3, 12))  # The fastest mode has a rate of 1e15.
    for _ in range(2):
        solver.step(0.008)
        energies.append(scalar(flow.energy))
    assert np.log(energies[0] / energies[1]) / 0.016 == pytest.approx(k**4, rel=1e-6) and not warnings_logged()


def test_a_fixed_norm_between_fixed_values_gives_the_ground_state():
    box = etd.Box((24,), 10, boundary="wall", dtype=complex)
    psi = box.field("psi", lambda x: x * (10 - x) * np.exp(0.3j * x))
    norm, walls = box.integ(abs(psi) ** 2), {"x-": {psi: 0}, "x+": {psi: 0}}
    kinetic, first = np.conj(d3.grad(psi)) @ d3.grad(psi) / 2, scalar(norm)
    flow = etd.GradientFlow(psi, quadratic=kinetic, nonlinear=0, constraints=norm, wall_values=walls)
    relax(flow, 100)
    assert scalar(flow.energy) / first == pytest.approx(np.pi**2 / 200, rel=1e-9)


def test_a_fixed_volume_leaves_a_fixed_value_as_it_is():
    """u = 1 + 6x(1 − x) has the least ∫ u′² among those with the mean 2 that are 1 at both walls."""
    box = etd.Box((16,), 1, boundary="wall")
    u = box.field("u", lambda x: 1 + np.pi / 2 * np.sin(np.pi * x))
    walls = {"x-": {u: 1}, "x+": {u: 1}}
    relax(etd.GradientFlow(u, quadratic=slopes(u), nonlinear=0, constraints=box.integ(u), wall_values=walls), 1)
    np.testing.assert_allclose(box.values(u), 1 + 6 * box.grids[0] * (1 - box.grids[0]), atol=1e-8)


@pytest.mark.parametrize("fixed", [False, True])
def test_a_potential_stays_at_equilibrium(fixed):
    """With Δφ = −c, the charge cos y decays at the rate 2. Electrodes add a harmonic part."""
    box = etd.Box((8, 24), (2 * np.pi, np.pi), boundary=LAYER)
    c, phi = box.field("c", lambda x, y: np.cos(y)), box.field("phi")
    walls = (
        {"y-": {phi: lambda x: np.cos(x) + 1}, "y+": {phi: lambda x, y: np.exp(-y) * np.cos(x) - 1}} if fixed else None
    )
    options = {"mobility": [1, np.inf], "conserved": [True, False], "wall_values": walls}
    flow = etd.GradientFlow([c, phi], quadratic=c**2 / 2 + c * phi - slopes(phi), nonlinear=0, **options)
    (x, y), time = box.grids, 1e-12 if fixed else 0.3
    flow.problem.build_solver(etd.ETDMS2).step(time)
    np.testing.assert_allclose(
        box.values(phi), np.exp(-2 * time) * np.cos(y) + fixed * np.exp(-y) * np.cos(x), atol=1e-8
    )


def pinned_drop(directory, stops=10**6):
    box = etd.Box((16, 16), 12, boundary=("no-flux", "wall"))
    c = box.field("c", lambda x, y: np.tanh((6 - np.hypot(x, y)) / 2**0.5))
    walls = {"wall_energy": {"y-": -0.3 * (c - c**3 / 3)}, "wall_mobility": {"y-": 2}, "wall_values": {"y+": {c: -1}}}
    flow = etd.GradientFlow(c, quadratic=slopes(c), nonlinear=well(c), constraints=box.integ(c), **walls)
    solver = flow.problem.build_solver(etd.ETDMS4)
    solver.stop_iteration, control = stops, etd.Adaptive(solver, energy=flow, implicit=True)
    etd.evolve(solver, control, stop_time=10, output=directory, resume=True, snapshots=2, progress=False)
    return box.values(c), solver.timestepper.rhs.description


def test_ranks_and_checkpoints_change_nothing(tmp_path, on_ranks):
    whole, _ = pinned_drop(tmp_path / "whole")
    pinned_drop(tmp_path / "parts", 30)
    np.testing.assert_array_equal(pinned_drop(tmp_path / "parts")[0], whole)
    values, description = on_ranks(2, pinned_drop, str(tmp_path / "ranks"))[1]
    np.testing.assert_allclose(values, whole, atol=1e-5)
    assert description.startswith("compiled")


def shared_wall_axis():
    with pytest.raises(ValueError, match=r"Order the axes as \('periodic', 'wall'\)"):
        etd.Box((8, 8), 1, boundary=("wall", "periodic"))


def test_what_cannot_work_is_refused(on_ranks):
    on_ranks(2, shared_wall_axis)
    with pytest.raises(ValueError, match=r"Only one axis .* \('no-flux', 'wall'\)"):
        etd.Box((8, 8), 1, boundary="wall")
    u = etd.Box((8, 8), 1, boundary=LAYER).field("u")
    for options, message in [
        ({"temperature": 1}, "temperature does not go with"),
        ({"wall_energy": {"x-": u}}, "Its walls are 'y-' and 'y\\+'"),
        ({"wall_energy": u}, "must be a dict by side"),
        ({"wall_energy": {"y-": d3.grad(u)}}, "must be a scalar"),
        ({"wall_values": {"y-": 1}}, "dict from fields"),
        ({"wall_values": {"y-": {u: u**2}}}, "not hold the flow's fields"),
        ({"wall_mobility": {"y-": 0}}, "wall_mobility"),
        ({"wall_energy": {"y-": slopes(u)}}, "more conditions at a wall"),
    ]:
        with pytest.raises(ValueError, match=message):
            etd.GradientFlow(u, quadratic=slopes(u), nonlinear=0, **options)
    with pytest.raises(etd.UnsupportedProblemError, match="fractional_laplacian needs Fourier"):
        etd.models.OhtaKawasaki(shape=(8, 8), boundary=LAYER)


@pytest.mark.parametrize("name", ["NSS", "PhaseFieldCrystal", "GrossPitaevskii", "ThinFilm"])
def test_a_model_descends_between_walls(name, warnings_logged):
    model = getattr(etd.models, name)(shape=(12, 12), length=10, boundary=LAYER)
    first = scalar(model.energy)
    relax(model, 1)
    assert scalar(model.energy).real < first.real and not warnings_logged()
    if model.conserved:
        assert scalar(d3.integ(model.u)) == pytest.approx(100 * model.mean, rel=1e-13)


@pytest.mark.parametrize("points", ["Chebyshev", "snapshot"])
def test_the_command_starts_from_a_file(points, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exact, x = lambda x, y: np.sin(np.pi * x) * (1 + y**3) / 4, np.arange(8) / 4
    y = (1 - np.cos(np.pi * np.arange(9) / 8)) / 2 if points == "Chebyshev" else np.linspace(0, 1, 9)
    np.savez("start.npz", x=x, y=y, u=exact(x[:, None], y))
    command = "run cahn-hilliard --boundary periodic,wall --set length=2x1 --stop-time 1e-14 --snapshots 1 --resolution"
    start = "start.npz"
    if points == "snapshot":
        assert main([*command.split(), "8x10", "--initial", start, "--output", "first"]) == 0
        start = "first/snapshots/snapshots_s1.h5"
    assert main([*command.split(), "8x12", "--initial", start, "--output", "second"]) == 0
    model = etd.models.CahnHilliard(shape=(8, 12), length=(2, 1), boundary=LAYER)
    etd.load_checkpoint(model.problem.build_solver(etd.ETDMS4), "second/checkpoint.h5")
    np.testing.assert_allclose(model.box.values(model.u), exact(*model.box.grids), atol=1e-7)
