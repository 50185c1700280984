"""Exact solutions of the linear part, behind one interface."""

from __future__ import annotations

from ..errors import UnsupportedProblemError
from ..parallel.ranks import Ranks
from .base import DampingOperator, Forcing, ModeFunction, Propagator, Response, Solution
from .blocks import BlockPropagator
from .diagonal import DiagonalPropagator
from .pencils import PencilPropagator
from .systems import BlockSystem, PencilSystem
from .tabulated import TabulatedPropagator
from .translated import TranslatedPropagator

__all__ = [
    "DampingOperator",
    "Forcing",
    "ModeFunction",
    "Propagator",
    "Response",
    "Solution",
    "TabulatedPropagator",
    "build_propagator",
]

SPLIT_LIMIT = 1e-10


def build_propagator(
    system: BlockSystem | PencilSystem, damping_operator: DampingOperator | None, ranks: Ranks
) -> Propagator:
    """The cheapest propagator that is exact for the system on every rank."""
    diagonal = system.diagonal()
    everywhere_diagonal = ranks.all(diagonal is not None)
    propagator: Propagator
    with ranks.sharing_errors():
        if damping_operator and damping_operator.epsilon is None and system.operator is None:
            raise UnsupportedProblemError("On these bases operator must be diagonal. Give epsilon instead.")
        if diagonal and everywhere_diagonal:
            propagator = DiagonalPropagator(diagonal, damping_operator)
        elif isinstance(system, BlockSystem):
            propagator = BlockPropagator(system, damping_operator)
        else:
            propagator = PencilPropagator(system, damping_operator, ranks)
    if isinstance(propagator, BlockPropagator) and not ranks.all(propagator.split_error <= SPLIT_LIMIT):
        assert isinstance(system, BlockSystem) and system.as_pencils
        ranks.warn("A block of the left side failed its check. Falling back to the pencil propagator, which is slower.")
        return build_propagator(system.as_pencils(), damping_operator, ranks)
    propagator.has_algebraic, propagator.instant = ranks.any(propagator.has_algebraic), ranks.any(propagator.instant)
    if isinstance(system, PencilSystem) and system.translation:
        return TranslatedPropagator(propagator, system.translation)
    return propagator
