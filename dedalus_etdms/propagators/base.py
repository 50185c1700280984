"""What the methods ask of the linear part."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import factorial
from typing import NamedTuple

import numpy as np

from ..errors import UnsupportedProblemError
from ..numerics.lagrange import Corrections, combine, interpolant, restrict
from ..numerics.norms import MeanSquares
from ..numerics.phi import phi


@dataclass(slots=True)
class Forcing:
    """The polynomial P(t + θh) = Σⱼ Pⱼ θʲ/j!, where Pⱼ = Σᵢ taylor[j, i] values[slots[i]]."""

    taylor: np.ndarray
    values: np.ndarray
    slots: tuple[int, ...]

    @classmethod
    def constant(cls, values: np.ndarray) -> Forcing:
        return cls(interpolant((0.0,)).taylor, values[None], (0,))

    def restricted(self, fraction: float) -> Forcing:
        """The same polynomial, for a step that covers only the first `fraction` of this one."""
        return Forcing(restrict(self.taylor, fraction), self.values, self.slots)

    def weights_at_end(self) -> np.ndarray:
        """Those of the values in P(t + h)."""
        return np.array([1 / factorial(j) for j in range(len(self.taylor))]) @ self.taylor

    def at_end(self, out: np.ndarray) -> np.ndarray:
        """Write P(t + h) to `out`, and return that."""
        combine(self.weights_at_end()[None], np.array(self.slots), self.values.view(float), out.view(float)[None])
        return out


class Response(NamedTuple):
    """The response to the polynomial with this `taylor` matrix, as in `Forcing`, over a part of a step."""

    length: float  # In units of the step.
    taylor: np.ndarray


#: Takes a state, writes the solution from it to the second array, and tells whether that is finite on this rank.
Solution = Callable[[np.ndarray, np.ndarray], bool]


class NoiseInputs(NamedTuple):
    """The components of the state that a noise drives."""

    components: list[int]
    #: If their noises are correlated, the matrix that makes them from independent ones.
    mixing: np.ndarray | None = None


class NoiseResponse(NamedTuple):
    """What white noise adds to the solution over one step, as a linear map of independent normal deviates."""

    #: The components of the state that need a random number for each of their modes.
    components: list[int]
    #: Takes an amplitude and the deviates by component and mode, and adds to a state.
    add: Callable[[float, np.ndarray, np.ndarray], None]
    finite: bool


class DampingOperator(NamedTuple):
    """The part of D = I + damping 𝓛^power that is the same in every step. Without `epsilon`, 𝓛 is the user's own."""

    epsilon: float | None
    power: float


class ModeFunction(NamedTuple):
    """scale φ₁(−step M⁻¹L) 𝓛^power, or with `root` the same with 𝓛^(power/2). A step of 0 leaves out φ₁."""

    step: float
    scale: float
    root: bool = False

    def __call__(self, rates: np.ndarray, powers: np.ndarray) -> np.ndarray:
        return self.scale * (np.sqrt(powers) if self.root else powers) * phi(-self.step * rates, 1)[1]


class Propagator(ABC):
    """Solves M D X′ + L X = P(t) over one step, exactly. `damping` is the Aτᵏ in D, and 0 without regularization."""

    description: str
    #: Whether some equations or variables have no time derivative.
    has_algebraic = False
    #: Whether some of the variables follow F at once, as a pressure does. A stream function follows only the state.
    instant = False
    #: The padding before each stored value of F, in cache lines, which keeps the values from evicting one another.
    stagger = 0

    def prepare(self, span: float) -> None:  # noqa: B027
        """Get ready for steps, and gaps between values of F, of about this length. Collective."""

    @abstractmethod
    def advance(self, step: float, damping: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        """Write the solution after `step` to `out`, and tell whether it is finite on this rank. None is a zero state."""

    def lasting_error(self, step: float, damping: float, error: Forcing, out: np.ndarray) -> None:
        """Write what this error in F does to the result of a step, apart from any part that the next step forgets."""
        self.advance(step, damping, error, None, out)

    def correct_algebraic(self, values: np.ndarray, used: Forcing, state: np.ndarray, places: list[slice]) -> None:
        """Move the variables at these places from the F that a step `used` at its end to the true one in `values`."""
        missed, change = values - used.at_end(np.empty_like(values)), np.empty_like(state)
        self.advance(0.0, 0.0, Forcing.constant(missed), None, change)
        for place in places:
            state[place] += change[place]

    def solution(self, step: float, responses: list[Response], values: np.ndarray) -> Solution:
        """The sum of these responses to whatever the first rows of `values` hold. The first one starts from the state."""
        parts = [(x.length * step, Forcing(x.taylor, values, tuple(range(x.taylor.shape[1])))) for x in responses]

        def solve(state: np.ndarray, out: np.ndarray) -> bool:
            (length, forcing), *others = parts
            finite = self.advance(length, 0.0, forcing, state, out)
            for length, forcing in others:
                finite &= self.advance(length, 0.0, forcing, None, other := np.empty_like(out))
                out += other
            return finite

        return solve

    def measure_corrections(
        self,
        step: float,
        damping: float,
        corrections: Corrections,
        values: np.ndarray,
        slots: tuple[int, ...],
        norm: MeanSquares,
        scratch: np.ndarray,
        squares: np.ndarray,
    ) -> None:
        """Write the mean squares of the response to each correction to `squares`. F is in `values[slots]`."""
        for polynomial, difference, row in zip(corrections.polynomials, corrections.differences, squares):
            if count := np.count_nonzero(difference):
                part = Forcing(np.outer(polynomial[:count], difference[:count]), values, slots[:count])
                self.lasting_error(step, damping, part, scratch)
                norm(scratch, row)

    def noise_response(self, inputs: NoiseInputs, modes: int, step: float) -> NoiseResponse:
        """For unit noise in the time derivative of each mode of these components. Only uncoupled modes have one."""
        raise NotImplementedError

    def apply_mass(self, state: np.ndarray, out: np.ndarray) -> None:
        """Write M state to `out`. Only a propagator that cannot take a shift is asked for this."""
        raise NotImplementedError

    @abstractmethod
    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        """Multiply each mode of a regularized problem by a function of its eigenvalues."""

    @abstractmethod
    def fastest_rate(self, damping: float) -> float:
        """The largest eigenvalue of D⁻¹M⁻¹L on this rank, in size."""

    def typical_rate(self) -> float:
        """A rate of the left side on this rank that is known before `prepare`, or 0 if there is no left side."""
        return self.fastest_rate(0.0)

    @abstractmethod
    def fastest_frequency(self) -> float:
        """The largest frequency of M⁻¹L on this rank, among the modes that turn faster than they decay."""


def wave_frequency(eigenvalues: np.ndarray) -> float:
    return float(np.max(abs(eigenvalues.imag), where=abs(eigenvalues.imag) > eigenvalues.real, initial=0))


def operator_powers(
    eigenvalues: np.ndarray, damping_operator: DampingOperator, noise: float | np.ndarray = 0.0
) -> np.ndarray:
    """The eigenvalues of 𝓛^power, from those of the user's operator or of M⁻¹L. `noise` bounds their round-off."""
    allowed = noise + 1e-12 * abs(eigenvalues)
    wrong = (eigenvalues.real < -allowed) | (abs(eigenvalues.imag) > allowed)
    if wrong.any():
        example = eigenvalues[wrong].flat[0]
        kind = "complex" if abs(example.imag) > 1e-6 * abs(example) else "negative"
        which, remedy = "operator", "Choose another, such as lap(lap(u))"
        if damping_operator.epsilon is not None:
            which = "the left side"
            remedy = "Move the terms that cause it to the right side, or give DupontDouglas an operator for epsilon"
        raise UnsupportedProblemError(
            f"Regularization needs real eigenvalues that are not negative, but {which} has the {kind} eigenvalue "
            f"{example if kind == 'complex' else example.real:.4g}. {remedy}, or run without regularization."
        )
    return (
        np.where(eigenvalues.real > noise, eigenvalues.real, 0) / (damping_operator.epsilon or 1)
    ) ** damping_operator.power


def singular_pencil(name: str) -> UnsupportedProblemError:
    return UnsupportedProblemError(
        f"The equations do not determine the solution in {name}: M + σL is singular for every σ. "
        "Add the missing gauge or boundary condition, or remove the redundant one."
    )
