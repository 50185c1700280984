"""The kernels that take each mode into its eigenbasis, weigh it there, and take it back.

A *channel* is one amplitude of a mode. It is a sum of components of the state and of the values of F, each times a
scalar weight from a table. The result is a sum of the channels. All these sums are sparse.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...machine.jit import Kernel, helper, uint
from ...machine.simd import Vector, lane_sum, load, load_complex, parts, store, store_complex, times
from ...numerics.lagrange import Corrections
from ...numerics.systems import real_if_possible
from .stacks import Stack


class Sums(NamedTuple):
    """Sparse matrices with one pattern, one for each case of a stack."""

    starts: np.ndarray  # The first term of each row, and the end of the last.
    places: np.ndarray  # Of each term, in the vector that it reads.
    factors: np.ndarray  # By case and term.

    @classmethod
    def of(
        cls,
        stack: Stack,
        matrices: np.ndarray,
        places: np.ndarray,
        row_phases: np.ndarray | None = None,
        column_phases: np.ndarray | None = None,
    ) -> Sums:
        """From a matrix for each block, and phases for each case."""
        rows, columns = np.nonzero(matrices.any(axis=0))
        factors = matrices[:, rows, columns][stack.blocks]
        for phases, indices in ((row_phases, rows), (column_phases, columns)):
            factors = factors if phases is None else factors * real_if_possible(phases[:, indices])
        starts = np.searchsorted(rows, np.arange(matrices.shape[1] + 1))
        return cls(starts.astype(uint), places[columns].astype(uint), np.ascontiguousarray(real_if_possible(factors)))


class Wiring(NamedTuple):
    """How the channels of one stack are read and written."""

    modes: np.ndarray
    cases: np.ndarray
    of_state: Sums
    of_forcing: Sums
    to_result: Sums
    #: Where the component that each row of `to_result` gives starts in the result.
    targets: np.ndarray

    @classmethod
    def of(cls, stack: Stack, of_state: Sums, of_forcing: Sums, to_result: Sums, targets: np.ndarray) -> Wiring:
        indices = stack.modes.astype(np.uint32), stack.cases.astype(np.uint32)
        return cls(*indices, of_state, of_forcing, to_result, targets.astype(uint))


def alike(wirings: list[Wiring]) -> list[Wiring]:
    """With the same types in all, so that one compiled kernel serves them."""
    for name in ("of_state", "of_forcing", "to_result"):
        sums = [getattr(wiring, name) for wiring in wirings]
        dtype = np.result_type(float, *{x.factors.dtype for x in sums})
        sums = [x._replace(factors=x.factors.astype(dtype, copy=False)) for x in sums]
        wirings = [wiring._replace(**{name: x}) for wiring, x in zip(wirings, sums)]
    return wirings


class Channels:
    """The channels of one stack, with the kind of each at each mode."""

    def __init__(self, wiring: Wiring, kinds: np.ndarray) -> None:
        self._wiring, self._kinds = wiring, np.ascontiguousarray(kinds, np.uint32)
        self._amplitudes = np.zeros(3 * kinds.shape[1], complex)
        self._combine = _combine.variants(wiring, self._kinds, self._amplitudes)
        self._measure = _measure.variants(wiring, self._kinds, self._amplitudes, np.zeros(len(wiring.targets), uint))

    def combine(
        self,
        weights: np.ndarray,
        state: np.ndarray | None,
        values: np.ndarray,
        slots: tuple[int, ...],
        out: np.ndarray,
        add: bool = False,
    ) -> bool:
        """Write the result to `out` or add it, and tell whether it is finite. Row 0 of `weights` is for the state."""
        combine = self._combine[weights.dtype, len(slots), state is None]
        return combine(weights, state, values if slots else None, slots, out, add)

    def measure(
        self,
        gains: np.ndarray,
        corrections: Corrections,
        values: np.ndarray,
        slots: tuple[int, ...],
        segments: np.ndarray,
        squares: np.ndarray,
    ) -> None:
        """Add the mean squares of the results for three differences of F. Each has a row of `gains` for its weights."""
        self._measure[gains.dtype, len(slots)](gains, corrections.differences, values, slots, segments, squares)


@helper
def _row_sum(sums: Sums, row: int, case: int, vector: np.ndarray, offset: int) -> Vector:
    total = parts(0.0, 0.0)
    for term in range(sums.starts[row], sums.starts[row + 1]):
        total += times(sums.factors[case, term], load_complex(vector, sums.places[term] + offset))
    return total


@Kernel
def _combine(
    wiring: Wiring,
    kinds: np.ndarray,
    amplitudes: np.ndarray,
    weights: np.ndarray,
    state: np.ndarray | None,
    values: np.ndarray | None,
    slots: tuple[int, ...],
    out: np.ndarray,
    add: bool,
) -> bool:
    modes, cases, of_state, of_forcing, to_result, targets = wiring
    check = parts(0.0, 0.0)
    for n in range(len(modes)):
        mode, case = uint(modes[n]), cases[n]
        for channel in range(kinds.shape[1]):
            kind, total = kinds[n, channel], parts(0.0, 0.0)
            if state is not None:
                total = times(weights[0, kind], _row_sum(of_state, channel, case, state, mode))
            if values is not None:
                for term in range(of_forcing.starts[channel], of_forcing.starts[channel + 1]):
                    place = of_forcing.places[term] + mode
                    part = times(weights[1, kind], load_complex(values, (slots[0], place)))
                    for i in range(1, len(slots)):
                        part += times(weights[i + 1, kind], load_complex(values, (slots[i], place)))
                    total += times(of_forcing.factors[case, term], part)
            store(amplitudes, channel, total)
        for row in range(len(targets)):
            total, place = _row_sum(to_result, row, case, amplitudes, uint(0)), targets[row] + mode
            store_complex(out, place, total + load_complex(out, place) if add else total)
            check += total
    return abs(lane_sum(check)) < np.inf


@Kernel
def _measure(
    wiring: Wiring,
    kinds: np.ndarray,
    amplitudes: np.ndarray,
    cursors: np.ndarray,
    gains: np.ndarray,
    differences: np.ndarray,
    values: np.ndarray,
    slots: tuple[int, ...],
    segments: np.ndarray,
    squares: np.ndarray,
) -> None:
    """All three results and their squares in one pass over F. `cursors` follow each target through the segments."""
    modes, cases, _, of_forcing, to_result, targets = wiring
    count = kinds.shape[1]
    for row in range(len(targets)):
        cursors[row] = 0
    for n in range(len(modes)):
        mode, case = uint(modes[n]), cases[n]
        for channel in range(count):
            first = second = third = parts(0.0, 0.0)
            for term in range(of_forcing.starts[channel], of_forcing.starts[channel + 1]):
                a = b = c = parts(0.0, 0.0)
                for i in range(len(slots)):
                    value = load_complex(values, (slots[i], of_forcing.places[term] + mode))
                    a += differences[0, i] * value
                    b += differences[1, i] * value
                    c += differences[2, i] * value
                factor = of_forcing.factors[case, term]
                first, second, third = first + times(factor, a), second + times(factor, b), third + times(factor, c)
            kind = kinds[n, channel]
            store(amplitudes, channel, times(gains[0, kind], first))
            store(amplitudes, count + channel, times(gains[1, kind], second))
            store(amplitudes, 2 * count + channel, times(gains[2, kind], third))
        for row in range(len(targets)):
            while targets[row] + mode >= segments[cursors[row]].stop:
                cursors[row] += uint(1)
            a = b = c = parts(0.0, 0.0)
            for term in range(to_result.starts[row], to_result.starts[row + 1]):
                factor, place = to_result.factors[case, term], to_result.places[term]
                a += times(factor, load(amplitudes, place))
                b += times(factor, load(amplitudes, place + uint(count)))
                c += times(factor, load(amplitudes, place + uint(2 * count)))
            segment = segments[cursors[row]]
            squares[0, segment.variable, segment.column] += segment.weight * lane_sum(a * a)
            squares[1, segment.variable, segment.column] += segment.weight * lane_sum(b * b)
            squares[2, segment.variable, segment.column] += segment.weight * lane_sum(c * c)
