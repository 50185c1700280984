"""The inner product in which a flow is a gradient flow: L² or H⁻¹ for each variable, over its mobility."""

from __future__ import annotations

from collections.abc import Callable

import dedalus.public as d3
import numpy as np

from .link import Link
from .norms import parseval_weights


def flow_metric(
    link: Link, mobilities: list[float], conserved: list[bool]
) -> Callable[[np.ndarray, np.ndarray], float]:
    """A collective function that gives this rank's share of the inner product of two packed vectors."""
    weights = np.zeros(link.variables.size)
    for index, (field, differential) in enumerate(zip(link.solver.state, link.differential_variables())):
        if differential:
            volumes, laplacian = _mode_weights(link) if link.box else _harmonic_weights(field)
            if conserved[index]:
                volumes = volumes / np.where(laplacian > 0, laplacian, np.inf)
            part = link.variables.slices[index]
            weights[part] = np.resize(volumes.ravel(), part.stop - part.start) / mobilities[index]
    return lambda a, b: float(np.vdot(a, weights * b).real)


def _mode_weights(link: Link) -> tuple[np.ndarray, np.ndarray]:
    """The integral of each mode's square, and its eigenvalue of −Δ."""
    box = link.box
    assert box is not None
    x, y, z = (axis.wavenumbers.astype(float) ** 2 for axis in box.axes)
    stands_for = np.where(box.real & (x > 0), 2.0, 1.0)[:, None, None]
    return np.broadcast_to(box.domain.volume * stands_for, box.shape), x[:, None, None] + y[:, None] + z


def _harmonic_weights(field: d3.Field) -> tuple[np.ndarray, np.ndarray]:
    (sphere,) = field.domain.bases
    degrees = np.asarray(field.dist.coeff_layout.local_group_arrays(field.domain, 1)[1])
    volumes = sphere.volume * sphere.constant_mode_value**2 * parseval_weights(field)
    return volumes, degrees * (degrees + 1) / sphere.radius**2
