"""Cut the subproblems into independent blocks, find the equal ones, and stack them for whole-array work."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ...numerics.systems import PencilSystem
from ..base import Forcing, singular_pencil


class Placement(NamedTuple):
    """Where the rows and columns of a block lie in the packed vectors.

    Each array has a row for each row or column of the block, and a column for each occurrence of the block.
    """

    #: Positions in the right side F, and in the state X.
    rows: np.ndarray
    columns: np.ndarray
    #: The signs by which each occurrence differs from the block's own matrices.
    row_signs: np.ndarray
    column_signs: np.ndarray

    @property
    def occurrences(self) -> int:
        return self.rows.shape[1]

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
    variables: np.ndarray  # For each column, the number of its variable.
    is_tau: np.ndarray  # For each column, whether its variable is a tau.
    placements: list[Placement] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.variables)

    @property
    def differential(self) -> np.ndarray:
        """The columns in which M is not zero."""
        return np.unique(self.mass.indices)


def distinct_blocks(system: PencilSystem) -> list[Block]:
    """Split the pencils into blocks, and return each different block once.

    Blocks that differ only in signs count as equal. The cosine and sine halves of a real problem are such a pair.
    """
    blocks: dict[tuple[bytes, ...], Block] = {}
    for pencil in system.pencils:
        size = len(pencil.rows)
        pattern = abs(pencil.mass) + abs(pencil.stiffness)
        if csgraph.structural_rank(pattern) < size:
            raise singular_pencil(pencil.name)
        count, labels = csgraph.connected_components(_bipartite(pattern), directed=False)
        for label in range(count):
            rows, columns = np.flatnonzero(labels[:size] == label), np.flatnonzero(labels[size:] == label)
            mass, stiffness = (matrix[rows][:, columns].sorted_indices() for matrix in (pencil.mass, pencil.stiffness))
            row_signs, column_signs = _canonical_signs(mass, stiffness)
            for matrix in (mass, stiffness):
                matrix.data *= np.repeat(row_signs, np.diff(matrix.indptr)) * column_signs[matrix.indices]
            in_f, in_x = pencil.rows[rows], pencil.columns[columns]
            equations = np.searchsorted(system.equation_ends, in_f[:, 0], side="right")
            variables = np.searchsorted(system.variable_ends, in_x[:, 0], side="right")
            parts = [x for matrix in (mass, stiffness) for x in (matrix.data + 0.0, matrix.indices, matrix.indptr)]
            block = Block(mass, stiffness, pencil.name, equations, variables, system.is_tau[variables])
            block = blocks.setdefault(tuple(part.tobytes() for part in parts), block)
            signs = (np.broadcast_to(x[:, None], in_f.shape) for x in (row_signs, column_signs))
            block.placements.append(Placement(in_f, in_x, *signs))
    return list(blocks.values())


def _bipartite(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """The graph whose nodes are the rows and then the columns, with an edge for each entry."""
    return sparse.bmat([[None, matrix], [matrix.T, None]], format="csr")


def _canonical_signs(mass: sparse.csr_matrix, stiffness: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Signs for the rows and columns that make the entries along a spanning tree positive."""
    size = mass.shape[0]
    leading = lambda matrix: sparse.csr_matrix(
        (np.where(matrix.data.real < 0, -1.0, 1.0), matrix.indices, matrix.indptr), matrix.shape
    )
    graph = _bipartite(2 * leading(mass) + leading(stiffness))
    order, parents = csgraph.breadth_first_order(abs(graph), 0)
    edges = np.sign(np.asarray(graph[order[1:], parents[order[1:]]]).ravel())
    signs = [1.0] * (2 * size)
    for node, parent, edge in zip(order[1:].tolist(), parents[order[1:]].tolist(), edges.tolist()):
        signs[node] = signs[parent] * edge
    return np.array(signs[:size]), np.array(signs[size:])


class Stack:
    """Blocks that occur equally often, as one block-diagonal system with a column for each occurrence."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self.mass = sparse.block_diag([block.mass for block in blocks], format="csr")
        self.stiffness = sparse.block_diag([block.stiffness for block in blocks], format="csr")
        self.starts = np.cumsum([0] + [block.size for block in blocks]).tolist()
        self._placement = Placement.concatenate([Placement.concatenate(x.placements, axis=1) for x in blocks], axis=0)

    @classmethod
    def group(cls, blocks: list[Block]) -> list[Stack]:
        groups = defaultdict(list)
        for block in blocks:
            groups[sum(placement.occurrences for placement in block.placements)].append(block)
        return [cls(members) for members in groups.values()]

    def gather(self, vector: np.ndarray) -> np.ndarray:
        return vector[self._placement.columns] * self._placement.column_signs

    def scatter(self, values: np.ndarray, vector: np.ndarray) -> None:
        vector[self._placement.columns] = values * self._placement.column_signs

    def apply_mass(self, state: np.ndarray, out: np.ndarray) -> None:
        """Write this stack's entries of M state, in the places that they have in F."""
        out[self._placement.rows] = self.mass @ self.gather(state) * self._placement.row_signs

    def residual_polynomial(self, forcing: Forcing, state: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | float]:
        """The Taylor coefficients Pⱼ of F − L X₀, indexed by row, occurrence and j, and the starting state X₀."""
        rows, signs = self._placement.rows, self._placement.row_signs
        values = np.stack([forcing.values[slot][rows] * signs for slot in forcing.slots], axis=-1)
        polynomial = (values.reshape(-1, len(forcing.slots)) @ forcing.taylor.T).reshape(*rows.shape, -1)
        if state is None:
            return polynomial, 0.0
        start = self.gather(state)
        polynomial[:, :, 0] -= self.stiffness @ start
        return polynomial, start


class Factorization:
    """The sparse LU of a stack's M + σL."""

    def __init__(self, stack: Stack, sigma: complex) -> None:
        matrix = stack.mass + sigma * stack.stiffness
        self._scales = 1 / abs(matrix).max(axis=1).toarray()
        matrix = sparse.diags(self._scales.ravel()) @ matrix
        try:
            # The wall conditions are dense rows. They cause much less fill-in as columns, so factorize the transpose.
            self._lu = splu(matrix.T.tocsc())
        except RuntimeError:
            if len(stack.blocks) == 1:
                raise singular_pencil(stack.blocks[0].name) from None
            for block in stack.blocks:  # Find the singular block, so that the error can name it.
                Factorization(Stack([block]), sigma)
            raise

    def __call__(self, right_side: np.ndarray) -> np.ndarray:
        return self._lu.solve(self._scales * right_side, trans="T")
