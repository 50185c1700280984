"""The weights of ill-conditioned modes, which are functions of a matrix and not of single eigenvalues."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import factorial

from ...numerics.phi import matrix_phi

#: So many terms give φⱼ(z) to round-off, while the norm of z is within the radius.
_SERIES_TERMS, _RADIUS = 22, 2.0


class Clusters:
    """Clusters of one size. B acts on each as one of `matrices`, whose entries have `places` among the weights."""

    def __init__(self, matrices: np.ndarray, places: np.ndarray, sigma: float) -> None:
        self.places = places
        inverse, identity = np.linalg.inv(matrices), np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape)
        self._generators, self._inverse_squares = (identity - inverse) / sigma, inverse @ inverse
        self._norms = np.maximum(abs(self._generators).sum(axis=1).max(axis=1), np.finfo(float).tiny)
        self._of_solves = np.reshape([inverse, identity, matrices], (3, -1))

    @cached_property
    def _powers(self) -> np.ndarray:
        """B⁻² times the powers of each generator at unit norm. With them, a new short step needs no matrix product."""
        powers, unit = [self._inverse_squares], self._generators / self._norms[:, None, None]
        for _ in range(1, _SERIES_TERMS):
            powers.append(powers[-1] @ unit)
        return np.stack(powers, axis=1).reshape(len(unit), _SERIES_TERMS, -1)

    def weights(self, step: float, derivatives: np.ndarray) -> np.ndarray:
        """By term, cluster and entry. The solves, whose right sides `derivatives` gives, are taken out again."""
        terms, long = derivatives.shape[1], step * self._norms > _RADIUS
        exact = np.empty((terms, *self.places.shape), self._generators.dtype)
        if not long.all():
            k = np.arange(_SERIES_TERMS)
            series = (step * self._norms * ~long)[:, None, None] ** k / factorial(k + np.arange(1, terms + 1)[:, None])
            exact[:] = (series @ self._powers).swapaxes(0, 1)
        if long.any():
            values = self._inverse_squares[long] @ matrix_phi(step * self._generators[long], terms)[1:]
            exact[:, long] = values.reshape(terms, long.sum(), -1)
        return step * exact - (derivatives.T @ self._of_solves).reshape(exact.shape)
