"""Cut the subproblems into independent blocks, as small as their symmetries allow, and find the equal ones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..base import singular_pencil
from ..systems import Pencil, PencilSystem

#: Entries that should be equal by symmetry may differ by this fraction, because of round-off in their assembly.
_ROUND_OFF = 1e-14


class Placement(NamedTuple):
    """Where the rows and columns of a block lie in the packed vectors, viewed as real numbers.

    Each array has a row for each row or column of the block, and a column for each occurrence of the block. An
    occurrence of a complex block takes two columns, for the real and the imaginary parts.
    """

    #: Positions in the right side F, and in the state X.
    rows: np.ndarray
    columns: np.ndarray
    #: The signs by which each occurrence differs from the block's own matrices.
    row_signs: np.ndarray
    column_signs: np.ndarray

    @classmethod
    def concatenate(cls, placements: list[Placement], axis: int) -> Placement:
        """Join the placements of different blocks along axis 0, or the occurrences of one block along axis 1."""
        return cls(*(np.concatenate(arrays, axis) for arrays in zip(*placements)))


@dataclass
class Block:
    """A pair of matrices M and L that cannot be split further, and every place at which it occurs."""

    mass: sparse.csr_matrix
    stiffness: sparse.csr_matrix
    name: str
    equations: np.ndarray  # For each row, the number of its equation.
    degrees: np.ndarray  # For each row, as in `PencilSystem`.
    variables: np.ndarray  # For each column, the number of its variable.
    is_tau: np.ndarray  # For each column, whether its variable is a tau.
    placements: list[Placement] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.variables)

    @property
    def is_complex(self) -> bool:
        return self.mass.dtype.kind == "c"

    @cached_property
    def differential(self) -> np.ndarray:
        """The columns in which M is not zero."""
        return np.unique(self.mass.indices)

    @cached_property
    def typical_rate(self) -> float:
        """The ratio of L to M in the columns of each variable that has a time derivative, within its own equation."""
        rates = [0.0]
        for variable in np.unique(self.variables[self.differential]):
            in_mass, in_stiffness = (self.variables[x.indices] == variable for x in (self.mass, self.stiffness))
            in_stiffness &= np.isin(entry_rows(self.stiffness), entry_rows(self.mass)[in_mass])
            rates.append(abs(self.stiffness.data[in_stiffness]).max(initial=0) / abs(self.mass.data[in_mass]).max())
        return float(max(rates))


class Partition(NamedTuple):
    """Each different block once. The blocks hold for an F in which each pair of `mirrors` is folded."""

    blocks: list[Block]
    mirrors: np.ndarray  # Two rows of positions in F.

    def fold(self, forcings: np.ndarray) -> None:
        """In each row, replace the data of opposite walls by half their sum and half their difference."""
        if self.mirrors.size:
            first, second = (0.5 * forcings[:, places] for places in self.mirrors)
            forcings[:, self.mirrors[0]], forcings[:, self.mirrors[1]] = first + second, first - second


def entry_rows(matrix: sparse.csr_matrix) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def pattern_of(*matrices: sparse.csr_matrix) -> bytes:
    """A key that is equal for matrices with entries in the same places."""
    return b"".join(x.tobytes() for matrix in matrices for x in (matrix.indptr, matrix.indices))


class _Component(NamedTuple):
    """Rows and columns of a pencil that meet no others. The entries of its matrices are places among the pencil's."""

    rows: np.ndarray
    columns: np.ndarray
    mass: sparse.csr_matrix
    stiffness: sparse.csr_matrix

    def of(self, pencil: Pencil) -> Pencil:
        mass, stiffness = (
            sparse.csr_matrix((whole.data[part.data], part.indices, part.indptr), part.shape)
            for whole, part in ((pencil.mass, self.mass), (pencil.stiffness, self.stiffness))
        )
        sines = pencil.sines and (pencil.sines[0][self.rows], pencil.sines[1][self.columns])
        return Pencil(mass, stiffness, pencil.rows[self.rows], pencil.columns[self.columns], pencil.name, sines)


def partition(system: PencilSystem) -> Partition:
    """Blocks that differ only in signs count as equal. The cosine and sine halves of a real problem are such a pair."""
    blocks: dict[tuple[bytes, ...], Block] = {}
    mirrors = [np.zeros((2, 0), int)]
    # Most pencils share a sparsity pattern, so results that depend only on the pattern are cached.
    known_components: dict[bytes, list[_Component]] = {}
    known_signs: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def components(pencil: Pencil) -> list[_Component]:
        if (key := pattern_of(pencil.mass, pencil.stiffness)) not in known_components:
            known_components[key] = list(_components(pencil))
        return known_components[key]

    for pencil in system.pencils:
        folded, pairs = _folded(pencil)
        if len(components(folded)) > len(components(pencil)):  # Folding has decoupled the even modes from the odd ones.
            pencil = folded
            mirrors.append(pencil.rows[pairs].reshape(2, -1))
        for part in (_in_cheapest_numbers(component.of(pencil)) for component in components(pencil)):
            mass, stiffness = part.mass, part.stiffness
            key = pattern_of(mass, stiffness) + (np.append(mass.data, stiffness.data).real < 0).tobytes()
            if key not in known_signs:
                known_signs[key] = _canonical_signs(mass, stiffness)
            row_signs, column_signs = known_signs[key]
            for matrix in (mass, stiffness):
                matrix.data *= row_signs[entry_rows(matrix)] * column_signs[matrix.indices]
            width = pencil.mass.dtype.itemsize // 8
            equations = np.searchsorted(system.equation_ends, part.rows[:, 0] // width, side="right")
            variables = np.searchsorted(system.variable_ends, part.columns[:, 0] // width, side="right")
            arrays = [x for matrix in (mass, stiffness) for x in (matrix.data + 0.0, matrix.indices, matrix.indptr)]
            degrees = system.degrees[part.rows[:, 0] // width]
            block = Block(mass, stiffness, pencil.name, equations, degrees, variables, system.is_tau[variables])
            block = blocks.setdefault(tuple(array.tobytes() for array in arrays), block)
            signs = (np.broadcast_to(x[:, None], part.rows.shape) for x in (row_signs, column_signs))
            block.placements.append(Placement(part.rows, part.columns, *signs))
    return Partition(list(blocks.values()), np.hstack(mirrors))


def _folded(pencil: Pencil) -> tuple[Pencil, np.ndarray]:
    """The pencil with mirrored wall conditions replaced by half their sum and difference, and these pairs of rows."""
    stiffness, pairs = pencil.stiffness.sorted_indices(), []
    unpaired: dict[bytes, list[tuple[int, np.ndarray]]] = defaultdict(list)
    rows = np.flatnonzero((np.diff(pencil.mass.indptr) == 0) & (np.diff(stiffness.indptr) > 0))
    # Mirrored rows have entries in the same columns. A checksum of the column numbers rules out most rows cheaply.
    sums = np.diff(np.append(0, np.cumsum(stiffness.indices.astype(int) ** 2))[stiffness.indptr])[rows]
    _, kinds, counts = np.unique(sums, return_inverse=True, return_counts=True)
    for row in rows[counts[kinds] > 1].tolist():
        entries = slice(*stiffness.indptr[row : row + 2])
        values, candidates = stiffness.data[entries], unpaired[stiffness.indices[entries].tobytes()]
        for index, (other, others) in enumerate(candidates):
            # A polynomial's value at a wall comes from a recurrence, whose round-off grows with the degree.
            allowed = (_ROUND_OFF + 1e-15 * np.arange(len(values)) ** 2) * abs(values)
            same, opposite = (abs(others - sign * values) <= allowed for sign in (1, -1))
            if (same | opposite).all() and same.any() and opposite.any():
                others[opposite], values[:] = 0, np.where(opposite, -values, 0)
                pairs.append((other, row))
                del candidates[index]
                break
        else:
            candidates.append((row, values))
    stiffness.eliminate_zeros()
    return replace(pencil, stiffness=stiffness), np.transpose(pairs)


def _bipartite(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """The graph whose nodes are the rows and then the columns, with an edge for each entry."""
    size = matrix.shape[0]
    pointers = np.concatenate([matrix.indptr, np.full(size, matrix.nnz, matrix.indptr.dtype)])
    return sparse.csr_matrix((matrix.data, matrix.indices + size, pointers), (2 * size, 2 * size))


def _structural_rank(pattern: sparse.csr_matrix) -> int:
    """As a maximum flow from the rows to the columns. SciPy's `structural_rank` takes minutes on some wide bands."""
    size, entries = pattern.shape[0], pattern.tocoo()
    source, sink, places = 2 * size, 2 * size + 1, np.arange(size)
    tails = np.concatenate([np.full(size, source), entries.row, size + places])
    heads = np.concatenate([places, size + entries.col, np.full(size, sink)])
    network = sparse.csr_matrix((np.ones(len(tails), np.int32), (tails, heads)), (sink + 1, sink + 1))
    return int(csgraph.maximum_flow(network, source, sink).flow_value)


def _components(pencil: Pencil) -> Iterator[_Component]:
    size, pattern = len(pencil.rows), abs(pencil.mass) + abs(pencil.stiffness)
    if _structural_rank(pattern) < size:
        raise singular_pencil(pencil.name)
    labels = csgraph.connected_components(_bipartite(pattern), directed=False)[1]
    rows, columns = (np.argsort(x, kind="stable") for x in (labels[:size], labels[size:]))
    numbered = (
        sparse.csr_matrix((np.arange(x.nnz), x.indices, x.indptr), x.shape) for x in (pencil.mass, pencil.stiffness)
    )
    mass, stiffness = (matrix[rows][:, columns].sorted_indices() for matrix in numbered)
    for start, stop in pairwise([0, *np.cumsum(np.bincount(labels[:size]))]):
        part = slice(start, stop)
        yield _Component(rows[part], columns[part], mass[part, part], stiffness[part, part])


def _in_cheapest_numbers(part: Pencil) -> Pencil:
    """The same system with positions as in `Placement`: real if it can be, or else complex at half the size."""
    side_by_side = lambda real, imaginary: np.stack([real, imaginary], axis=2).reshape(len(real), -1)
    matrices = [part.mass, part.stiffness]
    if np.iscomplexobj(part.mass):
        if not any(matrix.data.imag.any() for matrix in matrices):
            matrices = [matrix.real.copy() for matrix in matrices]
        rows, columns = (side_by_side(2 * x, 2 * x + 1) for x in (part.rows, part.columns))
        return Pencil(matrices[0], matrices[1], rows, columns, part.name)
    if part.sines is None or any(2 * x.sum() != len(x) for x in part.sines):
        return part
    # A left side that commutes with a shift in the angle acts on a cosine and its sine as on one complex number.
    sine_rows, sine_columns = part.sines
    halves = []
    for matrix in matrices:
        of_cosines, of_sines = matrix[:, ~sine_columns], matrix[:, sine_columns]
        half = of_cosines[~sine_rows] + 1j * of_cosines[sine_rows]
        if (abs(half - of_sines[sine_rows] + 1j * of_sines[~sine_rows]) > _ROUND_OFF * abs(half)).nnz:
            return part
        halves.append(half.sorted_indices())
    rows, columns = (side_by_side(x[~sines], x[sines]) for x, sines in zip((part.rows, part.columns), part.sines))
    return Pencil(halves[0], halves[1], rows, columns, part.name)


def _canonical_signs(mass: sparse.csr_matrix, stiffness: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Signs for the rows and columns that make the entries along a spanning tree positive."""
    size = mass.shape[0]
    leading = lambda matrix, weight: sparse.csr_matrix(
        (np.where(matrix.data.real < 0, -weight, weight), matrix.indices, matrix.indptr), matrix.shape
    )
    entries = leading(mass, 2.0) + leading(stiffness, 1.0)
    order, parents = csgraph.breadth_first_order(_bipartite(abs(entries)), 0, directed=False)
    nodes, parents = order[1:], parents[order[1:]]
    edges = np.sign(np.asarray(entries[np.minimum(nodes, parents), np.maximum(nodes, parents) - size]).ravel())
    signs = [1.0] * (2 * size)
    for node, parent, edge in zip(nodes.tolist(), parents.tolist(), edges.tolist()):
        signs[node] = signs[parent] * edge
    return np.array(signs[:size]), np.array(signs[size:])
