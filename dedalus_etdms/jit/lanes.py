"""Eight complex numbers in vector registers, so that a kernel does the same arithmetic on eight problems at once.

In an array of real numbers they take `WIDTH` entries: the real parts, and then the imaginary ones. Sums, real factors,
`times`, `times_i`, `conjugate` and `store` are those of `simd.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature

from .simd import ONE, Definition, VectorType, intrinsic, loader, shuffle

LANES, WIDTH = 8, 16
_EIGHT = VectorType(list(range(LANES)))


def in_lanes(numbers: np.ndarray) -> np.ndarray:
    """Up to eight complex numbers along the last axis, as `load_eight` reads them. The other lanes are zero."""
    result = np.zeros((*numbers.shape[:-1], 2, LANES))
    result[..., 0, : numbers.shape[-1]], result[..., 1, : numbers.shape[-1]] = numbers.real, numbers.imag
    return result.reshape(*numbers.shape[:-1], WIDTH)


@intrinsic
def load_eight(_: object, array: types.Array, index: types.Type) -> Definition:
    return _EIGHT(array, index), loader(_EIGHT)


@intrinsic
def zero_eight(_: object) -> Definition:
    return _EIGHT(), lambda context, *_: context.get_value_type(_EIGHT)(None)


def _halves(builder: ir.IRBuilder, value: ir.Value) -> list[ir.Value]:
    half = value.type.count // 2
    return [shuffle(builder, (value, value), list(range(start, start + half))) for start in (0, half)]


def _on_parts(formula: Callable[..., tuple[ir.Value, ir.Value]], count: int) -> Definition:
    """A function of `count` vectors, whose formula takes the real and the imaginary parts of each."""

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, arguments: Sequence[ir.Value]) -> ir.Value:
        parts = [part for argument in arguments for part in _halves(builder, argument)]
        return shuffle(builder, formula(builder, *parts), list(range(WIDTH)))

    return _EIGHT(*[_EIGHT] * count), generate


@intrinsic
def product(_: object, first: types.Type, second: types.Type) -> Definition:
    """The complex product, lane by lane."""

    def formula(do: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value, d: ir.Value) -> tuple[ir.Value, ir.Value]:
        return do.fsub(do.fmul(a, c), do.fmul(b, d)), do.fadd(do.fmul(a, d), do.fmul(b, c))

    return _on_parts(formula, 2)


@intrinsic
def less_product(_: object, start: types.Type, first: types.Type, second: types.Type) -> Definition:
    """start − product(first, second), in four fused operations."""

    def formula(do: ir.IRBuilder, *parts: ir.Value) -> tuple[ir.Value, ir.Value]:
        x, y, a, b, c, d = parts
        return do.fadd(do.fsub(x, do.fmul(a, c)), do.fmul(b, d)), do.fsub(do.fsub(y, do.fmul(a, d)), do.fmul(b, c))

    return _on_parts(formula, 3)


@intrinsic
def reciprocal(_: object, value: types.Type) -> Definition:
    """The square of each magnitude must not overflow or underflow."""

    def formula(do: ir.IRBuilder, a: ir.Value, b: ir.Value) -> tuple[ir.Value, ir.Value]:
        scale = do.fdiv(a.type([1.0] * LANES), do.fadd(do.fmul(a, a), do.fmul(b, b)))
        return do.fmul(a, scale), do.fmul(do.fneg(b), scale)

    return _on_parts(formula, 1)


@intrinsic
def total(_: object, value: types.Type) -> Definition:
    """The sum of the eight numbers, as `simd.load` gives a complex number."""

    def generate(_: BaseContext, builder: ir.IRBuilder, __: Signature, arguments: Sequence[ir.Value]) -> ir.Value:
        parts = _halves(builder, arguments[0])
        pairs = [[lane + start for even in range(0, LANES, 2) for lane in (even, LANES + even)] for start in (0, 1)]
        sums = builder.fadd(*(shuffle(builder, parts, picks) for picks in pairs))
        while sums.type.count > 2:
            sums = builder.fadd(*_halves(builder, sums))
        return sums

    return ONE(_EIGHT), generate
