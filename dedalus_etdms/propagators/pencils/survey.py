"""Finds out by trial, without any eigenvalue, for which blocks and step sizes a way of stepping is accurate."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from .sparse_steps import NO_STATE, SparseSteps

#: Takes a step size, a polynomial and a state, and writes the result to the last array.
Stepper = Callable[[float, np.ndarray, np.ndarray, np.ndarray], None]

#: Limits for the error of a step on rough data. Below EXACT it counts as none. Below ACCEPTABLE it is accepted if there
#: is no better method. Only a wave or a growing mode causes an error above WAVE.
EXACT, ACCEPTABLE, WAVE = 1e-10, 1e-8, 1e-7


def checked_size(step: float) -> float:
    """A step is judged at the next of four sizes to an octave. So few verdicts are needed, whatever the history."""
    return 2 ** (math.ceil(4 * math.log2(step) - 1e-9) / 4)


class Survey:
    """Tries steps on random data, and remembers the outcome for each size. All results have an entry for each block."""

    def __init__(self, steps: SparseSteps, stepper: Stepper) -> None:
        self._steps, self._stack, self._stepper = steps, steps.stack, stepper
        self.error = functools.cache(self._error)

    def _error(self, step: float) -> np.ndarray:
        """The distance between one step and two of half the size, beyond what round-off explains.

        They start from zero, under a random forcing. A random state would break the algebraic equations, and
        the round-off from mending that would hide the error.
        """
        stack = self._stack
        if step < self._steps.instant:  # A mode that is fast even for this step counts as algebraic.
            return np.zeros(len(stack.blocks))
        sizes = stack.spread(self._steps.solver(step).pivots.column_scales * stack.is_differential)
        forcing = stack.times(1 / step, 0.0, sizes * stack.noise)[None]
        relative = lambda vector: stack.largest(np.divide(vector, sizes, out=stack.zeros(), where=sizes > 0))

        def advance(size: float, state: np.ndarray) -> np.ndarray:
            self._stepper(size, forcing, state, result := stack.zeros())
            return result

        with np.errstate(all="ignore"):
            whole, half = advance(step, NO_STATE), advance(step / 2, NO_STATE)
            distance = relative(whole - advance(step / 2, half))
            # Part of the distance may be round-off. A tiny change of the step rounds everything differently, which
            # measures that part.
            if not distance.max() < EXACT:
                distance -= 10 * relative(whole - advance(step * (1 - 1e-15), NO_STATE))
            return np.nan_to_num(distance / np.maximum(1, relative(half)), nan=np.inf)

    def error_below(self, step: float) -> np.ndarray:
        """The largest error of the shorter steps, which shows waves and growth that are much too fast for this one.

        The approximation gives zero for a very fast wave, as it does for a mode that has died, and so do two half steps.
        Only a step in which the wave turns by 6 to 40 radians tells the two apart.
        """
        lowest, stop = (math.ceil(math.log(x, 4) - 1e-9) for x in (self._steps.instant, step))
        return np.max([0 * self._steps.everywhere, *(self.error(4.0**n) for n in range(lowest, stop))], axis=0)

    def is_exact(self, step: float) -> np.ndarray:
        """A longer step is tried too, because it magnifies the error in a wave that has little weight in the data."""
        longer = self.error(checked_size(1.4 * step))
        return (self.error(step) < EXACT) & (longer < ACCEPTABLE) & (self.error_below(step) < WAVE)
