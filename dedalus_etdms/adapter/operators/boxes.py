"""The bases of a `Box`, and moving values between its physical grid and its fields."""

from __future__ import annotations

from collections.abc import Callable

import dedalus.public as d3
import numpy as np
from numpy.typing import ArrayLike

from ...parallel.ranks import Ranks
from ..solver.evaluation import preserving
from ..symbolic.trees import fields_in, is_locked, tensor_shape, unlocked_copy
from ..types import Basis, Distributor, Expression, Field
from .mirror import (
    MirroredFourier,
    physical_bases,
    physical_twin,
    restore_symmetry,
    set_from_twin,
    walls_of,
    warn_of_jumps,
)


def box_basis(coord: d3.Coordinate, size: int, length: float, boundary: str, dealias: float, dtype: type) -> Basis:
    if boundary == "wall":
        return d3.Legendre(coord, size, (0, length), dealias=dealias)
    if boundary == "no-flux":
        return MirroredFourier(coord, 2 * size, (0, length), dealias)
    return d3.Fourier(coord, size, (0, length), dealias, dtype=dtype)


def is_shared(dist: Distributor, axis: int) -> bool:
    """Whether the ranks divide the coefficients along this axis among them."""
    return not dist.coeff_layout.local[axis]


def global_grids(dist: Distributor, bases: list[Basis]) -> tuple[np.ndarray, ...]:
    return tuple(basis.global_grid(dist, 1) for basis in physical_bases(dist.Field(bases=bases)))


def set_values(field: Field, values: ArrayLike | Callable[..., ArrayLike]) -> None:
    """From values on the whole physical grid, or from a function of the coordinates. Collective."""
    twin, dist = physical_twin(field), field.dist
    twin.preset_layout("g")
    with Ranks(dist.comm_cart).sharing_errors():
        if callable(values):
            local = values(*dist.local_grids(*twin.domain.bases))
            twin.data[...] = _spread(field, local, twin.data.shape[len(field.tensorsig) :], tensor_shape(field))
        else:
            whole = _spread(field, values, twin.global_shape, tensor_shape(field))
            twin.data[...] = whole[(..., *dist.grid_layout.slices(twin.domain, 1))]
        if not np.isfinite(twin.data).all():
            raise ValueError(f"The values for {field} are not all finite.")
    set_from_twin(field, twin)
    warn_of_jumps(field, Ranks(dist.comm_cart))


def _spread(field: Field, values: ArrayLike, grid: tuple[int, ...], components: tuple[int, ...]) -> np.ndarray:
    """Broadcast each component over the grid."""
    if components:
        parts = values if isinstance(values, list | tuple) or np.ndim(values) else [values] * components[0]
        if len(parts) != components[0]:  # type: ignore[arg-type]
            raise ValueError(f"The values for {field} must be a sequence of its {components[0]} components.")
        return np.array([_spread(field, part, grid, components[1:]) for part in parts])  # type: ignore[union-attr, arg-type]
    array = np.asarray(values)
    if array.dtype.kind not in ("biufc" if field.is_complex else "biuf"):
        remedy = " Give the box dtype=complex." if array.dtype.kind == "c" else ""
        raise ValueError(
            f"The values for {field} must be {'' if field.is_complex else 'real '}numbers, not {array.dtype}.{remedy}"
        )
    array = array.reshape(grid) if array.ndim and array.shape == tuple(size for size in grid if size > 1) else array
    if array.ndim not in (0, len(grid)) or any(size not in (1, full) for size, full in zip(array.shape, grid)):
        raise ValueError(
            f"The values for {field} have the shape {array.shape}, but its grid has {tuple(map(int, grid))}."
        )
    return np.broadcast_to(array, grid)


def global_values(expression: Expression) -> np.ndarray:
    """The values on the whole physical grid. Collective."""
    fields = [field for field in fields_in([expression]) if not is_locked(field)]
    with preserving(fields):
        for field in fields:
            restore_symmetry(field, Ranks(field.dist.comm_cart))
        result = unlocked_copy(expression.evaluate())
    result.change_scales(1)
    places = [slice(None)] * result.data.ndim
    for basis in walls_of(result):
        places[len(result.tensorsig) + result.dist.get_basis_axis(basis)] = slice(basis.size // 2)
    return np.ascontiguousarray(result.allgather_data("g")[tuple(places)])
