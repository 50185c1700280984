"""The radial transforms in a shell or a ball, which come between the coefficients and the spherical harmonics."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...jit.kernels import Kernel, uint


class RadialTransform(NamedTuple):
    """Of one tensor, in one direction. A *line* holds the radial coefficients of one component, m and ℓ."""

    #: By component and group: the lines that share a matrix, filled up with −1; and that matrix, by coefficient and point.
    lines: np.ndarray
    matrices: np.ndarray
    #: From the lines of the regularity components to those of the spin components. It is orthogonal.
    recombination: sparse.csr_matrix


class Radii:
    """Transforms some tensors, between `packed` and `values`. `packing` is as in `Harmonics`.

    `order` makes the rows of `values` from the lines of spin components, one tensor after another.
    """

    def __init__(self, tensors: list[RadialTransform], order: sparse.csr_matrix, to_values: bool) -> None:
        count, points = tensors[0].matrices.shape[-2:]
        gathers = [_gathering(x.lines.ravel(), x.recombination.shape[0]) for x in tensors]
        self.packing = sparse.kron(sparse.block_diag(gathers), sparse.identity(count), format="csr")
        mixing = order @ sparse.block_diag([x.recombination @ gather.T for x, gather in zip(tensors, gathers)])
        self._mixing, self._to_values = sparse.csr_matrix(mixing if to_values else mixing.T), to_values
        self.packed, self._lines = np.zeros(mixing.shape[1] * count), np.zeros((mixing.shape[1], points))
        self.values = np.zeros((mixing.shape[0], points))
        ends, self._products = np.cumsum([x.lines.size for x in tensors]), []
        for x, series, lines in zip(tensors, np.split(self.packed, ends * count), np.split(self._lines, ends)):
            series, lines = series.reshape(*x.lines.shape, count), lines.reshape(*x.lines.shape, points)
            self._products.append(
                (series, x.matrices, lines) if to_values else (lines, x.matrices.swapaxes(2, 3), series)
            )

    def __call__(self) -> None:
        mixing = self._mixing.indptr, self._mixing.indices, self._mixing.data
        if not self._to_values:
            _mix_rows(*mixing, self.values, self._lines)
        for left, right, out in self._products:
            np.matmul(left, right, out=out)
        if self._to_values:
            _mix_rows(*mixing, self._lines, self.values)


def _gathering(lines: np.ndarray, count: int) -> sparse.csr_matrix:
    rows = np.flatnonzero(lines >= 0)
    return sparse.csr_matrix((np.ones(len(rows)), (rows, lines[rows])), (len(lines), count))


@Kernel
def _mix_rows(
    pointers: np.ndarray, columns: np.ndarray, entries: np.ndarray, source: np.ndarray, out: np.ndarray
) -> None:
    """A sparse matrix times a dense one. Rows without entries stay as they are."""
    for row in range(len(out)):
        for n in range(pointers[row], pointers[row + 1]):
            target, line, weight, adds = out[row], source[columns[n]], entries[n], n > pointers[row]
            for i in range(uint(len(line))):
                target[i] = target[i] + weight * line[i] if adds else weight * line[i]
