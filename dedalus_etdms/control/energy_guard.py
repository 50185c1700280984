"""The rule that no accepted step raises the energy."""

from __future__ import annotations

import math

import numpy as np

from ..errors import EnergyRiseError
from ..timestepper import Proposal, Stepper

_EPSILON = float(np.finfo(float).eps)
#: After this many rejections, each of a step this much below the first one that was rejected, no step will do.
_HOPELESS_COUNT, _HOPELESS_RATIO = 20, 1e-4


class EnergyGuard:
    """Compares with the lowest energy so far, so that rises within round-off cannot add up."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self.revision = -1
        self.lowest = self.noise = self.first_rejected = 0.0
        self.hopeless = 0
        self._recalled: list[float] | None = None

    def memento(self) -> list[float] | None:
        current = self.revision == self._stepper.revision
        return [self.lowest, self.noise, self.first_rejected, self.hopeless] if current else self._recalled

    def recall(self, saved: list[float]) -> None:
        self._recalled, self.revision = saved, -1

    @property
    def _allowance(self) -> float:
        return max(1e-13 * abs(self.lowest), self.noise)

    def allows(self, proposal: Proposal) -> bool:
        if self.revision != self._stepper.revision:
            self._start_over()
        assert proposal.scalars is not None
        return bool(proposal.scalars[0] <= self.lowest + self._allowance)

    def _start_over(self) -> None:
        """Measure from the present energy, because an edit may raise it as it likes."""
        stepper = self._stepper
        energy, saved, self._recalled = float(stepper.scalars[0]), self._recalled, None
        if not math.isfinite(energy):
            self.revision = -1
            raise ValueError(f"energy is {energy} at t = {stepper.time:g}. Check its expression and the state.")
        self.revision, self.lowest, self.noise = stepper.revision, energy, 4 * _EPSILON * abs(energy)
        self.first_rejected, self.hopeless = 0.0, 0
        if saved:
            lowest, noise, first_rejected, hopeless = saved
            if abs(lowest - energy) <= 2 * max(self._allowance, noise):  # The checkpoint's own energy and state.
                self.lowest, self.noise = lowest, noise
                self.first_rejected, self.hopeless = first_rejected, int(hopeless)

    def note_rejection(self, proposal: Proposal, last_resort: bool) -> None:
        """Raise if smaller steps are out of the question, or have stopped helping."""
        self.first_rejected = self.first_rejected or proposal.step
        if proposal.step < _HOPELESS_RATIO * self.first_rejected:
            self.hopeless += 1
            if self.hopeless == 1:
                self.noise = max(self.noise, self._measure_noise())
        if self.hopeless > _HOPELESS_COUNT or last_resort:
            self.first_rejected, self.hopeless = 0.0, 0
            raise EnergyRiseError(
                f"At t = {self._stepper.time:g} the energy rises however small the step (down to {proposal.step:.3g}), "
                "so the problem is not a gradient flow of it. Check the signs and factors in energy, and leave it out "
                "if the problem is forced. Other causes are a large min_dt, and too coarse a grid between walls."
            )

    def _measure_noise(self) -> float:
        """How far round-off in the state moves the energy. An energy near 0 does not show that by its size."""
        stepper = self._stepper
        changes = []
        for factor in (1 - 64 * _EPSILON, 1 + 64 * _EPSILON):
            stepper.rhs.evaluate(factor * stepper.state, stepper.time, stepper.adapter.equations.zeros())
            changes.append(abs(stepper.ranks.sum(stepper.rhs.scalars.copy())[0] - stepper.scalars[0]))
        return 2 * float(max(changes))

    def note_commit(self, proposal: Proposal) -> None:
        assert proposal.scalars is not None
        energy = float(proposal.scalars[0])
        if energy < self.lowest - self._allowance or proposal.step >= self.first_rejected:
            self.first_rejected, self.hopeless = 0.0, 0
        if energy < self.lowest or not self.allows(proposal):  # The second is a step that the user forced.
            self.lowest = energy
