"""The sums yₖ = Σⱼ xⱼ exp(2πijk/n) for small n, on SIMD vectors of complex numbers. FFTs are built from them."""

from __future__ import annotations

from math import cos, pi, sin, sqrt

from ..machine.jit import helper
from ..machine.simd import Vector, times_i

_HALF_ROOT_2, _HALF_ROOT_3 = sqrt(0.5), sqrt(0.75)
_FIFTH_COSINES, _FIFTH_SINE, _TWO_FIFTHS_SINE = (cos(0.4 * pi) - cos(0.8 * pi)) / 2, sin(0.4 * pi), sin(0.8 * pi)


@helper
def radix2(a: Vector, b: Vector) -> tuple[Vector, ...]:
    return a + b, a - b


@helper
def radix3(a: Vector, b: Vector, c: Vector) -> tuple[Vector, ...]:
    even, odd = a - 0.5 * (b + c), _HALF_ROOT_3 * times_i(b - c)
    return a + (b + c), even + odd, even - odd


@helper
def radix4(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    odd = times_i(b - d)
    return (a + c) + (b + d), (a - c) + odd, (a + c) - (b + d), (a - c) - odd


@helper
def radix5(a: Vector, b: Vector, c: Vector, d: Vector, e: Vector) -> tuple[Vector, ...]:
    total = (b + e) + (c + d)
    centre, offset = a - 0.25 * total, _FIFTH_COSINES * ((b + e) - (c + d))
    first = times_i(_FIFTH_SINE * (b - e) + _TWO_FIFTHS_SINE * (c - d))
    second = times_i(_TWO_FIFTHS_SINE * (b - e) - _FIFTH_SINE * (c - d))
    near, far = centre + offset, centre - offset
    return a + total, near + first, far + second, far - second, near - first


@helper
def radix8(
    a: Vector, b: Vector, c: Vector, d: Vector, e: Vector, f: Vector, g: Vector, h: Vector
) -> tuple[Vector, ...]:
    p0, p1, p2, p3 = radix4(a, c, e, g)
    q0, q1, q2, q3 = radix4(b, d, f, h)
    q1, q2, q3 = _HALF_ROOT_2 * (times_i(q1) + q1), times_i(q2), _HALF_ROOT_2 * (times_i(q3) - q3)
    return p0 + q0, p1 + q1, p2 + q2, p3 + q3, p0 - q0, p1 - q1, p2 - q2, p3 - q3
