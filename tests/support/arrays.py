"""Equations on plain arrays, for the parts that know nothing of Dedalus."""

import numpy as np
from mpi4py import MPI

from dedalus_etdms.numerics.norms import CoefficientSquares, Expansion
from dedalus_etdms.numerics.spectrum import StateSpectrum
from dedalus_etdms.parallel.ranks import Ranks
from dedalus_etdms.propagators import DiagonalPropagator
from dedalus_etdms.propagators.systems import DiagonalSystem
from dedalus_etdms.stepping.equation import Equation, Variable
from dedalus_etdms.stepping.integrator import Integrator


class FunctionRightSide:
    volatile = reads_algebraic = depends_on_time = False

    def __init__(self, function):
        self.function, self.evaluations = function, 0

    def evaluate(self, state, time, out):
        self.evaluations += 1
        out[:] = self.function(state, time)

    def linearize(self, state, time, values, once=False):
        state, values = state.copy(), values.copy()

        def multiply(direction, out):
            step = 1e-7 / (abs(direction).max() or 1)
            self.evaluate(state + step * direction, time, out)
            out[:] = (out - values) / step

        return multiply

    def confine(self, earliest, latest):
        assert -earliest == latest == np.inf

    def scalars(self):
        return {}


def integrator_for(rates, function, start, method, *arguments):
    """For u′ + rates u = function(u, t)."""
    size = len(rates)
    propagator = DiagonalPropagator(DiagonalSystem(np.ones(size), np.array(rates, float), None, np.arange(size)), None)
    norm = CoefficientSquares([Expansion(slice(0, size), 1, np.ones(size) / size, np.zeros(size))], float)
    variables = [Variable("u", slice(0, size), True)]
    spectrum = StateSpectrum(np.arange(size) ** 2.0, np.zeros(size, int), 1, (-1.0) ** (np.arange(size) // 2))
    equation = Equation(
        propagator,
        FunctionRightSide(function),
        variables,
        [slice(0, size)],
        float,
        Ranks(MPI.COMM_SELF),
        lambda: norm,
        lambda: spectrum,
    )
    integrator = Integrator(equation, method(equation, *arguments))
    integrator.state[:] = start
    return integrator


def take(integrator, sizes):
    for size in sizes:
        step = integrator.propose_unchecked(size)
        integrator.commit(step)
    return step
