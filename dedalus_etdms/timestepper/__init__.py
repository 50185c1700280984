"""The part that Dedalus calls, and the public classes that configure it."""

from .controllers import Adaptive, EulerComparison
from .ensemble import start_over
from .modified_energy import ModifiedEnergy
from .noise import WhiteNoise
from .regularization import DupontDouglas
from .schemes import ETDMS, ETDMS1, ETDMS2, ETDMS3, ETDMS4, ETDMS5, ETDMS6, ETDRK, ETDRK2, ETDRK3, ETDRK4
from .timestepper import Timestepper, timestepper_of

__all__ = [
    "ETDMS",
    "ETDMS1",
    "ETDMS2",
    "ETDMS3",
    "ETDMS4",
    "ETDMS5",
    "ETDMS6",
    "ETDRK",
    "ETDRK2",
    "ETDRK3",
    "ETDRK4",
    "Adaptive",
    "DupontDouglas",
    "EulerComparison",
    "ModifiedEnergy",
    "Timestepper",
    "WhiteNoise",
    "start_over",
    "timestepper_of",
]
