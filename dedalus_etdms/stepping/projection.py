"""Returning each step's result to the states at which some scalars have their first values."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..errors import StepSizeError, UnsupportedProblemError
from ..parallel.ranks import Ranks
from .records import Part
from .step import Step

_MOST_ITERATIONS = 12
#: Newton's method leaves only round-off after a change of this part of the state.
_LAST_CHANGE = 1e-7
#: A state that is this close to the targets has not been edited.
_UNCHANGED = 1e-11
_ROUND_OFF = 16 * float(np.finfo(float).eps)
#: Gradients are dependent if the square of the angle between them is below this.
_DEPENDENT = 1e-12


class Linearization(NamedTuple):
    """The scalars near one state."""

    values: np.ndarray
    #: For each scalar, the change of the state that is its gradient.
    directions: np.ndarray
    #: The rate at which scalar i changes along direction j. It is symmetric, and positive unless they are dependent.
    slopes: np.ndarray


class Invariants(Protocol):
    """Scalar functions of the state. The methods are collective."""

    names: list[str]

    def linearize(self, state: np.ndarray, time: float) -> Linearization: ...

    def gradients(self, state: np.ndarray, time: float) -> np.ndarray:
        """For each scalar, its gradient in L² as a state."""

    def have_changed(self) -> bool:
        """Whether the user has changed one of their parameters since the last call."""


class Targets(NamedTuple):
    """The values to keep."""

    targets: tuple[float, ...] = ()


class Projection(Part[Targets]):
    """Newton's method along the gradients. The equation conserves the scalars, so it removes only a step's own error."""

    def __init__(self, invariants: Invariants, ranks: Ranks) -> None:
        self.memory = Targets()
        self.invariants, self._ranks = invariants, ranks

    def prepare(self, state: np.ndarray, time: float, edited: bool) -> None:
        """Before a step from this state: take its values as the targets, if they have been changed."""
        if not (self.invariants.have_changed() or edited):
            return
        with np.errstate(all="ignore"):
            near = self.invariants.linearize(state, time)
        if fault := self._fault(near):
            raise UnsupportedProblemError(f"At t = {time:g} {fault}")
        if len(self.memory.targets) != len(near.values) or not self._is_small(self._change(near), _UNCHANGED, state):
            self.memory = Targets(tuple(near.values.tolist()))

    def keeping(self, state: np.ndarray, time: float) -> Projection:
        """Another projection, onto the values at this state. This one still learns of changed parameters."""
        self.prepare(state, time, edited=False)
        other = Projection(self.invariants, self._ranks)
        other.prepare(state, time, edited=True)
        return other

    def apply(self, step: Step) -> bool:
        """Move the step's result, and tell whether it has reached the targets."""
        step.scalars, step.projected = None, True
        return self.move(step.result, step.end_time)

    def move(self, state: np.ndarray, time: float) -> bool:
        """The same for any state."""
        for _ in range(_MOST_ITERATIONS):
            with np.errstate(all="ignore"):
                near = self.invariants.linearize(state, time)
            if (abs(near.values - self.memory.targets) <= _ROUND_OFF * abs(near.values)).all():
                return True
            if self._fault(near):
                return False
            change = self._change(near)
            state += change
            if self._is_small(change, _LAST_CHANGE, state):
                return True
        return False

    def failure(self, step: Step) -> StepSizeError:
        return StepSizeError(
            f"The step of {step.size:g} from t = {step.start_time:g} ends too far from the first values of the "
            "constraints to return to them. Take smaller steps, or let Adaptive choose them. If that does not help, "
            "the constraints have become dependent. The fields hold the state from before this step."
        )

    def _change(self, near: Linearization) -> np.ndarray:
        scales = np.sqrt(np.diag(near.slopes))
        amounts = np.linalg.solve(near.slopes / np.outer(scales, scales), (self.memory.targets - near.values) / scales)
        return (amounts / scales) @ near.directions

    def _is_small(self, change: np.ndarray, part: float, state: np.ndarray) -> bool:
        return self._ranks.largest_entry(change) <= part * self._ranks.largest_entry(state) < np.inf

    def _fault(self, near: Linearization) -> str | None:
        """Why no multipliers exist at this state, if so."""
        names = self.invariants.names
        for name, value, slopes, own in zip(names, near.values, near.slopes, np.diag(near.slopes)):
            if not np.isfinite([value, own]).all():
                return f"the constraint {name} or its gradient is not finite. Check it and the initial data."
            if not (own > 0 and np.isfinite(slopes).all()):
                return (
                    f"the constraint {name} has no gradient along which the flow can move, so no multiplier can hold it. "
                    "Give the fields their initial values first, and not ones at which the constraint is extreme."
                )
        scales = np.sqrt(np.diag(near.slopes))
        squares, combinations = np.linalg.eigh(near.slopes / np.outer(scales, scales))
        if squares[0] < _DEPENDENT:
            involved = [name for name, share in zip(names, combinations[:, 0]) if abs(share) > 1e-3]
            return (
                f"the constraints {' and '.join(involved)} are dependent: their gradients do not point in different "
                "directions. Leave one out, or start from fields that are not uniform."
            )
        return None
