"""Recognizing a stored axis by its coordinates, and carrying its values to the model's grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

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

    @property
    def modes(self) -> int:
        """Points at both ends of the axis count as one."""
        return len(self.positions) - (self.series != "Chebyshev" and np.ptp(self.positions) == 1)

    def conversion(self, size: int) -> int | np.ndarray:
        """The number of points if they can be used as they are, and else a matrix that leads to such points."""
        if self.series == "own":
            return len(self.positions)
        # The values fit the grid once they are sorted and a repeated end point is dropped.
        if self.series == "Fourier":
            return np.eye(len(self.positions))[np.argsort(self.positions)[: self.modes]]
        # A polynomial is no finite cosine series, so it is sampled at the model's own points.
        centres, degrees = (np.arange(size) + 0.5) / size, np.arange(len(self.positions))
        if self.series == "Chebyshev":
            stored, wanted = (chebvander(2 * x - 1, degrees[-1]) for x in (self.positions, centres))
        else:
            stored, wanted = (np.cos(np.pi * np.outer(x, degrees)) for x in (self.positions, centres))
            wanted[:, size:] = 0
        return np.linalg.solve(stored.T, wanted.T).T


def recognize(
    name: str, points: np.ndarray | None, count: int, walls: bool, length: float, from_dedalus: bool
) -> StoredAxis:
    """How the `count` points along an axis lie in a model's box of this length. Raise if they do not fit its boundary."""
    steps = np.arange(count)
    own = (steps + 0.5 * walls) / count
    if points is None:
        return StoredAxis("own", own)
    points = points.astype(float)
    rising = np.sort(points)
    span, tolerance = np.ptp(points), _ROUNDING * np.ptp(points) / (count - 1)
    fits = lambda x: span > 0 and abs(rising - rising[0] - span * (x - x[0]) / np.ptp(x)).max() <= tolerance
    in_file_order = np.argsort(np.argsort(points))
    if not fits(own):
        for angles in (np.pi * (steps + 0.5) / count, np.pi * steps / (count - 1)):
            if fits(nodes := (1 - np.cos(angles)) / 2):
                if not walls:
                    raise UnfitDataError(
                        f"has Chebyshev points along {name}, which is not periodic. Give --boundary no-flux for that axis."
                    )
                return StoredAxis("Chebyshev", nodes[in_file_order], span / np.ptp(nodes))
        raise UnfitDataError(
            f"has points along {name} that are neither evenly spaced nor Chebyshev's. Interpolate it to an even grid, or "
            "write its coordinates with more digits."
        )
    spacing = span / (count - 1)
    # The points include both ends of the box, as those of linspace(0, L) do.
    if abs(span - length) <= tolerance and not from_dedalus:
        return StoredAxis("cosine" if walls else "Fourier", steps[in_file_order] / (count - 1), span)
    if abs(count * spacing - length) > tolerance and not from_dedalus:
        if np.array_equal(points - steps, np.full(count, points[0])) and points[0] in (0, 1):
            return StoredAxis("own", own)  # These are indices, not coordinates.
        raise UnfitDataError(
            f"has {name} from {rising[0]:g} to {rising[-1]:g}, but the box is {length:g} long. Use --set length= with "
            f"{span:g} for that axis if the points include both ends, and otherwise with {count * spacing:g}."
        )
    if walls and abs(rising[0]) <= tolerance:
        raise UnfitDataError(
            f"has {name} at one end of the box but not at the other, as on a periodic axis. Give --boundary periodic for it."
        )
    series = "own" if np.array_equal(in_file_order, steps) else "cosine" if walls else "Fourier"
    return StoredAxis(series, own[in_file_order], count * spacing)


def boundary_of(points: np.ndarray) -> str:
    """Of a snapshot's axis. Between walls the points are the centres of the cells, or are not evenly spaced."""
    gaps = np.diff(points)
    return "no-flux" if np.isclose(2 * points[0], gaps[0], atol=0) or np.ptp(gaps) > 1e-6 * abs(gaps[0]) else "periodic"
