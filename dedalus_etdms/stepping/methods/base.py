"""What an integrator asks of a method."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Protocol

import numpy as np

from ..equation import Equation
from ..past import Past
from ..records import Part
from ..step import Step


class Method(Protocol):
    """A formula that leads from a state to the next. It changes neither the state nor the past values."""

    #: The order of a step for which none is asked.
    order: int
    #: The evaluations of F in an explicit step.
    stages: int = 1
    #: Whether F at the result enters its steps.
    implicit: bool = False
    #: Whether it can take a step of a lower order, and estimate the errors of the neighbouring orders.
    varies_order: bool = True
    #: Whatever it remembers between steps. Most methods remember nothing.
    parts: Mapping[str, Part] = MappingProxyType({})

    @abstractmethod
    def step(self, state: np.ndarray, time: float, past: Past, size: float, order: int | None, out: np.ndarray) -> Step:
        """Compute a step whose result is in `out`. `past.present` holds F at the state. Collective.

        With an `order`, the step's order is no higher than that, and lower if the past is too short. Without one, the
        method keeps its own order at any cost.
        """

    def without_past(self, order: int) -> Method:
        """A method of at most this order that extrapolates nothing, for a step whose past says nothing about it."""
        return self


#: Makes a method of some order for an equation.
MethodFactory = Callable[[Equation, int], Method]
