"""The covariance that white noise builds up in many small linear systems, and a factor of it."""

from __future__ import annotations

import numpy as np

from ...errors import UnsupportedProblemError
from ...numerics.phi import phi
from ..base import NoiseInputs
from .families import Family
from .stacks import Stack
from .weierstrass import adjoint

_SERIES_TERMS = 14
#: A variance below the first fraction of the largest one may be round-off. An eigenvalue of the correlations below the
#: second fraction is round-off.
_SMALL_VARIANCE, _ROUND_OFF = 1e-10, 1e-14


def noise_factors(family: Family, driven: NoiseInputs, step: float) -> np.ndarray:
    """By block, the matrix that turns unit deviates into what unit noise in these components adds over a step.

    Only the part of the noise that meets the algebraic equations acts. A pressure's share of it has no pointwise value.
    """
    basis, coordinates = family.parts.basis, family.parts.coordinates
    inputs = coordinates[:, :, np.isin(family.stack.variables, driven.components)]
    if driven.mixing is not None:
        inputs = inputs @ _mixing_by_block(family.stack, driven.components, driven.mixing)
    scales = family.parts.scales[:, :, None]
    with np.errstate(over="ignore", invalid="ignore"):  # An overflow is reported later, as a non-finite state.
        reduced = (modal_covariance if family.rates.modal else covariance)(family.rates.rates, inputs, step)
        roots = scales * factor(basis / scales @ reduced @ adjoint(basis / scales))
        # The square root magnifies round-off. Projecting onto the basis keeps that from violating the algebraic equations.
        return basis @ (coordinates @ roots)


def _mixing_by_block(stack: Stack, components: list[int], mixing: np.ndarray) -> np.ndarray:
    """The rows of `mixing` for the stack's variables, in the phases that its blocks give those."""
    inside = np.isin(components, stack.variables)
    rows = mixing[[components.index(x) for x in stack.variables if x in components]]
    phases = stack.variable_phases[:, np.isin(stack.variables, components)]
    phases = phases.conj() * phases[:, :1]
    of_blocks = phases[np.unique(stack.blocks, return_index=True)[1]]
    if abs(rows @ mixing[~inside].T).max(initial=0) > _SMALL_VARIANCE or (of_blocks[stack.blocks] != phases).any():
        raise UnsupportedProblemError(
            "With a temperature, the fields that the mobility couples must be coupled on the left side too, and not by "
            "odd derivatives. Give each of them a term in quadratic, and move such derivatives to nonlinear."
        )
    return of_blocks[:, :, None] * rows


def modal_covariance(eigenvalues: np.ndarray, inputs: np.ndarray, step: float) -> np.ndarray:
    """Of Y after one step of dY = −diag(eigenvalues) Y dt + inputs dW, from Y = 0."""
    sums = eigenvalues[:, :, None] + eigenvalues[:, None, :].conj()
    return step * phi(-step * sums, 1)[1] * (inputs @ adjoint(inputs))


def covariance(rates: np.ndarray, inputs: np.ndarray, step: float) -> np.ndarray:
    """As `modal_covariance`, for any matrices of rates. It sums a series over a short time, and doubles that."""
    doublings = np.maximum(np.frexp(4 * step * np.linalg.norm(rates, axis=(1, 2)))[1], 0)
    short = np.ldexp(step, -doublings)[:, None, None]
    small, identity = -short * rates, np.eye(rates.shape[-1])
    total = source = short * (inputs @ adjoint(inputs)).astype(complex)
    change = np.zeros_like(total)  # exp(small) − I, which keeps the slow modes of a stiff matrix accurate.
    for n in range(_SERIES_TERMS, 0, -1):
        product = small @ total
        total, change = source + (product + adjoint(product)) / (n + 1), small @ (identity + change) / n
    for level in range(doublings.max(initial=0)):
        active = doublings > level
        decay = identity + change[active]
        total[active] += decay @ total[active] @ adjoint(decay)
        change[active] += decay @ change[active]
    return total


def factor(covariances: np.ndarray) -> np.ndarray:
    """Matrices G with G Gᴴ equal to the covariances, which may be singular. One that has overflowed gives NaN.

    G comes from the Hermitian root of the correlations. That is unique, so the modes k and −k get conjugate factors.
    """
    finite = np.isfinite(covariances).all(axis=(1, 2), keepdims=True)
    covariances = np.where(finite, covariances, 0)
    variances = np.einsum("bii->bi", covariances).real
    sizes = np.sqrt(np.maximum(variances, _SMALL_VARIANCE * variances.max(axis=1, keepdims=True)))
    sizes[~(sizes > 0)] = 1
    values, vectors = np.linalg.eigh(covariances / sizes[:, :, None] / sizes[:, None, :])
    roots = np.sqrt(np.where(values > _ROUND_OFF, values, 0))
    factors = sizes[:, :, None] * vectors * roots[:, None, :] @ adjoint(vectors)
    reached = np.count_nonzero(covariances, axis=1) > 0
    return np.where(finite, factors * reached[:, :, None] * reached[:, None, :], np.nan)
