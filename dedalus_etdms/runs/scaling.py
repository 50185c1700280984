"""Scaling laws, fitted to a history."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

_SCALING_QUANTITIES = ("energy", "roughness", "slope", "domain_size")


class Fit(NamedTuple):
    """y = slope log t + intercept over `window`, where y is the quantity's logarithm if `power_law`, else itself."""

    slope: float
    intercept: float
    power_law: bool
    window: tuple[float, float]
    published: float | None

    def __call__(self, times: np.ndarray) -> np.ndarray:
        line = self.slope * np.log(times) + self.intercept
        return np.exp(line) if self.power_law else line

    def __str__(self) -> str:
        law = f"t^{self.slope:.4f}" if self.power_law else f"{self.slope:.2f} log t"
        return law + ("" if self.published is None else f" (the paper: {self.published:g})")


def fit_scaling_laws(series: dict[str, np.ndarray], notes: dict[str, Any], window: Any = None) -> dict[str, Fit]:
    """Fit over the given window, the model's own, or else the last factor of 30 in time."""
    later = series["time"] > 0
    times = series["time"][later]
    if times.size < 3:
        return {}
    start, stop = window or notes.get("scaling_window") or (times[-1] / 30, times[-1])
    start, stop = float(max(start, times[0])), float(min(stop, times[-1]))
    if not 1.5 * start < stop:
        return {}
    samples = np.log(np.geomspace(start, stop, 200))  # Even in log t, so the density of the records does not matter.
    fits = {}
    for name in _SCALING_QUANTITIES:
        if name in series and np.isfinite(series[name][later]).all():
            values = np.interp(samples, np.log(times), series[name][later])
            power_law = bool((values > 0).all())
            slope, intercept = np.polyfit(samples, np.log(values) if power_law else values, 1).tolist()
            fits[name] = Fit(slope, intercept, power_law, (start, stop), (notes.get("scaling_laws") or {}).get(name))
    return fits
