"""One warning for a variable that grows back from below its default `atol`, where errors had taken its place."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..integrator import Integrator
from ..records import Part
from ..step import Step
from ..tolerance import Tolerance

#: In units of the default atol: a size that is lost in the errors, and one that the steps follow well.
_LOST, _FOLLOWED = 10, 1e4


class Levels(NamedTuple):
    """Each is 0, or has a number for the mean and for the rest of each variable."""

    #: Whether it has been followed well.
    followed: tuple[float, ...] | float = 0.0
    #: The atol below which it has fallen since, or 0.
    lost_below: tuple[float, ...] | float = 0.0


class RegrowthWatch(Part[Levels]):
    """Growth that the variable feeds itself multiplies those errors. Growth that is driven forgets them."""

    def __init__(self, integrator: Integrator, tolerance: Tolerance) -> None:
        self.memory = Levels()
        self._integrator, self._tolerance, self._equation = integrator, tolerance, integrator.equation

    def note_restart(self) -> None:
        """What an edit has raised is known exactly."""
        if np.any(lost_below := np.array(self.memory.lost_below)):
            sizes = np.sqrt(self._equation.mean_squares(self._integrator.state)).ravel()
            self.remember(lost_below=tuple(np.where(sizes > _FOLLOWED * lost_below, 0, lost_below).tolist()))

    def review(self, step: Step) -> None:
        sizes, atols = self._tolerance.latest_sizes()
        followed, lost_below = (np.broadcast_to(x, sizes.shape) for x in self.memory)
        is_back = (lost_below > 0) & (sizes > _FOLLOWED * lost_below)
        if is_back.any():
            self._judge(step, is_back, lost_below)
        lost_below = np.where(
            (followed > 0) & (lost_below == 0) & (sizes < _LOST * atols), atols, lost_below * ~is_back
        )
        followed = np.maximum(followed, sizes > _FOLLOWED * atols)
        self.memory = Levels(tuple(followed.tolist()), tuple(lost_below.tolist()))

    def _judge(self, step: Step, is_back: np.ndarray, atols: np.ndarray) -> None:
        """Take the step's motion as a disturbance of its start, and see whether the equation amplifies that."""
        equation, past, motion = self._equation, self._integrator.past, step.result - step.start
        equation.right_side.evaluate(step.start, step.end_time, values := equation.zero_forcing())
        later = equation.response(step.size, past.rows[past.spare_slot] - values, motion)
        moved, grown, at_start, at_end = np.sqrt(equation.mean_squares(motion, later, step.start, step.result)).reshape(
            4, -1
        )
        # The disturbance must grow at least half as fast as the variable does.
        feeds_itself = is_back & (at_end > at_start) & (grown**2 * at_start > moved**2 * at_end)
        for index in np.flatnonzero(feeds_itself)[:1]:
            name = equation.variables[index // 2].name
            equation.ranks.warn_once(
                "regrowth",
                f"At t = {step.end_time:g} {name} grows back from below its default atol of {atols[index]:.2g}, where the "
                "steps did not follow it, so it may be wrong by any factor from here on. Give Adaptive an atol below its "
                "smallest size, or 0.",
            )
