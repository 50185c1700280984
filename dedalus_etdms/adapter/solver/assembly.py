"""Lets Dedalus skip the assembly of M and L, which our propagators on a periodic box do not use."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from dedalus.core.solvers import InitialValueSolver
from dedalus.core.subsystems import Subproblem

from ...errors import logger
from ..types import Solver

#: What Dedalus's assembly adds to a subproblem.
_ASSEMBLED = ("pre_", "M_", "L_", "LHS", "update_rank")
#: From this many subproblems on, Dedalus takes some seconds to assemble their matrices.
_MANY_SUBPROBLEMS = 200


class _LazySubproblem(Subproblem):
    """Assembles its matrices when one of them is first read."""

    @cached_property
    def shape(self) -> tuple[int, int]:
        valid = sum(int(self.valid_modes(x, x.valid_modes).sum()) for x in self.problem.LHS_variables)
        return valid, len(self.subsystems)

    def __getattr__(self, name: str) -> Any:  # Every member of the untyped base class is looked up here.
        if name.startswith(_ASSEMBLED) and "pre_left" not in vars(self):
            self.build_matrices(self.solver.matrices)
        return object.__getattribute__(self, name)


class LazySolver(InitialValueSolver):
    """A solver whose subproblems assemble their matrices on demand, for any scheme that wants them."""

    subproblems: tuple[Subproblem, ...]

    def build_matrices(
        self, subproblems: Sequence[Subproblem] | None = None, matrices: list[str] | None = None
    ) -> None:
        if not hasattr(self, "timestepper"):  # This is the call from the constructor.
            self.subproblems = tuple(_LazySubproblem(self, x.subsystems, x.group) for x in self.subproblems)
            self.subproblems_by_group, subproblems = {x.group: x for x in self.subproblems}, ()
        super().build_matrices(subproblems, matrices)


def advise_on_assembly(solver: Solver) -> None:
    """Tell the user how to shorten a slow assembly. Dedalus does it before it builds the scheme, so we cannot."""
    coupling = [False, *map(bool, solver.dist.coeff_layout.local[1:])]
    if len(solver.subproblems) >= _MANY_SUBPROBLEMS and sum(coupling) > solver.matrix_coupling.sum():
        logger.info(
            "This scheme needs none of Dedalus's matrices. They take less time with matrix_coupling=%s.", coupling
        )
