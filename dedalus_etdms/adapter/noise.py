"""White noise in the modes of a periodic or no-flux box."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..propagators.driven import NoiseModes
from .mirrored_packing import mode_packing
from .periodic_box import PeriodicBox
from .types import Field

#: Takes an array of wavenumbers for each axis.
Spectrum = Callable[..., ArrayLike]


def noise_modes(
    box: PeriodicBox, variables: list[Field], field: Field, conserved: bool, spectrum: Spectrum | None
) -> NoiseModes:
    """The modes are orthonormal under the mean over the box, so each gains the variance 1/volume in a unit of time."""
    packing, index = mode_packing(variables, box), variables.index(field)
    first = sum(packing.components[:index])
    wavenumbers = np.meshgrid(*(axis.wavenumbers.astype(float) for axis in box.axes), indexing="ij")
    driven = box.carried() & packing.mask(index, field.valid_modes).any(axis=0).reshape(box.shape)
    sizes = driven / math.sqrt(field.domain.volume)
    if conserved:  # The divergence of a vector of independent noises has the law of |k| times one of them.
        sizes *= np.sqrt(sum(k**2 for k in wavenumbers))
    if spectrum is not None:
        sizes[sizes > 0] *= _checked_values(spectrum, box, wavenumbers, sizes > 0)

    indices = np.meshgrid(*(axis.indices for axis in box.axes), indexing="ij")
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
    return NoiseModes(
        range(first, first + packing.components[index]),
        _labels([indices[place] for place in box.places.values()]),
        np.reshape(weights, (2, box.size)),
    )


def _labels(indices: list[np.ndarray]) -> np.ndarray:
    """The wavenumbers side by side in 64 bits, so that a finer grid only adds modes to the noise of a coarser one."""
    bits = 63 // len(indices)
    return np.ravel(sum((x & (2**bits - 1)) << (bits * n) for n, x in enumerate(indices))).astype(np.uint64)


def _checked_values(
    spectrum: Spectrum, box: PeriodicBox, wavenumbers: list[np.ndarray], used: np.ndarray
) -> np.ndarray:
    """The spectrum at the modes that get noise."""
    places = list(box.places.values())
    names = [f"k{box.axes[place].name}" for place in places]
    shape = tuple(box.shape[place] for place in places)
    if not used.any():
        return np.zeros(0)

    def example(wrong: np.ndarray) -> str:
        return ", ".join(f"{name} = {wavenumbers[place][used][wrong][0]:g}" for name, place in zip(names, places))

    def values_at(reflected: list[int]) -> np.ndarray:
        arguments = [(-1 if place in reflected else 1) * wavenumbers[place].reshape(shape) for place in places]
        try:
            with np.errstate(all="ignore"):
                values = np.broadcast_to(np.asarray(spectrum(*arguments), complex), shape)[used.reshape(shape)]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"spectrum({', '.join(names)}) must take arrays of wavenumbers, and give a number for each mode: {error}"
            ) from error
        if (wrong := ~np.isfinite(values)).any():
            raise ValueError(f"spectrum is not finite at {example(wrong)}. Give it a value there, with np.where.")
        if (wrong := values.imag != 0).any():
            raise ValueError(f"spectrum must be real, but is not at {example(wrong)}. Give its absolute value.")
        return values.real

    values = values_at([])
    symmetries = [
        ([place], f"in {name}, because of the walls") for name, place in zip(names, places) if box.axes[place].mirrored
    ]
    for reflected, reason in symmetries + [(places, "in k, to keep the field real")] * box.real:
        if (wrong := ~np.isclose(values_at(reflected), values, rtol=1e-10, atol=1e-14 * abs(values).max())).any():
            raise ValueError(f"spectrum must be even {reason}, but changes under that reflection at {example(wrong)}.")
    return values
