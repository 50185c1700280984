"""Error control: makes trials until `decide` accepts one, and consults the parts that this run has."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np

from ...errors import StepSizeError
from ..integrator import Integrator
from ..methods import Corrector, Method, Multistep
from ..records import Part
from ..step import Step
from ..tolerance import Tolerance
from .base import Controller
from .changes import Changes
from .decision import Limits, Plan, Trial, decide, on_lattice
from .energy_guard import EnergyGuard
from .jumps import Jumps
from .scales import first_size, relax, round_off_of, size_ahead
from .slow_modes import SlowModeCheck
from .subdivision import ControllerFactory, Subdivision
from .switching import Switch
from .tally import Limit, Window, Windows

_LARGEST_GROWTH, _FEWEST_SIZES_PER_OCTAVE = 1.5, 8
#: A change of a parameter by this part of the tolerance is no jump.
_NEGLIGIBLE = 0.01
#: The steps in a window, over which progress is measured.
_EXPLICIT_WINDOW, _IMPLICIT_WINDOW = 16, 8


class ProgressObserver(Protocol):
    """Sees how a controller gets on, and steers nothing."""

    parts: Mapping[str, Part]

    def note_restart(self) -> None: ...

    def note_rejection(self, step: Step, energy_rose: bool) -> None: ...

    def review(self, step: Step, window: Window, limit: Limit) -> None: ...

    def note_first_implicit_phase(self, step: Step) -> None: ...


def controller_for_parts(tolerance: Tolerance) -> ControllerFactory:
    """Error control inside a step that is subdivided."""
    return lambda integrator, first, longest: ErrorControl(integrator, tolerance, initial_dt=first, max_dt=longest)


class ErrorControl(Controller):
    """Keeps each step's error within the tolerance and, with a guard, the energy from rising.

    `implicit` is True or False to fix the kind of step, and None to choose it by cost.
    """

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
        implicit: bool | None = None,
        guard: EnergyGuard | None = None,
        stops: Sequence[float] = (),
        final_time: Callable[[], float] = lambda: math.inf,
        has_parameters: bool = False,
        observer: ProgressObserver | None = None,
    ) -> None:
        equation, method = integrator.equation, integrator.method
        self._damping = damping = equation.damping
        super().__init__(integrator, min_dt, max_dt, Plan(initial_dt or 0.0, opening=not (initial_dt or damping)))
        self._tolerance, self._guard, self._observer, self._final_time = tolerance, guard, observer, final_time
        self.negligible, self._vary_order = _NEGLIGIBLE * tolerance.rtol, vary_order
        growth = float(min(_LARGEST_GROWTH, damping.max_ratio) if damping else _LARGEST_GROWTH)
        self._limits = Limits(growth, max(_FEWEST_SIZES_PER_OCTAVE, math.ceil(2 / math.log2(growth))))
        self._decide = decide.variants(self._limits)

        self._explicit = Multistep(equation, method.order) if method.implicit else method
        self._corrector, self._windows = Corrector(equation, method.order, tolerance), Windows()
        self._switch = Switch(integrator, self._corrector, tolerance) if implicit is None else None
        self._always_implicit = bool(implicit)
        # The regularization slows modes down on purpose, and has an error estimate of its own.
        self._slow_modes = None if damping else SlowModeCheck(integrator, tolerance)
        self._jumps = self._changes = None
        if equation.right_side.depends_on_time or has_parameters:
            self._jumps = Jumps(integrator, stops, final_time)
            self._changes = Changes(integrator, tolerance, self._jumps, final_time, has_parameters)
        optional: dict[str, Part | None] = {"guard": guard, "switch": self._switch, "slow_modes": self._slow_modes}
        optional |= {"jumps": self._jumps, "changes": self._changes}
        self.parts |= {"tolerance": tolerance, "corrector": self._corrector, "window": self._windows}
        self.parts |= {name: part for name, part in optional.items() if part}
        self.parts |= observer.parts if observer else {}

    def size_of_edit(self, change: np.ndarray) -> float:
        return self._tolerance.ratio(change, self._integrator.state)

    @property
    def _method(self) -> Method:
        implicit = self._switch.memory.implicit if self._switch else self._always_implicit
        return self._corrector if implicit else self._explicit

    def _find_step(self, stop: float) -> Step:
        if self._integrator.past.memory.last_step is None:
            self._tolerance.forget()
            if self._observer:
                self._observer.note_restart()
        try:
            size = self.memory.size or self._first_size(stop)
            if self._changes:
                size = self._bounded(min(size, self._changes.longest_unseen()))
                if (longest := self._changes.longest_step(size, self.memory.order)) < size:
                    size = on_lattice(self._limits, longest)
            return self._try_sizes(self._bounded(size), stop)
        finally:
            if self._jumps:
                self._jumps.release()

    def _first_size(self, stop: float) -> float:
        integrator, end = self._integrator, self._final_time()
        duration = (end if end > integrator.time else stop) - integrator.time
        if self._jumps:
            self._jumps.confine(stop)
        self.remember(size=on_lattice(self._limits, first_size(integrator, duration)))
        self._tolerance.expect(size_ahead(integrator, duration))
        return self.memory.size

    def _try_sizes(self, size: float, stop: float) -> Step:
        integrator, tolerance, jumps, failures = self._integrator, self._tolerance, self._jumps, 0
        while True:
            step = self._trial(*self._approach(size, jumps.target(stop) if jumps else stop))
            if (measured := tolerance.memory.round_off_size) and not 0.25 < step.size / measured < 2:
                tolerance.set_round_off(round_off_of(integrator, step), step.size)
            energy_rose = self._assess(step)
            at_minimum = size <= self.min_dt or step.size <= self.min_dt
            accepted, self._sequel = self._decision(step, size, energy_rose, forced=at_minimum and not energy_rose)
            if at_minimum and step.error > 1 and not energy_rose:
                self._accept_at_minimum(step)
            if accepted:
                return step
            self._count_rejection(step, energy_rose, at_minimum)
            self.memory, failures = self._sequel, failures + (step.error > 1)
            # If two shorter steps have not helped, the cause may be a jump in F, or round-off. A jump just before the
            # stop fails only the trial that reaches the stop, so that one is searched at once.
            futile = failures % 8 == 2 and step.error > 1
            if (
                jumps
                and (futile or (failures == 1 and step.error > 1 and step.end_time == stop))
                and jumps.search(step)
            ):
                self.remember(size=size)
            elif futile:
                relax(integrator, tolerance, step)
            size = self._bounded(self.memory.size)

    def _trial(self, size: float, end_time: float) -> Step:
        method, integrator = self._method, self._integrator
        order = min(self.memory.order, method.order) if self._vary_order and method.varies_order else None
        # The theorem covers none of the one-step methods, and at the start of a run the order climbs from 1.
        stand_in = self._explicit if integrator.memory.last_size and not self._damping else None
        if self._jumps:
            self._jumps.confine(end_time)
        return self._ending_at(end_time, integrator.propose(size, order, method, stand_in))

    def _assess(self, step: Step) -> bool:
        """Have the errors estimated for the order in use and its neighbours. Tell whether the energy rose."""
        order, lower, higher = step.order, 0, 0
        if self._vary_order and step.highest_estimate:
            lower = order - 1
            higher = order + 1 if self.memory.steps_at_order >= order < step.highest_estimate else 0
        self._integrator.assess(step, self._tolerance, (order, lower, higher))
        if self._slow_modes and self._slow_modes.memory.caution > 1 and not step.implicit:
            self._slow_modes.raise_errors(step)
        if self._damping:
            self._count_regularization(step, fixed_tau=self._damping.tau is not None)
        return self._guard is not None and math.isfinite(step.error) and not self._guard.allows(step)

    def _decision(self, step: Step, intended_size: float, energy_rose: bool, forced: bool) -> tuple[bool, Plan]:
        errors = step.error, step.lower_error, step.higher_error, step.excess_power
        trial = Trial(step.size, step.order, *errors, energy_rose, intended_size)
        return self._decide[None](self.memory, trial, forced)

    def _count_rejection(self, step: Step, energy_rose: bool, at_minimum: bool) -> None:
        for_energy = energy_rose and (step.error <= 1 or at_minimum)
        self.tally.count_rejection(for_energy)
        self._windows.add_rejection(step)
        if self._observer:
            self._observer.note_rejection(step, energy_rose)
        if self._guard and for_energy:
            exhausted = at_minimum and math.isnan(step.lower_error)
            self._guard.note_rejection(step, exhausted or step.size < 8 * math.ulp(step.end_time))

    def _accept_at_minimum(self, step: Step) -> None:
        if step.finite and not step.converged:
            raise StepSizeError(
                f"At t = {step.start_time:g} the implicit step does not converge at min_dt = {self.min_dt:g}. "
                "Lower min_dt."
            )
        super()._accept_at_minimum(step)

    def _check(self, size: float) -> tuple[Step, bool]:
        integrator = self._integrator
        try:
            step = self._trial(size, integrator.time + size)
            if not step.converged:
                parts = Subdivision(integrator.equation, self._method.order, controller_for_parts(self._tolerance))
                step = integrator.propose(size, None, parts)
            energy_rose = self._assess(step)
        finally:
            if self._jumps:
                self._jumps.release()
        _, self._sequel = self._decision(step, min(self.memory.size, self.max_dt), energy_rose, forced=True)
        return step, energy_rose

    def _count_regularization(self, step: Step, fixed_tau: bool) -> None:
        if not fixed_tau:
            step.error += step.regularization_error
        elif step.regularization_error > 1 >= step.error:
            self._warn_once(
                "tau",
                f"With a fixed tau the regularization errs by {step.regularization_error:.3g} times the tolerance in one "
                "step, and smaller steps cannot help. Leave tau out, or lower it.",
            )

    def observe(self, step: Step) -> None:
        length = _IMPLICIT_WINDOW if self._method.implicit else _EXPLICIT_WINDOW
        super().observe(step)
        if self._guard:
            self._guard.observe(step)
        if self._changes:
            self._changes.observe(step)
        if window := self._windows.add(step, length):
            self._review(step, window)

    def _review(self, step: Step, window: Window) -> None:
        if self._slow_modes and not step.implicit:
            self._slow_modes.check(step)
        if self._observer:
            self._observer.review(step, window, self._limit(step, window))
        if self._switch:
            self._review_kind(step, window, self._switch)

    def _limit(self, step: Step, window: Window) -> Limit:
        """Where accuracy is the limit the highest order wins, and where stability is, a lower one."""
        if step.size >= self.max_dt or 2 * step.size < self.memory.size / _LARGEST_GROWTH:
            return Limit.USER
        highest, varies = self._method.order, self._vary_order and self._method.varies_order
        at_highest = varies and highest > 2 and window.orders > (highest - 0.5) * window.steps
        return Limit.ACCURACY if self._damping or at_highest else Limit.STABILITY

    def _review_kind(self, step: Step, window: Window, switch: Switch) -> None:
        if not switch.memory.implicit:
            if switch.turns_implicit(step, window):
                self.remember(order=1, steps_at_order=0)
                if self._observer and not self.tally.memory.implicit_steps:
                    self._observer.note_first_implicit_phase(step)
        elif stable_size := switch.turns_explicit(window):
            self.remember(size=on_lattice(self._limits, min(self.memory.size, stable_size)), steps_at_order=0)

    def _bounded(self, size: float) -> float:
        size = max(min(size, self.max_dt, 1e100), self.min_dt)
        if damping := self._damping:
            previous = self._integrator.past.memory.last_step
            if previous and size > damping.max_ratio * previous:
                size = on_lattice(self._limits, damping.max_ratio * previous * (1 - 1e-6))
            size = min(size, damping.tau or math.inf)
        return size
