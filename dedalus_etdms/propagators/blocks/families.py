"""The blocks of a stack in their eigenbases, where they have sound ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import UnsupportedProblemError
from ..base import DampingOperator, operator_powers
from ..systems import distinct
from ..tabulated import covering_growth
from .stacks import Stack
from .weierstrass import ROUND_OFF, Split, condition, largest, normalized

#: If a block's eigenvectors have a larger condition number, it uses matrix functions instead. They are slower but stay
#: accurate.
_CONDITION_LIMIT = 300
#: Eigenvalues keep this many bits, so that those which differ by round-off become equal and share their weights.
_BITS = 48


class Rates(NamedTuple):
    """M⁻¹L and 𝓛^(power/2) in the coordinates of a family: as eigenvalues, or as matrices if it is defective."""

    members: np.ndarray  # For each mode, its index in `rates` and `roots`.
    rates: np.ndarray
    roots: np.ndarray

    @property
    def modal(self) -> bool:
        return self.rates.ndim == 2


@dataclass
class Family:
    """Blocks that have the same number of rates, and either all have sound eigenvectors or all lack them."""

    stack: Stack
    parts: Split
    rates: Rates

    def shifted(self, wanted: np.ndarray) -> tuple[Rates, Rates]:
        """The rates with a shift, and the shift alone. `wanted` has a rate for each component and mode of the state."""
        stack, (blocks, rates, roots) = self.stack, self.rates
        wanted = wanted[stack.variables][:, stack.modes]
        examples, members = distinct([blocks, *wanted], len(blocks))
        blocks, wanted = blocks[examples], wanted[:, examples].T
        differential = stack.mass.any(axis=1)
        if self.rates.modal:
            # Each eigenvector takes the rates of the variables that make it up, so that S commutes with the left side.
            shares = abs(self.parts.basis * self.parts.coordinates.swapaxes(1, 2)) * differential[:, :, None]
            shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
            shifts = covering_growth(_rounded(np.einsum("bi,bij->bj", wanted, shares[blocks])), rates[blocks])
        else:  # The block is exponentiated whole, so each of its variables can keep its own rate.
            shifts = (
                self.parts.coordinates[blocks] * (wanted * differential[blocks])[:, None] @ self.parts.basis[blocks]
            )
        return Rates(members, rates[blocks] + shifts, roots[blocks]), Rates(members, shifts, roots[blocks])


def families_of(stack: Stack, parts: Split, damping_operator: DampingOperator | None) -> Iterator[Family]:
    """The blocks that have eigenvectors which the rates and the operator share, and then the others."""
    operator = mix = parts.rates
    if stack.operator is not None:
        operator = parts.coordinates @ stack.operator @ parts.basis
        commutator = operator @ parts.rates - parts.rates @ operator
        if (largest(commutator) > 1e-10 * largest(operator) * largest(parts.rates)).any():
            raise UnsupportedProblemError("operator does not commute with the left side. Choose one that does.")
        mix = normalized(parts.rates) + np.euler_gamma * normalized(operator)
    vectors, inverse, sound = _eigenvectors(mix)
    if sound.any():
        chosen, modal = stack.select(sound), parts.select(sound)
        phases = _leading_phases(modal.basis / modal.scales[:, :, None] @ vectors[sound])
        vectors, inverse = vectors[sound] / phases, inverse[sound] * phases.swapaxes(1, 2)
        modal = modal.in_basis(vectors, inverse)
        rates = _diagonal(modal.rates)
        roots = _roots(inverse @ operator[sound] @ vectors, damping_operator) if damping_operator else 0 * rates.real
        yield Family(chosen, modal, Rates(chosen.blocks, rates, roots))
    if not sound.all():
        chosen, whole = stack.select(~sound), parts.select(~sound)
        roots = _root_matrices(operator[~sound], damping_operator) if damping_operator else 0 * whole.rates
        yield Family(chosen, whole, Rates(chosen.blocks, whole.rates, roots))


def _eigenvectors(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvectors, their inverse, and whether they are sound. Unsound ones are replaced by the identity."""
    # Drop off-diagonal round-off, which would make a matrix with equal eigenvalues look like a Jordan block.
    kept = (abs(matrices) > ROUND_OFF * largest(matrices)) | np.eye(matrices.shape[-1], dtype=bool)
    vectors = np.linalg.eig(matrices * kept)[1]
    sound = condition(vectors) < _CONDITION_LIMIT
    vectors[~sound] = np.eye(matrices.shape[-1])
    return vectors, np.linalg.inv(vectors), sound


def _leading_phases(vectors: np.ndarray) -> np.ndarray:
    """The phase of each column's first sizeable entry. Without it, most entries of a wave are real or imaginary."""
    if not vectors.size:
        return np.ones((len(vectors), 1, vectors.shape[2]))
    leading = np.take_along_axis(vectors, np.argmax(abs(vectors) > 1e-3, axis=1)[:, None], axis=1)
    return leading / abs(leading)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    values = np.einsum("bii->bi", matrices)
    return _rounded(values * (abs(values) >= 1e-15 * largest(matrices)[:, 0]))


def _rounded(values: np.ndarray) -> np.ndarray:
    units = np.ldexp(1.0, np.maximum(np.frexp(abs(values))[1] - _BITS, -1000))
    return np.round(values / units) * units


def _roots(diagonalized: np.ndarray, damping_operator: DampingOperator) -> np.ndarray:
    return np.sqrt(operator_powers(_diagonal(diagonalized), damping_operator, 1e-13 * largest(diagonalized)[:, 0]))


def _root_matrices(operator: np.ndarray, damping_operator: DampingOperator) -> np.ndarray:
    vectors, inverse, sound = _eigenvectors(operator)
    roots = _roots(inverse @ operator @ vectors, damping_operator)
    if not sound.all():
        raise UnsupportedProblemError(
            "Regularization needs an operator with a full set of eigenvectors, and this one is defective. "
            "Give DupontDouglas a self-adjoint operator, or run without regularization."
        )
    return vectors * roots[:, None, :] @ inverse
