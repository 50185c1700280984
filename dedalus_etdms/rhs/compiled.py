"""The right side on a box or a layer, by a compiled plan."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ..adapter.lowering.external import ExternalInput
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
from ..compiler.graph.expressions import External
from ..compiler.graph.recursion import deep_recursion
from ..compiler.graph.schedule import Schedule, build_schedule
from ..compiler.graph.slopes import NoTangentError
from ..compiler.graph.tangent import tangent_of
from ..compiler.numpy_executor import NumpyExecutor
from ..jit.kernels import JIT_DISABLED, CompilationError
from ..stepping.equation import Jacobian
from .checked import CheckedEvaluator, Run
from .layer_executor import LayerExecutor
from .tangents import CompiledTangent

#: Beyond these Numba would take minutes. Each level of nested functions is a kernel of its own.
_MOST_OPERATIONS, _DEEPEST_FUNCTIONS = 10000, 40
TOO_LARGE = "the expressions are too large to compile"

#: For each external expression, the nodes that read it, grouped by their class.
_Readers = dict[type[External], list[External]]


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
        self._follows_state = any(external.follows_state for external in self._inputs(self.parameters))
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
        tangent, inputs = self._tangent
        self._supply(tangent.coefficients, inputs, state, time)
        with np.errstate(all="ignore"):
            tangent.linearize(state, time)
        self.evaluations += 1

        def multiply(direction: np.ndarray, out: np.ndarray) -> None:
            self.evaluations += 1
            tangent.multiply(direction, out)

        return multiply

    @cached_property
    @deep_recursion()
    def _tangent(self) -> tuple[CompiledTangent, dict[ExternalInput, _Readers]] | None:
        """With its inputs. There is none if Dedalus evaluates a part that reads the state, or if it cannot be compiled."""
        adapter, box, tangent = self.adapter, self._box, None
        if self.volatile or set(fields_in(self._left_to_dedalus)) & set(adapter.solver.state):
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
        return tangent, self._inputs(self.parameters, tangent.tangent.coefficients)

    def _use(self, executor: Executor, name: str) -> None:
        box, self._is_compiled = self._box, isinstance(executor, Plan)
        self._executor = (
            LayerExecutor(executor, box, self.schedule, self.adapter) if isinstance(box, Layer) else executor
        )
        self.description = f"{name} with {self.schedule.transform_count} transforms"
        if self._left_to_dedalus:
            self.description += f" (Dedalus's evaluator does {', '.join(map(str, self._left_to_dedalus))})"

    def _use_numpy(self, reason: str) -> None:
        self._use(NumpyExecutor(self._box, self.schedule, self.scalars), "NumPy right side")
        self.description += f", because {reason}"
        self.adapter.ranks.warn_once(
            reason, f"Falling back to NumPy for the right side, which is slower, because {reason}."
        )

    def _prepare(self, state: np.ndarray) -> None:
        """Compile the kernels. If that fails on any rank, all ranks change to NumPy."""
        reason = ""
        try:
            with deep_recursion():  # Numba recurses over the kernels that it compiles.
                self._executor.prepare(state, self.adapter.equations.zeros())
        except CompilationError as error:
            reason = f"Numba could not compile a kernel ({error})"
        except RecursionError:
            reason = TOO_LARGE
        if self.adapter.ranks.any(reason):
            self._use_numpy(max(self.adapter.ranks.comm.allgather(reason)))

    def _carried(self, packing: Packing, vector: np.ndarray) -> np.ndarray:
        box = self._box
        masked = lambda modes: (modes.reshape(-1, *box.shape) * box.carried()).ravel() if modes.size else modes
        if not isinstance(box, Layer):
            return masked(vector)
        as_modes = mode_packing(packing.operands, box)
        return as_modes.convert(packing, masked(packing.convert(as_modes, vector)))

    def _inputs(self, parameters: ParameterWatch, schedule: Schedule | None = None) -> dict[ExternalInput, _Readers]:
        """What a schedule reads, by default that of F."""
        readers: dict[int, _Readers] = {}
        for node in (schedule or self.schedule).inputs:
            readers.setdefault(node.index, {}).setdefault(type(node), []).append(node)
        return {
            ExternalInput(self._supplied[i], self.adapter, self._box, parameters): readers[i] for i in sorted(readers)
        }

    def _supply(
        self, executor: Executor, inputs: dict[ExternalInput, _Readers], state: np.ndarray, time: float
    ) -> None:
        if self._follows_state:
            self.adapter.lend(state, time)
        for external, readers in inputs.items():
            if external.update():
                for form, nodes in readers.items():
                    values = external.values(form)
                    for node in nodes:
                        executor.supply(node, values[node.component])

    def _runner(self, parameters: ParameterWatch) -> Run:
        return partial(self._run_plan, inputs) if (inputs := self._inputs(parameters)) else self._executor.run

    def _run_plan(self, inputs: dict[ExternalInput, _Readers], state: np.ndarray, time: float, out: np.ndarray) -> None:
        self._supply(self._executor, inputs, state, time)
        self._executor.run(state, time, out)
