"""Scales for the equations and the variables of each block, so that no choice of pivot and no check depends on units."""

from __future__ import annotations

import numpy as np

from .stack import Stack


class Units:
    """Fits the logarithm of the largest entry between each equation and each variable, as Curtis and Reid do (1972)."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._equations, self._variables = (
            np.unique(x, return_inverse=True)[1] for x in (stack.equations, stack.variables)
        )
        rows = np.repeat(np.arange(len(stack.owners)), np.diff(stack.pointers))
        owners = stack.owners[rows]
        shape = len(stack.blocks), self._equations.max() + 1, self._variables.max() + 1
        places = owners, self._equations[rows], self._variables[stack.starts[owners] + stack.columns]
        #: For M and for L, by block, equation and variable.
        self._largest = np.zeros((2, *shape))
        for largest, entries in zip(self._largest, stack.entries.T):
            np.maximum.at(largest.ravel(), np.ravel_multi_index(places, shape), abs(entries))
        #: For each block, the time σ at which M and σL are of one size. It is NaN if the units can absorb any σ.
        self.time_scales = self._balance()

    def scales(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Powers of two for the rows and the columns of M + time L, for a time that is given for each block."""
        largest = np.maximum(self._largest[0], times[:, None, None] * self._largest[1])[None]
        of_variables = np.exp2(np.round(_fit(largest > 0, -_logarithms(largest))[1]))
        of_equations = np.exp2(-np.round(_logarithms((largest[0] * of_variables[:, None]).max(axis=2))))
        return of_equations[self._stack.owners, self._equations], of_variables[self._stack.owners, self._variables]

    def _balance(self) -> np.ndarray:
        present = self._largest > 0
        in_stiffness = present * np.array([0.0, 1.0])[:, None, None, None]
        of_equations, of_variables = _fit(present, in_stiffness)
        unabsorbed = present * (in_stiffness - of_equations[:, :, None] - of_variables[:, None])
        weights, moments = (np.sum(unabsorbed * x, axis=(0, 2, 3)) for x in (unabsorbed, _logarithms(self._largest)))
        return np.exp2(-moments / np.where(weights > 1e-9, weights, np.nan))


def _logarithms(sizes: np.ndarray) -> np.ndarray:
    return np.log2(np.where(sizes > 0, sizes, 1))


def _fit(present: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each block, numbers for the equations and the variables whose sums best fit the targets that are present."""
    counts, sums = present.sum(axis=0), (present * targets).sum(axis=0)
    diagonal = lambda x: x[:, :, None] * np.eye(x.shape[1])
    normal = np.block([[diagonal(counts.sum(axis=2)), counts], [counts.swapaxes(1, 2), diagonal(counts.sum(axis=1))]])
    kinds, which = np.unique(normal, axis=0, return_inverse=True)
    inverses = np.linalg.pinv(kinds, 1e-10, hermitian=True)[which.ravel()]
    numbers = np.einsum("bij,bj->bi", inverses, np.hstack([sums.sum(axis=2), sums.sum(axis=1)]))
    return numbers[:, : counts.shape[1]], numbers[:, counts.shape[1] :]
