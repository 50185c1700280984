"""The exact step of a stack: its finite modes by φ functions, and its constraints by three sparse solves."""

from __future__ import annotations

import functools
from math import comb, factorial

import numpy as np

from ...numerics.phi import matrix_phi, phi
from ..base import DampingOperator, Forcing, ModeFunction, operator_powers
from .decomposition import Modes
from .partition import Factorization, Stack

#: Each solve covers one level of constraints. A pressure between moving walls needs three.
_SOLVES = 3


class ModalStack:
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
        self._parts, self._clusters = [], []
        alone: list[int] = []
        first = 0
        for block, start, stop in zip(modes, stack.starts, stack.starts[1:]):
            middle, last = first + len(block.rates), first + len(block.projections)
            alone += range(first, middle)
            if last > first:
                self._parts.append((slice(start, stop), slice(first, last), start + block.differential, block))
            if last > middle:
                self._clusters.append((slice(middle, last), block.cluster))
            first = last
        self._count, self._alone = first, np.array(alone, int)
        self._dtype = np.result_type(stack.mass.dtype, *{block.vectors.dtype for block in modes})
        self._inverse_rates = np.concatenate([block.inverse_rates for block in modes])
        self._rates = np.concatenate([block.rates for block in modes])
        tau_driven = np.concatenate([block.tau_driven for block in modes])
        suspects = np.concatenate([block.may_be_spurious for block in modes])
        self._spurious = suspects & (-self._rates.real > fastest_growth)
        self.spurious_growth = float(np.max(-self._rates.real[self._spurious], initial=0))
        self._powers = np.zeros(len(self._rates))
        if damping_operator:
            # The tau terms may bend the stiffest eigenvalues off the axis, which says nothing about the operator.
            bent = self._spurious | (tau_driven & (self._rates.real > abs(self._rates.imag) / 10))
            noise = 1e-10 / sigma + 1e-6 * abs(self._rates)
            self._powers = operator_powers(np.where(bent, abs(self._rates), self._rates), damping_operator, noise)
        self._weights = functools.lru_cache(maxsize=8)(self._compute_weights)

    def advance(self, step: float, damping: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> None:
        stack, solve = self._stack, self._solve
        polynomial, start = stack.residual_polynomial(forcing, state)
        rows, occurrences, terms = polynomial.shape
        derivatives, weights, cluster_weights = self._weights(step, damping, terms)
        p = np.moveaxis((polynomial.reshape(-1, terms) @ derivatives.T).reshape(rows, occurrences, _SOLVES), 2, 0)

        amplitudes = self._project(polynomial.reshape(rows, -1)).reshape(self._count, occurrences, terms)
        modal = np.einsum("mij,mj->mi", amplitudes, weights)
        for (place, _), matrices in zip(self._clusters, cluster_weights):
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

    def fastest_rate(self, damping: float) -> float:
        return float(np.max(abs(self._rates) / (1 + damping * self._powers), initial=0))

    def _project(self, forcing: np.ndarray) -> np.ndarray:
        amplitudes = np.empty((self._count, forcing.shape[1]), self._dtype)
        for rows, place, _, block in self._parts:
            amplitudes[place] = block.projections @ forcing[rows]
        return amplitudes

    def _expand(self, modal: np.ndarray, total: np.ndarray) -> None:
        real = not np.iscomplexobj(total)
        for _, place, rows, block in self._parts:
            values = block.vectors @ (modal[place] if np.iscomplexobj(block.vectors) or not real else modal[place].real)
            total[rows] += values.real if real else values

    def _compute_weights(
        self, step: float, damping: float, terms: int
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """What multiplies the Pⱼ in the solves, in the single modes and in the clusters."""
        sigma, mu = self._sigma, self._inverse_rates
        # σ (1 − σ d/dt)ⁱ P at the end of the step. The solves act on the finite modes too, and `weights` takes that out.
        derivatives = np.zeros((_SOLVES, terms))
        for i, j in np.ndindex(derivatives.shape):
            for n in range(min(i, j) + 1):
                derivatives[i, j] += sigma * comb(i, n) * ((-sigma / step) ** n if n else 1) / factorial(j - n)

        weights = np.zeros((self._count, terms), self._dtype)
        with np.errstate(over="ignore", invalid="ignore"):  # A mode that overflows is reported as a state that did.
            exact = self._responses(step, damping, terms)
            weights[self._alone] = ((exact - derivatives.T @ mu ** np.arange(1, _SOLVES + 1)[:, None]) / mu**2).T
            return (
                derivatives,
                weights,
                [self._cluster_weights(matrix, step, derivatives) for _, matrix in self._clusters],
            )

    def _responses(self, step: float, damping: float, terms: int) -> np.ndarray:
        """h g φⱼ₊₁(−h g λ) for each single mode."""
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
