"""The blocks of one number type, side by side in the arrays that the kernels read."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ...jit.kernels import Kernel, uint
from .partition import Block, Placement, entry_rows


class Stack:
    """Blocks that are all real or all complex, with their rows in the order in which they are eliminated.

    Its vectors are complex. For a real block the two parts of a number are two occurrences, such as a cosine and its sine.
    A block takes one stretch of a vector for each such pair.
    """

    def __init__(self, blocks: list[Block], row_orders: list[np.ndarray]) -> None:
        self.blocks, self.is_complex = blocks, blocks[0].is_complex
        self.sizes = np.array([block.size for block in blocks])
        #: Where each block starts among the rows, and among the columns.
        self.starts = np.append(0, np.cumsum(self.sizes))
        #: For each row, and each column, the number of its block.
        self.owners = np.repeat(np.arange(len(blocks)), self.sizes)
        pattern, self.entries = _interleaved(blocks)
        self.row_order = np.concatenate(row_orders)
        order = self.row_order + self.starts[self.owners]
        pattern = pattern[order]
        #: M and L have one pattern. Its columns count from the start of their block.
        self.pointers, self.entries = pattern.indptr.astype(np.uint32), self.entries[pattern.data - 1]
        self.columns = (pattern.indices - self.starts[self.owners[entry_rows(pattern)]]).astype(np.uint32)
        self.matrices = self.pointers, self.columns, self.entries.ravel()
        self.equations = np.concatenate([block.equations for block in blocks])[order]
        self.variables = np.concatenate([block.variables for block in blocks])
        self.is_differential = np.zeros(len(order), bool)
        self.is_differential[pattern.indices[self.entries[:, 0] != 0]] = True

        placements = [Placement.concatenate(block.placements, axis=1) for block in blocks]
        in_pairs = [
            [_in_pairs(x) for x in (place.rows[rows], place.columns, place.row_signs[rows], place.column_signs)]
            for place, rows in zip(placements, row_orders)
        ]
        #: Where each block starts in a vector.
        self.offsets = np.append(0, np.cumsum([len(arrays[0]) for arrays in in_pairs]))
        self.size = int(self.offsets[-1])
        of_vector = np.repeat(np.arange(len(blocks)), np.diff(self.offsets))
        within = (np.arange(self.size) - self.offsets[of_vector]) % self.sizes[of_vector]
        self._columns_of_vector = self.starts[of_vector] + within
        rows, columns, row_signs, column_signs = map(np.concatenate, zip(*in_pairs))
        self._in_forcing = rows.astype(np.uint32), row_signs.astype(np.int8)
        self._in_state = columns.astype(np.uint32), column_signs.astype(np.int8)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.size, complex)

    def spread(self, by_column: np.ndarray) -> np.ndarray:
        """A vector in which every occurrence of a block has the same values."""
        return by_column[self._columns_of_vector]

    @cached_property
    def noise(self) -> np.ndarray:
        """A fixed random vector. A block's part does not depend on the other blocks, and so not on the ranks."""
        numbers = np.random.default_rng(0).uniform(-1, 1, 2 * self.sizes.max()).view(complex)
        return self.spread(numbers[np.arange(len(self.owners)) - self.starts[self.owners]])

    def largest(self, vector: np.ndarray) -> np.ndarray:
        """The largest magnitude in each block. NaN counts as infinite."""
        return np.nan_to_num(np.maximum.reduceat(abs(vector), self.offsets[:-1]), nan=np.inf, posinf=np.inf)

    def gather_forcings(self, forcings: np.ndarray, out: np.ndarray) -> None:
        """Each row of `forcings` is a right side, viewed as real numbers."""
        _gather(forcings, *self._in_forcing, out)

    def gather_state(self, state: np.ndarray, out: np.ndarray) -> None:
        _gather(state[None], *self._in_state, out[None])

    def scatter_state(self, vector: np.ndarray, state: np.ndarray) -> None:
        _scatter(vector, *self._in_state, state)

    def scatter_forcing(self, vector: np.ndarray, forcing: np.ndarray) -> None:
        _scatter(vector, *self._in_forcing, forcing)

    def times(self, mass: float, stiffness: float, vector: np.ndarray) -> np.ndarray:
        """The product of mass M + stiffness L with a vector."""
        result = self.zeros()
        _multiply(self.starts, self.offsets, self.pointers, self.columns, self.entries, mass, stiffness, vector, result)
        return result


def _interleaved(blocks: list[Block]) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The pattern of M and L together, whose entries count from 1, and the entries of the two in two columns."""
    mass, stiffness = (sparse.block_diag(x, format="csr") for x in zip(*((x.mass, x.stiffness) for x in blocks)))
    pattern = (abs(mass) + abs(stiffness)).sorted_indices()
    places = entry_rows(pattern), pattern.indices
    entries = np.column_stack([np.asarray(matrix[places]).ravel() for matrix in (mass, stiffness)])
    pattern.data = np.arange(1, pattern.nnz + 1)
    return pattern, entries


def _in_pairs(array: np.ndarray) -> np.ndarray:
    """One pair of occurrences after another. An odd one out is paired with itself."""
    if array.shape[1] % 2:
        array = np.hstack([array, array[:, -1:]])
    return array.reshape(len(array), -1, 2).swapaxes(0, 1).reshape(-1, 2)


@Kernel
def _gather(vectors: np.ndarray, places: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(vectors)):
        for i in range(uint(len(places))):
            out[j, i] = complex(vectors[j, places[i, 0]] * signs[i, 0], vectors[j, places[i, 1]] * signs[i, 1])


@Kernel
def _scatter(vector: np.ndarray, places: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    for i in range(uint(len(places))):
        out[places[i, 1]] = vector[i].imag * signs[i, 1]
        out[places[i, 0]] = vector[i].real * signs[i, 0]


@Kernel
def _multiply(
    starts: np.ndarray,
    offsets: np.ndarray,
    pointers: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    mass: float,
    stiffness: float,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    for block in range(len(starts) - 1):
        first, size = starts[block], starts[block + 1] - starts[block]
        for offset in range(offsets[block], offsets[block + 1], size):
            for row in range(size):
                value = 0j
                for e in range(pointers[first + row], pointers[first + row + 1]):
                    value += (mass * entries[e, 0] + stiffness * entries[e, 1]) * vector[offset + columns[e]]
                out[offset + row] = value
