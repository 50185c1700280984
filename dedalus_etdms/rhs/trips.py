"""The parts of a right side on a curved domain: sparse matrices among the coefficients, and trips to the grid."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate, groupby

import numpy as np
from scipy import sparse

from ..adapter.lowering.curved import CurvedDomain
from ..adapter.lowering.curved_rules import CurvedLowering, Series, coefficient_count
from ..adapter.types import Expression
from ..compiler.graph.expressions import StateModes, nodes_of, walk
from ..compiler.graph.schedule import build_schedule
from ..jit.kernels import Kernel, uint

#: The coefficients of each source of a `Series`. One that is missing is 0.
Sources = dict[Expression | int, np.ndarray]


class SeriesStack:
    """Some series, one after another, as a function of their sources' coefficients."""

    def __init__(self, rows: list[Series], sizes: list[int], packing: sparse.csr_matrix | None = None) -> None:
        ends, matrices = list(accumulate(sizes, initial=0)), Series()
        for series, first in zip(rows, ends):
            for source, matrix in series.items():
                placed = sparse.eye(ends[-1], matrix.shape[0], -first, format="csr") @ matrix
                matrices[source] = matrices[source] + placed if source in matrices else placed
        # Each source reaches only some rows, and the others are left out of its product.
        self._parts, self.sources = [], list(matrices)
        for source, matrix in matrices.items():
            matrix = matrix if packing is None else packing @ matrix
            rows = np.flatnonzero(np.diff(matrix.indptr))
            indices = (x.astype(np.uint32) for x in (rows, matrix[rows].indptr, matrix[rows].indices))
            self._parts.append((source, (*indices, matrix[rows].data)))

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


class Trip:
    """One trip to the grid and back: the syntheses that no earlier trip has made, a schedule, and its analyses."""

    def __init__(
        self, lowering: CurvedLowering, domain: CurvedDomain, syntheses: list[int], analyses: list[int]
    ) -> None:
        wanted, made = [lowering.syntheses[n] for n in syntheses], [lowering.analyses[n] for n in analyses]
        self._to_modes = domain.harmonics([x.like for x in wanted], [x.first_slot for x in wanted], to_modes=True)
        sizes = [coefficient_count(x.like) for x in wanted]
        self.gather = SeriesStack([x.series for x in wanted], sizes, self._to_modes.packing)
        spectra = [spectrum for x in made for spectrum in x.spectra]
        self.schedule = build_schedule(lowering.graph, spectra, [], [axis.name for axis in domain.axes])
        #: The modes of the analyses.
        self.out = np.zeros((len(spectra), len(domain.orders), domain.shape[2]), complex)
        firsts = list(accumulate((len(x.spectra) for x in made), initial=0))
        self._from_modes = domain.harmonics([x.like for x in made], firsts, to_modes=False)
        self._unpacking, self._analyses = self._from_modes.packing.T.tocsr(), analyses
        self._ends = list(accumulate(coefficient_count(x.like) for x in made))

    def __call__(
        self, sources: Sources, modes: np.ndarray, on_the_grid: Callable[[np.ndarray, np.ndarray], None]
    ) -> None:
        """Add the analyses to the sources. `on_the_grid` runs the schedule or its tangent, from modes to modes."""
        self.gather(sources, self._to_modes.packed)
        self._to_modes(modes)
        on_the_grid(modes.ravel(), self.out.ravel())
        self._from_modes(self.out)
        sources.update(zip(self._analyses, np.split(self._unpacking @ self._from_modes.packed, self._ends)))


def planned_trips(lowering: CurvedLowering, domain: CurvedDomain, results: set[int]) -> list[Trip]:
    """For these analyses and those that they need. Each comes one trip after the last of those that its syntheses read."""
    firsts, depths, reads, needs = [x.first_slot for x in lowering.syntheses], list[int](), [], list[set[int]]()
    for analysis in lowering.analyses:
        nodes = walk(nodes_of(term for spectrum in analysis.spectra for term in spectrum))
        slots = [node.component for node in nodes if isinstance(node, StateModes)]
        reads.append(set((np.searchsorted(firsts, slots, side="right") - 1).tolist()))
        earlier = [x for n in reads[-1] for x in lowering.syntheses[n].series if isinstance(x, int)]
        depths.append(1 + max((depths[n] for n in earlier), default=0))
        needs.append({len(needs)}.union(*(needs[n] for n in earlier)))
    trips, made, needed = [], set[int](), set[int]().union(*(needs[n] for n in results))
    for _, group in groupby(sorted(sorted(needed), key=depths.__getitem__), key=depths.__getitem__):
        analyses = list(group)
        wanted = set().union(*(reads[n] for n in analyses)) - made
        trips.append(Trip(lowering, domain, sorted(wanted), analyses))
        made |= wanted
    return trips
