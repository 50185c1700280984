"""The solution inside the step that a solver has just taken."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..stepping.step import Step
from .timestepper import Timestepper


class Interior:
    """Valid from the end of a step until the state is edited or the next step is tried. Every method is collective."""

    def __init__(self, timestepper: Timestepper) -> None:
        self._timestepper, self._integrator = timestepper, timestepper.integrator
        self._state = np.zeros(0)

    @property
    def step(self) -> Step:
        assert self._integrator.continuity.latest
        return self._integrator.continuity.latest

    @property
    def is_first_step(self) -> bool:
        """Whether the scheme started afresh with it, as it does after a jump of the state or of F."""
        return len(self._integrator.past.memory.gaps) <= 1

    def state_at(self, time: float) -> np.ndarray:
        """The next call overwrites it."""
        step = self.step
        if time >= self._integrator.time:
            return step.result
        if self._state.shape != step.result.shape:
            self._state = np.zeros_like(step.result)
        fraction = min(max((time - step.start_time) / step.size, 0.0), 1.0)
        try:
            if self._timestepper.is_noisy:  # Only the ends of a noisy step are drawn.
                np.add(step.start, fraction * (step.result - step.start), out=self._state)
            else:
                step.at_fraction(fraction, self._state)
                # A pressure follows F at once, and no error control has made the step's polynomial follow F as closely.
                if self._timestepper.propagator.instant and not self._timestepper.rhs.volatile:
                    self._integrator.make_consistent(self._state, time)
            if self._integrator.projection:
                self._integrator.projection.move(self._state, time)
        finally:
            self._timestepper.adapter.restore(self._integrator.state)
        return self._state

    def is_defined_after(self, distance: float) -> bool:
        """Whether F is finite where an Euler step of this size from the present state leads."""
        equation, state, time = self._integrator.equation, self._integrator.state, self._integrator.time
        try:
            with np.errstate(all="ignore"):
                equation.right_side.evaluate(state, time, values := equation.zero_forcing())
                equation.right_side.evaluate(equation.response(distance, values, state), time + distance, values)
        finally:
            self._timestepper.adapter.restore(state)
        return equation.ranks.all(np.isfinite(values).all())

    @contextmanager
    def showing(self, state: np.ndarray, time: float) -> Iterator[None]:
        """Let the solver's fields and its clock hold this state for a while."""
        adapter, present = self._timestepper.adapter, self._integrator.state
        try:
            if state is not present:
                adapter.lend(state, time)
            yield
        finally:
            adapter.restore(present)

    def stop_at(self, time: float) -> None:
        """Give up the rest of the step. The past belongs to its end, so the scheme starts afresh."""
        integrator = self._integrator
        if time < integrator.time:
            integrator.jump_to(self.state_at(time), time)
            self._timestepper.adapter.write(integrator.state, time)
