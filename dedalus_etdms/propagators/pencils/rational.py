"""The fallback step of a stack: the (4, 6) Padé approximation of the exponential, by sparse solves alone."""

from __future__ import annotations

import functools
from math import comb, perm

import numpy as np
from numpy.polynomial import Polynomial

from .modal import Spans
from .partition import Placement
from .stack import Factorization, Stack

_NUMERATOR = Polynomial([comb(4, j) / perm(10, j) for j in range(5)])
_DENOMINATOR = Polynomial([(-1) ** j * comb(6, j) / perm(10, j) for j in range(7)])
#: exp(z) ≈ Σ residue/(pole − z). One Newton iteration takes the roots to full precision.
_POLES = _DENOMINATOR.roots().astype(complex)
_POLES -= _DENOMINATOR(_POLES) / _DENOMINATOR.deriv()(_POLES)
_RESIDUES = -_NUMERATOR(_POLES) / _DENOMINATOR.deriv()(_POLES)


class RationalStack:
    """Steps a stack whose modes are not available, with one sparse solve for each pole of the approximation.

    Its blocks must occur equally often, because each occurrence is one column of the solves.
    """

    def __init__(self, stack: Stack, sigma: float) -> None:
        self._stack, self._tiny_step = stack, 1e-8 * sigma
        self._real = not stack.is_complex
        self._placement = Placement(*map(np.ascontiguousarray, Placement.concatenate(stack.placements, axis=0)))
        # In a real problem conjugate poles give conjugate terms, so use one of each pair and double its real part.
        used = _POLES.imag > 0 if self._real else np.ones(len(_POLES), bool)
        self._poles, self._residues = _POLES[used], _RESIDUES[used] * (1 + self._real)
        self._solvers = functools.lru_cache(maxsize=5)(
            lambda step: [Factorization(stack, step / x) for x in self._poles]
        )

    def advance(self, spans: Spans, polynomial: np.ndarray, state: np.ndarray, out: np.ndarray) -> None:
        (rows, columns, row_signs, column_signs), dtype = self._placement, self._stack.mass.dtype
        terms = np.stack([(term[rows] * row_signs).view(dtype) for term in polynomial], axis=-1)
        result = np.zeros(terms.shape[:2], dtype)
        if state.size:
            result += (state[columns] * column_signs).view(dtype)
            terms[:, :, 0] -= self._stack.stiffness @ result
        for step, count in spans:
            own, terms = terms[:, :, :count], terms[:, :, count:]
            if step == 0:  # The limit, by extrapolation from two very short steps.
                result += 2 * self._change(self._tiny_step, own) - self._change(2 * self._tiny_step, own)
            else:
                result += self._change(step, own)
        out[columns] = result.view(float) * column_signs

    def _change(self, step: float, polynomial: np.ndarray) -> np.ndarray:
        exponents = -2.0 - np.arange(polynomial.shape[-1])
        terms = zip(self._poles, self._residues, self._solvers(step))
        change = step * np.sum(
            [residue * solve(polynomial @ pole**exponents) for pole, residue, solve in terms], axis=0
        )
        return change.real if self._real else change
