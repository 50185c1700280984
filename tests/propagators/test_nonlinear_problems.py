"""Nonlinear problems with walls, pressures and curved domains."""

from functools import partial

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support import walls
from tests.support.problems import (
    grid,
    largest_rise,
    march,
    measured_order,
    relative_error,
    run_to,
    scalar,
    wandering_steps,
)

FLUIDS = {
    "no-slip": walls.rayleigh_benard,
    "stress-free": partial(walls.rayleigh_benard, stress_free=True),
    "shear": walls.shear_flow,
    "shallow water": walls.shallow_water,
    "annulus": partial(walls.curved_convection, dimension=2),
    "shell": partial(walls.curved_convection, dimension=3),
    "ball": walls.ball_convection,
}


@pytest.mark.parametrize("name", FLUIDS)
def test_agrees_with_rk443(name, warnings_logged):
    ours, stock = FLUIDS[name](etd.ETDMS4), FLUIDS[name](d3.RK443)
    march(ours, [0.005, 0.004, 0.006] * 4)
    march(stock, [0.002] * 30)
    for a, b, tolerance in zip(ours.state, stock.state, (1e-6, 1e-6, 1e-4)):  # RK443's pressure is of lower order.
        assert relative_error(grid(a), grid(b)) < tolerance
    assert not warnings_logged()
    if name == "shear":
        assert ours.timestepper.propagator.description == "block propagator"
        assert ours.timestepper.rhs.description.startswith("compiled")


def test_constraints_hold_as_tightly_as_with_sbdf2():
    residuals = []
    for scheme in (etd.ETDMS3, d3.SBDF2):
        solver = walls.rayleigh_benard(scheme)
        march(solver, [0.02] * 20)
        constraints = [eq for eq in solver.problem.equations if not eq["M"]]
        residuals.append(max(abs(eq["eqn"].evaluate()["c"]).max() for eq in constraints))
    assert residuals[0] < max(3 * residuals[1], 1e-14)


def forced_cahn_hilliard(scheme):
    """In (c, μ) form, with a right side that reads μ, and solved by c = cos(3t) cos(πz)/2."""
    names = walls.interval(24, dealias=2)
    names.update(tau3=names["dist"].Field(), tau4=names["dist"].Field())
    names["f"]["g"] = names["u"]["g"] = np.cos(np.pi * names["z"]) / 2
    c = names["c"] = np.cos(3 * names["t"]) * names["f"]
    mu = names["mu"] = c**3 + np.pi**2 * c
    equations = [
        "dt(u) - dz(dz(v))/50 + lift(tau3, -1, 2) + lift(tau4, -2, 2) = -3*sin(3*t)*f - dz(dz(mu))/50 + (v*u - mu*c)/9",
        "v + uzz = u**3",
        *[f"{flux}(z={z}) = 0" for flux in ("uz", "dz(v)") for z in (0, 1)],
    ]
    return walls.build(names, "u v tau1 tau2 tau3 tau4", equations, scheme), (c, mu)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_order_of_differential_and_algebraic_variables(order):
    def errors_with(steps):
        solver, exact = forced_cahn_hilliard(etd.ETDMS(order))
        errors = []
        for step in steps:
            solver.step(step)
            errors.append([abs(grid(field) - grid(value)).max() for field, value in zip(solver.state, exact)])
        return np.max(errors, axis=0)

    np.testing.assert_allclose(measured_order(errors_with, 50, 1, spread=0.1), order, atol=0.25)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_order_of_velocity_and_pressure(order):
    spun_up = walls.rayleigh_benard(etd.ETDMS3)
    march(spun_up, [0.05] * 20)  # A start from rest is not smooth in time at the walls.
    fields = []
    for count in (24, 48, 96):
        solver = walls.rayleigh_benard(etd.ETDMS(order))
        for field, start in zip(solver.state, spun_up.state):
            field["c"] = start["c"]
        march(solver, [0.8 / count] * count)
        fields.append([grid(field) for field in solver.state[:3]])
    for coarse, middle, fine in zip(*fields):
        assert np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)) == pytest.approx(
            order, abs=0.25
        )


@pytest.mark.parametrize("form", ["mixed", "fourth-order"])
def test_cahn_hilliard_energy_falls(form, warnings_logged):
    solver = walls.cahn_hilliard(etd.ETDMS3, form)
    energy, mass = walls.cahn_hilliard_energy(solver), d3.integ(solver.state[0])
    records = [(scalar(energy), scalar(mass))]
    run_to(0.2, etd.Adaptive(solver, rtol=1e-3), lambda: records.append((scalar(energy), scalar(mass))))
    energies, masses = np.transpose(records)
    assert (np.diff(energies) < 0).all() and energies[-1] < 0.8 * energies[0] and not warnings_logged()
    assert form != "mixed" or np.ptp(masses) < 1e-10


@pytest.mark.parametrize("form", ["mixed", "fourth-order"])
def test_modified_energy_between_walls(form):
    stabilizer = etd.DupontDouglas(epsilon=0.01, lipschitz=2, beta=0.5, gamma=0.5, max_ratio=2)
    solver = walls.cahn_hilliard(etd.ETDMS(2, regularization=stabilizer), form, shape=(8, 24))
    modified = etd.ModifiedEnergy(solver, walls.cahn_hilliard_energy(solver), conserved=True)
    assert largest_rise(solver, modified, wandering_steps(12, 2, low=0.01)) < 0


def test_modified_energy_of_one_mode_between_walls():
    names = walls.interval()
    stabilizer = etd.DupontDouglas(epsilon=1, lipschitz=1, beta=0.5, gamma=0.5, max_ratio=1, A=0)
    solver = walls.build(
        names, "u tau1 tau2", ["dt(u) - uzz = 0", "uz(z=0) = 0", "uz(z=1) = 0"], etd.ETDMS(2, regularization=stabilizer)
    )
    names["u"]["g"] = np.cos(np.pi * names["z"])
    plain, conserved = (etd.ModifiedEnergy(solver, d3.integ(names["u"]), conserved=flag) for flag in (False, True))
    solver.step(0.1)
    integral = np.pi**2 / 4 * (1 - np.exp(-0.2 * np.pi**2))
    expected = (1 + (2 + np.sqrt(3)) / 6 * 0.01 * np.pi**2) * integral / (2 * np.sqrt(3) + 2)
    assert [plain.value(), conserved.value()] == pytest.approx([expected, expected / np.pi**2], rel=1e-7)


def test_spurious_tau_modes_are_tamed(warnings_logged):
    runs = [walls.cahn_hilliard(x, "fourth-order", lift_basis=4, shape=(8, 32)) for x in (etd.ETDMS3, d3.RK443)]
    for solver in runs:
        march(solver, [2e-4] * 50)
    assert relative_error(*(grid(solver.state[0]) for solver in runs)) < 1e-5
    assert sum("spurious" in message and "(c, μ) form" in message for message in warnings_logged()) == 1


def adaptive_runs():
    results = {}
    for name in ("no-slip", "shear", "ball"):
        solver = FLUIDS[name](etd.ETDMS3)
        steps = run_to(0.05, etd.Adaptive(solver, rtol=1e-3, atol=1e-6, initial_dt=0.002))
        results[name] = steps, [grid(field) for field in solver.state[:3]]
    return results


def test_ranks_agree(on_ranks):
    serial = adaptive_runs()
    for name, (steps, fields) in on_ranks(2, adaptive_runs)[1].items():
        np.testing.assert_array_equal(steps, serial[name][0])
        assert max(map(relative_error, fields, serial[name][1])) < 1e-11
