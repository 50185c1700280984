"""The propagator for Fourier modes whose components are coupled or algebraic. docs/method.md describes it."""

from .propagator import BlockPropagator

__all__ = ["BlockPropagator"]
