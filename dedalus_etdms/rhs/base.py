"""The interface between the integrator and the right side F."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..adapter.solver.connection import SolverAdapter
from ..adapter.symbolic.trees import calls_user_code, fields_in
from ..adapter.types import Expression
from ..stepping.equation import Jacobian


class Evaluator(ABC):
    """Evaluates the equations' right sides, if `with_equations`, and with them some scalar expressions.

    The parameter fields are taken as `parameters.changed()` last saw them.
    """

    description: str

    def __init__(self, adapter: SolverAdapter, scalars: list[Expression], with_equations: bool) -> None:
        self.adapter = adapter
        self.sides = adapter.right_sides if with_equations else []
        self.scalar_expressions = scalars
        self.parameters = adapter.watch([*self.sides, *scalars])
        #: Whether two evaluations at one state may differ.
        self.volatile = calls_user_code([*self.sides, *scalars])
        read = fields_in([*self.sides, *scalars])
        #: Whether it depends on a variable that has no time derivative.
        self.reads_algebraic = any(
            x in read and not evolves for x, evolves in zip(adapter.solver.state, adapter.differential)
        )
        #: This rank's share of each scalar, from the latest evaluation. The sum over the ranks is the scalar's value.
        self.scalars = np.zeros(len(scalars))
        self.evaluations = 0

    @abstractmethod
    def evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        """Write F to `out`, which must start as zeros or as an earlier F. The fields may be left holding `state`."""

    def linearize(self, state: np.ndarray, time: float, build: bool) -> Jacobian | None:
        """The exact F′, if the evaluator has it or may `build` it. It is valid until the next call. Collective."""
        return None
