"""The source of the kernels for one stage.

Numbers are read from arrays of constants, so a kernel serves every value of the parameters and every resolution.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..machine import simd
from ..numerics.expressions import MEAN, Node, Term, evaluate_uniform, imaginary_power, walk
from .schedule import GRID_LEAVES

#: An array of a mode kernel and an index into it, as source.
Place = str

_HEADER = f"""\
import numpy as np
from numpy import uint64 as uint
from {simd.__name__} import load, parts, store, times_i


"""

_MODE_LOOP = """\
def kernel(work, buffer, wavenumbers, constants, chunk, state, out):
    first, last, first_row, n1, n2, size = chunk[0], chunk[1], chunk[2], chunk[3], chunk[4], chunk[5]
{constants}
    for i in range(first, last):
        row, k0 = i - first + first_row, wavenumbers[0, i]
        for a in range(6, 12, 3):
            for j in range(chunk[a], chunk[a + 1]):
                k1, line = wavenumbers[1, j], j - chunk[a] + chunk[a + 2]
                for b in range(12, 18, 3):
                    start, stop, place = chunk[b], chunk[b + 1], chunk[b + 2]
                    for m in range(start, stop):
                        k2, mode, column = wavenumbers[2, m], (i * n1 + j) * n2 + m, m - start + place
{body}
"""

#: The same in one dimension, where loops over the absent axes would cost more than the work.
_LINE_LOOP = """\
def kernel(work, buffer, wavenumbers, constants, chunk, state, out):
    first, last, first_row, size = chunk[0], chunk[1], chunk[2], chunk[5]
    line, column, k1, k2 = 0, 0, 0.0, 0.0
{constants}
    for mode in range(first, last):
        row, k0 = mode - first + first_row, wavenumbers[0, mode]
{body}
"""

_POINT_LOOP = """\
def kernel(grid, stored, constants, offset, count):
{constants}
    for i in range(count):
{body}
"""


class Constants:
    """The numbers that kernels read. Each is a fixed coefficient, perhaps times a uniform node that varies."""

    def __init__(self, dtype: type) -> None:
        self._dtype = dtype
        self._entries: list[tuple[complex, Node | None]] = []
        self._varying: list[tuple[int, complex, Node]] = []
        self.values = np.empty(0)

    def add(self, coefficient: complex, factor: Node | None) -> str:
        if factor is not None and factor.kind == "number":
            coefficient, factor = coefficient * factor.detail, None
        self._entries.append((coefficient, factor))
        return f"c{len(self._entries) - 1}"

    def declarations(self) -> str:
        """The lines that load the constants. No more can be added after this."""
        self._varying = [(i, coefficient, factor) for i, (coefficient, factor) in enumerate(self._entries) if factor]
        self.values = np.array([self._cast(coefficient) for coefficient, _ in self._entries], self._dtype)
        return "\n".join(f"    c{i} = constants[{i}]" for i in range(len(self._entries)))

    @property
    def varies(self) -> bool:
        return bool(self._varying)

    def update(self, time: float, scalars: dict[Any, Any]) -> None:
        for i, coefficient, factor in self._varying:
            self.values[i] = self._cast(coefficient * evaluate_uniform(factor, time, scalars))

    def _cast(self, value: complex) -> complex:
        return value.real if self._dtype is float else value


def mode_kernel(
    targets: list[tuple[Place, Iterable[tuple[Term, complex]]]], locate: Callable[[Node], Place], real: bool, line: bool
) -> tuple[str, Constants]:
    """A loop over modes that assigns a spectrum to each target. `locate` tells where a source is."""
    constants = Constants(float)
    names: dict[Node, str] = {}
    loads, stores = [], []
    for target, terms in targets:
        polynomials: dict[Node, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for term, coefficient in terms:
            coefficient *= imaginary_power(term.orders)
            # The real part of −i z is the imaginary part of z.
            for rotated, polynomial in zip((coefficient, -1j * coefficient), polynomials[term.source]):
                if rotated.real or (term.factor and not real):
                    polynomial.append(" * ".join([constants.add(rotated, term.factor), *_monomial(term.orders)]))
        straight, turned = [], []
        for source, (even, odd) in polynomials.items():
            if source not in names:
                names[source] = f"x{len(names)}"
                value = "parts(1.0, 0.0)" if source.kind == "unit" else f"load({locate(source)})"
                loads.append(f"{names[source]} = {value}")
            straight += [f"({' + '.join(even)}) * {names[source]}"] if even else []
            turned += [f"({' + '.join(odd)}) * {names[source]}"] if odd else []
        straight += [f"times_i({' + '.join(turned)})"] if turned else []
        stores.append(f"store({target}, {' + '.join(straight) or 'parts(0.0, 0.0)'})")
    loop, indent = (_LINE_LOOP, 8) if line else (_MODE_LOOP, 24)
    body = "\n".join(" " * indent + statement for statement in loads + stores)
    return _HEADER + loop.format(constants=constants.declarations(), body=body), constants


def _monomial(orders: tuple[int, ...]) -> list[str]:
    factors = []
    for axis, order in enumerate(orders):
        factors += [f"(1.0 if k{axis} == 0 else 0.0)"] if order == MEAN else [f"k{axis}"] * order
    return factors


@dataclass
class Phase:
    """A loop over grid points, and the NumPy functions that are then applied in place to slots of the grid buffer."""

    source: str
    constants: Constants
    functions: list[tuple[Callable[..., Any], int]]


class PointKernels:
    """The pointwise work of one stage, on a buffer of slots that are `stride` apart.

    Functions such as log go to NumPy between two loops: it has them all, and vectorizes them where Numba does not.
    """

    def __init__(
        self,
        inputs: list[Node],
        outputs: list[Node],
        stored: dict[Node, int],
        kept: list[Node],
        stride: int,
        real: bool,
    ) -> None:
        self._stored, self._stride, self._real = stored, stride, real
        self._slots = {node: slot for slot, node in enumerate(inputs)}
        rounds: dict[Node, int] = {}
        calls = []
        for node in walk(outputs, stop=GRID_LEAVES):
            rounds[node] = max((rounds[x] for x in node.operands), default=0) if node.kind not in GRID_LEAVES else 0
            if self._needs_numpy(node):
                rounds[node] += 1
                calls.append(node)
                self._slots[node] = len(self._slots)
        self.first_output = len(self._slots)
        self.slot_count = self.first_output + len(outputs)

        self.phases = []
        for number in range(1, max(rounds.values(), default=0) + 1):
            due = [node for node in calls if rounds[node] == number]
            source, constants = self._loop([(self._slot(self._slots[node]), node.operands[0]) for node in due])
            self.phases.append(Phase(source, constants, [(_numpy_function(x), self._slots[x]) for x in due]))
        targets = [(self._slot(self.first_output + i), node) for i, node in enumerate(outputs)]
        targets += [(f"stored[{stored[node]}, offset + i]", node) for node in kept]
        self.phases.append(Phase(*self._loop(targets), []))

    def _slot(self, slot: int) -> str:
        return f"grid[i + uint({slot * self._stride})]"

    def _needs_numpy(self, node: Node) -> bool:
        return node.kind in ("power", "call") and not node.uniform and self._template(node) is None

    def _template(self, node: Node) -> str | None:
        if node.kind in ("add", "multiply"):
            return "{0} + {1}" if node.kind == "add" else "{0} * {1}"
        if self._real:
            root = "np.sqrt({0})"
            known = {-1: "1.0 / {0}", 0.5: root, -0.5: "1.0 / " + root, 1.5: "{0} * " + root, np.sqrt: root}
            return {**known, np.absolute: "abs({0})", np.conjugate: "{0}"}.get(node.detail)
        return "{0}.conjugate()" if node.detail is np.conjugate else None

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


def _numpy_function(node: Node) -> Callable[..., Any]:
    return node.detail if node.kind == "call" else partial(_power, exponent=node.detail)


def _power(base: np.ndarray, out: np.ndarray, exponent: complex) -> None:
    np.power(base, exponent, out)
