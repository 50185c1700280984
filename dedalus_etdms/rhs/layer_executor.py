"""An executor for a layer, where the integrator works on Dedalus's own coefficients and not on modes."""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from ..adapter.lowering.layer import Layer
from ..adapter.solver.connection import SolverAdapter
from ..adapter.solver.mirrored_packing import mode_packing
from ..adapter.solver.packing import Packing
from ..compiler.executor import Executor
from ..compiler.geometry.across import Across
from ..compiler.graph.expressions import External, Mapped, Node, StateModes
from ..compiler.graph.schedule import Schedule


class LayerState:
    """Turns Dedalus's coefficients into modes, for the variables that a schedule reads."""

    def __init__(self, layer: Layer, schedule: Schedule, adapter: SolverAdapter) -> None:
        self._variables, self._as_modes = adapter.variables, mode_packing(adapter.variables.operands, layer)
        self._modes = self._as_modes.zeros()
        mapped: list[Mapped] = [node for stage in schedule.stages for node in stage.mapped]
        read = {node.operand.component for node in mapped if isinstance(node.operand, StateModes)}
        self._read = _operands_with(read, self._as_modes.components)

    def __call__(self, state: np.ndarray) -> np.ndarray:
        """The next call overwrites them."""
        for index in self._read:
            self._as_modes.pack(index, _coefficients(self._variables, index, state), self._modes)
        return self._modes


class LayerExecutor:
    """Wraps an `Executor` so that its vectors hold Dedalus's coefficients.

    It converts only the variables that the schedule reads, and the equations that have a right side.
    """

    def __init__(self, inner: Executor, layer: Layer, schedule: Schedule, adapter: SolverAdapter) -> None:
        self._inner, self._layer, self._equations = inner, layer, adapter.equations
        self._as_modes, self._of_out = (
            LayerState(layer, schedule, adapter),
            mode_packing(adapter.equations.operands, layer),
        )
        self._out = self._of_out.zeros()
        forced = {row for row, spectrum in enumerate(schedule.outputs) if spectrum}
        self._forced = []
        for index in _operands_with(forced, self._of_out.components):
            basis = layer.basis_across(self._equations.operands[index])
            self._forced.append((index, basis and layer.polynomials.to_coefficients(basis)))

    def supply(self, node: External, values: np.ndarray) -> None:
        self._inner.supply(node, values)

    def prepare(self, state: np.ndarray, out: np.ndarray) -> None:
        self._inner.prepare(self._as_modes(state), self._out)

    def run(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        self._inner.run(self._as_modes(state), time, self._out)
        for index, to_coefficients in self._forced:
            if to_coefficients is not None:
                modes = self._out[self._of_out.slices[index]]
                for component in modes.reshape(self._of_out.components[index], self._layer.size):
                    self._inner.map_across(to_coefficients, component, component)
            self._of_out.unpack(index, self._out, _coefficients(self._equations, index, out))

    def exported(self, node: Node) -> np.ndarray:
        return self._inner.exported(node)

    def map_across(self, across: Across, source: np.ndarray, target: np.ndarray) -> None:
        self._inner.map_across(across, source, target)


def _operands_with(components: set[int], counts: list[int]) -> list[int]:
    ends = list(accumulate(counts))
    return sorted({int(np.searchsorted(ends, component, side="right")) for component in components})


def _coefficients(packing: Packing, index: int, vector: np.ndarray) -> np.ndarray:
    return vector[packing.slices[index]].reshape(packing.shapes[index])
