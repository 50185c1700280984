"""States in which one state has spread from a point into another."""

from __future__ import annotations

from itertools import compress, product

import dedalus.public as d3
import numpy as np
from dedalus.core.basis import FourierBase, IntervalBasis

from ..operators.mirror import MirroredFourier
from ..types import Basis, Field
from .connection import SolverAdapter

#: A point, by its index along each axis of the dealiased grid.
Site = tuple[int, ...]
_MOST_DEFECTS = 4


class Sweeps:
    """The state `new` replaces `old`. Every method is collective."""

    def __init__(self, adapter: SolverAdapter, old: np.ndarray, new: np.ndarray) -> None:
        self._variables, self._old, self._change, self._ranks = adapter.variables, old, new - old, adapter.ranks
        evolving = {n: x for n, x in enumerate(adapter.solver.state) if adapter.differential[n]}
        domain = max((x.domain for x in evolving.values()), key=lambda domain: domain.dim)
        self._changes = {n: self._on_the_grid(n, x, self._change) for n, x in evolving.items() if x.domain is domain}
        self._domain, self._dist = domain, domain.dist
        self._shape = tuple(self._dist.grid_layout.global_shape(domain, domain.dealias))
        self._own = self._dist.grid_layout.slices(domain, domain.dealias)
        #: About the distance between two modes' worth of grid points.
        self.spacing = max(domain.volume / np.prod([np.prod(x.shape) for x in domain.bases]), 1e-300) ** (
            1 / domain.dim
        )

    @classmethod
    def between(cls, adapter: SolverAdapter, old: np.ndarray, new: np.ndarray) -> Sweeps | None:
        """None if no evolving variable has a basis."""
        has_extent = any(x.domain.bases for x in compress(adapter.solver.state, adapter.differential))
        return cls(adapter, old, new) if has_extent else None

    def _on_the_grid(self, index: int, like: Field, vector: np.ndarray) -> Field:
        field = like.copy()
        field["c", field.domain.dealias] = self._variables.coefficients(index, vector)
        field.change_layout("g")
        return field

    def sites(self, *pushes: np.ndarray) -> list[Site]:
        """Where a nucleus may be cheapest.

        That is in the corners, where the two states differ least or most, and where these packed vectors point most
        strongly from the old state to the new.
        """
        choices = [[0]] * len(self._shape)
        for basis in (x for x in self._domain.bases if isinstance(x, IntervalBasis)):
            points = self._shape[axis := self._dist.get_basis_axis(basis)]
            last = points // 2 - 1 if isinstance(basis, MirroredFourier) else points - 1
            choices[axis] = [points // 2] if _is_periodic(basis) else [0, last]
        changes = self._gathered(self._change)
        squares = self._product(changes, changes)
        fields = [-squares, squares, *(self._product(changes, self._gathered(push)) for push in pushes)]
        counts = [1, 1, *[_MOST_DEFECTS] * len(pushes)]
        peaks = (site for values, count in zip(fields, counts) for site in _peaks(values)[:count])
        return list(dict.fromkeys([*product(*choices), *peaks]))

    def _gathered(self, vector: np.ndarray) -> list[np.ndarray]:
        """Each changing variable on the whole grid."""
        return [self._on_the_grid(n, like, vector).allgather_data("g") for n, like in self._changes.items()]

    def _product(self, first: list[np.ndarray], second: list[np.ndarray]) -> np.ndarray:
        """The scalar product at each point."""
        return np.sum([(a.conj() * b).real.reshape(-1, *self._shape).sum(0) for a, b in zip(first, second)], axis=0)

    def distances(self, site: Site) -> np.ndarray:
        """Those of this rank's points from the site."""
        squares = np.zeros(self._shape)[self._own]
        for basis in self._domain.bases:
            first = self._dist.get_basis_axis(basis)
            grids = basis.global_grids(self._dist, self._domain.dealias[first : first + basis.dim])
            for position in (np.broadcast_to(x, self._shape) for x in _positions(basis, grids)):
                along = abs(position[self._own] - position[site])
                squares = squares + (np.minimum(along, basis.volume - along) if _is_periodic(basis) else along) ** 2
        return np.sqrt(squares)

    def blend(self, shares: np.ndarray) -> np.ndarray:
        """The packed state that has this share of the new one at each of this rank's points."""
        change = self._change * self._ranks.sum(np.array([shares.sum()]))[0] / np.prod(self._shape)
        for index, whole in self._changes.items():
            part = whole.copy()
            part.data *= shares
            self._variables.pack(index, part["c"], change)
        return self._old + change


def _peaks(values: np.ndarray) -> list[Site]:
    """The local maxima, highest first, and one of each height. Uniform values have none."""
    from scipy.ndimage import maximum_filter  # Its import would slow the start of every run.

    levels = np.round(values / (abs(values).max() or 1), 6)  # Round-off must not choose among equal places.
    places = np.argwhere((levels == maximum_filter(levels, 3)) & (levels > levels.min()))
    firsts = np.unique(-levels[tuple(places.T)], return_index=True)[1]
    return [*map(tuple, places[firsts].tolist())]


def _is_periodic(basis: Basis) -> bool:
    return isinstance(basis, FourierBase) and not isinstance(basis, MirroredFourier)


def _positions(basis: Basis, grids: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    """Cartesian coordinates, in which the mirror image of a box is folded back."""
    if isinstance(basis, MirroredFourier):
        return (abs(grids[0] - basis.bounds[1]),)
    if isinstance(basis, IntervalBasis):
        return grids
    if isinstance(basis.coordsys, d3.S2Coordinates):
        return d3.SphericalCoordinates.cartesian(*grids, basis.radius)
    return basis.coordsys.cartesian(*grids)
