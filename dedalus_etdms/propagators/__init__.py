"""Exact solutions of the linear part, behind one interface."""

from __future__ import annotations

from ..errors import UnsupportedProblemError
from ..numerics.systems import BlockSystem, PencilSystem
from ..numerics.team import Team
from .base import Damping, Forcing, ModeFunction, Propagator
from .blocks import BlockPropagator
from .diagonal import DiagonalPropagator
from .pencils import PencilPropagator
from .translated import TranslatedPropagator

__all__ = ["Damping", "Forcing", "ModeFunction", "Propagator", "build_propagator"]


def build_propagator(system: BlockSystem | PencilSystem, damping: Damping | None, team: Team) -> Propagator:
    """The cheapest propagator that is exact for the system on every rank."""
    diagonal = system.diagonal()
    everywhere_diagonal = team.all(diagonal is not None)
    propagator: Propagator
    with team.sharing_errors():
        if damping and damping.epsilon is None and system.operator is None:
            raise UnsupportedProblemError("On these bases operator must be diagonal. Give epsilon instead.")
        if diagonal and everywhere_diagonal:
            propagator = DiagonalPropagator(diagonal, damping)
        elif isinstance(system, BlockSystem):
            propagator = BlockPropagator(system, damping)
        else:
            propagator = PencilPropagator(system, damping, team)
    propagator.constrained = team.any(propagator.constrained)
    if isinstance(system, PencilSystem) and system.translation:
        return TranslatedPropagator(propagator, system.translation)
    return propagator
