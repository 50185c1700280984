"""The inverse of σM + L, which preconditions the problems that have no time in them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .systems import BlockSystem, Entries, Pencil, PencilSystem

#: Takes values F of a right side and a state X, and returns (σM + L)⁻¹(F + M X).
Resolvent = Callable[[np.ndarray, np.ndarray], np.ndarray]


class LeftSide:
    """M and L as a few large sparse matrices. Nothing here is collective."""

    def __init__(self, system: BlockSystem | PencilSystem, dtype: type) -> None:
        if isinstance(system, BlockSystem):
            self._translation, self._pencils = None, [_as_pencil(system, dtype)]
        else:
            self._translation, self._pencils = system.translation, _merged(system.pencils)
        self._pencils = [pencil for pencil in self._pencils if pencil.rows.size]

    def resolvent(self, shift: float) -> Resolvent:
        solvers = [_factorized(shift * pencil.mass + pencil.stiffness) for pencil in self._pencils]

        def resolve(values: np.ndarray, state: np.ndarray) -> np.ndarray:
            result = np.zeros_like(state)
            for pencil, solve in zip(self._pencils, solvers):
                result[pencil.columns] = solve(values[pencil.rows] + pencil.mass @ state[pencil.columns])
            return result

        if (own := self._translation) is None:
            return resolve
        return lambda values, state: own.to_state(resolve(own.of_forcing(values), own.of_state(state)))


def _as_pencil(system: BlockSystem, dtype: type) -> Pencil:
    rows, columns = np.flatnonzero(system.valid_equations), np.flatnonzero(system.valid_variables)
    shape, modes = (system.valid_equations.size, system.valid_variables.size), system.valid_variables.shape[1]

    def matrix(entries: Entries) -> sparse.csr_matrix:
        places = np.reshape(list(entries), (-1, 2, 1)).astype(int) * modes + np.arange(modes)
        values = np.array(list(entries.values()), complex).ravel()
        whole = sparse.csr_matrix((values, (places[:, 0].ravel(), places[:, 1].ravel())), shape)
        return (whole if dtype is np.complex128 else whole.real)[rows][:, columns]

    return Pencil(matrix(system.mass), matrix(system.stiffness), rows, columns, "the problem")


def _merged(pencils: list[Pencil]) -> list[Pencil]:
    """Those that occur equally often become one, so that a solve makes few calls."""
    groups = defaultdict(list)
    for pencil in pencils:
        groups[pencil.rows.shape[1]].append((pencil.mass, pencil.stiffness, pencil.rows, pencil.columns))
    diagonal = lambda blocks: sparse.block_diag(blocks, format="csr")
    return [
        Pencil(diagonal(mass), diagonal(stiffness), np.vstack(rows), np.vstack(columns), "the problem")
        for mass, stiffness, rows, columns in (zip(*group) for group in groups.values())
    ]


def _factorized(matrix: sparse.csr_matrix) -> Callable[[np.ndarray], np.ndarray]:
    if np.array_equal(matrix.indices, np.arange(matrix.shape[0])):
        inverse = 1 / matrix.data
        return lambda values: (inverse * values.T).T
    # The wall conditions are dense rows. They cause much less fill-in as columns.
    factors = splu(matrix.T.tocsc())
    return lambda values: factors.solve(values, trans="T")
