"""The exact step of a stack: its finite modes by φ functions, and its constraints by three sparse solves."""

from __future__ import annotations

import functools
from collections import defaultdict
from math import comb, factorial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...numerics.phi import phi
from ..base import DampingOperator, ModeFunction, operator_powers, wave_frequency
from .clusters import Clusters
from .decomposition import Modes
from .stack import Stack
from .sweep import Panels, Sweep

#: Each solve raises by one the index of the constraints that are met exactly. A pressure between moving walls needs 3.
_SOLVES = 3

#: For each of some polynomials whose responses are summed: the length of its step, and the number of its terms.
Spans = tuple[tuple[float, int], ...]


class StoredModes(NamedTuple):
    """The modes of a block, and where their matrices start in the `Panels`."""

    modes: Modes
    projections: int
    vectors: int


class _Weights(NamedTuple):
    """What multiplies the Taylor coefficients Pⱼ in a step: in the sparse solves, and in the modes."""

    solves: np.ndarray
    modes: np.ndarray


class ModalStack:
    """Steps a stack exactly, given the finite modes of each of its blocks.

    A mode that the tau terms create, and that grows faster than `fastest_growth`, is spurious and is damped.
    """

    def __init__(
        self,
        stack: Stack,
        stored: list[StoredModes],
        panels: Panels,
        sigma: float,
        damping_operator: DampingOperator | None,
        fastest_growth: float,
    ) -> None:
        self._sigma, self._dtype = sigma, stack.mass.dtype
        modes = [block.modes for block in stored]
        coupling = self._lay_out_weights(modes)
        matrices = np.array([(block.projections, block.vectors) for block in stored])
        self._sweep = Sweep(stack, sigma, panels, matrices, np.array([block.count for block in modes]), coupling)
        self._inverse_rates = np.concatenate([block.inverse_rates for block in modes])
        self._moments = self._inverse_rates ** np.arange(1, _SOLVES + 1)[:, None]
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

    def _lay_out_weights(self, modes: list[Modes]) -> sparse.csr_matrix:
        """The pattern of a function of B. In real numbers, a single mode has a second entry, for its partner."""
        width = 1 if self._dtype.kind == "c" else 2
        columns, lengths, single, clusters = [], [], [], defaultdict(list)
        first = place = 0
        for block in modes:
            count, size = len(block.rates), len(block.cluster)
            own = np.column_stack([np.arange(count), block.partners])[:, :width]
            columns += [first + own.ravel(), first + count + np.tile(np.arange(size), size)]
            lengths += [np.full(count, width), np.full(size, size)]
            single.append(place + np.arange(own.size))
            if size:
                clusters[size].append((block.cluster, place + own.size + np.arange(size**2)))
            first, place = first + block.count, place + own.size + size**2
        self._single, self._entry_count = np.concatenate(single), place
        groups = (map(np.array, zip(*members)) for members in clusters.values())
        self._clusters = [Clusters(matrices, places, self._sigma) for matrices, places in groups]
        pointers = np.cumsum(np.concatenate([[0], *lengths]))
        return sparse.csr_matrix((np.ones(place, bool), np.concatenate(columns), pointers), (first, first))

    def _spread(self, factors: np.ndarray) -> np.ndarray:
        """The weights that multiply each single mode by its entry in a row of `factors`, and the clusters by 0."""
        weights = np.zeros((len(factors), self._entry_count), self._dtype)
        weights[:, self._single] = np.ascontiguousarray(factors, complex).view(self._dtype)
        return weights

    def advance(
        self, spans: Spans, damping: float, reach: float, polynomial: np.ndarray, state: np.ndarray, out: np.ndarray
    ) -> None:
        """`reach` is the time over which F may be extrapolated. It is σ, unless the steps are too short to tell so much."""
        self._sweep(polynomial, *self._weights(spans, damping, reach), state, out)

    def apply_function(self, function: ModeFunction, product: np.ndarray, out: np.ndarray) -> None:
        """Apply the function to the vector of which `product` is M times."""
        rates = np.where(self._spurious, abs(self._rates), self._rates)
        weights = self._spread((function(rates, self._powers) / self._inverse_rates)[None])
        self._sweep(product[None], np.zeros((0, 1)), weights, np.zeros(0), out)

    def fastest_frequency(self) -> float:
        return wave_frequency(self._rates)

    def fastest_rate(self, damping: float) -> float:
        return float(np.max(abs(self._rates) / (1 + damping * self._powers), initial=0))

    def _compute_weights(self, spans: Spans, damping: float, reach: float) -> _Weights:
        if len(spans) > 1:
            solves, modes = zip(*(self._weights((span,), damping, reach) for span in spans))
            return _Weights(np.hstack(solves), np.vstack(modes))
        ((step, terms),) = spans
        # Row i of `derivatives` gives σ (1 − σ d/dt)ⁱ P at the end of the step, which is the right side of solve i.
        # The solves also change the finite modes, so the weights of those modes subtract that change again.
        derivatives = np.zeros((_SOLVES, terms))
        for i, j in np.ndindex(derivatives.shape):
            for n in range(min(i, j) + 1):
                derivatives[i, j] += self._sigma * comb(i, n) * ((-reach / step) ** n if n else 1) / factorial(j - n)

        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is reported later, as a non-finite state.
            exact = self._responses(step, damping, terms)
            weights = self._spread((exact - derivatives.T @ self._moments) / self._moments[1])
            for clusters in self._clusters:
                weights[:, clusters.places] = clusters.weights(step, derivatives)
        return _Weights(derivatives, weights)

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
