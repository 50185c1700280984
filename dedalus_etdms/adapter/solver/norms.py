"""The weights that turn a solver's coefficients into mean squares."""

from __future__ import annotations

from math import prod

import numpy as np
from dedalus.core.basis import Jacobi

from ...numerics.norms import DEVIATION, MEAN, SEGMENT, CoefficientSquares, Expansion, MeanSquares, ModeSquares
from ...parallel.ranks import Ranks
from ..lowering.periodic_box import PeriodicBox
from ..symbolic.trees import has_curved_components, tensor_shape
from ..types import Field
from .connection import SolverAdapter


def mean_squares(adapter: SolverAdapter) -> MeanSquares:
    """The norm for the solver's packed state. Collective."""
    places = adapter.variables.slices
    if adapter.box:
        return ModeSquares(_segments(adapter.box, places), adapter.box.dtype)
    expansions = [_expansion(x, place, adapter.ranks) for x, place in zip(adapter.solver.state, places)]
    return CoefficientSquares(expansions, adapter.variables.dtype)


def _segments(box: PeriodicBox, places: list[slice]) -> np.ndarray:
    after_mean, after_plane = int(all(box.origin)), box.shape[1] * box.shape[2] * box.origin[0]
    # Of a real field only the modes with kx ≥ 0 are stored. Those with kx > 0 stand for two.
    parts = [(MEAN, 0, after_mean, 1), (DEVIATION, after_mean, after_plane, 1)]
    parts.append((DEVIATION, after_plane, box.size, 1 + box.halved))
    segments = [
        (variable, column, first + start, first + stop, weight)
        for variable, place in enumerate(places)
        for first in range(place.start, place.stop, box.size or 1)
        for column, start, stop, weight in parts
    ]
    return np.array(segments, SEGMENT)


def _expansion(field: Field, place: slice, ranks: Ranks) -> Expansion:
    one = field.dist.Field(bases=field.domain.bases, dtype=field.dtype)
    one["g", one.domain.dealias] = 1  # At these scales Dedalus has its transforms planned already.
    constant, weights = one["c"].real.ravel().copy(), parseval_weights(field).ravel()
    constant[abs(constant) < 1e-12 * ranks.largest_entry(constant)] = 0
    weights /= ranks.sum(np.array([weights @ constant**2]))
    if has_curved_components(field):
        constant[:] = 0  # Curved components have no constant mode.
    return Expansion(place, prod(tensor_shape(field)), weights, constant)


def parseval_weights(field: Field) -> np.ndarray:
    """The relative mean square of each basis function: a real cosine or sine has half that of the constant."""
    dist = field.dist
    groups = dist.coeff_layout.local_group_arrays(field.domain, 1)
    weights = np.ones(groups.shape[1:])
    if not np.issubdtype(field.dtype, np.complexfloating):
        for basis in field.domain.bases:
            if not isinstance(basis, Jacobi):
                weights[np.asarray(groups[dist.get_basis_axis(basis)]) != 0] /= 2
    return weights
