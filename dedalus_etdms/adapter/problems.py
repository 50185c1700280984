"""What a derived problem needs from Dedalus beyond its public interface."""

from __future__ import annotations

from typing import Any

import dedalus.public as d3
import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.basis import RealFourier

from .trees import fields_in, is_expression

_CALCULUS = (
    operators.Differentiate,
    operators.Gradient,
    operators.Divergence,
    operators.Laplacian,
    operators.Curl,
    operators.Trace,
    operators.TransposeComponents,
    operators.Skew,
)


class QuickIVP(d3.InitialValueProblem):
    """An IVP that has Dedalus assemble a few large matrices on a periodic box, and not one for each line of modes."""

    #: The gradient flow that this problem was derived from.
    flow: Any = None

    def build_solver(self, *arguments: Any, **options: Any) -> Any:
        periodic = all(isinstance(basis, RealFourier) for field in self.variables for basis in field.domain.bases)
        if periodic and self.dist.dim > 2 and not self.matrix_coupling.any():
            options.setdefault("matrix_coupling", [False, *self.dist.coeff_layout.local[1:]])
        return super().build_solver(*arguments, **options)


class Miniature:
    """Rebuilds expressions on small bases, with fields of its own, so that testing them costs and changes nothing."""

    def __init__(self) -> None:
        self._copies: dict[Any, Any] = {}

    def __call__(self, node: Any) -> Any:
        if not is_expression(node) or not any(field.domain.bases for field in [node, *fields_in([node])]):
            return node
        if node not in self._copies:
            self._copies[node] = self._rebuild(node)
        return self._copies[node]

    def _rebuild(self, node: Any) -> Any:
        if isinstance(node, operators.Convert | operators.Lock | operators.Copy):
            return self(node.operand)
        if isinstance(node, _CALCULUS):
            return node.new_operand(self(node.operand))
        if isinstance(node, arithmetic.Add | arithmetic.Product | operators.Power | operators.UnaryGridFunction):
            return node.new_operands(*map(self, node.original_args))
        # A field, or a subtree that can only be a parameter. Its stand-in is positive, to suit most functions.
        shrink = lambda x: RealFourier(x.coord, min(x.size, 12), x.bounds, 2) if isinstance(x, RealFourier) else x
        field = node.dist.Field(bases=[*map(shrink, node.domain.bases)], tensorsig=node.tensorsig, dtype=node.dtype)
        field["g", field.domain.dealias] = 0.7 + 0.1 * smooth_noise(field, 100 + len(self._copies))
        return field


def smooth_noise(like: Any, seed: int) -> np.ndarray:
    """Random values of size 1 on a field's dealiased grid, made of the longest waves."""
    field = like.copy()
    groups = np.asarray(field.dist.coeff_layout.local_group_arrays(field.domain, 1))
    field.fill_random("c", seed=seed)
    field["c"] *= field.valid_modes & (abs(groups) <= 2).all(axis=0)
    field.change_scales(field.domain.dealias)
    size = field.allreduce_data_max("g")
    return field["g"] / size
