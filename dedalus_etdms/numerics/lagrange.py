"""Polynomial interpolation in the form that the φ functions integrate: P(θ) = Σⱼ Pⱼ θʲ/j!."""

from __future__ import annotations

import functools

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


def growing_nodes(count: int, ratio: float) -> tuple[float, ...]:
    """The past nodes, in units of the coming step, when every step is `ratio` times the one before."""
    return (0.0, *(-np.cumsum(float(ratio) ** -np.arange(1.0, count))).tolist())


def lobatto_nodes(count: int) -> np.ndarray:
    """Chebyshev-Lobatto points on [0, 1]."""
    return np.sin(np.linspace(0, np.pi / 2, count)) ** 2


@functools.lru_cache(maxsize=64)
def next_correction(nodes: tuple[float, ...]) -> np.ndarray:
    """What a value at θ = 1 adds to the interpolant at `nodes`, as a matrix that acts on that value and then theirs."""
    matrix = np.empty((len(nodes) + 1, len(nodes) + 1))
    _expand_correction(np.array((1.0, *nodes)), matrix)
    return matrix


@Kernel
def _expand_correction(nodes: np.ndarray, matrix: np.ndarray) -> None:
    """Newton's form: the divided difference over all nodes, times the product of θ − θᵢ over all but the first."""
    count = nodes.size
    product = np.zeros(count)
    product[0] = 1.0
    for m in range(1, count):
        for j in range(m, 0, -1):
            product[j] = j * product[j - 1] - nodes[m] * product[j]
        product[0] *= -nodes[m]
    for i in range(count):
        weight = 1.0
        for m in range(count):
            if m != i:
                weight /= nodes[i] - nodes[m]
        for j in range(count):
            matrix[j, i] = product[j] * weight
