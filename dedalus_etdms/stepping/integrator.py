"""The state of a run, and the two moves that change it: propose a step, and commit it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..errors import NonFiniteStateError
from ..parallel.memory import staggered_zeros
from .constraints import Constraints, count_weak, is_trusted
from .equation import Equation
from .methods import Method
from .past import Past
from .projection import Projection
from .records import StateDict, Vector
from .step import PolynomialStep, Step
from .tolerance import Tolerance

#: Even a method that needs fewer values of F keeps this many, whose differences show an instability.
FEWEST_VALUES = 3
#: No choice of units makes a variable this large.
_BLOWN_UP = 1e50
#: Feedback is weak at this part of the gain at which it would have to be settled.
_WEAK = 1 / 16


class Integrator:
    """Owns the state, the time and the past values of F. Every method is collective.

    Whoever writes to `state` or `time` calls `restart` afterwards. `on_projection` is called with both when the state
    had to be changed to meet the constraints.
    """

    def __init__(
        self, equation: Equation, method: Method, on_projection: Callable[[np.ndarray, float], None] | None = None
    ) -> None:
        self.equation, self.method = equation, method
        self.state, self._trial = staggered_zeros(
            2, equation.state_size, equation.dtype, equation.propagator.stagger // 3
        )
        self.time = 0.0
        max_ratio = equation.damping.max_ratio if equation.damping else 1
        self.past = Past(max(method.order, FEWEST_VALUES), equation.zero_values, max_ratio)
        #: The right side's scalars at the present state, once a step has been proposed from it.
        self.scalars: dict[str, float] = {}
        #: Counts the changes to the state, the time or F that were not steps.
        self.revision = 0
        #: The order and the kind of the step that led to the present state.
        self.last_order, self.last_was_implicit = 0, False
        self._constraints = Constraints(equation) if equation.propagator.constrained else None
        self._on_projection = on_projection
        #: Keeps some scalars at their first values. It moves a result before that is assessed, or else committed.
        self.projection: Projection | None = None
        #: The step that was proposed last, which may have been committed since.
        self.latest: Step | None = None
        #: Whether even an unchecked step must come with the scalars at its result.
        self.wants_scalars = False
        #: The step that was committed last, if an equal one would have the same weights.
        self._repeatable: Step | None = None
        self.present_is_known = self._consistent = False
        #: Whether the past's present value, known or not, was evaluated at the present state when the last step was tried.
        self._evaluated_before = False
        #: The size of the step that led to the present state.
        self.last_size = 0.0
        self.holding, self.nudged, self._order_if_holding = False, False, method.order

    def restart(self, same_state: bool = False) -> None:
        """Forget the past, because the state, the time or F has jumped."""
        self.past.clear()
        if self.projection:
            self.projection.in_doubt = True
        self._consistent, self._evaluated_before = False, self._evaluated_before and same_state
        self.forget_present()

    def hold(self, order: int, holding: bool) -> None:
        """Say whether the next step must not extrapolate the past, and the order that is of use for it then."""
        self.holding, self._order_if_holding = holding, order
        if holding:
            self._repeatable = None

    def nudge(self) -> None:
        """The state is about to change by so little that F may stay as it is. Only the scalars are out of date."""
        if self.latest:
            self.latest.expired = True
        if self.projection:
            self.projection.in_doubt = True
        self.nudged = True

    def displace(self, state: np.ndarray) -> None:
        """Move to a state close by, and move the past along. F must be known at the present one."""
        right_side, change = self.equation.right_side, self.equation.zero_forcing()
        right_side.evaluate(state, self.time, change)
        change -= self.past.present
        self.nudge()
        self.past.displace(state - self.state, change)
        self.state[:], self.scalars = state, right_side.scalars()

    def forget_present(self) -> None:
        """Evaluate F at the present state again, because F has changed."""
        if self.latest:
            self.latest.expired = True
        self.present_is_known, self._repeatable = False, None
        self.revision += 1

    def propose(self, size: float, order: int | None = None, method: Method | None = None) -> Step:
        """Compute a step without taking it, by default with the integrator's own method. `order` is as for `Method.step`."""
        equation, past = self.equation, self.past
        if self.latest:
            self.latest.expired = True
        self._repeatable = None
        equation.propagator.prepare(max([size, past.last_step or 0, *past.gaps]))
        if not self.present_is_known:
            self._evaluate_present()
        elif self.projection:
            self.projection.prepare(self.state, self.time)
        method = method or self.method
        if self.holding:
            method = method.without_past(self._order_if_holding)
        step = self.latest = method.step(self.state, self.time, past, size, order, self._trial)
        return step

    def propose_unchecked(self, size: float) -> Step:
        """As `propose` at full order, for a step that will not be assessed.

        One of many equal steps reuses the `Step` before it, because making a new one would slow a small problem down.
        """
        step = self._repeatable
        if step is None or step.size != size:
            return self.propose(size)
        equation = self.equation
        state = step.start = self.state
        time = step.start_time = self.time
        step.result, step.end_time = self._trial, time + size
        equation.right_side.evaluate(state, time, self.past.present)
        step.finite = equation.ranks.all(step.repeat())
        return step

    def _evaluate_present(self) -> None:
        right_side = self.equation.right_side
        if not self._consistent:
            self._require_finite_state()
        if self.projection:
            self.projection.prepare(self.state, self.time)
        right_side.evaluate(self.state, self.time, self.past.present)
        if self._constraints and not self._consistent:
            self._constraints.project(self.state, self.time, self.past.present)
            if self._on_projection:
                self._on_projection(self.state, self.time)
        self.scalars = right_side.scalars()
        self.present_is_known = self._consistent = True
        self._evaluated_before = self.nudged = False

    def change_of_present(self) -> np.ndarray | None:
        """Have F evaluated at the present state. If the last step had evaluated it there too, return how it changed."""
        if self.present_is_known:
            return None
        before = self.past.present.copy() if self._evaluated_before else None
        self._evaluate_present()
        return None if before is None else self.past.present - before

    def assess(self, step: Step, tolerance: Tolerance, orders: list[int]) -> None:
        """Fill in the step's scalars and its errors at these orders. If it is committed, the next step reuses F."""
        if self.projection and step.finite and step.converged and not step.projected:
            step.converged = self.projection.apply(step)
        if step.finite and step.converged:
            if step.scalars is None:
                self._evaluate_result(step, is_assessed=True)
            tolerance.measure(step, orders)
        else:
            step.errors = dict.fromkeys(orders, math.inf)

    def _evaluate_result(self, step: Step, is_assessed: bool = False) -> None:
        right_side, values = self.equation.right_side, self.past.rows[self.past.spare_slot]
        right_side.evaluate(step.result, step.end_time, values)
        if self._constraints and self.equation.propagator.instant and isinstance(step, PolynomialStep):
            if not right_side.reads_algebraic:
                self._constraints.correct(step.result, values, step.forcing)
            elif is_trusted(self.past.weak_steps) and not is_assessed:
                step.weak_steps = self.past.weak_steps + 1
            else:
                # Extrapolation amplifies by 2ᵏ whatever the algebraic variables feed back into F.
                reduction, missed = 0.5 ** (step.order + 2), self._constraints.missed(values, step.forcing)
                gains = self._constraints.settle(step.result, step.end_time, values, missed, reduction)
                step.weak_steps = count_weak(self.past.weak_steps, gains, _WEAK * reduction)
        step.scalars = right_side.scalars()

    def complete(self, step: Step) -> None:
        """Do all that can still fail before the step is committed. It may turn out not to be finite."""
        needed = (self.equation.propagator.instant and self.equation.right_side.reads_algebraic) or (
            self.wants_scalars and not self.projection
        )
        if needed and step.scalars is None and step.finite:
            self._evaluate_result(step)
            step.finite = self.equation.ranks.all(np.isfinite(step.result).all())

    def commit(self, step: Step) -> None:
        """Take the latest proposal."""
        if self.projection and not (step.projected or step.expired or self.projection.apply(step)):
            raise self.projection.failure(step)
        if step is self._repeatable:
            self.past.rotate()
        else:
            if step.expired or step.start is not self.state:
                raise RuntimeError("Only the latest proposal can be committed, and only once.")
            evenly_spaced = self.past.advance(step.size, evaluated=step.scalars is not None)
            # Scalars must stay up to date, which a repeated step does not see to.
            if (
                evenly_spaced
                and not (self.scalars or self.holding or self.projection)
                and step.repeatable
                and step.order == self.method.order
            ):
                self._repeatable = step
            self.last_order, self.last_was_implicit, self.past.weak_steps = step.order, step.implicit, step.weak_steps
            self.present_is_known = step.scalars is not None and not self.equation.right_side.volatile
            self.scalars, self._evaluated_before = step.scalars or self.scalars, step.scalars is not None
            self.last_size, self.holding, self.nudged = step.size, False, False
        self.state, self._trial, self.time = step.result, step.start, step.end_time

    def take_back(self, step: Step, past: tuple[tuple[int, ...], list[float], float | None, int]) -> None:
        """Undo a commit that may have been interrupted anywhere, given these members of the past from before it."""
        self.state, self._trial, self.time = step.start, step.result, step.start_time
        self.past.slots, self.past.gaps, self.past.last_step, self.past.weak_steps = past
        step.expired, self._repeatable, self.present_is_known, self._evaluated_before = True, None, False, False

    def scalars_at(self, state: np.ndarray, time: float | None = None) -> dict[str, float]:
        """The right side's scalars for another state, by default at the present time."""
        self.equation.right_side.evaluate(state, self.time if time is None else time, self.equation.zero_forcing())
        return self.equation.right_side.scalars()

    def is_random(self) -> bool:
        """Whether two evaluations of F at the present state differ. It costs one more."""
        right_side, again, ranks = self.equation.right_side, self.equation.zero_forcing(), self.equation.ranks
        if not self.present_is_known:
            self._evaluate_present()
        right_side.evaluate(self.state, self.time, again)
        change, size = (ranks.max(float(abs(x).max(initial=0))) for x in (again - self.past.present, again))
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
        self.present_is_known = False
        return NonFiniteStateError(
            f"The step of {size:g} from t = {self.time:.10g} gives a state that is not finite. {diagnosis or self._cause()}"
        )

    def _cause(self) -> str:
        ranks, kept = self.equation.ranks, "The fields hold the state from before this step"
        peaks = [ranks.max(abs(self.state[variable.place]).max(initial=0)) for variable in self.equation.variables]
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
        return {
            "state": Vector("variables", self.state),
            "time": self.time,
            "order": self.method.order,
            "last_order": self.last_order,
            "last_was_implicit": self.last_was_implicit,
            "last_size": self.last_size,
            "present": Vector("equations", self.past.present) if self._evaluated_before else None,
            "method": self.method.state_dict(),
            "past": self.past.state_dict(),
            **({"targets": self.projection.targets} if self.projection else {}),
        }

    def load_state_dict(self, saved: StateDict) -> None:
        """A past that was saved at another order is dropped."""
        self.restart()
        self.state[:], self.time, self.last_order = saved["state"].values, saved["time"], saved["last_order"]
        self.last_was_implicit = saved["last_was_implicit"]
        self.method.load_state_dict(saved["method"])
        if self.projection:
            self.projection.targets = list(saved.get("targets", ()))
        self._consistent = saved["past"]["last_step"] is not None
        if saved["order"] == self.method.order:
            self.past.load_state_dict(saved["past"])
        self.last_size, self._evaluated_before = saved["last_size"], saved["present"] is not None
        if saved["present"]:
            self.past.present[:] = saved["present"].values
