"""The channels of a family: for a step, for its error, and for a shift."""

from __future__ import annotations

import numpy as np

from .channels import Sums, Wiring
from .families import Family


class Layout:
    """A family's channels. Those for the rates come first, and those for what the constraints pass on follow.

    `size` is the number of modes in a component, and `forced` tells for each equation whether its F can be other than 0.
    """

    def __init__(self, family: Family, size: int, forced: np.ndarray) -> None:
        self._family, self._size, self._forced = family, size, forced[family.stack.equations]
        d = family.parts.rates.shape[-1]
        #: The coordinates that each rate writes and reads. A defective block has a channel for each entry.
        self._written, self._read = (np.arange(d),) * 2 if family.rates.modal else np.divmod(np.arange(d * d), d)
        #: For each of the other channels, the derivative of F that it takes and the variable that it gives.
        self.derivatives, self._given = np.nonzero(family.parts.algebraic[..., self._forced].any(axis=(0, 3)))

    def kinds(self, of_rates: np.ndarray) -> np.ndarray:
        """Of all channels by mode. The kind of a constraint's channel is the order of its derivative."""
        return np.hstack([of_rates, np.broadcast_to(self.derivatives, (len(of_rates), len(self.derivatives)))])

    def for_steps(self) -> Wiring:
        stack, parts, size = self._family.stack, self._family.parts, self._size
        blocks, n, _ = parts.basis.shape
        coordinates = np.concatenate([parts.coordinates[:, self._read], np.zeros((blocks, len(self._given), n))], 1)
        gains = np.concatenate([parts.gains[:, self._read], parts.algebraic[:, self.derivatives, self._given]], 1)
        units = np.broadcast_to(np.eye(n)[:, self._given], (blocks, n, len(self._given)))
        # Variables that these modes lack get empty rows, which write zeros.
        basis = np.concatenate([parts.basis[:, :, self._written], units], 2)
        basis = np.pad(basis, ((0, 0), (0, len(stack.absent)), (0, 0)))
        return Wiring.of(
            stack,
            Sums.of(stack, coordinates, size * stack.variables, column_phases=stack.variable_phases.conj()),
            Sums.of(stack, gains * self._forced, size * stack.equations, column_phases=stack.equation_phases),
            Sums.of(stack, basis, np.arange(basis.shape[2]), row_phases=stack.variable_phases),
            size * np.concatenate([stack.variables, stack.absent]),
        )

    def for_shift(self, for_steps: Wiring) -> Wiring:
        """From the state to F, through M. It has only the channels of the rates."""
        stack = self._family.stack
        rows = np.flatnonzero(stack.mass[0].any(axis=1))
        images = stack.mass[:, rows] @ self._family.parts.basis[:, :, self._written]
        to_result = Sums.of(stack, images, np.arange(images.shape[2]), stack.equation_phases[:, rows].conj())
        return for_steps._replace(to_result=to_result, targets=(self._size * stack.equations[rows]).astype(np.uint64))
