"""The rule that no accepted step raises the energy."""

from __future__ import annotations

import math

import numpy as np

from ...errors import EnergyRiseError
from ..integrator import Integrator
from ..records import StateDict
from ..step import Step
from ..tolerance import Tolerance

#: The name of the right side's scalar that the guard reads.
ENERGY = "energy"
_EPSILON = float(np.finfo(float).eps)
#: A rejection is futile if its step is this much shorter than the first rejected one. After this many, no step will do.
_FUTILE_RATIO, _MOST_FUTILE = 1e-4, 20
#: A step is resolved if its error is below this part of its motion. Its true error is below this many estimates.
_RESOLVED, _MARGIN = 0.03, 3
#: An error of this part of the tolerance may escape the estimate, such as what an iteration leaves.
_UNSEEN_ERROR = 0.1


class EnergyGuard:
    """Compares with the lowest energy so far, so that rises within round-off cannot add up."""

    def __init__(self, integrator: Integrator, tolerance: Tolerance) -> None:
        self._integrator, self._tolerance = integrator, tolerance
        #: For a flow under a constraint, the change of the energy with an error of one tolerance. Otherwise 0.
        self._sensitivity = 0.0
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
        rise = step.scalars[ENERGY] - self._lowest - self._allowance
        if rise > 0 and self._integrator.nudged:
            self._integrator.scalars, self._integrator.nudged = self._integrator.scalars_at(step.start), False
            self._start_over()
            return self.allows(step)
        error = step.errors[step.order]
        explained = max(error, _UNSEEN_ERROR)
        if rise > self._sensitivity * explained and error <= 1 and not self._integrator.projection:
            self._check_for_constraint(step, rise, error)
        return rise <= self._sensitivity * explained

    def _check_for_constraint(self, step: Step, rise: float, error: float) -> None:
        """A gradient flow loses energy in any step whose error is small beside its motion, unless it has a constraint.

        Then the energy has a slope across the constraint even at its minimum, and an error that leaves the constraint
        outweighs what the step gains, however short it is.
        """
        integrator, tolerance = self._integrator, self._tolerance
        if not error < _RESOLVED * tolerance.ratio(step.result - step.start, step.start):
            return
        stretch = 1 / max(tolerance.ratio(step.start, step.start), 1e3)
        larger, smaller = (integrator.scalars_at((1 + x) * step.start)[ENERGY] for x in (stretch, -stretch))
        sensitivity = _MARGIN * abs(larger - smaller) / 2
        if rise <= sensitivity * error:
            if not self._sensitivity:
                integrator.equation.ranks.inform(
                    f"At t = {step.start_time:g} the energy rises in an accurate step, as it does under a constraint. "
                    "From here on it may rise by as much as an error within the tolerance explains."
                )
            self._sensitivity = sensitivity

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
        if not self._lowest <= energy <= self._lowest + self._allowance:  # A rise was forced, or is a constraint's.
            self._lowest = energy

    def state_dict(self) -> StateDict:
        if self._revision != self._integrator.revision:
            return self._loaded
        return {
            "lowest": self._lowest,
            "round_off": self._round_off,
            "first_rejected": self._first_rejected,
            "futile_rejections": self._futile_rejections,
            "sensitivity": self._sensitivity,
        }

    def load_state_dict(self, saved: StateDict) -> None:
        self._loaded, self._revision, self._sensitivity = saved, -1, saved.get("sensitivity", 0.0)
