"""The energy theorem, and the integrals in its modified energy."""

import dedalus.public as d3
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support.problems import (
    box,
    film,
    largest_rise,
    nss_energy,
    nss_stabilizer,
    scalar,
    solver_for,
    wandering_steps,
)

STEPS = wandering_steps(70, 1.5, seed=3)


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("options", [{}, {"tau": 100}, {"A": 0}], ids=str)
def test_never_rises_unless_a_is_zero(order, options):
    assert min(STEPS) == 1e-3 and max(STEPS) == 100
    scheme = etd.ETDMS(order, regularization=nss_stabilizer(0.005, max_ratio=1.5, **options))
    solver, u = film(scheme, epsilon=0.005, length=4 * np.pi)
    rise = largest_rise(solver, etd.ModifiedEnergy(solver, nss_energy(u, 0.005)), STEPS)
    assert rise > 1e-3 if "A" in options else rise < 1e-13


@pytest.mark.parametrize("rate", [0.3, 1e7])
@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_against_the_closed_form_for_one_mode(rate, conserved, dtype):
    space = box((8, 8), dtype=dtype)
    u = space.field()
    stabilizer = etd.DupontDouglas(epsilon=rate / 25, lipschitz=1, beta=0.5, gamma=0.5, max_ratio=1, A=0.01)
    solver = solver_for(space, [u], f"dt(u) + {rate / 25}*lap(lap(u)) = 0", etd.ETDMS(2, regularization=stabilizer))
    u["g"] = np.sin(space.x + 2 * space.y)
    modified = etd.ModifiedEnergy(solver, d3.integ(u**2), mobility=3, conserved=conserved)
    solver.step(2)

    slowed = rate / (1 + 0.01 * 2**2 * 25)
    integral = 2 * np.pi**2 * slowed / 2 * (1 - np.exp(-4 * slowed)) / (5 if conserved else 1)
    C3 = 1 / (2 + 2 / np.sqrt(3))
    history = C3 * (1 + (2 + np.sqrt(3)) / 6 * 2**2 * 25) * integral / np.sqrt(3) / 3
    assert modified.value() == pytest.approx(scalar(d3.integ(u**2)).real + history, rel=1e-8)
    u["g"] = 1
    assert modified.value() == pytest.approx(4 * np.pi**2)


def test_needs_the_theorems_constants():
    for regularization in (None, etd.DupontDouglas(epsilon=0.1, A=1, p=1)):
        solver, u = film(etd.ETDMS(2, regularization=regularization))
        with pytest.raises(ValueError, match=r"regularization|lipschitz"):
            etd.ModifiedEnergy(solver, nss_energy(u, 0.1))
