"""Scaling laws, fitted to a history."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .history_file import Notes

_SCALING_QUANTITIES = ("energy", "roughness", "slope", "domain_size")
#: The slopes that models give for these are derived. Those for the other quantities were measured in the paper.
_FROM_THEORY = ("domain_size",)


class Fit(NamedTuple):
    """The line y = slope log t + intercept, fitted over the times in `window`.

    Calling it with an array of times gives the fitted quantity, and `str` gives the law.

    Parameters
    ----------
    slope, intercept : float
        The line.
    power_law : bool
        Whether y is the logarithm of the quantity, or the quantity itself.
    window : (float, float)
        The first and the last time.
    published : float or None
        The slope in the literature, if the model knows one.
    source : str
        Where that comes from.

    Examples
    --------
    >>> print(etd.Fit(0.34, 0.0, True, (10, 100), 1 / 3, "theory"))
    t^0.3400 (theory: 0.3333)
    """

    slope: float
    intercept: float
    power_law: bool
    window: tuple[float, float]
    published: float | None
    source: str = "the paper"

    def __call__(self, times: np.ndarray) -> np.ndarray:
        line = self.slope * np.log(times) + self.intercept
        return np.exp(line) if self.power_law else line

    def __str__(self) -> str:
        law = f"t^{self.slope:.4f}" if self.power_law else f"{self.slope:.2f} log t"
        return law + ("" if self.published is None else f" ({self.source}: {self.published:.4g})")


def fit_scaling_laws(series: dict[str, np.ndarray], notes: Notes, window: Sequence[float] | None) -> dict[str, Fit]:
    """Fit over the given window, the model's own, or else the last factor of 30 in time."""
    later = series["time"] > 0
    times = series["time"][later]
    if times.size < 3:
        return {}
    start, stop = window or notes.get("scaling_window") or (times[-1] / 30, times[-1])
    start, stop = float(max(start, times[0])), float(min(stop, times[-1]))
    if not 1.5 * start < stop:
        return {}
    # Resample evenly in log t, so that times with many records do not dominate the fit.
    samples = np.log(np.geomspace(start, stop, 200))
    fits = {}
    for name in _SCALING_QUANTITIES:
        if name in series and np.isfinite(series[name][later]).all():
            values = np.interp(samples, np.log(times), series[name][later])
            power_law = bool((values > 0).all())
            slope, intercept = np.polyfit(samples, np.log(values) if power_law else values, 1).tolist()
            published = (notes.get("scaling_laws") or {}).get(name)
            source = "theory" if name in _FROM_THEORY else "the paper"
            fits[name] = Fit(slope, intercept, power_law, (start, stop), published, source)
    return fits
