"""The rule that no accepted step raises the energy."""

from __future__ import annotations

import math

import numpy as np

from ...errors import EnergyRiseError
from ..integrator import Integrator
from ..saving import StateDict
from ..step import Step

#: The name of the right side's scalar that the guard reads.
ENERGY = "energy"
_EPSILON = float(np.finfo(float).eps)
#: A rejection is futile if its step is this much shorter than the first rejected one. After this many, no step will do.
_FUTILE_RATIO, _MOST_FUTILE = 1e-4, 20


class EnergyGuard:
    """Compares with the lowest energy so far, so that rises within round-off cannot add up."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator = integrator
        self._revision = -1
        self._lowest = self._round_off = self._first_rejected = 0.0
        self._futile_rejections = 0
        #: What a checkpoint held, until the energy of its state is known.
        self._loaded: StateDict = {}

    @property
    def _allowance(self) -> float:
        return max(1e-13 * abs(self._lowest), self._round_off)

    def allows(self, step: Step) -> bool:
        """Whether an assessed step keeps the energy from rising."""
        if self._revision != self._integrator.revision:
            self._start_over()
        assert step.scalars is not None
        return step.scalars[ENERGY] <= self._lowest + self._allowance

    def _start_over(self) -> None:
        """Measure from the present energy, because an edit may raise it as it likes."""
        integrator = self._integrator
        energy, saved, self._loaded = integrator.scalars[ENERGY], self._loaded, {}
        if not math.isfinite(energy):
            self._revision = -1
            raise ValueError(f"energy is {energy} at t = {integrator.time:g}. Check its expression and the state.")
        self._revision, self._lowest, self._round_off = integrator.revision, energy, 4 * _EPSILON * abs(energy)
        self._first_rejected, self._futile_rejections = 0.0, 0
        # A checkpoint's values hold unless its state, or the expression for the energy, has been changed since.
        if saved and abs(saved["lowest"] - energy) <= 2 * max(self._allowance, saved["round_off"]):
            self._lowest, self._round_off = saved["lowest"], saved["round_off"]
            self._first_rejected, self._futile_rejections = saved["first_rejected"], saved["futile_rejections"]

    def note_rejection(self, step: Step, last_resort: bool) -> None:
        """Raise if smaller steps are out of the question, or have stopped helping."""
        self._first_rejected = self._first_rejected or step.size
        if step.size < _FUTILE_RATIO * self._first_rejected:
            self._futile_rejections += 1
            if self._futile_rejections == 1:
                self._round_off = max(self._round_off, self._measure_round_off())
        if self._futile_rejections > _MOST_FUTILE or last_resort:
            self._first_rejected, self._futile_rejections = 0.0, 0
            raise EnergyRiseError(
                f"At t = {step.start_time:g} the energy rises however small the step (down to {step.size:.3g}), "
                "so the problem is not a gradient flow of it. Check the signs and factors in energy, and leave it out "
                "if the problem is forced. Other causes are a large min_dt, and too coarse a grid between walls."
            )

    def _measure_round_off(self) -> float:
        """How far round-off in the state moves the energy. An energy near 0 does not show that by its size."""
        integrator = self._integrator
        moved = [integrator.scalars_at((1 + change) * integrator.state) for change in (-64 * _EPSILON, 64 * _EPSILON)]
        return 2 * max(abs(scalars[ENERGY] - integrator.scalars[ENERGY]) for scalars in moved)

    def observe(self, step: Step) -> None:
        assert step.scalars is not None
        energy = step.scalars[ENERGY]
        if energy < self._lowest - self._allowance or step.size >= self._first_rejected:
            self._first_rejected, self._futile_rejections = 0.0, 0
        if energy < self._lowest or not self.allows(step):  # The second is a step that the user forced.
            self._lowest = energy

    def state_dict(self) -> StateDict:
        if self._revision != self._integrator.revision:
            return self._loaded
        return {
            "lowest": self._lowest,
            "round_off": self._round_off,
            "first_rejected": self._first_rejected,
            "futile_rejections": self._futile_rejections,
        }

    def load_state_dict(self, saved: StateDict) -> None:
        self._loaded, self._revision = saved, -1
