"""GMRES and Newton's method, against NumPy's and SciPy's solvers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import fsolve

from dedalus_etdms.numerics.krylov import Gmres
from dedalus_etdms.numerics.newton import Experience, NewtonKrylov
from dedalus_etdms.parallel.ranks import Ranks

RANKS = Ranks(MPI.COMM_SELF)


def ill_conditioned(seed, size, decades):
    generator = np.random.default_rng(seed)
    vectors = np.eye(size) + generator.normal(size=(size, size)) / (3 * size**0.5)
    return vectors * np.logspace(-decades, 0, size) @ np.linalg.inv(vectors), generator.normal(size=size)


@settings(max_examples=20)
@given(seed=st.integers(0, 99), size=st.integers(1, 90), decades=st.floats(0, 3), length=st.sampled_from([25, 100]))
def test_gmres_bounds_the_error_and_not_only_the_residual(seed, size, decades, length):
    matrix, exact = ill_conditioned(seed, size, decades)
    multiply = lambda vector, out: np.dot(matrix, vector, out)
    solved = Gmres(size, RANKS, length).solve(multiply, matrix @ exact, 1e-6, 0, 5000, 1)
    assert solved.converged and np.linalg.norm(solved.solution - exact) < 1e-5


def test_gmres_says_when_it_fails():
    for matrix in (np.diag([1.0, 0]), np.full((2, 2), np.nan)):
        multiply = lambda vector, out, matrix=matrix: np.dot(matrix, vector, out)
        assert not Gmres(2, RANKS, 5).solve(multiply, np.array([0.0, 1]), 1e-6, 0, 50, 1).converged


class Cubic:
    """x = g(x) means A x + x³ = b."""

    def __init__(self, matrix, right_side):
        self.matrix, self.right_side, self.products = matrix, right_side, 0

    def image(self, point, out):
        out[:] = point - (self.matrix @ point + point**3 - self.right_side)

    def derivative(self, point):
        jacobian = np.eye(len(point)) - self.matrix - np.diag(3 * point**2)

        def multiply(vector, out):
            self.products += 1
            np.dot(jacobian, vector, out)

        return multiply


def test_newton_inverts_a_small_system_once_that_is_the_cheaper():
    matrix, point = ill_conditioned(0, 60, 3)
    point /= 100
    newton, experience, counts = NewtonKrylov([slice(0, 60)], float, RANKS), Experience(), []
    for right_side in np.outer(1 + np.arange(1, 9) / 100, matrix @ point + point**3):
        problem = Cubic(matrix, right_side)
        exact = fsolve(lambda x, b=right_side: matrix @ x + x**3 - b, point, xtol=1e-12)
        converged, experience = newton.solve(problem, point, np.ones(1), lambda _: 1e-9, experience)
        assert converged and point == pytest.approx(exact, abs=1e-8)
        counts.append(problem.products)
    assert experience.inverse is not None and counts[-1] < counts[0] / 3
