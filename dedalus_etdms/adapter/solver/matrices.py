"""The left side on any bases: Dedalus's sparse matrices for each subproblem, with what `entry_cutoff` took from them."""

from __future__ import annotations

import copy
import time
from collections import defaultdict

import numpy as np
from dedalus.core.subsystems import Subproblem
from scipy.sparse import csr_matrix

from ...parallel.ranks import Ranks
from ...propagators.systems import Pencil, PencilSystem
from ..symbolic.trees import differential_variables, fields_in, is_zero
from ..types import Expression, Solver
from .evaluation import Evaluation, preserving
from .packing import Packing

#: An entry this far below its neighbours is round-off from the assembly. It would hide the symmetries of the matrix.
_ROUND_OFF = 4e-15


def left_side_pencils(
    solver: Solver, variables: Packing, equations: Packing, operator: list[Expression] | None, ranks: Ranks
) -> PencilSystem:
    """M and L of each local subproblem, and the regularizing operator's diagonal if there is one."""
    pencils = _Reader(solver, variables, equations, ranks).pencils()
    diagonal = _diagonal_of(operator, solver, variables, ranks) if operator else None
    equation_ends, variable_ends = ([part.stop for part in packing.slices] for packing in (equations, variables))
    dimensions = np.array([sum(variable.domain.nonconstant) for variable in solver.state])
    is_tau = (dimensions < dimensions.max()) & ~np.array(differential_variables(solver))
    degrees = [np.broadcast_to(np.arange(x[-1]) - (x[-1] == 1), x).ravel() for x in equations.shapes]
    return PencilSystem(pencils, diagonal, equation_ends, variable_ends, is_tau, np.concatenate(degrees))


class _Reader:
    """Takes the matrices that the solver has, and assembles them again only where the cutoff has cost true entries."""

    def __init__(self, solver: Solver, variables: Packing, equations: Packing, ranks: Ranks) -> None:
        self._solver, self._packings, self._ranks = solver, (equations, variables), ranks
        self._numbers = [_numbering(packing) for packing in self._packings]
        self._sines = [_odd_along_first_axis(packing, solver.dist.dim) for packing in self._packings]
        self._settings = copy.copy(solver)
        self._settings.entry_cutoff, self._settings.store_expanded_matrices = 0, False
        self._announce_at = time.monotonic() + 1

    def pencils(self) -> list[Pencil]:
        """Subproblems of one kind have the same terms, so only those are checked that would be the first to lose some.

        They have the lowest wavenumbers, the highest ones, and the fewest entries for their size.
        """
        subproblems = [subproblem for subproblem in self._solver.subproblems if subproblem.size]
        pencils, kinds = [self._read(subproblem) for subproblem in subproblems], defaultdict(list)
        for index, subproblem in enumerate(subproblems):
            conditions = [bool(subproblem.check_condition(x)) for x in self._solver.problem.equations]
            kinds[(*conditions, *(n == 0 for n in subproblem.group))].append(index)
        height = lambda index: sum(abs(n or 0) for n in subproblems[index].group)
        density = lambda index: (sum(_counts(pencils[index])) / len(pencils[index].rows), height(index))
        for members in kinds.values():
            suspects = {min(members, key=height), max(members, key=height), min(members, key=density)}
            samples = {index: self._read_uncut(subproblems[index]) for index in suspects}
            if any(_counts(sample) != _counts(pencils[index]) for index, sample in samples.items()):
                for index in members:
                    pencils[index] = samples.get(index) or self._read_uncut(subproblems[index])
        return pencils

    def _read_uncut(self, subproblem: Subproblem) -> Pencil:
        if time.monotonic() > self._announce_at:
            self._ranks.inform("Assembling the left side again, to keep its entries below entry_cutoff")
            self._announce_at = np.inf
        uncut = copy.copy(subproblem)
        uncut.solver = self._settings
        uncut.build_matrices(["M", "L"])
        return self._read(uncut)

    def _read(self, subproblem: Subproblem) -> Pencil:
        solver, kept = self._solver, (subproblem.pre_left.indices, subproblem.pre_right_pinv.indices)
        rows, columns = (
            _positions(subproblem, packing, numbers)[np.sort(indices)]
            for packing, numbers, indices in zip(self._packings, self._numbers, kept)
        )
        equations, variables = (
            np.searchsorted([part.stop for part in packing.slices], places[:, 0], side="right")
            for packing, places in zip(self._packings, (rows, columns))
        )
        # Dedalus interleaves the fields. Put one field after another again, so that equal blocks have equal matrices.
        mass, stiffness = (x[np.argsort(kept[0])][:, np.argsort(kept[1])] for x in (subproblem.M_min, subproblem.L_min))
        for matrix in (mass, stiffness):
            _drop_round_off(matrix, equations, variables, solver.entry_cutoff)
        group = ", ".join(f"n{x.name} = {n}" for x, n in zip(solver.dist.coords, subproblem.group) if n is not None)
        sines = (self._sines[0][rows[:, 0]], self._sines[1][columns[:, 0]]) if solver.dtype == np.float64 else None
        return Pencil(mass, stiffness, rows, columns, f"the subproblem {group}" if group else "the problem", sines)


def _counts(pencil: Pencil) -> tuple[int, int]:
    return pencil.mass.nnz, pencil.stiffness.nnz


def _drop_round_off(matrix: csr_matrix, equations: np.ndarray, variables: np.ndarray, cutoff: float) -> None:
    """An entry is compared with those of its own equation and variable, which have its units, in its row and column.

    It must be round-off in both, or in one if Dedalus would drop it too.
    """
    rows, columns, sizes = matrix.tocoo().row, matrix.indices, abs(matrix.data)
    neighbours = []
    for own, other, labels in ((rows, columns, variables), (columns, rows, equations)):
        largest = np.zeros(len(labels) * (labels.max() + 1))
        np.maximum.at(largest, places := own + len(labels) * labels[other], sizes)
        neighbours.append(largest[places])
    matrix.data[sizes <= _ROUND_OFF * np.where(sizes < cutoff, np.maximum(*neighbours), np.minimum(*neighbours))] = 0
    matrix.eliminate_zeros()


def _numbering(packing: Packing) -> list[np.ndarray]:
    """For each operand, the position of each of its coefficients in a packed vector."""
    return [np.arange(part.start, part.stop).reshape(shape) for part, shape in zip(packing.slices, packing.shapes)]


def _odd_along_first_axis(packing: Packing, dimension: int) -> np.ndarray:
    """Which entries of a packed vector have an odd index along the first axis. A real periodic basis has sines there."""
    return np.concatenate([np.indices(shape)[-dimension].ravel() % 2 == 1 for shape in packing.shapes])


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
    scale = ranks.largest_entry(diagonal)
    return diagonal if ranks.all(np.allclose(apply(probe), diagonal * probe, rtol=0, atol=1e-11 * scale)) else None
