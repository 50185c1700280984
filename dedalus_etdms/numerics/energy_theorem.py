"""The constants of Chen, Fu, Wang and Wang's energy theorem."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from .lagrange import growing_nodes


class TheoremConstants(NamedTuple):
    """The paper's A, C₃ and C₄, and its sums C̄₀ … C̄ₖ₋₁."""

    A: float
    C3: float
    C4: float
    sums: tuple[float, ...]


def extrapolation_constants(nodes: tuple[float, ...]) -> np.ndarray:
    """Cⱼ*, the root mean square over the step of 1 − Σ_{i<j} ℓᵢ, for past nodes in units of that step."""
    roots, weights = np.polynomial.legendre.leggauss(len(nodes))
    points = (roots + 1) / 2
    basis = np.ones((len(nodes), len(points)))
    for i, node in enumerate(nodes):
        for other in nodes[:i] + nodes[i + 1 :]:
            basis[i] *= (points - other) / (node - other)
    remainders = 1 - (np.cumsum(basis, axis=0) - basis)
    return np.sqrt(remainders**2 @ weights / 2)


@functools.lru_cache(maxsize=64)
def theorem_constants(
    order: int, lipschitz: float, beta: float, gamma: float, ratio: float, fixed_tau: bool
) -> TheoremConstants:
    """The smallest A that the proof allows, with the constants that go with it. docs/theorem.md derives them."""
    stars = extrapolation_constants(growing_nodes(order, ratio))
    if beta < gamma and not fixed_tau:
        stars *= ratio ** (np.arange(order) * (0.5 - beta / (beta + gamma)))
    sums = tuple(np.cumsum(stars[::-1])[::-1].tolist())
    budget = 1 / (lipschitz * sums[0])  # The proof needs C₁ + C₃ ≤ budget, and takes A = (C₂ + C₄)/budget.

    if beta == gamma:
        A = (1 / budget / order) ** order * (order - 1) ** (order - 1)
        return TheoremConstants(A, budget / 2, A * budget / 2, sums)
    if order == 1:
        raise ValueError(
            f"The theorem needs p ≥ max(beta, gamma), but order 1 has p = {(beta + gamma) / 2:g}. "
            "Use a higher order, or give both A and p."
        )
    power = (beta + gamma) * order / 2
    b, g = min(1, beta / power), min(1, gamma / power)
    if b == 0 or g == 0:
        # The paper gives the factor without derivatives the constant 1/2. For a large C_L that exceeds the budget, so
        # take less.
        plain = min(0.5, budget / (2 - b - g))
        partner = _young(2 * plain * (budget - plain), b + g) / (2 * plain)
        C3, C4 = (budget - plain, partner) if b == 0 else (plain, 0.0)
        return TheoremConstants(partner / budget, C3, C4, sums)

    def log_total(share: float) -> float:
        return float(np.logaddexp(_log_young((1 - share) * budget, b), _log_young(share * budget, g)))

    from scipy.optimize import minimize_scalar  # Its import would add 0.1 s to every run.

    best = minimize_scalar(log_total, bounds=(0, 1), method="bounded", options={"xatol": 1e-12})
    C3 = float(best.x) * budget
    return TheoremConstants(math.exp(best.fun) / budget, C3, _young(C3, g), sums)


def _young(small: float, exponent: float) -> float:
    """The least C with x^exponent / 2 ≤ small + C x for all x > 0."""
    return math.exp(_log_young(small, exponent))


def _log_young(small: float, exponent: float) -> float:
    if exponent == 1:
        return math.log(0.5)
    return math.log(exponent / 2) - (1 - exponent) / exponent * math.log(2 * small / (1 - exponent))
