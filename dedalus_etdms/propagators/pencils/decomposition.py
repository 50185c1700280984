"""The finite modes of one block, from the Schur form of B = (M + σL)⁻¹M."""

from __future__ import annotations

import warnings
from collections.abc import Callable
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

    The well-conditioned modes come first: they are single, and B multiplies each by its entry of `inverse_rates`. The
    others form a cluster, on which B is the matrix `cluster`. A real block has real vectors: two conjugate modes are
    `partners`, and take the real and the imaginary part of the first one's eigenvector. Any other is its own partner.
    """

    inverse_rates: np.ndarray  # μ = 1/(1 + σλ)
    partners: np.ndarray
    cluster: np.ndarray
    rates: np.ndarray  # The λ of each single mode, which decays as exp(−λt).
    tau_driven: np.ndarray  # Whether a mode owes its eigenvalue to the tau terms, and not to the equation.

    @property
    def count(self) -> int:
        return len(self.rates) + len(self.cluster)

    @property
    def may_be_spurious(self) -> np.ndarray:
        """Which modes are driven by the tau terms, grow, and have one of the largest eigenvalues.

        The last condition spares a true instability that is barely resolved, because that has a smaller eigenvalue.
        """
        top = abs(self.rates).max(initial=0)
        resolved = abs(1 - self.inverse_rates) > 1e-10  # At a tiny σ the rates are only round-off.
        return self.tau_driven & resolved & (-self.rates.real > 0.01 * top) & (abs(self.rates) > 0.2 * top)


class Decomposition(NamedTuple):
    """On the modes, (M + σL)⁻¹ equals `vectors @ projections`. `vectors` has a row for each differential column."""

    modes: Modes
    vectors: np.ndarray
    projections: np.ndarray
    probe_error: float


class _Spectrum(NamedTuple):
    """The nonzero eigenvalues of B, as in `Modes`.

    `vectors` and `covectors` cover the single modes and then the cluster, and `covectors @ vectors` is the identity.
    """

    values: np.ndarray
    partners: np.ndarray
    vectors: np.ndarray
    covectors: np.ndarray
    cluster: np.ndarray


def decompose(block: Block, sigma: float, condition_limit: float) -> Decomposition:
    """Find the modes of a block. Those whose condition number exceeds `condition_limit` go into the cluster."""
    mass, stiffness = block.mass.toarray(), block.stiffness.toarray()
    sizes = abs(mass + sigma * stiffness)
    scales = _field_scales(block, sizes)
    row_scales = 1 / (sizes * scales).max(axis=1, keepdims=True)
    for matrix in (mass, stiffness, sizes):
        matrix *= scales
        matrix *= row_scales
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
        try:
            inverse = scipy.linalg.inv(mass + sigma * stiffness)
        except np.linalg.LinAlgError:
            raise singular_pencil(block.name) from None
    if not (abs(inverse).max(axis=1) * sizes.max(axis=0)).max() < 0.1 / _EPSILON:
        raise singular_pencil(block.name)

    d = block.differential
    images = inverse @ mass[:, d]
    values, partners, vectors, covectors, cluster = _finite_modes(images[d], condition_limit)
    rates, tau_driven = (1 / values - 1) / sigma, np.zeros(len(values), bool)
    if block.is_tau.any():
        whole = images @ vectors[:, : len(values)]
        terms = stiffness[:, block.is_tau] @ whole[block.is_tau], mass @ whole
        norms = (np.linalg.norm(term / row_scales, axis=0) for term in terms)
        of_taus, of_mass = (np.hypot(norm, norm[partners]) for norm in norms)
        tau_driven = of_taus > 0.01 * abs(rates) * of_mass
    found = Decomposition(Modes(values, partners, cluster, rates, tau_driven), vectors, covectors @ inverse[d], np.inf)
    error = _probe(found, d, mass, stiffness, inverse, sigma)
    return Decomposition(found.modes, scales[d, None] * vectors, found.projections * row_scales.T, error)


def rates_of(block: Block, sigma: float) -> np.ndarray:
    """The λ of all the finite modes of a block, or none if they cannot be found."""
    try:
        modes = decompose(block, sigma, 1e3).modes
    except np.linalg.LinAlgError:
        return np.zeros(0)
    return np.concatenate([modes.rates, (1 / np.linalg.eigvals(modes.cluster) - 1) / sigma])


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
        return _Spectrum(np.zeros(0), np.zeros(0, int), matrix, matrix, matrix)
    # Start from the Schur form, because eig balances the matrix first and so loses accuracy in the algebraic variables.
    form, basis = _schur(matrix)
    pairs, partners = np.flatnonzero(np.diag(form, -1)), np.arange(len(form))
    partners[pairs], partners[pairs + 1] = pairs + 1, pairs
    triangle, rotate = _triangular(form, pairs, partners)
    values = np.diag(triangle)
    found, left, right = scipy.linalg.eig(triangle, left=True)
    order = np.argsort(found, kind="stable")[np.argsort(np.argsort(values, kind="stable"))]
    left, right = left[:, order].conj().T, right[:, order]
    conditions = 1 / np.maximum(abs(np.einsum("ij,ji->i", left, right)), 1e-300)
    conditions = np.maximum(conditions, conditions[partners])

    # A constraint has μ = 0, but round-off moves that by about ε times its condition number. Count such values as 0.
    finite = abs(values) > np.maximum(1e-9, np.linalg.norm(matrix, 1) * np.minimum(1e-6, 1000 * _EPSILON * conditions))
    single, clustered = finite & (conditions <= condition_limit), finite & (conditions > condition_limit)
    if pairs.size:
        right = _real_parts(rotate(right * np.exp(-1j * np.angle(np.diag(right)))), pairs)
        left = _real_parts(rotate(left.T.conj() * np.exp(1j * np.angle(np.diag(left)))), pairs).T
    vectors = basis @ right[:, single]
    covectors = np.linalg.solve(left[single] @ right[:, single], left[single] @ basis.conj().T)
    count = int(clustered.sum())
    if count:
        reorder, sylvester = lapack.get_lapack_funcs(("trsen", "trsyl"), (form,))
        form, basis = reorder(clustered, form, basis, job="N")[:2]
        dual = basis[:, :count].conj().T
        if count < len(values):
            blocks = form[:count, :count], form[count:, count:], form[:count, count:]
            coupling, scale, _ = sylvester(*blocks, isgn=-1)
            dual = dual + coupling / scale @ basis[:, count:].conj().T
        vectors, covectors = np.hstack([vectors, basis[:, :count]]), np.vstack([covectors, dual])
    partners = (np.cumsum(single) - 1)[partners[single]]
    return _Spectrum(values[single], partners, vectors, covectors, form[:count, :count].copy())


def _schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """LAPACK is quicker the emptier the lower triangle is, so it gets the transpose where that is emptier."""
    if np.count_nonzero(np.tril(matrix)) <= np.count_nonzero(np.triu(matrix)):
        return scipy.linalg.schur(matrix)
    form, basis = scipy.linalg.schur(matrix.T)
    return form.T[::-1, ::-1], basis.conj()[:, ::-1]


def _triangular(
    form: np.ndarray, pairs: np.ndarray, partners: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The triangle Qᴴ form Q, and the product with the unitary Q, for a Schur form with 2 × 2 blocks at `pairs`."""
    if not pairs.size:
        return form, np.asarray
    # LAPACK gives each block as [[a, b], [c, a]] with bc < 0, so (b, i√−bc) is an eigenvector. Q is symmetric.
    b, c = form[pairs, pairs + 1], form[pairs + 1, pairs]
    frequencies = np.sqrt(abs(b)) * np.sqrt(abs(c))
    own, other = np.ones((len(form), 1)), np.zeros((len(form), 1), complex)
    own[pairs, 0] = own[pairs + 1, 0] = b / np.hypot(b, frequencies)
    other[pairs, 0] = other[pairs + 1, 0] = 1j * frequencies / np.hypot(b, frequencies)
    rotate = lambda matrix: own * matrix + other * matrix[partners]
    triangle = np.triu(rotate(rotate(form).conj().T).T)
    triangle[pairs, pairs] = form[pairs, pairs] + 1j * frequencies
    triangle[pairs + 1, pairs + 1] = triangle[pairs, pairs].conj()
    return triangle, rotate


def _real_parts(vectors: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Real columns with the same span, given that those outside the conjugate pairs are real to round-off."""
    parts = vectors.real.copy()
    parts[:, pairs + 1] = vectors[:, pairs].imag
    return parts


def _probe(
    found: Decomposition, d: np.ndarray, mass: np.ndarray, stiffness: np.ndarray, inverse: np.ndarray, sigma: float
) -> float:
    """The error of the step's formula for a forcing exp(zt) M x, for which one solve gives the exact answer."""
    modes, single, partners = found.modes, len(found.modes.rates), found.modes.partners
    if not d.size:
        return 0.0
    x = np.random.default_rng(0).standard_normal(len(mass))
    forcing = mass @ x
    amplitudes, identity = found.projections @ forcing, np.eye(len(modes.cluster))
    once = inverse @ forcing
    twice = inverse @ (mass @ once)
    errors = []
    for z in (9 * (1 + 1j) / sigma, (1 + 1j) / (3 * sigma)):
        s, mu, cluster = 1 - sigma * z, modes.inverse_rates, modes.cluster
        of_cluster = cluster @ cluster @ np.linalg.solve(identity - s * cluster, amplitudes[single:])
        inner = s * once + s**2 * twice
        factors = mu**2 / (1 - s * mu)
        even, odd = (factors + factors[partners]) / 2, (factors - factors[partners]) / 2j
        of_single = even * amplitudes[:single] + odd * amplitudes[partners]
        inner[d] += s**3 * _times(found.vectors, np.concatenate([of_single, of_cluster]))
        result = sigma * (_times(inverse, _times(mass, inner)) + once)
        exact = np.linalg.solve(z * mass + stiffness, forcing)
        errors.append(
            np.linalg.norm((result - exact)[d]) / max(np.linalg.norm(exact[d]), np.linalg.norm(x[d]) / abs(z))
        )
    return float(np.max(errors))


def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """NumPy would make a complex copy of a real matrix."""
    return matrix @ vector.real + 1j * (matrix @ vector.imag)
