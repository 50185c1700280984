"""Recognizing a stored axis by its coordinates, and carrying its values to the model's grid."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.interpolate import CubicSpline
from scipy.special import roots_legendre

from .selection import UnfitDataError

#: Stored coordinates may be off by this fraction of their mean spacing, because files round them.
_ROUNDING = 0.02


class StoredAxis(NamedTuple):
    """The points along one axis of a file."""

    #: "own" if the points are the model's own grid at some resolution. Otherwise, the kind of series that interpolates
    #: them.
    series: str
    #: The positions of the points, from 0 to 1 across the box, in the file's order.
    positions: np.ndarray
    #: The size of the box that they cover, if the file tells.
    length: float | None = None
    #: The model's kind of axis.
    boundary: str = "no-flux"

    @property
    def modes(self) -> int:
        """Points at both ends of the axis count as one."""
        return len(self.positions) - (self.series != "polynomial" and np.ptp(self.positions) == 1)

    def conversion(self, size: int) -> int | np.ndarray:
        """The number of points if they can be used as they are, and else a matrix that leads to such points."""
        if self.series == "own":
            return len(self.positions)
        # The values fit the grid once they are sorted and a repeated end point is dropped.
        if self.series == "Fourier":
            return np.eye(len(self.positions))[np.argsort(self.positions)[: self.modes]]
        # A polynomial is no finite cosine series, so it is sampled at the model's own points.
        points, degrees = _own_points(self.boundary, size), np.arange(len(self.positions))
        if self.series == "polynomial":
            stored, wanted = (chebvander(2 * x - 1, degrees[-1]) for x in (self.positions, points))
        elif self.boundary == "wall":  # Cosines would flatten the values at the walls.
            order = np.argsort(self.positions)
            return CubicSpline(self.positions[order], np.eye(len(order))[order])(points)
        else:
            stored, wanted = (np.cos(np.pi * np.outer(x, degrees)) for x in (self.positions, points))
            wanted[:, size:] = 0
        return np.linalg.solve(stored.T, wanted.T).T


def _own_points(boundary: str, count: int) -> np.ndarray:
    if boundary == "wall":
        return (1 + roots_legendre(count)[0]) / 2
    return (np.arange(count) + 0.5 * (boundary == "no-flux")) / count


def recognize(
    name: str, points: np.ndarray | None, count: int, boundary: str, length: float, from_dedalus: bool
) -> StoredAxis:
    """How the `count` points along an axis lie in a model's box of this length. Raise if they do not fit its boundary."""
    steps, walls, axis = np.arange(count), boundary != "periodic", partial(StoredAxis, boundary=boundary)
    own, even = _own_points(boundary, count), (steps + 0.5 * walls) / count
    if points is None:
        return axis("own", own)
    points = points.astype(float)
    rising = np.sort(points)
    span, tolerance = np.ptp(points), _ROUNDING * np.ptp(points) / (count - 1)
    fits = lambda x: span > 0 and abs(rising - rising[0] - span * (x - x[0]) / np.ptp(x)).max() <= tolerance
    in_file_order = np.argsort(np.argsort(points))
    if boundary == "wall" and fits(own) and (from_dedalus or abs(span - length * np.ptp(own)) <= tolerance):
        return axis("own" if (in_file_order == steps).all() else "polynomial", own[in_file_order], span / np.ptp(own))
    if not fits(even):
        chebyshev = [(1 - np.cos(np.pi * x)) / 2 for x in ((steps + 0.5) / count, steps / (count - 1))]
        for nodes in filter(fits, [*chebyshev, _own_points("wall", count)]):
            if not walls:
                raise UnfitDataError(
                    f"has Chebyshev points along {name}, or Legendre's, which is not periodic. Give --boundary no-flux "
                    "or wall for that axis."
                )
            return axis("polynomial", nodes[in_file_order], span / np.ptp(nodes))
        raise UnfitDataError(
            f"has points along {name} that are neither evenly spaced nor Chebyshev's or Legendre's. Interpolate it to an "
            "even grid, or write its coordinates with more digits."
        )
    spacing = span / (count - 1)
    # The points include both ends of the box, as those of linspace(0, L) do.
    if abs(span - length) <= tolerance and not from_dedalus:
        return axis("cosine" if walls else "Fourier", steps[in_file_order] / (count - 1), span)
    if abs(count * spacing - length) > tolerance and not from_dedalus:
        if np.array_equal(points - steps, np.full(count, points[0])) and points[0] in (0, 1):
            return axis("own", own)  # These are indices, not coordinates.
        raise UnfitDataError(
            f"has {name} from {rising[0]:g} to {rising[-1]:g}, but the box is {length:g} long. Use --set length= with "
            f"{span:g} for that axis if the points include both ends, and otherwise with {count * spacing:g}."
        )
    if walls and abs(rising[0]) <= tolerance:
        raise UnfitDataError(
            f"has {name} at one end of the box but not at the other, as on a periodic axis. Give --boundary periodic for it."
        )
    is_own = boundary != "wall" and np.array_equal(in_file_order, steps)
    return axis("own" if is_own else "cosine" if walls else "Fourier", even[in_file_order], count * spacing)


def boundary_of(points: np.ndarray) -> str:
    """Of a snapshot's axis. Between no-flux walls the points are the centres of the cells, or are not evenly spaced."""
    gaps, legendre = np.diff(points), _own_points("wall", len(points))
    if np.allclose(points * legendre[-1], legendre * points[-1], rtol=1e-6, atol=0):
        return "wall"
    return "no-flux" if np.isclose(2 * points[0], gaps[0], atol=0) or np.ptp(gaps) > 1e-6 * abs(gaps[0]) else "periodic"
