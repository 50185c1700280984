"""The propagator for walls, algebraic variables and curved domains. docs/walls.md derives it."""

from .propagator import PencilPropagator

__all__ = ["PencilPropagator"]
