"""Error control: the first step, every later step, and the order."""

from __future__ import annotations

import math

from ..integrator import Integrator
from ..saving import StateDict
from ..step import Step
from ..tolerance import Tolerance
from .base import TrialController
from .energy_guard import EnergyGuard

_SAFETY, _GROWTH = 0.8, 1.5
#: Growing from a small first step costs a few dozen steps, and keeps down the errors that instabilities amplify most.
_FIRST_TRIAL = 1e-6


def _factor(step: Step, order: int) -> float:
    """By how much the step could change at this order."""
    return _SAFETY * max(step.errors[order], 1e-30) ** (-1 / (order + 1))


class ErrorControl(TrialController):
    """Keeps each step's error within the tolerance and, with a guard, the energy from rising."""

    checkpoint_key = "adaptive"

    def __init__(
        self,
        integrator: Integrator,
        tolerance: Tolerance,
        *,
        initial_dt: float | None = None,
        min_dt: float = 0,
        max_dt: float = math.inf,
        vary_order: bool = True,
        guard: EnergyGuard | None = None,
    ) -> None:
        super().__init__(integrator, min_dt, max_dt)
        self.energy_rejections = 0
        self._tolerance, self._varies, self._guard = tolerance, vary_order, guard
        self._damping = integrator.equation.damping
        self._growth = min(_GROWTH, self._damping.max_ratio) if self._damping else _GROWTH
        self._sizes_per_octave = max(8, math.ceil(2 / math.log2(self._growth)))
        self._next_size = initial_dt
        self._order, self._steps_at_order = 1, 0
        #: The size that was accepted, before a stop shortened the step.
        self._planned: float | None = None
        self._may_grow = True
        self._warned_about_tau = False

    def _find_step(self, stop: float) -> Step:
        size = self._bounded(self._next_size or self._rounded(max(_FIRST_TRIAL, 1e3 * math.ulp(self._integrator.time))))
        if self._next_size is None:
            self._integrator.equation.propagator.prepare(
                30 * size
            )  # One set-up should outlast the first steps' growth.
        while True:
            step = self._propose(size, stop, self._order if self._varies else None)
            energy_rose = self._assess(step)
            error, at_minimum = step.errors[step.order], min(size, step.size) <= self.min_dt
            if error <= 1 and not energy_rose:
                break
            if at_minimum and not energy_rose:
                self._accept_at_minimum(step, error)
                break
            size = self._bounded(self._rounded(step.size * self._reject(step, energy_rose, at_minimum)))
        self._planned = self._next_size = size
        return step

    def _reject(self, step: Step, energy_rose: bool, at_minimum: bool) -> float:
        """Count a rejection, lower the order if that helps, and return the factor for the step."""
        self.rejected += 1
        self._may_grow = False
        order, error = step.order, step.errors[step.order]
        factor = min(max(_factor(step, order), 0.2), 0.9)
        if self._varies and order > 1 and (energy_rose or step.errors[order - 1] <= error):
            self._order, self._steps_at_order = order - 1, 0
        if self._guard and energy_rose:
            if error <= 1 or at_minimum:
                self.energy_rejections += 1
                exhausted = at_minimum and not (self._varies and order > 1)
                self._guard.note_rejection(step, exhausted or step.size < 8 * math.ulp(step.end_time))
            factor = min(factor, 0.5)
        return factor

    def _check(self, size: float) -> tuple[Step, str | None]:
        step = self._integrator.propose(size, self._order if self._varies else None)
        energy_rose = self._assess(step)
        if (error := step.errors[step.order]) > 1:
            self._planned = None
            return step, f"fails the tolerance by a factor of {error:.3g}"
        return step, "raises the energy" if energy_rose else None

    def _assess(self, step: Step) -> bool:
        """Have the errors estimated for the order in use and its neighbours. Tell whether the energy rose."""
        order = step.order
        orders = [order]
        if self._varies:
            if order > 1:
                orders.append(order - 1)
            if self._steps_at_order >= order and step.highest_estimate > order:
                orders.append(order + 1)
        self._integrator.assess(step, self._tolerance, orders)
        if self._damping and self._damping.tau is None:
            step.errors[order] += step.regularization_error
        elif step.regularization_error > 1 >= step.errors[order] and not self._warned_about_tau:
            self._warned_about_tau = True
            self._ranks.warn(
                f"With a fixed tau the regularization errs by {step.regularization_error:.3g} times the tolerance in one "
                "step, and smaller steps cannot help. Leave tau out, or lower it."
            )
        return self._guard is not None and math.isfinite(step.errors[order]) and not self._guard.allows(step)

    def observe(self, step: Step) -> None:
        """Plan the next step, at the order that allows the longest one."""
        super().observe(step)
        if self._guard:
            self._guard.observe(step)
        best, factor, size = step.order, -1.0, step.size
        for order in step.errors:
            if (candidate := _factor(step, order)) > factor:
                best, factor = order, candidate
        wanted = size * max(factor, 0.2)
        planned = max(size, self._planned or 0)
        if size < planned / 2 and step.errors[step.order] <= 1:
            # A step that a stop cut this short says little about the next. Go on as planned, as far as the past reaches.
            wanted = min(planned, self._growth * max([size, *self._integrator.past.gaps[:1]]))
        self._steps_at_order = self._steps_at_order + 1 if best == step.order else 0
        self._order = best
        self._next_size = self._rounded(min(wanted, planned * (self._growth if self._may_grow else 1)))
        self._planned, self._may_grow = None, True

    def _rounded(self, size: float) -> float:
        """Round down to a lattice. Then round-off cannot change a step, and its weights can be used again."""
        return 2.0 ** (math.floor(math.log2(size) * self._sizes_per_octave + 1e-6) / self._sizes_per_octave)

    def _bounded(self, size: float) -> float:
        size = max(min(size, self.max_dt, 1e100), self.min_dt)
        if damping := self._damping:
            previous = self._integrator.past.last_step
            if previous and size > damping.max_ratio * previous:
                size = self._rounded(damping.max_ratio * previous * (1 - 1e-6))
            size = min(size, damping.tau or math.inf)
        return size

    def state_dict(self) -> StateDict:
        return {
            **super().state_dict(),
            "energy_rejections": self.energy_rejections,
            "order": self._order,
            "steps_at_order": self._steps_at_order,
            "may_grow": self._may_grow,
            "warned_about_tau": self._warned_about_tau,
            "guard": self._guard and self._guard.state_dict(),
        }

    def load_state_dict(self, saved: StateDict) -> None:
        super().load_state_dict(saved)
        self.energy_rejections = saved["energy_rejections"]
        self._order, self._steps_at_order = min(saved["order"], self._integrator.method.order), saved["steps_at_order"]
        self._may_grow, self._warned_about_tau = saved["may_grow"], saved["warned_about_tau"]
        if self._guard and saved["guard"]:
            self._guard.load_state_dict(saved["guard"])
