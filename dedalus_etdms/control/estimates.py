"""Estimates of a proposal's error, in units of the tolerance."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adapter.norms import mean_squares
from ..errors import one_for_each, require_number
from ..machine.jit import Kernel
from ..numerics.lagrange import Corrections
from ..propagators import ModeFunction
from ..timestepper import Proposal, Stepper

DEFAULT_ATOL = 1e-12
_ROUND_OFF = 20 * float(np.finfo(float).eps)


class ErrorEstimator:
    def __init__(self, stepper: Stepper, rtol: float, atol: Any) -> None:
        self._stepper = stepper
        # Algebraic variables are computed from the others after each trial, so no error of theirs is too large.
        limits = np.where(stepper.adapter.differential, _by_variable(atol, stepper.solver.state), np.inf)
        self._squares = mean_squares(stepper.adapter)
        # The state, the proposal, up to three orders, and the regularization.
        self._sums = np.zeros((6, len(limits), 2))
        self._parts = *self._sums[:2], self._sums[2:5]
        self._errors, self._corrections = np.zeros(4), Corrections(stepper.order)
        self._scale = _scale.bind(self._sums, rtol, limits, self._errors)

    def __call__(self, proposal: Proposal, orders: list[int]) -> tuple[list[float], float]:
        """The error that each of the orders would make in this step, and the error that the regularization adds.

        F must have been evaluated at the proposal's result: only that shows what happened inside the step.
        """
        stepper, scratch, sums = self._stepper, self._squares.scratch, self._sums
        propagator, step, damping = stepper.propagator, proposal.step, proposal.damping
        of_state, of_trial, of_corrections = self._parts
        sums.fill(0)
        self._squares(stepper.state, of_state)
        self._squares(stepper.trial, of_trial)
        if proposal.lower is None:
            slots = (stepper.history.spare_slot, *proposal.stencil.slots[: max(orders)])
            self._corrections.update(proposal.stencil.nodes, *orders)
            propagator.measure_corrections(
                step, damping, self._corrections, stepper.history.values, slots, self._squares, of_corrections
            )
        else:
            propagator.advance(step, damping, proposal.lower, stepper.state, scratch)
            scratch -= stepper.trial
            self._squares(scratch, sums[2])
        if damping:
            # Not filtered through D, which would hide exactly the modes that it freezes.
            propagator.apply_function(ModeFunction(step, damping), stepper.trial - stepper.state, scratch)
            self._squares(scratch, sums[5])
        stepper.ranks.sum(sums)
        self._scale()
        errors = self._errors.tolist()
        return errors[: len(orders)], errors[3]


@Kernel
def _scale(sums: np.ndarray, rtol: float, atol: np.ndarray, errors: np.ndarray) -> None:
    """The worst ratio of error to tolerance, over the variables. The mean and the rest are judged apart."""
    for row in range(len(errors)):
        worst = 0.0
        for v in range(len(atol)):
            mean, spread = (math.sqrt(max(sums[0, v, 0], sums[1, v, 0])), math.sqrt(max(sums[0, v, 1], sums[1, v, 1])))
            floor = max(_ROUND_OFF * (mean + spread), 1e-300)
            of_mean = math.sqrt(sums[row + 2, v, 0]) / max(atol[v] + rtol * max(mean, spread), floor)
            of_rest = math.sqrt(sums[row + 2, v, 1]) / max(atol[v] + rtol * spread, floor)
            worst = max(worst, of_mean, of_rest) if of_mean + of_rest + mean + spread < np.inf else np.inf
        errors[row] = worst


def _by_variable(atol: Any, variables: list[Any]) -> list[float]:
    if not isinstance(atol, Mapping):
        atol = dict(zip(variables, one_for_each("atol", atol, variables)))
    names = [variable.name for variable in variables]
    if unknown := [str(key) for key in atol if key not in variables and key not in names]:
        raise ValueError(f"atol names {', '.join(unknown)}, but the variables are {', '.join(map(str, variables))}.")
    return [require_number(f"atol of {x}", atol.get(x, atol.get(x.name, DEFAULT_ATOL)), 0) for x in variables]
