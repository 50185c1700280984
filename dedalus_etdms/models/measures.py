"""The diagnostics that several models share."""

from __future__ import annotations

from itertools import combinations

import dedalus.public as d3
import numpy as np

from ..adapter.symbolic.problems import domain_volume
from ..adapter.symbolic.sides import sides_of
from ..adapter.types import Expression, Field


def slope_squared(u: Field) -> Expression:
    return d3.grad(u) @ d3.grad(u)


def film_diagnostics(u: Field) -> dict[str, Expression]:
    return {"roughness": np.sqrt(d3.ave((u - d3.ave(u)) ** 2)), "slope": np.sqrt(d3.ave(slope_squared(u)))}


def phase_diagnostics(u: Field, energy: Expression, surface_tension: float) -> dict[str, Expression]:
    """The mass, and the size of the domains: the volume divided by the area of the interfaces.

    Nearly all the energy lies in the interfaces, so their area is the energy divided by the surface tension.
    """
    return {"mass": d3.integ(u), "domain_size": surface_tension * domain_volume(u) / energy}


def pattern_diagnostics(u: Field) -> dict[str, Expression]:
    """The mass, and the size of the domains, which for a pattern is its wavelength."""
    wavelength = 2 * np.pi * np.sqrt(d3.ave((u - d3.ave(u)) ** 2) / d3.ave(slope_squared(u)))
    return {"mass": d3.integ(u), "domain_size": wavelength}


def saddle_splay(u: Field) -> Expression:
    """|∇∇u|² − (Δu)², or 0 where its integral vanishes. At a free wall (Δu)² alone would not resist harmonic ripples."""
    if not sides_of(u):
        return 0
    second = lambda x, y: d3.Differentiate(d3.Differentiate(u, x), y)
    return sum(2 * (second(x, y) ** 2 - second(x, x) * second(y, y)) for x, y in combinations(u.dist.coords, 2))
