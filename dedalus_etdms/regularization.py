"""The Dupont-Douglas regularization, and the constants of the energy theorem (Chen, Fu, Wang and Wang)."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from .errors import require_integer, require_number, require_positive
from .numerics.lagrange import growing_nodes


class DupontDouglas:
    """The term A τᵏ 𝓛ᵖ ∂u/∂t, which makes the scheme of order k energy stable for u′ + ε𝓛u = F(u).

    Parameters
    ----------
    epsilon : float
        The factor ε, mobility included, in the left side ε𝓛. Give this or `operator`.
    operator : Dedalus expression or str, or a list with one for each variable
        𝓛 applied to the variable, for example ``lap(lap(u))``. It must commute with the left side.
    lipschitz, beta, gamma : float
        C_L, β and γ in ‖𝓛^(−β/2) (F(u) − F(v))‖ ≤ C_L ‖𝓛^(γ/2) (u − v)‖. Required unless `A` and `p` are given.
    A, p : float, optional
        Values to use in place of the theorem's.
    max_ratio : float
        The largest growth from one step to the next that the guarantee covers. 1 gives the paper's A.
    tau : float, optional
        A fixed bound on the steps, as in the paper. By default τ is the current step.
    bound : (Dedalus expression, float), optional
        If `lipschitz` holds only while the expression's size stays within the number, a run that passes it warns.
    """

    def __init__(
        self,
        *,
        epsilon: float | None = None,
        operator: Any = None,
        lipschitz: float | None = None,
        beta: float | None = None,
        gamma: float | None = None,
        A: float | None = None,
        p: float | None = None,
        max_ratio: float = 1.25,
        tau: float | None = None,
        bound: tuple[Any, float] | None = None,
    ) -> None:
        if (epsilon is None) == (operator is None):
            raise ValueError("DupontDouglas needs exactly one of epsilon and operator.")
        self.epsilon = None if epsilon is None else require_positive("epsilon", epsilon)
        self.operator = operator
        self.lipschitz = None if lipschitz is None else require_positive("lipschitz", lipschitz)
        self.beta = None if beta is None else require_number("beta", beta, 0)
        self.gamma = None if gamma is None else require_number("gamma", gamma, 0)
        self.A = None if A is None else require_number("A", A, 0)
        self.p = None if p is None else require_number("p", p, 0)
        self.max_ratio = require_number("max_ratio", max_ratio, 1)
        self.tau = None if tau is None else require_positive("tau", tau)
        if bound is not None and not (isinstance(bound, tuple | list) and len(bound) == 2):
            raise ValueError(f"bound must be a pair of an expression and its limit, such as (u, 1.2), not {bound!r}.")
        self.bound = None if bound is None else (bound[0], require_positive("The limit in bound", bound[1]))
        if A is None or p is None:
            self._hypothesis("Give them, or give both A and p.")

    def coefficient(self, order: int) -> float:
        """The A in use at this order."""
        require_integer("order", order, 1)
        return self._theorem(order).A if self.A is None else self.A

    def power(self, order: int) -> float:
        """The p in use at this order."""
        require_integer("order", order, 1)
        if self.p is not None:
            return self.p
        _, beta, gamma = self._hypothesis()
        return (beta + gamma) * order / 2

    def _theorem(self, order: int) -> TheoremConstants:
        return theorem_constants(order, *self._hypothesis(), self.max_ratio, self.tau is not None)

    def _hypothesis(self, remedy: str = "The modified energy is built from them.") -> tuple[float, float, float]:
        if self.lipschitz is None or self.beta is None or self.gamma is None:
            missing = [name for name in ("lipschitz", "beta", "gamma") if getattr(self, name) is None]
            raise ValueError(f"DupontDouglas lacks {', '.join(missing)}: no default fits every flow. {remedy}")
        if self.beta + self.gamma > 1 + 1e-12:
            raise ValueError(
                f"The theorem needs beta + gamma ≤ 1, not {self.beta:g} + {self.gamma:g}. "
                "Choose an operator of higher order, or give both A and p."
            )
        return self.lipschitz, self.beta, self.gamma

    def _uncovered(self, order: int, step: float, previous: float | None) -> str | None:
        """Why the guarantee does not cover this step, if it was promised and does not."""
        slack = 1 + 1e-9
        if self.A is not None:
            return None
        if self.p is not None and not math.isclose(self.p, sum(self._hypothesis()[1:]) * order / 2):
            return f"p = {self.p:g} is not the theorem's. Leave p out"
        if self.tau is not None and step > self.tau * slack:
            return f"a step of {step:g} passes tau = {self.tau:g}. Raise tau, or take smaller steps"
        if order > 1 and previous is not None and step > previous * self.max_ratio * slack:
            return (
                f"the step grew by {step / previous:.4g}, past max_ratio = {self.max_ratio:g}. "
                "Raise max_ratio, or let the steps grow more slowly"
            )
        return None


class TheoremConstants(NamedTuple):
    """The paper's A, C₃ and C₄, and its sums C̄₀ … C̄ₖ₋₁."""

    A: float
    C3: float
    C4: float
    sums: tuple[float, ...]


def extrapolation_constants(nodes: tuple[float, ...]) -> np.ndarray:
    """Cⱼ*, the root mean square over the step of 1 − Σ_{i<j} ℓᵢ, for past nodes in units of that step."""
    points, weights = np.polynomial.legendre.leggauss(len(nodes))
    points = (points + 1) / 2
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
    """The smallest A that the proof allows, with the constants that go with it. docs/method.md derives them."""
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
        # The paper spends 1/2 of the budget on the factor without derivatives, which a large C_L does not leave.
        plain = min(0.5, budget / (2 - b - g))
        partner = _young(2 * plain * (budget - plain), b + g) / (2 * plain)
        C3, C4 = (budget - plain, partner) if b == 0 else (plain, 0.0)
        return TheoremConstants(partner / budget, C3, C4, sums)

    def log_total(share: float) -> float:
        return float(np.logaddexp(_log_young((1 - share) * budget, b), _log_young(share * budget, g)))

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
