"""Initial data from a file. docs/initial-data.md tells how each format is read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..adapter.files.initial_values import adopt, twin_from_fourier_coefficients, twin_from_values
from ..errors import require_positive
from ..models import Model
from ..parallel.ranks import Ranks
from .selection import Selection, UnfitDataError
from .stored_arrays import StoredField
from .stored_axes import StoredAxis, boundary_of, recognize
from .stored_fields import opened

_Value = TypeVar("_Value")
_BY_DEFAULT = Selection()
IF_TIME = "Check --dimensions. If one of its axes is the time, name them, as in --initial-name 'u(t,x)'."


def resolution_of(path: Path, model: Model, boundary: Sequence[str], selection: Selection = _BY_DEFAULT) -> list[int]:
    """The number of modes along each axis that holds the stored fields. The model need not have been built."""
    lengths = [require_positive("length", x) for x in np.ravel(model.length).tolist()]
    with opened(path, model.field_names, selection) as fields:
        first = fields[0]
        _require_numbers(first, model)
        kinds = _by_axis("boundary", [boundary] if isinstance(boundary, str) else boundary, first)
        axes = _axes(first, kinds, _by_axis("length", lengths, first))
        sizes = [max(int(modes + 1e-9), 4) for modes in np.divide([axis.modes for axis in axes], first.scales)]
    return [size + size % 2 * (kind == "periodic" and model.dtype is float) for size, kind in zip(sizes, kinds)]


def load_into(
    model: Model,
    path: Path,
    ranks: Ranks,
    changes: Mapping[str, float] | None = None,
    selection: Selection = _BY_DEFAULT,
) -> None:
    """Set the fields from a file. `changes` may give them another "mean", and add "noise"."""
    twins, box, changes = [], model.box, changes or {}
    with ranks.sharing_errors(), opened(path, model.field_names, selection) as fields:
        for field, stored in zip(model.fields, fields):
            _require_numbers(stored, model)
            if len(stored.shape) != len(box.shape):
                raise UnfitDataError(
                    f"has {len(stored.shape)} axes, but the resolution has {len(box.shape)}. {IF_TIME}"
                )
            axes = _axes(stored, box.boundary, box.length)
            if stored.on_grid:
                conversions = [axis.conversion(size) for axis, size in zip(axes, box.shape)]
                twins.append(twin_from_values(field, stored.read, conversions))
            else:
                twins.append(twin_from_fourier_coefficients(field, stored.read, stored.shape))
        if not all(np.isfinite(twin.data).all() for twin in twins):
            raise UnfitDataError("holds values that are not finite.")
    if stored.moment:
        ranks.inform(f"The initial data is that of {path} {stored.moment}")
    lengths = [axis.length or length for axis, length in zip(axes, box.length)]
    if stored.from_dedalus and not np.allclose(lengths, box.length, rtol=1e-3, atol=0):
        ranks.warn(
            f"{path} is stretched to the model's box. To keep its own size, use --set "
            f"length={'x'.join(f'{x:.8g}' for x in lengths)}. If it holds mirror images, save box.crop(field) instead."
        )
    for index, (field, twin) in enumerate(zip(model.fields, twins)):
        adopt(field, twin, changes.get("mean"), changes.get("noise", 0), [model.seed, index])


def _by_axis(name: str, values: Sequence[_Value], stored: StoredField) -> list[_Value]:
    if len(values) not in (1, count := len(stored.shape)):
        raise UnfitDataError(f"has {count} axes, but the {name} lists {len(values)}.")
    return list(values) * (count // len(values))


def _require_numbers(stored: StoredField, model: Model) -> None:
    kinds, numbers = ("fiubc", "numbers") if model.dtype is complex else ("fiub", "real numbers")
    shape, dtype = stored.shape, stored.data.dtype
    if dtype.kind not in kinds or not 1 <= len(shape) <= 3 or min(shape) < 2:
        raise UnfitDataError(f"must hold {numbers} along 1 to 3 axes, not {dtype} of shape {shape}.")
    if model.dtype is complex and dtype.kind != "c" and not stored.on_grid:
        raise UnfitDataError("holds the coefficients of a real field. Save its values on the grid.")


def _axes(stored: StoredField, boundary: Sequence[str], lengths: Sequence[float]) -> list[StoredAxis]:
    if not stored.on_grid:
        _require_fourier(stored, boundary)
    elif stored.from_dedalus:
        found = [kind if x is None else boundary_of(x) for x, kind in zip(stored.points, boundary)]
        if any(theirs != ours != "wall" for theirs, ours in zip(found, boundary)):
            raise UnfitDataError(
                f"comes from another kind of box. Give --boundary {','.join(found)}. A Chebyshev axis counts as no-flux."
            )
    return [
        recognize(name, points, count, kind, length, stored.from_dedalus)
        for name, points, count, kind, length in zip("xyz", stored.points, stored.shape, boundary, lengths)
    ]


def _require_fourier(stored: StoredField, boundary: Sequence[str]) -> None:
    """A snapshot does not name its bases. A Fourier series shows by the place that it leaves empty: sin 0x, or Nyquist's."""
    is_complex = stored.data.dtype.kind == "c"
    for axis, (size, kind) in enumerate(zip(stored.shape, boundary)):
        empty = size // 2 if is_complex else 1
        if kind != "periodic" or size % 2 or stored.read((*[slice(None)] * axis, slice(empty, empty + 1))).any():
            raise UnfitDataError(
                f"holds coefficients, which serve only if both it and the box are periodic along {'xyz'[axis]}: a snapshot "
                'does not tell a Chebyshev series from a cosine series. Save it with layout="g".'
            )
