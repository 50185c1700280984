"""The channels of a family: for a step, for a shift, and for noise."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...jit.kernels import uint
from .channels import Channels, Packs, Sums, Wiring
from .families import Family, Rates
from .table import ALGEBRAIC


class WiredFamily:
    """The channels for the rates come first, and those for what the algebraic equations pass on at once follow.

    `size` is the number of modes in a component, and `forced` tells for each equation whether its F can be other than
    0. The family that `leads` its set writes all the set's variables at all modes. The others add to that.
    """

    def __init__(self, family: Family, size: int, forced: np.ndarray, leads: bool) -> None:
        self.family, self._size, self._leads = family, size, leads
        stack, parts = family.stack, family.parts
        (blocks, n, d), forced = parts.basis.shape, forced[stack.equations]
        packs = self._packs = Packs(stack, size, whole=leads)
        # A defective block has a channel for each entry of its matrix.
        self._written: np.ndarray
        self._written, read = (np.arange(d), np.arange(d)) if family.rates.modal else np.divmod(np.arange(d * d), d)
        #: For each of the other channels, the derivative of F that it takes.
        self.derivatives, given = np.nonzero(parts.algebraic[..., forced].any(axis=(0, 3)))
        coordinates = np.pad(parts.coordinates[:, read], ((0, 0), (0, len(given)), (0, 0)))
        gains = np.concatenate([parts.gains[:, read], parts.algebraic[:, self.derivatives, given]], axis=1)
        units = np.broadcast_to(np.eye(n)[:, given], (blocks, n, len(given)))
        basis = np.concatenate([parts.basis[:, :, self._written], units], axis=2)
        basis = np.pad(basis, ((0, 0), (0, len(stack.absent)), (0, 0)))
        of_state = packs.sums(coordinates, size * stack.variables, column_phases=stack.variable_phases.conj())
        of_forcing = packs.sums(gains * forced, size * stack.equations, column_phases=stack.equation_phases)
        self._given, self._forced = given, forced
        self._wiring = Wiring(
            packs.firsts,
            of_state.sharing(of_forcing),
            of_forcing,
            packs.sums(basis, self._amplitudes(basis), row_phases=stack.variable_phases),
            (size * np.concatenate([stack.variables, stack.absent])).astype(uint),
        )

    def _amplitudes(self, matrices: np.ndarray) -> np.ndarray:
        """The places of the channels that the columns stand for."""
        return len(self._packs.lanes) * np.arange(matrices.shape[2])

    def for_steps(self, kinds: np.ndarray) -> Channels:
        """`kinds` are those of the rates, by mode."""
        algebraic = np.broadcast_to(ALGEBRAIC + self.derivatives, (len(kinds), len(self.derivatives)))
        return Channels(self._packs, self._wiring, np.hstack([kinds, algebraic]), add=not self._leads)

    def for_algebraic(self, algebraic: np.ndarray) -> Channels:
        """Channels with one weight, which add to the `algebraic` components their instant response to F."""
        stack, packs = self.family.stack, self._packs
        given = self._given[(self.derivatives == 0) & algebraic[stack.variables[self._given]]]
        gains = self.family.parts.algebraic[:, 0, given] * self._forced
        sums = packs.sums(gains, self._size * stack.equations, stack.variable_phases[:, given], stack.equation_phases)
        return self._unmixed(sums, stack.variables[given])

    def _unmixed(self, sums: Sums, components: np.ndarray) -> Channels:
        """Each row of the sums is added to one component, with one weight for all. They read a state or F alike."""
        stack, packs, count = self.family.stack, self._packs, len(components)
        identity = np.broadcast_to(np.eye(count), (len(stack.mass), count, count))
        to_result, targets = packs.sums(identity, self._amplitudes(identity)), (self._size * components).astype(uint)
        wiring = Wiring(packs.firsts, sums, sums, to_result, targets)
        return Channels(packs, wiring, np.zeros((len(stack.modes), count)), add=True)

    def for_shift(self, shifts: Rates) -> tuple[Channels, np.ndarray]:
        """Channels that add S times a state to a right side, and their weights."""
        kinds = np.arange(shifts.rates.size).reshape(len(shifts.rates), -1)[shifts.members]
        return Channels(self._packs, self._through_mass, kinds, add=True), shifts.rates.reshape(1, -1)

    @cached_property
    def _through_mass(self) -> Wiring:
        stack = self.family.stack
        rows = np.flatnonzero(stack.mass.any(axis=(0, 2)))
        images = stack.mass[:, rows] @ self.family.parts.basis[:, :, self._written]
        to_result = self._packs.sums(images, self._amplitudes(images), stack.equation_phases[:, rows].conj())
        return self._wiring._replace(to_result=to_result, targets=(self._size * stack.equations[rows]).astype(uint))

    def for_noise(self, factors: np.ndarray, drawn: list[int]) -> Channels:
        """One channel for each variable, with one weight. The deviates of the `drawn` components stand for the state."""
        stack, packs, phases = self.family.stack, self._packs, self.family.stack.variable_phases
        of_deviates = packs.sums(factors, self._size * np.searchsorted(drawn, stack.variables), phases, phases.conj())
        return self._unmixed(of_deviates, stack.variables)
