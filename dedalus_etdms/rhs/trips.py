"""The parts of a right side on a curved domain: sparse matrices among the coefficients, and trips to the grid."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate, groupby
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..adapter.lowering.curved import CurvedDomain
from ..adapter.lowering.curved_rules import Analysis, CurvedLowering, Series, Synthesis
from ..adapter.symbolic.trees import coefficient_shape
from ..adapter.types import Expression
from ..compiler.graph.expressions import StateModes, nodes_of, walk
from ..compiler.graph.schedule import Schedule, build_schedule
from ..jit.kernels import Kernel, uint

#: The coefficients of each source of a `Series`. One that is missing is 0.
Sources = dict[Expression | int, np.ndarray]


class SeriesStack:
    """Some series, one after another, as a function of their sources' coefficients."""

    def __init__(self, rows: list[Series], sizes: list[int], packing: sparse.csr_matrix | None = None) -> None:
        widths = {source: matrix.shape[1] for series in rows for source, matrix in series.items()}
        self._parts, self.sources = [], list(widths)
        for source, width in widths.items():
            blocks = [series.get(source, sparse.csr_matrix((size, width))) for series, size in zip(rows, sizes)]
            matrix = sparse.vstack(blocks, format="csr")
            matrix = matrix if packing is None else packing @ matrix
            # Each source reaches only some rows, and the others are left out of its product.
            filled = np.flatnonzero(np.diff(matrix.indptr))
            indices = filled, np.append(matrix.indptr[filled], matrix.nnz), matrix.indices
            self._parts.append((source, (*(x.astype(np.uint32) for x in indices), matrix.data)))

    def __call__(self, sources: Sources, out: np.ndarray) -> None:
        out[:] = 0
        for source, matrix in self._parts:
            if source in sources:
                _add_product(*matrix, sources[source], out)


@Kernel
def _add_product(
    rows: np.ndarray,
    pointers: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    for n in range(uint(len(rows))):
        total = out[rows[n]]
        for e in range(uint(pointers[n]), uint(pointers[n + uint(1)])):
            total += entries[e] * vector[columns[e]]
        out[rows[n]] = total


class Route(NamedTuple):
    """What one trip to the grid does: the syntheses that no earlier trip has made, a schedule, and its analyses."""

    syntheses: list[Synthesis]
    schedule: Schedule
    analyses: dict[int, Analysis]


class Trip:
    """The transforms and the buffers for a route."""

    def __init__(self, route: Route, domain: CurvedDomain) -> None:
        wanted, self.schedule, made = route.syntheses, route.schedule, list(route.analyses.values())
        self._to_modes = domain.harmonics([x.like for x in wanted], [x.first_slot for x in wanted], to_modes=True)
        sizes = [prod(coefficient_shape(x.like)) for x in wanted]
        self._gather = SeriesStack([x.series for x in wanted], sizes, self._to_modes.packing())
        firsts = list(accumulate((len(x.spectra) for x in made), initial=0))
        #: The modes of the analyses.
        self.out = np.zeros((firsts[-1], len(domain.orders), domain.shape[2]), complex)
        self._from_modes = domain.harmonics([x.like for x in made], firsts, to_modes=False)
        self._unpacking, self._analyses = self._from_modes.packing().T.tocsr(), list(route.analyses)
        self._ends = list(accumulate(prod(coefficient_shape(x.like)) for x in made))

    def __call__(
        self, sources: Sources, modes: np.ndarray, on_the_grid: Callable[[np.ndarray, np.ndarray], None]
    ) -> None:
        """Add the analyses to the sources. `on_the_grid` runs the schedule or its tangent, from modes to modes."""
        self._gather(sources, self._to_modes.packed)
        self._to_modes(modes)
        on_the_grid(modes.ravel(), self.out.ravel())
        self._from_modes(self.out)
        sources.update(zip(self._analyses, np.split(self._unpacking @ self._from_modes.packed, self._ends)))


def planned_routes(lowering: CurvedLowering, domain: CurvedDomain, results: set[int]) -> list[Route]:
    """For these analyses and those that they need. Each comes one trip after the last of those that its syntheses read."""
    firsts, depths, reads, needs = [x.first_slot for x in lowering.syntheses], list[int](), [], list[set[int]]()
    for analysis in lowering.analyses:
        nodes = walk(nodes_of(term for spectrum in analysis.spectra for term in spectrum))
        slots = [node.component for node in nodes if isinstance(node, StateModes)]
        reads.append(set((np.searchsorted(firsts, slots, side="right") - 1).tolist()))
        earlier = [x for n in reads[-1] for x in lowering.syntheses[n].series if isinstance(x, int)]
        depths.append(1 + max((depths[n] for n in earlier), default=0))
        needs.append({len(needs)}.union(*(needs[n] for n in earlier)))
    routes, made, needed = [], set[int](), set[int]().union(*(needs[n] for n in results))
    for _, group in groupby(sorted(sorted(needed), key=depths.__getitem__), key=depths.__getitem__):
        analyses = {n: lowering.analyses[n] for n in group}
        wanted = set().union(*(reads[n] for n in analyses)) - made
        spectra = [spectrum for x in analyses.values() for spectrum in x.spectra]
        schedule = build_schedule(lowering.graph, spectra, [], [axis.name for axis in domain.axes])
        routes.append(Route([lowering.syntheses[n] for n in sorted(wanted)], schedule, analyses))
        made |= wanted
    return routes
