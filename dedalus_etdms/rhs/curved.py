"""The compiled right side on a sphere, a disk, an annulus, a shell or a ball."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ..adapter.lowering.curved import CurvedDomain
from ..adapter.lowering.curved_rules import CurvedLowering
from ..adapter.solver.connection import SolverAdapter
from ..adapter.solver.evaluation import constant_mode_values
from ..adapter.solver.packing import Packing
from ..adapter.solver.watch import ParameterWatch
from ..adapter.symbolic.trees import calls_user_code, fields_in, is_zero
from ..adapter.types import Expression
from ..compiler.cpu.plan import Plan
from ..compiler.executor import Executor
from ..compiler.graph.recursion import deep_recursion
from ..compiler.graph.schedule import Schedule
from ..compiler.graph.slopes import NoTangentError
from ..compiler.graph.tangent import tangent_of
from ..stepping.equation import Jacobian
from .checked import CheckedEvaluator, Run
from .supplier import Supplier
from .tangents import CompiledTangent
from .trips import SeriesStack, Sources, Trip, planned_routes


class CurvedEvaluator(CheckedEvaluator):
    """Linear operators are sparse matrices, and transforms are batched."""

    @deep_recursion()
    def __init__(
        self, adapter: SolverAdapter, domain: CurvedDomain, scalars: list[Expression], with_equations: bool
    ) -> None:
        super().__init__(adapter, domain, scalars, with_equations)
        lowering = CurvedLowering(domain, adapter.solver)
        rows = [{} if is_zero(side) else lowering.series(side) for side in self.sides]
        self._results = SeriesStack(rows, [part.stop - part.start for part in adapter.equations.slices][: len(rows)])
        values = [sparse.csr_matrix(constant_mode_values(x)) for x in scalars]
        rows = [{source: row @ m for source, m in lowering.series(x).items()} for x, row in zip(scalars, values)]
        self._scalars = SeriesStack(rows, [1] * len(rows))
        results = [*self._results.sources, *self._scalars.sources]
        self._routes = routes = planned_routes(lowering, domain, {x for x in results if isinstance(x, int)})
        self._domain, self._graph, self._supplied = domain, lowering.graph, lowering.external
        self._slot_count, self._trips = lowering.slot_count, list[Trip]()

        sources = dict.fromkeys([*results, *(x for route in routes for part in route.syntheses for x in part.series)])
        self._series_inputs = [x for x in sources if not isinstance(x, int) and x not in adapter.solver.state]
        on_the_grid = [self._supplied[node.index] for route in routes for node in route.schedule.inputs]
        inputs = list(dict.fromkeys([*self._series_inputs, *on_the_grid]))
        self._supplied_fields = fields_in(inputs)
        self._left_to_dedalus = [x for x in inputs if calls_user_code([x]) or {*fields_in([x])} & {*adapter.live}]
        self._describe("compiled right side", sum(route.schedule.transform_count for route in routes))

    def _plan(self, schedule: Schedule) -> Executor:
        return Plan(self._box, schedule, np.zeros(0), self._box.planning_flag)

    def _variables(self, state: np.ndarray) -> Sources:
        return {x: state[place] for x, place in zip(self.adapter.solver.state, self.adapter.variables.slices)}

    def _prepare(self, state: np.ndarray) -> str:
        """The buffers wait until now, so that they can take the memory that Dedalus's evaluator has given back."""
        self._trips, self._routes = self._trips or [Trip(route, self._domain) for route in self._routes], []
        self._plans = [self._plan(trip.schedule) for trip in self._trips]
        self._modes = np.zeros((self._slot_count, len(self._domain.orders), self._domain.shape[2]), complex)

        def prepare() -> None:
            for trip, plan in zip(self._trips, self._plans):
                plan.prepare(self._modes.ravel(), trip.out.ravel())

        return self._compiled(prepare)

    def _runner(self, parameters: ParameterWatch) -> Run:
        readers = [(plan, trip.schedule) for plan, trip in zip(self._plans, self._trips)]
        supply = Supplier(self.adapter, self._box, parameters, self._supplied, readers, self._series_inputs)

        def run(state: np.ndarray, time: float, out: np.ndarray) -> None:
            supply(state, time)
            sources = {**supply.coefficients, **self._variables(state)}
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
                trip.out[:] = 0  # The tangent does not write the outputs that are constant.
                trip(sources, self._modes, tangent.multiply)
            self._results(sources, out)

        return multiply

    @cached_property
    @deep_recursion()
    def _tangents(self) -> tuple[list[CompiledTangent], Supplier] | None:
        """One for each trip, and what supplies their inputs."""
        if not self._is_differentiable:
            return None
        try:
            parts = [tangent_of(self._graph, trip.schedule, real=True) for trip in self._trips]
        except NoTangentError:
            return None
        tangents = [CompiledTangent(x, self.adapter, self._box, self._plan) for x in parts]
        return tangents, Supplier(
            self.adapter, self._box, self.parameters, self._supplied, [x.reader for x in tangents]
        )

    def _carried(self, packing: Packing, vector: np.ndarray) -> np.ndarray:
        return packing.only_valid(vector)


def _at_time(plan: Executor, time: float, modes: np.ndarray, out: np.ndarray) -> None:
    plan.run(modes, time, out)
