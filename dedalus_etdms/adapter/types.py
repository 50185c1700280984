"""Names for Dedalus's classes, so that annotations elsewhere need not import its internals."""

from __future__ import annotations

from dedalus.core.basis import Basis
from dedalus.core.distributor import Distributor
from dedalus.core.field import Field
from dedalus.core.field import Operand as Expression
from dedalus.core.solvers import InitialValueSolver as Solver

__all__ = ["Basis", "Distributor", "Expression", "Field", "Solver"]
