"""What boxes, layers and curved domains share: Dedalus's bases, seen as the compiler's three axes."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
from dedalus.core.distributor import Transpose
from dedalus.core.domain import Domain
from dedalus.tools.config import config
from mpi4py import MPI

from ...compiler.geometry.axes import Axis
from ...compiler.geometry.base import Geometry
from ...compiler.graph.builder import Graph
from ...compiler.graph.values import Value, differentiate
from ..operators.mirror import MirroredFourier, is_odd, walls_of
from ..types import Basis, Distributor, Expression, Field


class Region(Geometry):
    """The modes and the grid points that this rank holds."""

    def __init__(self, dist: Distributor, bases: list[Basis], real: bool) -> None:
        self.dist, self.comm = dist, dist.comm_cart
        self.real = real
        self.domain = Domain(dist, bases)
        #: Maps each of Dedalus's axes that has a basis to one of our three axes.
        self.places = self._place_axes()
        self.axes = [Axis(np.zeros(1, int), np.ones(1, bool))] * 3
        for axis, place in self.places.items():
            self.axes[place] = self._build_axis(axis, place)
        # Dedalus leaves ranks empty along a distributed axis that has no basis.
        local = dist.coeff_layout.local_shape(self.domain, 1)
        if any(size == 0 for axis, size in enumerate(local) if axis not in self.places):
            self.axes[0] = Axis(np.zeros(0, int), np.zeros(0, bool))
        mirrored = [isinstance(basis, MirroredFourier) for basis in self.domain.bases]
        self.walls = sum(1 << place for place, wall in zip(self.places.values(), mirrored) if wall)
        #: Whether the first axis holds only kx ≥ 0. Each mode with kx > 0 then also stands for its conjugate.
        self.halved = real and not self.axes[0].mirrored and bool(bases)
        self.dtype = float if real and all(mirrored) else complex
        #: The components of constant tensors that are taken to stay zero, because the symmetry depends on that.
        self.zero_components: dict[Field, np.ndarray] = {}
        self.planning_flag = "FFTW_" + config["transforms-fftw"]["PLANNING_RIGOR"].upper()

    @abstractmethod
    def _place_axes(self) -> dict[int, int]: ...

    @abstractmethod
    def _build_axis(self, axis: int, place: int) -> Axis: ...

    @abstractmethod
    def holds(self, operand: Expression) -> bool:
        """Whether the operand's bases belong to this region."""

    @abstractmethod
    def three_axes(self, data: np.ndarray) -> np.ndarray:
        """A field's local data, indexed by component and our three axes."""

    def transform_obstacle(self) -> str | None:
        """Why the compiled transforms cannot be used here, if they cannot."""
        return "a dealias factor is below 1" if min(self.domain.dealias) < 1 else None

    def derivative(self, value: Value, place: int, graph: Graph) -> Value:
        return differentiate(value, place)

    def parity(self, operand: Expression, index: tuple[int, ...]) -> int:
        """The parity that a component has if the operand continues beyond the walls as its mirror image."""
        odd = [basis for basis in walls_of(operand) if is_odd(operand, index, basis)]
        return sum(1 << self.places[self.dist.get_basis_axis(basis)] for basis in odd)


def transposing(dist: Distributor, axis: int) -> MPI.Intracomm | None:
    """The ranks that divide the coefficients along this axis, and the grid points along the next, if any do."""
    return next((path.comm_sub for path in dist.paths if isinstance(path, Transpose) and path.axis == axis), None)
