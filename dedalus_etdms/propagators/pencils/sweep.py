"""One compiled pass over all the blocks of a stack, which steps each while its matrices are in the processor's cache.

The pass works on complex numbers. For a real block, their two parts are two occurrences, such as a cosine and its sine.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...machine.jit import Kernel, helper, uint
from ...machine.simd import load, load_split, store, times
from .partition import Placement
from .stack import Factorization, Stack

#: The real numbers in one column of a panel.
_PANEL = 16
#: The rows of the work array, whose ends are padding. That of the first stays zero, and sums start from there.
#: They are X₀, the right side of a solve, its halfway result and its solution, the result of a dense
#: product, the weighted amplitudes, and from `_TERMS` on the Taylor coefficients Pⱼ.
_START, _RIGHT, _HALFWAY, _SOLUTION, _PRODUCT, _MODAL, _TERMS = range(7)

#: Sparse rows, which are applied in order: where each starts, which entry of the work array it sets, and which it reads.
Pattern = tuple[np.ndarray, np.ndarray, np.ndarray]


class Panels:
    """Dense matrices in one array, each cut into panels of a few rows, in the order in which a product reads them."""

    def __init__(self, capacity: int) -> None:
        # Only the part that gets written takes up memory.
        self.numbers, self._used = np.empty(capacity // 8), 0

    @staticmethod
    def bytes_for(rows: int, columns: int, is_complex: bool) -> int:
        return 8 * _PANEL * -(-rows * (1 + is_complex) // _PANEL) * columns

    @property
    def bytes_used(self) -> int:
        return 8 * self._used

    def add(self, matrix: np.ndarray) -> int:
        """Store a matrix, and return where it starts."""
        (rows, columns), height = matrix.shape, 8 * _PANEL // matrix.itemsize
        padded = np.zeros((-(-rows // height), height, columns), matrix.dtype)
        padded.reshape(len(padded) * height, columns)[:rows] = matrix
        start, self._used = self._used, self._used + padded.nbytes // 8
        self.numbers[start : self._used].view(matrix.dtype)[:] = padded.transpose(0, 2, 1).ravel()
        return start


class Sweep:
    """Evaluates the step's formula of docs/walls.md for given weights.

    For each block, `counts` has the number of its modes, and `matrices` where its projections and its vectors start in
    `panels`. `coupling` has the pattern of the weights of all the modes.
    """

    def __init__(
        self,
        stack: Stack,
        sigma: float,
        panels: Panels,
        matrices: np.ndarray,
        counts: np.ndarray,
        coupling: sparse.csr_matrix,
    ) -> None:
        sizes, differential = np.diff(stack.starts), [block.differential for block in stack.blocks]
        self._width = width = int(sizes.max()) + _PANEL
        self._work = np.zeros((0, width), complex)
        self._lanes = np.zeros(2 * _PANEL).view(stack.mass.dtype)

        in_pairs = [Placement(*map(_in_pairs, placement)) for placement in stack.placements]
        rows, columns, row_signs, column_signs = map(np.concatenate, zip(*in_pairs))
        self._places = rows.astype(uint), columns.astype(uint), row_signs.astype(np.int8), column_signs.astype(np.int8)
        pairs = [len(placement.rows) // size for placement, size in zip(in_pairs, sizes)]

        of_modes = _within(counts)
        self._coupling = _pattern(
            coupling.indptr, _MODAL * width + of_modes, _PRODUCT * width + of_modes[coupling.indices]
        )
        self._sparse, self._entries = _sparse_rows(stack, sigma, width)
        self._differential = np.concatenate(differential).astype(uint)
        self._table = np.column_stack([sizes, counts, [len(x) for x in differential], pairs, matrices]).astype(np.int64)
        self._panels = panels.numbers

    def __call__(
        self, polynomial: np.ndarray, solves: np.ndarray, weights: np.ndarray, state: np.ndarray, out: np.ndarray
    ) -> None:
        """`solves` and `weights` multiply the rows of `polynomial` in the solves and the modes. An empty state is zero.

        Without solves, this writes only the sum of the weighted modes.
        """
        if len(self._work) < _TERMS + len(polynomial):
            self._work = np.zeros((_TERMS + len(polynomial), self._width), complex)
        fixed = self._table, self._places, self._sparse, self._entries, self._coupling, self._differential, self._panels
        _sweep(*fixed, self._work, self._lanes, polynomial, solves, weights, state, out)


def _in_pairs(array: np.ndarray) -> np.ndarray:
    """Two columns, in which one pair of occurrences lies below the other. An odd one out is paired with itself."""
    if array.shape[1] % 2:
        array = np.hstack([array, array[:, -1:]])
    return array.reshape(len(array), -1, 2).transpose(1, 0, 2).reshape(-1, 2)


def _within(sizes: np.ndarray) -> np.ndarray:
    """The index of each entry within its own block, for blocks of these sizes."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _pattern(pointers: np.ndarray, targets: np.ndarray, sources: np.ndarray) -> Pattern:
    return pointers.astype(uint), targets.astype(np.uint32), sources.astype(np.uint32)


def _sparse_rows(stack: Stack, sigma: float, width: int) -> tuple[Pattern, np.ndarray]:
    """For each block of size n: n rows of −L X₀, and then 2n that replace the solution Y by (M + σL)⁻¹(right + M Y)."""
    factors = Factorization(stack, sigma)
    lu, sizes = factors.lu, np.diff(stack.starts)
    local, owners = _within(sizes), np.repeat(np.arange(len(sizes)), sizes)
    # The k-th pivot lies in the row `rows[k]` and the column `columns[k]` of M + σL.
    rows, columns, lower = np.argsort(lu.perm_c), np.argsort(lu.perm_r), lu.U.T
    by_pivot = sparse.diags(1 / lower.diagonal())
    right = by_pivot @ sparse.diags(factors.scales.ravel(), format="csr")[rows]
    identity = sparse.identity(len(rows), format="csr")
    matrix = sparse.bmat(
        [
            [-stack.stiffness, None, None, None],
            [None, right, -by_pivot @ sparse.tril(lower, -1), (right @ stack.mass)[:, columns]],
            [None, None, identity, -sparse.triu(lu.L.T, 1)],
        ],
        format="csr",
    )
    matrix.eliminate_zeros()
    halfway, solution = _HALFWAY * width + local[rows], _SOLUTION * width + local[columns]
    sources = np.concatenate([_START * width + local, _RIGHT * width + local, halfway, solution])
    targets = np.concatenate([_TERMS * width + local, halfway, solution])
    order = np.concatenate([np.arange(2 * len(rows)), np.arange(2 * len(rows), 3 * len(rows))[::-1]])
    order = order[np.argsort(np.concatenate([owners, owners[rows], owners[rows]])[order], kind="stable")]
    matrix = matrix[order]
    return _pattern(matrix.indptr, targets[order], sources[matrix.indices]), matrix.data


@helper
def _apply(
    pattern: Pattern, entries: np.ndarray, first: int, count: int, add: bool | np.bool_, work: np.ndarray
) -> None:
    """Apply some sparse rows, each of which sets an entry of the work array or adds to it."""
    pointers, targets, sources = pattern
    for row in range(uint(first), uint(first + count)):
        total = load(work, targets[row] if add else np.uint32(work.shape[1] - 1))
        for entry in range(pointers[row], pointers[row + uint(1)]):
            total += times(entries[entry], load(work, sources[entry]))
        store(work, targets[row], total)


@helper
def _multiply(
    panels: np.ndarray, start: int, rows: int, columns: int, source: int | np.int64, work: np.ndarray, lanes: np.ndarray
) -> None:
    """Write the product of a dense matrix and a row of the work array to the row `_PRODUCT`."""
    height = len(lanes) // 2
    for top in range(0, rows, height):
        upper_real = lower_real = upper_imaginary = lower_imaginary = load_split(work, work.shape[1] - 4)
        for column in range(uint(columns)):
            x, upper, lower = work[source, column], load_split(panels, start), load_split(panels, start + _PANEL // 2)
            upper_real += x.real * upper
            lower_real += x.real * lower
            upper_imaginary += x.imag * upper
            lower_imaginary += x.imag * lower
            start += _PANEL
        store(lanes, 0, upper_real)
        store(lanes, height // 2, lower_real)
        store(lanes, height, upper_imaginary)
        store(lanes, height + height // 2, lower_imaginary)
        for row in range(height):
            a, b = lanes[row], lanes[height + row]
            work[_PRODUCT, top + row] = complex(a.real - b.imag, a.imag + b.real)


@helper
def _gather(vector: np.ndarray, places: np.ndarray, signs: np.ndarray, first: int, size: int, out: np.ndarray) -> None:
    for i in range(uint(size)):
        k = uint(first) + i
        out[i] = complex(vector[places[k, 0]] * signs[k, 0], vector[places[k, 1]] * signs[k, 1])


@Kernel
def _sweep(
    table: np.ndarray,
    places: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    pattern: Pattern,
    entries: np.ndarray,
    coupling: Pattern,
    differential: np.ndarray,
    panels: np.ndarray,
    work: np.ndarray,
    lanes: np.ndarray,
    polynomial: np.ndarray,
    solves: np.ndarray,
    weights: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    rows, columns, row_signs, column_signs = places
    width, place, first_row, first_mode, first_differential = work.shape[1], 0, 0, 0, 0
    for block in range(len(table)):
        size, modes, differentials = table[block, 0], table[block, 1], table[block, 2]
        for _ in range(table[block, 3]):
            for j in range(len(polynomial)):
                _gather(polynomial[j], rows, row_signs, place, size, work[_TERMS + j])
            for i in range(uint(size)):
                work[_START, i] = work[_SOLUTION, i] = 0
            if len(state):
                _gather(state, columns, column_signs, place, size, work[_START])
                _apply(pattern, entries, first_row, size, np.bool_(True), work)
            for j in range(len(polynomial)):
                _multiply(panels, table[block, 4], modes, size, _TERMS + j, work, lanes)
                _apply(coupling, weights[j], first_mode, modes, j > 0, work)
            _multiply(panels, table[block, 5], differentials, modes, np.int64(_MODAL), work, lanes)

            for solve in range(max(len(solves), 1) - 1, -1, -1):
                if solve == 0:
                    for k in range(differentials):
                        work[_SOLUTION, differential[first_differential + k]] += work[_PRODUCT, k]
                if len(solves):
                    for i in range(uint(size)):
                        total = solves[solve, 0] * load(work, uint(_TERMS * width) + i)
                        for j in range(1, len(polynomial)):
                            total += solves[solve, j] * load(work, uint((_TERMS + j) * width) + i)
                        store(work, uint(_RIGHT * width) + i, total)
                    _apply(pattern, entries, first_row + size, 2 * size, np.bool_(False), work)

            for i in range(uint(size)):
                at, value = uint(place) + i, work[_START, i] + work[_SOLUTION, i]
                out[columns[at, 0]] = value.real * column_signs[at, 0]
                out[columns[at, 1]] = value.imag * column_signs[at, 1]
            place += size
        first_row += 3 * size
        first_mode += modes
        first_differential += differentials
