"""From an energy to its equation."""

from .gradient_flow import GradientFlow

__all__ = ["GradientFlow"]
