"""The right side by a compiled plan, which is checked against Dedalus's evaluator before it is trusted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ..adapter.lowering.external import ExternalInput
from ..adapter.lowering.layer import Layer
from ..adapter.lowering.layer_rules import LayerLowering
from ..adapter.lowering.periodic_box import PeriodicBox
from ..adapter.lowering.rules import Lowering
from ..adapter.solver.connection import SolverAdapter
from ..adapter.solver.evaluation import disturb, preserving
from ..adapter.solver.mirrored_packing import mode_packing
from ..adapter.solver.packing import Packing
from ..adapter.solver.watch import ParameterWatch
from ..adapter.symbolic.trees import fields_in, user_calls
from ..adapter.types import Expression
from ..compiler.cpu.plan import Plan
from ..compiler.executor import Executor
from ..compiler.graph.expressions import External
from ..compiler.graph.recursion import deep_recursion
from ..compiler.graph.schedule import Schedule, build_schedule
from ..compiler.graph.slopes import NoTangentError
from ..compiler.graph.tangent import tangent_of
from ..compiler.numpy_executor import NumpyExecutor
from ..errors import logger
from ..jit.kernels import JIT_DISABLED, CompilationError
from ..stepping.equation import Jacobian, largest_entry
from .base import Evaluator
from .layer_executor import LayerExecutor
from .stock import StockEvaluator
from .tangents import CompiledTangent

#: The largest relative difference from Dedalus that passes the check.
_AGREEMENT = 1e-9
#: The check also looks this far ahead in time. The problem's time scale is unknown, so they lie far apart.
_TIME_OFFSETS = (6.1e-7, 0.61, 613.0)
#: Beyond these Numba would take minutes. Each level of nested functions is a kernel of its own.
_MOST_OPERATIONS, _DEEPEST_FUNCTIONS = 10000, 40
TOO_LARGE = "the expressions are too large to compile"

#: For each external expression, the nodes that read it, grouped by their class.
_Readers = dict[type[External], list[External]]


class CompiledEvaluator(Evaluator):
    """Evaluates with generated kernels. `print(evaluator.schedule)` shows what they compute.

    If they cannot be compiled, NumPy runs the same schedule.

    The first evaluation is compared with Dedalus's. If the two differ, Dedalus's evaluator is used from then on.
    """

    @deep_recursion()
    def __init__(
        self, adapter: SolverAdapter, box: PeriodicBox, scalars: list[Expression], with_equations: bool
    ) -> None:
        super().__init__(adapter, scalars, with_equations)
        self._box = box
        lowering = LayerLowering(box, adapter.solver) if isinstance(box, Layer) else Lowering(box, adapter.solver)
        outputs = [
            x for side, like in zip(self.sides, adapter.equations.operands) for x in lowering.spectra(side, like)
        ]
        scalar_spectra = [lowering.spectra(x, x)[0] for x in scalars]
        self.schedule = build_schedule(lowering.graph, outputs, scalar_spectra, [axis.name for axis in box.axes])

        #: The fields that the schedule's inputs depend on. The unit vectors inside Dedalus's curl are not among them.
        self._supplied_fields = fields_in(lowering.external)
        self._graph, self._supplied = lowering.graph, lowering.external
        self._external = self._inputs(self.parameters)
        self._follows_state = any(external.follows_state for external in self._external)
        supplied = [self._supplied[index] for index in sorted({node.index for node in self.schedule.inputs})]
        self._left_to_dedalus = [x for x in supplied if x not in self.parameters.versions and x not in lowering.hoisted]
        operations, depth = self.schedule.size
        if JIT_DISABLED:
            self._use_numpy("NUMBA_DISABLE_JIT is set")
        elif operations > _MOST_OPERATIONS or depth > _DEEPEST_FUNCTIONS:
            self._use_numpy(TOO_LARGE)
        else:
            self._use(Plan(box, self.schedule, self.scalars, box.planning_flag), "compiled right side")
        # The check waits for the first evaluation, because the user may set the parameters until then.
        self._evaluate: Callable[[np.ndarray, float, np.ndarray], None] = self._check_then_evaluate
        self._is_trusted = False

    def evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        self.evaluations += 1
        self._evaluate(state, time, out)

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
        """A state or a right side, without the modes that no transform carries."""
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

    def _run_plan(self, inputs: dict[ExternalInput, _Readers], state: np.ndarray, time: float, out: np.ndarray) -> None:
        self._supply(self._executor, inputs, state, time)
        self._executor.run(state, time, out)

    def _check_then_evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        stock = StockEvaluator(
            self.adapter, self.scalar_expressions, bool(self.sides), "the compiled plan failed its check"
        )
        stock.scalars = self.scalars
        if not self.adapter.ranks.all(np.isfinite(state).all()):  # Put the check off until the state is finite.
            with preserving(stock.parameters.fields), np.errstate(all="ignore"):
                return stock.evaluate(state, time, out)
        with preserving(stock.parameters.fields), np.errstate(all="ignore"):
            try:
                complaint = self._compare(stock, state, time)
            except RecursionError:
                complaint = "The right side is nested too deeply to compile."
            finally:
                self.adapter.lend(state, time)
        stock.parameters = self.parameters
        if complaint is None:
            stock.evaluation.release_memory()
            self._is_trusted = True
            self._evaluate = partial(self._run_plan, self._external) if self._external else self._executor.run
        else:
            self._evaluate, self.description = stock.evaluate, stock.description
            if complaint:
                self.adapter.ranks.warn(f"{complaint} Falling back to Dedalus's evaluator, which is slower.")
            else:
                self.description = "Dedalus's evaluator (the right side is random, so a plan cannot be checked)"
                logger.info("Falling back to %s.", self.description)
        self._evaluate(state, time, out)

    def _compare(self, stock: StockEvaluator, state: np.ndarray, time: float) -> str | None:
        """None if the plan agrees with Dedalus, and otherwise the text of a warning.

        The text is empty if the right side is random, so that two evaluations by Dedalus differ as well.
        """
        ranks = self.adapter.ranks
        # The plan reads the parameters through the check's own watch, so that the real one never sees them disturbed.
        stock.parameters.changed()
        run_plan = partial(self._run_plan, self._inputs(stock.parameters))

        def results(evaluate: Callable[..., None], time: float) -> list[np.ndarray]:
            out = self.adapter.equations.zeros()
            evaluate(probe, time, out)
            out = self._carried(self.adapter.equations, out)
            return [out[part] for part in self.adapter.equations.slices] + [
                ranks.sum(self.scalars / max(1, self._box.domain.volume))
            ]

        def mismatch(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
            sizes = [ranks.max(np.abs(b).max(initial=0)) for b in theirs]
            errors = [largest_entry(a - b, ranks) for a, b in zip(ours, theirs)]
            # If an equation's terms cancel, only round-off is left. Measure its error by the other equations or the state.
            floor = 1e-3 * max(*sizes, ranks.max(np.abs(probe).max(initial=0)), 1e-300)
            return max(error / max(size, floor) for error, size in zip(errors, sizes))

        def finite(parts: list[np.ndarray]) -> bool:
            return ranks.all(all(np.isfinite(part).all() for part in parts))

        # Try a state with noise first, because the state itself may be too simple to show a fault. If the noise takes
        # it out of the domain of a function such as log, use the state itself.
        for probe in (self._disturbed(state), state):  # noqa: B007
            if finite(expected := results(stock.evaluate, time)):
                break
        else:
            return "The right side is not finite at the initial state, so the compiled plan cannot be checked."
        self._prepare(state)
        differs = "The compiled right side differs from Dedalus's by {:.1e}, relative to its size."
        if (error := mismatch(results(run_plan, time), expected)) > _AGREEMENT:
            random = self.volatile and mismatch(results(stock.evaluate, time), expected) > _AGREEMENT
            return "" if random else differs.format(error)

        for other in self._other_conditions(stock.parameters, time):
            if finite(expected := results(stock.evaluate, other)):
                error = mismatch(results(run_plan, other), expected)
                # Ignore a difference that round-off in the time could explain, as in sin(ωt) after many periods.
                if error > _AGREEMENT and error > mismatch(results(stock.evaluate, other * (1 + 1e-14)), expected):
                    return differs.format(error)
        return None

    def _other_conditions(self, parameters: ParameterWatch, time: float) -> Iterator[float]:
        """More times to check at, first with the parameters as they are and then with noise added to them.

        A term that is zero at the start would hide a fault otherwise. A user's function may look values up in a table or
        remember its calls, so it is never given a made-up time or parameter.
        """
        adapter, expressions = self.adapter, [*self.sides, *self.scalar_expressions]
        reads_time = adapter.solver.problem.time in fields_in(expressions) and not self.volatile
        later = [time + offset * max(1, abs(time)) for offset in _TIME_OFFSETS] if reads_time else []
        yield from later
        spared = fields_in(user_calls(expressions))
        if fields := [field for field in parameters.fields if field in self._supplied_fields and field not in spared]:
            generator = np.random.default_rng([1, adapter.ranks.comm.rank])
            for field in fields:
                disturb(field, generator, adapter.ranks, self._box.zero_components.get(field))
            parameters.changed()
            yield from later or [time]

    def _disturbed(self, state: np.ndarray) -> np.ndarray:
        variables, ranks = self.adapter.variables, self.adapter.ranks
        generator = np.random.default_rng(ranks.comm.rank)
        noise = variables.zeros()
        for index, shape in enumerate(variables.shapes):
            data = generator.standard_normal((2, *shape))
            variables.pack_valid(index, data[0] if self._box.real else data[0] + 1j * data[1], noise)
            part = variables.slices[index]
            noise[part] *= 0.1 * (ranks.max(np.abs(state[part]).max(initial=0)) or 1) / np.sqrt(self._box.grid_points)
        return state + self._carried(variables, noise)
