"""The rule that no accepted step raises the energy."""

import dedalus.public as d3
import numpy as np
import pytest
import scipy.fft

import dedalus_etdms as etd
from tests.support.problems import (
    box,
    grid,
    nss_energy,
    relative_error,
    run_to,
    scalar_problem,
    solver_for,
    waves,
)


@pytest.mark.parametrize("guarded", [True, False])
def test_energy_guard_fires_and_holds(guarded):
    solver, u = waves(etd.ETDMS4, 64)
    energy = nss_energy(u, 0.005) if guarded else None
    control = etd.Adaptive(solver, rtol=1e-2, vary_order=False, implicit=False, energy=energy)
    k = 0.5 * np.fft.fftfreq(64, 1 / 64)
    energies = []

    def record():
        modes, half = scipy.fft.rfft2(grid(u)), k[:33]
        ux, uy, lap = (scipy.fft.irfft2(f * modes) for f in (1j * k[:, None], 1j * half, k[:, None] ** 2 + half**2))
        energies.append(np.mean(0.0025 * lap**2 - np.log1p(ux**2 + uy**2) / 2))

    run_to(100, control, record)
    assert (np.diff(energies) <= 1e-12 * np.abs(energies[1:])).all() == guarded
    assert (control.energy_rejections > 0) == guarded


@pytest.mark.parametrize(
    ("equation", "start"), [("dt(u) - lap(u) = 1", 1), ("dt(u) - lap(u) = 1", -1), ("dt(u) - u = 0", 1)]
)
@pytest.mark.parametrize("vary_order", [True, False])
def test_energy_of_another_flow(equation, start, vary_order):
    solver, u, _ = scalar_problem(equation, start=start)
    with pytest.raises(etd.EnergyRiseError, match="not a gradient flow"):
        run_to(5, etd.Adaptive(solver, energy=d3.integ(1 + u**2), vary_order=vary_order))
    assert solver.iteration < 1000


@pytest.mark.parametrize("start", [0.5, 1 + 1e-9])
def test_energy_guard_rests_at_an_equilibrium_of_energy_zero(start):
    solver, u, _ = scalar_problem("dt(u) - lap(u) + 2*u = 3*u - u**3", start=start)
    assert len(run_to(1e4, etd.Adaptive(solver, energy=d3.integ(u**4 / 4 - u**2 / 2 + 0.25)))) < 400
    np.testing.assert_allclose(grid(u), 1, atol=1e-7)


def test_the_guard_allows_for_round_off_in_an_energy_whose_terms_cancel():
    space = box((12, 12))
    u = space.field()
    solver = solver_for(space, [u], "dt(u) - lap(u) = u - u**3", etd.ETDMS4)
    u["g"] = 1 + 1e-7 * np.sin(space.x + 1) * np.cos(space.y)
    control = etd.Adaptive(solver, energy=d3.integ(d3.grad(u) @ d3.grad(u) / 2 + u**4 / 4 - u**2 / 2 + 1 / 4))
    assert etd.evolve(solver, control, stop_time=100, progress=False).finished and control.evaluations < 1000


@pytest.mark.parametrize("constrained", [False, True])
def test_the_guard_costs_little_while_a_callback_drives_the_energy(constrained):
    results = []
    for guarded in (False, True):
        space = etd.Box((16,), 6, dealias=2)
        u, potential = space.field("u", lambda x: 1 + np.cos(np.pi * x / 3) / 2), space.field("V")
        drive = lambda solver, s=space, v=potential: s.assign(v, lambda x: np.sin(np.pi * x / 3 + solver.sim_time))
        density = {"quadratic": d3.grad(u) @ d3.grad(u) / 2, "nonlinear": potential * u**2 + u**4}
        flow = etd.GradientFlow(u, **density, constraints=[space.integ(u**2)] * constrained)
        drive(solver := flow.problem.build_solver(etd.ETDMS4))
        control, solver.stop_iteration = etd.Adaptive(solver, rtol=1e-5, energy=flow if guarded else None), 1000
        assert etd.evolve(solver, control, stop_time=4, callback=drive, progress=False).finished
        results.append((control.evaluations, grid(u)))
    assert results[1][0] < 1.3 * results[0][0] and relative_error(results[1][1], results[0][1]) < 1e-4
