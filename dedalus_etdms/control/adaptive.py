"""Error control: the first step, every later step, and the order."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ..adapter.scalars import require_scalar
from ..errors import require_number, require_positive
from ..timestepper import Proposal
from .controller import Controller
from .energy_guard import EnergyGuard
from .estimates import DEFAULT_ATOL, ErrorEstimator

_SAFETY, _GROWTH = 0.8, 1.5
#: Growing from a small first step costs a few dozen steps, and keeps down the errors that instabilities amplify most.
_FIRST_TRIAL = 1e-6


@dataclass(slots=True)
class _Verdict:
    errors: dict[int, float]  # By order, in units of the tolerance.
    error: float  # Of the order in use.
    energy_rose: bool

    def factor(self, order: int) -> float:
        """By how much the step could change at this order."""
        return _SAFETY * max(self.errors[order], 1e-30) ** (-1 / (order + 1))


class Adaptive(Controller):
    """Chooses steps that keep the local error within a tolerance. Use it like Dedalus's CFL.

    For each variable with a time derivative, RMS(error) ≤ atol + rtol RMS(u − mean u), and the mean is controlled apart.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with an ETDMS scheme, whose order is the highest that is used.
    rtol : float
    atol : float, or dict by variable or name
    initial_dt : float, optional
        The first trial. By default the steps start at 1e-6, or as far below as the error demands, and grow.
    min_dt, max_dt : float
        Set `max_dt` below the length of any pulse in the forcing: a step sees F only at its two ends.
    energy : Dedalus expression or GradientFlow, optional
        No accepted step raises this beyond round-off.
    stops : sequence of float
        Times to land on, besides `solver.stop_sim_time` and the handlers' `sim_dt`.
    vary_order : bool, optional
        By default the order varies unless the scheme is regularized.

    Attributes
    ----------
    energy_rejections : int
        The rejected trials that were accurate enough but raised the energy.
    """

    _SAVED = (*Controller._SAVED, "energy_rejections", "_order", "_steps_at_order", "_may_grow", "_warned_about_tau")

    def __init__(
        self,
        solver: Any,
        *,
        rtol: float = 1e-4,
        atol: Any = DEFAULT_ATOL,
        initial_dt: float | None = None,
        min_dt: float = 0,
        max_dt: float = math.inf,
        energy: Any = None,
        stops: Iterable[float] = (),
        vary_order: bool | None = None,
    ) -> None:
        super().__init__(solver, min_dt, max_dt, stops)
        stepper = self._stepper
        regularization = stepper.regularization
        if vary_order not in (None, True, False):
            raise ValueError(f"vary_order must be True, False or None, not {vary_order!r}.")
        if regularization and vary_order:
            raise ValueError("vary_order=True does not go with regularization, whose A and p belong to one order.")
        if regularization and regularization.max_ratio == 1:
            raise ValueError("With max_ratio = 1 no step could grow. Give DupontDouglas a larger one, such as 1.25.")
        self._varies = not regularization if vary_order is None else vary_order
        self._estimate = ErrorEstimator(stepper, require_number("rtol", rtol, 0), atol)
        if not rtol and atol == 0:
            raise ValueError("rtol and atol must not both be 0.")
        self._next_step = None if initial_dt is None else require_positive("initial_dt", initial_dt)
        self._growth = min(_GROWTH, regularization.max_ratio) if regularization else _GROWTH
        self._steps_per_octave = max(8, math.ceil(2 / math.log2(self._growth)))
        self._order, self._steps_at_order = 1, 0
        self.energy_rejections = 0
        self._warned_about_tau = False
        self._verdict = _Verdict({}, 0.0, False)
        self._planned: float | None = None  # The accepted step, before a stop shortened it.
        self._may_grow = True
        self._energy, self._guard = None, None
        if energy is not None:
            self._energy = require_scalar("energy", getattr(energy, "energy", energy), solver.dist)
            self._guard = EnergyGuard(stepper)
        self._attach()

    def _attach(self) -> None:
        if self._energy is not None:
            self._stepper.evaluate_with_right_side([self._energy])
        super()._attach()

    def _memento(self) -> dict[str, Any]:
        return {**super()._memento(), "guard": self._guard and self._guard.memento()}

    def _recall(self, saved: dict[str, Any]) -> None:
        super()._recall(saved)
        self._order = min(self._order, self._stepper.order)
        if self._guard and saved["guard"]:
            self._guard.recall(saved["guard"])

    def _find_step(self, stop: float) -> Proposal:
        step = self._bounded(self._next_step or self._rounded(max(_FIRST_TRIAL, 1e3 * math.ulp(self._stepper.time))))
        if self._next_step is None:
            self._stepper.propagator.prepare(30 * step)  # One set-up should outlast the first steps' growth.
        while True:
            proposal = self._propose(step, stop, self._order if self._varies else None)
            verdict = self._verdict = self._judge(proposal)
            at_minimum = min(step, proposal.step) <= self.min_dt
            if verdict.error <= 1 and not verdict.energy_rose:
                break
            if at_minimum and not verdict.energy_rose:
                self._accept_at_minimum(proposal, verdict.error)
                break
            step = self._bounded(self._rounded(proposal.step * self._reject(proposal, verdict, at_minimum)))
        self._planned = self._next_step = step
        return proposal

    def _reject(self, proposal: Proposal, verdict: _Verdict, at_minimum: bool) -> float:
        """Count a rejection, lower the order if that helps, and return the factor for the step."""
        self.rejected += 1
        self._may_grow = False
        order = proposal.order
        factor = min(max(verdict.factor(order), 0.2), 0.9)
        if self._varies and order > 1 and (verdict.energy_rose or verdict.errors[order - 1] <= verdict.error):
            self._order, self._steps_at_order = order - 1, 0
        if self._guard and verdict.energy_rose:
            if verdict.error <= 1 or at_minimum:
                self.energy_rejections += 1
                exhausted = at_minimum and not (self._varies and order > 1)
                self._guard.note_rejection(proposal, exhausted or proposal.step < 8 * math.ulp(proposal.end_time))
            factor = min(factor, 0.5)
        return factor

    def _check(self, step: float) -> tuple[Proposal, str | None]:
        proposal = self._stepper.propose(step, self._order if self._varies else None)
        verdict = self._verdict = self._judge(proposal)
        if verdict.error > 1:
            self._planned = None
            return proposal, f"fails the tolerance by a factor of {verdict.error:.3g}"
        return proposal, "raises the energy" if verdict.energy_rose else None

    def _judge(self, proposal: Proposal) -> _Verdict:
        order = proposal.order
        orders = [order]
        if self._varies:
            if order > 1:
                orders.append(order - 1)
            if self._steps_at_order >= order and len(proposal.stencil.slots) > order:
                orders.append(order + 1)
        if not proposal.finite:
            return _Verdict(dict.fromkeys(orders, math.inf), math.inf, False)
        self._stepper.evaluate_trial(proposal)
        errors, of_regularization = self._estimate(proposal, orders)
        regularization = self._stepper.regularization
        if regularization and regularization.tau is None:
            errors[0] += of_regularization
        elif of_regularization > 1 >= errors[0] and not self._warned_about_tau:
            self._warned_about_tau = True
            self._stepper.ranks.warn(
                f"With a fixed tau the regularization errs by {of_regularization:.3g} times the tolerance in one step, "
                "and smaller steps cannot help. Leave tau out, or lower it."
            )
        rose = self._guard is not None and math.isfinite(errors[0]) and not self._guard.allows(proposal)
        return _Verdict(dict(zip(orders, errors)), errors[0], rose)

    def _committed(self, proposal: Proposal) -> None:
        super()._committed(proposal)
        if self._guard:
            self._guard.note_commit(proposal)
        verdict, step = self._verdict, proposal.step
        best = max(verdict.errors, key=verdict.factor)
        wanted = step * max(verdict.factor(best), 0.2)
        planned = max(step, self._planned or 0)
        if step < planned / 2 and verdict.error <= 1:
            # A step that was cut this short says little about the next. Go on as before, within reach of the history.
            wanted = min(planned, self._growth * max([step, *self._stepper.history.gaps[:1]]))
        self._steps_at_order = self._steps_at_order + 1 if best == proposal.order else 0
        self._order = best
        self._next_step = self._rounded(min(wanted, planned * (self._growth if self._may_grow else 1)))
        self._planned, self._may_grow = None, True

    def _rounded(self, step: float) -> float:
        """Round down to a lattice. Then round-off cannot change a step, and its weights can be used again."""
        return 2.0 ** (math.floor(math.log2(step) * self._steps_per_octave + 1e-6) / self._steps_per_octave)

    def _bounded(self, step: float) -> float:
        regularization, previous = self._stepper.regularization, self._stepper.history.last_step
        step = max(min(step, self.max_dt, 1e100), self.min_dt)
        if regularization and previous and step > regularization.max_ratio * previous:
            step = self._rounded(regularization.max_ratio * previous * (1 - 1e-6))
        return min(step, regularization.tau or math.inf) if regularization else step
