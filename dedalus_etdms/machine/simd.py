"""Complex numbers in the processor's vector registers, for use inside kernels.

Numba computes the two parts of a complex number one after the other, and vectorizes loops over such numbers badly. The
values here hold one, two or four complex numbers. They add, subtract and multiply lane by lane, with one another and
with real numbers. LLVM splits them into whatever registers the processor has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # Its own annotations do not fit the calls in kernels.
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)


#: The order in which `load_four` holds its numbers. It takes no moves between the halves of a register.
ORDER_OF_FOUR = [0, 2, 1, 3]


class Lanes(types.Type):
    """Real numbers, of which the lanes in `real` hold the real parts, and the others the imaginary ones."""

    def __init__(self, real: list[int]) -> None:
        self.count = 2 * len(real)
        self.vector = ir.VectorType(_DOUBLE, self.count)
        imaginary = [lane for lane in range(self.count) if lane not in real]
        partners = dict(zip(real + imaginary, imaginary + real))
        self.partners = [partners[lane] for lane in range(self.count)]
        self.signs = [1.0 if lane in real else -1.0 for lane in range(self.count)]
        super().__init__(f"Lanes({self.count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


# With four, the real parts and the imaginary parts fill a register each, so a complex product moves nothing.
_ONE, _TWO, _FOUR = Lanes([0]), Lanes([0, 2]), Lanes([0, 1, 2, 3])
_SPLIT = [2 * number + part for part in (0, 1) for number in ORDER_OF_FOUR]


def _shuffle(builder: Any, sources: Iterable[Any], picks: list[int]) -> Any:
    return builder.shuffle_vector(*sources, ir.VectorType(_INDEX, len(picks))(picks))


def _repeat(builder: Any, number: Any, count: int) -> Any:
    vector = builder.insert_element(_ONE.vector(ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, (vector, vector), [0] * count)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, target: Any) -> Any:
    """Of the entry that the first two arguments name. An index that is one number counts through all axes.

    Several numbers from there on are taken to be neighbours in memory.
    """
    array_type, index_type = signature.args[:2]
    assert array_type.dtype in (types.float64, types.complex128)
    array = context.make_array(array_type)(context, builder, arguments[0])
    if isinstance(index_type, types.BaseTuple):
        indices = zip(cgutils.unpack_tuple(builder, arguments[1]), signature.args[1])
        places = [context.cast(builder, index, kind, types.intp) for index, kind in indices]
        entry = cgutils.get_item_pointer(context, builder, array_type, array, places)
    else:
        assert array_type.layout == "C"
        entry = builder.gep(array.data, [context.cast(builder, arguments[1], index_type, types.intp)])
    return builder.bitcast(entry, target.as_pointer())


def _loader(result: Any) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, context.get_value_type(result)), align=8)

    return generate


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index]. A real array gives a real number, so that one kernel serves both kinds."""
    result = _ONE if array.dtype == types.complex128 else array.dtype
    return result(array, index), _loader(result)


@intrinsic
def load_two(_: Any, array: Any, index: Any) -> Any:
    """array[index] and the complex number after it."""
    return _TWO(array, index), _loader(_TWO)


@intrinsic
def load_split(_: Any, array: Any, index: Any) -> Any:
    """Four complex numbers as `store` leaves them in a real array: the real parts, and then the imaginary ones."""
    return _FOUR(array, index), _loader(_FOUR)


@intrinsic
def load_four(_: Any, array: Any, index: Any) -> Any:
    """Four complex numbers from array[index] on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, [_loader(_FOUR)(context, builder, signature, arguments)] * 2, _SPLIT)

    return _FOUR(array, index), generate


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=8)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the lanes as they are, from array[index] on. The array may be real or complex."""
    return types.void(array, index, value), _store


@intrinsic
def store_four(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The inverse of `load_four`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        merged = _shuffle(builder, [arguments[2]] * 2, [_SPLIT.index(lane) for lane in range(8)])
        _store(context, builder, signature, (*arguments[:2], merged))

    return types.void(array, index, _FOUR), generate


@intrinsic
def parts(_: Any, real: Any, imaginary: Any) -> Any:
    """The complex number with these parts."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, (_repeat(builder, x, 2) for x in arguments), [0, 3])

    return _ONE(types.float64, types.float64), generate


@intrinsic
def for_two(_: Any, first: Any, second: Any) -> Any:
    """Real factors for the two numbers of `load_two`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffle(builder, (_repeat(builder, x, 4) for x in arguments), [0, 1, 6, 7])

    return _TWO(types.float64, types.float64), generate


def _rearrangement(picks: list[int]) -> Any:
    @intrinsic
    def rearrange(_: Any, first: Any, second: Any) -> Any:
        return _ONE(_ONE, _ONE), lambda _, builder, signature, arguments: _shuffle(builder, arguments, picks)

    return rearrange


#: Of two complex numbers a and b: a.real + i b.real, and a.imag + i b.imag.
real_parts, imaginary_parts = _rearrangement([0, 2]), _rearrangement([1, 3])


def _turn(builder: Any, lanes: Lanes, value: Any) -> Any:
    return builder.fmul(_shuffle(builder, (value, value), lanes.partners), lanes.vector([-x for x in lanes.signs]))


@intrinsic
def conjugate(_: Any, value: Any) -> Any:
    return value(value), lambda _, builder, signature, arguments: builder.fmul(*arguments, value.vector(value.signs))


@intrinsic
def times_i(_: Any, value: Any) -> Any:
    return value(value), lambda _, builder, signature, arguments: _turn(builder, value, *arguments)


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    """The sum of all lanes, or a real number itself."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(value, Lanes):
            return arguments[0]
        total = _DOUBLE(-0.0)
        for lane in range(value.count):
            total = builder.fadd(total, builder.extract_element(arguments[0], _INDEX(lane)))
        return total

    return types.float64(value), generate


def _define_arithmetic(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def declare(_: Any) -> Callable[..., Any]:
        return lambda left, right: right if isinstance(right, Lanes) and left in (right, types.float64) else None

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, types.float64, Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        if signature.args[0] == types.float64:
            left = _repeat(builder, left, right.type.count)
        return getattr(builder, instruction)(left, right)


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _define_arithmetic(_operation, _instruction)


@intrinsic
def times(_: Any, weight: Any, value: Any) -> Any:
    """weight * value, for a real or complex weight and any lanes, or a real number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factor, number = arguments
        if not isinstance(value, Lanes):
            return builder.fmul(factor, number)
        if weight == types.float64:
            return builder.fmul(_repeat(builder, factor, value.count), number)
        real, imaginary = (_repeat(builder, builder.extract_value(factor, part), value.count) for part in (0, 1))
        return builder.fadd(builder.fmul(real, number), builder.fmul(imaginary, _turn(builder, value, number)))

    return value(weight, value), generate
