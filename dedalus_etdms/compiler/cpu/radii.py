"""The radial transforms in a shell or a ball, which come between the coefficients and the spherical harmonics."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...jit.kernels import Kernel, uint
from .exchange import Exchange, Region


class RadialTransform(NamedTuple):
    """Of one tensor, in one direction. A *line* holds the radial coefficients of one component, m and ℓ."""

    #: By component and group: the lines that share a matrix, filled up with −1; and that matrix, by coefficient and point.
    lines: np.ndarray
    matrices: np.ndarray
    #: From this rank's lines of the regularity components to the lines of the spin components for all ℓ. Its transpose
    #: is the way back.
    recombination: sparse.csr_matrix
    #: On a mesh with two dimensions: the ranks that divide the ℓ and the radii among them, and this rank's radii.
    comm: MPI.Intracomm | None
    radii: tuple[int, int]


class Radii:
    """Transforms some tensors, between `packed` and `values`.

    `order` makes the rows of `values` from the lines of spin components, one tensor after another.
    """

    def __init__(self, tensors: list[RadialTransform], order: sparse.csr_matrix, to_values: bool) -> None:
        count, points = tensors[0].matrices.shape[-2:]
        gathers = [_gathering(x.lines.ravel(), x.recombination.shape[1]) for x in tensors]
        self._gathering, self._count = sparse.block_diag(gathers), count
        mixing = order @ sparse.block_diag([x.recombination @ gather.T for x, gather in zip(tensors, gathers)])
        self.packed, self._lines = np.zeros(mixing.shape[1] * count), np.zeros((mixing.shape[1], points))
        self._divided = None
        if comm := tensors[0].comm:
            rows = np.flatnonzero(np.diff(mixing.indptr))
            self._divided = _DividedRadii(comm, rows, (mixing.shape[0], points), tensors[0].radii, to_values)
            mixing, self._mixed, self.values = mixing[rows], self._divided.own_rows, self._divided.own_radii
        else:
            self._mixed = self.values = np.zeros((mixing.shape[0], points))
        self._mixing, self._to_values = sparse.csr_matrix(mixing if to_values else mixing.T), to_values
        ends, self._products = np.cumsum([x.lines.size for x in tensors]), []
        for x, series, lines in zip(tensors, np.split(self.packed, ends * count), np.split(self._lines, ends)):
            series, lines = series.reshape(*x.lines.shape, count), lines.reshape(*x.lines.shape, points)
            self._products.append(
                (series, x.matrices, lines) if to_values else (lines, x.matrices.swapaxes(2, 3), series)
            )

    def packing(self) -> sparse.csr_matrix:
        """As in `Harmonics`."""
        return sparse.kron(self._gathering, sparse.identity(self._count), format="csr")

    def __call__(self) -> None:
        mixing = self._mixing.indptr, self._mixing.indices, self._mixing.data
        if not self._to_values:
            if self._divided:
                self._divided()
            _mix_rows(*mixing, self._mixed, self._lines)
        for left, right, out in self._products:
            np.matmul(left, right, out=out)
        if self._to_values:
            _mix_rows(*mixing, self._lines, self._mixed)
            if self._divided:
                self._divided()


class _DividedRadii:
    """The transpose between this rank's `rows` of an array at all radii, and all its rows at this rank's `radii`."""

    def __init__(
        self, comm: MPI.Intracomm, rows: np.ndarray, shape: tuple[int, int], radii: tuple[int, int], to_values: bool
    ) -> None:
        all_rows, all_radii = zip(*comm.allgather((rows, radii)))
        ends, width = np.cumsum([0, *map(len, all_rows)]).tolist(), radii[1] - radii[0]
        self.own_rows, self.own_radii = np.zeros((len(rows), shape[1])), np.zeros((shape[0], width))
        self._rows, self._by_owner, self._to_values = np.concatenate(all_rows), np.zeros((ends[-1], width)), to_values
        sent: list[list[Region]] = [[((0, len(rows)), theirs)] for theirs in all_radii]
        received: list[list[Region]] = [[(theirs, (0, width))] for theirs in pairwise(ends)]
        sides = (self.own_rows, sent), (self._by_owner, received)
        self._exchange = Exchange(comm, *sides[not to_values], *sides[to_values])

    def __call__(self) -> None:
        if not self._to_values:
            self.own_radii.take(self._rows, axis=0, out=self._by_owner, mode="clip")
        self._exchange()
        if self._to_values:
            self.own_radii[self._rows] = self._by_owner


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
