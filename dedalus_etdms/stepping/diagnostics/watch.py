"""The watch on steps that no controller checks: one warning when the run goes unstable, before that spoils it."""

from __future__ import annotations

import math

import numpy as np

from ...errors import NonFiniteStateError
from ...jit.kernels import Kernel, summing_kernel, uint
from ..integrator import Integrator
from ..methods import MethodFactory
from ..step import Step
from .diagnosis import REMEDY_WITH_NOISE, Diagnosis, relative_weights

#: One row for each equation. `start` and `stop` locate it in F, viewed as real numbers. `last` is the squared norm of F's
#: second difference at the last look. `least` is the smallest since the last diagnosis, which was seen at the step
#: `since`. A value below `harmless` is not examined.
_EQUATION = np.dtype([("start", uint), ("stop", uint), *((x, float) for x in ("last", "least", "since", "harmless"))])
#: F is rough in time if its second difference passes this part of its first: a mode turns by that angle in a step.
#: Orders 1 and 2 can amplify a mode that turns slowly. Higher ones need more, and Runge-Kutta schemes more again.
_ROUGH, _ROUGH_IF_HIGH, _ROUGH_IF_STAGED = 0.25, 0.4, 0.8
#: A rough part is diagnosed once it is this large, relative to its variable, and has grown by the first factor since
#: the last diagnosis. Once it is large, the second factor is enough.
_NOTICEABLE, _LARGE, _GROWTH, _GROWTH_IF_LARGE = 1e-4, 1e-2, 4.0, 1.4
#: The steps between two looks. A look reads F three times, and on a tiny problem costs as much as a tenth of a step.
_INTERVAL, _INTERVAL_IF_TINY, _TINY = 8, 32, 1024
#: Diagnoses may take this many evaluations of F, and then this share of the run's.
_ALLOWANCE, _SHARE = 500, 0.01
#: Noise brings states at which the step is unstable for a moment. So this many looks in a row must find it so.
_VERDICTS_WITH_NOISE = 3
_CAUSE_WITH_NOISE = (
    "Take shorter steps. If the time stays the same, the solution itself blows up, or the noise has carried it out of the "
    "domain of a function: check the amplitude or the temperature. The fields hold the state from before this step."
)
_QUIET, _GROWING, _SUSPECT = range(3)
_FIRST, _SECOND, _PRODUCT = range(3)


class StabilityWatch:
    """An unstable mode makes F rough in time, and grows. So does a cascade, which a `Diagnosis` tells apart."""

    def __init__(self, integrator: Integrator, make_method: MethodFactory, noisy: bool = False) -> None:
        #: It looks again after this many steps, or at a step that is longer than this.
        self.countdown, self.longest = 0, 0.0
        self._integrator, self._make_method, equation = integrator, make_method, integrator.equation
        #: Whether there is noise, and how many diagnoses in a row have blamed the scheme.
        self._noisy, self._verdicts = noisy, 0
        numbers = np.dtype(equation.dtype).itemsize // 8
        self._equations = np.array(
            [(numbers * x.start, numbers * x.stop, 0, 0, 0, 0) for x in equation.forcing_places], _EQUATION
        )
        self._squares = np.zeros((len(self._equations), 3))
        self._measure = _measure.variants(self._equations, self._squares)
        method = integrator.method
        rough = _ROUGH if method.order < 3 else _ROUGH_IF_HIGH if method.stages == 1 else _ROUGH_IF_STAGED
        self._compare = _compare.variants(self._equations, self._squares, rough)
        tiny = equation.ranks.max(equation.forcing_size) < _TINY
        self._longest_interval = (_INTERVAL_IF_TINY if tiny else _INTERVAL) // min(method.stages, 2)
        #: The steps since the start or since they got longer, and those between the last two looks.
        self._steps, self._interval = 0, 0
        #: The furthest that each variable has moved in a step.
        self._motion: np.ndarray | None = None
        self._spent = 0
        #: Once the run has gone unstable: when, in which variable, and the remedy.
        self._finding: tuple[float, str, str] | None = None

    def observe(self, step: Step) -> None:
        self.countdown -= 1
        if self.countdown <= 0 or step.size > self.longest:
            self._look(step)

    def _look(self, step: Step) -> None:
        if step.size > self.longest:
            self.longest, self._steps, self._motion = 1.2 * step.size, 0, None
            self._equations["least"], self._equations["harmless"] = math.inf, 0
        self._steps += self._interval
        state = _QUIET
        if samples := self._samples(step):
            self._measure[0](*samples)
            self._integrator.equation.ranks.sum(self._squares)
            if (state := self._compare[0](self._steps)) == _SUSPECT or self._verdicts:
                self._examine_roughness(step, *samples)
        if self._steps < 5 or not samples:
            self._examine_motion(step)
        # A fast instability shows soon after the steps got longer. A slow one leaves more time.
        self.countdown = self._interval = min(1 + self._steps // 8, 2 if state else self._longest_interval)
        if self._finding:
            self.countdown, self.longest = 2**62, math.inf

    def _samples(self, step: Step) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
        """F at three times, newest first, and the ratio of their two gaps. None if the past is too short or uneven."""
        past = self._integrator.past
        if self._integrator.continuity.memory.rough_order:  # The forcing itself is rough.
            return None
        rows, slots, gaps, least = past.real_rows, past.memory.slots, past.memory.gaps, 0.01 * step.size
        # An unstable Runge-Kutta step can settle on a false steady state, in which only its stages show the fault.
        if step.end_stage is not None and gaps and gaps[0] > least:
            return step.end_stage, rows[slots[0]], rows[slots[1]], step.size / gaps[0]
        if len(gaps) > 1 and gaps[0] > least < gaps[1]:
            return rows[slots[0]], rows[slots[1]], rows[slots[2]], gaps[0] / gaps[1]
        return None

    def _examine_motion(self, step: Step) -> None:
        """Where the past is too short for differences, only a step that moves far more than any before shows a fault."""
        equation, motion = self._integrator.equation, step.result - step.start
        with np.errstate(all="ignore"):
            (moved,) = equation.root_mean_squares(motion)
            relative = moved * relative_weights(equation, step.start)
        before, self._motion = self._motion, moved if self._motion is None else np.maximum(self._motion, moved)
        if before is not None and ((moved > _GROWTH * before) & (relative > _LARGE)).any():
            self._diagnose(step.size, motion, relative, math.log(_GROWTH) / self._interval, urgent=False)

    def _examine_roughness(self, step: Step, a: np.ndarray, b: np.ndarray, c: np.ndarray, ratio: float) -> None:
        """Measure the rough part as a part of the state, and have it diagnosed if it is large and has grown."""
        equation, table = self._integrator.equation, self._equations
        with np.errstate(all="ignore"):
            rough = equation.response(step.size, (a - b - ratio * (b - c)).view(equation.dtype))
            amplitudes = equation.root_mean_squares(rough)[0] * relative_weights(equation, step.start)
            factors = np.sqrt(table["last"] / table["least"])
        if self._verdicts:
            self._diagnose(step.size, rough, amplitudes, 0.0, urgent=True)
            return
        suspects = (table["last"] > table["harmless"]) & (factors > _GROWTH_IF_LARGE)
        worst = int(np.argmax(np.where(suspects, factors, 0)))
        amplitude, factor = float(amplitudes.max()), float(factors[worst])
        if amplitude < _NOTICEABLE or (amplitude < _LARGE and factor < _GROWTH):
            needed = max(_NOTICEABLE / max(amplitude, 1e-100), min(_GROWTH / factor, _LARGE / max(amplitude, 1e-100)))
            table["harmless"] = table["last"] * max(needed, 1.1) ** 2
            return
        growth = math.log(min(factor, 1e100)) / max(self._steps - table["since"][worst], 1)
        if self._diagnose(
            step.size, rough, amplitudes, min(growth, 1), urgent=factor > _GROWTH**2 and amplitude > _LARGE
        ):
            table["least"], table["since"], table["harmless"] = table["last"], self._steps, 0
        else:
            table["harmless"] = 2 * table["last"]

    def _diagnose(self, size: float, seed: np.ndarray, amplitudes: np.ndarray, growth: float, urgent: bool) -> bool:
        """Warn if the scheme is at fault. Tell whether the question could be afforded."""
        integrator, equation = self._integrator, self._integrator.equation
        before = equation.right_side.evaluations
        if self._finding or not (urgent or (self._spent < _ALLOWANCE + _SHARE * before)):
            return False
        # Further calls could disturb the user's function, so only an explosion counts.
        if equation.right_side.volatile:
            if not (urgent and growth > 0.1):
                return False
            remedy: str | None = "Take a shorter step, or let Adaptive choose it. For waves or advection, use ETDRK4."
            remedy = REMEDY_WITH_NOISE if self._noisy else remedy
        else:
            with np.errstate(all="ignore"):
                remedy = Diagnosis(integrator, self._make_method, size, self._noisy).remedy(seed, growth)
        self._spent += equation.right_side.evaluations - before
        self._verdicts = self._verdicts + 1 if remedy else 0
        if remedy and (not self._noisy or equation.right_side.volatile or self._verdicts == _VERDICTS_WITH_NOISE):
            name = equation.variables[int(np.argmax(amplitudes))].name
            self._finding = integrator.time, name, remedy
            equation.ranks.warn(f"At t = {integrator.time:g} steps of {size:g} are going unstable in {name}. {remedy}")
        return True

    def explain(self, size: float) -> NonFiniteStateError:
        """The error for a step that is not finite, with the diagnosis if there is one."""
        if not self._finding:
            return self._integrator.non_finite_error(size, _CAUSE_WITH_NOISE if self._noisy else None)
        time, name, remedy = self._finding
        return self._integrator.non_finite_error(
            size,
            f"The run has been unstable in {name} since t = {time:g}. {remedy} The fields hold the state from before this "
            "step, which is spoiled already: go back to one from before that time.",
        )


@summing_kernel
def _measure(
    equations: np.ndarray, squares: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, ratio: float
) -> None:
    """For each equation: the squared norms of the first and the second difference of F, and their product."""
    for n in range(len(equations)):
        of_first = of_second = product = 0.0
        for i in range(equations[n].start, equations[n].stop):
            first = a[i] - b[i]
            second = first - ratio * (b[i] - c[i])
            of_first += first * first
            of_second += second * second
            product += first * second
        squares[n, _FIRST], squares[n, _SECOND], squares[n, _PRODUCT] = of_first, of_second, product


@Kernel
def _compare(equations: np.ndarray, squares: np.ndarray, rough: float, steps: int) -> int:
    """Keep the records of each equation up to date, and tell the worst state that any is in."""
    state = _QUIET
    for n in range(len(equations)):
        equation, of_first, of_second = equations[n], squares[n, _FIRST], squares[n, _SECOND]
        # Plain exponential growth keeps the two differences parallel. No scheme goes unstable in that way.
        if squares[n, _PRODUCT] > 0.8 * math.sqrt(of_first * of_second) and of_second < 0.5 * of_first:
            equation.least, equation.since, equation.last = of_second, steps, of_second
            continue
        if (
            of_second > 4 * equation.last
            and of_second > 1e-3 * equation.harmless
            and of_second > 0.01 * rough**2 * of_first
        ):
            state = max(state, _GROWING)
        if of_second <= equation.least:
            equation.least, equation.since = of_second, steps
        if of_second > max(rough**2 * of_first, equation.harmless, _GROWTH_IF_LARGE**2 * equation.least):
            state = _SUSPECT
        equation.last = of_second
    return state
