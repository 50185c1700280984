"""The fallback step of a stack: the (4, 6) Padé approximation of the exponential, by sparse solves alone."""

from __future__ import annotations

import functools
from math import comb, perm

import numpy as np
from numpy.polynomial import Polynomial

from ..base import Forcing
from .partition import Factorization, Stack

_NUMERATOR = Polynomial([comb(4, j) / perm(10, j) for j in range(5)])
_DENOMINATOR = Polynomial([(-1) ** j * comb(6, j) / perm(10, j) for j in range(7)])
#: exp(z) ≈ Σ residue/(pole − z). One Newton iteration takes the roots to full precision.
_POLES = _DENOMINATOR.roots().astype(complex)
_POLES -= _DENOMINATOR(_POLES) / _DENOMINATOR.deriv()(_POLES)
_RESIDUES = -_NUMERATOR(_POLES) / _DENOMINATOR.deriv()(_POLES)


class RationalStack:
    """Steps a stack whose modes are not available, with one sparse solve for each pole of the approximation."""

    def __init__(self, stack: Stack, sigma: float) -> None:
        self._stack, self._tiny_step = stack, 1e-8 * sigma
        self._real = not np.iscomplexobj(stack.mass)
        # In a real problem conjugate poles give conjugate terms, so use one of each pair and double its real part.
        used = _POLES.imag > 0 if self._real else np.ones(len(_POLES), bool)
        self._poles, self._residues = _POLES[used], _RESIDUES[used] * (1 + self._real)
        self._solvers = functools.lru_cache(maxsize=5)(
            lambda step: [Factorization(stack, step / x) for x in self._poles]
        )

    def advance(self, step: float, damping: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> None:
        polynomial, start = self._stack.residual_polynomial(forcing, state)
        if step == 0:  # The limit, by extrapolation from two very short steps.
            change = 2 * self._change(self._tiny_step, polynomial) - self._change(2 * self._tiny_step, polynomial)
        else:
            change = self._change(step, polynomial)
        self._stack.scatter(start + change, out)

    def _change(self, step: float, polynomial: np.ndarray) -> np.ndarray:
        exponents = -2.0 - np.arange(polynomial.shape[-1])
        terms = zip(self._poles, self._residues, self._solvers(step))
        change = step * np.sum(
            [residue * solve(polynomial @ pole**exponents) for pole, residue, solve in terms], axis=0
        )
        return change.real if self._real else change
