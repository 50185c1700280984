"""What each entry of a packed state stands for, and a random state that is the same on any number of ranks."""

from __future__ import annotations

from math import prod

import numpy as np
from dedalus.core.basis import SphereBasis

from ...numerics.spectrum import StateSpectrum
from ..symbolic.trees import tensor_shape
from .connection import SolverAdapter


def spectrum_of(adapter: SolverAdapter) -> StateSpectrum:
    """Collective."""
    box, variables = adapter.box, adapter.variables
    squares, components, noise, count = [], [], variables.zeros(), 0
    for index, field in enumerate(adapter.solver.state):
        if box:
            of_component = box.squared_wavenumbers().ravel()
        else:
            orders = np.ma.filled(field.dist.coeff_layout.local_group_arrays(field.domain, 1), 0).astype(float)
            # On the sphere a mode's wavenumber depends only on its degree.
            on_sphere = any(isinstance(basis, SphereBasis) for basis in field.domain.bases)
            of_component = (orders[-1] ** 2 if on_sphere else (orders**2).sum(axis=0)).ravel()
        for _ in range(prod(tensor_shape(field))):
            squares.append(of_component)
            components.append(np.full(of_component.size, count))
            count += 1
        random = field.copy()
        random.fill_random("c", seed=index, distribution="standard_normal")
        variables.pack_valid(index, np.sign(random.data), noise)
    return StateSpectrum(np.concatenate(squares), np.concatenate(components), count, noise)
