"""The formulas for one step. Each file holds one method."""

from .base import Method, MethodFactory
from .collocation import Collocation
from .corrector import Corrector
from .multistep import Multistep
from .runge_kutta import RungeKutta

__all__ = ["Collocation", "Corrector", "Method", "MethodFactory", "Multistep", "RungeKutta"]
