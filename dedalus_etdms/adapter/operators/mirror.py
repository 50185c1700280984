"""No-flux axes for Dedalus, which has no cosine basis.

A field on [0, L] is held with its mirror image, as a Fourier series on [0, 2L]. So all of Dedalus's operators and
schemes apply. A scalar is even about the walls. A tensor's component is odd about a wall if an odd number of its
indices point across it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from dedalus.core.basis import FourierBase, RealFourier
from dedalus.core.domain import Domain
from dedalus.core.future import FutureField
from dedalus.tools.array import axslice
from dedalus.tools.cache import CachedClass

from ...errors import UnsupportedProblemError
from ...parallel.ranks import Ranks
from ..symbolic.trees import is_locked, tensor_shape, unlocked_copy
from ..types import Basis, Expression, Field
from .cosine_series import to_series, to_values

#: Transforms leave less than this part of a field in the coefficients of the wrong parity.
_ROUND_OFF = 1e-13
#: A value at a wall is a jump if it is twice any difference within so many points, and this part of the largest value.
_NEAR, _VISIBLE = 8, 1e-3


class MirroredFourier(RealFourier):
    """A Fourier series over the interval and its mirror image, for real or complex data.

    Its bounds, its volume and so its integrals are those of the interval alone. Its grid covers both halves, at the
    centres of the cells. Its transforms treat the even and the odd part apart, so they keep a symmetry exactly.
    """

    native_bounds = (0, np.pi)

    def grid_shape(self, scales: Sequence[float]) -> tuple[int, ...]:
        return (2 * int(np.ceil(scales[0] * (self.size // 2))),)

    def _native_grid(self, scale: float) -> np.ndarray:
        (points,) = self.grid_shape((scale,))
        return 2 * np.pi * (np.arange(points) + 0.5) / points

    def forward_transform(self, field: Field, axis: int, gdata: np.ndarray, cdata: np.ndarray) -> None:
        axis += len(field.tensorsig)
        inside, image = np.split(gdata, 2, axis)
        image = np.flip(image, axis)
        parts = [(inside + image) / 2, (inside - image) / 2]  # The two arrays share their memory.
        for odd, part in enumerate(parts):
            cdata[axslice(axis, odd, None, 2)] = to_series(part, axis, bool(odd), self.size // 2)

    def backward_transform(self, field: Field, axis: int, cdata: np.ndarray, gdata: np.ndarray) -> None:
        axis += len(field.tensorsig)
        inside, image = np.split(gdata, 2, axis)
        even, odd = (to_values(cdata[axslice(axis, n, None, 2)], axis, bool(n), inside.shape[axis]) for n in (0, 1))
        np.add(even, odd, out=inside)
        np.subtract(even, odd, out=np.flip(image, axis))


class Cosine(FourierBase, metaclass=CachedClass):
    """The interval alone, for input and output: cosines, or sines for an odd component. It has no operators."""

    native_bounds = (0, np.pi)
    group_shape = (1,)

    @property
    def _native_wavenumbers(self) -> np.ndarray:
        return np.arange(self.size)

    def _native_grid(self, scale: float) -> np.ndarray:
        (points,) = self.grid_shape((scale,))
        return np.pi * (np.arange(points) + 0.5) / points

    def forward_transform(self, field: Field, axis: int, gdata: np.ndarray, cdata: np.ndarray) -> None:
        values = gdata.copy()  # The two arrays share their memory.
        for index in np.ndindex(tensor_shape(field)):
            cdata[index] = to_series(values[index], axis, is_odd(field, index, self), self.size)

    def backward_transform(self, field: Field, axis: int, cdata: np.ndarray, gdata: np.ndarray) -> None:
        series = cdata.copy()
        for index in np.ndindex(tensor_shape(field)):
            gdata[index] = to_values(series[index], axis, is_odd(field, index, self), gdata[index].shape[axis])


def walls_of(operand: Expression) -> list[MirroredFourier]:
    """The mirrored bases of anything that has a domain."""
    return [basis for basis in operand.domain.bases if isinstance(basis, MirroredFourier)]


def is_odd(operand: Expression, index: tuple[int, ...], basis: Basis) -> bool:
    """Whether a component changes its sign under reflection along the basis's coordinate."""
    return sum(system.coords[i] is basis.coord for system, i in zip(operand.tensorsig, index)) % 2 == 1


def physical_bases(operand: Expression) -> list[Basis]:
    """The operand's bases without their mirror images."""
    return [
        Cosine(x.coord, x.size // 2, x.bounds, x.dealias) if isinstance(x, MirroredFourier) else x
        for x in operand.domain.bases
    ]


def _own_coefficients(operand: Expression) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """For each component, its index and where it has the coefficients of its own parity."""
    for index in np.ndindex(tensor_shape(operand)):
        places = [slice(None)] * operand.dist.dim
        for basis in walls_of(operand):
            places[operand.dist.get_basis_axis(basis)] = slice(is_odd(operand, index, basis), None, 2)
        yield index, tuple(places)


def own_parity(operand: Expression, shape: tuple[int, ...]) -> np.ndarray:
    """Which of this rank's coefficients its parity allows to be other than 0."""
    kept = np.zeros(shape, bool)
    for index, places in _own_coefficients(operand):
        kept[index][places] = True
    return kept


def own_lines(field: Field) -> tuple[slice, ...]:
    """The lines of a scalar's coefficients that its parity allows to be other than 0, or () for all of them."""
    if field.tensorsig or not walls_of(field):
        return ()
    ((_, places),) = _own_coefficients(field)
    return places[:-1]


def crop_coefficients(operand: Expression, data: np.ndarray) -> np.ndarray:
    """From this rank's coefficients of the operand to those on its physical bases."""
    parts = [data[index][places] for index, places in _own_coefficients(operand)]
    return np.reshape(parts, tensor_shape(operand) + parts[0].shape)


def mirror_coefficients(operand: Expression, physical: np.ndarray, data: np.ndarray) -> None:
    """The inverse of `crop_coefficients`, which writes to `data`."""
    data[...] = 0
    for index, places in _own_coefficients(operand):
        data[index][places] = physical[index]


def physical_twin(field: Field) -> Field:
    """A new field like this one, on its physical bases. `set_from_twin` copies it back."""
    return field.dist.Field(bases=physical_bases(field), tensorsig=field.tensorsig, dtype=field.dtype)


def set_from_twin(field: Field, twin: Field) -> None:
    """Collective."""
    if walls_of(field):
        field.preset_layout("c")
        mirror_coefficients(field, twin["c"], field.data)
    else:
        field[twin.layout, twin.scales] = twin.data


class Crop(FutureField):
    """An expression on its physical bases, for output."""

    name = "Crop"

    def __init__(self, operand: Expression) -> None:
        super().__init__(operand)
        self.domain = Domain(operand.dist, physical_bases(operand))
        self.tensorsig, self.dtype = operand.tensorsig, operand.dtype

    def check_conditions(self) -> bool:
        return self.args[0].layout is self.dist.coeff_layout

    def enforce_conditions(self) -> None:
        self.args[0].change_layout("c")

    def operate(self, out: Field) -> None:
        out["c"] = crop_coefficients(self.args[0], self.args[0].data)


def cropped(operand: Expression) -> Expression:
    return Crop(operand) if walls_of(operand) else operand


def asymmetry(operand: Expression, coefficients: np.ndarray, ranks: Ranks) -> tuple[float, float]:
    """The largest coefficient of the wrong parity, and the largest of all. Collective."""
    sizes: np.ndarray = abs(coefficients)
    largest = ranks.max(sizes.max(initial=0))
    for index, places in _own_coefficients(operand):
        sizes[index][places] = 0
    return ranks.max(sizes.max(initial=0)), largest


def is_symmetric(field: Field, ranks: Ranks) -> bool:
    """Whether the field continues beyond its walls as its mirror image. Collective."""
    if not walls_of(field):
        return True
    stray, largest = asymmetry(field, unlocked_copy(field)["c"], ranks)
    return not stray > _ROUND_OFF * largest


def zero_components(field: Field) -> np.ndarray:
    """Which components of a tensor vanish everywhere. Collective."""
    present = field.data.any(axis=tuple(range(len(field.tensorsig), field.data.ndim)))
    return field.dist.comm_cart.allreduce(present.astype(int)) == 0


def require_symmetric(field: Field, ranks: Ranks) -> None:
    if not is_symmetric(field, ranks):
        raise UnsupportedProblemError(
            f"{field} does not continue beyond the no-flux walls as its mirror image, and Dedalus has used it already. "
            "Give it its values with box.field(name, values) or box.assign(field, values)."
        )


def restore_symmetry(field: Field, ranks: Ranks) -> None:
    """Replace whatever lies beyond the walls by the mirror image of what lies between them. Collective."""
    if is_locked(field):
        return require_symmetric(field, ranks)
    if is_symmetric(field, ranks):
        return
    layout = field.layout
    for basis in walls_of(field):
        axis = field.dist.get_basis_axis(basis)
        field.require_grid_space(axis)
        field.require_local(axis)
        for index in np.ndindex(tensor_shape(field)):
            inside, image = np.split(field.data[index], 2, axis)
            image[...] = np.flip(inside, axis) * (-1 if is_odd(field, index, basis) else 1)
    field.change_layout(layout)
    warn_of_jumps(field, ranks)


def warn_of_jumps(field: Field, ranks: Ranks) -> None:
    """An odd component that does not vanish at a wall jumps to its image there. Collective."""
    for basis in walls_of(field) if field.tensorsig else ():
        copy, axis = field.copy(), field.dist.get_basis_axis(basis)
        copy.change_scales(1)
        copy.change_layout("g")
        copy.require_local(axis)
        for index in (x for x in np.ndindex(tensor_shape(field)) if is_odd(field, x, basis)):
            inside = np.moveaxis(copy.data[index], axis, 0)[: basis.size // 2]
            size = ranks.largest_entry
            for near in (inside[:_NEAR], inside[::-1][:_NEAR]):
                if size(near[0]) > max(2 * size(np.diff(near, axis=0)), _VISIBLE * size(copy.data)):
                    component = "".join(system.coords[i].name for system, i in zip(field.tensorsig, index))
                    return ranks.warn(
                        f"The {component} component of {field} is not 0 at the no-flux walls across {basis.coord.name}. "
                        'They are mirrors, and will force it to 0. For walls that leave it free, use boundary="wall".'
                    )
