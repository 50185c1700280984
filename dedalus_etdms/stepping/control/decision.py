"""Whether a trial is accepted, and the size and the order of the next one. docs/step-control.md has the formulas."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...jit.kernels import Kernel, helper

#: The next step aims at this part of the size that would just meet the tolerance.
_SAFETY = 0.8
#: The factors for the step after a rejection lie between these. After a failure that gives no estimate it is halved.
_SMALLEST_FACTOR, _LARGEST_FACTOR_AFTER_REJECTION, _HALVED = 0.2, 0.9, 0.5
#: From the tiny default start, steps grow up to this fast while they stay so many times shorter than accuracy allows.
_OPENING_GROWTH, _OPENING_MARGIN = 4.0, 8.0


class Plan(NamedTuple):
    """The next trial."""

    size: float = 0.0  # 0 until the first size has been chosen.
    order: int = 1
    steps_at_order: int = 0
    after_rejection: bool = False
    opening: bool = False


class Trial(NamedTuple):
    """A step that has been tried. Errors are in units of the tolerance, and NaN for an order that was not estimated."""

    size: float
    order: int
    error: float
    lower_error: float = math.nan
    higher_error: float = math.nan
    #: The power of the step that `error` is proportional to, less the order.
    excess_power: int = 1
    diverged: bool = False
    energy_rose: bool = False
    #: The size before a stop shortened the step, and the size of the step before.
    intended_size: float = 0.0
    previous_size: float = 0.0


class Limits(NamedTuple):
    """How steps may change."""

    growth: float
    #: Sizes lie on a lattice. Then round-off cannot change a step, and its weights can be used again.
    sizes_per_octave: int


@Kernel
def decide(limits: Limits, plan: Plan, trial: Trial, forced: bool) -> tuple[bool, Plan]:
    """Whether the trial is accepted, and the next plan. One that is `forced` is taken whatever its error."""
    if forced or (trial.error <= 1 and not trial.energy_rose):
        return True, _after_acceptance(limits, plan, trial)
    return False, _after_rejection(limits, plan, trial)


@helper
def _factor(trial: Trial, order: int, error: float) -> float:
    """By how much the step could change at this order. It is NaN if the error is."""
    return _SAFETY * (error + 1e-30) ** (-1 / (order + trial.excess_power))


@helper
def _after_acceptance(limits: Limits, plan: Plan, trial: Trial) -> Plan:
    """Go on at the order that allows the longest step."""
    order, factor = trial.order, _factor(trial, trial.order, trial.error)
    for other, error in ((trial.order - 1, trial.lower_error), (trial.order + 1, trial.higher_error)):
        if _factor(trial, other, error) > factor:
            order, factor = other, _factor(trial, other, error)
    wanted = trial.size * max(factor, _SMALLEST_FACTOR)
    intended = max(trial.size, trial.intended_size) if trial.error <= 1 else trial.size
    if 2 * trial.size < intended:
        # A step that a stop cut this short says little about the next. Go on as intended, as far as the past reaches.
        wanted = min(intended, limits.growth * max(trial.size, trial.previous_size))
    growth = 1.0 if plan.after_rejection else limits.growth
    opening = plan.opening and factor > _OPENING_MARGIN * growth
    if opening:
        growth = min(factor / _OPENING_MARGIN, _OPENING_GROWTH)
    steps_at_order = plan.steps_at_order + 1 if order == trial.order else 0
    return Plan(_on_lattice(limits, min(wanted, intended * growth)), order, steps_at_order, False, opening)


@helper
def _after_rejection(limits: Limits, plan: Plan, trial: Trial) -> Plan:
    """Shorten the step, and lower the order if that would have done as well."""
    factor = min(max(_factor(trial, trial.order, trial.error), _SMALLEST_FACTOR), _LARGEST_FACTOR_AFTER_REJECTION)
    factor = _HALVED if trial.diverged else min(factor, _HALVED) if trial.energy_rose else factor
    size = _on_lattice(limits, trial.size * factor)
    if trial.lower_error <= (math.inf if trial.energy_rose else trial.error) and not trial.diverged:
        return Plan(size, trial.order - 1, 0, True, False)
    return Plan(size, plan.order, plan.steps_at_order, True, False)


@helper
def _on_lattice(limits: Limits, size: float) -> float:
    return 2.0 ** (np.floor(np.log2(size) * limits.sizes_per_octave + 1e-6) / limits.sizes_per_octave)


@Kernel
def on_lattice(limits: Limits, size: float) -> float:
    """The largest size on the lattice that is no larger than this one."""
    return _on_lattice(limits, size)
