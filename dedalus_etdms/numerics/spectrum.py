"""The scale that each entry of a state vector stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class StateSpectrum(NamedTuple):
    """Arrays with one number for each entry of this rank's state."""

    squared_wavenumbers: np.ndarray  # In any unit. Where there is no wavenumber, the square of the polynomial's degree.
    components: np.ndarray  # The components are numbered consecutively across all variables.
    component_count: int
    noise: np.ndarray  # A random state with the same power in all valid modes.
