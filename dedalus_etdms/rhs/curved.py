"""The compiled right side on a sphere, a disk, an annulus, a shell or a ball."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import accumulate, groupby

import numpy as np
from scipy import sparse

from ..adapter.lowering.curved import CurvedDomain
from ..adapter.lowering.curved_rules import CurvedLowering, Series
from ..adapter.lowering.external import ExternalInput
from ..adapter.lowering.probing import NotCompiledError
from ..adapter.solver.connection import SolverAdapter
from ..adapter.solver.evaluation import constant_mode_values
from ..adapter.solver.packing import Packing
from ..adapter.solver.watch import ParameterWatch
from ..adapter.symbolic.trees import fields_in, is_zero
from ..adapter.types import Expression
from ..compiler.cpu.harmonics import Harmonics
from ..compiler.cpu.plan import Plan
from ..compiler.graph.expressions import StateModes, nodes_of, walk
from ..compiler.graph.recursion import deep_recursion
from ..compiler.graph.schedule import build_schedule
from ..jit.kernels import JIT_DISABLED
from .checked import CheckedEvaluator, Run


class _Linear:
    """Some series, one after another, as a function of their sources' coefficients."""

    def __init__(self, rows: list[Series], sizes: list[int], packing: sparse.csr_matrix | None = None) -> None:
        ends = list(accumulate(sizes, initial=0))
        matrices: Series = {}
        for series, first in zip(rows, ends):
            for source, matrix in series.items():
                placed = sparse.eye(ends[-1], matrix.shape[0], -first, format="csr") @ matrix
                matrices[source] = matrices[source] + placed if source in matrices else placed
        # Each source reaches only some rows, and the others are left out of its product.
        self._parts = []
        for source, matrix in matrices.items():
            matrix = matrix if packing is None else packing @ matrix
            if (filled := np.flatnonzero(np.diff(matrix.indptr))).size:
                self._parts.append((source, slice(filled[0], filled[-1] + 1), matrix[filled[0] : filled[-1] + 1]))
        self.sources = list(matrices)

    def __call__(self, sources: dict[Expression | int, np.ndarray], out: np.ndarray) -> None:
        out[:] = 0
        for source, rows, matrix in self._parts:
            out[rows] += matrix @ sources[source]


class _Trip:
    """One trip to the grid and back: the syntheses that no earlier trip has made, a plan, and its analyses."""

    def __init__(
        self, lowering: CurvedLowering, domain: CurvedDomain, syntheses: list[int], analyses: list[int]
    ) -> None:
        wanted, made = [lowering.syntheses[n] for n in syntheses], [lowering.analyses[n] for n in analyses]
        tensors = [domain.transform_of(x.like, x.first_slot, True) for x in wanted]
        self._to_modes = Harmonics(tensors, domain.orders, domain.weights, to_modes=True)
        self.gather = _Linear([x.series for x in wanted], [x.total for x in tensors], self._to_modes.packing)
        spectra = [spectrum for x in made for spectrum in x.spectra]
        self.schedule = build_schedule(lowering.graph, spectra, [], [axis.name for axis in domain.axes])
        self.plan = Plan(domain, self.schedule, np.zeros(0), domain.planning_flag)
        self._out = np.zeros((len(spectra), len(domain.orders), len(domain.weights)), complex)
        firsts = accumulate((len(x.spectra) for x in made), initial=0)
        tensors = [domain.transform_of(x.like, first, False) for x, first in zip(made, firsts)]
        self._from_modes = Harmonics(tensors, domain.orders, domain.weights, to_modes=False)
        self._unpacking, self._analyses = self._from_modes.packing.T.tocsr(), analyses
        self._ends = list(accumulate(x.total for x in tensors))

    def __call__(self, sources: dict[Expression | int, np.ndarray], modes: np.ndarray, time: float) -> None:
        self.gather(sources, self._to_modes.packed)
        self._to_modes(modes)
        self.plan.run(modes.ravel(), time, self._out.ravel())
        self._from_modes(self._out)
        sources.update(zip(self._analyses, np.split(self._unpacking @ self._from_modes.packed, self._ends)))


class CurvedEvaluator(CheckedEvaluator):
    """Linear operators are sparse matrices, and transforms are batched. It raises NotCompiledError where it cannot serve."""

    @deep_recursion()
    def __init__(
        self, adapter: SolverAdapter, domain: CurvedDomain, scalars: list[Expression], with_equations: bool
    ) -> None:
        super().__init__(adapter, domain, scalars, with_equations)
        if self.volatile or JIT_DISABLED:
            raise NotCompiledError("it calls a function of yours" if self.volatile else "NUMBA_DISABLE_JIT is set")
        lowering = self._lowering = CurvedLowering(domain, adapter.solver)
        rows = [{} if is_zero(side) else lowering.series(side) for side in self.sides]
        self._results = _Linear(rows, [part.stop - part.start for part in adapter.equations.slices][: len(rows)])
        values = [sparse.csr_matrix(constant_mode_values(x)) for x in scalars]
        rows = [{source: row @ m for source, m in lowering.series(x).items()} for x, row in zip(scalars, values)]
        self._scalars = _Linear(rows, [1] * len(rows))
        self._trips = self._planned_trips(domain)
        self._modes = np.zeros((lowering.slot_count, len(domain.orders), len(domain.weights)), complex)

        sources = [x for part in (self._results, self._scalars, *(t.gather for t in self._trips)) for x in part.sources]
        self._series_inputs = [*{x: 0 for x in sources if not isinstance(x, int) and x not in adapter.solver.state}]
        self._grid_inputs = sorted({node.index for trip in self._trips for node in trip.schedule.inputs})
        self._supplied_fields = fields_in([*self._series_inputs, *(lowering.external[n] for n in self._grid_inputs)])
        count = sum(trip.schedule.transform_count for trip in self._trips)
        self.description = f"compiled right side with {count} transforms"

    def _planned_trips(self, domain: CurvedDomain) -> list[_Trip]:
        """An analysis comes one trip after the last of those that its syntheses read."""
        lowering, firsts = self._lowering, [x.first_slot for x in self._lowering.syntheses]
        depths: list[int] = []
        reads = []
        for analysis in lowering.analyses:
            nodes = walk(nodes_of(term for spectrum in analysis.spectra for term in spectrum))
            slots = [node.component for node in nodes if isinstance(node, StateModes)]
            reads.append(set((np.searchsorted(firsts, slots, side="right") - 1).tolist()))
            earlier = [x for n in reads[-1] for x in lowering.syntheses[n].series if isinstance(x, int)]
            depths.append(1 + max((depths[n] for n in earlier), default=0))
        trips, made = [], set[int]()
        for _, group in groupby(sorted(range(len(depths)), key=depths.__getitem__), key=depths.__getitem__):
            analyses = list(group)
            wanted = set().union(*(reads[n] for n in analyses)) - made
            trips.append(_Trip(lowering, domain, sorted(wanted), analyses))
            made |= wanted
        return trips

    def _runner(self, parameters: ParameterWatch) -> Run:
        new_input: Callable[[Expression], ExternalInput] = partial(
            ExternalInput, adapter=self.adapter, box=self._box, parameters=parameters
        )
        series = {x: new_input(x) for x in self._series_inputs}
        grids = {n: new_input(self._lowering.external[n]) for n in self._grid_inputs}
        follows_time = any(x.follows_state for x in (*series.values(), *grids.values()))
        sources: dict[Expression | int, np.ndarray] = {}
        variables = list(zip(self.adapter.solver.state, self.adapter.variables.slices))

        def run(state: np.ndarray, time: float, out: np.ndarray) -> None:
            if follows_time:
                self.adapter.lend(state, time)
            sources.update({x: external.coefficients() for x, external in series.items() if external.update()})
            for index in [n for n, external in grids.items() if external.update()]:
                for trip, node in ((t, x) for t in self._trips for x in t.schedule.inputs if x.index == index):
                    trip.plan.supply(node, grids[index].values(type(node))[node.component])
            sources.update((variable, state[place]) for variable, place in variables)
            for trip in self._trips:
                trip(sources, self._modes, time)
            if self.sides:
                self._results(sources, out)
            self._scalars(sources, self.scalars)

        return run

    def _carried(self, packing: Packing, vector: np.ndarray) -> np.ndarray:
        return vector * np.concatenate([x.valid_modes.ravel() for x in packing.operands])
