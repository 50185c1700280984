"""Barriers against quadratures and the radial equation."""

import os
import signal

import dedalus.public as d3
import numpy as np
import pytest
from pytest import approx

import dedalus_etdms as etd
from dedalus_etdms.landscape.strings import String
from tests.support.landscapes import TiltedWell, value_of


def test_a_nucleus_on_a_line_in_both_directions(tmp_path):
    well = TiltedWell((96,), 30)
    low, high = well.equilibrium(-1), well.equilibrium(1)
    path = etd.transition_path(well.solver, low, high, energy=well.flow, images=9)
    assert path.barrier == approx(well.barrier_on_a_line(), rel=1e-8) and well.box.values(well.u) == approx(well.high)
    top = np.argmax(path.energies)
    assert (np.diff(path.energies[: top + 1]) > 0).all() and (np.diff(path.energies[top:]) < 0).all()
    for n, energy in enumerate(path.energies):
        path.assign(n)
        assert value_of(well.flow.energy) == approx(energy)
    path.saddle.assign()
    assert (
        value_of(well.flow.energy) == approx(path.energies[top]) and etd.stability(well.solver, count=2).unstable == 1
    )
    back = etd.transition_path(well.solver, high, low, energy=well.flow.energy, images=5)
    assert back.barrier == approx(path.energies[top] - path.energies[-1]) and back.energies[0] == path.energies[-1]
    path.plot(tmp_path / "new" / "path.png")
    assert (tmp_path / "new" / "path.png").stat().st_size > 5000


def nucleus_in_a_plane(boundary, length):
    return TiltedWell((int(2 * length),) * 2, length, boundary=boundary).path(images=8).barrier


def test_the_lowest_pass_between_uniform_states(on_ranks):
    """It is a round nucleus, and a quarter of one in a corner."""
    radial = TiltedWell((4,), 1).barrier_in_a_plane()
    assert nucleus_in_a_plane("periodic", 24) == approx(radial, rel=1e-5)
    assert on_ranks(2, nucleus_in_a_plane, "no-flux", 12) == [approx(radial / 4, rel=1e-5)] * 2


def test_a_nucleus_sits_on_the_wall_that_it_wets():
    box = etd.Box((40,), 16, boundary="wall")
    u, barriers = box.field("u"), []
    for side in ("x-", "x+"):
        densities = {"quadratic": d3.grad(u) @ d3.grad(u) / 2, "nonlinear": (u**2 - 1) ** 2 / 4 - u / 10}
        flow = etd.GradientFlow(u, **densities, wall_energy={side: -0.2 * (u - u**3 / 3)})
        solver, ends = flow.problem.build_solver(etd.ETDMS2), []
        for guess in (-1, 1):
            box.assign(u, guess)
            ends.append(etd.find_equilibrium(solver))
        path = etd.transition_path(solver, *ends, energy=flow, images=6)
        path.saddle.assign()
        barriers.append(path.barrier)
        assert np.argmax(box.values(u)) == (0 if side == "x-" else 39)
    assert barriers[0] == approx(barriers[1]) and barriers[0] < TiltedWell((4,), 1, 0.1).barrier_on_a_line() / 2


def test_a_nucleus_sits_on_a_defect_that_leaves_both_ends_uniform():
    box = etd.Box((32, 32), 20, boundary="no-flux")
    u = box.field("u", -1)
    drive = box.field("drive", lambda x, y: 0.15 + 0.6 * np.exp(-((x - 9) ** 2 + (y - 11) ** 2) / 25))
    densities = {"quadratic": d3.grad(u) @ d3.grad(u) / 2, "nonlinear": (u**2 - 1) ** 2 / 4 - drive * (u - u**3 / 3)}
    solver = (flow := etd.GradientFlow(u, **densities)).problem.build_solver(etd.ETDMS2)
    start = etd.find_equilibrium(solver)
    box.assign(u, 1)
    etd.transition_path(solver, start, etd.find_equilibrium(solver), energy=flow, images=6).saddle.assign()
    i, j = np.unravel_index(np.argmax(box.values(u)), box.shape)
    assert [box.grids[0].flat[i], box.grids[1].flat[j]] == approx([9, 11], abs=0.5)


@pytest.mark.parametrize("length", [15, 40])
def test_a_flat_pass_is_as_high_as_one_interface(length):
    path = TiltedWell((4 * length,), length, tilt=0, boundary="no-flux").path(images=6)
    assert path.barrier == approx(8**0.5 / 3, rel=1e-6) and path.saddle.residual < 1e-8


def test_images_whose_fronts_lie_far_apart_make_no_false_pass():
    well = TiltedWell((1024,), 400, tilt=0.03)
    path = well.path()
    assert path.barrier == approx(well.barrier_on_a_line(), rel=1e-6) and path.evaluations < 30000


def test_ends_are_stable_though_the_left_side_grows():
    """Rolls lose a wavelength, as they would by themselves beyond Eckhaus's limit."""
    model, ends = etd.models.SwiftHohenberg(shape=(64,), length=10 * np.pi, r=0.8), []
    solver = model.problem.build_solver(etd.ETDMS2)
    for wavenumber in (1.2, 1):
        model.box.assign(model.u, np.cos(wavenumber * model.box.grids[0]))
        ends.append(etd.find_equilibrium(solver))
    path = etd.transition_path(solver, *ends, energy=model, images=6)
    path.saddle.assign()
    assert path.barrier > 0 and etd.stability(solver, count=3).unstable == 1


def test_a_conserved_path_keeps_its_mass():
    well = TiltedWell((48,), 20, tilt=0, conserved=True, boundary="no-flux")
    drop = well.equilibrium(lambda x: np.tanh((3.5 - x) / 2**0.5), unstable=0)
    mean = value_of(d3.ave(well.u))
    with pytest.raises(ValueError, match="differ in what the flow conserves"):
        etd.transition_path(well.solver, well.equilibrium(mean - 0.01), drop, energy=well.flow)
    path = etd.transition_path(well.solver, well.equilibrium(mean), drop, energy=well.flow, images=7)
    for n in range(7):
        path.assign(n)
        assert value_of(d3.ave(well.u)) == approx(mean, abs=1e-13)
    path.saddle.assign()
    assert path.barrier > 0 and np.ptp(well.box.values(well.flow.variation(well.u))) < 1e-8


def test_a_cap_on_a_sphere():
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=np.float64)
    u, depth = (
        dist.Field(name="u", bases=d3.SphereBasis(coords, (32, 16), np.float64, radius=2, dealias=2)),
        dist.Field(),
    )
    depth["g"] = 1
    flow = etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u) / 2, nonlinear=depth * (u**2 - 1) ** 2 / 4)
    solver, ends = flow.problem.build_solver(etd.ETDMS2), []
    for guess in (-1, 1):
        u["g"] = guess
        ends.append(etd.find_equilibrium(solver))
    etd.transition_path(solver, *ends, energy=flow, images=6).saddle.assign()
    # By symmetry the interface is a great circle, which can turn in two ways.
    assert value_of(d3.ave(u)) == approx(0, abs=1e-8) and value_of(d3.ave(u**2)) > 0.1
    assert np.sign(etd.stability(solver, count=4).rates.real.round(7)).tolist() == [1, 0, 0, -1]
    # It fades where the well is as deep as the eigenvalue 2/R² of the Laplacian.
    branch = etd.continuation(solver, depth, bounds=(0.4, 1), downwards=True)
    assert branch.bifurcations == approx([0.5], abs=1e-9)


def test_ends_that_do_not_fit():
    well, other = TiltedWell((8,), 4), TiltedWell((8,), 4)
    start, rough = well.equilibrium(-1), well.equilibrium(1, tolerance=0.5)
    for end, message in (
        (start, "same state"),
        (other.equilibrium(1), "for this solver"),
        (rough, "not an equilibrium"),
        (well.equilibrium(-0.3), "end is unstable"),
    ):
        with pytest.raises(ValueError, match=message):
            etd.transition_path(well.solver, start, end, energy=well.flow)


def test_ctrl_c_returns_the_path_so_far(monkeypatch, warnings_logged):
    iterate = String.iterate
    monkeypatch.setattr(String, "iterate", lambda self: (iterate(self), os.kill(os.getpid(), signal.SIGINT))[0])
    well = TiltedWell((48,), 20)
    path = well.path()
    assert not path.finished and path.saddle is None and "interrupted" in warnings_logged()[0]
    assert path.barrier > well.barrier_on_a_line() and len(path.energies) == 16
