"""Mean squares of the variables in a packed vector, from the coefficients alone."""

from __future__ import annotations

from math import prod
from typing import Any

import dedalus.public as d3
import numpy as np
from dedalus.core.basis import Jacobi

from ..machine.jit import summing_kernel, uint
from .solver import SolverAdapter
from .trees import tensor_shape


def mean_squares(adapter: SolverAdapter) -> ModeSquares | CoefficientSquares:
    """A function that writes this rank's share of |mean|² and of mean |u − mean|², for each variable, to `out`."""
    return ModeSquares(adapter) if adapter.box else CoefficientSquares(adapter)


class ModeSquares:
    """Parseval's identity on a periodic box."""

    def __init__(self, adapter: SolverAdapter) -> None:
        box = adapter.box
        assert box is not None
        plane = box.shape[1] * box.shape[2] * box.origin[0]
        # Of a real field only the modes with kx ≥ 0 are stored. Those with kx > 0 stand for two.
        parts = [
            (0, 0, int(all(box.origin)), 1),
            (1, int(all(box.origin)), plane, 1),
            (1, plane, box.size, 1 + box.real),
        ]
        self.scratch = adapter.variables.zeros()
        #: For each stretch of the vector: its variable, its column in `out`, its start and stop, and its weight.
        self.segments = np.array(
            [
                (variable, column, first + start, first + stop, weight)
                for variable, part in enumerate(adapter.variables.slices)
                for first in range(part.start, part.stop, box.size or 1)
                for column, start, stop, weight in parts
            ],
            uint,
        ).reshape(-1, 5)
        self._sum = _sum_squares.bind(self.segments, then=(self.scratch.view(float), np.zeros((1, 2))))

    def __call__(self, vector: np.ndarray, out: np.ndarray) -> None:
        self._sum(vector.view(float), out)


@summing_kernel
def _sum_squares(segments: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> None:
    for variable in range(len(out)):
        out[variable, 0] = out[variable, 1] = 0.0
    for n in range(len(segments)):
        total = 0.0
        for m in range(uint(2) * segments[n, 2], uint(2) * segments[n, 3]):
            total += numbers[m] * numbers[m]
        out[segments[n, 0], segments[n, 1]] += segments[n, 4] * total


class CoefficientSquares:
    """Means in the weight in which the bases are orthogonal, which on the sphere is the area."""

    def __init__(self, adapter: SolverAdapter) -> None:
        self.scratch, self.segments = adapter.variables.zeros(), None
        self._variables = []
        for field, part in zip(adapter.solver.state, adapter.variables.slices):
            one = field.dist.Field(bases=field.domain.bases, dtype=field.dtype)
            one["g"] = 1
            constant, weights = one["c"].real.ravel().copy(), parseval_weights(field).ravel()
            constant[abs(constant) < 1e-12 * adapter.ranks.max(abs(constant).max(initial=0))] = 0
            weights /= adapter.ranks.sum(np.array([weights @ constant**2]))
            if any(not isinstance(coordinates, d3.CartesianCoordinates) for coordinates in field.tensorsig):
                constant[:] = 0  # Curved components have no constant mode.
            self._variables.append((part, (prod(tensor_shape(field)), constant.size), weights, constant))

    def __call__(self, vector: np.ndarray, out: np.ndarray) -> None:
        for row, (part, shape, weights, constant) in zip(out, self._variables):
            values = vector[part].reshape(shape)
            means = values @ (weights * constant)  # One rank holds all of the constant mode.
            deviations = abs(values - np.outer(means, constant))
            row[:] = np.vdot(means, means).real, np.sum(deviations**2 @ weights)


def parseval_weights(field: Any) -> np.ndarray:
    """The relative mean square of each basis function: a real cosine or sine has half that of the constant."""
    dist = field.dist
    groups = dist.coeff_layout.local_group_arrays(field.domain, 1)
    weights = np.ones(groups.shape[1:])
    if not np.issubdtype(field.dtype, np.complexfloating):
        for basis in field.domain.bases:
            if not isinstance(basis, Jacobi):
                weights[np.asarray(groups[dist.get_basis_axis(basis)]) != 0] /= 2
    return weights
