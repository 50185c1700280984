"""The propagator for walls, constraints and curved domains. docs/method.md derives it."""

from .propagator import PencilPropagator

__all__ = ["PencilPropagator"]
