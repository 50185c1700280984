"""Whether a scheme amplifies a disturbance that the equation does not, and what to do about it."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ...errors import StepSizeError
from ...numerics.norms import DEVIATION
from ..equation import Equation, Jacobian
from ..integrator import Integrator
from ..methods import MethodFactory, Multistep, RungeKutta
from ..stiffness import instant_response

#: The disturbance starts this small, relative to the solution, and is followed until it has grown so much.
_DISTURBANCE, _MOST_GROWTH = 1e-8, 1e4
#: What has shrunk to this part of the disturbance is no instability.
_NOISE = 1e-4
#: The scheme takes so many steps, in which the most unstable modes come to the fore. The last few are compared.
_STEPS, _COMPARED, _DIFFERENCES = 16, 4, 3
#: Less excess growth than this in a step is within the error of the comparison.
_LEAST_EXCESS = 2e-4
#: The largest step times |F′| at which ETDRK4 is stable, with a margin.
_REACH = 2.5
#: Noise rules out error control and implicit steps.
REMEDY_WITH_NOISE = "With noise, take a shorter step, or use ETDRK4."


class _Linearization:
    """The right side of the equation for a disturbance of a frozen state."""

    volatile = depends_on_time = False

    def __init__(self, integrator: Integrator) -> None:
        right_side = integrator.equation.right_side
        self._jacobian = right_side.linearize(integrator.state, integrator.time, integrator.past.present)
        self.reads_algebraic, self.evaluations = right_side.reads_algebraic, 0

    def evaluate(self, disturbance: np.ndarray, time: float, out: np.ndarray) -> None:
        self.evaluations += 1
        self._jacobian(disturbance, out)

    def linearize(self, state: np.ndarray, time: float, values: np.ndarray, once: bool = False) -> Jacobian:
        return self._jacobian

    def confine(self, earliest: float, latest: float) -> None:
        """The time is frozen."""

    def scalars(self) -> dict[str, float]:
        return {}


class Diagnosis:
    """Steps the problem, linearized about the integrator's present state, by the scheme and by a far better one."""

    def __init__(self, integrator: Integrator, make_method: MethodFactory, size: float, noisy: bool) -> None:
        self._noisy = noisy
        equation, state = integrator.equation, integrator.state
        self._equation = replace(equation, right_side=_Linearization(integrator))
        self._method, self._size = make_method(self._equation, integrator.method.order), size
        self._weights = relative_weights(equation, state)

    def _norms(self, *disturbances: np.ndarray) -> list[float]:
        return np.linalg.norm(self._equation.root_mean_squares(*disturbances) * self._weights, axis=1).tolist()

    def _march(self, integrator: Integrator, start: np.ndarray, size: float, count: int, kept: int) -> list[np.ndarray]:
        """The last few states. It stops early where the disturbance gets too large."""
        integrator.state[:], states = start, deque([start], kept)
        for _ in range(count):
            integrator.commit(integrator.propose_unchecked(size))
            states.append(integrator.state.copy())
            if not self._norms(integrator.state)[0] < _DISTURBANCE * _MOST_GROWTH:
                break
        return list(states)

    def remedy(self, seed: np.ndarray, observed_growth: float) -> str | None:
        """What cures the scheme's instability, or None if that does not explain the growth in a step that was observed.

        Growth is the logarithm of a factor. `seed` is the part of the solution that grew. Collective.
        """
        (norm,) = self._norms(seed)
        if not 0 < norm < math.inf:
            return None
        seed = seed * (_DISTURBANCE / norm)
        if isinstance(self._method, Multistep) and self._method.order > 1:
            # A multistep scheme also has parasitic solutions. A past of zeros excites them, and differences isolate them.
            integrator = Integrator(self._equation, self._method)
            integrator.past.fill_with_zeros(self._size)
            states = self._march(integrator, seed, self._size, _STEPS, _COMPARED + 1 + _DIFFERENCES)
            if len(states) > _DIFFERENCES + 1:
                states = list(np.diff(states, _DIFFERENCES, axis=0))
            if remedy := self._judge(states, observed_growth):
                return remedy
        try:
            states = self._march(Integrator(self._equation, self._method), seed, self._size, _STEPS, _COMPARED + 1)
        except StepSizeError:  # An implicit step of the disturbance failed, which says nothing about the run.
            return None
        return self._judge(states, observed_growth)

    def _judge(self, states: list[np.ndarray], observed_growth: float) -> str | None:
        """Compare some successive states of the scheme with an accurate solution from the first of them."""
        equation, size = self._equation, self._size
        first, last = self._norms(states[0], states[-1])
        steps = len(states) - 1
        if not math.inf > last > max(first, _NOISE * _DISTURBANCE) or not first:
            return None
        if (growth := math.log(last / first) / steps) < _LEAST_EXCESS:
            return None
        latest = states[-1] * (_DISTURBANCE / last)
        change, once = self._act_on(latest)
        echo = equation.response(size, change)
        # The gain of F′ over a step, with and without the left side's filter.
        filtered, gain = (x / _DISTURBANCE for x in self._norms(echo, once))
        if not gain:
            return None
        if filtered < 4:
            parts = max(2, math.ceil(1.2 * filtered))
            accurate = replace(equation, damping=None)
            start = states[0] * (_DISTURBANCE / first)
            (better,) = self._march(
                Integrator(accurate, RungeKutta(accurate, 4)), start, size / parts, parts * steps, 1
            )
            excess = growth - math.log(max(self._norms(better)[0] / _DISTURBANCE, 1e-300)) / steps
            # A mode that flips is unresolved, even if it should grow faster.
            if self._cosine(states[-2], states[-1]) < 0:
                excess = abs(excess)
            if equation.damping:  # The regularization slows decay down on purpose.
                excess = min(excess, growth)
            if not excess > max(growth / 2, observed_growth / 4, _LEAST_EXCESS):
                return None
        elif self._cosine(latest, once) > 0.5:  # The equation itself grows this fast.
            return None
        # Applied twice, diffusion or a reaction keeps a disturbance's sign, and advection reverses it.
        _, twice = self._act_on(once / gain)
        return self._advice(stiff=self._cosine(latest, twice) > 0, gain=gain)

    def _act_on(self, disturbance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F′ x, and the step times M⁻¹F′ x."""
        change = self._equation.zero_forcing()
        self._equation.right_side.evaluate(disturbance, 0.0, change)
        return change, self._size * instant_response(self._equation, change, self._size)

    def _cosine(self, a: np.ndarray, b: np.ndarray) -> float:
        of_a, of_b = self._norms(a, b)
        (of_sum,) = self._norms(a / of_a + b / max(of_b, 1e-300))
        return of_sum**2 / 2 - 1

    def _advice(self, stiff: bool, gain: float) -> str:
        method = self._method
        if method.implicit:
            return "Implicit steps of this order amplify its waves. Use ETDRK4, a lower order, or a shorter step."
        if stiff and self._noisy:
            return f"The right side is stiff. {REMEDY_WITH_NOISE}"
        if stiff:
            return (
                "The right side is stiff: let Adaptive choose the steps, use ETDMS(order, implicit=True), or take a "
                "shorter step."
            )
        if gain < _REACH and not (isinstance(method, RungeKutta) and method.order == 4):
            return "The scheme amplifies waves or advection: use ETDRK4, or take a shorter step."
        alternative = "" if self._noisy else ", or let Adaptive choose it with ETDRK4"
        return f"Waves or advection are too fast for this step: take a shorter step{alternative}."


def relative_weights(equation: Equation, state: np.ndarray) -> np.ndarray:
    """For each variable, 1 over the size of its variation in space, or 0 if it has no time derivative. Collective."""
    (squares,) = equation.mean_squares(state)
    sizes = np.maximum(np.sqrt(squares[:, DEVIATION]), 1e-3 * equation.sizes(state))
    return np.array(equation.differential) / sizes
