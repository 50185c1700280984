"""How a part hands its memory to a checkpoint."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

#: Whatever JSON can hold, and `Vector`s. The keys are part of the file format, so they are written out and never derived.
StateDict = dict[str, Any]


@dataclass(frozen=True)
class Vector:
    """This rank's part of a state, of a value of F, or of a parameter field. Any number of ranks can read it back."""

    space: str  # "variables", "equations", or "parameter" and the index of a field that F reads.
    values: np.ndarray


class Checkpointed(Protocol):
    """Anything whose memory a restarted run needs, to go on as the unbroken run does."""

    def state_dict(self) -> StateDict: ...

    def load_state_dict(self, saved: StateDict) -> None: ...
