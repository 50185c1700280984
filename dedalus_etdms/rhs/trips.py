"""The parts of a right side on a curved domain: sparse matrices among the coefficients, and trips to the grid."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate, groupby

import numpy as np
from scipy import sparse

from ..adapter.lowering.curved import CurvedDomain
from ..adapter.lowering.curved_rules import CurvedLowering, Series
from ..adapter.types import Expression
from ..compiler.cpu.harmonics import Harmonics
from ..compiler.graph.expressions import StateModes, nodes_of, walk
from ..compiler.graph.schedule import build_schedule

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
            if (filled := np.flatnonzero(np.diff(matrix.indptr))).size:
                self._parts.append((source, slice(filled[0], filled[-1] + 1), matrix[filled[0] : filled[-1] + 1]))

    def __call__(self, sources: Sources, out: np.ndarray) -> None:
        out[:] = 0
        for source, rows, matrix in self._parts:
            if source in sources:
                out[rows] += matrix @ sources[source]


class Trip:
    """One trip to the grid and back: the syntheses that no earlier trip has made, a schedule, and its analyses."""

    def __init__(
        self, lowering: CurvedLowering, domain: CurvedDomain, syntheses: list[int], analyses: list[int]
    ) -> None:
        wanted, made = [lowering.syntheses[n] for n in syntheses], [lowering.analyses[n] for n in analyses]
        tensors = [domain.transform_of(x.like, x.first_slot, True) for x in wanted]
        self._to_modes = Harmonics(tensors, domain.orders, domain.weights, to_modes=True)
        self.gather = SeriesStack([x.series for x in wanted], [x.total for x in tensors], self._to_modes.packing)
        spectra = [spectrum for x in made for spectrum in x.spectra]
        self.schedule = build_schedule(lowering.graph, spectra, [], [axis.name for axis in domain.axes])
        self._out = np.zeros((len(spectra), len(domain.orders), len(domain.weights)), complex)
        firsts = accumulate((len(x.spectra) for x in made), initial=0)
        tensors = [domain.transform_of(x.like, first, False) for x, first in zip(made, firsts)]
        self._from_modes = Harmonics(tensors, domain.orders, domain.weights, to_modes=False)
        self._unpacking, self._analyses = self._from_modes.packing.T.tocsr(), analyses
        self._ends = list(accumulate(x.total for x in tensors))

    def __call__(
        self, sources: Sources, modes: np.ndarray, on_the_grid: Callable[[np.ndarray, np.ndarray], None]
    ) -> None:
        """Add the analyses to the sources. `on_the_grid` runs the schedule or its tangent, from modes to modes."""
        self.gather(sources, self._to_modes.packed)
        self._to_modes(modes)
        on_the_grid(modes.ravel(), self._out.ravel())
        self._from_modes(self._out)
        sources.update(zip(self._analyses, np.split(self._unpacking @ self._from_modes.packed, self._ends)))

    def clear(self) -> None:
        """Before the tangent runs, because it does not write the outputs that are constant."""
        self._out[:] = 0


def planned_trips(lowering: CurvedLowering, domain: CurvedDomain) -> list[Trip]:
    """An analysis comes one trip after the last of those that its syntheses read."""
    firsts, depths, reads = [x.first_slot for x in lowering.syntheses], list[int](), []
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
        trips.append(Trip(lowering, domain, sorted(wanted), analyses))
        made |= wanted
    return trips
