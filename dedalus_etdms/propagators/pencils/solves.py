"""The sparse solves of one step: for each block, eight poles at once in the lanes of the processor's vector registers.

A complex block needs the conjugate poles too. For those it solves the conjugate system at the same poles, and conjugates
the result. A real block is its own conjugate, so one factorization serves both.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...machine.jit import Kernel, helper, uint
from ...machine.lanes import LANES, WIDTH, in_lanes, less_product, load_eight, product, total
from ...machine.memory import streaming_zeros
from ...machine.simd import conjugate, is_complex, keep_loops_rolled, lane_sum, load, store, times, times_i
from .factors import POLES, Arrays, by_recipe, by_rows, write_recipes
from .pivots import Pivots
from .stack import Stack

#: The rows of the array of constants that hold the weights start here.
_WEIGHTS = 2
#: For each row or column the sums over the poles are: the change of the state, its rate, and the forcing at the end.
_CHANGE, _RATE, _FORCING, _SUMS = range(4)
#: A step of `ETDRK4` solves for two lengths, and for the constraints.
_KEPT_FACTORS = 3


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
        recipes = write_recipes(stack, pivots)
        self._kernel = _solve_narrow if recipes else _solve_wide
        self._extras = recipes or (streaming_zeros((largest * WIDTH,), float),)
        self._room = np.diff(pivots.pointers[stack.starts].astype(int)) * WIDTH * (1 + stack.is_complex)
        self._keeps = not recipes and 8 * _KEPT_FACTORS * self._room.sum() < budget
        self._scratch = streaming_zeros((0 if self._keeps else self._room.max(),), float)
        self._kept: dict[tuple[float, bytes, bytes], np.ndarray] = {}
        self._work = streaming_zeros((2 * largest * WIDTH,), float), np.zeros(_SUMS * largest, complex)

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

        Returns for each of the stack's blocks by how much its result misses M X′ + L X = P at the end of the step,
        relative to the size of the solutions. That is 0 if those are not finite, which the caller sees in the result.
        """
        factors, known, stack = self._scratch, False, self._stack
        if self._keeps:
            key = step, constants[POLES].tobytes(), blocks.tobytes()
            known = key in self._kept
            factors = self._kept.pop(key) if known else self._make_room(int(self._room[blocks].sum()))
        defects = np.zeros(len(stack.blocks))
        structure = stack.starts, stack.offsets, stack.matrices, self.pivots.pattern, self.pivots.scales
        storage = self._extras, factors, self._keeps, known, self._work
        self._kernel(blocks, *structure, *storage, step, constants, polynomial, state, out, defects)
        if self._keeps:
            self._kept[key] = factors
        return np.sqrt(defects)

    def _make_room(self, size: int) -> np.ndarray:
        oldest = self._kept.pop(next(iter(self._kept))) if len(self._kept) == _KEPT_FACTORS else self._scratch
        return oldest if oldest.size == size else streaming_zeros((size,), float)


@helper
def _start(matrices: Arrays, first: np.uint64, size: np.uint64, state: np.ndarray, sums: np.ndarray) -> None:
    """Subtract L X from the first term of the polynomial, which waits in the place of the forcing."""
    keep_loops_rolled()
    row_pointers, row_columns, entries = matrices
    for i in range(size):
        place = uint(_SUMS) * i + uint(_FORCING)
        value = load(sums, place)
        for e in range(uint(row_pointers[first + i]), uint(row_pointers[first + i + uint(1)])):
            value = value - times(entries[uint(2) * e + uint(1)], load(state, row_columns[e]))
        store(sums, place, value)


@helper
def _substitute(
    pattern: Arrays,
    first: np.uint64,
    size: np.uint64,
    factors: Arrays,
    step: float,
    constants: np.ndarray,
    polynomial: np.ndarray,
    offset: np.uint64,
    work: Arrays,
    column_scales: np.ndarray,
) -> float:
    """Solve with the factors of a block and of its conjugate, and sum over the poles. Returns the solutions' square."""
    keep_loops_rolled()
    (pointers, diagonal, columns, _, _), (own, twin), (solutions, sums) = pattern, factors, work
    one, width, first_entry = uint(1), uint(WIDTH), uint(pointers[first])
    for i in range(size):
        row, place = first + i, uint(_SUMS) * i + uint(_FORCING)
        weights, term = load_eight(constants, (_WEIGHTS, 0)), sums[place]
        real, imaginary = term.real * weights, term.imag * weights
        for j in range(one, uint(len(polynomial))):
            weights, term = load_eight(constants, (uint(_WEIGHTS) + j, 0)), polynomial[j, offset + i]
            real, imaginary = real + term.real * weights, imaginary + term.imag * weights
        x, y = real + times_i(imaginary), real - times_i(imaginary)
        store(sums, place, total(x + conjugate(y)))
        for e in range(uint(pointers[row]), uint(diagonal[row])):
            entry, known = width * (e - first_entry), uint(2 * WIDTH) * columns[e]
            x = less_product(x, load_eight(own, entry), load_eight(solutions, known))
            y = less_product(y, load_eight(twin, entry), load_eight(solutions, known + width))
        entry, unknown = width * (diagonal[row] - first_entry), uint(2 * WIDTH) * columns[diagonal[row]]
        x, y = product(x, load_eight(own, entry)), product(y, load_eight(twin, entry))
        store(solutions, unknown, x)
        store(solutions, unknown + width, y)
    poles = load_eight(constants, (POLES, 0))
    squares = 0.0 * poles
    for i in range(size):
        row = first + size - one - i
        column = columns[diagonal[row]]
        unknown = uint(2 * WIDTH) * column
        x, y = load_eight(solutions, unknown), load_eight(solutions, unknown + width)
        for e in range(diagonal[row] + one, uint(pointers[row + one])):
            entry, known = width * (e - first_entry), uint(2 * WIDTH) * columns[e]
            x = less_product(x, load_eight(own, entry), load_eight(solutions, known))
            y = less_product(y, load_eight(twin, entry), load_eight(solutions, known + width))
        store(solutions, unknown, x)
        store(solutions, unknown + width, y)
        store(sums, uint(_SUMS) * column + uint(_CHANGE), step * total(x + conjugate(y)))
        store(sums, uint(_SUMS) * column + uint(_RATE), total(product(poles, x) + conjugate(product(poles, y))))
        scaled = 1 / column_scales[first + column] * x
        squares += scaled * scaled
    return lane_sum(squares)


@helper
def _defect(matrices: Arrays, row_scales: np.ndarray, first: np.uint64, size: np.uint64, sums: np.ndarray) -> float:
    """The square of what the result misses in the equation, by M and L themselves."""
    keep_loops_rolled()
    row_pointers, row_columns, entries = matrices
    defect = 0.0
    for i in range(size):
        row, missed = first + i, load(sums, uint(_SUMS) * i + uint(_FORCING))
        for e in range(uint(row_pointers[row]), uint(row_pointers[row + uint(1)])):
            place = uint(_SUMS) * row_columns[e]
            term = times(entries[uint(2) * e], load(sums, place + uint(_RATE)))
            missed = missed - (term + times(entries[uint(2) * e + uint(1)], load(sums, place + uint(_CHANGE))))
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
        extras: Arrays,
        factors: np.ndarray,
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
        pointers, sums, copies, place = pattern[0], work[1], 1 + is_complex(matrices[2]), 0
        for block in blocks:
            first, size = uint(starts[block]), uint(starts[block + 1] - starts[block])
            length = WIDTH * np.int64(pointers[first + size] - pointers[first])
            own = factors[place:]
            twin = factors[place + length :] if is_complex(matrices[2]) else own
            place += keeps * copies * length
            for copy in range(0 if known else copies):
                factorize(block, starts, matrices, pattern, extras, step, constants, copy, twin if copy else own)
            defect = squares = 0.0
            for offset in range(uint(offsets[block]), uint(offsets[block + 1]), size):
                for i in range(size):
                    sums[uint(_SUMS) * i + uint(_FORCING)] = polynomial[0, offset + i]
                if len(state):
                    _start(matrices, first, size, state[offset:], sums)
                squares += _substitute(
                    pattern, first, size, (own, twin), step, constants, polynomial, offset, work, scales[1]
                )
                defect += _defect(matrices, scales[0], first, size, sums)
                for i in range(size):
                    out[offset + i] = sums[uint(_SUMS) * i + uint(_CHANGE)] + (state[offset + i] if len(state) else 0)
            defects[block] = defect / squares if 1e-250 < squares < 1e250 else 0.0

    return Kernel(solve)


_solve_narrow, _solve_wide = _kernel_with(by_recipe), _kernel_with(by_rows)
