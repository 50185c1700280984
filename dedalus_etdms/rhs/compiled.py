"""The right side on a box or a layer, by a compiled plan."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ..adapter.lowering.layer import Layer
from ..adapter.lowering.layer_rules import LayerLowering
from ..adapter.lowering.periodic_box import PeriodicBox
from ..adapter.lowering.rules import Lowering
from ..adapter.solver.connection import SolverAdapter
from ..adapter.solver.mirrored_packing import mode_packing
from ..adapter.solver.packing import Packing
from ..adapter.solver.watch import ParameterWatch
from ..adapter.symbolic.trees import fields_in
from ..adapter.types import Expression
from ..compiler.cpu.plan import Plan
from ..compiler.executor import Executor
from ..compiler.graph.recursion import deep_recursion
from ..compiler.graph.schedule import Schedule, build_schedule
from ..compiler.graph.slopes import NoTangentError
from ..compiler.graph.tangent import tangent_of
from ..compiler.numpy_executor import NumpyExecutor
from ..jit.kernels import JIT_DISABLED, CompilationError
from ..stepping.equation import Jacobian
from .checked import TOO_LARGE, CheckedEvaluator, Run
from .layer_executor import LayerExecutor
from .supplier import Supplier
from .tangents import CompiledTangent

#: Beyond these Numba would take minutes. Each level of nested functions is a kernel of its own.
_MOST_OPERATIONS, _DEEPEST_FUNCTIONS = 10000, 40


class CompiledEvaluator(CheckedEvaluator):
    """Evaluates with generated kernels. `print(evaluator.schedule)` shows what they compute.

    If they cannot be compiled, NumPy runs the same schedule.
    """

    @deep_recursion()
    def __init__(
        self, adapter: SolverAdapter, box: PeriodicBox, scalars: list[Expression], with_equations: bool
    ) -> None:
        super().__init__(adapter, box, scalars, with_equations)
        lowering = LayerLowering(box, adapter.solver) if isinstance(box, Layer) else Lowering(box, adapter.solver)
        outputs = [
            x for side, like in zip(self.sides, adapter.equations.operands) for x in lowering.spectra(side, like)
        ]
        scalar_spectra = [lowering.spectra(x, x)[0] for x in scalars]
        self.schedule = build_schedule(lowering.graph, outputs, scalar_spectra, [axis.name for axis in box.axes])

        self._supplied_fields = fields_in(lowering.external)
        self._graph, self._supplied = lowering.graph, lowering.external
        supplied = [self._supplied[index] for index in sorted({node.index for node in self.schedule.inputs})]
        self._left_to_dedalus = [x for x in supplied if x not in self.parameters.versions and x not in lowering.hoisted]
        operations, depth = self.schedule.size
        if JIT_DISABLED:
            self._use_numpy("NUMBA_DISABLE_JIT is set")
        elif operations > _MOST_OPERATIONS or depth > _DEEPEST_FUNCTIONS:
            self._use_numpy(TOO_LARGE)
        else:
            self._use(Plan(box, self.schedule, self.scalars, box.planning_flag), "compiled right side")

    def linearize(self, state: np.ndarray, time: float, build: bool) -> Jacobian | None:
        if not (self._is_trusted and (build or "_tangent" in vars(self)) and self._tangent):
            return None
        tangent, supply = self._tangent
        supply(state, time)
        with np.errstate(all="ignore"):
            tangent.linearize(state, time)
        self.evaluations += 1

        def multiply(direction: np.ndarray, out: np.ndarray) -> None:
            self.evaluations += 1
            tangent.multiply(direction, out)

        return multiply

    @cached_property
    @deep_recursion()
    def _tangent(self) -> tuple[CompiledTangent, Supplier] | None:
        """With its supplier. There is none if Dedalus evaluates a part that reads the state, or if it cannot be compiled."""
        adapter, box, tangent = self.adapter, self._box, None
        if not self._is_differentiable:
            return None

        def build(schedule: Schedule) -> Executor:
            arguments = box, schedule, np.zeros(0)
            return Plan(*arguments, box.planning_flag) if self._is_compiled else NumpyExecutor(*arguments)

        with suppress(NoTangentError, CompilationError, RecursionError):
            built = CompiledTangent(tangent_of(self._graph, self.schedule, box.real), adapter, box, build)
            built.prepare(adapter.variables.zeros(), adapter.equations.zeros())
            tangent = built
        if not adapter.ranks.all(tangent) or tangent is None:
            return None
        return tangent, Supplier(adapter, box, self.parameters, self._supplied, [tangent.reader])

    def _use(self, executor: Executor, name: str) -> None:
        box, self._is_compiled = self._box, isinstance(executor, Plan)
        self._executor = (
            LayerExecutor(executor, box, self.schedule, self.adapter) if isinstance(box, Layer) else executor
        )
        self._describe(name, self.schedule.transform_count)

    def _use_numpy(self, reason: str) -> None:
        self._use(NumpyExecutor(self._box, self.schedule, self.scalars), "NumPy right side")
        self.description += f", because {reason}"
        self.adapter.ranks.warn_once(
            reason, f"Falling back to NumPy for the right side, which is slower, because {reason}."
        )

    def _prepare(self, state: np.ndarray) -> str:
        if reason := self._compiled(partial(self._executor.prepare, state, self.adapter.equations.zeros())):
            self._use_numpy(reason)
        return ""

    def _carried(self, packing: Packing, vector: np.ndarray) -> np.ndarray:
        box = self._box
        masked = lambda modes: (modes.reshape(-1, *box.shape) * box.carried()).ravel() if modes.size else modes
        if not isinstance(box, Layer):
            return masked(vector)
        as_modes = mode_packing(packing.operands, box)
        return as_modes.convert(packing, masked(packing.convert(as_modes, vector)))

    def _runner(self, parameters: ParameterWatch) -> Run:
        executor = self._executor
        supply = Supplier(self.adapter, self._box, parameters, self._supplied, [(executor, self.schedule)])

        def run(state: np.ndarray, time: float, out: np.ndarray) -> None:
            supply(state, time)
            executor.run(state, time, out)

        return run if self.schedule.inputs else executor.run
