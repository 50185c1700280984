"""Complex numbers in the processor's vector registers, for use inside kernels.

Numba computes the two parts of a complex number one after the other, and vectorizes loops over such numbers badly. The
values here hold one, two or four complex numbers. They add, subtract and multiply lane by lane, with one another and
with real numbers. LLVM splits them into whatever registers the processor has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.core.typing.context import BaseContext as TypingContext
from numba.extending import lower_builtin, models, register_model, type_callable

from .interpreter import INTRINSICS

#: Whether `NUMBA_DISABLE_JIT` is set, so that kernels run as plain Python.
JIT_DISABLED = bool(vars(config)["DISABLE_JIT"])

#: Emits the LLVM instructions of an intrinsic, and returns its value.
_Emitter = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], "ir.Value | None"]
#: What the definition of an intrinsic returns, given the Numba types of its arguments.
Definition = tuple[Signature, _Emitter]

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)


#: The order in which `load_four` holds its numbers. This order needs no shuffle between the halves of a register.
ORDER_OF_FOUR = [0, 2, 1, 3]


def intrinsic(definition: Callable[..., Definition]) -> Callable[..., Any]:
    """Numba's decorator. A kernel calls the result with values, and the type that it returns depends on theirs."""
    if JIT_DISABLED and definition.__name__ in INTRINSICS:
        return INTRINSICS[definition.__name__]
    return extending.intrinsic(definition)


class Vector(Protocol):
    """A SIMD vector of complex numbers, as the code in a kernel sees it. This class serves only for annotations."""

    def __add__(self, other: Vector) -> Vector: ...
    def __sub__(self, other: Vector) -> Vector: ...
    def __mul__(self, other: Vector) -> Vector: ...
    def __rmul__(self, other: float) -> Vector: ...


class VectorType(types.Type):
    """Numba's type for a `Vector`. The lanes listed in `real` hold real parts, and the others imaginary parts."""

    def __init__(self, real: list[int]) -> None:
        self.count = 2 * len(real)
        self.vector = ir.VectorType(_DOUBLE, self.count)
        imaginary = [lane for lane in range(self.count) if lane not in real]
        partners = dict(zip(real + imaginary, imaginary + real))
        self.partners = [partners[lane] for lane in range(self.count)]
        self.signs = [1.0 if lane in real else -1.0 for lane in range(self.count)]
        super().__init__(f"VectorType({real})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to represent a `VectorType` by an LLVM vector."""

    def __init__(self, manager: DataModelManager, vector_type: VectorType) -> None:
        super().__init__(manager, vector_type, vector_type.vector)


# With four numbers, the real parts and the imaginary parts fill a register each, so a complex product needs no shuffle.
ONE, _TWO, _FOUR = VectorType([0]), VectorType([0, 2]), VectorType([0, 1, 2, 3])
_SPLIT = [2 * number + part for part in (0, 1) for number in ORDER_OF_FOUR]


def shuffle(builder: ir.IRBuilder, sources: Iterable[ir.Value], picks: list[int]) -> ir.Value:
    return builder.shuffle_vector(*sources, ir.VectorType(_INDEX, len(picks))(picks))


def _broadcast(builder: ir.IRBuilder, number: ir.Value, count: int) -> ir.Value:
    vector = builder.insert_element(ONE.vector(ir.Undefined), number, _INDEX(0))
    return shuffle(builder, (vector, vector), [0] * count)


def pointer_to(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value], target: ir.Type
) -> ir.Value:
    """A pointer to array[index], where these are the first two arguments. An integer indexes the flattened array.

    A vector that is loaded or stored there covers the entries that follow in memory.
    """
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    if isinstance(index_type, types.BaseTuple):
        indices = zip(cgutils.unpack_tuple(builder, arguments[1]), signature.args[1])
        places = [context.cast(builder, index, kind, types.intp) for index, kind in indices]
        entry = cgutils.get_item_pointer(context, builder, array_type, array, places)
    else:
        assert array_type.layout == "C"
        entry = builder.gep(array.data, [context.cast(builder, arguments[1], index_type, types.intp)])
    return builder.bitcast(entry, target.as_pointer())


def loader(result: types.Type) -> _Emitter:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(pointer_to(context, builder, signature, arguments, context.get_value_type(result)), align=8)

    return generate


@intrinsic
def load(_: object, array: types.Array, index: types.Type) -> Definition:
    """array[index]. A real array gives a real number, so that one kernel serves both kinds."""
    result = ONE if array.dtype == types.complex128 else array.dtype
    return result(array, index), loader(result)


@intrinsic
def address(_: object, array: types.Array, index: types.Type) -> Definition:
    """A pointer to array[index]. A loop over it vectorizes, although the array's other axes may have any strides."""
    result = types.CPointer(array.dtype)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return pointer_to(context, builder, signature, arguments, context.get_value_type(array.dtype))

    return result(array, index), generate


@intrinsic
def numbers(_: object, array: types.Array, index: types.Type) -> Definition:
    """As `address`, for the real numbers from there on. A complex entry counts as two."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return pointer_to(context, builder, signature, arguments, _DOUBLE)

    return types.CPointer(types.float64)(array, index), generate


@intrinsic
def prefetch(_: object, array: types.Array, index: types.Type, distance: types.Type) -> Definition:
    """Start to load the memory `distance` bytes after array[index] into the cache. It may lie outside the array."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> None:
        place = builder.gep(pointer_to(context, builder, signature, arguments, ir.IntType(8)), [arguments[2]])
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INDEX, _INDEX, _INDEX])
        to_read, second_cache, as_data = _INDEX(0), _INDEX(2), _INDEX(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, to_read, second_cache, as_data])

    return types.void(array, index, distance), generate


@intrinsic
def load_two(_: object, array: types.Array, index: types.Type) -> Definition:
    """array[index] and the complex number after it."""
    return _TWO(array, index), loader(_TWO)


@intrinsic
def load_split(_: object, array: types.Array, index: types.Type) -> Definition:
    """Four complex numbers as `store` leaves them in a real array: the real parts, and then the imaginary ones."""
    return _FOUR(array, index), loader(_FOUR)


@intrinsic
def load_four(_: object, array: types.Array, index: types.Type) -> Definition:
    """Four complex numbers from array[index] on."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return shuffle(builder, [loader(_FOUR)(context, builder, signature, arguments)] * 2, _SPLIT)

    return _FOUR(array, index), generate


def _store(context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]) -> None:
    builder.store(arguments[2], pointer_to(context, builder, signature, arguments, arguments[2].type), align=8)


@intrinsic
def store(_: object, array: types.Array, index: types.Type, value: types.Type) -> Definition:
    """Write the lanes as they are, from array[index] on. The array may be real or complex."""
    return types.void(array, index, value), _store


@intrinsic
def store_four(_: object, array: types.Array, index: types.Type, value: types.Type) -> Definition:
    """The inverse of `load_four`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> None:
        merged = shuffle(builder, [arguments[2]] * 2, [_SPLIT.index(lane) for lane in range(8)])
        _store(context, builder, signature, (*arguments[:2], merged))

    return types.void(array, index, _FOUR), generate


@intrinsic
def parts(_: object, real: types.Type, imaginary: types.Type) -> Definition:
    """The complex number with these parts."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return shuffle(builder, (_broadcast(builder, x, 2) for x in arguments), [0, 3])

    return ONE(types.float64, types.float64), generate


@intrinsic
def for_two(_: object, first: types.Type, second: types.Type) -> Definition:
    """Real factors for the two numbers of `load_two`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        return shuffle(builder, (_broadcast(builder, x, 4) for x in arguments), [0, 1, 6, 7])

    return _TWO(types.float64, types.float64), generate


def _rearrangement(part: int, first: VectorType, second: VectorType) -> Definition:
    picks = [lane + part + vector * first.count for lane in range(0, first.count, 2) for vector in (0, 1)]
    return first(first, second), lambda _, builder, signature, arguments: shuffle(builder, arguments, picks)


@intrinsic
def real_parts(_: object, first: VectorType, second: VectorType) -> Definition:
    """first.real + i second.real, for each number of the vectors."""
    return _rearrangement(0, first, second)


@intrinsic
def imaginary_parts(_: object, first: VectorType, second: VectorType) -> Definition:
    """first.imag + i second.imag, for each number of the vectors."""
    return _rearrangement(1, first, second)


@intrinsic
def as_entry(_: object, array: types.Array, number: types.Type) -> Definition:
    """A plain number as the array can hold it: a real array takes the real part."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        if isinstance(number, types.Complex) and array.dtype == types.float64:
            return builder.extract_value(arguments[1], 0)
        return context.cast(builder, arguments[1], number, array.dtype)

    return array.dtype(array, number), generate


@intrinsic
def is_complex(_: object, array: types.Array) -> Definition:
    """Whether the array holds complex numbers. The compiler knows the answer, and drops the other branch."""
    return types.boolean(array), lambda *_: ir.IntType(1)(array.dtype == types.complex128)


@intrinsic
def keep_loops_rolled(_: object) -> Definition:
    """Stop LLVM from unrolling this kernel's loops. For loops of a few iterations, unrolling costs more than it saves."""
    return types.void(), lambda _, builder, *__: builder.function.attributes.add("optsize")


def _times_i(builder: ir.IRBuilder, vector_type: VectorType, value: ir.Value) -> ir.Value:
    swapped = shuffle(builder, (value, value), vector_type.partners)
    return builder.fmul(swapped, vector_type.vector([-x for x in vector_type.signs]))


def _complex_product(builder: ir.IRBuilder, vector_type: VectorType, weight: ir.Value, value: ir.Value) -> ir.Value:
    """The signs are flipped as bits, which leaves the processor's multipliers free."""
    real, imaginary = (_broadcast(builder, builder.extract_value(weight, part), vector_type.count) for part in (0, 1))
    bits = ir.VectorType(ir.IntType(64), vector_type.count)
    flipped = builder.xor(builder.bitcast(imaginary, bits), bits([(x > 0) << 63 for x in vector_type.signs]))
    swapped = shuffle(builder, (value, value), vector_type.partners)
    return builder.fadd(builder.fmul(real, value), builder.fmul(builder.bitcast(flipped, value.type), swapped))


@intrinsic
def conjugate(_: object, value: VectorType) -> Definition:
    return value(value), lambda _, builder, signature, arguments: builder.fmul(*arguments, value.vector(value.signs))


@intrinsic
def times_i(_: object, value: VectorType) -> Definition:
    return value(value), lambda _, builder, signature, arguments: _times_i(builder, value, *arguments)


@intrinsic
def lane_sum(_: object, value: types.Type) -> Definition:
    """The sum of all lanes of a vector. A real number is returned as it is."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        if not isinstance(value, VectorType):
            return arguments[0]
        total = _DOUBLE(-0.0)
        for lane in range(value.count):
            total = builder.fadd(total, builder.extract_element(arguments[0], _INDEX(lane)))
        return total

    return types.float64(value), generate


def _define_arithmetic(operation: Callable[..., object], instruction: str) -> None:
    @type_callable(operation)
    def declare(_: TypingContext) -> Callable[[types.Type, types.Type], VectorType | None]:
        return lambda left, right: right if isinstance(right, VectorType) and left in (right, types.float64) else None

    @lower_builtin(operation, VectorType, VectorType)
    @lower_builtin(operation, types.float64, VectorType)
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        left, right = arguments
        if signature.args[0] == types.float64:
            left = _broadcast(builder, left, right.type.count)
        return getattr(builder, instruction)(left, right)


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _define_arithmetic(_operation, _instruction)


@intrinsic
def times(_: object, weight: types.Type, value: types.Type) -> Definition:
    """weight * value, where the weight is real or complex and the value is a vector, or where both are real numbers."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        factor, number = arguments
        if not isinstance(value, VectorType):
            return builder.fmul(factor, number)
        if weight == types.float64:
            return builder.fmul(_broadcast(builder, factor, value.count), number)
        return _complex_product(builder, value, factor, number)

    return value(weight, value), generate


class Four:
    """Four complex numbers as `load_split` gives them, for use in an intrinsic. Each operation emits its instruction.

    Arithmetic that is written with this compiles many times as fast as the same in a kernel.
    """

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self._builder, self._value = builder, value

    @classmethod
    def load(cls, builder: ir.IRBuilder, pointer: ir.Value) -> Four:
        return cls(builder, builder.load(builder.bitcast(pointer, _FOUR.vector.as_pointer()), align=8))

    def store(self, pointer: ir.Value) -> None:
        self._builder.store(self._value, self._builder.bitcast(pointer, _FOUR.vector.as_pointer()), align=8)

    def __add__(self, other: Four) -> Four:
        return Four(self._builder, self._builder.fadd(self._value, other._value))

    def __sub__(self, other: Four) -> Four:
        return Four(self._builder, self._builder.fsub(self._value, other._value))

    def __rmul__(self, factor: float) -> Four:
        return Four(self._builder, self._builder.fmul(_FOUR.vector([factor] * _FOUR.count), self._value))

    def times_i(self) -> Four:
        return Four(self._builder, _times_i(self._builder, _FOUR, self._value))

    def times(self, weight: ir.Value) -> Four:
        """The product with a complex number, as Numba holds it."""
        return Four(self._builder, _complex_product(self._builder, _FOUR, weight, self._value))
