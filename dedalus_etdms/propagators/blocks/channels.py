"""The kernels that take each mode into its eigenbasis, weigh it there, and take it back.

A *channel* is one amplitude of a mode. It is a sum of components of the state and of the values of F, each times a
scalar weight from a table. The result is a sum of the channels. All these sums are sparse, and the kernels work on
packs of neighbouring modes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit.kernels import Kernel, Variants, helper, uint
from ...jit.packs import lanes_for, load_pack, store_pack, times_chosen, times_entries, zero_pack
from ...jit.simd import Vector, address, lane_sum, prefetch, times_i
from ...numerics.lagrange import Corrections
from ...numerics.norms import DEVIATION, MEAN
from ...parallel.memory import streaming_zeros
from .stacks import Stack

#: A kernel reads more arrays at once than the processor prefetches by itself. So it prefetches the modes and the
#: factors, this many bytes ahead.
_AHEAD, _FACTORS_AHEAD = 1024, 4096
Lanes = tuple[int, ...]


class Sums(NamedTuple):
    """A sparse complex matrix for each mode, all with one pattern.

    Most entries are real or imaginary, and a step's time goes to reading them. So each part is a term of its own.
    """

    starts: np.ndarray  # Where the real terms of each row start, then its imaginary ones, and last where all end.
    places: np.ndarray  # For each term, its position in the vector that it reads.
    factors: np.ndarray  # By pack, term and lane.

    def sharing(self, other: Sums) -> Sums:
        """The same, with the other's factors if those begin with its own."""
        same = np.array_equal(self.factors, other.factors[:, : len(self.places)])
        return self._replace(factors=other.factors) if same else self


class Wiring(NamedTuple):
    """How the channels of one stack are read and written."""

    firsts: np.ndarray  # The first mode of each pack.
    of_state: Sums
    of_forcing: Sums
    to_result: Sums
    targets: np.ndarray  # Where the component that each row of `to_result` gives starts in the result.


class Packs:
    """The packs that hold a stack's modes, or all of the `size` modes if `whole`. Other modes have factors of 0."""

    def __init__(self, stack: Stack, size: int, whole: bool) -> None:
        self.lanes, self._stack = lanes_for(size), stack
        packs, self._lane = np.divmod(stack.modes, width := len(self.lanes))
        used = np.arange(size // width) if whole else np.unique(packs)
        self.firsts, self._pack = (width * used).astype(uint), np.searchsorted(used, packs)

    def arranged(self, by_mode: np.ndarray) -> np.ndarray:
        """A row for each of the stack's modes, as an array by pack, column and lane."""
        result = streaming_zeros((len(self.firsts), by_mode.shape[1], len(self.lanes)), by_mode.dtype)
        result[self._pack, :, self._lane] = by_mode
        return result

    def sums(
        self,
        matrices: np.ndarray,
        places: np.ndarray,
        row_phases: np.ndarray | None = None,
        column_phases: np.ndarray | None = None,
    ) -> Sums:
        """From a matrix for each block, and phases for each mode."""
        rows, columns = np.nonzero(matrices.any(axis=0))
        factors = matrices[:, rows, columns][self._stack.blocks].astype(complex, copy=False)
        for phases, indices in ((row_phases, rows), (column_phases, columns)):
            factors *= 1 if phases is None else phases[:, indices]
        parts = np.stack([factors.real, factors.imag])
        part, entry = np.nonzero(parts.any(axis=1))
        order = np.argsort(groups := 2 * rows[entry] + part, kind="stable")
        starts = np.searchsorted(groups[order], np.arange(2 * matrices.shape[1] + 1))
        part, entry = part[order], entry[order]
        return Sums(starts.astype(uint), places[columns[entry]].astype(uint), self.arranged(parts[part, :, entry].T))


class Channels:
    """The channels of one stack, with the kind of each at each mode. They write their result, or `add` it."""

    def __init__(self, packs: Packs, wiring: Wiring, kinds: np.ndarray, add: bool) -> None:
        self._packs, self._wiring, self._kinds = packs, wiring, packs.arranged(kinds.astype(np.uint32))
        self._amplitudes = streaming_zeros((3, kinds.shape[1], len(packs.lanes)), complex)
        self._combine = _combine.variants(wiring, self._kinds, packs.lanes, self._amplitudes[0], add)
        self._measure: list[Variants[None]] = []

    def combine(
        self, weights: np.ndarray, state: np.ndarray | None, values: np.ndarray, slots: tuple[int, ...], out: np.ndarray
    ) -> bool:
        """Tell whether the result is finite. Row 0 of `weights` is for the state, and the others are for the slots."""
        combine = self._combine[weights.dtype, len(slots), values.flags.c_contiguous, state is None]
        return combine(weights, state, values if slots else None, slots, out)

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
        self._measure = self._measure or [self._measure_of(column, segments) for column in (MEAN, DEVIATION)]
        for measure in self._measure:
            measure[gains.dtype, len(slots), values.flags.c_contiguous](
                gains, corrections.differences, values, slots, squares
            )

    def _measure_of(self, column: int, segments: np.ndarray) -> Variants[None]:
        """The segments of all components are alike, so the first gives each mode's weight in the norm."""
        wiring, lanes = self._wiring, self._packs.lanes
        modes = wiring.firsts[:, None] + np.arange(len(lanes), dtype=uint)
        of_modes, of_targets = (
            segments[np.searchsorted(segments["stop"], x, "right")] for x in (modes, wiring.targets)
        )
        shares = (of_modes["weight"] * (of_modes["column"] == column)).astype(float)
        shares = shares[: np.flatnonzero(shares.any(axis=1)).max(initial=-1) + 1]
        totals = streaming_zeros((3, len(wiring.targets), len(lanes)), complex)
        cells = 2 * of_targets["variable"] + uint(column)
        return _measure.variants(wiring, self._kinds, lanes, self._amplitudes, shares, totals, cells)


@helper
def _terms(sums: Sums, group: int, pack: int, vector: np.ndarray, offset: np.uint64, lanes: Lanes) -> Vector:
    total = zero_pack(lanes)
    for term in range(sums.starts[group], sums.starts[group + 1]):
        prefetch(sums.factors, (pack, term, 0), _FACTORS_AHEAD)
        prefetch(vector, sums.places[term] + offset, _AHEAD)
        total += times_entries(sums.factors, (pack, term, 0), load_pack(vector, sums.places[term] + offset, lanes))
    return total


@helper
def _row_sum(sums: Sums, row: int, pack: int, vector: np.ndarray, offset: np.uint64, lanes: Lanes) -> Vector:
    imaginary = _terms(sums, 2 * row + 1, pack, vector, offset, lanes)
    return _terms(sums, 2 * row, pack, vector, offset, lanes) + times_i(imaginary)


@Kernel
def _combine(
    wiring: Wiring,
    kinds: np.ndarray,
    lanes: Lanes,
    amplitudes: np.ndarray,
    add: bool,
    weights: np.ndarray,
    state: np.ndarray | None,
    values: np.ndarray | None,
    slots: tuple[int, ...],
    out: np.ndarray,
) -> bool:
    firsts, of_state, of_forcing, to_result, targets = wiring
    check = zero_pack(lanes)
    for pack in range(len(firsts)):
        mode = firsts[pack]
        for channel in range(kinds.shape[1]):
            kind, total = address(kinds, (pack, channel, 0)), zero_pack(lanes)
            if values is not None:
                imaginary = of_forcing.starts[2 * channel + 1]
                for term in range(of_forcing.starts[2 * channel], of_forcing.starts[2 * channel + 2]):
                    place = of_forcing.places[term] + mode
                    for i in range(len(slots)):
                        prefetch(values, (slots[i], place), _AHEAD)
                    prefetch(of_forcing.factors, (pack, term, 0), _FACTORS_AHEAD)
                    part = times_chosen(weights, 1, kind, load_pack(values, (slots[0], place), lanes))
                    for i in range(1, len(slots)):
                        part += times_chosen(weights, i + 1, kind, load_pack(values, (slots[i], place), lanes))
                    total += times_entries(
                        of_forcing.factors, (pack, term, 0), part if term < imaginary else times_i(part)
                    )
            if state is not None:
                total += times_chosen(weights, 0, kind, _row_sum(of_state, channel, pack, state, mode, lanes))
            store_pack(amplitudes, (channel, 0), total)
        for row in range(len(targets)):
            total, place = _row_sum(to_result, row, pack, amplitudes, uint(0), lanes), targets[row] + mode
            prefetch(out, place, _AHEAD)
            store_pack(out, place, total + load_pack(out, place, lanes) if add else total)
            check += total
    return abs(lane_sum(check)) < np.inf


@Kernel
def _measure(
    wiring: Wiring,
    kinds: np.ndarray,
    lanes: Lanes,
    amplitudes: np.ndarray,
    shares: np.ndarray,
    totals: np.ndarray,
    cells: np.ndarray,
    gains: np.ndarray,
    differences: np.ndarray,
    values: np.ndarray,
    slots: tuple[int, ...],
    squares: np.ndarray,
) -> None:
    """All three results and their squares in one pass over F. Each target adds to one of the `cells` of a table."""
    firsts, _, of_forcing, to_result, targets = wiring
    for pack in range(len(shares)):
        for channel in range(kinds.shape[1]):
            first = second = third = zero_pack(lanes)
            for term in range(of_forcing.starts[2 * channel], of_forcing.starts[2 * channel + 2]):
                a = b = c = zero_pack(lanes)
                place = of_forcing.places[term] + firsts[pack]
                for i in range(len(slots)):
                    prefetch(values, (slots[i], place), _AHEAD)
                    value = load_pack(values, (slots[i], place), lanes)
                    a += differences[0, i] * value
                    b += differences[1, i] * value
                    c += differences[2, i] * value
                if term >= of_forcing.starts[2 * channel + 1]:
                    a, b, c = times_i(a), times_i(b), times_i(c)
                prefetch(of_forcing.factors, (pack, term, 0), _FACTORS_AHEAD)
                first += times_entries(of_forcing.factors, (pack, term, 0), a)
                second += times_entries(of_forcing.factors, (pack, term, 0), b)
                third += times_entries(of_forcing.factors, (pack, term, 0), c)
            kind = address(kinds, (pack, channel, 0))
            store_pack(amplitudes, (0, channel, 0), times_chosen(gains, 0, kind, first))
            store_pack(amplitudes, (1, channel, 0), times_chosen(gains, 1, kind, second))
            store_pack(amplitudes, (2, channel, 0), times_chosen(gains, 2, kind, third))
        for row in range(len(targets)):
            for order in range(3):
                error = _row_sum(to_result, row, pack, amplitudes, uint(order * kinds.shape[1] * len(lanes)), lanes)
                square = times_entries(shares, (pack, 0), error * error)
                store_pack(totals, (order, row, 0), load_pack(totals, (order, row, 0), lanes) + square)
    for row in range(len(targets)):
        for order in range(3):
            address(squares, (order, 0, 0))[cells[row]] += lane_sum(load_pack(totals, (order, row, 0), lanes))
            store_pack(totals, (order, row, 0), zero_pack(lanes))
