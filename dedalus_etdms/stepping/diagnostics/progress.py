"""All that watches a run under error control."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from ..control.tally import Limit, Window
from ..integrator import Integrator
from ..records import Part
from ..step import Step
from ..tolerance import Tolerance
from .crawl import CrawlWatch
from .regrowth import RegrowthWatch


class ProgressWatch:
    """Passes on what the controller reports to the watches that need it."""

    def __init__(
        self, integrator: Integrator, tolerance: Tolerance, final_time: Callable[[], float], may_correct: bool
    ) -> None:
        self._ranks = integrator.equation.ranks
        self._crawl = CrawlWatch(integrator, tolerance, final_time, may_correct)
        self._regrowth = RegrowthWatch(integrator, tolerance)
        self.parts: Mapping[str, Part] = {"regrowth": self._regrowth}

    def note_restart(self) -> None:
        self._regrowth.note_restart()

    def note_rejection(self, step: Step, energy_rose: bool) -> None:
        self._crawl.note_rejection(step, energy_rose)

    def note_first_implicit_phase(self, step: Step) -> None:
        self._ranks.inform(
            f"At t = {step.end_time:g} stability holds the explicit steps at {step.size:.3g}, so Adaptive turns to "
            "implicit ones. From here on it takes whichever kind is cheaper."
        )

    def review(self, step: Step, window: Window, limit: Limit) -> None:
        self._regrowth.review(step)
        self._crawl.review(step, window, limit)
