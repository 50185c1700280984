"""Neighbouring modes in one vector register, each with factors of its own.

A *pack* holds as many complex numbers as the tuple `lanes` has entries, in the order of an array. Sums, real numbers,
`times_i` and `lane_sum` work on it as in `simd.py`. A real array is read with imaginary parts of 0, and written without.
"""

from __future__ import annotations

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

from .simd import Definition, VectorType, intrinsic, pointer_to, shuffle

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)


def lanes_for(size: int) -> tuple[int, ...]:
    """The widest pack that divides an array of this size."""
    return (0,) * next(count for count in (4, 2, 1) if size % count == 0)


def _pack(count: int) -> VectorType:
    return VectorType(list(range(0, 2 * count, 2)))


def _parts(array: types.Array) -> int:
    return 2 if array.dtype == types.complex128 else 1


def _entries(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value], count: int
) -> ir.Value:
    """A pointer to `count` entries from array[index] on, as one vector."""
    return pointer_to(context, builder, signature, arguments, ir.VectorType(_DOUBLE, count * _parts(signature.args[0])))


@intrinsic
def zero_pack(_: object, lanes: types.UniTuple) -> Definition:
    return _pack(lanes.count)(lanes), lambda *_: _pack(lanes.count).vector(None)


@intrinsic
def load_pack(_: object, array: types.Array, index: types.Type, lanes: types.UniTuple) -> Definition:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        entries = builder.load(_entries(context, builder, signature, arguments, lanes.count), align=8)
        picks = [pick for lane in range(lanes.count) for pick in (lane, lanes.count)]
        return entries if _parts(array) == 2 else shuffle(builder, (entries, entries.type(None)), picks)

    return _pack(lanes.count)(array, index, lanes), generate


@intrinsic
def store_pack(_: object, array: types.Array, index: types.Type, pack: VectorType) -> Definition:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> None:
        entries = shuffle(builder, [arguments[2]] * 2, list(range(0, pack.count, 3 - _parts(array))))
        builder.store(entries, _entries(context, builder, signature, arguments, pack.count // 2), align=8)

    return types.void(array, index, pack), generate


def _product(builder: ir.IRBuilder, factors: ir.Value, pack: ir.Value) -> ir.Value:
    """Lane by lane. Real factors fill a vector of half the length."""
    count = pack.type.count
    if factors.type.count < count:
        return builder.fmul(shuffle(builder, [factors] * 2, [lane // 2 for lane in range(count)]), pack)
    real = shuffle(builder, [factors] * 2, [lane & ~1 for lane in range(count)])
    picks = [lane if lane % 2 else count + lane + 1 for lane in range(count)]
    imaginary = shuffle(builder, (factors, builder.fneg(factors)), picks)
    swapped = shuffle(builder, [pack] * 2, [lane ^ 1 for lane in range(count)])
    return builder.fadd(builder.fmul(real, pack), builder.fmul(imaginary, swapped))


@intrinsic
def times_entries(_: object, array: types.Array, index: types.Type, pack: VectorType) -> Definition:
    """The pack times the entries from array[index] on."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        factors = builder.load(_entries(context, builder, signature, arguments, pack.count // 2), align=8)
        return _product(builder, factors, arguments[2])

    return pack(array, index, pack), generate


@intrinsic
def times_chosen(
    _: object, table: types.Array, row: types.Type, choices: types.CPointer, pack: VectorType
) -> Definition:
    """The pack times table[row, choices[lane]], where `choices` is an `address`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        array, parts = context.make_array(table)(context, builder, arguments[0]), _parts(table)
        factors = ir.VectorType(_DOUBLE, parts * pack.count // 2)(ir.Undefined)
        for lane in range(pack.count // 2):
            choice = builder.load(builder.gep(arguments[2], [_INDEX(lane)]))
            place = [
                context.cast(builder, x, kind, types.intp) for x, kind in ((arguments[1], row), (choice, choices.dtype))
            ]
            entry = cgutils.get_item_pointer(context, builder, table, array, place)
            for part in range(parts):
                number = builder.load(builder.gep(builder.bitcast(entry, _DOUBLE.as_pointer()), [_INDEX(part)]))
                factors = builder.insert_element(factors, number, _INDEX(parts * lane + part))
        return _product(builder, factors, arguments[3])

    return pack(table, row, choices, pack), generate
