"""The state of a run, and the two moves that change it: propose a step, and commit it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..errors import NonFiniteStateError
from ..parallel.memory import staggered_zeros
from .algebraic import AlgebraicVariables, count_weak, is_trusted
from .continuity import Continuity
from .equation import Equation
from .methods import Method
from .past import Past
from .projection import Projection
from .records import Part, StateDict, Vector
from .step import Orders, PolynomialStep, Step
from .tolerance import Tolerance

#: Even a method that needs fewer values of F keeps this many, whose differences show an instability.
FEWEST_VALUES = 3
#: No choice of units makes a variable this large.
_BLOWN_UP = 1e50
#: Feedback is weak at this part of the gain at which it would have to be settled.
_WEAK = 1 / 16


class Moment(NamedTuple):
    """Where a run stands, and the step that led there."""

    state: np.ndarray
    trial: np.ndarray  # Room for the result of the next step.
    time: float = 0.0
    last_size: float = 0.0
    last_order: int = 0
    last_was_implicit: bool = False
    #: The right side's scalars at the state, once a step has been proposed from it.
    scalars: Mapping[str, float] = MappingProxyType({})
    #: The last step, if an equal one would have the same weights.
    repeatable: Step | None = None


class Integrator(Part[Moment]):
    """Owns the state, the time and the past values of F. Every method is collective.

    Whoever writes to `state` or `time` tells `continuity`. `on_projection` is called with both when the state had to be
    changed to meet the algebraic equations.
    """

    unsaved = ("state", "trial", "scalars", "repeatable")

    def __init__(
        self, equation: Equation, method: Method, on_projection: Callable[[np.ndarray, float], None] | None = None
    ) -> None:
        self.equation, self.method, self._on_projection = equation, method, on_projection
        self.memory = Moment(*staggered_zeros(2, equation.state_size, equation.dtype, equation.propagator.stagger // 3))
        max_ratio = equation.damping.max_ratio if equation.damping else 1
        self.past = Past(max(method.order, FEWEST_VALUES), equation.zero_values, max_ratio)
        self.continuity = Continuity(equation, self.past)
        self._algebraic = AlgebraicVariables(equation) if equation.propagator.has_algebraic else None
        #: Keeps a flow's constraints. It moves a result before that is assessed, or else committed.
        self.projection: Projection | None = None
        #: Whether even an unchecked step must come with the scalars at its result.
        self.wants_scalars = False
        #: Whether no polynomial follows F to the end of a step, so that algebraic variables must always be solved for.
        self.always_settles = False

    @property
    def state(self) -> np.ndarray:
        return self.memory.state

    @property
    def time(self) -> float:
        return self.memory.time

    @property
    def parts(self) -> dict[str, Part]:
        """All that has a memory, in the order of loading."""
        optional = {"projection": self.projection} if self.projection else {}
        return {"moment": self, "past": self.past, "continuity": self.continuity, **self.method.parts, **optional}

    def set_time(self, time: float) -> None:
        """Round the clock, which is no jump."""
        self.memory = tuple.__new__(Moment, (*self.memory[:2], time, *self.memory[3:]))

    def jump_to(self, state: np.ndarray, time: float) -> None:
        self.continuity.state_jumped()
        self.state[:] = state
        self.set_time(time)

    def displace(self, state: np.ndarray) -> None:
        """Move to a state close by, and move the past along. F must be known at the present one."""
        right_side, change = self.equation.right_side, self.equation.zero_forcing()
        right_side.evaluate(state, self.time, change)
        change -= self.past.present
        self.continuity.state_nudged()
        self.past.displace(state - self.state, change)
        self.state[:] = state
        self.remember(scalars=right_side.scalars())

    def propose(
        self, size: float, order: int | None = None, method: Method | None = None, stand_in: Method | None = None
    ) -> Step:
        """Compute a step without taking it, by default with the integrator's own method. See `Continuity.choose`."""
        continuity, timeline = self.continuity, self.past.memory
        continuity.expire()
        self.equation.propagator.prepare(max(size, timeline.last_step or 0, *timeline.gaps))
        if not continuity.memory.known:
            self.evaluate_present()
        elif self.projection:
            self.projection.prepare(self.state, self.time, edited=continuity.memory.nudged)
        order, method = continuity.choose(order, method or self.method, stand_in)
        now = self.memory
        step = continuity.latest = method.step(now.state, now.time, self.past, size, order, now.trial)
        return step

    def propose_unchecked(self, size: float) -> Step:
        """As `propose` at full order, for a step that will not be assessed.

        One of many equal steps reuses the `Step` before it, because making a new one would slow a small problem down.
        """
        state, trial, time, _, _, _, _, step = self.memory
        if step is None or step.size != size or step.expired or self.continuity.memory.rough_order:
            return self.propose(size)
        step.start, step.result, step.start_time, step.end_time = state, trial, time, time + size
        self.equation.right_side.evaluate(state, time, self.past.present)
        step.finite = self.equation.ranks.all(step.repeat())
        return step

    def evaluate_present(self) -> None:
        """Have F and the scalars known at the present state, and have that meet the algebraic equations."""
        right_side, validity = self.equation.right_side, self.continuity.memory
        if validity.known:
            return
        if not validity.consistent:
            self._require_finite_state()
        if self.projection:
            self.projection.prepare(self.state, self.time, edited=validity.nudged or not validity.consistent)
        right_side.evaluate(self.state, self.time, self.past.present)
        if self._algebraic and not validity.consistent:
            self._algebraic.project(self.state, self.time, self.past.present)
            if self._on_projection:
                self._on_projection(self.state, self.time)
        self.remember(scalars=right_side.scalars())
        self.continuity.present_evaluated()

    def solve_algebraic(self) -> bool:
        """Make a new state meet the algebraic equations before any step from it. Tell whether that was needed."""
        if not self._algebraic or self.continuity.memory.consistent:
            return False
        self._require_finite_state()
        self.get_ready()
        self.make_consistent(self.state, self.time)
        self.continuity.made_consistent()
        return True

    def get_ready(self) -> None:
        """Before `make_consistent`, if no step may have been proposed yet."""
        if self._algebraic:
            rate = self.equation.ranks.max(self.equation.propagator.typical_rate())
            self.equation.propagator.prepare(self.memory.last_size or 1 / (rate or 1))

    def make_consistent(self, state: np.ndarray, time: float) -> None:
        """Make any state meet the algebraic equations. The past keeps its own values of F."""
        if self._algebraic:
            self.equation.right_side.evaluate(state, time, values := self.equation.zero_forcing())
            self._algebraic.project(state, time, values)

    def assess(self, step: Step, tolerance: Tolerance, orders: Orders) -> None:
        """Fill in the step's scalars and its errors at these orders. If it is committed, the next step reuses F."""
        if self.projection and step.finite and step.converged and not step.projected:
            step.converged = self.projection.apply(step)
        if step.finite and step.converged:
            if step.scalars is None:
                self._evaluate_result(step, may_trust=False)
            tolerance.measure(step, orders)
        else:
            step.error = math.inf

    def _evaluate_result(self, step: Step, may_trust: bool) -> None:
        right_side, values = self.equation.right_side, self.past.rows[self.past.spare_slot]
        right_side.evaluate(step.result, step.end_time, values)
        if self._algebraic and self.equation.propagator.instant and isinstance(step, PolynomialStep):
            weak_steps = self.past.memory.weak_steps
            if not right_side.reads_algebraic:
                self._algebraic.correct(step.result, values, step.forcing)
            elif may_trust and is_trusted(weak_steps):
                step.weak_steps = weak_steps + 1
            else:
                # Extrapolation amplifies by 2ᵏ whatever the algebraic variables feed back into F.
                reduction = 0 if self.always_settles else 0.5 ** (step.order + 2)
                missed, before = self._algebraic.missed(values, step.forcing), right_side.evaluations
                gains = self._algebraic.settle(step.result, step.end_time, values, missed, reduction)
                step.weak_steps = count_weak(weak_steps, gains, _WEAK * reduction)
                step.cost += right_side.evaluations - before
        step.scalars = right_side.scalars()

    def complete(self, step: Step) -> None:
        """Do all that can still fail before the step is committed. It may turn out not to be finite."""
        equation = self.equation
        settles = equation.propagator.instant and (equation.right_side.reads_algebraic or self.always_settles)
        if (settles or (self.wants_scalars and not self.projection)) and step.scalars is None and step.finite:
            self._evaluate_result(step, may_trust=not self.always_settles)
            step.finite = equation.ranks.all(np.isfinite(step.result).all())

    def commit(self, step: Step) -> None:
        """Take the latest proposal. This replaces records and writes to no array, so it is easily undone."""
        now = self.memory
        if step.expired or step.start is not now.state:
            raise RuntimeError("Only the latest proposal can be committed, and only once.")
        if self.projection and not (step.projected or self.projection.apply(step)):
            raise self.projection.failure(step)
        if step is now.repeatable:
            self.past.rotate()
            self.memory = tuple.__new__(Moment, (step.result, step.start, step.end_time, *now[3:]))
            return
        evaluated, scalars = step.scalars is not None, step.scalars or now.scalars
        repeats = self.past.advance(step.size, evaluated, step.weak_steps) and step.repeatable
        # A repeated step keeps neither scalars nor constraints up to date.
        repeats = repeats and step.order == self.method.order and not (scalars or self.projection)
        repeatable = step if repeats and not self.continuity.memory.rough_order else None
        self.continuity.stepped(evaluated)
        self.memory = Moment(
            step.result, step.start, step.end_time, step.size, step.order, step.implicit, scalars, repeatable
        )

    def scalars_at(self, state: np.ndarray, time: float | None = None) -> dict[str, float]:
        """The right side's scalars for another state, by default at the present time."""
        self.equation.right_side.evaluate(state, self.time if time is None else time, self.equation.zero_forcing())
        return self.equation.right_side.scalars()

    def is_random(self) -> bool:
        """Whether two evaluations of F at the present state differ. It costs one more."""
        right_side, again, ranks = self.equation.right_side, self.equation.zero_forcing(), self.equation.ranks
        self.evaluate_present()
        right_side.evaluate(self.state, self.time, again)
        change, size = (ranks.largest_entry(x) for x in (again - self.past.present, again))
        return change > 1e-9 * size

    def _require_finite_state(self) -> None:
        """Raise if the state that the user gave holds NaN or infinity, which no step size can mend."""
        ranks, variables = self.equation.ranks, self.equation.variables
        if not ranks.all(np.isfinite(self.state).all()):
            names = [x.name for x in variables if not ranks.all(np.isfinite(self.state[x.place]).all())]
            raise NonFiniteStateError(
                f"The state at t = {self.time:.10g} is not finite in {', '.join(names)}, before any step from it. "
                "Check the initial data and any edits."
            )

    def present_is_finite(self) -> bool:
        """Whether F at the present state is finite. If not, no step size can help."""
        return self.equation.ranks.all(np.isfinite(self.past.present).all())

    def non_finite_error(self, size: float, diagnosis: str | None = None) -> NonFiniteStateError:
        """The error for a step whose result is not finite."""
        return NonFiniteStateError(
            f"The step of {size:g} from t = {self.time:.10g} gives a state that is not finite. {diagnosis or self._cause()}"
        )

    def _cause(self) -> str:
        ranks, kept = self.equation.ranks, "The fields hold the state from before this step"
        peaks = [ranks.largest_entry(self.state[variable.place]) for variable in self.equation.variables]
        if max(peaks) > _BLOWN_UP:
            return (
                f"{self.equation.variables[int(np.argmax(peaks))].name} has blown up. Take smaller steps, or let Adaptive "
                f"choose them; if the time stays the same, the solution itself blows up. {kept}, which has reached "
                f"{max(peaks):.0e} and is spoiled already."
            )
        if not self.present_is_finite():
            return (
                "The right side is not finite there. Take smaller steps if the solution has left the domain of a function, "
                f"and otherwise check the parameters. {kept}."
            )
        return f"Take smaller steps, or let Adaptive choose them. {kept}."

    def state_dict(self) -> StateDict:
        return {**super().state_dict(), "vector": Vector("variables", self.state)}

    def load_state_dict(self, saved: StateDict) -> None:
        super().load_state_dict(saved)
        self.state[:] = saved["vector"].values
