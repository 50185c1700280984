"""Dense eigenvectors, for the modes whose step the sparse solves cannot give: fast waves, spurious growth, regularization.

The solves step every mode by a rational function. For these modes the difference to the true function is added.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from math import factorial, prod
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from ...numerics.phi import phi
from ..base import DampingOperator, ModeFunction, operator_powers
from .partition import Block
from .rational import EXPONENTIAL

_EPSILON = np.finfo(float).eps
#: A mode whose condition number is larger has no usable eigenvector.
_WORST_CONDITION = 1e6
#: A spurious mode that would grow by this many factors of e in one step is treated as if it followed its forcing
#: instantly.
_STIFF = 50


class Modes(NamedTuple):
    """Some modes of a block. Each amplitude follows a′ + rate a = projections @ P, and adds its vector to the state."""

    rates: np.ndarray
    vectors: np.ndarray
    projections: np.ndarray
    #: A mode is `tau_driven` if its eigenvalue comes from the tau terms and not from the equation. It is `suspect` if it
    #: also grows and is among the fastest modes. That last condition spares a true instability that is barely resolved.
    tau_driven: np.ndarray
    suspect: np.ndarray
    noise: np.ndarray  # A bound on the round-off in each rate.
    complete: bool  # Whether every mode with a finite rate has a usable eigenvector.


def bytes_for(block: Block) -> int:
    """The most that the modes of a block can take."""
    return 2 * 16 * block.size * len(block.differential)


def find_modes(
    block: Block, sigma: float, row_order: np.ndarray, scales: tuple[np.ndarray, np.ndarray], all_modes: bool
) -> Modes:
    """From the eigenvalues μ = 1/(1 + σ rate) of (M + σL)⁻¹M. Unless `all_modes`, those that only decay are left out.

    At the block's own time scale σ, the slowest and the fastest modes lose equally few digits.
    """
    (row_scales, column_scales), d = scales, block.differential
    mass, stiffness = (
        row_scales[:, None] * x[row_order].toarray() * column_scales for x in (block.mass, block.stiffness)
    )
    inverse = np.linalg.inv(mass + sigma * stiffness)
    images = inverse @ mass[:, d]
    # Start from the Schur form, because eig balances the matrix first and so loses accuracy in the algebraic variables.
    form, basis = scipy.linalg.schur(images[d])
    values, left, right = scipy.linalg.eig(form, left=True)
    conditions = 1 / np.maximum(abs(np.einsum("ij,ij->j", left.conj(), right)), 1e-300)
    # An algebraic equation has μ = 0, but round-off moves that by about ε times its condition number.
    finite = abs(values) > np.maximum(1e-9, np.linalg.norm(form, 1) * np.minimum(1e-6, 1000 * _EPSILON * conditions))
    usable = finite & (conditions < _WORST_CONDITION)
    values, left, right = values[usable], left[:, usable].conj().T, right[:, usable]
    if not (block.is_complex or values.imag.any()):
        values, left, right = values.real, left.real, right.real
    vectors = images @ (basis @ right) / values
    projections = np.linalg.solve(left @ right, left @ basis.conj().T) @ inverse[d] / values[:, None]
    # Rayleigh's quotient gives a slow mode's rate to more digits than its μ does.
    of_mass, of_stiffness = (sparse.csr_matrix(matrix) @ vectors for matrix in (mass, stiffness))
    rates = np.einsum("ij,ji->i", projections, of_stiffness) / np.einsum("ij,ji->i", projections, of_mass)

    terms = stiffness[:, block.is_tau] @ vectors[block.is_tau], of_mass
    of_taus, of_mass = (np.linalg.norm(term / row_scales[:, None], axis=0) for term in terms)
    tau_driven, top, noise = of_taus > 0.01 * abs(rates) * of_mass, abs(rates).max(initial=0), 1e-10 / sigma
    suspect = tau_driven & (-rates.real > max(0.01 * top, noise)) & (abs(rates) > 0.2 * top)
    kept = all_modes | (abs(rates.imag) > rates.real / 10)
    vectors, projections = column_scales[:, None] * vectors[:, kept], projections[kept] * row_scales
    noises = noise + 1e-6 * abs(rates[kept])
    return Modes(
        rates[kept], vectors, projections, tau_driven[kept], suspect[kept], noises, not (finite & ~usable).any()
    )


def spurious_modes(names: list[str], found: list[Modes]) -> list[np.ndarray]:
    """For the blocks of these subproblems: which suspects grow faster than all the other modes of their subproblem."""
    fastest: dict[str, float] = defaultdict(float)
    for name, modes in zip(names, found):
        fastest[name] = max(fastest[name], np.max(-modes.rates.real[~modes.suspect], initial=0))
    return [modes.suspect & (-modes.rates.real > fastest[name]) for name, modes in zip(names, found)]


class Correction:
    """The modes of some blocks, which take these stretches of a stack's vectors. Spurious modes are made to decay."""

    def __init__(
        self, stretches: list[slice], found: list[Modes], spurious: list[np.ndarray], operator: DampingOperator | None
    ) -> None:
        self._stretches, self._found, self._spurious = stretches, found, np.concatenate(spurious)
        rates, tau_driven, noise = (np.concatenate(x) for x in zip(*((x.rates, x.tau_driven, x.noise) for x in found)))
        self._rates, self._ends = rates, np.cumsum([len(modes.rates) for modes in found])[:-1]
        self._powers = np.zeros(len(rates))
        if operator:
            # The tau terms can move the stiffest eigenvalues off the real axis even if the operator is self-adjoint.
            # Use the modulus of those eigenvalues, so that the operator is not refused because of them.
            displaced = self._spurious | (tau_driven & (rates.real > abs(rates.imag) / 10))
            self._powers = operator_powers(np.where(displaced, abs(rates), rates), operator, noise)
        self._weights = functools.lru_cache(maxsize=16)(self._differences)

    def add(self, step: float, damping: float, polynomial: np.ndarray, out: np.ndarray) -> None:
        """Correct a step of `EXPONENTIAL`. The polynomial's first term has been reduced by L X."""
        self._apply(self._weights(step, damping, len(polynomial)), polynomial, out)

    def apply_function(self, function: ModeFunction, product: np.ndarray, out: np.ndarray) -> None:
        """Add the function of the vector of which `product` is M times."""
        weights = function(np.where(self._spurious, abs(self._rates), self._rates), self._powers)
        self._apply(np.split(weights[None], self._ends, axis=1), product[None], out)

    def fastest_rate(self, damping: float) -> float:
        return float(np.max(abs(self._rates) / (1 + damping * self._powers), initial=0))

    def damping_for(self, share: float) -> float:
        """The damping that slows this share of the modes to half their speed or less."""
        powers = self._powers[self._powers > 0]
        return 1 / float(np.quantile(powers, 1 - share)) if powers.size else 0.0

    def _apply(self, weights: list[np.ndarray], polynomial: np.ndarray, out: np.ndarray) -> None:
        for stretch, modes, of_block in zip(self._stretches, self._found, weights):
            terms = polynomial[:, stretch].reshape(len(polynomial), -1, len(modes.vectors))
            amplitudes = (of_block[:, None] * _times(modes.projections, terms)).sum(axis=0)
            out[stretch] += _times(modes.vectors, amplitudes).ravel()

    def _differences(self, step: float, damping: float, terms: int) -> list[np.ndarray]:
        """h g φⱼ₊₁(−h g rate) less its rational stand-in, where g is the factor by which the regularization slows a mode."""
        rates, slowed = self._rates, (step / (1 + damping * self._powers)).astype(self._rates.dtype)
        stiff = self._spurious & (abs(slowed * rates) >= _STIFF)
        mild = self._spurious & ~stiff
        slowed[mild] *= abs(rates[mild]) / rates[mild]
        z = -slowed * rates
        values = phi(np.where(stiff, -1e3, z), terms)
        for j in range(terms):
            values[j + 1, stiff] = (values[j, stiff] - 1 / factorial(j)) / z[stiff]
        return np.split(slowed * values[1:] - step * EXPONENTIAL.phi(-step * rates, terms), self._ends, axis=1)


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The product with each complex vector along the last axis. NumPy would make a complex copy of a real matrix."""
    columns = np.ascontiguousarray(vectors.reshape(prod(vectors.shape[:-1]), vectors.shape[-1]).T).view(matrix.dtype)
    return (matrix @ columns).view(complex).T.reshape(*vectors.shape[:-1], len(matrix))
