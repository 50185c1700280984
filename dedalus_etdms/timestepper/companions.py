"""Matching the controllers and observers that a script makes with what a checkpoint kept of them."""

from __future__ import annotations

from copy import deepcopy

from ..stepping.control import TrialController
from ..stepping.records import StateDict
from .protocols import Companion


class Companions:
    """Holds the latest companion under each key. A script may make it before or after it loads a checkpoint."""

    def __init__(self) -> None:
        self._members: dict[str, Companion] = {}
        self._first_states: dict[str, StateDict] = {}
        #: What the latest checkpoint held. The timestepper empties it at the first step, after which it is out of date.
        self.loaded: StateDict = {}

    def add(self, companion: Companion) -> None:
        if self._members.get(companion.checkpoint_key) is not companion:
            self._members[companion.checkpoint_key] = companion
            self._first_states[companion.checkpoint_key] = deepcopy(companion.state_dict())
            self._restore(companion)

    def _restore(self, companion: Companion) -> None:
        if saved := self.loaded.get(companion.checkpoint_key):
            companion.load_state_dict(saved)

    def start_over(self) -> None:
        """Return each to the state in which it came. A controller is dropped, because its owner builds a new one."""
        self._members = {key: x for key, x in self._members.items() if not isinstance(x, TrialController)}
        self.loaded = {}
        for key, companion in self._members.items():
            companion.load_state_dict(deepcopy(self._first_states[key]))

    def state_dict(self) -> StateDict:
        return {**self.loaded, **{key: companion.state_dict() for key, companion in self._members.items()}}

    def load_state_dict(self, saved: StateDict) -> None:
        self.loaded = saved
        for companion in self._members.values():
            self._restore(companion)
