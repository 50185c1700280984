"""Exponential Runge-Kutta tableaux, in the form that the propagators solve.

The conditions for stiff order are Hochbruck and Ostermann's (SIAM J. Numer. Anal. 43, 2005). Without walls a smooth
solution keeps the classical order however stiff the left side is, so the tableaux that are most stable for waves serve.
At a wall those lose up to one order, and tableaux that meet the stiff conditions take their place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...propagators import Response


class Tableau(NamedTuple):
    """Each stage, and then the result, is a sum of responses to polynomials in F at the start and at the earlier stages.

    The first response also carries the state, and its length is the time of the stage, in units of the step.
    """

    stages: list[list[Response]]
    result: Response


def _response(length: float, *taylor: list[float]) -> Response:
    return Response(length, np.array(taylor, float))


_EULER_TO_MIDDLE = [_response(0.5, [1])]
_AGAIN_TO_MIDDLE = [_response(0.5, [1, 0], [-2, 2])]
_SIMPSON = _response(1, [1, 0, 0], [-3, 4, -1], [4, -8, 4])

#: The trapezoidal rule, with an Euler step for its end (Cox and Matthews).
_SECOND_ORDER = Tableau([[_response(1, [1])]], _response(1, [1, 0], [-1, 1]))

#: With no left side, both are Kutta's method. In the second, the stiff errors of the two stages cancel.
_THIRD_ORDER = Tableau([_EULER_TO_MIDDLE, [_response(1, [1, 0], [-4, 4])]], _SIMPSON)
_STIFF_THIRD_ORDER = Tableau(
    [_EULER_TO_MIDDLE, [_response(1, [1, 0], [-2, 2]), _response(0.5, [0, 0], [-4, 4])]], _SIMPSON
)

_KROGSTAD = Tableau(
    [_EULER_TO_MIDDLE, _AGAIN_TO_MIDDLE, [_response(1, [1, 0, 0], [-2, 0, 2])]],
    _response(1, [1, 0, 0, 0], [-3, 2, 2, -1], [4, -4, -4, 4]),
)

#: No method of four stages has stiff order 4. Here a fifth cancels the error of the fourth.
_HOCHBRUCK_OSTERMANN = Tableau(
    [
        _EULER_TO_MIDDLE,
        _AGAIN_TO_MIDDLE,
        [_response(1, [1, 0, 0], [-2, 1, 1])],
        [
            _response(0.5, [1, 0, 0, 0], [-1.5, 1, 1, -0.5], [1, -1, -1, 1]),
            _response(1, [0, 0, 0, 0], [-0.25, 0.25, 0.25, -0.25], [1, -1, -1, 1]),
        ],
    ],
    _response(1, [1, 0, 0, 0, 0], [-3, 0, 0, -1, 4], [4, 0, 0, 4, -8]),
)


def tableau_for(order: int, has_walls: bool) -> Tableau:
    if has_walls:
        return {2: _SECOND_ORDER, 3: _STIFF_THIRD_ORDER, 4: _HOCHBRUCK_OSTERMANN}[order]
    return {2: _SECOND_ORDER, 3: _THIRD_ORDER, 4: _KROGSTAD}[order]
