"""The propagator for left sides that act on each coefficient alone."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..jit.kernels import Kernel, helper, summing_kernel, uint
from ..jit.simd import for_two, lane_sum, load, load_two, parts, store, times
from ..numerics.lagrange import Corrections
from ..numerics.norms import MeanSquares
from ..numerics.phi import phi
from .base import (
    DampingOperator,
    Forcing,
    ModeFunction,
    NoiseInputs,
    NoiseResponse,
    Solution,
    operator_powers,
    wave_frequency,
)
from .blocks.noise import factor, modal_covariance
from .systems import DiagonalSystem, distinct, real_if_possible
from .tabulated import ShiftedResponse, TabulatedPropagator, covering_growth, padded_slots

#: A run of consecutive entries of X whose equations are consecutive in F too, starting at `row`.
_STRETCH = np.dtype([(name, uint) for name in ("start", "stop", "row")])


class DiagonalPropagator(TabulatedPropagator):
    """Each coefficient obeys a scalar equation. Those with equal symbols are of one kind, and share their weights."""

    description = "diagonal propagator"

    def __init__(self, system: DiagonalSystem, damping_operator: DampingOperator | None) -> None:
        super().__init__()
        columns = [system.stiffness, system.mass] + ([] if system.operator is None else [system.operator])
        examples, self._kinds = distinct(columns, system.mass.size)
        mass = system.mass[examples]
        self._meaningful = (mass != 0).astype(float)
        self._gains = real_if_possible(self._meaningful / np.where(mass != 0, mass, 1))
        self._rates = real_if_possible(system.stiffness[examples] * self._gains)
        if np.iscomplexobj(self._gains):
            self._rates = self._rates.astype(complex)
        self._powers = np.zeros(len(examples))
        if damping_operator:
            self._powers = operator_powers(
                self._rates if system.operator is None else system.operator[examples], damping_operator
            )
        self._stretches = _stretches(system)
        self._in_order = bool((self._stretches["start"] == self._stretches["row"]).all())
        self._bind_kernels()

    def _bind_kernels(self) -> None:
        self._combine = _combine.variants(self._kinds, self._stretches)
        gains = np.empty((3, len(self._rates)))
        self._measure = {"c": _measure.variants(self._kinds, gains), "f": _measure_real.variants(self._kinds, gains)}

    def split_kinds(self, labels: list[np.ndarray]) -> None:
        self._examples, kinds = distinct([self._kinds, *labels], self._kinds.size)
        old, self._kinds = self._kinds[self._examples], kinds
        self._meaningful, self._gains, self._powers = self._meaningful[old], self._gains[old], self._powers[old]
        self._rates = self._unshifted_rates = self._rates[old]
        self._bind_kernels()

    def set_shift(self, rates: np.ndarray) -> None:
        shifts = covering_growth(rates[self._examples], self._unshifted_rates) * self._meaningful
        self._rates = self._unshifted_rates + shifts
        self._shifts = shifts / np.where(self._meaningful, self._gains, 1)
        self._forget_tables()

    def add_shift(self, state: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        _add_shift(self._kinds, self._stretches, self._shifts, state, values, out)

    def shifted_response(self, step: float, taylor: np.ndarray, constant: np.ndarray) -> ShiftedResponse:
        """In one pass, because the corrector does this at every iteration."""
        weights = taylor[:, 0] @ self._responses_for(step, 0.0, len(taylor))[1 : len(taylor) + 1]
        return partial(_respond_shifted, self._kinds, self._stretches, weights, weights * self._shifts, constant)

    def _respond(self, step: float, damping: float, terms: int) -> np.ndarray:
        slowed = step / (1 + damping * self._powers) if damping else step
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is reported later, as a non-finite state.
            responses = phi(-slowed * self._rates, terms)
            responses[0] *= self._meaningful
            responses[1:] *= slowed * self._gains
        return responses

    def _apply(self, weights: np.ndarray, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        combine = self._combine[len(forcing.slots), state is None]
        return combine(weights, forcing.values, forcing.slots, state, out)

    def _bound(self, weights: np.ndarray, forcing: Forcing) -> Solution:
        key = len(forcing.slots), False
        if key not in self._combine:  # The first call binds the kernel to these types.
            self._apply(weights, forcing, *np.zeros((2, self._kinds.size), forcing.values.dtype))
        return partial(self._combine[key], weights, forcing.values, forcing.slots)

    def measure_corrections(
        self,
        step: float,
        damping: float,
        corrections: Corrections,
        values: np.ndarray,
        slots: tuple[int, ...],
        norm: MeanSquares,
        scratch: np.ndarray,
        squares: np.ndarray,
    ) -> None:
        if norm.segments is None or not self._in_order:
            return super().measure_corrections(step, damping, corrections, values, slots, norm, scratch, squares)
        slots = padded_slots(slots, corrections)
        responses = self._responses_for(step, damping, len(slots))
        self._measure[values.dtype.kind][len(slots)](
            responses, corrections.polynomials, corrections.differences, norm.segments, values, slots, squares
        )

    def noise_response(self, inputs: NoiseInputs, modes: int, step: float) -> NoiseResponse:
        components, first = inputs.components, inputs.components[0] * modes
        if inputs.mixing is not None:
            return self._correlated_response(components, inputs.mixing, modes, step)
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is reported later, as a non-finite state.
            deviations = np.sqrt(step * phi(-2 * step * self._rates.real, 1)[1]) * self._meaningful
        deviations = deviations[self._kinds[first : first + len(components) * modes]]
        add = partial(_add_noise, deviations, uint(first))
        return NoiseResponse(list(components), add, bool(np.isfinite(deviations).all()))

    def _correlated_response(self, components: list[int], mixing: np.ndarray, modes: int, step: float) -> NoiseResponse:
        places = np.array(components)[:, None] * modes + np.arange(modes)
        with np.errstate(over="ignore", invalid="ignore"):
            factors = real_if_possible(factor(modal_covariance(self._rates[self._kinds[places.T]], mixing, step)))

        def add(amplitude: float, deviates: np.ndarray, out: np.ndarray) -> None:
            out[places] += amplitude * np.einsum("mij,jm->im", factors, deviates)

        return NoiseResponse(components, add, bool(np.isfinite(factors).all()))

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        factors = function(self._rates, self._powers) * self._meaningful
        np.multiply(factors.take(self._kinds), vector, out=out)

    def fastest_frequency(self) -> float:
        return wave_frequency(self._rates)

    def fastest_rate(self, damping: float) -> float:
        return float(np.max(abs(self._rates) / (1 + damping * self._powers), initial=0))


def _stretches(system: DiagonalSystem) -> np.ndarray:
    used = np.flatnonzero(system.mass)
    offsets = system.rows[used] - used
    firsts = np.flatnonzero(np.diff(offsets, prepend=np.inf))
    starts, stops = used[firsts], used[np.append(firsts[1:], used.size)[: firsts.size] - 1] + 1
    return np.array(list(zip(starts, stops, system.rows[starts])), _STRETCH)


@Kernel
def _combine(
    kinds: np.ndarray,
    stretches: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    slots: tuple[int, ...],
    state: np.ndarray | None,
    out: np.ndarray,
) -> bool:
    finite, done = True, uint(0)
    for n in range(len(stretches)):
        start, stop, row = stretches[n].start, stretches[n].stop, stretches[n].row
        for m in range(done, start):
            out[m] = 0
        check = 0.0 * load(values, (slots[0], row))
        for m in range(start, stop):
            kind, source = kinds[m], m - start + row
            total = times(weights[1, kind], load(values, (slots[0], source)))
            for i in range(1, len(slots)):
                total += times(weights[i + 1, kind], load(values, (slots[i], source)))
            if state is not None:
                total += times(weights[0, kind], load(state, m))
            store(out, m, total)
            check += total
        finite, done = finite and abs(lane_sum(check)) < np.inf, stop
    for m in range(done, uint(out.size)):
        out[m] = 0
    return finite


@Kernel
def _add_noise(deviations: np.ndarray, first: int, amplitude: float, deviates: np.ndarray, out: np.ndarray) -> None:
    for m in range(uint(deviations.size)):
        store(out, first + m, load(out, first + m) + times(amplitude * deviations[m], load(deviates, m)))


@Kernel
def _add_shift(
    kinds: np.ndarray, stretches: np.ndarray, shifts: np.ndarray, state: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for n in range(len(stretches)):
        start, stop, row = stretches[n].start, stretches[n].stop, stretches[n].row
        for m in range(start, stop):
            place = m - start + row
            store(out, place, load(values, place) + times(shifts[kinds[m]], load(state, m)))


@Kernel
def _respond_shifted(
    kinds: np.ndarray,
    stretches: np.ndarray,
    of_values: np.ndarray,
    of_state: np.ndarray,
    constant: np.ndarray,
    state: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Entries that have no equation are left alone, and so stay 0."""
    for n in range(len(stretches)):
        start, stop, row = stretches[n].start, stretches[n].stop, stretches[n].row
        for m in range(start, stop):
            response = times(of_values[kinds[m]], load(values, m - start + row)) + times(
                of_state[kinds[m]], load(state, m)
            )
            store(out, m, load(constant, m) + response)


@helper
def _find_gains(gains: np.ndarray, responses: np.ndarray, polynomials: np.ndarray, terms: int) -> None:
    for row in range(3):
        for kind in range(gains.shape[1]):
            gain = polynomials[row, 0] * responses[1, kind]
            for j in range(1, terms):
                gain += polynomials[row, j] * responses[j + 1, kind]
            gains[row, kind] = abs(gain)


@Kernel
def _measure(
    kinds: np.ndarray,
    gains: np.ndarray,
    responses: np.ndarray,
    polynomials: np.ndarray,
    differences: np.ndarray,
    segments: np.ndarray,
    values: np.ndarray,
    slots: tuple[int, ...],
    squares: np.ndarray,
) -> None:
    """All three responses and their squares in one pass over F. `gains` is room for the size of each response."""
    _find_gains(gains, responses, polynomials, len(slots))
    for n in range(len(segments)):
        segment = segments[n]
        stop = segment.stop - ((segment.stop - segment.start) & uint(1))
        first = second = third = for_two(0.0, 0.0)
        for m in range(segment.start, stop, uint(2)):
            a = b = c = for_two(0.0, 0.0)
            for i in range(len(slots)):
                value = load_two(values, (slots[i], m))
                a += differences[0, i] * value
                b += differences[1, i] * value
                c += differences[2, i] * value
            left, right = kinds[m], kinds[m + uint(1)]
            a = for_two(gains[0, left], gains[0, right]) * a
            b = for_two(gains[1, left], gains[1, right]) * b
            c = for_two(gains[2, left], gains[2, right]) * c
            first, second, third = first + a * a, second + b * b, third + c * c
        totals = lane_sum(first), lane_sum(second), lane_sum(third)
        for row in range(3):
            odd_one = parts(0.0, 0.0)
            if stop < segment.stop:
                for i in range(len(slots)):
                    odd_one += gains[row, kinds[stop]] * differences[row, i] * load(values, (slots[i], stop))
            squares[row, segment.variable, segment.column] += segment.weight * (
                totals[row] + lane_sum(odd_one * odd_one)
            )


@summing_kernel
def _measure_real(
    kinds: np.ndarray,
    gains: np.ndarray,
    responses: np.ndarray,
    polynomials: np.ndarray,
    differences: np.ndarray,
    segments: np.ndarray,
    values: np.ndarray,
    slots: tuple[int, ...],
    squares: np.ndarray,
) -> None:
    """The same for real modes, which cannot be loaded as pairs of complex numbers."""
    _find_gains(gains, responses, polynomials, len(slots))
    for n in range(len(segments)):
        segment, first, second, third = segments[n], 0.0, 0.0, 0.0
        for m in range(segment.start, segment.stop):
            a = b = c = 0.0
            for i in range(len(slots)):
                value = values[slots[i], m]
                a, b, c = a + differences[0, i] * value, b + differences[1, i] * value, c + differences[2, i] * value
            a, b, c = gains[0, kinds[m]] * a, gains[1, kinds[m]] * b, gains[2, kinds[m]] * c
            first, second, third = first + a * a, second + b * b, third + c * c
        for row, total in enumerate((first, second, third)):
            squares[row, segment.variable, segment.column] += segment.weight * total
