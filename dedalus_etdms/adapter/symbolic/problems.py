"""What a derived problem needs from Dedalus beyond its public interface."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from math import prod
from types import MappingProxyType

import dedalus.public as d3
import numpy as np
from dedalus.core import arithmetic, operators
from dedalus.core.basis import ComplexFourier, Jacobi, RealFourier

from ...errors import UnsupportedProblemError
from ...parallel.ranks import Ranks
from ..operators.multipliers import fractional_laplacian
from ..solver.assembly import LazySolver
from ..solver.evaluation import preserving
from ..types import Basis, Expression, Field, Solver
from .rewriting import can_rebuild, operands_of, rebuilt
from .trees import fields_in, is_expression, subtrees, unlocked_copy

_FOURIER = (RealFourier, ComplexFourier)
#: One matrix for more unknowns than this would raise the peak memory.
_LARGEST_MATRIX = 2**19


class QuickIVP(d3.InitialValueProblem):
    """An IVP whose solver is quick to build on a periodic box.

    Its matrices are assembled only if a scheme reads them. They are few and large, where the default is one for each
    line of modes.
    """

    solver_class = LazySolver
    #: The gradient flow that this problem was derived from.
    flow: object = None
    #: Gives the fields the initial data of another seed, if they come from a model.
    reseed: Callable[[int], None] | None = None
    #: What a timestepper of ours must do beyond the equations, by the argument that asks for it. Each takes the timestepper.
    equipment: Mapping[str, Callable[..., None]] = MappingProxyType({})

    def build_solver(self, *arguments: object, **options: object) -> Solver:
        periodic = all(isinstance(basis, _FOURIER) for field in self.variables for basis in field.domain.bases)
        if periodic and self.dist.dim > 1 and not self.matrix_coupling.any():
            small = sum(field.data.size for field in self.variables) <= _LARGEST_MATRIX
            options.setdefault(
                "matrix_coupling", [bool(self.dist.comm.size == 1 and small), *self.dist.coeff_layout.local[1:]]
            )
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
        if not is_expression(node):
            return node
        if node not in self._copies:
            self._copies[node] = self._rebuild(node)
        return self._copies[node]

    def _rebuild(self, node: Expression) -> Expression:
        if not (node.domain.bases or any(field.domain.bases for field in fields_in([node]))):
            return node
        if isinstance(node, operators.Lock):
            return self(node.operand)
        if can_rebuild(node):
            return rebuilt(node, [*map(self, operands_of(node))])
        # What is left is a field, or a subtree that acts as a parameter. A new field replaces it, with positive
        # values so that functions such as log and sqrt are defined.
        field = node.dist.Field(bases=[*map(_small, node.domain.bases)], tensorsig=node.tensorsig, dtype=node.dtype)
        noise = smooth_noise(field, 100 + len(self._copies))
        field["g", field.domain.dealias] = 0.7 + 0.1 * (noise if _has_imaginary_part(node) else noise.real)
        return field


def _small(basis: Basis) -> Basis:
    if isinstance(basis, Jacobi):
        return basis.clone_with(size=20, dealias=2)
    return basis.clone_with(size=min(basis.size, 12), dealias=2) if isinstance(basis, _FOURIER) else basis


def _has_imaginary_part(node: Expression) -> bool:
    """Whether a parameter is complex in its values, and not only in its type. Collective."""
    if node.is_real or not isinstance(node, Field):
        return False
    values = unlocked_copy(node)["g"]
    ranks = Ranks(node.dist.comm_cart)
    return ranks.largest_entry(values.imag) > 1e-12 * ranks.largest_entry(values)


def smooth_noise(like: Field, seed: int) -> np.ndarray:
    """Random values of size 1 on a field's dealiased grid, made of the longest waves."""
    field = like.copy()
    groups = np.asarray(field.dist.coeff_layout.local_group_arrays(field.domain, 1))
    field.fill_random("c", seed=seed)
    field["c"] *= field.valid_modes & (abs(groups) <= 2).all(axis=0)
    field.change_scales(field.domain.dealias)
    values = field["g"]
    return values / Ranks(field.dist.comm_cart).largest_entry(values)


def set_dealiased_values(field: Field, values: np.ndarray) -> None:
    """Set this rank's values of the field on its dealiased grid."""
    field["g", field.domain.dealias] = values


def set_mean(field: Field, mean: float) -> None:
    """Set the constant mode of a scalar field on a box."""
    coefficients = field["c"]  # Every rank joins the transform, but only the first one holds the constant mode.
    if field.dist.comm_cart.rank == 0:
        coefficients.flat[0] = mean / prod(basis.constant_mode_value for basis in field.domain.bases)


def largest_value(expression: Expression) -> float:
    """The largest absolute value on the grid, over all ranks. The fields in the expression are left as they are."""
    with preserving(fields_in([expression])):
        result = expression.evaluate().copy()
        result.change_layout("c")  # Whether Dedalus has truncated it already depends on the number of ranks.
        values = result["g"]
        return Ranks(expression.dist.comm_cart).largest_entry(values)


def truncated(expression: Expression) -> Expression:
    """The part of an expression that its bases can hold."""
    linear = (d3.Field, operators.LinearOperator, arithmetic.Add, arithmetic.MultiplyNumberField)
    if not varies_in_space(expression) or all(isinstance(node, linear) for node in subtrees([expression])):
        return expression
    if any(isinstance(basis, Jacobi) for basis in expression.domain.bases):
        return operators.Copy(d3.Coeff(expression))
    return fractional_laplacian(expression, 0)  # The identity, on the coefficients.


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
