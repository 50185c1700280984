"""From an energy to its equation."""

from .box import Box
from .gradient_flow import GradientFlow

__all__ = ["Box", "GradientFlow"]
