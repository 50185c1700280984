"""The values of F at earlier steps, and their times."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from itertools import count, takewhile
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..numerics.lagrange import combine, growing_nodes, interpolant
from ..parallel.memory import streaming_zeros
from .records import Part, StateDict, Vector

#: A step this much shorter than the one before only lands on a time. It does not count as a change of step size.
_SLIVER = 1e-8
_KEPT_STENCILS = 512
_STAMPS = count()
_NO_STATES: Mapping[int, int] = MappingProxyType({})


class Stencil(NamedTuple):
    """The values of F that one step interpolates, newest first."""

    slots: tuple[int, ...]
    nodes: tuple[float, ...]  # Their times, from the start of the step and in units of it.


class Timeline(NamedTuple):
    """Which rows of the pool hold which times.

    Times are kept as the gaps between neighbours, which stay exact however large the clock is.
    """

    slots: tuple[int, ...] = (0,)  # Newest first. The first is for the present.
    gaps: tuple[float, ...] = ()
    last_step: float | None = None
    #: For how many steps in a row the algebraic variables that F reads have fed back too weakly to matter.
    weak_steps: int = 0
    #: The slots whose states are kept too, each with a number that is new whenever a state is stored there.
    stamps: Mapping[int, int] = _NO_STATES


class Past(Part[Timeline]):
    """A fixed pool of arrays for F. A trial writes only to a spare row, so an earlier `Timeline` stays true."""

    unsaved = ("slots", "stamps")

    def __init__(self, order: int, zero_values: Callable[[int], np.ndarray], max_ratio: float) -> None:
        self.memory = Timeline()
        self._order, self._zero_values = order, zero_values
        # Besides the values that a step needs there is one for the trial, and an older one. That is used when a very
        # short step has left two values at almost the same time.
        self._use(zero_values(order + 2))
        #: The states that go with the values, once a method keeps them.
        self.states = self.values[:0]
        # These limits never drop a value from a sequence of steps that the energy theorem covers.
        fastest_growth = growing_nodes(order, max(max_ratio, 1.5))
        self._closest = min(1e-2, 0.5 * max_ratio ** (1 - order))
        noise_limit = max(1e3 * 2.0**order, 2 * interpolant(fastest_growth).amplification)
        # Sizes lie on a lattice, so a run meets the same gaps again and again.
        self._select = functools.lru_cache(_KEPT_STENCILS)(functools.partial(_select, self._closest, noise_limit))

    def _use(self, values: np.ndarray) -> None:
        # Making a view of an array costs more than a small kernel, so they are made once.
        self.values, self.rows, self.real_rows = values, list(values), list(values.view(float))

    @property
    def present(self) -> np.ndarray:
        """F at the present state."""
        return self.rows[self.memory.slots[0]]

    @property
    def spare_slot(self) -> int:
        """Where F at the next state goes."""
        return _first_free(self.memory.slots)

    def clear(self) -> None:
        """Forget all but the present."""
        self.memory = Timeline(self.memory.slots[:1])

    def fill_with_zeros(self, step: float) -> None:
        """Take up a whole past of equal steps, in which F was 0."""
        self.values[:] = 0
        self.memory = Timeline(tuple(range(self._order)), (step,) * (self._order - 1), step)

    def keep_states(self, present: np.ndarray) -> None:
        """Store the present state. While that is done at every step, one more time is kept, as a prediction needs."""
        self._store_state(self.memory.slots[0], present)

    def _store_state(self, slot: int, state: np.ndarray) -> None:
        if not len(self.states):
            values = self._zero_values(len(self.values) + 1)
            values[:-1] = self.values
            self._use(values)
            self.states = streaming_zeros((len(values), state.size), state.dtype)
        self.states[slot] = state
        self.remember(stamps={**self.memory.stamps, slot: next(_STAMPS)})

    def displace(self, of_state: np.ndarray, of_values: np.ndarray) -> None:
        """Add the same change at all times, which gives the past of a neighbouring solution."""
        for slot in self.memory.slots:
            self.rows[slot] += of_values
            if slot in self.memory.stamps:
                self._store_state(slot, self.states[slot] + of_state)

    def combine_states(self, weights: np.ndarray, slots: tuple[int, ...], out: np.ndarray) -> None:
        """Write the sum of the states in the first slots, with these weights."""
        combine(weights[None], np.array(slots[: len(weights)]), self.states.view(float), out.view(float)[None])

    def state_dict(self) -> StateDict:
        """The present value is left out, because it can be evaluated again."""
        earlier = self.memory.slots[1:]
        values = [Vector("equations", self.rows[slot]) for slot in earlier]
        states = [
            Vector("variables", self.states[slot]) for slot in takewhile(self.memory.stamps.__contains__, earlier)
        ]
        return {**super().state_dict(), "values": values, "states": states}

    def load_state_dict(self, saved: StateDict) -> None:
        super().load_state_dict({**saved, "slots": tuple(range(len(saved["gaps"]) + 1))})
        for slot, vector in enumerate(saved["states"], start=1):
            self._store_state(slot, vector.values)
        for slot, vector in enumerate(saved["values"], start=1):
            self.values[slot] = vector.values

    def stencil(self, step: float, of_states: bool = False) -> Stencil:
        """As many values as can be extrapolated safely over `step`; if `of_states`, only those whose states are known."""
        slots, gaps, _, _, stamps = self.memory
        places, nodes = self._select(step, gaps, self._order + bool(stamps))
        if len(places) < len(slots):
            slots = tuple([slots[place] for place in places])
        if of_states:
            slots = tuple(takewhile(stamps.__contains__, slots))
            nodes = nodes[: len(slots)]
        return Stencil(slots, nodes)

    def advance(self, step: float, evaluated: bool, weak_steps: int) -> bool:
        """Move on by `step`, and drop what the next step cannot use. If `evaluated`, the spare slot holds the new F.

        Tell whether the next step can repeat this one: the gaps stay equal to the step, and F is yet to be evaluated.
        """
        slots, gaps, last_step, _, stamps = self.memory
        if step == last_step and gaps.count(step) == len(gaps) == self._order - 1 and not stamps:
            present = _first_free(slots) if evaluated else slots[-1]
            self.memory = Timeline((present, *slots[:-1]), gaps, step, weak_steps)
            return not evaluated
        if slots[0] not in stamps:  # The step was explicit.
            stamps = _NO_STATES
        # Only after a sudden short step can the next one skip a node, and need an older value in its place.
        room = self._order - 1 + bool(stamps) + (bool(gaps) and step < 0.1 * gaps[0])
        kept = slots
        if gaps and min(gaps) < self._closest * step:
            kept, gaps = _thinned(slots, gaps, self._closest * step)
        kept, gaps = kept[:room], (step, *gaps)[:room]
        # Reusing a dropped slot at once keeps the arrays in use few, and so in the processor's cache.
        present = _first_free(slots if evaluated else kept)
        if present in stamps:
            stamps = {slot: stamp for slot, stamp in stamps.items() if slot != present}
        if last_step is None or step > _SLIVER * last_step:
            last_step = step
        self.memory = Timeline((present, *kept), gaps, last_step, weak_steps, stamps)
        return False

    def rotate(self) -> None:
        """Move on by one more equal step. The oldest value makes room for the present one."""
        slots, *others = self.memory
        self.memory = tuple.__new__(Timeline, (slots[-1:] + slots[:-1], *others))


def _select(
    closest: float, noise_limit: float, step: float, gaps: tuple[float, ...], depth: int
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The places in the past of the values that a step uses, and their nodes."""
    places, nodes, age = [0], [0.0], 0.0
    for place, gap in enumerate(gaps, start=1):
        age += gap / step
        if len(nodes) < depth and nodes[-1] + age >= closest:
            places.append(place)
            nodes.append(-age)
    while interpolant(tuple(nodes)).amplification > noise_limit:
        places.pop()
        nodes.pop()
    return tuple(places), tuple(nodes)


def _thinned(
    slots: tuple[int, ...], gaps: tuple[float, ...], least: float
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Without the values that lie closer than `least` to a newer one."""
    kept, wider, gap = [slots[0]], [], 0.0
    for slot, further in zip(slots[1:], gaps):
        gap += further
        if gap >= least:
            kept.append(slot)
            wider.append(gap)
            gap = 0.0
    return tuple(kept), tuple(wider)


@functools.lru_cache(maxsize=256)
def _first_free(slots: tuple[int, ...]) -> int:
    slot = 0
    while slot in slots:
        slot += 1
    return slot
