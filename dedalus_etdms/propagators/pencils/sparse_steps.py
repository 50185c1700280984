"""Steps of a stack by sparse solves alone, which are checked against the equation at each step size."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import factorial

from ...errors import logger
from ..base import singular_pencil
from .pivots import choose_pivots
from .rational import INSTANT_POLES, INSTANT_WEIGHTS, Rational
from .solves import Solver, constants_for
from .stack import Stack
from .units import Units

#: One choice of pivots serves all step sizes within this factor. The choice depends only on the step size, so a resumed
#: run makes the same one.
_RANGE = 16
#: The largest defect of a solve that is accepted. Sound pivots leave 3e-11 or less, even on rough data.
_LARGEST_DEFECT = 1e-9
#: For a step equal to the block's own time scale, a pivot this small is taken to be a zero with round-off.
_SINGULAR = 1e-12
#: In units of the shortest time scale: the step in which algebraic equations are met, and the shortest that is solved for.
#: In a shorter one, round-off in those equations would be divided by the step and spoil the variables that they drive.
_INSTANT, _SHORTEST = 1e-8, 1e-14

NO_STATE = np.zeros(0, complex)


class SparseSteps:
    """`time_scale` is the shortest of any block on any rank, and `budget` the bytes that kept factors may take."""

    def __init__(self, stack: Stack, units: Units, time_scale: float, budget: float) -> None:
        self.stack, self._units, self._budget = stack, units, budget
        self.everywhere = np.arange(len(stack.blocks))
        self.instant, self._shortest = _INSTANT * time_scale, _SHORTEST * time_scale
        #: A run takes few steps that are far shorter than the time scale, so there one choice of pivots serves two
        #: ranges.
        self._wide_below = math.floor(math.log(time_scale, _RANGE)) - 1
        # A run needs pivots for its step, for half of that, and for the algebraic equations.
        self._solver_for = functools.lru_cache(maxsize=3)(self._new_solver)
        pivots = choose_pivots(stack, units, np.nan_to_num(units.time_scales, nan=time_scale))
        for index in np.flatnonzero(~(pivots.smallest(stack) > _SINGULAR)):
            raise singular_pencil(stack.blocks[index].name)

    def _new_solver(self, step: float) -> Solver:
        pivots = choose_pivots(self.stack, self._units, np.full(len(self.everywhere), step))
        return Solver(self.stack, pivots, self._budget / 3)

    def solver(self, step: float) -> Solver:
        """Pivots suit a shorter step better than a longer one, so they are chosen near the top of their range."""
        exponent = math.ceil(math.log(step, _RANGE) - 1e-9)
        if exponent < self._wide_below:
            exponent += (self._wide_below - exponent) % 2
        return self._solver_for(float(_RANGE) ** exponent / 2)

    def advance(
        self,
        blocks: np.ndarray,
        rational: Rational,
        substeps: int,
        step: float,
        polynomial: np.ndarray,
        state: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Write the result of these blocks to `out`, which must not be `state`."""
        length = max(step / substeps, self._shortest)
        for index in range(substeps):
            constants = _constants(rational, len(polynomial), index, substeps, step / substeps / length)
            self._solve(blocks, length, constants, polynomial, out.copy() if index else state, out)

    def solve_algebraic(self, polynomial: np.ndarray, state: np.ndarray, out: np.ndarray) -> None:
        """A step of length 0."""
        self._solve(self.everywhere, self.instant, _instant_constants(len(polynomial), 1, 0, 0), polynomial, state, out)

    def response_to_derivatives(self, step: float, polynomial: np.ndarray) -> np.ndarray:
        """The part of a step's result that the algebraic equations make of the polynomial's derivatives at its end."""
        length, result = max(step, self._shortest), self.stack.zeros()
        slope, curvature = (step / length * (self.instant / length) ** n for n in (1, 2))
        constants = _instant_constants(len(polynomial), 0, slope, curvature)
        self._solve(self.everywhere, self.instant, constants, polynomial, NO_STATE, result)
        return result

    def _solve(
        self,
        blocks: np.ndarray,
        step: float,
        constants: np.ndarray,
        polynomial: np.ndarray,
        state: np.ndarray,
        out: np.ndarray,
    ) -> None:
        arguments = step, constants, polynomial, state, out
        defects = self.solver(step).solve(blocks, *arguments)
        if not defects.max() <= _LARGEST_DEFECT:  # Choose pivots for this very step.
            blocks = blocks[~(defects <= _LARGEST_DEFECT)]
            defects = self._solver_for(step).solve(blocks, *arguments)
        if not defects.max() <= _LARGEST_DEFECT:
            worst = blocks[np.argmax(defects)]
            logger.warning(
                f"The solve for a step of {step:.3g} misses the equations by {defects.max():.1e} in "
                f"{self.stack.blocks[worst].name}, so its result is discarded. The left side is nearly singular there: "
                "check the gauge and the wall conditions, or take another step size."
            )
            out[self.stack.offsets[worst]] = np.nan


@functools.lru_cache(maxsize=64)
def _constants(rational: Rational, terms: int, index: int, substeps: int, share: float) -> np.ndarray:
    """For one of the equal parts of a step, of whose change only a `share` is taken."""
    powers = np.arange(terms)
    moved = np.triu(toeplitz((index / substeps) ** powers / factorial(powers))) / float(substeps) ** powers[:, None]
    return constants_for(rational.poles, share * moved.T @ rational.weights(terms))


@functools.lru_cache(maxsize=16)
def _instant_constants(terms: int, *factors: float) -> np.ndarray:
    """For algebraic equations that are forced by these multiples of the polynomial and its derivatives at the end."""
    at_end = np.tril(toeplitz(1 / factorial(np.arange(terms)), np.zeros(len(factors))))
    return constants_for(INSTANT_POLES, at_end * factors @ INSTANT_WEIGHTS)
