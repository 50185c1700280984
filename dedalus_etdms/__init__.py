"""Variable-step exponential multistep (ETD-MS) time stepping for Dedalus."""

from . import models
from .adapter.operators.multipliers import fractional_laplacian, multiplier
from .adapter.operators.pointwise import arctan2, maximum, minimum
from .errors import (
    ConvergenceError,
    EnergyRiseError,
    FileFormatError,
    NonFiniteStateError,
    StepSizeError,
    UnsupportedProblemError,
)
from .flows import Box, GradientFlow
from .landscape import continuation, find_equilibrium, stability, transition_path
from .runs import Event, Fit, Run, SteadyState, evolve, load_checkpoint, plot, read_history, save_checkpoint
from .timestepper import (
    ETDMS,
    ETDMS1,
    ETDMS2,
    ETDMS3,
    ETDMS4,
    ETDMS5,
    ETDMS6,
    ETDRK,
    ETDRK2,
    ETDRK3,
    ETDRK4,
    Adaptive,
    DupontDouglas,
    EulerComparison,
    ModifiedEnergy,
    WhiteNoise,
    start_over,
)

__version__ = "0.3.0"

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
    "Box",
    "ConvergenceError",
    "DupontDouglas",
    "EnergyRiseError",
    "EulerComparison",
    "Event",
    "FileFormatError",
    "Fit",
    "GradientFlow",
    "ModifiedEnergy",
    "NonFiniteStateError",
    "Run",
    "SteadyState",
    "StepSizeError",
    "UnsupportedProblemError",
    "WhiteNoise",
    "__version__",
    "arctan2",
    "continuation",
    "evolve",
    "find_equilibrium",
    "fractional_laplacian",
    "load_checkpoint",
    "maximum",
    "minimum",
    "models",
    "multiplier",
    "plot",
    "read_history",
    "save_checkpoint",
    "stability",
    "start_over",
    "transition_path",
]
