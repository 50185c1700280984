"""Giving a field values or coefficients that were stored at another resolution. Each rank reads its own part."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..operators.mirror import physical_twin, set_from_twin
from ..symbolic.problems import set_mean
from ..types import Field

#: Reads a block of a stored array.
Reader = Callable[[tuple[slice, ...]], np.ndarray]


def twin_from_values(field: Field, read: Reader, axes: Sequence[int | np.ndarray]) -> Field:
    """The field's physical twin. Each axis has a number of points of its own kind, or a matrix that leads to such points."""
    twin = physical_twin(field)
    sizes = [len(x) if isinstance(x, np.ndarray) else x for x in axes]
    # Dedalus rounds scale * size up, so a scale just above the true ratio would give one point too many.
    twin.preset_scales([(size - 1e-6) / basis.size for size, basis in zip(sizes, twin.domain.bases)])
    own = twin.dist.grid_layout.slices(twin.domain, twin.scales)
    values = read(tuple(slice(None) if isinstance(x, np.ndarray) else part for x, part in zip(axes, own)))
    for number, (matrix, part) in enumerate(zip(axes, own)):
        if isinstance(matrix, np.ndarray):
            values = np.moveaxis(np.tensordot(matrix[part], values, (1, number)), 0, number)
    twin["g"] = values
    return twin


def twin_from_fourier_coefficients(field: Field, read: Reader, shape: Sequence[int]) -> Field:
    """The same from Dedalus's coefficients on a periodic box. Modes that only one of the two has are zero."""
    twin = physical_twin(field)
    twin["c"], targets, sources = 0, [], []
    for stored, basis, part in zip(shape, twin.domain.bases, twin.dist.coeff_layout.slices(twin.domain, 1)):
        index = np.arange(basis.size)[part]
        if twin.is_complex:  # The negative wavenumbers count back from the end.
            index = np.where(index > basis.size // 2, index - basis.size, index)
        kept = 2 * abs(index) < min(stored, basis.size) if twin.is_complex else index < stored
        targets.append(np.flatnonzero(kept))
        sources.append(index[kept] % stored)
    if all(x.size for x in sources):
        block = read(tuple(slice(x.min(), x.max() + 1) for x in sources))
        twin.data[np.ix_(*targets)] = block[np.ix_(*(x - x.min() for x in sources))]
    return twin


def adopt(field: Field, twin: Field, mean: float | None, noise: float, seed: Sequence[int]) -> None:
    """Give the field its twin's values, with uniform noise added, and moved to the mean if there is one. Collective."""
    twin.change_layout("c")
    twin.change_scales(1)
    if noise:
        added = physical_twin(field)
        added.fill_random("g", seed=seed, distribution="uniform", low=-noise, high=noise)
        set_mean(added, 0)
        twin["c"] += added["c"]
    if mean is not None:
        set_mean(twin, mean)
    set_from_twin(field, twin)
    field.change_scales(1)
