"""What Dedalus supplies to a compiled plan: parameter fields, and subtrees that the compiler does not know."""

from __future__ import annotations

from typing import Any

import numpy as np
from dedalus.core.arithmetic import GhostBroadcaster
from dedalus.core.field import Field

from .evaluation import Evaluation
from .packing import ModePacking
from .periodic_box import PeriodicBox
from .solver import SolverAdapter
from .trees import calls_user_code, fields_in
from .watch import ParameterWatch


class ExternalInput:
    """One such expression, delivered by component as numbers, modes or grid values."""

    def __init__(self, expression: Any, adapter: SolverAdapter, box: PeriodicBox, parameters: ParameterWatch) -> None:
        self._expression, self._box, self._parameters = expression, box, parameters
        self._fields = fields_in([expression])
        self._evaluation = None if isinstance(expression, Field) else Evaluation(adapter.solver, [expression])
        #: Whether it can change with no change to a parameter.
        self.follows_state = calls_user_code([expression]) or any(field in adapter.live for field in self._fields)
        self._versions: list[int] | None = None
        self._packing = ModePacking([expression], box)
        self._ghosts: Any = None
        self._result: Any = None

    def update(self) -> bool:
        """Evaluate it again if it may have changed, and tell whether it was."""
        versions = [self._parameters.versions.get(field, 0) for field in self._fields]
        if versions == self._versions and not self.follows_state:
            return False
        self._versions = versions
        if self._evaluation is None:
            self._result = self._parameters.copies[self._expression]
        else:
            self._evaluation.settle_layouts()
            (self._result,) = self._evaluation()
        return True

    def numbers(self) -> np.ndarray:
        return self._result.allgather_data().ravel()

    def modes(self) -> np.ndarray:
        vector = self._packing.zeros()
        self._packing.pack(0, self._result.data, vector)
        return vector.reshape(self._packing.components[0], self._box.size)

    def grid(self) -> np.ndarray:
        """Values on this rank's part of the dealiased grid, indexed by component and the box's three axes."""
        field, dist = self._result.copy(), self._box.dist
        field.change_scales(field.domain.dealias)
        field.change_layout("g")
        if self._ghosts is None:
            self._ghosts = GhostBroadcaster(field.domain, dist.grid_layout, self._box.domain.nonconstant)
        return self._box.three_axes(self._ghosts.cast(field))
