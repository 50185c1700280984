"""The LU factors of pole M + hL for eight poles at once, on a pattern whose pivots are chosen already.

In the place of each pivot they hold its reciprocal, and the upper factor has a unit diagonal. There are two ways to the
same numbers. Subtracting whole rows needs no preparation. For narrow bands it is three times as fast to compute each
entry in registers, from a list of the products that it needs. For wide ones that list would outgrow the factors.
"""

from __future__ import annotations

import numpy as np

from ...machine.jit import Kernel, helper, uint
from ...machine.lanes import WIDTH, less_product, load_eight, product, reciprocal
from ...machine.simd import Vector, keep_loops_rolled, store, times
from .pivots import Pivots
from .stack import Stack

Arrays = tuple[np.ndarray, ...]
#: The first two rows of the array of constants.
POLES, ONES = 0, 1
#: In a recipe, the source of an entry that is zero in M and L. Every other number in it must be smaller.
_FILL = np.iinfo(np.uint16).max
#: A band is narrow up to so many products for each entry of the factors.
_NARROW = 10


def write_recipes(stack: Stack, pivots: Pivots) -> Arrays | None:
    """Where each block's recipe starts, and all the recipes; or None if the band is not narrow.

    For each entry of the factors, a recipe has its place among the block's entries of M and L, the number of its
    products, and the places of the two factors of each.
    """
    entries = np.diff(pivots.pointers[stack.starts].astype(int))
    if pivots.products > _NARROW * entries.sum() or entries.max() >= _FILL:
        return None
    recipes = np.zeros(len(entries) + 1, int), np.zeros(2 * (entries.sum() + pivots.products), np.uint16)
    _write_recipes(stack.starts, stack.matrices, pivots.pattern, *np.zeros((2, stack.sizes.max()), int), *recipes)
    return recipes


@Kernel
def _write_recipes(
    starts: np.ndarray,
    matrices: Arrays,
    pattern: Arrays,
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
            # The first pass counts the products of each entry, and the second lists them.
            for is_second in range(2):
                for e in range(uint(pointers[row]), uint(diagonal[row])):
                    earlier = pivot_rows[first + columns[e]]
                    for u in range(diagonal[earlier] + uint(1), uint(pointers[earlier + uint(1)])):
                        if is_second:
                            head = heads[columns[u]]
                            place = head + 2 + 2 * recipes[head + 1]
                            recipes[place], recipes[place + 1] = e - pointers[first], u - pointers[first]
                            recipes[head + 1] += 1
                        else:
                            counts[columns[u]] += 1
                for e in range(uint(pointers[row]), uint(pointers[row + uint(1 - is_second)])):
                    heads[columns[e]], recipes[used] = used, _FILL
                    used += 2 + 2 * counts[columns[e]]
                    counts[columns[e]] = 0
            for e in range(uint(row_pointers[row]), uint(row_pointers[row + uint(1)])):
                recipes[heads[row_columns[e]]] = e - row_pointers[first]
        recipe_starts[block + uint(1)] = used


@helper
def _entry(entries: np.ndarray, index: np.uint64, step: float, poles: Vector, ones: Vector, conjugated: int) -> Vector:
    mass, stiffness = entries[uint(2) * index], step * entries[uint(2) * index + uint(1)]
    if conjugated:
        mass, stiffness = mass.conjugate(), stiffness.conjugate()
    return times(mass, poles) + times(stiffness, ones)


@helper
def by_recipe(
    block: int,
    starts: np.ndarray,
    matrices: Arrays,
    pattern: Arrays,
    extras: Arrays,
    step: float,
    constants: np.ndarray,
    conjugated: int,
    factors: np.ndarray,
) -> None:
    """Write the factors of one block, or of its conjugate. `extras` are the recipes."""
    keep_loops_rolled()
    (row_pointers, _, entries), (pointers, diagonal, _, _, scales), (recipe_starts, recipes) = matrices, pattern, extras
    poles, ones = load_eight(constants, (POLES, 0)), load_eight(constants, (ONES, 0))
    first, at, inverse, one, two = uint(starts[block]), uint(recipe_starts[block]), ones, uint(1), uint(2)
    first_source, first_entry, zero = row_pointers[first], uint(pointers[first]), 0.0 * ones
    for row in range(first, uint(starts[block + 1])):
        middle = diagonal[row] - first_entry
        for e in range(pointers[row] - first_entry, pointers[row + one] - first_entry):
            source, end = recipes[at], at + two + two * recipes[at + one]
            value = zero if source == _FILL else _entry(entries, first_source + source, step, poles, ones, conjugated)
            at += two
            while at < end:
                lower, upper = uint(WIDTH) * recipes[at], uint(WIDTH) * recipes[at + one]
                value = less_product(value, load_eight(factors, lower), load_eight(factors, upper))
                at += two
            if e > middle:
                value = product(value, inverse)
            elif e == middle:
                value = inverse = scales[row] * reciprocal(scales[row] * value)
            store(factors, uint(WIDTH) * e, value)


@helper
def by_rows(
    block: int,
    starts: np.ndarray,
    matrices: Arrays,
    pattern: Arrays,
    extras: Arrays,
    step: float,
    constants: np.ndarray,
    conjugated: int,
    factors: np.ndarray,
) -> None:
    """The same. `extras` holds room for one whole row, which is zero before and after."""
    (row_pointers, row_columns, entries), (pointers, diagonal, columns, pivot_rows, scales) = matrices, pattern
    poles, ones, (dense,) = load_eight(constants, (POLES, 0)), load_eight(constants, (ONES, 0)), extras
    first, inverse, one, width = uint(starts[block]), ones, uint(1), uint(WIDTH)
    first_entry, zero = uint(pointers[first]), 0.0 * ones
    for row in range(first, uint(starts[block + 1])):
        for e in range(uint(row_pointers[row]), uint(row_pointers[row + one])):
            store(dense, width * row_columns[e], _entry(entries, e, step, poles, ones, conjugated))
        for e in range(uint(pointers[row]), uint(pointers[row + one])):
            value = load_eight(dense, width * columns[e])
            store(dense, width * columns[e], zero)
            if e > diagonal[row]:
                value = product(value, inverse)
            elif e == diagonal[row]:
                value = inverse = scales[row] * reciprocal(scales[row] * value)
            else:
                earlier = pivot_rows[first + columns[e]]
                for u in range(diagonal[earlier] + one, uint(pointers[earlier + one])):
                    place, upper = width * columns[u], load_eight(factors, width * (u - first_entry))
                    store(dense, place, less_product(load_eight(dense, place), value, upper))
            store(factors, width * (e - first_entry), value)
