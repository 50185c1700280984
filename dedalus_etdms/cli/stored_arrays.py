"""Fields among a file's arrays, and their axes of space and time."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import h5py
import numpy as np

from .selection import TIME_NAMES, Selection, UnfitDataError

_COORDINATE = re.compile(r"([xyz])(\1|[-_]coordinate)?", re.IGNORECASE)


@dataclass(frozen=True)
class StoredField:
    """A field in an open file. Its values are `data[leading]`, and may not have been read yet."""

    data: h5py.Dataset | np.ndarray
    leading: tuple[int, ...] = ()
    #: The coordinates along each axis, where the file has them.
    points: Sequence[np.ndarray | None] = (None, None, None)
    on_grid: bool = True
    #: The ratio of stored points to modes, along each axis or along all of them.
    scales: np.ndarray | float = 1.0
    from_dedalus: bool = False
    #: If the file holds a history, which of its times this is, in words.
    moment: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[len(self.leading) :]

    def read(self, block: tuple[int | slice, ...]) -> np.ndarray:
        return self.data[(*self.leading, *block)]

    def at(self, axis: int, index: int) -> StoredField:
        if axis == 0:
            return replace(self, leading=(*self.leading, index))
        return StoredField(self.read((*[slice(None)] * axis, index)))


def from_arrays(
    variables: Mapping[str, h5py.Dataset | np.ndarray], names: Sequence[str], selection: Selection
) -> list[StoredField]:
    """The arrays that were asked for, or those with the fields' names, or else the only one that is no coordinate."""
    arrays = {name: np.squeeze(x) if 1 in x.shape else x for name, x in variables.items() if x.size > 1}
    arrays = {name: x for name, x in arrays.items() if x.dtype.kind in "fiubc"}
    chosen = selection.among([name for name in arrays if name], names)
    rest = {name: x for name, x in arrays.items() if name not in (*chosen, *names)}
    grids = {name[0].lower(): np.asarray(x) for name, x in rest.items() if _COORDINATE.fullmatch(name)}
    clocks = {name: np.asarray(x) for name, x in rest.items() if re.fullmatch(TIME_NAMES, name.lower())}
    clocks = {name: x for name, x in clocks.items() if _rises(x) and (x.ndim == 1 or grids)}
    if not chosen:
        others = [name for name in arrays if name not in rest or not _COORDINATE.fullmatch(name)]
        chosen = [name for name in others if name not in clocks] or others
        if len(chosen) != 1:
            raise UnfitDataError(
                f"must hold one array of numbers, or name them {', '.join(names)}. It has {', '.join(arrays) or 'none'}. "
                "Choose with --initial-name."
            )
    fields = [StoredField(arrays[name]) for name in chosen]
    if len(fields) < len(names):
        if fields[0].shape[:1] != (len(names),):
            raise UnfitDataError(
                f"must stack {', '.join(names)} along its first axis, but its shape is {fields[0].shape}."
            )
        fields = [fields[0].at(0, index) for index in range(len(names))]
    return [_laid_out(field, chosen[0], grids, clocks, selection) for field in fields]


def _rises(values: np.ndarray) -> bool:
    """Whether they grow along one axis and are constant along any others, as a coordinate does."""
    lines = [_along(values, axis, values.shape) for axis in range(values.ndim)]
    return values.dtype.kind in "fiu" and any(line.size and (line[1:] > line[:-1]).all() for line in lines)


def _laid_out(
    field: StoredField,
    name: str,
    grids: Mapping[str, np.ndarray],
    clocks: Mapping[str, np.ndarray],
    selection: Selection,
) -> StoredField:
    """At one time, with x along its first axis, and with its coordinates."""
    shape = field.shape
    axes = selection.axes or _axes_of(shape, name, grids, clocks)
    if len(axes) != len(shape):
        raise UnfitDataError(f"has an array of shape {shape}, but --initial-name lists {len(axes)} axes.")
    if not _fits(axes, shape, grids):
        shapes = ", ".join(f"{name} of shape {x.shape}" for name, x in grids.items())
        raise UnfitDataError(f"has {shapes}, which are not the coordinates of a grid of shape {shape}.")
    points = [_along(grids[x], axes.index(x), shape) if x in grids and x in axes else None for x in "xyz"]
    moment = ""
    if "t" in axes:
        axis, axes = axes.index("t"), axes.replace("t", "")
        times = [line for x in clocks.values() if (line := _along(x, axis, shape)).size] or [np.arange(shape[axis])]
        index, moment = selection.moment(times[0].astype(float))
        field = field.at(axis, index)
    if (order := np.argsort(list(axes)).tolist()) != sorted(order):
        field = StoredField(field.read(()).transpose(order))
    return replace(field, points=points, moment=moment)


def _axes_of(
    shape: tuple[int, ...], name: str, grids: Mapping[str, np.ndarray], clocks: Mapping[str, np.ndarray]
) -> str:
    """The coordinates may show an axis of time, and that x runs along the second axis, as `meshgrid` has it."""
    in_time = [axis for axis in range(len(shape)) if any(_along(x, axis, shape).size for x in clocks.values())]
    if len(shape) <= max(len(grids), 1) or not (in_time or (clocks and grids)):
        orders = _orders(len(shape))
        return next((axes for axes in orders if _fits(axes, shape, grids)), orders[0])
    readings = []
    for axis in in_time if len(grids) in (0, len(shape) - 1) else ():
        orders = [f"{axes[:axis]}t{axes[axis:]}" for axes in _orders(len(shape) - 1)]
        readings += [axes for axes in orders if _fits(axes, shape, grids)][:1]
    if len(readings) != 1:
        coordinates = ", ".join(f"{label} of shape {x.shape}" for label, x in {**grids, **clocks}.items())
        raise UnfitDataError(
            f"has {name} of shape {shape}, and {coordinates} do not tell which of its axes is the time. Name its axes, as "
            f"in --initial-name '{name}({','.join('txyz'[: len(shape)])})', and choose the time with --initial-time."
        )
    return readings[0]


def _orders(count: int) -> list[str]:
    """Any axes beyond the third are refused later."""
    return [axes.ljust(count, "z")[:count] for axes in ("xyz", "yxz")][:count]


def _fits(axes: str, shape: tuple[int, ...], grids: Mapping[str, np.ndarray]) -> bool:
    return all(_along(grids[name], axis, shape).size for axis, name in enumerate(axes) if name in grids)


def _along(grid: np.ndarray, axis: int, shape: tuple[int, ...]) -> np.ndarray:
    """The points of a coordinate, or none if it does not run along this axis. It may lack one axis, as that of time."""
    for place, spanned in [
        (axis, shape),
        *((axis - (n < axis), shape[:n] + shape[n + 1 :]) for n in range(len(shape)) if n != axis),
    ]:
        if grid.shape == spanned:
            lines = np.moveaxis(grid, place, -1).reshape(-1, shape[axis])
            if (lines == lines[0]).all():
                return lines[0]
    return grid if grid.shape == (shape[axis],) else np.zeros(0)
