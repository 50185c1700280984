"""What the timestepper asks of the objects that take part in a run."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..stepping.records import Checkpointed
from ..stepping.step import Step


class Observer(Protocol):
    """Sees every step that is taken."""

    def observe(self, step: Step) -> None:
        """Called once the step is certain to be taken, while the integrator is still at its start."""


class Companion(Checkpointed, Protocol):
    """Something that the user makes for a solver, before or after loading a checkpoint, and that the checkpoint keeps."""

    #: Its name in the file.
    checkpoint_key: str


class Controller(Observer, Companion, Protocol):
    """Chooses and checks the steps."""

    #: A relative change of a parameter that is far below the tolerance.
    negligible: float

    def size_of_edit(self, change: np.ndarray) -> float:
        """A change of the state in units of the tolerance. Collective."""

    def take_back(self) -> None:
        """Return to the moment before the present step's first trial, because the step was interrupted."""

    def offer(self, stop: float) -> Step:
        """An acceptable step that ends no later than `stop`. Asking again costs nothing."""

    def impose(self, size: float) -> Step:
        """The step of exactly this size: the one on offer, or else a new one that is checked, with a warning if it fails."""
