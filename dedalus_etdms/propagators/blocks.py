"""The propagator for Fourier modes whose components are coupled or constrained: all small blocks at once."""

from __future__ import annotations

from functools import partial
from math import factorial

import numpy as np

from ..errors import UnsupportedProblemError
from ..machine.jit import Kernel, summing_kernel
from ..machine.simd import as_entry
from ..numerics.covariance import adjoint, covariance, factor, modal_covariance
from ..numerics.phi import matrix_phi, phi
from ..numerics.systems import BlockSystem, Entries, distinct
from ..numerics.weierstrass import SingularPencilError, split
from .base import (
    DampingOperator,
    Forcing,
    ModeFunction,
    NoiseResponse,
    operator_powers,
    singular_pencil,
    wave_frequency,
)
from .tabulated import TabulatedPropagator, covering_growth

#: Blocks whose eigenvectors are worse conditioned take the slower matrix functions, which lose no digits to them.
_CONDITION_LIMIT = 300


class BlockPropagator(TabulatedPropagator):
    """Each Fourier mode obeys a small system. Modes with equal matrices are of one kind, and share their weights."""

    description = "block propagator"

    def __init__(self, system: BlockSystem, damping_operator: DampingOperator | None) -> None:
        super().__init__()
        (self._equations, modes), self._variables = system.valid_equations.shape, len(system.valid_variables)
        columns = [*system.stiffness.values(), *system.mass.values(), *(system.operator or {}).values()]
        examples, self._kinds = distinct([*columns, *system.valid_equations, *system.valid_variables], modes)
        valid = system.valid_variables[:, examples].T
        selection = _pair_equations(system.valid_equations[:, examples].T, valid)
        mass, stiffness = (
            selection @ self._stack(entries, self._equations, examples) * valid[:, None, :]
            for entries in (system.mass, system.stiffness)
        )
        identity = np.eye(self._variables)
        try:
            parts = split(mass + identity * ~valid[:, None, :], stiffness)  # A mode that a variable lacks gets X′ = 0.
        except SingularPencilError as error:
            raise singular_pencil(system.name(examples[error.index])) from None
        self.split_error = parts.error
        self._mass = selection.swapaxes(1, 2) @ mass
        self.constrained = bool(parts.algebraic)
        self._scales, self._rates = parts.scales[:, :, None], parts.rates
        # All that acts on the state or on F is kept as one wide matrix, with the state's columns first.
        self._entry = np.concatenate([parts.projector * (valid / parts.scales)[:, None, :], parts.gains @ selection], 2)
        #: The response to F and to each of its derivatives that the constraints give at once.
        self._algebraic = np.zeros((len(parts.algebraic), *selection.shape), complex)
        for table, response in zip(self._algebraic, parts.algebraic):
            table[:] = self._scales * response @ selection

        operator = self._rates
        if system.operator is not None:
            operator = self._stack(system.operator, self._variables, examples) * valid[:, None, :] * valid[:, :, None]
            operator = parts.projector @ (operator * parts.scales[:, None, :] / self._scales) @ parts.projector
            commutator = operator @ self._rates - self._rates @ operator
            if (_norms(commutator) > 1e-10 * _norms(operator) * _norms(self._rates)).any():
                raise UnsupportedProblemError("operator does not commute with the left side. Choose one that does.")
        self._diagonalize(operator, damping_operator)

    def _stack(self, entries: Entries, rows: int, examples: np.ndarray) -> np.ndarray:
        matrices = np.zeros((len(examples), rows, self._variables), complex)
        for (row, column), values in entries.items():
            matrices[:, row, column] = values[examples]
        return matrices

    def _diagonalize(self, operator: np.ndarray, damping_operator: DampingOperator | None) -> None:
        """Find eigenvectors that the rates and the operator share, and set aside the blocks that have too few."""
        mix = self._rates
        if operator is not self._rates:
            mix = _unit(self._rates) + np.euler_gamma * _unit(operator)
        vectors, inverse, sound = _eigenvectors(mix)
        diagonal = lambda matrices: np.einsum("bij,bji->bi", inverse[sound], matrices[sound] @ vectors[sound])
        self._modal, self._defective = np.flatnonzero(sound), np.flatnonzero(~sound)
        self._eigenvalues = diagonal(self._rates)
        self._eigenvalues[abs(self._eigenvalues) < 1e-15 * _norms(self._rates[sound])[:, None]] = 0
        self._vectors, self._projections = (self._scales * vectors)[sound], (inverse @ self._entry)[sound]
        self._powers = np.zeros(self._eigenvalues.shape)
        self._power_matrices = self._root_matrices = np.zeros_like(operator[~sound])
        if damping_operator:
            noise = 1e-13 * _norms(operator)[:, None]
            self._powers = operator_powers(diagonal(operator), damping_operator, noise[sound])
            vectors, inverse, diagonalizable = _eigenvectors(operator[~sound])
            values = np.einsum("bij,bji->bi", inverse, operator[~sound] @ vectors)
            self._root_matrices = (
                vectors * np.sqrt(operator_powers(values, damping_operator, noise[~sound]))[:, None, :] @ inverse
            )
            self._power_matrices = self._root_matrices @ self._root_matrices
            if not diagonalizable.all():
                raise UnsupportedProblemError(
                    "Regularization needs an operator with a full set of eigenvectors, and this one is defective. "
                    "Give DupontDouglas a self-adjoint operator, or run without regularization."
                )

    def split_kinds(self, labels: list[np.ndarray]) -> None:
        columns = [row for label in labels for row in label.reshape(self._variables, -1)]
        self._examples, kinds = distinct([self._kinds, *columns], self._kinds.size)
        old, self._kinds = self._kinds[self._examples], kinds
        is_modal = np.isin(old, self._modal)
        modal, defective = self._modal.searchsorted(old[is_modal]), self._defective.searchsorted(old[~is_modal])
        self._modal, self._defective = np.flatnonzero(is_modal), np.flatnonzero(~is_modal)
        self._mass, self._scales, self._entry = self._mass[old], self._scales[old], self._entry[old]
        self._algebraic = self._algebraic.take(old, axis=1)
        self._vectors, self._projections, self._powers = (
            self._vectors[modal],
            self._projections[modal],
            self._powers[modal],
        )
        self._power_matrices, self._root_matrices = self._power_matrices[defective], self._root_matrices[defective]
        self._eigenvalues = self._unshifted_eigenvalues = self._eigenvalues[modal]
        self._rates = self._unshifted_rates = self._rates[old]

    def set_shift(self, rates: np.ndarray) -> None:
        """Each eigenvector takes the rates of the variables that make it up, so that S commutes with the left side."""
        n, modal, defective = self._variables, self._modal, self._defective
        rates, differential = rates.reshape(n, -1)[:, self._examples].T, self._mass.any(axis=1)
        projections = self._projections[:, :, :n]
        shares = abs(self._vectors * projections.swapaxes(1, 2)) * differential[modal, :, None]
        # The constraints have the eigenvalue 0 too, and their eigenvectors may be mixed with others that have it.
        at_rest = self._unshifted_eigenvalues[:, None, :] == 0
        shares = np.where(at_rest, (shares * at_rest).sum(axis=2, keepdims=True), shares)
        shifts = np.einsum("bi,bij->bj", rates[modal], shares) / np.maximum(shares.sum(axis=1), 1e-300)
        shifts = covering_growth(shifts, self._unshifted_eigenvalues)
        self._eigenvalues = self._unshifted_eigenvalues + shifts
        matrices = np.zeros_like(self._rates, complex)
        matrices[modal] = self._vectors * shifts[:, None, :] @ projections
        # A block that lacks eigenvectors is exponentiated whole, so each of its variables can keep its own rate.
        scales, entry = self._scales[defective], self._entry[defective, :, :n]
        projector = entry * scales.swapaxes(1, 2)
        scaled = projector * (rates * differential)[defective, None, :] @ projector
        self._rates = self._unshifted_rates.astype(complex)
        self._rates[defective] += scaled
        matrices[defective] = scales * scaled @ entry
        self._shift_matrices = (self._mass @ matrices)[None]
        self._forget_tables()

    def add_shift(self, state: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        _combine(self._shift_matrices, self._kinds, 0, state, values[None], np.zeros(0, int), out)
        out += values

    def _respond(self, step: float, damping: float, terms: int) -> np.ndarray:
        n = self._variables
        responses = np.zeros((terms + 1, len(self._rates), n, max(n, self._equations)), complex)
        with np.errstate(over="ignore", invalid="ignore"):  # A mode that overflows is reported as a state that did.
            slowed = step / (1 + damping * self._powers)
            factors = phi(-slowed * self._eigenvalues, terms)
            factors[1:] *= slowed
            _assemble(self._vectors, factors, self._projections, self._modal, responses)
            if (blocks := self._defective).size:
                slowed = step * np.linalg.inv(np.eye(n) + damping * self._power_matrices)
                functions = self._scales[blocks] * matrix_phi(-slowed @ self._rates[blocks], terms)
                responses[0, blocks, :, :n] = functions[0] @ self._entry[blocks, :, :n]
                responses[1:, blocks, :, : self._equations] = functions[1:] @ (slowed @ self._entry[blocks, :, n:])
        for i, response in enumerate(self._algebraic):
            for j in range(i, terms):
                responses[j + 1, :, :, : self._equations] += response / (step**i * factorial(j - i))
        return responses

    def _apply(self, weights: np.ndarray, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        return _combine(weights, self._kinds, self._equations, state, forcing.values, np.array(forcing.slots), out)

    def lasting_error(self, step: float, damping: float, error: Forcing, out: np.ndarray) -> None:
        """An error's weights would serve only once, so the responses act on its Pⱼ directly."""
        terms = error.taylor @ error.values[list(error.slots)]
        responses = self._responses_for(step, damping, len(terms))
        _combine(responses, self._kinds, self._equations, None, terms, np.arange(len(terms)), out)
        # A derivative of F is not carried on, and its round-off grows as the step shrinks, so it is taken out again.
        for i in range(1, min(len(self._algebraic), len(terms))):
            derivative = np.array([[1 / (step**i * factorial(n)) for n in range(len(terms) - i)]]) @ terms[i:]
            effect = np.empty_like(out)
            # The kernel's first table is for the state, of which there is none, so table i acts on the derivative.
            _combine(self._algebraic[i - 1 :], self._kinds, self._equations, None, derivative, np.arange(1), effect)
            out -= effect

    def noise_response(self, components: range, modes: int, step: float) -> NoiseResponse:
        """Only the part of the noise that meets the constraints acts. A pressure's share of it has no pointwise value."""
        n, modal, blocks = self._variables, self._modal, self._defective
        covariances = np.zeros((len(self._rates), n, n), complex)
        with np.errstate(over="ignore", invalid="ignore"):  # A mode that overflows is reported as a state that did.
            vectors, inputs = self._vectors / self._scales[modal], self._projections[:, :, components]
            covariances[modal] = vectors @ modal_covariance(self._eigenvalues, inputs, step) @ adjoint(vectors)
            covariances[blocks] = covariance(self._rates[blocks], self._entry[blocks][:, :, components], step)
            # The root magnifies round-off, which the projector keeps out of the constraints.
            factors = self._scales * self._entry[:, :, :n] @ (self._scales * factor(covariances))
        needed = np.flatnonzero(factors.any(axis=(0, 1)))
        add = partial(_add_noise, np.ascontiguousarray(factors[:, :, needed]), self._kinds)
        return NoiseResponse(needed.tolist(), add, bool(np.isfinite(factors).all()))

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        n, blocks = self._variables, self._defective
        table = np.zeros((1, len(self._rates), n, n), complex)
        _assemble(self._vectors, function(self._eigenvalues, self._powers)[None], self._projections, self._modal, table)
        powers = self._root_matrices if function.root else self._power_matrices
        matrices = function.scale * matrix_phi(-function.step * self._rates[blocks], 1)[1] @ powers
        table[0, blocks] = self._scales[blocks] * matrices @ self._entry[blocks, :, :n]
        _combine(table, self._kinds, self._equations, vector, vector[None], np.zeros(0, int), out)

    def fastest_frequency(self) -> float:
        return wave_frequency(self._eigenvalues)

    def fastest_rate(self, damping: float) -> float:
        modal = np.max(abs(self._eigenvalues) / (1 + damping * self._powers), initial=0)
        return float(max(modal, _norms(self._rates[self._defective]).max(initial=0)))


def _pair_equations(valid_equations: np.ndarray, valid_variables: np.ndarray) -> np.ndarray:
    """For each block, the 0/1 matrix that puts its i-th valid equation in the place of its i-th valid variable."""
    pairs = valid_variables.cumsum(axis=1)[:, :, None] == valid_equations.cumsum(axis=1)[:, None, :]
    return (pairs & valid_variables[:, :, None] & valid_equations[:, None, :]).astype(float)


def _norms(matrices: np.ndarray) -> np.ndarray:
    return np.abs(matrices).sum(axis=1).max(axis=1, initial=0)


def _unit(matrices: np.ndarray) -> np.ndarray:
    return matrices / np.maximum(_norms(matrices), 1e-300)[:, None, None]


def _eigenvectors(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvectors, their inverse, and whether they are sound. Unsound ones are replaced by the identity."""
    # Round-off between equal eigenvalues would look like a Jordan block.
    cleaned = np.where(abs(matrices) > 1e-15 * _norms(matrices)[:, None, None], matrices, 0)
    vectors = np.linalg.eig(cleaned)[1].astype(complex)
    extremes = np.linalg.svd(vectors, compute_uv=False)
    sound = extremes[:, 0] < _CONDITION_LIMIT * extremes[:, -1]
    vectors[~sound] = np.eye(matrices.shape[-1])
    return vectors, np.linalg.inv(vectors), sound


@Kernel
def _assemble(
    vectors: np.ndarray, factors: np.ndarray, projections: np.ndarray, blocks: np.ndarray, responses: np.ndarray
) -> None:
    """responses[j] = vectors · diag(factors[j]) · projections: the state's columns for j = 0, and F's after that."""
    n = vectors.shape[1]
    for j in range(len(factors)):
        first, count = (0, n) if j == 0 else (n, projections.shape[2] - n)
        for b in range(len(blocks)):
            for row in range(n):
                for mode in range(n):
                    weight = vectors[b, row, mode] * factors[j, b, mode]
                    if weight != 0:
                        for column in range(count):
                            responses[j, blocks[b], row, column] += weight * projections[b, mode, first + column]


@Kernel
def _add_noise(factors: np.ndarray, kinds: np.ndarray, amplitude: float, deviates: np.ndarray, out: np.ndarray) -> None:
    modes = len(kinds)
    for m in range(modes):
        for row in range(factors.shape[1]):
            total = 0j
            for column in range(len(deviates)):
                total += factors[kinds[m], row, column] * deviates[column, m]
            out[row * modes + m] += amplitude * as_entry(out, total)


@summing_kernel
def _combine(
    weights: np.ndarray,
    kinds: np.ndarray,
    equations: int,
    state: np.ndarray | None,
    values: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> bool:
    modes, n = len(kinds), weights.shape[2]
    check = 0.0
    for m in range(modes):
        kind = kinds[m]
        for row in range(n):
            total = 0j
            if state is not None:
                for column in range(state.size // modes):
                    total += weights[0, kind, row, column] * state[column * modes + m]
            for i in range(len(slots)):
                for column in range(equations):
                    total += weights[i + 1, kind, row, column] * values[slots[i], column * modes + m]
            out[row * modes + m] = as_entry(out, total)
            check += abs(total.real) + abs(total.imag)
    return check < np.inf
