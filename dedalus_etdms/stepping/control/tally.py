"""Counts of steps: over the whole run, which users read, and over a window of a few, by which progress is judged."""

from __future__ import annotations

import enum
from collections import Counter
from typing import NamedTuple

from ..equation import RightSide
from ..records import Part, StateDict
from ..step import Step


class Counts(NamedTuple):
    """Since the controller was made."""

    accepted: int = 0
    implicit_steps: int = 0
    by_order: tuple[int, ...] = ()
    rejected: int = 0
    energy_rejections: int = 0
    #: The right side's count of evaluations when this one was 0.
    first_evaluation: int = 0


class Tally(Part[Counts]):
    """The counters that users read."""

    unsaved = ("first_evaluation",)

    def __init__(self, right_side: RightSide) -> None:
        self._right_side = right_side
        self.memory = Counts(first_evaluation=right_side.evaluations)

    @property
    def evaluations(self) -> int:
        return self._right_side.evaluations - self.memory.first_evaluation

    @property
    def orders(self) -> Counter[int]:
        return +Counter(dict(enumerate(self.memory.by_order)))

    def count(self, step: Step) -> None:
        accepted, implicit_steps, by_order, *others = self.memory
        counts = [*by_order, *[0] * (step.order + 1 - len(by_order))]
        counts[step.order] += 1
        self.memory = tuple.__new__(Counts, (accepted + 1, implicit_steps + step.implicit, tuple(counts), *others))

    def count_rejection(self, for_energy: bool = False) -> None:
        self.remember(rejected=self.memory.rejected + 1, energy_rejections=self.memory.energy_rejections + for_energy)

    def state_dict(self) -> StateDict:
        return {**super().state_dict(), "evaluations": self.evaluations}

    def load_state_dict(self, saved: StateDict) -> None:
        super().load_state_dict({**saved, "first_evaluation": self._right_side.evaluations - saved["evaluations"]})


class Limit(enum.Enum):
    """What seems to have limited some steps."""

    USER = enum.auto()
    ACCURACY = enum.auto()
    STABILITY = enum.auto()


class Window(NamedTuple):
    """Sums over the last few steps."""

    steps: int = 0
    time: float = 0.0
    cost: int = 0  # In evaluations of F, with those of rejected trials.
    orders: int = 0


class Windows(Part[Window]):
    """Collects steps until a window is full."""

    def __init__(self) -> None:
        self.memory = Window()

    def add(self, step: Step, length: int) -> Window | None:
        """The window, if this step brings it to its length. The next one then begins."""
        steps, time, cost, orders = self.memory
        sums = steps + 1, time + step.size, cost + step.cost, orders + step.order
        window = tuple.__new__(Window, sums)
        self.memory = window if window.steps < length else Window()
        return None if window.steps < length else window

    def add_rejection(self, step: Step) -> None:
        self.remember(cost=self.memory.cost + step.cost)
