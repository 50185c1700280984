"""Evaluation of the right side, behind one interface."""

from __future__ import annotations

from collections.abc import Sequence

from ..adapter.lowering.curved import CurvedDomain
from ..adapter.lowering.symmetry import require_symmetry
from ..adapter.solver.connection import SolverAdapter
from ..adapter.types import Expression
from ..jit.kernels import JIT_DISABLED
from .base import Evaluator
from .checked import TOO_LARGE
from .compiled import CompiledEvaluator
from .curved import CurvedEvaluator
from .stock import StockEvaluator

__all__ = ["Evaluator", "build_evaluator"]


def build_evaluator(
    adapter: SolverAdapter, compile: bool, scalars: Sequence[Expression] = (), with_equations: bool = True
) -> Evaluator:
    """The fastest evaluator that the problem allows."""
    require_symmetry(scalars, adapter.geometry)
    if not compile:
        reason = "compile=False"
    elif (box := adapter.geometry) is None:
        reason = "only boxes with at most one Jacobi axis, and real fields on a curved domain, are compiled"
    elif obstacle := box.transform_obstacle():
        reason = obstacle
    elif JIT_DISABLED and isinstance(box, CurvedDomain):
        reason = "NUMBA_DISABLE_JIT is set"
    else:
        try:
            if isinstance(box, CurvedDomain):
                return CurvedEvaluator(adapter, box, list(scalars), with_equations)
            return CompiledEvaluator(adapter, box, list(scalars), with_equations)
        except RecursionError:  # There is no schedule, so NumPy cannot run it either.
            reason = TOO_LARGE
            warning = "The expressions are too large to compile. Falling back to Dedalus's evaluator, which is slower."
            adapter.ranks.warn_once("too large", warning)
    return StockEvaluator(adapter, list(scalars), with_equations, reason)
