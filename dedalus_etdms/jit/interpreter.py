"""Runs kernels as plain Python, for `NUMBA_DISABLE_JIT=1`. That is very slow, but a debugger can step through them.

`INTRINSICS` has a Python version of each intrinsic in `simd.py`, `lanes.py` and `packs.py`, under the same name. Those
that only the compiled transforms use are left out, because the NumPy executor replaces those transforms.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

_Result = TypeVar("_Result")
_Index = int | tuple[int, ...]
#: Kernels add integers to unsigned indices, and before version 2 NumPy makes such a sum a float.
_KEEPS_INTEGERS = isinstance(np.uint64(1) + 1, np.integer)


def interpret(function: Callable[..., _Result], *arguments: object) -> _Result:
    """Call a kernel's Python function. As in compiled code, an overflow or a division by zero raises nothing."""
    if not _KEEPS_INTEGERS:
        raise RuntimeError("NUMBA_DISABLE_JIT needs NumPy 2 or later. Upgrade NumPy, or unset that variable.")
    with np.errstate(all="ignore"):
        return cast(_Result, _as_result(function(*map(_as_argument, arguments))))


class _Integers(np.ndarray):
    """Gives its entries as Python's integers. NumPy's would overflow if narrow, and become floats if signs are mixed."""

    def __getitem__(self, index: _Index | slice) -> int | np.ndarray:  # type: ignore[override]
        entry = super().__getitem__(index)
        return int(entry) if isinstance(entry, np.integer) else entry


def _as_argument(value: object) -> object:
    if isinstance(value, tuple):
        return _map_tuple(_as_argument, value)
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view(np.recarray)  # Kernels read the fields of a record as attributes.
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return value.view(_Integers)
    return np.float64(value) if isinstance(value, float) else value


def _as_result(value: object) -> object:
    """Numba returns Python's own numbers."""
    if isinstance(value, tuple):
        return _map_tuple(_as_result, value)
    return value.item() if isinstance(value, np.generic) else value


def _map_tuple(function: Callable[[object], object], values: tuple[object, ...]) -> tuple[object, ...]:
    """A named tuple keeps its class."""
    return getattr(values, "_make", tuple)(map(function, values))


class _Vector:
    """Some complex numbers. As in a register, `*` multiplies real parts with real parts and imaginary with imaginary."""

    __array_ufunc__ = None  # So that NumPy's numbers leave their product with a vector to `__rmul__`.

    def __init__(self, numbers: np.ndarray | list[complex]) -> None:
        self.numbers = np.array(numbers, complex)

    def __add__(self, other: _Vector) -> _Vector:
        return _Vector(self.numbers + other.numbers)

    def __sub__(self, other: _Vector) -> _Vector:
        return _Vector(self.numbers - other.numbers)

    def __mul__(self, other: _Vector) -> _Vector:
        return _Vector((self.numbers.view(float) * other.numbers.view(float)).view(complex))

    def __rmul__(self, factor: complex | np.ndarray) -> _Vector:
        return _Vector(factor * self.numbers)


def _address(array: np.ndarray, index: _Index) -> np.ndarray:
    """A view of the entries that follow one another in memory from array[index] on."""
    if not isinstance(index, tuple):
        return array.reshape(-1)[index:]
    if array.flags.c_contiguous:
        return array.reshape(-1)[sum(int(i) * stride for i, stride in zip(index, array.strides)) // array.itemsize :]
    return array[index[:-1]][index[-1] :]


def _numbers(array: np.ndarray, index: _Index) -> np.ndarray:
    return _address(array, index).view(float)


def _load(array: np.ndarray, index: _Index) -> _Vector | float:
    entry = _address(array, index)[0]
    return _Vector([entry]) if np.iscomplexobj(array) else entry


def _load_eight(array: np.ndarray, index: _Index) -> _Vector:
    numbers = _numbers(array, index)
    return _Vector(numbers[:8] + 1j * numbers[8:16])


def _store(array: np.ndarray, index: _Index, value: _Vector | float) -> None:
    if not isinstance(value, _Vector):
        _address(array, index)[0] = value
    elif len(value.numbers) == 8:
        _numbers(array, index)[:16] = np.append(value.numbers.real, value.numbers.imag)
    else:
        _address(array, index)[: value.numbers.nbytes // array.itemsize] = value.numbers.view(array.dtype)


def _store_pack(array: np.ndarray, index: _Index, pack: _Vector) -> None:
    _address(array, index)[: len(pack.numbers)] = pack.numbers if np.iscomplexobj(array) else pack.numbers.real


INTRINSICS: dict[str, Callable[..., object]] = {
    "address": _address,
    "numbers": _numbers,
    "load": _load,
    "load_two": lambda array, index: _Vector(_numbers(array, index)[:4].view(complex)),
    "store": _store,
    "parts": lambda real, imaginary: _Vector([complex(real, imaginary)]),
    "for_two": lambda first, second: _Vector([complex(first, first), complex(second, second)]),
    "real_parts": lambda a, b: _Vector(a.numbers.real + 1j * b.numbers.real),
    "imaginary_parts": lambda a, b: _Vector(a.numbers.imag + 1j * b.numbers.imag),
    "as_entry": lambda array, number: number if np.iscomplexobj(array) else number.real,
    "is_complex": np.iscomplexobj,
    "conjugate": lambda value: _Vector(value.numbers.conj()),
    "times": lambda weight, value: weight * value,
    "times_i": lambda value: 1j * value,
    "lane_sum": lambda value: value.numbers.view(float).sum() if isinstance(value, _Vector) else value,
    # These two are only hints for the processor and the compiler.
    "prefetch": lambda array, index, distance: None,
    "keep_loops_rolled": lambda: None,
    # lanes.py
    "load_eight": _load_eight,
    "zero_eight": lambda: _Vector(np.zeros(8)),
    "product": lambda first, second: first.numbers * second,
    "less_product": lambda start, first, second: start - first.numbers * second,
    "reciprocal": lambda value: _Vector(1 / value.numbers),
    "total": lambda value: _Vector([value.numbers.sum()]),
    # packs.py
    "zero_pack": lambda lanes: _Vector(np.zeros(len(lanes))),
    "load_pack": lambda array, index, lanes: _Vector(_address(array, index)[: len(lanes)]),
    "store_pack": _store_pack,
    "times_entries": lambda array, index, pack: _address(array, index)[: len(pack.numbers)] * pack,
    "times_chosen": lambda table, row, choices, pack: table[row, choices[: len(pack.numbers)]] * pack,
}
