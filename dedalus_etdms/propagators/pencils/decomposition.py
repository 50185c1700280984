"""The finite modes of one block, from the Schur form of B = (M + σL)⁻¹M."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..base import singular_pencil
from .partition import Block

_EPSILON = np.finfo(float).eps
#: The largest `probe_error` that is accepted. Accurate decompositions give 1e-8 or less, and failed ones 1e-7 or more.
PROBE_LIMIT = 3e-8


@dataclass
class Modes:
    """The modes of a block that have a finite eigenvalue λ. The infinite eigenvalues belong to its constraints.

    On these modes, (M + σL)⁻¹ equals `vectors @ projections`. The well-conditioned modes come first: they are single,
    and B multiplies each by its entry of `inverse_rates`. The others form a cluster, on which B is the triangular matrix
    `cluster`.
    """

    differential: np.ndarray  # The block's columns in which M is not zero. `vectors` has a row for each.
    vectors: np.ndarray
    projections: np.ndarray
    inverse_rates: np.ndarray  # μ = 1/(1 + σλ)
    cluster: np.ndarray
    rates: np.ndarray  # The λ of each single mode, which decays as exp(−λt).
    tau_driven: np.ndarray  # Whether a mode owes its eigenvalue to the tau terms, and not to the equation.
    probe_error: float = np.inf

    @property
    def may_be_spurious(self) -> np.ndarray:
        """Which modes are driven by the tau terms, grow, and have one of the largest eigenvalues.

        The last condition spares a true instability that is barely resolved, because that has a smaller eigenvalue.
        """
        top = abs(self.rates).max(initial=0)
        resolved = abs(1 - self.inverse_rates) > 1e-10  # At a tiny σ the rates are only round-off.
        return self.tau_driven & resolved & (-self.rates.real > 0.01 * top) & (abs(self.rates) > 0.2 * top)


class _Spectrum(NamedTuple):
    """The nonzero eigenvalues of B: the single ones, and the triangular matrix of the ill-conditioned ones.

    `vectors` and `covectors` cover the single modes and then the cluster, and `covectors @ vectors` is the identity.
    """

    values: np.ndarray
    vectors: np.ndarray
    covectors: np.ndarray
    cluster: np.ndarray


def bytes_needed(block: Block) -> tuple[int, int]:
    """Upper bounds on the memory that a block's modes occupy, and on the temporary memory needed to compute them."""
    count = len(block.differential)
    return 16 * count * (count + block.size), 16 * 8 * block.size**2


def decompose(block: Block, sigma: float, condition_limit: float) -> Modes:
    """Find the modes of a block. Those whose condition number exceeds `condition_limit` go into the cluster."""
    mass, stiffness = block.mass.toarray(), block.stiffness.toarray()
    scales = _field_scales(block, abs(mass + sigma * stiffness))
    mass, stiffness = mass * scales, stiffness * scales
    row_scales = 1 / abs(mass + sigma * stiffness).max(axis=1, keepdims=True)
    mass, stiffness = row_scales * mass, row_scales * stiffness
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
        try:
            inverse = scipy.linalg.inv(mass + sigma * stiffness)
        except np.linalg.LinAlgError:
            raise singular_pencil(block.name) from None
    if not (abs(inverse) * abs(mass + sigma * stiffness).max(axis=0)[:, None]).max() < 0.1 / _EPSILON:
        raise singular_pencil(block.name)

    d = block.differential
    images = inverse @ mass[:, d]
    values, vectors, covectors, cluster = _finite_modes(images[d], condition_limit)
    rates = (1 / values - 1) / sigma
    whole = images @ vectors[:, : len(values)]
    of_taus, of_time = stiffness[:, block.is_tau] @ whole[block.is_tau], rates * (mass @ whole)
    tau_driven = np.linalg.norm(of_taus / row_scales, axis=0) > 0.01 * np.linalg.norm(of_time / row_scales, axis=0)
    modes = Modes(d, vectors, covectors @ inverse[d], values, cluster, rates, tau_driven)
    modes.probe_error = _probe(modes, mass, stiffness, inverse, sigma)
    modes.vectors = np.ascontiguousarray(scales[d, None] * modes.vectors)
    modes.projections = np.ascontiguousarray(modes.projections * row_scales.T)
    return modes


def rates_of(block: Block, sigma: float) -> np.ndarray:
    """The λ of all the finite modes of a block, or none if they cannot be found."""
    try:
        modes = decompose(block, sigma, 1e3)
    except np.linalg.LinAlgError:
        return np.zeros(0)
    return np.concatenate([modes.rates, (1 / np.diag(modes.cluster) - 1) / sigma])


def own_time_scale(block: Block) -> float | None:
    """The σ at which M and σL are of one size, in any units of the fields. None if those units can absorb any σ."""
    (of_mass, mass_logs, _), (of_stiffness, stiffness_logs, _) = (
        _couplings(block, abs(matrix.toarray())) for matrix in (block.mass, block.stiffness)
    )
    incidence, logs = np.vstack([of_mass, of_stiffness]), np.concatenate([mass_logs, stiffness_logs])
    in_stiffness = 1.0 * (np.arange(len(logs)) >= len(mass_logs))
    unabsorbed = in_stiffness - incidence @ np.linalg.lstsq(incidence, in_stiffness, rcond=None)[0]
    weight = unabsorbed @ unabsorbed
    return float(np.exp2(-(unabsorbed @ logs) / weight)) if weight > 1e-9 else None


def _couplings(block: Block, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each equation and variable that meet, a row that marks the two, and log₂ of their largest entry.

    The third array tells where in such a row the variable of each of the block's columns is.
    """
    equations, first_rows = np.unique(block.equations, return_index=True)
    variables, first_columns, owners = np.unique(block.variables, return_index=True, return_inverse=True)
    largest = np.maximum.reduceat(np.maximum.reduceat(sizes, first_rows, axis=0), first_columns, axis=1)
    rows, columns = np.nonzero(largest)
    incidence = np.hstack([np.eye(len(equations))[rows], np.eye(len(variables))[columns]])
    return incidence, np.log2(largest[rows, columns]), len(equations) + owners


def _field_scales(block: Block, sizes: np.ndarray) -> np.ndarray:
    """Powers of two for the columns, one for each variable, that make the result independent of the fields' units."""
    incidence, logs, owners = _couplings(block, sizes)
    return np.exp2(np.round(np.linalg.lstsq(incidence, -logs, rcond=None)[0]))[owners]


def _finite_modes(matrix: np.ndarray, condition_limit: float) -> _Spectrum:
    if not matrix.size:
        return _Spectrum(np.zeros(0), matrix, matrix, matrix)
    # Start from the Schur form, because eig balances the matrix first and so loses accuracy in the algebraic variables.
    triangle, basis = scipy.linalg.schur(matrix)
    if np.diag(triangle, -1).any():
        triangle, basis = scipy.linalg.rsf2csf(triangle, basis)
    values = np.diag(triangle)
    found, left, right = scipy.linalg.eig(triangle, left=True)
    order = np.argsort(found, kind="stable")[np.argsort(np.argsort(values, kind="stable"))]
    left, right = left[:, order].conj().T, right[:, order]
    conditions = 1 / np.maximum(abs(np.einsum("ij,ji->i", left, right)), 1e-300)

    # A constraint has μ = 0, but round-off moves that by about ε times its condition number. Count such values as 0.
    finite = abs(values) > np.maximum(1e-9, np.linalg.norm(matrix, 1) * np.minimum(1e-6, 1000 * _EPSILON * conditions))
    single, clustered = finite & (conditions <= condition_limit), finite & (conditions > condition_limit)
    vectors = basis @ right[:, single]
    covectors = np.linalg.solve(left[single] @ right[:, single], left[single] @ basis.conj().T)
    count = int(clustered.sum())
    if count:
        reorder, sylvester = lapack.get_lapack_funcs(("trsen", "trsyl"), (triangle,))
        triangle, basis = reorder(clustered, triangle, basis, job="N")[:2]
        dual = basis[:, :count].conj().T
        if count < len(values):
            blocks = triangle[:count, :count], triangle[count:, count:], triangle[:count, count:]
            coupling, scale, _ = sylvester(*blocks, isgn=-1)
            dual = dual + coupling / scale @ basis[:, count:].conj().T
        vectors, covectors = np.hstack([vectors, basis[:, :count]]), np.vstack([covectors, dual])
    return _Spectrum(values[single], vectors, covectors, triangle[:count, :count].copy())


def _probe(modes: Modes, mass: np.ndarray, stiffness: np.ndarray, inverse: np.ndarray, sigma: float) -> float:
    """The error of the step's formula for a forcing exp(zt) M x, for which one solve gives the exact answer."""
    d, single = modes.differential, len(modes.inverse_rates)
    if not d.size:
        return 0.0
    x = np.random.default_rng(0).standard_normal(len(mass))
    forcing = mass @ x
    amplitudes, identity = modes.projections @ forcing, np.eye(len(modes.cluster))
    errors = []
    for z in (9 * (1 + 1j) / sigma, (1 + 1j) / (3 * sigma)):
        s, mu, cluster = 1 - sigma * z, modes.inverse_rates, modes.cluster
        of_cluster = cluster @ cluster @ np.linalg.solve(identity - s * cluster, amplitudes[single:])
        inner = inverse @ (s * forcing + mass @ (inverse @ (s**2 * forcing)))
        inner[d] += s**3 * modes.vectors @ np.concatenate([mu**2 / (1 - s * mu) * amplitudes[:single], of_cluster])
        result = sigma * inverse @ (mass @ inner + forcing)
        exact = np.linalg.solve(z * mass + stiffness, forcing)
        errors.append(
            np.linalg.norm((result - exact)[d]) / max(np.linalg.norm(exact[d]), np.linalg.norm(x[d]) / abs(z))
        )
    return float(np.max(errors))
