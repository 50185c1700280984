"""The source of the kernels for one stage.

Numbers are read from arrays of constants, so a kernel serves every value of the parameters and every resolution.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...jit import simd
from ..geometry.base import Geometry
from ..graph.expressions import (
    GRID_LEAVES,
    MEAN,
    Add,
    BinaryCall,
    Call,
    Multiply,
    Node,
    Number,
    Power,
    Table,
    Term,
    UnitModes,
    imaginary_power,
    table_product,
    walk,
)
from ..graph.parity import wall_phase
from ..graph.pointwise import Binary, arctan2_slope, exceeds

#: Source text "array, index" that names one entry of an array in a mode kernel.
Address = str
#: What a mode kernel assigns: for each address, the terms of a spectrum with their coefficients.
Assignments = Sequence[tuple[Address, Iterable[tuple[Term, complex]]]]

_HEADER = f"""\
import numpy as np
from numpy import uint64 as uint
from {simd.__name__} import load, parts, store, times_i


"""

#: `runs` are those of a `transforms.Chunk`, and `size` is this rank's number of modes in each component.
_MODE_LOOP = """\
def kernel(work, buffer, wavenumbers, constants, runs, size, state, out):
{constants}
    for n in range(len(runs)):
        run = runs[n]
        row, line, k0, k1 = run.row, run.line, wavenumbers[0, run.i], wavenumbers[1, run.j]
        first_mode, first_column, start = run.mode, run.column, run.m
        for m in range(run.length):
            k2, mode, column = wavenumbers[2, start + m], first_mode + m, first_column + m
{body}
"""

#: The same in one dimension, where the only run lies along the first axis.
_MODE_LOOP_1D = """\
def kernel(work, buffer, wavenumbers, constants, runs, size, state, out):
    first_mode, first_row = runs[0].mode, runs[0].row
    line, column, k1, k2 = 0, 0, 0.0, 0.0
{constants}
    for i in range(runs[0].length):
        row, mode = first_row + i, first_mode + i
        k0 = wavenumbers[0, mode]
{body}
"""

_POINT_LOOP = """\
def kernel(grid, stored, constants, offset, count):
{constants}
    for i in range(count):
{body}
"""

_REAL_POWERS: dict[complex, str] = {
    -1: "1.0 / {0}",
    0.5: "np.sqrt({0})",
    -0.5: "1.0 / np.sqrt({0})",
    1.5: "{0} * np.sqrt({0})",
}
_REAL_FUNCTIONS: dict[np.ufunc, str] = {np.sqrt: "np.sqrt({0})", np.absolute: "abs({0})", np.conjugate: "{0}"}
_BINARY_FUNCTIONS: dict[Binary, str] = {
    np.maximum: "np.maximum({0}, {1})",
    np.minimum: "np.minimum({0}, {1})",
    exceeds: "0.5 + 0.5 * np.sign({0} - {1})",
    arctan2_slope: "{1} / ({0} * {0} + {1} * {1}) if {0} * {0} + {1} * {1} != 0 else 0.0",
}
_COMPLEX_FUNCTIONS: dict[np.ufunc, str] = {np.conjugate: "{0}.conjugate()"}


class Constants:
    """The numbers that kernels read. Each is a fixed coefficient, perhaps times a uniform node that varies.

    In `values` they are followed by the tables, which hold a real number for each mode.
    """

    def __init__(self, dtype: type) -> None:
        self._dtype = dtype
        self._entries: list[tuple[complex, Node | None]] = []
        self._varying: list[tuple[int, complex, Node]] = []
        self._tables: list[np.ndarray] = []
        self._parts: dict[tuple[Table, ...], list[tuple[complex, list[str]]]] = {(): [(1, [])]}
        self.values = np.empty(0)

    def add(self, coefficient: complex, factor: Node | None) -> str:
        """Add the constant coefficient * factor, and return its name in the kernel."""
        if isinstance(factor, Number):
            coefficient, factor = coefficient * factor.value, None
        self._entries.append((coefficient, factor))
        return f"c{len(self._entries) - 1}"

    def add_product(self, tables: tuple[Table, ...]) -> list[tuple[complex, list[str]]]:
        """Add a product of symbols. Returns its real and its imaginary part, each as 1 or i and the names of factors."""
        if tables not in self._parts:
            product, self._parts[tables] = table_product(tables), []
            for unit, part in ((1, product.real), (1j, product.imag)):
                if part.any():
                    self._parts[tables].append((unit, [f"t{len(self._tables)}"]))
                    self._tables.append(part.ravel())
        return self._parts[tables]

    def table_loads(self) -> list[str]:
        """The lines that load one mode's entries of the tables."""
        first = len(self._entries)
        return [f"t{i} = constants[uint({first}) + uint({i}) * size + mode]" for i in range(len(self._tables))]

    def declarations(self) -> str:
        """The lines that load the constants. No more can be added after this."""
        self._varying = [(i, coefficient, factor) for i, (coefficient, factor) in enumerate(self._entries) if factor]
        numbers: np.ndarray = np.array([self._cast(coefficient) for coefficient, _ in self._entries], self._dtype)
        self.values = np.concatenate([numbers, *self._tables])
        return "\n".join(f"    c{i} = constants[{i}]" for i in range(len(self._entries)))

    @property
    def varies(self) -> bool:
        return bool(self._varying)

    def update(self, time: float, scalars: Mapping[Node, complex]) -> None:
        for i, coefficient, factor in self._varying:
            self.values[i] = self._cast(coefficient * factor.evaluate(time, scalars))

    def _cast(self, value: complex) -> complex:
        return value.real if self._dtype is float else value


def mode_kernel(targets: Assignments, locate: Callable[[Node], Address], box: Geometry) -> tuple[str, Constants]:
    """A loop over modes that assigns a spectrum to each target. `locate` tells where a source is."""
    real, (zero, one) = box.real, ("0.0", "1.0") if box.dtype is float else ("parts(0.0, 0.0)", "parts(1.0, 0.0)")
    constants = Constants(float)
    names: dict[Node, str] = {}
    loads, stores = [], []
    for target, terms in targets:
        # For each source, the monomials of the real part and of the imaginary part of its symbol.
        polynomials: dict[Node, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for term, coefficient in terms:
            coefficient *= imaginary_power(term.orders) * wall_phase(term, box.walls)
            for unit, entries in constants.add_product(term.tables):
                factors = [*entries, *_monomial(term.orders)]
                # The real part of −i z is the imaginary part of z.
                for rotated, polynomial in zip(
                    (unit * coefficient, -1j * unit * coefficient), polynomials[term.source]
                ):
                    if rotated.real or (term.factor and not real):
                        polynomial.append(" * ".join([constants.add(rotated, term.factor), *factors]))
        plain, times_i = [], []
        for source, (real_part, imaginary_part) in polynomials.items():
            if source not in names:
                names[source] = f"x{len(names)}"
                value = one if isinstance(source, UnitModes) else f"load({locate(source)})"
                loads.append(f"{names[source]} = {value}")
            plain += [f"({' + '.join(real_part)}) * {names[source]}"] if real_part else []
            times_i += [f"({' + '.join(imaginary_part)}) * {names[source]}"] if imaginary_part else []
        plain += [f"times_i({' + '.join(times_i)})"] if times_i else []
        stores.append(f"store({target}, {' + '.join(plain) or zero})")
    loop, indent = (_MODE_LOOP_1D, 8) if box.only_first_axis else (_MODE_LOOP, 12)
    body = "\n".join(" " * indent + statement for statement in constants.table_loads() + loads + stores)
    return _HEADER + loop.format(constants=constants.declarations(), body=body), constants


def _monomial(orders: tuple[int, ...]) -> list[str]:
    factors = []
    for axis, order in enumerate(orders):
        factors += [f"(1.0 if k{axis} == 0 else 0.0)"] if order == MEAN else [f"k{axis}"] * order
    return factors


class NumpyCall(NamedTuple):
    """A function(*operands, out) of slots of the grid buffer. Its result replaces the first operand."""

    function: Callable[..., object]
    slots: range


@dataclass
class PointLoop:
    """The source of a loop over grid points, and the NumPy calls that follow it."""

    source: str
    constants: Constants
    calls: list[NumpyCall]


class PointKernels:
    """The pointwise work of one stage.

    It works on one buffer, in which each value has a slot of `stride` points: first the inputs, then the operands of
    NumPy calls, then the outputs. `stored` gives the rows of values that are held for the whole grid, and the loops
    write those of `kept`. Functions such as log are left to NumPy between two loops, because NumPy has them all and
    vectorizes them where Numba does not.
    """

    def __init__(
        self,
        inputs: Sequence[Node],
        outputs: list[Node],
        stored: dict[Node, int],
        kept: Sequence[Node],
        stride: int,
        real: bool,
    ) -> None:
        self._stored, self._stride, self._real = stored, stride, real
        self._slots: dict[Node, int] = {node: slot for slot, node in enumerate(inputs)}
        rounds: dict[Node, int] = {}  # How many nested NumPy calls each value needs.
        calls: dict[Node, NumpyCall] = {}
        self.first_output = len(inputs)
        for node in walk(outputs, stop=GRID_LEAVES):
            rounds[node] = 0 if isinstance(node, GRID_LEAVES) else max((rounds[x] for x in node.operands), default=0)
            if isinstance(node, Power | Call | BinaryCall) and not node.uniform and self._template(node) is None:
                rounds[node] += 1
                slots = range(self.first_output, self.first_output + len(node.operands))
                calls[node] = NumpyCall(_numpy_function(node), slots)
                self._slots[node], self.first_output = slots.start, slots.stop
        self.slot_count = self.first_output + len(outputs)

        self.loops = []
        for number in range(1, max(rounds.values(), default=0) + 1):
            due = [node for node in calls if rounds[node] == number]
            operands = [(self._slot(slot), x) for node in due for slot, x in zip(calls[node].slots, node.operands)]
            self.loops.append(PointLoop(*self._loop(operands), [calls[node] for node in due]))
        targets = [(self._slot(self.first_output + i), node) for i, node in enumerate(outputs)]
        targets += [(f"stored[{stored[node]}, offset + i]", node) for node in kept]
        self.loops.append(PointLoop(*self._loop(targets), []))

    def _slot(self, slot: int) -> str:
        return f"grid[i + uint({slot * self._stride})]"

    def _template(self, node: Node) -> str | None:
        """The source of an operation, with {0} and {1} for its operands, or None if it is left to NumPy."""
        match node:
            case Add():
                return "{0} + {1}"
            case Multiply():
                return "{0} * {1}"
            case Power(exponent=exponent) if self._real:
                return _REAL_POWERS.get(exponent)
            case BinaryCall(function=binary):
                return _BINARY_FUNCTIONS.get(binary)
            case Call(function=function):
                return (_REAL_FUNCTIONS if self._real else _COMPLEX_FUNCTIONS).get(function)
        return None

    def _loop(self, targets: list[tuple[str, Node]]) -> tuple[str, Constants]:
        constants = Constants(float if self._real else complex)
        names: dict[Node, str] = {}
        lines: list[str] = []

        def name(node: Node) -> str:
            if node not in names and node.uniform:
                names[node] = constants.add(1, node)
            elif node not in names:
                if node in self._slots:
                    code = self._slot(self._slots[node])
                elif node in self._stored:
                    code = f"stored[{self._stored[node]}, offset + i]"
                else:
                    code = str(self._template(node)).format(*map(name, node.operands))
                names[node] = f"v{len(lines)}"
                lines.append(f"{names[node]} = {code}")
            return names[node]

        stores = [f"{target} = {name(node)}" for target, node in targets]
        body = "\n".join(" " * 8 + line for line in lines + stores)
        return _HEADER + _POINT_LOOP.format(constants=constants.declarations(), body=body), constants


def _numpy_function(node: Power | Call | BinaryCall) -> Callable[..., object]:
    return partial(_power, exponent=node.exponent) if isinstance(node, Power) else node.function


def _power(base: np.ndarray, out: np.ndarray, exponent: complex) -> None:
    np.power(base, exponent, out)
