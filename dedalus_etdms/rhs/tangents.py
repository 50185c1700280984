"""Products of F′(u) with many vectors: exactly by a compiled plan, or else by difference quotients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..adapter.lowering.layer import Layer
from ..adapter.lowering.region import Region
from ..adapter.solver.connection import SolverAdapter
from ..compiler.executor import Executor
from ..compiler.graph.expressions import Node
from ..compiler.graph.schedule import Schedule
from ..compiler.graph.tangent import Tangent
from .layer_executor import LayerExecutor, LayerState

#: A disturbance of this part of a variable makes the errors of a quotient about as small as they can be.
_DISTURBANCE, _CENTRAL_DISTURBANCE = 1e-7, 3e-6
#: A variable below this part of the largest one may be round-off.
_NEGLIGIBLE = 1e-8


class CompiledTangent:
    """Runs the two schedules of a `Tangent`. The owner supplies the inputs of `reader`."""

    def __init__(
        self, tangent: Tangent, adapter: SolverAdapter, box: Region, build: Callable[[Schedule], Executor]
    ) -> None:
        self._tangent, self._coefficients, self._product = tangent, build(tangent.coefficients), build(tangent.product)
        self.reader = self._coefficients, tangent.coefficients
        self._spectra: np.ndarray = np.zeros((len(tangent.coefficients.outputs), box.size), box.dtype)
        self._as_modes: Callable[[np.ndarray], np.ndarray] = lambda state: state
        if isinstance(box, Layer):
            self._as_modes = LayerState(box, tangent.coefficients, adapter)
            self._product = LayerExecutor(self._product, box, tangent.product, adapter)

    def prepare(self, state: np.ndarray, out: np.ndarray) -> None:
        """As `Executor.prepare`."""
        self._coefficients.prepare(self._as_modes(state), self._spectra.ravel())
        self._product.prepare(state, out)

    def linearize(self, state: np.ndarray, time: float) -> None:
        self._coefficients.run(self._as_modes(state), time, self._spectra.ravel())
        for node, source in self._tangent.handover.items():
            values = self._coefficients.exported(source) if isinstance(source, Node) else self._spectra[source]
            # A slope may be infinite at single points where the function is fine, as that of a square root is.
            self._product.supply(
                node, values if np.isfinite(values).all() else np.where(np.isfinite(values), values, 0)
            )

    def multiply(self, direction: np.ndarray, out: np.ndarray) -> None:
        self._product.run(direction, 0.0, out)


class Quotient:
    """The change of F with a small disturbance of a state, at which F has these `values`."""

    def __init__(
        self,
        adapter: SolverAdapter,
        evaluate: Callable[[np.ndarray, np.ndarray], None],
        state: np.ndarray,
        values: np.ndarray,
    ) -> None:
        self._adapter, self._evaluate, self._state, self._values = adapter, evaluate, state.copy(), values.copy()
        sizes = self._norms(state)
        self._sizes = np.where(sizes > _NEGLIGIBLE * sizes.max(), sizes, sizes.max() or 1.0)

    def _norms(self, vector: np.ndarray) -> np.ndarray:
        squares = [np.vdot(vector[place], vector[place]).real for place in self._adapter.variables.slices]
        return np.sqrt(self._adapter.ranks.sum(np.array(squares)))

    def _size_of(self, direction: np.ndarray) -> float:
        return (self._norms(direction) / self._sizes).max() or 1.0

    def __call__(self, direction: np.ndarray, out: np.ndarray) -> None:
        scale = _DISTURBANCE / self._size_of(direction)
        self._evaluate(self._state + scale * direction, out)
        out -= self._values
        out /= scale


class CentralQuotient(Quotient):
    """It takes two evaluations for a product, and is right to about ten digits instead of seven."""

    def __init__(
        self, adapter: SolverAdapter, evaluate: Callable[[np.ndarray, np.ndarray], None], state: np.ndarray
    ) -> None:
        super().__init__(adapter, evaluate, state, adapter.equations.zeros())

    def __call__(self, direction: np.ndarray, out: np.ndarray) -> None:
        scale = _CENTRAL_DISTURBANCE / self._size_of(direction)
        self._evaluate(self._state - scale * direction, self._values)
        self._evaluate(self._state + scale * direction, out)
        out -= self._values
        out /= 2 * scale
