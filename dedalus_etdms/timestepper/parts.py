"""All parts of a run that have a memory, by the names that they have in a checkpoint."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from weakref import WeakKeyDictionary

from ..stepping.records import Part, Record, StateDict
from ..stepping.step import Step


class Companion(Part[Record], ABC):
    """A part that the user adds to a solver, and that sees every step."""

    @abstractmethod
    def observe(self, step: Step) -> None: ...


class Parts:
    """They come in groups, such as a controller's. A script may make a group before or after it loads a checkpoint."""

    def __init__(self) -> None:
        self._groups: dict[str, Mapping[str, Part]] = {}
        self._first: WeakKeyDictionary[Part, StateDict] = WeakKeyDictionary()
        #: What the latest checkpoint held. The timestepper empties it at the first step, after which it is out of date.
        self.loaded: StateDict = {}

    @property
    def members(self) -> list[Part]:
        return [part for group in self._groups.values() for part in group.values()]

    def group(self, key: str) -> Mapping[str, Part]:
        return self._groups.get(key, {})

    def note(self, group: Mapping[str, Part]) -> None:
        """Keep the present records of new parts, for `start_over`."""
        for part in group.values():
            self._first.setdefault(part, part.state_dict())

    def add(self, key: str, group: Mapping[str, Part]) -> None:
        """Let the group replace any other under this key."""
        if self._groups.get(key) != group:
            self._groups[key] = group
            self.note(group)
            self._restore(key)

    def _restore(self, key: str) -> None:
        """A run may be resumed with other options, and so with parts that the checkpoint lacks. Those start afresh."""
        if key in self.loaded:
            for name, part in self._groups[key].items():
                part.load_state_dict(self.loaded[key].get(name, self._first[part]))

    def start_over(self) -> None:
        self.loaded = {}
        for part, first in list(self._first.items()):
            part.load_state_dict(first)

    def state_dict(self) -> StateDict:
        saved = {key: {name: x.state_dict() for name, x in group.items()} for key, group in self._groups.items()}
        return self.loaded | saved

    def load_state_dict(self, saved: StateDict) -> None:
        self.loaded = saved
        for key in self._groups:
            self._restore(key)
