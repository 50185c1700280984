"""Applying a regularization to a run, and warning when the run leaves what its energy guarantee covers."""

from __future__ import annotations

import math

from ..adapter.symbolic.notation import notation
from ..adapter.symbolic.scalars import excess_over
from ..adapter.types import Expression
from ..propagators import DampingOperator
from ..stepping.equation import Damping
from ..stepping.integrator import Integrator
from ..stepping.step import Step
from .regularization import DupontDouglas, hypothesis_of

_EXCESS = "excess over the bound"
_SLACK = 1 + 1e-9


def damping_of(regularization: DupontDouglas, order: int) -> tuple[Damping, DampingOperator]:
    """The two factors of the term Aτᵏ 𝓛ᵖ at this order."""
    damping = Damping(regularization.coefficient(order), order, regularization.max_ratio, regularization.tau)
    return damping, DampingOperator(regularization.epsilon, regularization.power(order))


def bound_scalars(regularization: DupontDouglas | None) -> dict[str, Expression]:
    """What the right side must compute for `GuaranteeWatch`."""
    return {_EXCESS: excess_over(*regularization.bound)} if regularization and regularization.bound else {}


class GuaranteeWatch:
    """Warns once about a step that the theorem does not cover, and once about a state past the user's bound."""

    def __init__(self, regularization: DupontDouglas, integrator: Integrator) -> None:
        self._regularization, self._integrator, self._ranks = regularization, integrator, integrator.equation.ranks
        # A user who gives A was promised nothing.
        self._watches_steps, self._bound = regularization.A is None, regularization.bound

    def observe(self, step: Step) -> None:
        if self._watches_steps and (reason := self._why_uncovered(step)):
            self._watches_steps = False
            self._ranks.warn(f"The energy guarantee does not cover the step at t = {step.start_time:g}: {reason}.")
        if self._bound and self._integrator.memory.scalars[_EXCESS] > 0:
            (expression, limit), self._bound = self._bound, None
            self._ranks.warn(
                f"At t = {step.start_time:g} the size of {notation(expression)} is past its bound of {limit:g}, so the "
                "energy guarantee does not cover this run. Raise the bound, and with it lipschitz."
            )

    def _why_uncovered(self, step: Step) -> str | None:
        given, previous = self._regularization, self._integrator.past.memory.last_step
        if given.p is not None and not math.isclose(given.p, hypothesis_of(given).power(step.order)):
            return f"p = {given.p:g} is not the theorem's. Leave p out"
        if given.tau is not None and step.size > given.tau * _SLACK:
            return f"a step of {step.size:g} passes tau = {given.tau:g}. Raise tau, or take smaller steps"
        if step.order > 1 and previous is not None and step.size > previous * given.max_ratio * _SLACK:
            return (
                f"the step grew by {step.size / previous:.4g}, past max_ratio = {given.max_ratio:g}. "
                "Raise max_ratio, or let the steps grow more slowly"
            )
        return None
