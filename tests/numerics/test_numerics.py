"""The φ functions, the interpolant and the theorem's constants, against mpmath, SciPy and published values."""

import math

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import dedalus_etdms as etd
from dedalus_etdms.numerics.energy_theorem import extrapolation_constants, theorem_constants
from dedalus_etdms.numerics.lagrange import growing_nodes, interpolant
from dedalus_etdms.numerics.phi import matrix_phi, phi


def assert_phi_matches(z, highest):
    with mpmath.workdps(60):
        for j, value in enumerate(phi(np.array([z]), highest)[:, 0]):
            x = mpmath.mpmathify(z)
            if abs(z) < 1:
                exact = mpmath.fsum(x**m / mpmath.factorial(m + j) for m in range(60))
            else:
                exact = (mpmath.exp(x) - mpmath.fsum(x**m / mpmath.factorial(m) for m in range(j))) / x**j
            assert abs(value - exact) <= 1e-13 * abs(exact) + 1e-300, (z, j)


@pytest.mark.parametrize("highest", [1, 2, 7, 13])
def test_phi_on_rays(highest):
    sizes = [0, 1e-300, 1e-12, 1e-4, 0.3, 0.999, 1, 2, 2 * np.pi, 4.5, 6.99, 7, 12.9, 13, 40, 700, 1e6, 1e12]
    for size in sizes:
        for z in [-size * 1.0, size * 1.0, size * 1j, *(size * np.exp(1j * np.linspace(0.1, 6.2, 9)))]:
            if np.real(z) < 709:
                assert_phi_matches(z, highest)


@given(st.floats(-14, 12), st.floats(0, 2 * np.pi), st.integers(1, 10))
def test_phi_anywhere(exponent, angle, highest):
    z = 10**exponent * np.exp(1j * angle)
    assert_phi_matches(z if z.real < 709 else -z, highest)


@pytest.mark.parametrize("scale", [0, 1e-6, 1, 30])
def test_matrix_phi_of_a_jordan_block(scale):
    z = scale * np.array([[-1 + 2j, 1, 0], [0, -1 + 2j, 1], [0, 0, -1 + 2j]])
    augmented = np.eye(12, k=3, dtype=complex)
    augmented[:3, :3] = z
    exact = scipy.linalg.expm(augmented)[:3].reshape(3, 4, 3).swapaxes(0, 1)
    np.testing.assert_allclose(matrix_phi(z[None], 3)[:, 0], exact, atol=1e-14)


@given(st.lists(st.floats(0.3, 3), max_size=5))
def test_interpolant_takes_the_values(gaps):
    nodes = (0.0, *(-np.cumsum(gaps)).tolist())
    powers = np.array([[node**j / math.factorial(j) for j in range(len(nodes))] for node in nodes])
    np.testing.assert_allclose(powers @ interpolant(nodes).taylor, np.eye(len(nodes)), atol=1e-8)


@pytest.mark.parametrize(
    ("ratio", "values"),
    [
        (1, [1, (2 + np.sqrt(3)) / 6, 2.58060, 42.6297, 2843.23]),
        (1.2, [1, 0.716410, 5.23545, 345.840, 318944]),
        (1.5, [1, 0.870513, 14.8730, 8744.98, 5.46166e8]),
    ],
)
@pytest.mark.parametrize("exponent", [0, 0.5])
def test_constants_for_equal_exponents(ratio, values, exponent):
    for lipschitz in (1, 3):
        stabilizer = etd.DupontDouglas(epsilon=1, lipschitz=lipschitz, beta=exponent, gamma=exponent, max_ratio=ratio)
        for order, value in enumerate(values, start=1):
            assert stabilizer.coefficient(order) == pytest.approx(value * lipschitz**order, rel=2e-6)
            assert stabilizer.power(order) == exponent * order


@pytest.mark.parametrize(("order", "beta", "gamma"), [(2, 0.3, 0.6), (3, 0.7, 0.2), (4, 0.1, 0.5)])
def test_unequal_exponents_give_the_least_of_the_papers_coefficients(order, beta, gamma):
    stabilizer = etd.DupontDouglas(epsilon=1, lipschitz=2, beta=beta, gamma=gamma, max_ratio=1, tau=1)
    total = 2 * extrapolation_constants(growing_nodes(order, 1)).sum()
    b, g = beta / stabilizer.power(order), gamma / stabilizer.power(order)
    share = np.linspace(0, 1, 200001)[1:-1]
    hat, tilde = (2 / total * share / (1 - b)) ** (1 - b), (2 / total * (1 - share) / (1 - g)) ** (1 - g)
    candidates = total * (b / 2 * hat ** (-1 / b) + g / 2 * tilde ** (-1 / g))
    assert stabilizer.coefficient(order) == pytest.approx(candidates.min(), rel=1e-7)


@given(
    st.integers(2, 5), st.sampled_from([(0, 0), (0, 1), (1, 0), (0, 0.4), (0.2, 0.7), (0.7, 0.2)]), st.floats(0.1, 9)
)
def test_constants_bound_the_product_in_the_proof(order, exponents, lipschitz):
    """τ λ^(β/2) μ^(γ/2) x y is at most what the constants leave for the modes λ and μ, at τ = 1."""
    beta, gamma = exponents
    A, C3, C4, sums = theorem_constants(order, lipschitz, beta, gamma, 1.25, True)
    budget, p = 1 / (lipschitz * sums[0]), (beta + gamma) * order / 2
    modes = np.logspace(-12, 12, 500)
    present = (budget - C3 + max(A * budget - C4, 0) * modes**p) / modes**beta
    past = (C3 + C4 * modes**p) / modes**gamma
    assert 4 * present.min() * past.min() >= 1 - 1e-9


@pytest.mark.parametrize(("beta", "gamma"), [(0.5, 0.5), (0, 1), (0.2, 0.7), (0.7, 0.2), (1, 0)])
def test_no_admissible_history_passes_the_constants(beta, gamma):
    generator = np.random.default_rng(0)
    for order in (2, 3, 5):
        bounds = -np.diff([*theorem_constants(order, 1, beta, gamma, 1.5, False).sums, 0])
        for _ in range(300):
            steps = np.cumprod([1, *np.exp(generator.exponential(0.5, order - 1)) / 1.5])
            stars = extrapolation_constants((0.0, *(-np.cumsum(steps[1:])).tolist()))
            assert (stars * steps ** (beta / (beta + gamma) - 0.5) <= bounds * (1 + 1e-12)).all()
