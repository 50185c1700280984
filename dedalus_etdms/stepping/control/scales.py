"""The sizes of time and of error that a problem itself supplies, so that no default holds a unit."""

from __future__ import annotations

import math

import numpy as np

from ..integrator import Integrator
from ..step import Step
from ..tolerance import Tolerance

#: The first trial is at most these parts of the whole run, of the left side's fastest time, and of F's time.
#: Growing from there costs a few dozen steps, and keeps down the errors that instabilities amplify most.
_OF_RUN, _OF_LEFT_SIDE, _OF_RIGHT_SIDE = 1e-8, 0.1, 1e-5
#: A variable that starts at zero is measured by its size after this part of the run.
_AHEAD = 0.01
#: For a problem at rest with no left side and no end, which has no time scale to go by.
_LAST_RESORT = 1e-24
#: An error estimate amplifies round-off by less than this.
_ROUND_OFF_MARGIN = 100


def first_size(integrator: Integrator, duration: float) -> float:
    """The first trial for a run of this duration, which may be infinite. Collective."""
    equation, least = integrator.equation, 1e3 * math.ulp(integrator.time)
    rate = equation.ranks.max(equation.propagator.typical_rate())
    size = min(_OF_RUN * duration, _OF_LEFT_SIDE / rate if rate else math.inf)
    trial = max(size if size < math.inf else _LAST_RESORT, least)
    equation.propagator.prepare(trial)
    integrator.evaluate_present()
    # The difference of two responses leaves out the jump with which constraints answer F.
    near, far = (equation.response(n * trial, integrator.past.present) for n in (1, 2))
    sizes, speeds = equation.root_mean_squares(integrator.state, (far - near) / trial)
    # A variable that is lost in the round-off of its own change counts as zero.
    moving = (sizes > np.finfo(float).eps * trial * speeds) & (speeds > 0) & equation.differential
    if moving.any():  # A variable that is round-off changes at once, so the slowest one is taken.
        size = min(size, _OF_RIGHT_SIDE * float((sizes[moving] / speeds[moving]).max()))
    return max(size if size < math.inf else _LAST_RESORT, least)


def size_ahead(integrator: Integrator, duration: float) -> np.ndarray:
    """A rough size of each variable early in the run, for one that a forcing drives from zero. Collective."""
    equation = integrator.equation
    right_side, rate = equation.right_side, equation.ranks.max(equation.propagator.typical_rate())
    ahead = _AHEAD * duration if duration < math.inf else 1 / rate if rate else 0
    at_zero = equation.root_mean_squares(integrator.state)[0] == 0
    at_zero &= equation.differential
    if not (ahead and at_zero.any() and right_side.depends_on_time) or right_side.volatile:
        return np.zeros(len(at_zero))
    right_side.evaluate(integrator.state, integrator.time + ahead, values := equation.zero_forcing())
    sizes = equation.root_mean_squares(equation.response(ahead, values, integrator.state))[0]
    return at_zero * np.nan_to_num(sizes, posinf=0)


def round_off_of(integrator: Integrator, step: Step) -> np.ndarray:
    """For each variable, the error that round-off in all of them can put into this step's estimate. Collective."""
    equation, state = integrator.equation, integrator.state
    # Any change in the last places makes every later rounding fall anew.
    disturbed, values = state * (1 + 8 * np.finfo(float).eps), equation.zero_forcing()
    equation.right_side.evaluate(disturbed, integrator.time, values)
    change = equation.response(step.size, integrator.past.present, state)
    change -= equation.response(step.size, values, disturbed)
    return _ROUND_OFF_MARGIN * np.nan_to_num(equation.root_mean_squares(change)[0], posinf=0)


def relax(integrator: Integrator, tolerance: Tolerance, step: Step) -> None:
    """For a step that shortening does not help: find the variables whose own size is no measure for their error."""
    tolerance.expect_growth()
    if len(integrator.equation.variables) > 1:
        tolerance.set_round_off(round_off_of(integrator, step), step.size)
