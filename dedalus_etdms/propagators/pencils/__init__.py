"""The propagator for walls, constraints and curved domains. docs/walls.md derives it."""

from .propagator import PencilPropagator

__all__ = ["PencilPropagator"]
