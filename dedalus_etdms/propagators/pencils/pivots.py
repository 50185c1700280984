"""Chooses the pivots of a sparse LU factorization, and finds the pattern of its factors.

Rows are eliminated in the stack's order, and each takes its largest remaining entry as the pivot. So the wall conditions,
which are dense rows, can come last, where they fill in nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit.kernels import Kernel, helper
from .stack import Stack
from .units import Units

#: A step factorizes one matrix for each pole, all with the same pivots. They are chosen for this pole, which is
#: typical.
_TYPICAL_POLE = 6 + 8j


class Pivots(NamedTuple):
    """The pattern of every block's factors, and the scales in which its pivots were chosen.

    A row holds its entries of the lower factor, its pivot, and its entries of the upper factor.
    """

    pointers: np.ndarray  # Where each row starts, and where the last one ends.
    diagonal: np.ndarray  # Where each row's pivot is.
    columns: np.ndarray  # The column of each entry, counted within its block.
    pivot_rows: np.ndarray  # For each column, the row whose pivot lies in it.
    inverse_sizes: np.ndarray  # The reciprocal of each pivot's size.
    row_scales: np.ndarray
    column_scales: np.ndarray
    products: int  # The number of multiplications in a factorization of all blocks.

    @property
    def pattern(self) -> tuple[np.ndarray, ...]:
        """What the kernels read."""
        return self[:5]

    @property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        return self.row_scales, self.column_scales

    def smallest(self, stack: Stack) -> np.ndarray:
        """The smallest pivot of each block, in scales in which its entries are at most about 1."""
        in_columns = self.column_scales[stack.starts[stack.owners] + self.columns[self.diagonal]]
        return np.minimum.reduceat(self.row_scales * in_columns / self.inverse_sizes, stack.starts[:-1])


def choose_pivots(stack: Stack, units: Units, steps: np.ndarray) -> Pivots:
    """For steps of about these sizes, of which each block has its own."""
    count, largest = len(stack.owners), int(stack.sizes.max())
    row_scales, column_scales = units.scales(steps / abs(_TYPICAL_POLE))
    matrices = stack.pointers, stack.columns, stack.entries.astype(complex, copy=False)
    room = 4 * len(stack.columns)
    while True:  # Only the part of an array that is written takes up memory.
        pointers, diagonal, columns, pivot_rows = (np.zeros(n, np.uint32) for n in (count + 1, count, room, count))
        pattern = pointers, diagonal, columns, pivot_rows, np.zeros(count)
        work = np.zeros(room, complex), np.zeros(largest, complex), np.zeros((4, largest + 1), np.int64)
        if (products := _eliminate(stack.starts, matrices, steps, column_scales, pattern, *work)) >= 0:
            pivots = Pivots(*pattern, row_scales, column_scales, products)
            return pivots._replace(columns=columns[: pointers[-1]].copy())
        room *= 4


@helper
def _push(heap: np.ndarray, count: int, value: int) -> None:
    while count and heap[(count - 1) >> 1] > value:
        heap[count] = heap[(count - 1) >> 1]
        count = (count - 1) >> 1
    heap[count] = value


@helper
def _pop(heap: np.ndarray, count: int) -> int:
    """Take the least number out of a heap, in which `count` remain."""
    least, value, place = heap[0], heap[count], 0
    while 2 * place + 1 < count:
        child = 2 * place + 1
        child += child + 1 < count and heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[place], place = heap[child], child
    heap[place] = value
    return least


@Kernel
def _eliminate(
    starts: np.ndarray,
    matrices: tuple[np.ndarray, ...],
    steps: np.ndarray,
    column_scales: np.ndarray,
    pattern: tuple[np.ndarray, ...],
    factors: np.ndarray,
    dense: np.ndarray,
    lists: np.ndarray,
) -> int:
    """Fill in the pattern. Returns the number of products, or −1 if the factors need more room."""
    (row_pointers, row_columns, entries), (pointers, diagonal, columns, pivot_rows, inverse_sizes) = matrices, pattern
    # For each column, the row that has its pivot and the latest row to touch it. Then, for the row in hand, the earlier
    # rows that are still to be subtracted, and the columns that may become its pivot.
    taken_by, touched_by, heap, candidates = lists[0], lists[1], lists[2], lists[3]
    used = products = 0
    for block in range(len(steps)):
        first, size = starts[block], starts[block + 1] - starts[block]
        for column in range(size):
            taken_by[column] = touched_by[column] = -1
        for row in range(first, first + size):
            if used + size > len(columns):
                return -1
            waiting, count = 0, 0
            start, stop, is_own, multiple = np.int64(row_pointers[row]), np.int64(row_pointers[row + 1]), True, 0j
            while True:
                for e in range(start, stop):
                    column = (row_columns if is_own else columns)[e]
                    if touched_by[column] != row:
                        touched_by[column], dense[column] = row, 0
                        if taken_by[column] < 0:
                            candidates[count] = column
                            count += 1
                        else:
                            _push(heap, waiting, taken_by[column])
                            waiting += 1
                    if is_own:
                        dense[column] = _TYPICAL_POLE * entries[e, 0] + steps[block] * entries[e, 1]
                    else:
                        dense[column] -= multiple * factors[e]
                if not waiting:
                    break
                waiting -= 1
                earlier = _pop(heap, waiting)
                columns[used] = columns[diagonal[earlier]]
                start, stop = np.int64(diagonal[earlier]) + 1, np.int64(pointers[earlier + 1])
                is_own, multiple = False, dense[columns[used]]
                used, products = used + 1, products + int(stop - start)

            best, largest = 0, -1.0
            for n in range(count):
                value = dense[candidates[n]]
                magnitude = (abs(value.real) + abs(value.imag)) * column_scales[first + candidates[n]]
                if magnitude > largest:
                    best, largest = n, magnitude
            candidates[0], candidates[best] = candidates[best], candidates[0]
            pivot = dense[candidates[0]]
            inverse_sizes[row] = 1 / (abs(pivot.real) + abs(pivot.imag))
            inverse = 1 / pivot if pivot else 0j
            taken_by[candidates[0]] = pivot_rows[first + candidates[0]] = row
            for n in range(count):
                columns[used + n], factors[used + n] = candidates[n], dense[candidates[n]] * inverse
            diagonal[row] = used
            used += count
            pointers[row + 1] = used
    return products
