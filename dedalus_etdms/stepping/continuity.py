"""Whether the past may be extrapolated, and whether F at the present state is still right."""

from __future__ import annotations

from itertools import count
from typing import NamedTuple

from .equation import Equation
from .methods import Method
from .methods.runge_kutta import HIGHEST_ORDER
from .past import Past
from .records import Part, StateDict, Vector
from .step import Step

_REVISIONS = count(1)


class Validity(NamedTuple):
    """What is known about the present state."""

    #: Whether the past's newest value is F at this state, as F is now.
    known: bool = False
    #: Whether that value dates from the end of the last step. If F has changed since, the difference shows by how much.
    from_last_step: bool = False
    #: Whether the state has been checked, and meets the algebraic equations.
    consistent: bool = False
    #: Whether the state has had a tiny edit since its scalars were computed.
    nudged: bool = True
    #: If the forcing is too rough to extrapolate over the next step, the highest order that is of use. Otherwise 0.
    rough_order: int = 0
    #: A new number after each change that is not a step.
    revision: int = 0


class Continuity(Part[Validity]):
    """The one judge of the past. Whoever changes the state, the time or F tells it what has happened."""

    unsaved = ("known", "from_last_step", "nudged", "rough_order", "revision")

    def __init__(self, equation: Equation, past: Past) -> None:
        self.memory = Validity()
        self._equation, self._past = equation, past
        #: The step that was proposed last, which may have been committed since. It expires at any change.
        self.latest: Step | None = None

    def state_jumped(self) -> None:
        """The state or the time has been replaced."""
        self._past.clear()
        self._changed(consistent=False, from_last_step=False)

    def state_nudged(self) -> None:
        """The state has changed so little that the past still holds, or has been moved along with it."""
        self.expire()
        self.remember(nudged=True)

    def forcing_jumped(self) -> None:
        self._past.clear()
        self._changed(consistent=False)

    def forcing_changed(self) -> None:
        """F at the present state may be different now, but it continues the past."""
        self._changed()

    def forcing_is_rough(self, useful_order: int) -> None:
        """For the next step only. An order of 0 takes it back."""
        self.remember(rough_order=useful_order)

    def _changed(self, **facts: bool) -> None:
        self.expire()
        self.remember(known=False, revision=next(_REVISIONS), **facts)

    def expire(self) -> None:
        if self.latest:
            self.latest.expired = True

    def made_consistent(self) -> None:
        self.remember(consistent=True, nudged=True)

    def present_evaluated(self) -> None:
        self.remember(known=True, from_last_step=False, consistent=True, nudged=False)

    def stepped(self, evaluated: bool) -> None:
        """A step has been taken, and F may have been `evaluated` at its result."""
        known = evaluated and not self._equation.right_side.volatile
        if self.memory[:-1] != (facts := (known, evaluated, True, False, 0)):
            self.memory = Validity(*facts, self.memory.revision)

    def choose(self, order: int | None, method: Method, stand_in: Method | None) -> tuple[int | None, Method]:
        """The order and the method that are wanted, or a method that needs no past where that may not be extrapolated.

        A controller gives a `stand_in`, whose one-step form serves until a lost past is long enough for the order again.
        Climbing from order 1 would never end if edits recur.
        """
        if stand_in and len(self._past.memory.gaps) + 1 < min(max(order or method.order, 2), method.order):
            order, method = None, stand_in.without_past(min(method.order, HIGHEST_ORDER) if order else method.order)
        return order, method.without_past(self.memory.rough_order) if self.memory.rough_order else method

    def state_dict(self) -> StateDict:
        present = Vector("equations", self._past.present) if self.memory.from_last_step else None
        return {**super().state_dict(), "present": present}

    def load_state_dict(self, saved: StateDict) -> None:
        super().load_state_dict(saved)
        self._changed(from_last_step=saved["present"] is not None)
        if saved["present"]:
            self._past.present[:] = saved["present"].values
