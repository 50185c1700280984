"""Error control: the first step, every later step, its order, and whether it is implicit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...errors import StepSizeError
from ..diagnostics.crawl import CrawlWatch, Limit
from ..integrator import Integrator
from ..methods import Corrector, Method, Multistep
from ..methods.runge_kutta import HIGHEST_ORDER
from ..records import Checkpointed, StateDict
from ..step import Step
from ..tolerance import Tolerance
from .base import TrialController
from .energy_guard import EnergyGuard
from .jumps import Jumps
from .scales import first_size, relax, round_off_of, size_ahead
from .slow_modes import SlowModeCheck
from .subdivision import ControllerFactory, Subdivision
from .switching import Switch

_SAFETY, _GROWTH = 0.8, 1.5
#: From the tiny default start, steps grow up to this fast while they stay so many times shorter than accuracy allows.
_OPENING_GROWTH, _OPENING_MARGIN = 4.0, 8.0
#: A change of a parameter by this part of the tolerance is no jump.
_NEGLIGIBLE = 0.01


def _factor(step: Step, order: int) -> float:
    """By how much the step could change at this order."""
    return _SAFETY * max(step.errors[order], 1e-30) ** (-1 / (order + 1 - step.estimates_lower_order))


def controller_for_parts(tolerance: Tolerance) -> ControllerFactory:
    """Error control inside a step that is subdivided."""
    return lambda integrator, first, longest: ErrorControl(integrator, tolerance, initial_dt=first, max_dt=longest)


class ErrorControl(TrialController):
    """Keeps each step's error within the tolerance and, with a guard, the energy from rising.

    `implicit` is True or False to fix the kind of step, and None to choose it by cost. Only a controller that has a
    `final_time` writes to the log.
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
        final_time: Callable[[], float] | None = None,
        has_parameters: bool = False,
    ) -> None:
        super().__init__(integrator, min_dt, max_dt)
        self.energy_rejections = self.implicit_steps = 0
        equation, method = integrator.equation, integrator.method
        self._tolerance, self._vary_order, self._guard, self._damping = tolerance, vary_order, guard, equation.damping
        self._explicit = Multistep(equation, method.order) if method.implicit else method
        self._corrector = Corrector(equation, method.order, tolerance)
        self._switch = Switch(integrator, self._corrector, tolerance) if implicit is None else None
        self._use(self._corrector if implicit else self._explicit)
        # The regularization slows modes down on purpose, and has an error estimate of its own.
        self._slow_modes = None if self._damping else SlowModeCheck(integrator, tolerance)
        self._crawl = (
            CrawlWatch(integrator, tolerance, final_time, may_correct=implicit is not False) if final_time else None
        )
        self._jumps, self._final_time = Jumps(integrator, tolerance, stops, final_time, has_parameters), final_time
        self.negligible = _NEGLIGIBLE * tolerance.rtol
        self._growth = min(_GROWTH, self._damping.max_ratio) if self._damping else _GROWTH
        self._sizes_per_octave = max(8, math.ceil(2 / math.log2(self._growth)))
        self._next_size = initial_dt
        self._order, self._steps_at_order = 1, 0
        #: The size that was accepted, before a stop shortened the step.
        self._planned: float | None = None
        self._may_grow, self._opening = True, initial_dt is None and not self._damping
        self._warned_about_tau = False
        self._decision_makers = [
            self,
            self._jumps,
            self._corrector,
            *filter(None, (self._switch, self._slow_modes, guard)),
        ]

    def _deciders(self) -> Sequence[object]:
        return self._decision_makers

    def size_of_edit(self, change: np.ndarray) -> float:
        return self._tolerance.ratio(change, self._integrator.state)

    def _use(self, method: Method) -> None:
        self._method, self._varies = method, self._vary_order and method.varies_order

    def _find_step(self, stop: float) -> Step:
        try:
            return self._try_sizes(self._opening_size(stop), stop)
        finally:
            self._jumps.release()

    def _opening_size(self, stop: float) -> float:
        integrator = self._integrator
        if integrator.past.last_step is None:
            self._tolerance.forget()
        if self._next_size is None:
            end = self._final_time() if self._final_time else math.inf
            duration = (end if end > integrator.time else stop) - integrator.time
            self._jumps.confine(stop)
            self._next_size = self._rounded(first_size(integrator, duration))
            self._tolerance.expect(size_ahead(integrator, duration))
        size = self._bounded(min(self._next_size, self._jumps.longest_unseen()))
        if self._jumps.has_landed():  # F was evaluated on the near side of a stop.
            integrator.forget_present()
        if not integrator.present_is_known:
            integrator.equation.propagator.prepare(max(size, integrator.last_size))
            if (longest := self._jumps.longest_step(size, self._order)) < size:
                size = self._bounded(self._rounded(longest))
        return size

    def _confine(self, end_time: float) -> None:
        self._jumps.confine(end_time)

    def _choice(self) -> tuple[int | None, Method]:
        """The order and the method of the next trial."""
        method, known = self._method, len(self._integrator.past.gaps) + 1
        if known < method.order and self._integrator.last_size and not self._damping:
            # The past was lost to an edit or a jump. Climbing from order 1 again would never end if that recurs.
            if self._varies and (known == 1 or known < self._order):
                return None, self._explicit.without_past(min(method.order, HIGHEST_ORDER))
            if not self._varies:
                return None, self._explicit.without_past(method.order)
        return self._order if self._varies else None, method

    def _try_sizes(self, size: float, stop: float) -> Step:
        integrator, tolerance, failures = self._integrator, self._tolerance, 0
        while True:
            step = self._propose(size, self._jumps.target(stop), *self._choice())
            if tolerance.round_off_size and not 0.25 < step.size / tolerance.round_off_size < 2:
                tolerance.set_round_off(round_off_of(integrator, step), step.size)
            energy_rose = self._assess(step)
            error, at_minimum = step.errors[step.order], min(size, step.size) <= self.min_dt
            if error <= 1 and not energy_rose:
                break
            if at_minimum and step.finite and not step.converged:
                raise StepSizeError(
                    f"At t = {step.start_time:g} the implicit step does not converge at min_dt = {self.min_dt:g}. "
                    "Lower min_dt."
                )
            if at_minimum and not energy_rose:
                self._accept_at_minimum(step, error)
                break
            factor, failures = self._reject(step, energy_rose, at_minimum), failures + (error > 1)
            # If a shorter step has not helped, its length may not be the cause. A jump at the stop fails each step only once.
            futile = failures % 8 == 2 and error > 1
            if (futile or (failures == 1 and error > 1 and step.end_time == stop)) and self._jumps.search(step):
                continue
            if futile:
                relax(integrator, tolerance, step)
            size = self._bounded(self._rounded(step.size * factor))
        self._planned = self._next_size = size
        return step

    def _reject(self, step: Step, energy_rose: bool, at_minimum: bool) -> float:
        """Count a rejection, lower the order if that helps, and return the factor for the step."""
        self.rejected += 1
        self._may_grow = self._opening = False
        order, error = step.order, step.errors[step.order]
        if self._switch:
            self._switch.note_rejection(step)
        if self._crawl:
            self._crawl.note_rejection(step, energy_rose)
        if step.finite and not step.converged:
            return 0.5
        factor = min(max(_factor(step, order), 0.2), 0.9)
        if order - 1 in step.errors and (energy_rose or step.errors[order - 1] <= error):
            self._order, self._steps_at_order = order - 1, 0
        if self._guard and energy_rose:
            if error <= 1 or at_minimum:
                self.energy_rejections += 1
                exhausted = at_minimum and order - 1 not in step.errors
                self._guard.note_rejection(step, exhausted or step.size < 8 * math.ulp(step.end_time))
            factor = min(factor, 0.5)
        return factor

    def _check(self, size: float) -> tuple[Step, str | None]:
        integrator = self._integrator
        try:
            self._confine(integrator.time + size)
            step = integrator.propose(size, *self._choice())
            if not step.converged:
                parts = Subdivision(integrator.equation, self._method.order, controller_for_parts(self._tolerance))
                step = integrator.propose(size, None, parts)
            energy_rose = self._assess(step)
        finally:
            self._jumps.release()
        if (error := step.errors[step.order]) > 1:
            self._planned = None
            return step, f"fails the tolerance by a factor of {error:.3g}"
        return step, "raises the energy" if energy_rose else None

    def _assess(self, step: Step) -> bool:
        """Have the errors estimated for the order in use and its neighbours. Tell whether the energy rose."""
        order = step.order
        orders = [order]
        if self._varies and not step.estimates_lower_order:
            if order > 1:
                orders.append(order - 1)
            if self._steps_at_order >= order and step.highest_estimate > order:
                orders.append(order + 1)
        self._integrator.assess(step, self._tolerance, orders)
        if self._slow_modes and self._slow_modes.caution > 1 and not step.implicit:
            step.errors = {order: self._slow_modes.caution * error for order, error in step.errors.items()}
        if self._damping:
            self._count_regularization(step, fixed_tau=self._damping.tau is not None)
        return self._guard is not None and math.isfinite(step.errors[order]) and not self._guard.allows(step)

    def _count_regularization(self, step: Step, fixed_tau: bool) -> None:
        if not fixed_tau:
            step.errors[step.order] += step.regularization_error
        elif step.regularization_error > 1 >= step.errors[step.order] and not self._warned_about_tau:
            self._warned_about_tau = True
            self._ranks.warn(
                f"With a fixed tau the regularization errs by {step.regularization_error:.3g} times the tolerance in one "
                "step, and smaller steps cannot help. Leave tau out, or lower it."
            )

    def observe(self, step: Step) -> None:
        super().observe(step)
        self.implicit_steps += step.implicit
        if self._guard:
            self._guard.observe(step)
        limit = self._plan(step)
        self._jumps.observe(step)
        if self._slow_modes and not step.implicit:
            self._slow_modes.observe(step)
        if self._crawl:
            self._crawl.observe(step, limit)
        if self._switch:
            self._switch.observe(step, suspect=limit is Limit.STABILITY)
            if self._switch.implicit != self._method.implicit:
                self._turn(step, self._switch)

    def _plan(self, step: Step) -> Limit:
        """Choose the next step, at the order that allows the longest one. Tell what seems to have limited this one."""
        best, factor, size = step.order, -1.0, step.size
        for order in step.errors:
            if (candidate := _factor(step, order)) > factor:
                best, factor = order, candidate
        wanted = size * max(factor, 0.2)
        planned = max(size, self._planned or 0)
        cut_short = size < planned / 2 and step.errors[step.order] <= 1
        if cut_short:
            # A step that a stop cut this short says little about the next. Go on as planned, as far as the past reaches.
            wanted = min(planned, self._growth * max([size, *self._integrator.past.gaps[:1]]))
        self._steps_at_order = self._steps_at_order + 1 if best == step.order else 0
        self._order = best
        growth = self._growth if self._may_grow else 1
        if self._opening:
            self._opening = factor > _OPENING_MARGIN * growth
            growth = max(growth, min(factor / _OPENING_MARGIN, _OPENING_GROWTH))
        self._next_size = self._rounded(min(wanted, planned * growth))
        self._planned, self._may_grow = None, True
        if cut_short or size >= self.max_dt:
            return Limit.USER
        # Where accuracy is the limit a higher order wins, and where stability is, a lower one.
        highest = self._method.order
        return Limit.ACCURACY if self._damping or (self._varies and step.order == highest > 2) else Limit.STABILITY

    def _turn(self, step: Step, switch: Switch) -> None:
        """Change to the kind of step that the switch has chosen."""
        assert self._next_size
        self._use(self._corrector if switch.implicit else self._explicit)
        self._steps_at_order = 0
        if not switch.implicit:
            self._order, self._next_size = (
                min(self._order, 2),
                self._rounded(min(self._next_size, switch.explicit_size)),
            )
            return
        self._order = 1
        if self._crawl and not self.implicit_steps:
            self._ranks.inform(
                f"At t = {step.end_time:g} stability holds the explicit steps at {step.size:.3g}, so Adaptive turns to "
                "implicit ones. From here on it takes whichever kind is cheaper."
            )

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
            "implicit_steps": self.implicit_steps,
            "order": self._order,
            "steps_at_order": self._steps_at_order,
            "may_grow": self._may_grow,
            "opening": self._opening,
            "warned_about_tau": self._warned_about_tau,
            **{key: part and part.state_dict() for key, part in self._parts().items()},
        }

    def load_state_dict(self, saved: StateDict) -> None:
        super().load_state_dict(saved)
        self.energy_rejections, self.implicit_steps = saved["energy_rejections"], saved["implicit_steps"]
        self._order, self._steps_at_order = min(saved["order"], self._method.order), saved["steps_at_order"]
        self._may_grow, self._warned_about_tau = saved["may_grow"], saved["warned_about_tau"]
        self._opening = saved.get("opening", False)
        for key, part in self._parts().items():
            if part and saved.get(key) is not None:
                part.load_state_dict(saved[key])
        if self._switch:
            self._use(self._corrector if self._switch.implicit else self._explicit)

    def _parts(self) -> dict[str, Checkpointed | None]:
        """By their keys in a checkpoint. A run may be resumed with other options, and so with other parts."""
        return {
            "guard": self._guard,
            "tolerance": self._tolerance,
            "jumps": self._jumps,
            "corrector": self._corrector,
            "switch": self._switch,
            "slow_modes": self._slow_modes,
            "crawl": self._crawl,
        }
