"""What Dedalus supplies to a compiled plan: parameter fields, and subtrees that the compiler does not know."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from dedalus.core.arithmetic import GhostBroadcaster
from dedalus.core.field import Field

from ...compiler.graph.expressions import External, ExternalGrid, ExternalModes
from ..solver.connection import SolverAdapter
from ..solver.evaluation import Evaluation
from ..solver.mirrored_packing import mode_packing
from ..solver.packing import ModePacking
from ..solver.watch import ParameterWatch, present_coefficients
from ..symbolic.trees import calls_user_code, fields_in
from ..types import Expression
from .periodic_box import PeriodicBox
from .region import Region


class ExternalInput:
    """One such expression, delivered by component as numbers, modes or grid values."""

    def __init__(self, expression: Expression, adapter: SolverAdapter, box: Region, parameters: ParameterWatch) -> None:
        self._expression, self._box, self._parameters = expression, box, parameters
        self._fields = fields_in([expression])
        self._evaluation = None if expression in parameters.versions else Evaluation(adapter.solver, [expression])
        #: Whether it can change with no change to a parameter.
        self.follows_state = calls_user_code([expression]) or any(field in adapter.live for field in self._fields)
        self._versions: list[int] | None = None
        self._ghosts: GhostBroadcaster | None = None
        self._result: Field = None  # Set by `update`.

    def update(self) -> bool:
        """Evaluate the expression again if it may have changed. Returns whether it was evaluated."""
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

    def values(self, form: type[External]) -> np.ndarray:
        """The latest result, indexed by component, in the form that nodes of this class stand for. Collective."""
        return self._modes() if form is ExternalModes else self._grid() if form is ExternalGrid else self._numbers()

    def coefficients(self) -> np.ndarray:
        """This rank's part of the latest result, as Dedalus holds it. Collective."""
        return present_coefficients(self._result).ravel()

    @cached_property
    def _packing(self) -> ModePacking:
        assert isinstance(self._box, PeriodicBox)  # On a curved domain the coefficients are read instead.
        return mode_packing([self._expression], self._box)

    def _numbers(self) -> np.ndarray:
        return self._result.allgather_data().ravel()

    def _modes(self) -> np.ndarray:
        vector = self._packing.zeros()
        self._packing.pack(0, self._result.data, vector)
        return vector.reshape(self._packing.components[0], self._box.size)

    def _grid(self) -> np.ndarray:
        """Values on this rank's part of the dealiased grid, indexed by component and the box's three axes."""
        field, dist = self._result.copy(), self._box.dist
        field.change_scales(field.domain.dealias)
        field.change_layout("g")
        if self._ghosts is None:
            self._ghosts = GhostBroadcaster(field.domain, dist.grid_layout, self._box.domain.nonconstant)
        places = [slice(None)] * 3
        for place in (self._box.places[dist.get_basis_axis(basis)] for basis in field.domain.bases):
            places[place] = self._box.axes[place].points
        return self._box.three_axes(self._ghosts.cast(field))[(slice(None), *places)]
