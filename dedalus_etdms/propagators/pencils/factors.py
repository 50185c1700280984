"""The LU factors of pole M + hL for eight poles at once, on a pattern whose pivots are chosen already.

In the place of each pivot they hold its reciprocal, and the upper factor has a unit diagonal. There are two ways to the
same numbers. Subtracting whole rows needs no preparation. For narrow bands it is three times as fast to compute each
entry in registers, from a list of the products that it needs. For wide ones that list would outgrow the factors.
Both compute one row at a time.
"""

from __future__ import annotations

import numpy as np

from ...jit.kernels import Kernel, helper, uint
from ...jit.lanes import WIDTH, less_product, load_eight, product, reciprocal, zero_eight
from ...jit.simd import Vector, store, times
from .pivots import Pivots
from .stack import Stack

Arrays = tuple[np.ndarray, ...]
#: Says which matrix is factorized: the poles, eight ones, the step, and whether M and L are conjugated.
Matrix = tuple[Vector, Vector, float, bool]
#: In a recipe, this marks fill-in: an entry that is zero in both M and L. All other numbers in a recipe must be
#: smaller.
_FILL = np.iinfo(np.uint16).max
#: A band counts as narrow if factorizing it takes at most this many multiplications for each entry of the factors.
_NARROW = 10


def is_narrow(stack: Stack, pivots: Pivots) -> bool:
    entries = np.diff(pivots.pointers[stack.starts].astype(int))
    return pivots.products <= _NARROW * entries.sum() and entries.max() < _FILL


def lay_out(stack: Stack, pivots: Pivots, keeps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where each row starts among the factors of its block, and how many entries those take for each block.

    A row holds its entries of the upper factor, those of the lower one, and the pivot. Unless the factors are kept, the
    next row overwrites the last two, which the forward substitution has used by then. That spares half the cache.
    """
    whole = np.diff(pivots.pointers.astype(int))
    lasting = whole if keeps else pivots.pointers[1:].astype(int) - pivots.diagonal - 1
    places = np.cumsum(lasting) - lasting
    places -= places[stack.starts[stack.owners]]
    return places.astype(np.uint32), np.maximum.reduceat(places + whole, stack.starts[:-1])


def write_recipes(stack: Stack, pivots: Pivots, places: np.ndarray) -> Arrays:
    """Where the recipe of each row starts, and all the recipes.

    For each entry of the factors, a recipe has its place among the row's entries of M and L, the number of its
    products, and the places of the two factors of each.
    """
    recipes = np.zeros(len(places), np.uint32), np.zeros(2 * (len(pivots.columns) + pivots.products), np.uint16)
    work = np.zeros((2, stack.sizes.max()), int)
    _write_recipes(stack.starts, stack.matrices, pivots.pattern, places, *work, *recipes)
    return recipes


@Kernel
def _write_recipes(
    starts: np.ndarray,
    matrices: Arrays,
    pattern: Arrays,
    places: np.ndarray,
    heads: np.ndarray,
    counts: np.ndarray,
    recipe_starts: np.ndarray,
    recipes: np.ndarray,
) -> None:
    (row_pointers, row_columns, _), (pointers, diagonal, columns, pivot_rows, _) = matrices, pattern
    used = 0
    for block in range(uint(len(starts) - 1)):
        first = uint(starts[block])
        for row in range(first, uint(starts[block + uint(1)])):
            recipe_starts[row], lower = used, places[row] + pointers[row + uint(1)] - diagonal[row] - uint(1)
            # The first pass counts the products of each entry, and the second lists them.
            for is_second in range(2):
                for e in range(uint(pointers[row]), uint(diagonal[row])):
                    earlier = pivot_rows[first + columns[e]]
                    for u in range(diagonal[earlier] + uint(1), uint(pointers[earlier + uint(1)])):
                        if is_second:
                            head = heads[columns[u]]
                            place = head + 2 + 2 * recipes[head + 1]
                            recipes[place] = lower + e - pointers[row]
                            recipes[place + 1] = places[earlier] + u - diagonal[earlier] - uint(1)
                            recipes[head + 1] += 1
                        else:
                            counts[columns[u]] += 1
                for e in range(uint(pointers[row]), uint(pointers[row + uint(1 - is_second)])):
                    heads[columns[e]], recipes[used] = used, _FILL
                    used += 2 + 2 * counts[columns[e]]
                    counts[columns[e]] = 0
            for e in range(uint(row_pointers[row]), uint(row_pointers[row + uint(1)])):
                recipes[heads[row_columns[e]]] = e - row_pointers[row]


@helper
def _entry(entries: np.ndarray, index: np.uint64, matrix: Matrix) -> Vector:
    poles, ones, step, conjugated = matrix
    mass, stiffness = entries[uint(2) * index], step * entries[uint(2) * index + uint(1)]
    if conjugated:
        mass, stiffness = mass.conjugate(), stiffness.conjugate()
    return times(mass, poles) + times(stiffness, ones)


@helper
def _cook(
    recipes: np.ndarray, at: np.uint64, entries: np.ndarray, first: np.uint64, matrix: Matrix, factors: np.ndarray
) -> tuple[Vector, np.uint64]:
    """The entry whose recipe starts here, before any division by the pivot, and where the next recipe starts."""
    two = uint(2)
    source, end = recipes[at], at + two + two * recipes[at + uint(1)]
    value = zero_eight() if source == _FILL else _entry(entries, first + source, matrix)
    at += two
    while at < end:
        lower, upper = uint(WIDTH) * recipes[at], uint(WIDTH) * recipes[at + uint(1)]
        value = less_product(value, load_eight(factors, lower), load_eight(factors, upper))
        at += two
    return value, end


@helper
def by_recipe(
    row: np.uint64,
    first: np.uint64,
    matrices: Arrays,
    pattern: Arrays,
    places: np.ndarray,
    extras: Arrays,
    matrix: Matrix,
    factors: np.ndarray,
) -> None:
    """Write one row of the factors of the block that starts at the row `first`. `extras` are the recipes."""
    (row_pointers, _, entries), (pointers, diagonal, _, _, scales), (recipe_starts, recipes) = matrices, pattern, extras
    at, source, one, width = uint(recipe_starts[row]), uint(row_pointers[row]), uint(1), uint(WIDTH)
    upper = uint(places[row])
    lower = upper + pointers[row + one] - diagonal[row] - one
    pivot = lower + diagonal[row] - pointers[row]
    for place in range(lower, pivot):
        value, at = _cook(recipes, at, entries, source, matrix, factors)
        store(factors, width * place, value)
    value, at = _cook(recipes, at, entries, source, matrix, factors)
    inverse = scales[row] * reciprocal(scales[row] * value)
    store(factors, width * pivot, inverse)
    for place in range(upper, lower):
        value, at = _cook(recipes, at, entries, source, matrix, factors)
        store(factors, width * place, product(value, inverse))


@helper
def by_rows(
    row: np.uint64,
    first: np.uint64,
    matrices: Arrays,
    pattern: Arrays,
    places: np.ndarray,
    extras: Arrays,
    matrix: Matrix,
    factors: np.ndarray,
) -> None:
    """The same. `extras` holds room for one whole row, which is zero before and after."""
    (row_pointers, row_columns, entries), (pointers, diagonal, columns, pivot_rows, scales) = matrices, pattern
    (dense,), inverse, one, width = extras, zero_eight(), uint(1), uint(WIDTH)
    place = places[row] + pointers[row + one] - diagonal[row] - one
    for e in range(uint(row_pointers[row]), uint(row_pointers[row + one])):
        store(dense, width * row_columns[e], _entry(entries, uint(e), matrix))
    for e in range(uint(pointers[row]), uint(pointers[row + one])):
        value = load_eight(dense, width * columns[e])
        store(dense, width * columns[e], zero_eight())
        if e > diagonal[row]:
            value = product(value, inverse)
        elif e == diagonal[row]:
            value = inverse = scales[row] * reciprocal(scales[row] * value)
        else:
            earlier = pivot_rows[first + columns[e]]
            upper = width * places[earlier]
            for u in range(diagonal[earlier] + one, uint(pointers[earlier + one])):
                target = width * columns[u]
                store(dense, target, less_product(load_eight(dense, target), value, load_eight(factors, upper)))
                upper += width
        store(factors, width * place, value)
        place = uint(places[row]) if e == diagonal[row] else place + one
