"""Many blocks as one block-diagonal sparse system, and its LU factors."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..base import singular_pencil
from .partition import Block, Placement


class Stack:
    """Blocks that are all real or all complex."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks, self.is_complex = blocks, blocks[0].is_complex
        self.mass = sparse.block_diag([block.mass for block in blocks], format="csr")
        self.stiffness = sparse.block_diag([block.stiffness for block in blocks], format="csr")
        self.starts = np.cumsum([0] + [block.size for block in blocks])
        self.placements = [Placement.concatenate(block.placements, axis=1) for block in blocks]


class Factorization:
    """The sparse LU of a stack's M + σL. `lu` holds the factors of its transpose, after `scales` multiply its rows."""

    def __init__(self, stack: Stack, sigma: complex) -> None:
        matrix = stack.mass + sigma * stack.stiffness
        self.scales = 1 / abs(matrix).max(axis=1).toarray()
        matrix = sparse.diags(self.scales.ravel()) @ matrix
        try:
            # The wall conditions are dense rows. They cause much less fill-in as columns, so factorize the transpose.
            self.lu = splu(matrix.T.tocsc())
        except RuntimeError:
            if len(stack.blocks) == 1:
                raise singular_pencil(stack.blocks[0].name) from None
            for block in stack.blocks:  # Find the singular block, so that the error can name it.
                Factorization(Stack([block]), sigma)
            raise

    def __call__(self, right_side: np.ndarray) -> np.ndarray:
        return self.lu.solve(self.scales * right_side, trans="T")


def mass_matrix(blocks: list[Block], shape: tuple[int, int]) -> sparse.csr_matrix:
    """M of all the blocks, for packed vectors that are viewed as real numbers."""
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for block in blocks:
        mass, place = block.mass.tocoo(), Placement.concatenate(block.placements, axis=1)
        rows, columns = place.rows[mass.row], place.columns[mass.col]
        entries = mass.data[:, None] * place.row_signs[mass.row] * place.column_signs[mass.col]
        parts.append((entries.real, rows, columns))
        if block.is_complex:
            parts.append((entries.imag[:, ::2], rows[:, 1::2], columns[:, ::2]))
            parts.append((-entries.imag[:, ::2], rows[:, ::2], columns[:, 1::2]))
    entries, rows, columns = (np.concatenate(arrays, axis=None) for arrays in zip(*parts))
    return sparse.csr_matrix((entries, (rows, columns)), shape)
