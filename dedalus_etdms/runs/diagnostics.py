"""The argument `diagnostics`: what a user wants to know of each state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..adapter.symbolic.scalars import require_scalar
from ..adapter.symbolic.trees import is_expression
from ..adapter.types import Expression
from ..timestepper import ModifiedEnergy, Timestepper
from ..timestepper.probe import Probe

Diagnostic: TypeAlias = Expression | Callable[[], ArrayLike] | ModifiedEnergy


@runtime_checkable
class HasDiagnostics(Protocol):
    """A gradient flow or a model, which stands for its diagnostics."""

    diagnostics: dict[str, Expression]


class Diagnostics:
    """Sorts them into expressions, which are compiled together, and functions that read the fields."""

    def __init__(
        self,
        timestepper: Timestepper,
        given: Mapping[str, Diagnostic] | HasDiagnostics | None,
        energy: Expression | None = None,
    ) -> None:
        """Without any, those of the problem's flow are taken. The `energy` is added, unless one has that name."""
        solver = timestepper.solver
        self.flow = given if isinstance(given, HasDiagnostics) else getattr(solver.problem, "flow", None)
        #: Whether the user has left the choice to the flow.
        self.are_default = given is None or given is self.flow
        named = (self.flow.diagnostics if self.flow else {}) if self.are_default else given
        if not isinstance(named, Mapping):
            raise ValueError(f'diagnostics must be a dict by name, such as {{"mass": d3.integ(u)}}, not {given!r}.')
        named = {**({} if energy is None else {"energy": energy}), **named}
        self.names = list(named)
        others = {name: getattr(x, "value", x) for name, x in named.items() if not is_expression(x)}
        self.functions = {name: x for name, x in others.items() if callable(x)}
        self.expressions = {
            name: require_scalar(f"diagnostics[{name!r}]", x, solver.dist)
            for name, x in named.items()
            if name not in self.functions
        }
        self._probe = Probe(timestepper, self.expressions) if self.expressions else None

    def of_expressions(self, state: np.ndarray, time: float) -> dict[str, float]:
        """Their values at any state. Collective."""
        return self._probe.at(state, time) if self._probe else {}
