"""The compiled right side on a sphere, a disk, an annulus, a shell or a ball."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..adapter.lowering.curved import CurvedDomain
from ..adapter.lowering.curved_rules import CurvedLowering
from ..adapter.lowering.external import ExternalInput
from ..adapter.lowering.probing import NotCompiledError
from ..adapter.solver.connection import SolverAdapter
from ..adapter.solver.evaluation import constant_mode_values
from ..adapter.solver.packing import Packing
from ..adapter.solver.watch import ParameterWatch
from ..adapter.symbolic.trees import fields_in, is_zero
from ..adapter.types import Expression
from ..compiler.cpu.plan import Plan
from ..compiler.executor import Executor
from ..compiler.graph.recursion import deep_recursion
from ..compiler.graph.schedule import Schedule
from ..compiler.graph.slopes import NoTangentError
from ..compiler.graph.tangent import tangent_of
from ..jit.kernels import JIT_DISABLED
from ..stepping.equation import Jacobian
from .checked import CheckedEvaluator, Run
from .tangents import CompiledTangent
from .trips import SeriesStack, Sources, planned_trips


class CurvedEvaluator(CheckedEvaluator):
    """Linear operators are sparse matrices, and transforms are batched. It raises NotCompiledError if it cannot serve."""

    @deep_recursion()
    def __init__(
        self, adapter: SolverAdapter, domain: CurvedDomain, scalars: list[Expression], with_equations: bool
    ) -> None:
        super().__init__(adapter, domain, scalars, with_equations)
        if self.volatile or JIT_DISABLED:
            raise NotCompiledError("it calls a function of yours" if self.volatile else "NUMBA_DISABLE_JIT is set")
        lowering = CurvedLowering(domain, adapter.solver)
        rows = [{} if is_zero(side) else lowering.series(side) for side in self.sides]
        self._results = SeriesStack(rows, [part.stop - part.start for part in adapter.equations.slices][: len(rows)])
        values = [sparse.csr_matrix(constant_mode_values(x)) for x in scalars]
        rows = [{source: row @ m for source, m in lowering.series(x).items()} for x, row in zip(scalars, values)]
        self._scalars = SeriesStack(rows, [1] * len(rows))
        self._trips, self._graph, self._supplied = planned_trips(lowering, domain), lowering.graph, lowering.external
        self._plans = [self._plan(trip.schedule) for trip in self._trips]
        self._modes = np.zeros((lowering.slot_count, len(domain.orders), len(domain.weights)), complex)

        sources = [x for part in (self._results, self._scalars, *(t.gather for t in self._trips)) for x in part.sources]
        self._series_inputs = [*{x: 0 for x in sources if not isinstance(x, int) and x not in adapter.solver.state}]
        on_the_grid = [self._supplied[node.index] for trip in self._trips for node in trip.schedule.inputs]
        self._supplied_fields = fields_in([*self._series_inputs, *on_the_grid])
        count = sum(trip.schedule.transform_count for trip in self._trips)
        self.description = f"compiled right side with {count} transforms"

    def _plan(self, schedule: Schedule) -> Executor:
        return Plan(self._box, schedule, np.zeros(0), self._box.planning_flag)

    def _variables(self, state: np.ndarray) -> Sources:
        return {x: state[place] for x, place in zip(self.adapter.solver.state, self.adapter.variables.slices)}

    def _supplier(
        self, parameters: ParameterWatch, readers: list[tuple[Executor, Schedule]]
    ) -> Callable[[np.ndarray, float], Sources]:
        """A function that gives the executors their inputs at a state and a time, and returns the first sources."""
        new_input = partial(ExternalInput, adapter=self.adapter, box=self._box, parameters=parameters)
        nodes = [(executor, node) for executor, schedule in readers for node in schedule.inputs]
        grids = {n: new_input(self._supplied[n]) for n in sorted({node.index for _, node in nodes})}
        series, known = {x: new_input(x) for x in self._series_inputs}, Sources()
        follows_time = any(x.follows_state for x in (*series.values(), *grids.values()))

        def supply(state: np.ndarray, time: float) -> Sources:
            if follows_time:
                self.adapter.lend(state, time)
            known.update({x: external.coefficients() for x, external in series.items() if external.update()})
            if changed := [n for n, external in grids.items() if external.update()]:
                for executor, node in (pair for pair in nodes if pair[1].index in changed):
                    executor.supply(node, grids[node.index].values(type(node))[node.component])
            return known | self._variables(state)

        return supply

    def _runner(self, parameters: ParameterWatch) -> Run:
        supply = self._supplier(parameters, [(plan, trip.schedule) for plan, trip in zip(self._plans, self._trips)])

        def run(state: np.ndarray, time: float, out: np.ndarray) -> None:
            sources = supply(state, time)
            for trip, plan in zip(self._trips, self._plans):
                trip(sources, self._modes, partial(_at_time, plan, time))
            if self.sides:
                self._results(sources, out)
            self._scalars(sources, self.scalars)

        return run

    def linearize(self, state: np.ndarray, time: float, build: bool) -> Jacobian | None:
        if not (self._is_trusted and (build or "_tangents" in vars(self)) and self._tangents):
            return None
        tangents, supply = self._tangents
        supply(state, time)
        scalars = self.scalars.copy()
        self.evaluate(state, time, self.adapter.equations.zeros())  # That leaves the modes of every trip.
        self.scalars[:] = scalars
        with np.errstate(all="ignore"):
            for tangent in tangents:
                tangent.linearize(self._modes.ravel(), time)

        def multiply(direction: np.ndarray, out: np.ndarray) -> None:
            self.evaluations += 1
            sources = self._variables(direction)
            for trip, tangent in zip(self._trips, tangents):
                trip.clear()
                trip(sources, self._modes, tangent.multiply)
            self._results(sources, out)

        return multiply

    @cached_property
    @deep_recursion()
    def _tangents(self) -> tuple[list[CompiledTangent], Callable[[np.ndarray, float], Sources]] | None:
        """One for each trip, and what supplies their inputs."""
        try:
            parts = [tangent_of(self._graph, trip.schedule, real=True) for trip in self._trips]
        except NoTangentError:
            return None
        tangents = [CompiledTangent(x, self.adapter, self._box, self._plan) for x in parts]
        return tangents, self._supplier(self.parameters, [(x.coefficients, x.tangent.coefficients) for x in tangents])

    def _carried(self, packing: Packing, vector: np.ndarray) -> np.ndarray:
        return packing.only_valid(vector)


def _at_time(plan: Executor, time: float, modes: np.ndarray, out: np.ndarray) -> None:
    plan.run(modes, time, out)
