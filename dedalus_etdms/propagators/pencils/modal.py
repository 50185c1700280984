"""The exact step of a stack: its finite modes by φ functions, and its constraints by three sparse solves."""

from __future__ import annotations

import functools
from math import comb, factorial
from typing import NamedTuple

import numpy as np

from ...numerics.phi import matrix_phi, phi
from ..base import DampingOperator, Forcing, ModeFunction, operator_powers, wave_frequency
from .decomposition import Modes
from .partition import Factorization, Stack

#: Each solve raises by one the index of the constraints that are met exactly. A pressure between moving walls needs 3.
_SOLVES = 3


class _BlockModes(NamedTuple):
    """The modes of one block, and where the block lies in the stack's arrays."""

    modes: Modes
    rows: slice
    differential_rows: np.ndarray
    amplitudes: slice


class _Cluster(NamedTuple):
    """Ill-conditioned modes that are stepped together: their triangular matrix, and where their amplitudes lie."""

    matrix: np.ndarray
    amplitudes: slice


class _Weights(NamedTuple):
    """What multiplies the Taylor coefficients Pⱼ in a step: in the sparse solves, the single modes and the clusters."""

    solves: np.ndarray
    single_modes: np.ndarray
    clusters: list[np.ndarray]


class ModalStack:
    """Steps a stack exactly, given the finite modes of each of its blocks.

    A mode that the tau terms create, and that grows faster than `fastest_growth`, is spurious and is damped.
    """

    def __init__(
        self,
        stack: Stack,
        modes: list[Modes],
        sigma: float,
        damping_operator: DampingOperator | None,
        fastest_growth: float,
    ) -> None:
        self._stack, self._sigma = stack, sigma
        self._solve = Factorization(stack, sigma)
        self._blocks: list[_BlockModes] = []
        self._clusters: list[_Cluster] = []
        single: list[int] = []
        first = 0
        for block, start, stop in zip(modes, stack.starts, stack.starts[1:]):
            middle, last = first + len(block.rates), first + len(block.projections)
            single += range(first, middle)
            if last > first:
                self._blocks.append(
                    _BlockModes(block, slice(start, stop), start + block.differential, slice(first, last))
                )
            if last > middle:
                self._clusters.append(_Cluster(block.cluster, slice(middle, last)))
            first = last
        self._count, self._single = first, np.array(single, int)
        self._dtype = np.result_type(stack.mass.dtype, *{block.vectors.dtype for block in modes})
        self._inverse_rates = np.concatenate([block.inverse_rates for block in modes])
        self._rates = np.concatenate([block.rates for block in modes])
        tau_driven = np.concatenate([block.tau_driven for block in modes])
        suspects = np.concatenate([block.may_be_spurious for block in modes])
        self._spurious = suspects & (-self._rates.real > fastest_growth)
        self.spurious_growth = float(np.max(-self._rates.real[self._spurious], initial=0))
        self._powers = np.zeros(len(self._rates))
        if damping_operator:
            # The tau terms can move the stiffest eigenvalues off the real axis even if the operator is self-adjoint.
            # Use the modulus of those eigenvalues, so that the operator is not refused because of them.
            displaced = self._spurious | (tau_driven & (self._rates.real > abs(self._rates.imag) / 10))
            noise = 1e-10 / sigma + 1e-6 * abs(self._rates)
            self._powers = operator_powers(np.where(displaced, abs(self._rates), self._rates), damping_operator, noise)
        self._weights = functools.lru_cache(maxsize=16)(self._compute_weights)

    def advance(
        self, step: float, damping: float, reach: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray
    ) -> None:
        """`reach` is the time over which F may be extrapolated. It is σ, unless the steps are too short to tell so much."""
        stack, solve = self._stack, self._solve
        polynomial, start = stack.residual_polynomial(forcing, state)
        rows, occurrences, terms = polynomial.shape
        weights = self._weights(step, damping, reach, terms)
        p = np.moveaxis((polynomial.reshape(-1, terms) @ weights.solves.T).reshape(rows, occurrences, _SOLVES), 2, 0)

        amplitudes = self._project(polynomial.reshape(rows, -1)).reshape(self._count, occurrences, terms)
        modal = np.einsum("mij,mj->mi", amplitudes, weights.single_modes)
        for cluster, matrices in zip(self._clusters, weights.clusters):
            place = cluster.amplitudes
            modal[place] = sum(matrix @ amplitudes[place, :, j] for j, matrix in enumerate(matrices))
        inner = solve(p[1] + stack.mass @ solve(p[2]))
        self._expand(modal, inner)
        stack.scatter(start + solve(stack.mass @ inner + p[0]), out)

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        values = self._stack.gather(vector)
        rates = np.where(self._spurious, abs(self._rates), self._rates)
        factors = function(rates, self._powers) / self._inverse_rates
        modal = factors[:, None] * self._project(self._stack.mass @ values)
        values[:] = 0
        self._expand(modal, values)
        self._stack.scatter(values, out)

    def fastest_frequency(self) -> float:
        return wave_frequency(self._rates)

    def fastest_rate(self, damping: float) -> float:
        return float(np.max(abs(self._rates) / (1 + damping * self._powers), initial=0))

    def _project(self, forcing: np.ndarray) -> np.ndarray:
        amplitudes = np.empty((self._count, forcing.shape[1]), self._dtype)
        for block in self._blocks:
            amplitudes[block.amplitudes] = block.modes.projections @ forcing[block.rows]
        return amplitudes

    def _expand(self, modal: np.ndarray, total: np.ndarray) -> None:
        real = not np.iscomplexobj(total)
        for block in self._blocks:
            vectors, amplitudes = block.modes.vectors, modal[block.amplitudes]
            values = vectors @ (amplitudes if np.iscomplexobj(vectors) or not real else amplitudes.real)
            total[block.differential_rows] += values.real if real else values

    def _compute_weights(self, step: float, damping: float, reach: float, terms: int) -> _Weights:
        sigma, mu = self._sigma, self._inverse_rates
        # Row i of `derivatives` gives σ (1 − σ d/dt)ⁱ P at the end of the step, which is the right side of solve i.
        # The solves also change the finite modes, so the weights of those modes subtract that change again.
        derivatives = np.zeros((_SOLVES, terms))
        for i, j in np.ndindex(derivatives.shape):
            for n in range(min(i, j) + 1):
                derivatives[i, j] += sigma * comb(i, n) * ((-reach / step) ** n if n else 1) / factorial(j - n)

        weights = np.zeros((self._count, terms), self._dtype)
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is reported later, as a non-finite state.
            exact = self._responses(step, damping, terms)
            weights[self._single] = ((exact - derivatives.T @ mu ** np.arange(1, _SOLVES + 1)[:, None]) / mu**2).T
            clusters = [self._cluster_weights(cluster.matrix, step, derivatives) for cluster in self._clusters]
        return _Weights(derivatives, weights, clusters)

    def _responses(self, step: float, damping: float, terms: int) -> np.ndarray:
        """h g φⱼ₊₁(−h g λ) for each single mode, where g is the factor by which the regularization slows it."""
        slowed = (step / (1 + damping * self._powers)).astype(self._rates.dtype)
        # A spurious mode decays instead of growing, or follows its forcing at once if it is stiff.
        stiff = self._spurious & (abs(slowed * self._rates) >= 10)
        mild = self._spurious & ~stiff
        slowed[mild] *= abs(self._rates[mild]) / self._rates[mild]
        z = -slowed * self._rates
        values = phi(np.where(stiff, -1e3, z), terms)
        for j in range(terms):
            values[j + 1, stiff] = (values[j, stiff] - 1 / factorial(j)) / z[stiff]
        return slowed * values[1:]

    def _cluster_weights(self, matrix: np.ndarray, step: float, derivatives: np.ndarray) -> np.ndarray:
        inverse, identity = np.linalg.inv(matrix), np.eye(len(matrix))
        exact = step * matrix_phi((-step / self._sigma * (inverse - identity))[None], derivatives.shape[1])[1:, 0]
        return inverse @ inverse @ exact - np.tensordot(derivatives.T, [inverse, identity, matrix], 1)
