"""Polynomial interpolation in the form that the φ functions integrate: P(θ) = Σⱼ Pⱼ θʲ/j!."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from .jit import Kernel


@functools.lru_cache(maxsize=64)
def interpolant(nodes: tuple[float, ...]) -> tuple[np.ndarray, float]:
    """The matrix that takes values at `nodes` to the Pⱼ, and by how much it can amplify noise at θ = 1.

    Equal nodes give the same matrix object, which lets propagators recognize a repeated step.
    """
    matrix = np.empty((len(nodes), len(nodes)))
    return matrix, _expand_basis(np.array(nodes), matrix)


@Kernel
def _expand_basis(nodes: np.ndarray, matrix: np.ndarray) -> float:
    count = nodes.size
    amplification = 0.0
    for i in range(count):
        for j in range(count):
            matrix[j, i] = 0.0
        matrix[0, i] = 1.0
        at_end = 1.0
        for m in range(count):
            if m != i:
                scale = 1 / (nodes[i] - nodes[m])
                at_end *= (1 - nodes[m]) * scale
                for j in range(count - 1, 0, -1):
                    matrix[j, i] = (j * matrix[j - 1, i] - nodes[m] * matrix[j, i]) * scale
                matrix[0, i] *= -nodes[m] * scale
        amplification += abs(at_end)
    return amplification


def restrict(matrix: np.ndarray, fraction: float) -> np.ndarray:
    """The same polynomial, for a step that covers only the first `fraction` of the original one."""
    return matrix * (fraction ** np.arange(len(matrix)))[:, None]


@functools.lru_cache(maxsize=256)
def restricted_interpolant(nodes: tuple[float, ...], fraction: float) -> np.ndarray:
    return restrict(interpolant(nodes)[0], fraction)


def growing_nodes(count: int, ratio: float) -> tuple[float, ...]:
    """The past nodes, in units of the coming step, when every step is `ratio` times the one before."""
    return (0.0, *(-np.cumsum(float(ratio) ** -np.arange(1.0, count))).tolist())


@functools.cache
def lobatto_nodes(count: int) -> tuple[float, ...]:
    """Chebyshev-Lobatto points on [0, 1]."""
    return tuple((np.sin(np.linspace(0, np.pi / 2, count)) ** 2).tolist())


class Corrections(NamedTuple):
    """What a value at θ = 1 adds to up to three interpolants: a polynomial times a divided difference, in each row."""

    polynomials: np.ndarray  # As the Pⱼ.
    differences: np.ndarray  # The weights of the new value, and then of those at the nodes.


def corrections(nodes: tuple[float, ...], orders: list[int]) -> Corrections:
    """For each order, Newton's next term for the interpolant at that many of the nodes."""
    rows = np.zeros((2, 3, max(orders) + 1))
    _expand_corrections(np.array((1.0, *nodes)), np.array(orders), rows)
    return Corrections(rows[0], rows[1])


@Kernel
def _expand_corrections(nodes: np.ndarray, orders: np.ndarray, rows: np.ndarray) -> None:
    for row in range(len(orders)):
        count = orders[row] + 1
        rows[0, row, 0] = 1.0
        for m in range(1, count):
            for j in range(m, 0, -1):
                rows[0, row, j] = j * rows[0, row, j - 1] - nodes[m] * rows[0, row, j]
            rows[0, row, 0] *= -nodes[m]
        for i in range(count):
            product = 1.0
            for m in range(count):
                if m != i:
                    product *= nodes[i] - nodes[m]
            rows[1, row, i] = 1 / product
