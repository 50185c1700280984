"""Implicit steps of a size that the user chooses, which are taken in parts where the corrector cannot take them whole."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import NonFiniteStateError, StepSizeError
from ...numerics.lagrange import value_weights
from ...numerics.norms import MeanSquares
from ..equation import Equation
from ..integrator import Integrator
from ..methods import Corrector, Method, Multistep
from ..past import Past
from ..records import Part
from ..step import Orders, Step
from .base import Controller

#: Makes the controller for the parts, from their integrator, their first size and their largest.
ControllerFactory = Callable[[Integrator, float, float], Controller]
#: The order starts at 1, so the first part is very short. No part is so long that its error rivals a whole step's.
_FIRST_PART, _LONGEST_PART = 2.0**-13, 0.25
_MOST_PARTS = 20000
#: A whole step may end this far from its prediction, relative to the solution, or to this part of its largest size.
_FURTHEST, _OF_PEAK = 0.1, 0.01


class Subdivision(Method):
    """A one-step method that crosses the step under error control, with an integrator of its own."""

    def __init__(self, equation: Equation, order: int, controller_for: ControllerFactory) -> None:
        self.order, self._equation, self._controller_for = order, equation, controller_for

    def step(self, state: np.ndarray, time: float, past: Past, size: float, order: int | None, out: np.ndarray) -> Step:
        past.keep_states(state)
        step = SubdividedStep(state, time, size, self.order, out)
        step.method, before = self, self._equation.right_side.evaluations
        self.cross(step, size, out)
        step.cost += self._equation.right_side.evaluations - before
        return step

    def cross(self, step: Step, distance: float, out: np.ndarray) -> None:
        """Write the solution at this distance from the start of the step."""
        integrator = Integrator(self._equation, Multistep(self._equation, self.order))
        integrator.jump_to(step.start, step.start_time)
        end = step.start_time + distance
        first = max(_FIRST_PART * distance, 8 * np.spacing(abs(end)))
        controller = self._controller_for(integrator, first, max(_LONGEST_PART * distance, first))
        try:
            while integrator.time < end and controller.tally.memory.accepted < _MOST_PARTS:
                part = controller.offer(end)
                controller.observe(part)
                integrator.commit(part)
        except StepSizeError:
            pass
        except NonFiniteStateError:
            if not controller.tally.memory.accepted:
                raise
        if integrator.time < end:
            parts = controller.tally.memory.accepted
            raise StepSizeError(
                f"The implicit step of {step.size:g} from t = {step.start_time:.10g} does not converge, and "
                f"{parts} smaller steps inside it reach only t = {integrator.time:.10g}. Take shorter steps, "
                "or let Adaptive choose them. If those stop at the same time, the solution blows up there or leaves the "
                "domain of a function. The fields hold the state from before this step."
            )
        out[:] = integrator.state


class SubdividedStep(Step):
    """Its parts met the tolerance, so it reports no error of its own. They are taken again for a time inside it."""

    implicit, is_smooth = True, False
    method: Subdivision

    def measure_errors(self, orders: Orders, norm: MeanSquares, scratch: np.ndarray, squares: np.ndarray) -> None:
        squares.fill(0)

    def _interpolate(self, fraction: float, out: np.ndarray) -> None:
        self.method.cross(self, fraction * self.size, out)


class Peaks(NamedTuple):
    """The largest size of each variable so far."""

    peaks: tuple[float, ...] | float = 0.0


class ImplicitSteps(Part[Peaks], Method):
    """The corrector at full order. A step is subdivided if its past is too short, or its iteration fails or strays."""

    implicit = True

    def __init__(self, equation: Equation, order: int, controller_for: ControllerFactory) -> None:
        self.order, self._equation, self.memory = order, equation, Peaks()
        self._corrector, self._subdivision = Corrector(equation, order), Subdivision(equation, order, controller_for)
        self.parts = {"corrector": self._corrector, "peaks": self}

    def step(self, state: np.ndarray, time: float, past: Past, size: float, order: int | None, out: np.ndarray) -> Step:
        past.keep_states(state)
        if len(past.stencil(size, of_states=True).slots) > self.order:
            step = self._corrector.step(state, time, past, size, None, out)
            if step.converged and self._is_plausible(step, past):
                return step
        return self._subdivision.step(state, time, past, size, None, out)

    def _is_plausible(self, step: Step, past: Past) -> bool:
        """A polynomial through a transient that the steps do not resolve can lead to any root, such as the wrong well."""
        equation, stencil = self._equation, past.stencil(step.size, of_states=True)
        weights = value_weights(stencil.nodes[: step.order + 1], 1.0)
        past.combine_states(weights, stencil.slots, miss := equation.zero_state())
        miss -= step.result
        misses, sizes = equation.root_mean_squares(miss, step.start)
        peaks = np.maximum(self.memory.peaks, sizes)
        self.memory = Peaks(tuple(peaks.tolist()))
        return bool((misses <= _FURTHEST * np.maximum(sizes, _OF_PEAK * peaks))[equation.differential].all())

    def without_past(self, order: int) -> Method:
        return self._subdivision
