"""The argument `diagnostics`: what a user wants to know of each state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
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
        solver, self._ranks = timestepper.solver, timestepper.ranks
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
        #: A modified energy is defined only where a step ends.
        self.need_whole_steps = any(
            isinstance(getattr(x, "__self__", None), ModifiedEnergy) for x in self.functions.values()
        )
        self._probe = Probe(timestepper, self.expressions) if self.expressions else None

    def of_expressions(self, state: np.ndarray, time: float) -> dict[str, float]:
        """Their values at any state. Collective."""
        return self._probe.at(state, time) if self._probe else {}

    def of_functions(
        self, showing: Callable[[], AbstractContextManager[None]], shapes: Mapping[str, tuple[int, ...]]
    ) -> dict[str, np.ndarray]:
        """Their values while the fields are `showing` a state. Each must keep the shape that it had before. Collective."""
        values = {}
        for name, function in self.functions.items():
            with showing():
                value = function()
            with self._ranks.sharing_errors():
                values[name] = self._checked(name, value, shapes.get(name))
        return values

    def _checked(self, name: str, value: object, earlier: tuple[int, ...] | None) -> np.ndarray:
        """A copy of the value. An array of one entry is a number, as Dedalus's integrals are."""
        if value is None and not self._ranks.is_root:  # It was gathered to the root.
            return np.array(np.nan)
        try:
            values = np.asarray(value)
            if value is None or np.iscomplexobj(values):
                raise TypeError
            values = values.astype(float).reshape(() if values.size == 1 else values.shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"The diagnostic {name!r} must return a real number or an array of them, not {value!r:.80}. Of complex "
                "values, record the size or each part."
            ) from None
        if earlier is not None and self._ranks.is_root and values.shape != earlier:
            raise ValueError(
                f"The diagnostic {name!r} has the shape {values.shape} now, and had {earlier} before. Keep it fixed, "
                "for example with fixed bins."
            )
        return values
