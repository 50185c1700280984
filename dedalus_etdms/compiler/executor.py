"""The protocol for running a schedule."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .geometry.across import Across
from .graph.expressions import External, Node


class Executor(Protocol):
    """Runs one schedule on one geometry. Its vectors hold this rank's modes, one component after another.

    It is built with an array `results`, to which each run writes this rank's share of the schedule's scalars.
    """

    def supply(self, node: External, values: np.ndarray) -> None:
        """Set one of the schedule's inputs, to a number or to this rank's modes or grid values."""

    def prepare(self, state: np.ndarray, out: np.ndarray) -> None:
        """Compile whatever `run` needs for vectors like these. It does not communicate, so it may fail on one rank."""

    def run(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        """Write the outputs to `out`, which must start as zeros or as an earlier result. Collective."""

    def exported(self, node: Node) -> np.ndarray:
        """One of the values that the schedule exports, from the latest run, in the form that `supply` takes."""

    def map_across(self, across: Across, source: np.ndarray, target: np.ndarray) -> None:
        """Apply a linear map along the last axis of one component. The source may be the target."""
