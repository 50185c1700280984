"""What a derived problem needs from Dedalus beyond its public interface."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from types import MappingProxyType

import dedalus.public as d3
import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.basis import RealFourier

from ..errors import UnsupportedProblemError
from .evaluation import preserving
from .trees import fields_in, is_expression
from .types import Expression, Field, Solver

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
    """An IVP whose solver is quick to build on a 3D periodic box.

    It has Dedalus assemble a few large matrices, where the default is one for each line of modes.
    """

    #: The gradient flow that this problem was derived from.
    flow: object = None
    #: What a timestepper of ours must do beyond the equations, by the argument that asks for it. Each takes the timestepper.
    equipment: Mapping[str, Callable[..., None]] = MappingProxyType({})

    def build_solver(self, *arguments: object, **options: object) -> Solver:
        periodic = all(isinstance(basis, RealFourier) for field in self.variables for basis in field.domain.bases)
        if periodic and self.dist.dim > 2 and not self.matrix_coupling.any():
            options.setdefault("matrix_coupling", [False, *self.dist.coeff_layout.local[1:]])
        solver = super().build_solver(*arguments, **options)
        if self.equipment and not hasattr(solver.timestepper, "integrator"):
            raise UnsupportedProblemError(
                f"Dedalus's own schemes would ignore the flow's {' and '.join(self.equipment)}. Use an ETDMS or ETDRK scheme."
            )
        return solver


class Miniature:
    """Copies expressions onto small bases, with new fields.

    The copies are cheap to evaluate, and setting their fields leaves the user's fields as they are.
    """

    def __init__(self) -> None:
        self._copies: dict[Expression, Expression] = {}

    def __call__(self, node: Expression) -> Expression:
        if not is_expression(node) or not any(field.domain.bases for field in [node, *fields_in([node])]):
            return node
        if node not in self._copies:
            self._copies[node] = self._rebuild(node)
        return self._copies[node]

    def _rebuild(self, node: Expression) -> Expression:
        if isinstance(node, operators.Convert | operators.Lock | operators.Copy):
            return self(node.operand)
        if isinstance(node, _CALCULUS):
            return node.new_operand(self(node.operand))
        if isinstance(node, arithmetic.Add | arithmetic.Product | operators.Power | operators.UnaryGridFunction):
            return node.new_operands(*map(self, node.original_args))
        # What is left is a field, or a subtree that acts as a parameter. A new field replaces it, with positive
        # values so that functions such as log and sqrt are defined.
        shrink = lambda x: x.clone_with(size=min(x.size, 12), dealias=2) if isinstance(x, RealFourier) else x
        field = node.dist.Field(bases=[*map(shrink, node.domain.bases)], tensorsig=node.tensorsig, dtype=node.dtype)
        field["g", field.domain.dealias] = 0.7 + 0.1 * smooth_noise(field, 100 + len(self._copies))
        return field


def smooth_noise(like: Field, seed: int) -> np.ndarray:
    """Random values of size 1 on a field's dealiased grid, made of the longest waves."""
    field = like.copy()
    groups = np.asarray(field.dist.coeff_layout.local_group_arrays(field.domain, 1))
    field.fill_random("c", seed=seed)
    field["c"] *= field.valid_modes & (abs(groups) <= 2).all(axis=0)
    field.change_scales(field.domain.dealias)
    size = field.allreduce_data_max("g")
    return field["g"] / size


def set_dealiased_values(field: Field, values: np.ndarray) -> None:
    """Set this rank's values of the field on its dealiased grid."""
    field["g", field.domain.dealias] = values


def set_mean(field: Field, mean: float) -> None:
    """Set the constant mode of a scalar field on a periodic box."""
    coefficients = field["c"]  # Every rank joins the transform, but only the first one holds the constant mode.
    if field.dist.comm_cart.rank == 0:
        coefficients.flat[0] = mean


def largest_value(expression: Expression) -> float:
    """The largest absolute value on the grid, over all ranks. The fields in the expression are left as they are."""
    with preserving(fields_in([expression])):
        return float(expression.evaluate().allreduce_data_max("g"))


def tensor_rank(expression: Expression) -> int:
    """0 for a scalar, 1 for a vector, and so on."""
    return len(expression.tensorsig)


def varies_in_space(expression: Expression) -> bool:
    """Whether this is an expression that has a basis, and not a number or a constant field."""
    return is_expression(expression) and bool(expression.domain.bases)


def share_bases(fields: list[Field]) -> bool:
    return all(field.domain is fields[0].domain for field in fields)


def domain_volume(field: Field) -> float:
    return field.domain.volume


def dimension_count(field: Field) -> int:
    return field.dist.dim


def equation_sides(problem: d3.InitialValueProblem) -> list[tuple[Expression, Expression]]:
    """The left and the right side of each equation."""
    return [(equation["LHS"], equation["RHS"]) for equation in problem.equations]
