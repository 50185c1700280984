"""Whether a trial is accepted, and the size and the order of the next one. docs/step-control.md has the formulas."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...jit.kernels import Kernel, helper

#: The next step aims at this part of the size that would just meet the tolerance.
_SAFETY = 0.8
#: The factors for the step after a rejection lie between these. After a rise of the energy it is at least halved.
_SMALLEST_FACTOR, _LARGEST_FACTOR_AFTER_REJECTION, _HALVED = 0.2, 0.9, 0.5
#: From the tiny default start, steps grow up to this fast while they stay so many times shorter than accuracy allows.
_OPENING_GROWTH, _OPENING_MARGIN = 4.0, 8.0


class Plan(NamedTuple):
    """The next trial."""

    size: float = 0.0  # 0 until the first size has been chosen.
    order: int = 1
    steps_at_order: int = 0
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
    energy_rose: bool = False
    #: The size before a stop shortened the step.
    intended_size: float = 0.0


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
    opening = plan.opening and factor > _OPENING_MARGIN * limits.growth
    growth = min(factor / _OPENING_MARGIN, _OPENING_GROWTH) if opening else limits.growth
    steps_at_order = plan.steps_at_order + 1 if order == trial.order else 0
    size = min(trial.size * max(factor, _SMALLEST_FACTOR), max(trial.size, trial.intended_size) * growth)
    return Plan(_on_lattice(limits, size), order, steps_at_order, opening)


@helper
def _after_rejection(limits: Limits, plan: Plan, trial: Trial) -> Plan:
    """Shorten the step. If the energy rose, lower the order too."""
    largest = _HALVED if trial.energy_rose else _LARGEST_FACTOR_AFTER_REJECTION
    factor = min(max(_factor(trial, trial.order, trial.error), _SMALLEST_FACTOR), largest)
    order = trial.order - 1 if trial.energy_rose and not math.isnan(trial.lower_error) else plan.order
    return Plan(_on_lattice(limits, trial.size * factor), order, plan.steps_at_order * (order == plan.order), False)


@helper
def _on_lattice(limits: Limits, size: float) -> float:
    return 2.0 ** (np.floor(np.log2(size) * limits.sizes_per_octave + 1e-6) / limits.sizes_per_octave)


@Kernel
def on_lattice(limits: Limits, size: float) -> float:
    """The largest size on the lattice that is no larger than this one."""
    return _on_lattice(limits, size)
