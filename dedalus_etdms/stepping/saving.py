"""How a part hands its memory to a checkpoint."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

#: Whatever JSON can hold, and `Vector`s. The keys are part of the file format, so they are written out and never derived.
StateDict = dict[str, Any]


@dataclass(frozen=True)
class Vector:
    """This rank's part of a state, or of a value of F. A checkpoint stores it so that any number of ranks can read it."""

    space: Literal["variables", "equations"]
    values: np.ndarray


class Checkpointed(Protocol):
    """Anything whose memory a restarted run needs, to go on as the unbroken run does."""

    def state_dict(self) -> StateDict: ...

    def load_state_dict(self, saved: StateDict) -> None: ...
