"""Transforms, derivatives, integrals and wall values across a layer, each as one linear map: a profile."""

from __future__ import annotations

import functools
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dedalus.core.basis import ConvertJacobi, DifferentiateJacobi, IntegrateJacobi, InterpolateJacobi
from scipy import sparse

from ...compiler.geometry.across import Across, ChebyshevMap, Recurrence
from ...compiler.graph.builder import Graph
from ...compiler.graph.expressions import Mapped, Profile, accumulate
from ...compiler.graph.values import Value
from ..types import Basis, Distributor


class _Series(NamedTuple):
    """A profile's coefficients in `basis`, as a matrix times its source's coefficients. A constant has no basis."""

    basis: Basis | None
    matrix: sparse.csr_matrix
    from_grid: bool  # Whether the source holds grid values, which are transformed first.


class Polynomials:
    """Makes the profiles across a layer, each once.

    They compose in coefficient space, where a derivative is exact. On the grid it would amplify round-off.
    """

    def __init__(self, dist: Distributor, basis: Basis, points: int) -> None:
        self._dist, self._basis, self._points = dist, basis, points
        self.count: int = basis.size
        self._series: dict[Profile, _Series] = {}
        self.of_coefficients = functools.cache(self._of_coefficients)
        self.derivative, self.integral = functools.cache(self._derivative), functools.cache(self._integral)
        self.value, self._forward = functools.cache(self._value), functools.cache(self._forward_matrix)

    @functools.cached_property
    def truncation(self) -> Profile:
        """Of values on the grid, as much as the basis holds."""
        return self._profile("truncate", _Series(self._basis, sparse.identity(self.count, format="csr"), True))

    def to_coefficients(self, basis: Basis) -> Across:
        """From values on the grid."""
        if (conversions := self._conversions(basis)) is None:
            return self._forward(basis)
        return ChebyshevMap(self.count, True, tuple(Recurrence(0, *x, 0 * x[0]) for x in conversions), False)

    def _profile(self, name: str, series: _Series, plain: bool = False) -> Profile:
        profile = Profile(name, self._to_values(*series), plain)
        self._series[profile] = series
        return profile

    def _to_values(self, basis: Basis | None, matrix: sparse.csr_matrix, from_grid: bool) -> Across:
        if basis is None or (conversions := self._conversions(basis)) is None:
            values = matrix.toarray() if basis is None else self._backward_matrix(basis) @ matrix
            return np.ascontiguousarray(values @ self._forward(self._basis) if from_grid else values, float)
        # A derivative is one diagonal. Each conversion that follows is undone by a back substitution.
        shift = int(matrix.indices[0]) if matrix.nnz else self.count
        factors, recurrences = _padded(matrix.diagonal(shift), self.count), list[Recurrence]()
        for diagonal, above in reversed(conversions):
            recurrences.append(Recurrence(shift, factors / diagonal, 0 * above, -above / diagonal))
            shift, factors = 0, np.ones(self.count)
        return ChebyshevMap(self.count, from_grid, tuple(recurrences), True)

    def _conversions(self, basis: Basis) -> list[tuple[np.ndarray, np.ndarray]] | None:
        """The two diagonals of each conversion on the way from Chebyshev's basis to this one, if the fast way is open."""
        level = basis.a + 0.5
        if (
            not (basis.a0 == basis.b0 == -0.5 and basis.a == basis.b and level == int(level))
            or not self._basis.transform_plan(self._dist, self._points).dealias_before_converting
        ):
            return None
        bases = [self._basis.clone_with(a=n - 0.5, b=n - 0.5) for n in range(int(level) + 1)]
        matrices = [ConvertJacobi._full_matrix(*pair) for pair in pairwise(bases)]
        return [
            (_padded(matrix.diagonal(), self.count), _padded(matrix.diagonal(2), self.count)) for matrix in matrices
        ]

    def _forward_matrix(self, basis: Basis) -> np.ndarray:
        matrix = np.zeros((self._points, basis.size))
        basis.transform_plan(self._dist, self._points).forward(np.eye(self._points), matrix, 1)
        return matrix.T

    def _backward_matrix(self, basis: Basis) -> np.ndarray:
        matrix = np.zeros((basis.size, self._points))
        basis.transform_plan(self._dist, self._points).backward(np.eye(basis.size), matrix, 1)
        return matrix.T

    def _of_coefficients(self, basis: Basis | None) -> Profile:
        identity = sparse.identity(basis.size if basis else 1, format="csr")
        return self._profile("values", _Series(basis, identity, False), plain=True)

    def _then(
        self, profile: Profile, name: str, basis: Basis | None, matrix: sparse.csr_matrix | np.ndarray
    ) -> Profile:
        _, before, from_grid = self._series[profile]
        return self._profile(f"{name}_{profile.name}", _Series(basis, sparse.csr_matrix(matrix) @ before, from_grid))

    def _derivative(self, profile: Profile) -> Profile | None:
        """None if it is zero."""
        if (basis := self._series[profile].basis) is None:
            return None
        raised = basis.derivative_basis(1)
        return self._then(profile, f"d{basis.coord.name}", raised, DifferentiateJacobi._full_matrix(basis, raised))

    def _integral(self, profile: Profile) -> Profile:
        """Divided by the thickness."""
        if (basis := self._series[profile].basis) is None:
            return profile
        return self._then(profile, "mean", None, IntegrateJacobi._full_matrix(basis, None) / basis.volume)

    def _value(self, profile: Profile, position: float | str) -> Profile:
        if (basis := self._series[profile].basis) is None:
            return profile
        return self._then(profile, "at", None, InterpolateJacobi._full_matrix(basis, None, position))


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.append(values, np.zeros(size - len(values))).astype(float)


def map_profiles(
    graph: Graph, value: Value, operation: Callable[[Profile], Profile | None], keeps_constants: bool
) -> Value:
    """Apply a linear operation across the layer to each term. A term without a profile is constant across it."""
    terms = []
    for term, coefficient in value.spectrum.items():
        if not isinstance(source := term.source, Mapped):
            terms += [(term, coefficient)] * keeps_constants
        elif profile := operation(source.profile):
            terms.append((term._replace(source=graph.mapped(source.operand, profile)), coefficient))
    return Value(accumulate(terms))
