"""Choosing steps, and watching the energy."""

from .adaptive import Adaptive
from .euler_comparison import EulerComparison
from .modified_energy import ModifiedEnergy

__all__ = ["Adaptive", "EulerComparison", "ModifiedEnergy"]
