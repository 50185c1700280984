"""White noise in the modes of a periodic or no-flux box."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...parallel.ranks import Ranks
from ...propagators.base import NoiseInputs
from ...propagators.driven import NoiseModes
from ..lowering.periodic_box import PeriodicBox
from ..operators.fourier_symbol import Symbol
from ..types import Field
from .mirrored_packing import mode_packing

#: Takes an array of wavenumbers for each coordinate.
Spectrum = Callable[..., ArrayLike]


def noise_modes(
    box: PeriodicBox,
    variables: list[Field],
    fields: list[Field],
    conserved: bool,
    spectrum: Spectrum | None,
    mixing: np.ndarray | None,
) -> NoiseModes:
    """The modes are orthonormal under the mean over the box, so each gains the variance 1/volume in unit time. Collective."""
    packing, index = mode_packing(variables, box), variables.index(field := fields[0])
    count = packing.components[index]
    components = [sum(packing.components[: variables.index(x)]) + n for x in fields for n in range(count)]
    inputs = NoiseInputs(components, None if mixing is None else np.kron(mixing, np.eye(count)))
    driven = box.carried() & packing.mask(index, field.valid_modes).any(axis=0).reshape(box.shape)
    sizes = driven / math.sqrt(field.domain.volume)
    if conserved:  # The divergence of a vector of independent noises has the law of |k| times one of them.
        sizes *= np.sqrt(box.squared_wavenumbers())
    if spectrum is not None:
        sizes *= _values(spectrum, box)
    for axis, along in zip(box.axes[1:], np.ix_(*(axis.indices for axis in box.axes))[1:]):
        sizes *= np.where(axis.halved & (along > 0), math.sqrt(2), 1)  # As the packing scales these modes.

    indices = list(np.meshgrid(*(axis.indices for axis in box.axes), indexing="ij"))
    if box.real:
        signs = np.zeros(box.shape, int)
        for axis, along in zip(box.axes, indices):
            if not axis.mirrored:
                signs = np.where(signs, signs, np.sign(along))
        # A mode with the sign −1 is the conjugate of one with +1, and a mode with the sign 0 is real.
        indices = [x if axis.mirrored else signs * x for axis, x in zip(box.axes, indices)]
        weights = [sizes / np.sqrt(1 + abs(signs)), sizes * signs / math.sqrt(2)]
    else:
        weights = [sizes, sizes]
    places = list(box.places.values()) or [0]
    labels = _labels([indices[place] for place in places])
    if box.dtype is float:  # Neighbours along the last axis, which no ranks divide, share a pair of deviates.
        length = box.shape[max(places)] or 1
        return NoiseModes(inputs, box.size, labels.reshape(-1, length)[:, ::2].copy(), sizes.reshape(-1, length))
    return NoiseModes(inputs, box.size, labels.reshape(1, -1), np.stack(weights, axis=-1).reshape(1, -1))


def _labels(indices: list[np.ndarray]) -> np.ndarray:
    """The wavenumbers side by side in 64 bits, so that a finer grid only adds modes to the noise of a coarser one."""
    bits = 63 // len(indices)
    return np.ravel(sum((x & (2**bits - 1)) << (bits * n) for n, x in enumerate(indices))).astype(np.uint64)


def _values(spectrum: Spectrum, box: PeriodicBox) -> np.ndarray:
    """The spectrum at this rank's modes, once it has passed its checks. Collective."""
    symbol, axes = Symbol(spectrum, "spectrum"), range(box.dist.dim)
    table = symbol.table(box.domain)
    if Ranks(box.comm).any(np.iscomplexobj(table.values)):
        raise ValueError("spectrum must be real. A phase does not change the noise, so give its absolute value.")
    for axis, place in box.places.items():
        if box.axes[place].mirrored and symbol.parity(box.domain, (axis,)) != 0:
            raise ValueError(
                f"spectrum must be even in k{box.axes[place].name}, because of the walls across that axis."
            )
    if box.real and symbol.parity(box.domain, tuple(axes)) != 0:
        raise ValueError("spectrum must be even in k, to keep the field real.")
    if not box.size:
        return np.zeros(box.shape)
    indices = tuple(box.axes[box.places[axis]].indices if axis in box.places else np.zeros(1, int) for axis in axes)
    return table.at(indices).reshape(box.shape)
