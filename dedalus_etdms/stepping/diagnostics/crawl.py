"""One warning for a run whose steps stay far below what accuracy allows, or that will never finish."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable

from ..control.tally import Limit, Window
from ..integrator import Integrator
from ..methods import Multistep
from ..step import Step
from ..stiffness import STIFF, StiffnessProbe
from ..tolerance import Tolerance

#: Progress is judged in periods of this many evaluations of F, in each of which the pace is sampled a few times.
_PERIOD, _SAMPLES = 2000, 8
#: A run crawls if most samples are below this pace, and it gains no speed, in so many periods in a row.
_CRAWLING_PACE, _PERIODS = 0.1, 2
#: Waves hold a multistep scheme back if the left side turns a mode by this angle in a step, the pace is not high, and
#: the step times F's stiffness is so small that ETDRK4 would be stable at more than twice its cost in steps.
_TURN, _HELD_PACE, _MILD = 0.1, 20, 0.25
#: A run will never finish if it needs more evaluations than this, which are hours for the smallest problem.
_NEVER = 1e9


class CrawlWatch:
    """Finds the cause from what the rejected trials and the steps have in common."""

    def __init__(
        self, integrator: Integrator, tolerance: Tolerance, final_time: Callable[[], float], may_correct: bool
    ) -> None:
        self._integrator, self._tolerance = integrator, tolerance
        self._final_time, self._may_correct = final_time, may_correct
        self._warned = False
        #: In the present period: the cost, the time gained, and the samples of the pace where stability was the limit.
        self._cost, self._time, self._paces = 0, 0.0, list[float]()
        #: The time gained in the period before, and the periods in a row that gained no more, and that crawled.
        self._previous_time, self._stagnant_periods, self._slow_periods = math.inf, 0, 0
        #: The trials of each sort since the run last made good progress.
        self._trials = Counter[str]()

    def note_rejection(self, step: Step, energy_rose: bool) -> None:
        if energy_rose or step.error == math.inf:
            self._trials[
                "energy" if energy_rose else "diverged" if step.finite and step.implicit else "not finite"
            ] += 1

    def review(self, step: Step, window: Window, limit: Limit) -> None:
        self._cost, self._time = self._cost + window.cost, self._time + window.time
        if self._cost * _SAMPLES < _PERIOD * (len(self._paces) + 1) or self._warned:
            return
        self._paces.append(self._tolerance.pace(step) if limit is Limit.STABILITY else math.inf)
        if len(self._paces) == _SAMPLES:
            self._judge(step, limit)
            self._previous_time = self._time
            self._cost, self._time, self._paces = 0, 0.0, []

    def _judge(self, step: Step, limit: Limit) -> None:
        stagnant, pace = self._time < 1.3 * self._previous_time, sorted(self._paces)[_SAMPLES // 2]
        self._stagnant_periods = self._stagnant_periods + 1 if stagnant else 0
        self._slow_periods = self._slow_periods + 1 if stagnant and pace < _CRAWLING_PACE else 0
        needed = (self._final_time() - step.end_time) * self._cost / self._time
        endless = _NEVER < needed < math.inf and self._stagnant_periods > 2 * _PERIODS
        cause = self._waves(step) if stagnant and pace < _HELD_PACE else None
        if not cause and self._slow_periods in (_PERIODS, 3 * _PERIODS):
            cause = self._cause(step)
        if cause or endless:
            self._warned = True
            outlook = f" At this rate the stop time is {needed:.0e} evaluations away." if 0 < needed < math.inf else ""
            if cause:
                finding = f"are far below what accuracy allows.{outlook} {cause}"
            elif limit is Limit.USER:
                finding = f"are held there by max_dt or the output times.{outlook} Space those out, or stop earlier."
            else:
                finding = f"do not grow.{outlook} Loosen rtol or atol, or stop earlier."
            self._integrator.equation.ranks.warn(
                f"At t = {step.end_time:g} the steps of about {step.size:.2g} {finding}"
            )
        if not self._slow_periods:
            self._trials.clear()

    def _waves(self, step: Step) -> str | None:
        equation = self._integrator.equation
        if isinstance(self._integrator.method, Multistep) and not (step.implicit or equation.damping):
            turn = step.size * equation.ranks.max(equation.propagator.fastest_frequency())
            if turn > _TURN and self._stiffness(step) < _MILD:
                return "The left side's waves make longer multistep steps unstable. ETDRK4 would be faster."
        return None

    def _stiffness(self, step: Step) -> float:
        """The step times |F′|."""
        probe, present = StiffnessProbe(self._integrator.equation), self._integrator.past.present
        return step.size * probe.measure(step.start, step.start_time, present, step.size).rate

    def _cause(self, step: Step) -> str | None:
        """None if nothing is wrong: a small, fast oscillation moves little too."""
        if self._trials["not finite"] > 2:
            return (
                "Longer ones make the right side NaN or infinite, so the solution is at the edge of a function's domain, "
                "such as 0 for a logarithm. Raise the resolution until it stays well inside, or smooth the function there."
            )
        if self._trials["energy"] > _PERIOD / 50:
            return (
                "Longer ones raise the energy. Check that the equation is the gradient flow of exactly that energy, raise "
                "the resolution, or leave energy out."
            )
        if not self._stiffness(step) > STIFF:
            return None
        if self._may_correct and self._slow_periods == _PERIODS:
            return None  # Close to an equilibrium the iteration is slow for a while, until the last modes have settled.
        if self._may_correct:
            return (
                "The right side is stiff, and implicit steps do not get further. Move its stiffest linear terms to the "
                "left side, and check that the solution is resolved and that the right side is a smooth function of it."
            )
        if self._integrator.equation.right_side.volatile:
            return (
                "The right side is stiff, and must stay explicit because it calls a function of yours. Write that with "
                "Dedalus's operators, or move the stiff linear terms to the left side."
            )
        return "The right side is stiff, which limits explicit steps. Leave out implicit=False."
