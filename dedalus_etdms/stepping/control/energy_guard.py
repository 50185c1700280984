"""The rule that no accepted step raises the energy."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...errors import EnergyRiseError
from ..integrator import Integrator
from ..records import Part
from ..step import Step
from ..tolerance import Tolerance

#: The name of the right side's scalar that the guard reads.
ENERGY = "energy"
_EPSILON = float(np.finfo(float).eps)
#: A rise within so many allowances may be round-off. That is taken to be so many times what three samples show.
_MOST_CANCELLATION, _ROUND_OFF_MARGIN = 1e4, 10
#: A rejection is futile if its step is this much shorter than the first rejected one. After this many, no step will do.
_FUTILE_RATIO, _MOST_FUTILE = 1e-4, 20
#: A step is resolved if its error is below this part of its motion. Its true error is below this many estimates.
_RESOLVED, _MARGIN = 0.03, 3
#: An error of this part of the tolerance may escape the estimate, such as what an iteration leaves.
_UNSEEN_ERROR = 0.1


class Descent(NamedTuple):
    """How far the energy has come down."""

    lowest: float = math.nan
    #: The largest round-off so far. An energy that falls to 0 keeps that of the first, because its terms cancel.
    round_off: float = 0.0
    #: The size of the first rejected trial since the energy last fell, and the number of futile rejections since.
    first_rejected: float = 0.0
    futile_rejections: int = 0
    #: For a flow under a constraint, the change of the energy with an error of one tolerance. Otherwise 0.
    sensitivity: float = 0.0
    #: The integrator's revision that all this belongs to.
    revision: int = -1

    @property
    def allowance(self) -> float:
        return max(1e-13 * abs(self.lowest), self.round_off)


class EnergyGuard(Part[Descent]):
    """Compares with the lowest energy so far, so that rises within round-off cannot add up."""

    unsaved = ("revision",)

    def __init__(
        self, integrator: Integrator, tolerance: Tolerance, may_be_driven: bool, may_be_constrained: bool
    ) -> None:
        """If it `may_be_driven`, the energy may change with the time or with a parameter, at a fixed state.

        If it `may_be_constrained`, the equation may keep a constraint that no projection restores.
        """
        self._may_be_constrained = may_be_constrained
        self.memory = Descent()
        self._integrator, self._tolerance, self._may_be_driven = integrator, tolerance, may_be_driven

    def allows(self, step: Step) -> bool:
        """Whether an assessed step keeps the energy from rising."""
        integrator, validity = self._integrator, self._integrator.continuity.memory
        if self.memory.revision != validity.revision:
            self._measure_from(integrator.memory.scalars[ENERGY])
        if self._rise(step) > 0 and self._may_be_driven and step.error <= 1 and self._falls_without_the_drive(step):
            return True
        if self._rise(step) > 0 and validity.nudged:
            self._measure_from(integrator.scalars_at(step.start)[ENERGY])
        if 0 < self._rise(step) < _MOST_CANCELLATION * self.memory.allowance:
            self._measure_round_off(step)
        rise, explained = self._rise(step), max(step.error, _UNSEEN_ERROR)
        if rise > self.memory.sensitivity * explained and step.error <= 1 and self._may_be_constrained:
            self._check_for_constraint(step, rise, step.error)
        return rise <= self.memory.sensitivity * explained

    def _rise(self, step: Step) -> float:
        assert step.scalars is not None
        return step.scalars[ENERGY] - self.memory.lowest - self.memory.allowance

    def _measure_round_off(self, step: Step) -> None:
        """The terms of a density may cancel, as those of a high polynomial do. A change in the last places shows that."""
        energies = [self._integrator.scalars_at((1 + n * _EPSILON) * step.start)[ENERGY] for n in (-8, 0, 8)]
        self.remember(round_off=max(self.memory.round_off, _ROUND_OFF_MARGIN * (max(energies) - min(energies))))

    def _falls_without_the_drive(self, step: Step) -> bool:
        """Compare the two states with the parameters held, as at the end of the step or as at its start."""
        assert step.scalars is not None
        integrator, allowance = self._integrator, self.memory.allowance
        at_start, at_end = integrator.memory.scalars[ENERGY], integrator.scalars_at(step.start, step.end_time)[ENERGY]
        return abs(at_end - at_start) > allowance and (
            step.scalars[ENERGY] <= at_end + allowance
            or integrator.scalars_at(step.result)[ENERGY] <= at_start + allowance
        )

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
            if not self.memory.sensitivity:
                integrator.equation.ranks.inform(
                    f"At t = {step.start_time:g} the energy rises in an accurate step, as it does under a constraint. "
                    "From here on it may rise by as much as an error within the tolerance explains."
                )
            self.remember(sensitivity=sensitivity)

    def _measure_from(self, energy: float) -> None:
        """Take this as the present energy. An edit may raise it as it likes, but one that is as before changes nothing."""
        integrator, known = self._integrator, self.memory
        if not math.isfinite(energy):
            raise ValueError(f"energy is {energy} at t = {integrator.time:g}. Check its expression and the state.")
        if not abs(known.lowest - energy) <= 2 * known.allowance:
            self.memory = Descent(energy, 4 * _EPSILON * abs(energy), sensitivity=known.sensitivity)
        self.remember(revision=integrator.continuity.memory.revision)

    def note_rejection(self, step: Step, last_resort: bool) -> None:
        """Raise if smaller steps are out of the question, or have stopped helping."""
        self.remember(first_rejected=self.memory.first_rejected or step.size)
        if step.size < _FUTILE_RATIO * self.memory.first_rejected:
            self.remember(futile_rejections=self.memory.futile_rejections + 1)
        if self.memory.futile_rejections > _MOST_FUTILE or last_resort:
            self.remember(first_rejected=0.0, futile_rejections=0)
            raise EnergyRiseError(
                f"At t = {step.start_time:g} the energy rises however small the step (down to {step.size:.3g}), "
                "so the problem is not a gradient flow of it. Check the signs and factors in energy, and leave it out "
                "if the problem is forced. Other causes are a large min_dt, and too coarse a grid between walls."
            )

    def observe(self, step: Step) -> None:
        assert step.scalars is not None
        energy, known = step.scalars[ENERGY], self.memory
        if known.first_rejected and (energy < known.lowest - known.allowance or step.size >= known.first_rejected):
            self.remember(first_rejected=0.0, futile_rejections=0)
        if not known.lowest <= energy <= known.lowest + known.allowance:  # A rise was forced, or had a cause.
            self.memory = Descent(energy, *self.memory[1:])
