"""What the parts of a run remember between steps.

Each part keeps all of that in one record, which is never changed, only replaced. So undoing a step puts the old records
back, a checkpoint writes them out, and starting over loads the first ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

#: Whatever JSON can hold, and `Vector`s.
StateDict = dict[str, Any]
Record = TypeVar("Record", bound=NamedTuple)


@dataclass(frozen=True)
class Vector:
    """This rank's part of a state, of a value of F, or of a parameter field. Any number of ranks can read it back."""

    space: str  # "variables", "equations", or a name for the parameter field.
    values: np.ndarray


class Part(Generic[Record]):
    """Something with a memory. The names of the record's fields are part of the checkpoint's format."""

    memory: Record
    #: Fields that make sense only in this process. Loading gives them their defaults.
    unsaved: ClassVar[tuple[str, ...]] = ()

    def remember(self, **changes: object) -> None:
        self.memory = self.memory._replace(**changes)

    def state_dict(self) -> StateDict:
        return {name: value for name, value in self.memory._asdict().items() if name not in self.unsaved}

    def load_state_dict(self, saved: StateDict) -> None:
        known = {name: _frozen(saved[name]) for name in self.memory._fields if name in saved}
        self.memory = self.memory._replace(**{**self.memory._field_defaults, **known})


def _frozen(value: object) -> object:
    """JSON has turned the tuples into lists."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
