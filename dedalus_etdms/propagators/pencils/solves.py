"""The sparse solves of one step: for each block, eight poles at once in the lanes of the processor's vector registers.

A complex block needs the conjugate poles too. For those it solves the conjugate system at the same poles, and conjugates
the result. A real block is its own conjugate, so one factorization serves both.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ...jit.kernels import Kernel, helper, uint
from ...jit.lanes import LANES, WIDTH, in_lanes, less_product, load_eight, product, total, zero_eight
from ...jit.simd import Vector, conjugate, is_complex, keep_loops_rolled, lane_sum, load, store, times, times_i
from ...parallel.memory import streaming_zeros
from .factors import Arrays, by_recipe, by_rows, is_narrow, lay_out, write_recipes
from .pivots import Pivots
from .stack import Stack

#: The rows of the array of constants. The weights take one for each term of the polynomial.
_POLES, _ONES, _WEIGHTS = range(3)
#: Keep three factorizations, because a step of `ETDRK4` needs those for the whole step, for half of it, and for the
#: algebraic equations.
_KEPT_FACTORS = 3
#: Marks a block whose defect is not measured yet, because all its solutions so far were zero or not finite.
_UNKNOWN = -1.0


def constants_for(poles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The poles and the weights as `Solver.solve` takes them. Spare lanes repeat some poles, with no weight."""
    return np.vstack([in_lanes(np.resize(poles, LANES)), in_lanes(np.ones(LANES)), in_lanes(weights)])


class Solver:
    """Solves the blocks of a stack with one choice of pivots.

    A narrow band is factorized anew for each solve, inside the processor's cache. That is quicker than to fetch the
    factors from memory, and makes a new step size free. Those of a wide band are kept, if `budget` has the bytes.
    """

    def __init__(self, stack: Stack, pivots: Pivots, budget: float) -> None:
        self._stack, self.pivots, largest = stack, pivots, int(stack.sizes.max())
        narrow, self._copies = is_narrow(stack, pivots), 1 + stack.is_complex
        self._keeps = not narrow and 8 * WIDTH * _KEPT_FACTORS * self._copies * len(pivots.columns) < budget
        self._places, entries = lay_out(stack, pivots, self._keeps)
        self._kernel, self._room = _solve_narrow if narrow else _solve_wide, WIDTH * entries
        self._extras = (
            write_recipes(stack, pivots, self._places) if narrow else (streaming_zeros((largest * WIDTH,), float),)
        )
        self._scratch = streaming_zeros((0 if self._keeps else self._copies * self._room.max(),), float)
        self._kept: dict[tuple[float, bytes, bytes], np.ndarray] = {}
        self._defects = functools.lru_cache(_KEPT_FACTORS)(lambda *_: np.full(len(stack.blocks), _UNKNOWN))
        longest = int(np.diff(stack.offsets).max())
        self._work = (
            streaming_zeros((2 * longest * WIDTH,), float),
            np.zeros(longest, complex),
            np.zeros(2 * largest, complex),
        )

    def solve(
        self,
        blocks: np.ndarray,
        step: float,
        constants: np.ndarray,
        polynomial: np.ndarray,
        state: np.ndarray,
        out: np.ndarray,
    ) -> np.ndarray:
        """Write the step of these blocks from `state` to `out`. An empty state is zero.

        Returns for each block by how much its result misses M X′ + L X = P at the end of the step, relative to the size
        of the solutions. That comes from the factors, so it is measured only the first time that a step size is used.
        """
        factors, known, stack = self._scratch, False, self._stack
        if self._keeps:
            key = step, constants[_POLES].tobytes(), blocks.tobytes()
            known = key in self._kept
            factors = self._kept.pop(key) if known else self._make_room(self._copies * self._room[blocks].sum())
        defects = self._defects(step, constants[_POLES].tobytes())
        structure = stack.starts, stack.offsets, stack.matrices, self.pivots.pattern, self.pivots.scales, self._places
        storage = self._extras, factors, self._room, self._keeps, known, self._work
        self._kernel(blocks, *structure, *storage, step, constants, polynomial, state, out, defects)
        if self._keeps:
            self._kept[key] = factors
        return defects[blocks]

    def _make_room(self, size: int) -> np.ndarray:
        oldest = self._kept.pop(next(iter(self._kept))) if len(self._kept) == _KEPT_FACTORS else self._scratch
        return oldest if oldest.size == size else streaming_zeros((size,), float)


@helper
def _residual(matrices: Arrays, row: np.uint64, forcing: Vector, state: np.ndarray, offset: np.uint64) -> Vector:
    """One row of P − L X at the start of the step."""
    row_pointers, row_columns, entries = matrices
    for e in range(uint(row_pointers[row]), uint(row_pointers[row + uint(1 if len(state) else 0)])):
        forcing = forcing - times(entries[uint(2) * e + uint(1)], load(state, offset + row_columns[e]))
    return forcing


@helper
def _forward(
    row: np.uint64,
    pattern: Arrays,
    places: np.ndarray,
    factors: Arrays,
    real: Vector,
    imaginary: Vector,
    solutions: np.ndarray,
    at: np.uint64,
) -> None:
    """One row of the forward substitution, for a block and for its conjugate. Its solutions start `at`."""
    (pointers, diagonal, columns, _, _), (own, twin), width = pattern, factors, uint(WIDTH)
    x, y = real + times_i(imaginary), real - times_i(imaginary)
    entry = width * (places[row] + pointers[row + uint(1)] - diagonal[row] - uint(1))
    for e in range(uint(pointers[row]), uint(diagonal[row])):
        known = uint(2 * WIDTH) * (at + columns[e])
        x = less_product(x, load_eight(own, entry), load_eight(solutions, known))
        y = less_product(y, load_eight(twin, entry), load_eight(solutions, known + width))
        entry += width
    unknown = uint(2 * WIDTH) * (at + columns[diagonal[row]])
    store(solutions, unknown, product(x, load_eight(own, entry)))
    store(solutions, unknown + width, product(y, load_eight(twin, entry)))


@helper
def _backward(
    rows: tuple[np.uint64, np.uint64],
    pattern: Arrays,
    places: np.ndarray,
    factors: Arrays,
    poles: Vector,
    step: float,
    column_scales: np.ndarray,
    solutions: np.ndarray,
    at: np.uint64,
    sums: np.ndarray,
    checks: bool,
) -> float:
    """Finish the solutions, and sum them to each variable's change. A check also needs its rate, and their square."""
    (first, size), (pointers, diagonal, columns, _, _), (own, twin) = rows, pattern, factors
    one, width, squares = uint(1), uint(WIDTH), zero_eight()
    for i in range(size):
        row = first + size - one - i
        column, entry = columns[diagonal[row]], width * places[row]
        unknown = uint(2 * WIDTH) * (at + column)
        x, y = load_eight(solutions, unknown), load_eight(solutions, unknown + width)
        for e in range(diagonal[row] + one, uint(pointers[row + one])):
            known = uint(2 * WIDTH) * (at + columns[e])
            x = less_product(x, load_eight(own, entry), load_eight(solutions, known))
            y = less_product(y, load_eight(twin, entry), load_eight(solutions, known + width))
            entry += width
        store(solutions, unknown, x)
        store(solutions, unknown + width, y)
        store(sums, uint(2) * column, step * total(x + conjugate(y)))
        if checks:
            store(sums, uint(2) * column + one, total(product(poles, x) + conjugate(product(poles, y))))
            scaled = 1 / column_scales[first + column] * x
            squares += scaled * scaled
    return lane_sum(squares)


@helper
def _defect(
    rows: tuple[np.uint64, np.uint64],
    matrices: Arrays,
    row_scales: np.ndarray,
    forcing: np.ndarray,
    at: np.uint64,
    sums: np.ndarray,
) -> float:
    """The square of what the result misses in the equation, by M and L themselves."""
    (first, size), (row_pointers, row_columns, entries), defect = rows, matrices, 0.0
    for i in range(size):
        row, missed = first + i, load(forcing, at + i)
        for e in range(uint(row_pointers[row]), uint(row_pointers[row + uint(1)])):
            place = uint(2) * row_columns[e]
            term = times(entries[uint(2) * e], load(sums, place + uint(1)))
            missed = missed - (term + times(entries[uint(2) * e + uint(1)], load(sums, place)))
        missed = row_scales[row] * missed
        defect += lane_sum(missed * missed)
    return defect


def _kernel_with(factorize: Callable[..., None]) -> Kernel[None]:
    """Each way to factorize has a kernel of its own, so that a run compiles only the one that it needs."""

    def solve(
        blocks: np.ndarray,
        starts: np.ndarray,
        offsets: np.ndarray,
        matrices: Arrays,
        pattern: Arrays,
        scales: Arrays,
        places: np.ndarray,
        extras: Arrays,
        factors: np.ndarray,
        room: np.ndarray,
        keeps: bool,
        known: bool,
        work: Arrays,
        step: float,
        constants: np.ndarray,
        polynomial: np.ndarray,
        state: np.ndarray,
        out: np.ndarray,
        defects: np.ndarray,
    ) -> None:
        keep_loops_rolled()
        (solutions, forcing, sums), start = work, 0
        poles, ones = load_eight(constants, (_POLES, 0)), load_eight(constants, (_ONES, 0))
        for block in blocks:
            rows = first, size = uint(starts[block]), uint(starts[block + 1] - starts[block])
            offset, length = uint(offsets[block]), uint(offsets[block + 1] - offsets[block])
            own, checks = factors[start:], defects[block] == _UNKNOWN
            twin = factors[start + room[block] :] if is_complex(matrices[2]) else own
            start += keeps * (1 + is_complex(matrices[2])) * room[block]
            for i in range(size):
                row, at = first + i, uint(0)
                if not known:
                    factorize(row, first, matrices, pattern, places, extras, (poles, ones, step, False), own)
                    if is_complex(matrices[2]):
                        factorize(row, first, matrices, pattern, places, extras, (poles, ones, step, True), twin)
                while at < length:
                    value = load(polynomial, (0, offset + at + i))
                    store(forcing, at + i, _residual(matrices, row, value, state, offset + at))
                    weights, term = load_eight(constants, (_WEIGHTS, 0)), forcing[at + i]
                    real, imaginary = term.real * weights, term.imag * weights
                    for j in range(uint(1), uint(len(polynomial))):
                        weights, term = load_eight(constants, (uint(_WEIGHTS) + j, 0)), polynomial[j, offset + at + i]
                        real, imaginary = real + term.real * weights, imaginary + term.imag * weights
                    if checks:
                        store(forcing, at + i, total(real + times_i(imaginary) + conjugate(real - times_i(imaginary))))
                    _forward(row, pattern, places, (own, twin), real, imaginary, solutions, at)
                    at += size
            defect = squares = 0.0
            for occurrence in range(length // size):
                at = uint(occurrence) * size
                squares += _backward(
                    rows, pattern, places, (own, twin), poles, step, scales[1], solutions, at, sums, checks
                )
                if checks:
                    defect += _defect(rows, matrices, scales[0], forcing, at, sums)
                for i in range(size):
                    out[offset + at + i] = sums[uint(2) * i] + (state[offset + at + i] if len(state) else 0)
            if 1e-250 < squares < 1e250:
                defects[block] = np.sqrt(defect / squares)

    return Kernel(solve)


_solve_narrow, _solve_wide = _kernel_with(by_recipe), _kernel_with(by_rows)
