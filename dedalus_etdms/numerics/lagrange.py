"""Polynomial interpolation in the form that the φ functions integrate: P(θ) = Σⱼ Pⱼ θʲ/j!."""

from __future__ import annotations

import functools
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from ..jit.kernels import Kernel, uint


class Interpolant(NamedTuple):
    """The polynomial through values at some nodes."""

    taylor: np.ndarray  # The matrix that takes the values to the Pⱼ.
    amplification: float  # The largest factor by which noise in the values is amplified at θ = 1.


@functools.lru_cache(maxsize=512)
def interpolant(nodes: tuple[float, ...]) -> Interpolant:
    """Equal nodes give the same matrix object, which lets propagators recognize a repeated step."""
    matrix = np.empty((len(nodes), len(nodes)))
    return Interpolant(matrix, _expand_basis(np.array(nodes), matrix))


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


def growing_nodes(count: int, ratio: float) -> tuple[float, ...]:
    """The past nodes, in units of the coming step, when every step is `ratio` times the one before."""
    return (0.0, *(-np.cumsum(float(ratio) ** -np.arange(1.0, count))).tolist())


def lobatto_nodes(count: int) -> tuple[float, ...]:
    """Chebyshev-Lobatto points on [0, 1]."""
    return tuple((np.sin(np.linspace(0, np.pi / 2, count)) ** 2).tolist())


class Corrections:
    """The term that one more value, at θ = 1, would add to an interpolant: a polynomial times a divided difference.

    Each of the three rows is for an interpolant of another order.
    """

    def __init__(self, highest_order: int) -> None:
        #: The polynomial's Pⱼ, and the divided difference's weights, with the new value's first. Both are padded with zeros.
        self.polynomials, self.differences = np.zeros((2, 3, highest_order + 1))
        self._nodes = np.ones(highest_order + 1)
        self._latest: tuple[tuple[float, ...], int, int, int] | None = None
        self._expand = _expand_corrections.bind(self._nodes, self.polynomials, self.differences, then=(0, 0, 0))

    def update(self, nodes: tuple[float, ...], first: int, second: int = 0, third: int = 0) -> None:
        """Newton's next term for the interpolants of these orders. An order of 0 leaves its row empty."""
        if (nodes, first, second, third) != self._latest:
            self._latest = None
            self._nodes[1 : len(nodes) + 1] = nodes
            self._expand(first, second, third)
            self._latest = nodes, first, second, third


@Kernel
def _expand_corrections(
    nodes: np.ndarray, polynomials: np.ndarray, differences: np.ndarray, first: int, second: int, third: int
) -> None:
    for row, order in enumerate((first, second, third)):
        for j in range(len(nodes)):
            polynomials[row, j] = differences[row, j] = 0.0
        polynomials[row, 0] = 1.0
        for m in range(1, order + 1):
            for j in range(m, 0, -1):
                polynomials[row, j] = j * polynomials[row, j - 1] - nodes[m] * polynomials[row, j]
            polynomials[row, 0] *= -nodes[m]
        for i in range(order + 1 if order else 0):
            product = 1.0
            for m in range(order + 1):
                if m != i:
                    product *= nodes[i] - nodes[m]
            differences[row, i] = 1 / product


def value_weights(nodes: tuple[float, ...], point: float) -> np.ndarray:
    """The weights of values at the nodes in their interpolant at the point."""
    return np.array(
        [prod([(point - other) / (node - other) for other in nodes if other != node]) for node in nodes], float
    )


def slope_weights(nodes: tuple[float, ...]) -> np.ndarray:
    """The weights of values at the nodes in their interpolant's derivative at θ = 1."""
    return np.array([1 / factorial(j) for j in range(len(nodes) - 1)]) @ interpolant(nodes).taylor[1:]


@Kernel
def combine(weights: np.ndarray, slots: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """out[row] = Σᵢ weights[row, i] vectors[slots[i]], in pieces that stay in the processor's cache."""
    size = uint(out.shape[1])
    for start in range(uint(0), size, uint(512)):
        stop = min(start + uint(512), size)
        for row in range(len(weights)):
            total = out[row]
            for i in range(start, stop):
                total[i] = 0.0
            for j in range(len(slots)):
                weight, vector = weights[row, j], vectors[slots[j]]
                for i in range(start, stop):
                    total[i] += weight * vector[i]
