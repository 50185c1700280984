"""The noise that a temperature requires."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..adapter.types import Field
from ..errors import require_integer, require_number
from .mobility import Mobility


class _TakesNoise(Protocol):
    """A timestepper."""

    def add_noise(
        self,
        name: str,
        fields: list[Field],
        amplitude: float,
        conserved: bool,
        spectrum: None,
        seed: int,
        mixing: np.ndarray | None,
    ) -> object: ...


def thermal_equipment(
    fields: list[Field], mobility: Mobility, temperature: float, seed: int
) -> dict[str, Callable[..., None]]:
    """The entry for the problem's `equipment`, if there is any noise.

    By the fluctuation-dissipation theorem, the covariance of the noise is twice the temperature times the mobility.
    """
    seed, temperature = require_integer("seed", seed, 0), require_number("temperature", temperature, 0)
    if not temperature:
        return {}
    matrix = mobility.numbers("temperature")
    count, labels = connected_components(matrix != 0, directed=False)

    def equip(timestepper: _TakesNoise) -> None:
        for group in (np.flatnonzero(labels == label) for label in range(count)):
            values, vectors = np.linalg.eigh(matrix[np.ix_(group, group)])
            if largest := float(values[-1]):
                mixing = vectors * np.sqrt(np.maximum(values / largest, 0)) if len(group) > 1 else None
                members, amplitude = [fields[i] for i in group], math.sqrt(2 * largest * temperature)
                timestepper.add_noise(
                    "temperature", members, amplitude, mobility.conserved[group[0]], None, seed, mixing
                )

    return {"temperature": equip}
