"""Transforms, derivatives, integrals and wall values across a layer, each as one small matrix: a profile."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from dedalus.core.basis import DifferentiateJacobi, IntegrateJacobi, InterpolateJacobi

from ..numerics.expressions import Mapped, Profile, accumulate
from ..numerics.graph import Graph
from ..numerics.values import Value
from .types import Basis, Distributor


class Polynomials:
    """Makes the profiles across a layer, each once.

    They compose in coefficient space, where a derivative is exact. On the grid it would amplify round-off.
    """

    def __init__(self, dist: Distributor, basis: Basis, points: int) -> None:
        self._dist, self._points, self._name = dist, points, basis.coord.name
        self.count: int = basis.size
        #: For each profile, its basis and the matrix that gives its coefficients in it. A constant has no basis.
        self._series: dict[Profile, tuple[Basis | None, np.ndarray]] = {}
        self.of_coefficients, self.derivative = (
            functools.cache(self._of_coefficients),
            functools.cache(self._derivative),
        )
        self.integral, self.value = functools.cache(self._integral), functools.cache(self._value)
        self.to_coefficients, self._to_values = functools.cache(self._forward), functools.cache(self._backward)
        #: Of values on the grid, as much as the basis holds.
        self.truncation = self._profile("truncate", basis, self.to_coefficients(basis))

    def _profile(self, name: str, basis: Basis | None, series: np.ndarray, plain: bool = False) -> Profile:
        values = np.ones((self._points, 1)) if basis is None else self._to_values(basis)
        profile = Profile(name, np.asarray(values @ series, float), plain)
        self._series[profile] = basis, series
        return profile

    def _forward(self, basis: Basis) -> np.ndarray:
        matrix = np.zeros((self._points, basis.size))
        basis.transform_plan(self._dist, self._points).forward(np.eye(self._points), matrix, 1)
        return matrix.T

    def _backward(self, basis: Basis) -> np.ndarray:
        matrix = np.zeros((basis.size, self._points))
        basis.transform_plan(self._dist, self._points).backward(np.eye(basis.size), matrix, 1)
        return matrix.T

    def _of_coefficients(self, basis: Basis | None) -> Profile:
        return self._profile("values", basis, np.eye(basis.size if basis else 1), plain=True)

    def _derivative(self, profile: Profile) -> Profile | None:
        """None if it is zero."""
        basis, series = self._series[profile]
        if basis is None:
            return None
        raised = basis.derivative_basis(1)
        return self._profile(
            f"d{self._name}_{profile.name}", raised, DifferentiateJacobi._full_matrix(basis, raised) @ series
        )

    def _integral(self, profile: Profile) -> Profile:
        """Divided by the thickness."""
        basis, series = self._series[profile]
        if basis is None:
            return profile
        return self._profile(
            f"mean_{profile.name}", None, IntegrateJacobi._full_matrix(basis, None) @ series / basis.volume
        )

    def _value(self, profile: Profile, position: float | str) -> Profile:
        basis, series = self._series[profile]
        if basis is None:
            return profile
        return self._profile(f"at_{profile.name}", None, InterpolateJacobi._full_matrix(basis, None, position) @ series)


def map_profiles(
    graph: Graph, value: Value, operation: Callable[[Profile], Profile | None], keeps_constants: bool
) -> Value:
    """Apply a linear operation across the layer to each term. A term without a profile is constant across it."""
    terms = []
    for term, coefficient in value.spectrum.items():
        if not isinstance(source := term.source, Mapped):
            terms += [(term, coefficient)] * keeps_constants
        elif profile := operation(source.profile):
            terms.append((term._replace(source=graph.intern(Mapped(source.operand, profile))), coefficient))
    return Value(accumulate(terms))
