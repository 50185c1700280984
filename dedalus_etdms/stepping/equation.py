"""All that the methods and the integrator know about a problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..numerics.norms import MeanSquares
from ..numerics.spectrum import StateSpectrum
from ..parallel.memory import staggered_zeros
from ..parallel.ranks import Ranks
from ..propagators import Forcing, Propagator

#: Takes a direction v, and writes F′ v to an array that holds zeros or an earlier product. Collective.
Jacobian = Callable[[np.ndarray, np.ndarray], None]


class RightSide(Protocol):
    """F(X, t), and some named scalars that come with each evaluation."""

    #: Whether two evaluations at one state and time may differ.
    volatile: bool
    #: Whether F depends on a variable that has no time derivative.
    reads_algebraic: bool
    #: Whether F may depend on the time itself.
    depends_on_time: bool

    @property
    def evaluate(self) -> Callable[[np.ndarray, float, np.ndarray], None]:
        """Takes a state and a time, and writes F to an array that holds zeros or an earlier F."""

    @property
    def evaluations(self) -> int: ...

    def linearize(self, state: np.ndarray, time: float, values: np.ndarray, once: bool = False) -> Jacobian:
        """F′ at a state where F has these values, until the next call. Each product counts as an evaluation. Collective.

        For a caller that needs it only `once`, nothing is compiled. Either may leave the scalars at other values.
        """

    def confine(self, earliest: float, latest: float) -> None:
        """Evaluate F only at times within these, from now on."""

    def scalars(self) -> dict[str, float]:
        """Their values at the latest evaluation. Collective."""


class Variable(NamedTuple):
    """One unknown field."""

    name: str
    place: slice  # In the state vector.
    differential: bool  # Whether some equation holds its time derivative.


class Damping(NamedTuple):
    """The size Aτᵏ of the Dupont-Douglas term, and the limits that its guarantee puts on the steps."""

    coefficient: float
    order: int
    max_ratio: float
    tau: float | None

    def __call__(self, size: float) -> float:
        return self.coefficient * (self.tau or size) ** self.order


@dataclass
class Equation:
    """M X′ + L X = F(X, t), for flat vectors X and F of which each rank holds a part."""

    propagator: Propagator
    right_side: RightSide
    variables: list[Variable]
    #: Where each equation lies in F, which may have entries that X lacks.
    forcing_places: list[slice]
    dtype: type
    ranks: Ranks
    #: These two are made on request, because only some runs need them.
    norm: Callable[[], MeanSquares]
    spectrum: Callable[[], StateSpectrum]
    damping: Damping | None = None
    has_walls: bool = False

    @property
    def state_size(self) -> int:
        return self.variables[-1].place.stop

    @property
    def forcing_size(self) -> int:
        return self.forcing_places[-1].stop

    @property
    def differential(self) -> list[bool]:
        """For each variable, whether some equation holds its time derivative."""
        return [variable.differential for variable in self.variables]

    @property
    def has_feedback(self) -> bool:
        """Whether F reads algebraic variables, and those follow F at once."""
        return self.propagator.instant and self.right_side.reads_algebraic

    def zero_state(self) -> np.ndarray:
        return np.zeros(self.state_size, self.dtype)

    def zero_forcing(self) -> np.ndarray:
        return np.zeros(self.forcing_size, self.dtype)

    def zero_values(self, count: int) -> np.ndarray:
        """Rows for so many values of F, which steps read together."""
        return staggered_zeros(count, self.forcing_size, self.dtype, self.propagator.stagger)

    def response(self, size: float, values: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """The result of an unregularized step in which F keeps these values, by default from zero."""
        result = self.zero_state()
        self.propagator.advance(size, 0.0, Forcing.constant(values), start, result)
        return result

    def mean_squares(self, *states: np.ndarray) -> np.ndarray:
        """By state, variable, and the columns of `MeanSquares`. Collective."""
        norm, squares = self.norm(), np.zeros((len(states), len(self.variables), 2))
        for state, rows in zip(states, squares):
            norm(state, rows)
        return self.ranks.sum(squares)

    def root_mean_squares(self, *states: np.ndarray) -> np.ndarray:
        """By state and variable. Collective."""
        return np.sqrt(self.mean_squares(*states).sum(axis=2))

    def sizes(self, state: np.ndarray) -> np.ndarray:
        """As `sizes_from`. Collective."""
        return sizes_from(self.mean_squares(state)[0])


def sizes_from(mean_squares: np.ndarray) -> np.ndarray:
    """A positive size for each variable. One that is zero or round-off beside another takes a part of that one's."""
    sizes = np.sqrt(mean_squares.sum(axis=1))
    return np.maximum(sizes, 1e-8 * sizes.max() or 1.0)
