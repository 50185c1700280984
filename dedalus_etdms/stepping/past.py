"""The values of F at earlier steps, and their times."""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass
from itertools import count, takewhile

import numpy as np

from ..numerics.lagrange import combine, growing_nodes, interpolant
from ..parallel.memory import streaming_zeros
from .records import StateDict, Vector

#: A step this much shorter than the one before only lands on a time. It does not count as a change of step size.
_SLIVER = 1e-8
_STAMPS = count()
_NO_STENCIL: tuple[float, list[float], tuple[int, ...], tuple[float, ...]] = (0.0, [], (), ())


@dataclass(slots=True)
class Stencil:
    """The values of F that one step interpolates, newest first."""

    slots: tuple[int, ...]
    nodes: tuple[float, ...]  # Their times, from the start of the step and in units of it.


class Past:
    """A fixed pool of arrays for F, and which of them hold which past time.

    Times are kept as the gaps between neighbours, which stay exact however large the clock is.
    """

    def __init__(self, order: int, zero_values: Callable[[int], np.ndarray], max_ratio: float) -> None:
        #: The most values that a stencil has.
        self._order = self._depth = order
        # Besides the values that a step needs there is one for the trial, and an older one. That is used when a very
        # short step has left two values at almost the same time.
        self._zero_values = zero_values
        self._use(zero_values(order + 2))
        #: The rows that are in use, newest first. The first is for the present.
        self.slots: tuple[int, ...] = (0,)
        self.gaps: list[float] = []
        #: The states that go with the values, while a method keeps them, and a new stamp for each time that one is stored.
        self.states, self.stamps = self.values[:0], dict[int, int]()
        self.last_step: float | None = None
        #: For how many steps in a row the algebraic variables that F reads have fed back too weakly to matter.
        self.weak_steps = 0
        # These limits never drop a value from a sequence of steps that the energy theorem covers.
        fastest_growth = growing_nodes(order, max(max_ratio, 1.5))
        self._closest = min(1e-2, 0.5 * max_ratio ** (1 - order))
        self._noise_limit = max(1e3 * 2.0**order, 2 * interpolant(fastest_growth).amplification)
        self._recent = _NO_STENCIL

    def _use(self, values: np.ndarray) -> None:
        # Making a view of an array costs more than a small kernel, so they are made once.
        self.values, self.rows, self.real_rows = values, list(values), list(values.view(float))

    @property
    def present(self) -> np.ndarray:
        """F at the present state."""
        return self.rows[self.slots[0]]

    @property
    def spare_slot(self) -> int:
        """Where F at the next state goes."""
        return _first_free(self.slots)

    def clear(self) -> None:
        """Forget all but the present."""
        self.slots, self.gaps, self.last_step = self.slots[:1], [], None
        self.stamps, self.weak_steps = {}, 0

    def fill_with_zeros(self, step: float) -> None:
        """Take up a whole past of equal steps, in which F was 0."""
        self.values[:] = 0
        self.slots, self.gaps, self.last_step = tuple(range(self._order)), [step] * (self._order - 1), step

    def keep_states(self, present: np.ndarray) -> None:
        """Store the present state. While that is done at every step, one more time is kept, as a prediction needs."""
        self._store_state(self.slots[0], present)

    def _store_state(self, slot: int, state: np.ndarray) -> None:
        if not len(self.states):
            values = self._zero_values(len(self.values) + 1)
            values[:-1] = self.values
            self._use(values)
            self.states = streaming_zeros((len(values), state.size), state.dtype)
        if self._depth == self._order:
            self._depth, self._recent = self._order + 1, _NO_STENCIL
        self.states[slot] = state
        self.stamps[slot] = next(_STAMPS)

    def displace(self, of_state: np.ndarray, of_values: np.ndarray) -> None:
        """Add the same change at all times, which gives the past of a neighbouring solution."""
        for slot in self.slots:
            self.rows[slot] += of_values
            if slot in self.stamps:
                self._store_state(slot, self.states[slot] + of_state)

    def combine_states(self, weights: np.ndarray, slots: tuple[int, ...], out: np.ndarray) -> None:
        """Write the sum of the states in the first slots, with these weights."""
        combine(weights[None], np.array(slots[: len(weights)]), self.states.view(float), out.view(float)[None])

    def state_dict(self) -> StateDict:
        """The present value is left out, because it can be evaluated again."""
        values = [Vector("equations", self.rows[slot]) for slot in self.slots[1:]]
        known = takewhile(self.stamps.__contains__, self.slots[1:])
        states = [Vector("variables", self.states[slot]) for slot in known]
        numbers = {"gaps": self.gaps, "last_step": self.last_step, "weak_steps": self.weak_steps}
        return {"values": values, "states": states, **numbers}

    def load_state_dict(self, saved: StateDict) -> None:
        self._depth, self._recent, self.weak_steps = self._order, _NO_STENCIL, saved["weak_steps"]
        for slot, vector in enumerate(saved["states"], start=1):
            self._store_state(slot, vector.values)
        self.slots, self.gaps, self.last_step = tuple(range(len(saved["gaps"]) + 1)), saved["gaps"], saved["last_step"]
        for slot, vector in enumerate(saved["values"], start=1):
            self.values[slot] = vector.values

    def stencil(self, step: float, of_states: bool = False) -> Stencil:
        """As many values as can be extrapolated safely over `step`; if `of_states`, only those whose states are known."""
        recent_step, recent_gaps, places, nodes = self._recent
        if step != recent_step or self.gaps != recent_gaps:
            places, nodes = self._select(step)
            self._recent = (step, self.gaps, places, nodes)
        slots = self.slots if len(places) == len(self.slots) else tuple(self.slots[place] for place in places)
        if of_states:
            slots = tuple(takewhile(self.stamps.__contains__, slots))
            nodes = nodes[: len(slots)]
        return Stencil(slots, nodes)

    def _select(self, step: float) -> tuple[tuple[int, ...], tuple[float, ...]]:
        places, nodes, age = [0], [0.0], 0.0
        for place, gap in enumerate(self.gaps, start=1):
            age += gap / step
            if len(nodes) < self._depth and nodes[-1] + age >= self._closest:
                places.append(place)
                nodes.append(-age)
        while interpolant(tuple(nodes)).amplification > self._noise_limit:
            places.pop()
            nodes.pop()
        return tuple(places), tuple(nodes)

    def advance(self, step: float, evaluated: bool) -> bool:
        """Move on by `step`, and drop what the next step cannot use. If `evaluated`, the spare slot holds the new F.

        Tell whether the next step can repeat this one: the gaps stay equal to the step, and F is yet to be evaluated.
        """
        if step == self.last_step and self.gaps.count(step) == len(self.gaps) == self._order - 1 == self._depth - 1:
            if not evaluated:
                self.rotate()
                return True
            if not self.stamps:
                self.slots = (_first_free(self.slots), *self.slots[:-1])
                return False
        if self.slots[0] not in self.stamps and self._depth > self._order:  # The run has turned explicit again.
            self._depth, self.stamps, self._recent = self._order, {}, _NO_STENCIL
        # Only after a sudden short step can the next one skip a node, and need an older value in its place.
        room = self._depth - 1 + (bool(self.gaps) and step < 0.1 * self.gaps[0])
        past, gaps, gap = [self.slots[0]], [step], 0.0
        for slot, further in zip(self.slots[1:], self.gaps):
            gap += further
            if gap >= self._closest * step:
                past.append(slot)
                gaps.append(gap)
                gap = 0.0
        # Reusing a dropped slot at once keeps the arrays in use few, and so in the processor's cache.
        present = self.spare_slot if evaluated else _first_free(past[:room])
        self.slots, self.gaps = (present, *past[:room]), gaps[:room]
        self.stamps.pop(present, None)
        if self.last_step is None or step > _SLIVER * self.last_step:
            self.last_step = step
        return False

    def rotate(self) -> None:
        """Move on by one more equal step. The oldest value makes room for the present one."""
        self.slots = self.slots[-1:] + self.slots[:-1]


def _first_free(slots: Container[int]) -> int:
    slot = 0
    while slot in slots:
        slot += 1
    return slot
