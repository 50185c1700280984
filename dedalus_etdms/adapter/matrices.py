"""The left side on any bases: Dedalus's sparse matrices for each subproblem, assembled without `entry_cutoff`."""

from __future__ import annotations

import copy

import numpy as np
from dedalus.core.subsystems import Subproblem

from ..machine.ranks import Ranks
from ..numerics.systems import Pencil, PencilSystem
from .evaluation import Evaluation, preserving
from .packing import Packing
from .trees import differential_variables, fields_in, is_zero
from .types import Expression, Solver


def left_side_pencils(
    solver: Solver, variables: Packing, equations: Packing, operator: list[Expression] | None, ranks: Ranks
) -> PencilSystem:
    """M and L of each local subproblem, and the regularizing operator's diagonal if there is one."""
    settings = copy.copy(solver)
    settings.entry_cutoff, settings.store_expanded_matrices = 0, False
    row_numbers, column_numbers = _numbering(equations), _numbering(variables)
    pencils = []
    for subproblem in solver.subproblems:
        if not subproblem.size:
            continue
        uncut = copy.copy(subproblem)
        uncut.solver = settings
        uncut.build_matrices(["M", "L"])
        # Dedalus interleaves the fields. Put one field after another again, so that equal blocks have equal matrices.
        row_order, column_order = np.argsort(uncut.pre_left.indices), np.argsort(uncut.pre_right_pinv.indices)
        mass, stiffness = (matrix[row_order][:, column_order] for matrix in (uncut.M_min, uncut.L_min))
        mass.eliminate_zeros()
        stiffness.eliminate_zeros()
        rows = _positions(subproblem, equations, row_numbers)[np.sort(uncut.pre_left.indices)]
        columns = _positions(subproblem, variables, column_numbers)[np.sort(uncut.pre_right_pinv.indices)]
        group = ", ".join(f"n{x.name} = {n}" for x, n in zip(solver.dist.coords, subproblem.group) if n is not None)
        pencils.append(Pencil(mass, stiffness, rows, columns, f"the subproblem {group}" if group else "the problem"))
    diagonal = _diagonal_of(operator, solver, variables, ranks) if operator else None
    equation_ends, variable_ends = ([part.stop for part in packing.slices] for packing in (equations, variables))
    dimensions = np.array([sum(variable.domain.nonconstant) for variable in solver.state])
    is_tau = (dimensions < dimensions.max()) & ~np.array(differential_variables(solver))
    return PencilSystem(pencils, diagonal, equation_ends, variable_ends, is_tau)


def _numbering(packing: Packing) -> list[np.ndarray]:
    """For each operand, the position of each of its coefficients in a packed vector."""
    return [np.arange(part.start, part.stop).reshape(shape) for part, shape in zip(packing.slices, packing.shapes)]


def _positions(subproblem: Subproblem, packing: Packing, numbers: list[np.ndarray]) -> np.ndarray:
    """Where a subproblem's entries lie in a packed vector: one column for each subsystem that shares its matrices."""
    columns = [
        np.concatenate([table[subsystem.field_slices(x)].ravel() for x, table in zip(packing.operands, numbers)])
        for subsystem in subproblem.subsystems
    ]
    return np.stack(columns, axis=1)


def _diagonal_of(operator: list[Expression], solver: Solver, variables: Packing, ranks: Ranks) -> np.ndarray | None:
    """The operator's diagonal, or None if it has other entries too."""
    given = [i for i, expression in enumerate(operator) if not is_zero(expression)]
    evaluation = Evaluation(solver, [operator[i] for i in given])
    valid = np.concatenate([variable.valid_modes.ravel() for variable in solver.state])

    def apply(vector: np.ndarray) -> np.ndarray:
        result = variables.zeros()
        with preserving(dict.fromkeys([*solver.state, *fields_in(operator)])):
            for i, variable in enumerate(solver.state):
                variable["c"] = variables.coefficients(i, vector)
            for i, output in zip(given, evaluation()):
                variables.pack(i, output["c"], result)
        return result * valid

    diagonal = apply(valid.astype(variables.dtype))
    probe = np.random.default_rng(0).uniform(1, 2, variables.size) * valid
    scale = ranks.max(np.abs(diagonal).max(initial=0))
    return diagonal if ranks.all(np.allclose(apply(probe), diagonal * probe, rtol=0, atol=1e-11 * scale)) else None
