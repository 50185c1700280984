"""Cosine and sine series on points at the centres of equal cells between two walls.

Entry k of a series is the amplitude of cos(kπx/L), or for an odd function of −sin(kπx/L), as Dedalus signs its sines.
"""

from __future__ import annotations

import numpy as np
from scipy import fft


def to_series(values: np.ndarray, axis: int, odd: bool, count: int) -> np.ndarray:
    """The first `count` amplitudes."""
    values = np.moveaxis(values, axis, -1)
    points, series = values.shape[-1], np.zeros((*values.shape[:-1], count), values.dtype)
    kept = min(count, points)
    if odd and values.any():
        series[..., 1:kept] = fft.dst(values)[..., : kept - 1] / -points
    elif not odd:
        series[..., :kept] = fft.dct(values)[..., :kept] / points
        series[..., 0] /= 2
    return np.moveaxis(series, -1, axis)


def to_values(series: np.ndarray, axis: int, odd: bool, points: int) -> np.ndarray:
    """The inverse of `to_series`."""
    series = np.moveaxis(series, axis, -1)[..., :points]
    if not series[..., odd:].any():
        values = np.zeros((*series.shape[:-1], points), series.dtype)
    elif odd:
        values = fft.dst(series[..., 1:] / -2, 3, points, overwrite_x=True)
    else:
        halves = series / 2
        halves[..., 0] = series[..., 0]
        values = fft.dct(halves, 3, points, overwrite_x=True)
    return np.moveaxis(values, -1, axis)
