"""The sums yₖ = Σⱼ xⱼ exp(2πijk/n) for small n, on SIMD vectors, and the passes of an FFT that apply them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import cos, pi, sin, sqrt

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from ...jit.simd import Definition, Four, intrinsic

times_i = Four.times_i

_HALF_ROOT_2, _HALF_ROOT_3 = sqrt(0.5), sqrt(0.75)
_FIFTH_COSINES, _FIFTH_SINE, _TWO_FIFTHS_SINE = (cos(0.4 * pi) - cos(0.8 * pi)) / 2, sin(0.4 * pi), sin(0.8 * pi)


def radix2(a: Four, b: Four) -> tuple[Four, ...]:
    return a + b, a - b


def radix3(a: Four, b: Four, c: Four) -> tuple[Four, ...]:
    even, odd = a - 0.5 * (b + c), _HALF_ROOT_3 * times_i(b - c)
    return a + (b + c), even + odd, even - odd


def radix4(a: Four, b: Four, c: Four, d: Four) -> tuple[Four, ...]:
    odd = times_i(b - d)
    return (a + c) + (b + d), (a - c) + odd, (a + c) - (b + d), (a - c) - odd


def radix5(a: Four, b: Four, c: Four, d: Four, e: Four) -> tuple[Four, ...]:
    total = (b + e) + (c + d)
    centre, offset = a - 0.25 * total, _FIFTH_COSINES * ((b + e) - (c + d))
    first = times_i(_FIFTH_SINE * (b - e) + _TWO_FIFTHS_SINE * (c - d))
    second = times_i(_TWO_FIFTHS_SINE * (b - e) - _FIFTH_SINE * (c - d))
    near, far = centre + offset, centre - offset
    return a + total, near + first, far + second, far - second, near - first


def radix8(a: Four, b: Four, c: Four, d: Four, e: Four, f: Four, g: Four, h: Four) -> tuple[Four, ...]:
    p0, p1, p2, p3 = radix4(a, c, e, g)
    q0, q1, q2, q3 = radix4(b, d, f, h)
    q1, q2, q3 = _HALF_ROOT_2 * (times_i(q1) + q1), times_i(q2), _HALF_ROOT_2 * (times_i(q3) - q3)
    return p0 + q0, p1 + q1, p2 + q2, p3 + q3, p0 - q0, p1 - q1, p2 - q2, p3 - q3


_BUTTERFLIES: dict[int, Callable[..., tuple[Four, ...]]] = {4: radix4, 8: radix8, 3: radix3, 5: radix5, 2: radix2}
#: The radices of a last pass, where 16 stands for two passes of radix 4 that stay in registers, and those of the others.
_LAST_RADICES, _EARLY_RADICES = (16, *_BUTTERFLIES), (4, 3, 5)


def _butterfly(values: list[Four], factors: Sequence[ir.Value], twiddles: str) -> list[Four]:
    """`twiddles` tells whether all values but the first are multiplied by the factors "before" or "after" it."""
    twiddled = lambda x: [x[0], *map(Four.times, x[1:], factors)] if factors else list(x)
    radix = _BUTTERFLIES[len(values)]
    return list(radix(*twiddled(values))) if twiddles == "before" else twiddled(radix(*values))


def _emit_pass(builder: ir.IRBuilder, radix: int, twiddles: str, last: bool, arguments: Sequence[ir.Value]) -> None:
    data, roots, groups, spacing = arguments
    index = groups.type
    times = lambda number, value: builder.mul(index(number), value)

    def factors(j: ir.Value, count: int) -> list[ir.Value]:
        return [builder.load(builder.gep(roots, [builder.mul(times(2 * i, groups), j)])) for i in range(1, count)]

    def sixteen(values: list[Four]) -> list[Four]:
        wide = [(slice(j, None, 4), factors(index(j), 4) if j else []) for j in range(4)]
        narrow: list[tuple[slice, list[ir.Value]]] = [(slice(j, j + 4), []) for j in range(0, 16, 4)]
        for part, weights in narrow + wide if twiddles == "before" else wide + narrow:
            values[part] = _butterfly(values[part], weights, twiddles)
        return values

    def transform(first: ir.Value, distance: ir.Value, weights: list[ir.Value]) -> None:
        places = [builder.gep(data, [times(8, builder.add(first, times(i, distance)))]) for i in range(radix)]
        values = [Four.load(builder, place) for place in places]
        for place, value in zip(places, sixteen(values) if radix == 16 else _butterfly(values, weights, twiddles)):
            value.store(place)

    with cgutils.for_range(builder, groups) as group:
        distance = index(1) if last else spacing
        first = builder.mul(times(radix, group.index), distance)
        transform(first, distance, [])
        if not last:
            with cgutils.for_range(builder, spacing, start=index(1)) as j:
                transform(builder.add(first, j.index), spacing, factors(j.index, radix))


def _pass(twiddles: str) -> Callable[..., None]:
    @intrinsic
    def run(_: object, data: types.Type, roots: types.Type, sizes: types.Type) -> Definition:
        def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, arguments: Sequence[ir.Value]) -> None:
            radix, groups, spacing = cgutils.unpack_tuple(builder, arguments[2])
            last = builder.icmp_signed("==", spacing, spacing.type(1))
            with builder.if_else(last) as branches:
                for branch, radices, is_last in zip(branches, (_LAST_RADICES, _EARLY_RADICES), (True, False)):
                    with branch:
                        for case in radices:
                            with builder.if_then(builder.icmp_signed("==", radix, radix.type(case))):
                                _emit_pass(builder, case, twiddles, is_last, (*arguments[:2], groups, spacing))

        return types.void(data, roots, sizes), generate

    return run


#: One pass of a complex FFT of length n = radix × groups × spacing in place, by decimation in frequency or in time. It
#: takes the `address` of the vectors, that of the 2n roots of unity, and the tuple (radix, groups, spacing).
pass_in_frequency, pass_in_time = _pass("after"), _pass("before")
