"""Dedalus's timestepper protocol, as three moves: take in the solver's state, propose a step, commit it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .adapter.notation import notation
from .adapter.scalars import excess_over
from .adapter.solver import connect
from .constraints import Constraints
from .errors import NonFiniteStateError, logger, require_positive
from .history import History, Stencil
from .machine.memory import streaming_zeros
from .numerics.lagrange import interpolant
from .propagators import DampingOperator, Forcing, build_propagator
from .regularization import DupontDouglas
from .rhs import build_evaluator
from .startup import collocate

_STATE, _PARAMETERS, _LEFT_SIDE = 1, 2, 4


@dataclass(slots=True)
class Proposal:
    """A step that was computed but not taken. Its result is in `Stepper.trial` until the next proposal."""

    step: float
    end_time: float
    order: int
    damping: float
    stencil: Stencil
    forcing: Forcing
    finite: bool
    lower: Forcing | None = None  # In a starting step, the polynomial of one order less.
    scalars: np.ndarray | None = None  # Set once F was evaluated at its result.


class Stepper:
    """The timestepper of one solver. Of its members, only `reset` and `order` are meant for users."""

    stages = 1

    def __init__(self, solver: Any, order: int, regularization: DupontDouglas | None, compile: bool) -> None:
        self.solver, self.order, self.regularization, self.compile = solver, order, regularization, compile
        self.adapter, system = connect(solver, regularization and regularization.operator)
        self.ranks = self.adapter.ranks
        damping_operator = (
            DampingOperator(regularization.epsilon, regularization.power(order)) if regularization else None
        )
        self._coefficient = regularization.coefficient(order) if regularization else 0.0
        self.propagator = build_propagator(system, damping_operator, self.ranks)
        del system  # As large as several fields, and set-up is when memory peaks.
        self._constraints = Constraints(self.adapter, self.propagator) if self.propagator.constrained else None
        self._excess = [excess_over(*regularization.bound)] if regularization and regularization.bound else []
        self.rhs = build_evaluator(self.adapter, compile, self._excess)
        logger.info("ETD-MS of order %d: %s, %s", order, self.propagator.description, self.rhs.description)
        # Dedalus makes this many states in a row real, at the cost of two transforms. Our Fourier modes always are.
        self.steps = 0 if self.adapter.box else 1

        self.state, self.trial = streaming_zeros((2, self.adapter.variables.size), self.adapter.variables.dtype)
        self.time = math.nan
        equations = self.adapter.equations
        self.history = History(
            order, equations.size, equations.dtype, regularization.max_ratio if regularization else 1
        )
        #: The right side's scalars at the present state.
        self.scalars = np.zeros(0)
        #: The proposal that a controller accepted, until it is committed or something that it rests on changes.
        self.pending: Proposal | None = None
        #: The latest step, if the history is as it was before that, so that an equal step has the same weights.
        self._repeatable: Proposal | None = None
        self.controller: Any = None
        #: Their `_observe` is called with each proposal just before it is committed.
        self.observers: list[Any] = []
        #: Counts the times that the user changed the state, the time or a parameter.
        self.revision = 0
        #: The time at the end of the next step, if the main loop knows it better than a sum of steps does.
        self.end_time: float | None = None
        self.last_order = 0
        #: The steps since a parameter last changed.
        self.steady_steps = 0
        #: What a checkpoint held for a controller or an observer, by its class, in case that is made after the load.
        self.bequests: dict[str, Any] = {}
        self._present_known = self._consistent = self._started = self._passed_bound = False

    def reset(self) -> None:
        """Drop the history. The next steps start the scheme afresh, at full order."""
        self.history.clear()
        self._consistent = False
        self._forget_present()

    def step(self, dt: float, wall_time: float) -> None:
        """Advance the solver by exactly `dt`. Dedalus calls this."""
        if type(dt) is not float or not dt > 0:
            dt = require_positive("The timestep dt", dt)
        end_time, self.end_time = self.end_time, None
        try:
            self.synchronize()
            proposal = self._repeatable
            if proposal and proposal.step == dt and not (self.controller or self.observers):
                self._repeat(proposal, wall_time)
            else:
                proposal = self._final_proposal(dt)
                self.adapter.fire_handlers(self.state, dt, wall_time)
                self._record(proposal)
        except BaseException:
            self.adapter.restore(self.state)
            raise
        self.state, self.trial = self.trial, self.state
        self.time = proposal.end_time if end_time is None else end_time
        self.steady_steps += 1
        self.adapter.write(self.state, self.time)
        if self.rhs.parameters.fields:
            self.rhs.parameters.leave_at_dealias_scales()

    def _final_proposal(self, step: float) -> Proposal:
        proposal = self.pending
        if proposal is None or proposal.step != step:
            proposal = self.controller._impose(step) if self.controller else self.propose(step)
        if self._constraints and self.rhs.reads_algebraic and proposal.scalars is None and proposal.finite:
            self.evaluate_trial(proposal)
            proposal.finite = self.ranks.all(np.isfinite(self.trial).all())
        if not proposal.finite:
            raise self.not_finite(step)
        return proposal

    def _repeat(self, proposal: Proposal, wall_time: float) -> None:
        """Propose and record one more of many equal steps. A small problem would notice working out what is as before."""
        history, forcing, step = self.history, proposal.forcing, proposal.step
        forcing.slots, proposal.end_time = history.slots, self.time + step
        self.rhs.evaluate(self.state, self.time, history.current)
        if not self.ranks.all(self.propagator.advance(step, proposal.damping, forcing, self.state, self.trial)):
            raise self.not_finite(step)
        self.adapter.fire_handlers(self.state, step, wall_time)
        history.rotate()

    def resume(self, state: np.ndarray, time: float, consistent: bool) -> None:
        """Take up a saved state, with an empty history that the caller may fill."""
        self.synchronize()
        self.reset()
        self.state[:], self.time, self._consistent = state, time, consistent
        self.adapter.write(self.state, time)

    def evaluate_with_right_side(self, scalars: list[Any]) -> None:
        """From now on compute these scalar expressions with every F, sharing its transforms."""
        evaluations = self.rhs.evaluations
        self.rhs = build_evaluator(self.adapter, self.compile, scalars + self._excess)
        self.rhs.evaluations, self.steady_steps = evaluations, 0
        self._forget_present()

    def synchronize(self) -> None:
        """Catch up with whatever the user did to the fields, the parameters and the time since the last call."""
        adapter = self.adapter
        touched = _STATE if adapter.fingerprints.touched() else 0
        if self.rhs.parameters.fields and self.rhs.parameters.touched():
            touched |= _PARAMETERS
        if adapter.left_parameters.fields and adapter.left_parameters.touched():
            touched |= _LEFT_SIDE
        touched = self.ranks.union(touched)
        if not self._started:
            adapter.correct_start_time()
        if touched & _STATE and adapter.read(self.state, compare=self._started):
            self.reset()
        if touched & _PARAMETERS and self.rhs.parameters.changed():
            self._forget_present()
            # A parameter that changes at every step is a smooth forcing. One that was steady has jumped.
            if self.steady_steps > self.order:
                self.reset()
            self.steady_steps = 0
        if touched & _LEFT_SIDE and (changed := adapter.left_parameters.changed()):
            self.ranks.warn(
                f"The left side keeps the values that {', '.join(map(str, changed))} had when the solver was built. "
                "To change a parameter during a run, build a new solver or move its term to the right side."
            )
        if self.solver.sim_time != self.time:
            time = float(self.solver.sim_time)
            # Rounding the clock, or setting it to a stop time that a step was meant to reach, is no jump.
            if not abs(time - self.time) <= max(4 * math.ulp(time), 1e-9 * (self.history.last_step or 0)):
                self.reset()
            self.time = time
        self._started = True

    def _forget_present(self) -> None:
        self._present_known, self.pending, self._repeatable = False, None, None
        self.revision += 1

    def propose(self, step: float, order: int | None = None) -> Proposal:
        """Compute the state after `step` in `trial`, and change nothing that a user can see.

        With an `order`, go no higher than that or than the history allows. Without one, keep the scheme's order by a
        starting step if need be.
        """
        self.pending = self._repeatable = None
        self.propagator.prepare(max([step, self.history.last_step or 0, *self.history.gaps]))
        self.evaluate_present()
        regularization = self.regularization
        damping = self._coefficient * (regularization.tau or step) ** self.order if regularization else 0.0
        stencil = self.history.stencil(step)
        used = min(order, len(stencil.slots)) if order else self.order
        lower = None
        if used <= len(stencil.slots):
            forcing = Forcing(interpolant(stencil.nodes[:used])[0], self.history.values, stencil.slots[:used])
        else:
            start = self.state, self.history.current, self.time
            forcing, lower = collocate(self.propagator, self.rhs, *start, step, damping, used)
        finite = self.ranks.all(self.propagator.advance(step, damping, forcing, self.state, self.trial))
        return Proposal(step, self.time + step, used, damping, stencil, forcing, finite, lower)

    def evaluate_trial(self, proposal: Proposal) -> None:
        """Put F at the proposal's result in the history's spare slot, where the next step finds it."""
        values = self.history.rows[self.history.spare_slot]
        self.rhs.evaluate(self.trial, proposal.end_time, values)
        if self._constraints:
            self._constraints.correct(self.rhs, self.trial, proposal.end_time, values, proposal.forcing)
        proposal.scalars = self.ranks.sum(self.rhs.scalars.copy()) if self.rhs.scalars.size else self.rhs.scalars

    def evaluate_present(self) -> None:
        """Make sure that the history holds F at the present state."""
        if not self._present_known:
            self.rhs.evaluate(self.state, self.time, self.history.current)
            if self._constraints and not self._consistent:
                self._constraints.project(self.rhs, self.state, self.time, self.history.current)
            if self.rhs.scalars.size:
                self.scalars = self.ranks.sum(self.rhs.scalars.copy())
            self._present_known = self._consistent = True

    def _record(self, proposal: Proposal) -> None:
        """Tell all who keep track that this step is taken."""
        if self.regularization:
            self._check_guarantee(self.regularization, proposal)
        for observer in self.observers:
            observer._observe(proposal)
        if self.controller:
            self.controller._committed(proposal)
        unchanged = self.history.advance(proposal.step, evaluated=proposal.scalars is not None)
        self._repeatable = proposal if unchanged and not self._excess else None  # A bound needs watching.
        self.last_order, self.bequests = proposal.order, {}
        self.pending, self._present_known = None, proposal.scalars is not None and not self.rhs.volatile
        if proposal.scalars is not None:
            self.scalars = proposal.scalars

    def _check_guarantee(self, regularization: DupontDouglas, proposal: Proposal) -> None:
        if reason := regularization._uncovered(self.order, proposal.step, self.history.last_step):
            self.ranks.warn_once(
                "guarantee", f"The energy guarantee does not cover the step at t = {self.time:g}: {reason}."
            )
        if regularization.bound and not self._passed_bound and self.scalars[-1] > 0:
            self._passed_bound = True
            expression, limit = regularization.bound
            self.ranks.warn(
                f"At t = {self.time:g} the size of {notation(expression)} is past its bound of {limit:g}, so the energy "
                "guarantee does not cover this run. Raise the bound, and with it lipschitz."
            )

    def not_finite(self, step: float) -> NonFiniteStateError:
        """The error for a step whose result is not finite."""
        if not self.ranks.all(np.isfinite(self.state).all()):
            cause = "The state was not finite before it: check the initial data and any edits."
        elif not self.ranks.all(np.isfinite(self.history.current).all()):
            cause = "The right side is not finite there: check its parameters and functions, or take smaller steps."
        else:
            cause = (
                "Take smaller steps, let Adaptive choose them, lower the order, or add DupontDouglas regularization."
            )
        self._present_known = False
        return NonFiniteStateError(
            f"The step of {step:g} from t = {self.time:.10g} gives a state that is not finite. {cause} "
            "The fields hold the state from before this step."
        )


def stepper_of(solver: Any, user: str) -> Stepper:
    """The solver's timestepper, which must be ours."""
    stepper = getattr(solver, "timestepper", None)
    if not isinstance(stepper, Stepper):
        raise ValueError(
            f"{user} needs a solver that was built with an ETDMS scheme, such as build_solver(etd.ETDMS4)."
        )
    return stepper
