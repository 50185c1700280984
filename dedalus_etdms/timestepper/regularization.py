"""The Dupont-Douglas regularization, as users state it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..adapter.types import Expression
from ..errors import require_number, require_order, require_positive
from ..numerics.energy_theorem import TheoremConstants, theorem_constants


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

    Examples
    --------
    >>> regularization = etd.DupontDouglas(epsilon=0.005, lipschitz=1, beta=0.5, gamma=0.5)
    >>> scheme = etd.ETDMS(2, regularization=regularization)
    """

    def __init__(
        self,
        *,
        epsilon: float | None = None,
        operator: Expression | str | Sequence[Expression | str] | None = None,
        lipschitz: float | None = None,
        beta: float | None = None,
        gamma: float | None = None,
        A: float | None = None,
        p: float | None = None,
        max_ratio: float = 1.25,
        tau: float | None = None,
        bound: tuple[Expression, float] | None = None,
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
            hypothesis_of(self, "Give them, or give both A and p.")

    def coefficient(self, order: int) -> float:
        """The A in use at an order.

        Parameters
        ----------
        order : int
            The scheme's order k.

        Returns
        -------
        float
            The A that was given, or else the least that the theorem allows.

        Examples
        --------
        >>> round(etd.DupontDouglas(epsilon=1, lipschitz=1, beta=0.5, gamma=0.5, max_ratio=1).coefficient(2), 3)
        0.622
        """
        require_order("order", order)
        return constants_of(self, order).A if self.A is None else self.A

    def power(self, order: int) -> float:
        """The p in use at an order.

        Parameters
        ----------
        order : int
            The scheme's order k.

        Returns
        -------
        float
            The p that was given, or else the theorem's (β + γ)k/2.

        Examples
        --------
        >>> etd.DupontDouglas(epsilon=1, lipschitz=1, beta=0.5, gamma=0.5).power(3)
        1.5
        """
        require_order("order", order)
        return hypothesis_of(self).power(order) if self.p is None else self.p


class Hypothesis(NamedTuple):
    """The Lipschitz condition on F that the theorem assumes."""

    lipschitz: float
    beta: float
    gamma: float

    def power(self, order: int) -> float:
        return (self.beta + self.gamma) * order / 2


def hypothesis_of(given: DupontDouglas, remedy: str = "The modified energy is built from them.") -> Hypothesis:
    """The user's constants, or an error that names the missing ones."""
    if given.lipschitz is None or given.beta is None or given.gamma is None:
        missing = [name for name in Hypothesis._fields if getattr(given, name) is None]
        raise ValueError(f"DupontDouglas lacks {', '.join(missing)}: no default fits every flow. {remedy}")
    if given.beta + given.gamma > 1 + 1e-12:
        raise ValueError(
            f"The theorem needs beta + gamma ≤ 1, not {given.beta:g} + {given.gamma:g}. "
            "Choose an operator of higher order, or give both A and p."
        )
    return Hypothesis(given.lipschitz, given.beta, given.gamma)


def constants_of(given: DupontDouglas, order: int) -> TheoremConstants:
    """The theorem's constants for the user's hypothesis and limits on the steps."""
    with suppress(OverflowError, ZeroDivisionError), np.errstate(all="ignore"):
        constants = theorem_constants(order, *hypothesis_of(given), given.max_ratio, given.tau is not None)
        if math.isfinite(constants.A):
            return constants
    raise ValueError(
        f"At order {order} the theorem's A is too large for a float. Lower the order or max_ratio, or give both A and p."
    )
