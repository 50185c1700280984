"""The protocol through which the compiler sees a domain."""

from __future__ import annotations

from functools import cached_property
from math import prod
from typing import Protocol

import numpy as np
from mpi4py import MPI

from ..graph.builder import Graph
from ..graph.values import Value
from .axes import Axis, Transform


class Geometry(Protocol):
    """A domain that is a product of three axes, and the part of it that this rank holds.

    An implementation sets the five attributes and defines `derivative`. It inherits the rest, which follows from them.
    Each axis names its transform. Linear operators reach the graph in two forms: as factors on the modes, such as
    derivatives along a Fourier axis, or as a `Profile` along the last axis.
    """

    #: Always three. A domain with fewer dimensions fills the list with axes of one point.
    axes: list[Axis]
    #: All the ranks that share the domain.
    comm: MPI.Intracomm
    #: Whether the values on the grid are real.
    real: bool
    #: The type of the modes.
    dtype: type
    #: Bit a is set if axis a has no-flux walls.
    walls: int

    def derivative(self, value: Value, place: int, graph: Graph) -> Value:
        """The derivative of a truncated value along `axes[place]`."""

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of this rank's modes of one component."""
        return tuple(len(axis.indices) for axis in self.axes)

    @cached_property
    def size(self) -> int:
        """The number of those modes."""
        return prod(self.shape)

    @cached_property
    def origin(self) -> tuple[bool, ...]:
        """For each axis, whether this rank's wavenumbers start at 0."""
        return tuple(bool(axis.indices.size and axis.indices[0] == 0) for axis in self.axes)

    @cached_property
    def grid_points(self) -> int:
        """The number of points that a forward transform averages over. Axes with profiles do not count."""
        return prod(axis.grid_size for axis in self.axes if axis.transform is not Transform.PROFILE)

    @cached_property
    def local_grid(self) -> tuple[int, ...]:
        """The shape of this rank's grid points."""
        return tuple(axis.grid_range[1] - axis.grid_range[0] for axis in self.axes)

    @cached_property
    def columns(self) -> int:
        """The number of lines of grid points along the first axis that this rank holds."""
        return prod(self.local_grid[1:])

    @cached_property
    def only_first_axis(self) -> bool:
        """Whether the other two axes only fill the list."""
        return not any(axis.name for axis in self.axes[1:])

    def carried(self) -> np.ndarray:
        """A mask of the modes that are transformed. The others are always zero in a product."""
        x, y, z = (axis.carried for axis in self.axes)
        return x[:, None, None] & y[:, None] & z
