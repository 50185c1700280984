"""The derivatives of arctan2, maximum and minimum, as functions of two arrays. They are called like ufuncs.

The derivative of a modulus is made of other operations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

#: function(a, b) or function(a, b, out=out).
Binary = Callable[..., np.ndarray]
#: Added to a modulus before dividing by it, so that z/|z| is 0 at 0.
TINY_MODULUS = 1e-150


def arctan2_slope(a: np.ndarray, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """∂/∂a of arctan2(a, b), and 0 at the origin. The quotient cannot overflow, however small a and b are."""
    square = a * a + b * b
    return np.divide(b, np.where(square == 0, np.inf, square), out)


def exceeds(a: np.ndarray, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """∂/∂a of maximum(a, b). At a tie it is 1/2, so that maximum(a, a) has the slope 1."""
    return np.heaviside(a - b, 0.5, out)
