"""Steps the small system of each Fourier mode in its eigenbasis."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...numerics.lagrange import Corrections
from ...numerics.norms import MeanSquares
from ...numerics.systems import BlockSystem
from ..base import DampingOperator, Forcing, ModeFunction, NoiseResponse, singular_pencil
from ..tabulated import TabulatedPropagator, padded_slots
from .channels import Channels, Sums, Wiring, alike
from .families import Family, Rates, families_of
from .noise import noise_factors
from .stacks import stacks_of
from .table import Table
from .weierstrass import SingularPencilError, split
from .wirings import Layout


class BlockPropagator(TabulatedPropagator):
    """Eigenvalues that are equal share their weights, whichever modes they belong to."""

    description = "block propagator"

    def __init__(self, system: BlockSystem, damping_operator: DampingOperator | None) -> None:
        super().__init__()
        self._size = system.valid_variables.shape[1]
        self._families: list[Family] = []
        #: The worst relative residual of any block's split.
        self.split_error = 0.0
        for stack in stacks_of(system):
            try:
                for kept, parts, error in split(stack.mass, stack.stiffness):
                    self._families += families_of(stack.select(kept), parts, damping_operator)
                    self.split_error = np.maximum(self.split_error, error)
            except SingularPencilError as error:
                raise singular_pencil(system.name(stack.modes[np.argmax(stack.block_of_modes == error.index)])) from None
        self.constrained = any(family.parts.algebraic.size for family in self._families)
        self._layouts = [Layout(family, self._size, system.forced) for family in self._families]
        self._wirings = alike([layout.for_steps() for layout in self._layouts])
        self._use([family.rates for family in self._families])

    def _use(self, rates: list[Rates]) -> None:
        self._table = Table(rates, max((x.derivatives.max(initial=-1) + 1 for x in self._layouts), default=0))
        self._channels = [
            Channels(wiring, layout.kinds(kinds))
            for wiring, layout, kinds in zip(self._wirings, self._layouts, self._table.kinds)
        ]
        self._forget_tables()

    def _respond(self, step: float, damping: float, terms: int) -> np.ndarray:
        return self._table.responses(step, damping, terms)

    def _apply(self, weights: np.ndarray, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        return all([x.combine(weights, state, forcing.values, forcing.slots, out) for x in self._channels])

    def measure_corrections(
        self,
        step: float,
        damping: float,
        corrections: Corrections,
        values: np.ndarray,
        slots: tuple[int, ...],
        norm: MeanSquares,
        scratch: np.ndarray,
        squares: np.ndarray,
    ) -> None:
        assert norm.segments is not None
        slots = padded_slots(slots, corrections)
        responses = self._table.lasting(self._responses_for(step, damping, len(slots))[1 : len(slots) + 1])
        gains = (corrections.polynomials[:, : len(slots)] @ responses.view(float)).view(responses.dtype)
        for channels in self._channels:
            channels.measure(gains, corrections, values, slots, norm.segments, squares)

    def split_kinds(self, labels: list[np.ndarray]) -> None:
        """Each shift has kinds of its own."""

    @cached_property
    def _shift_wirings(self) -> list[Wiring]:
        return alike([layout.for_shift(wiring) for layout, wiring in zip(self._layouts, self._wirings)])

    def set_shift(self, rates: np.ndarray) -> None:
        pairs = [family.shifted(rates.reshape(-1, self._size)) for family in self._families]
        self._use([shifted for shifted, _ in pairs])
        self._shifts = []
        for wiring, (_, (members, shifts, _)) in zip(self._shift_wirings, pairs):
            kinds = np.arange(shifts.size).reshape(len(shifts), -1)[members]
            self._shifts.append((Channels(wiring, kinds), shifts.reshape(1, -1)))

    def add_shift(self, state: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        out[:] = values
        for channels, shifts in self._shifts:
            channels.combine(shifts, state, values, (), out, add=True)

    def noise_response(self, components: range, modes: int, step: float) -> NoiseResponse:
        reached = [x for x in self._families if np.isin(x.stack.variables, components).any()]
        factors = [noise_factors(family, components, step) for family in reached]
        needed = sorted({int(x) for family, y in zip(reached, factors) for x in family.stack.variables[y.any((0, 1))]})
        wirings = []
        for stack, matrices in zip((family.stack for family in reached), factors):
            # There is one channel for each variable, and the deviates take the place of the state.
            places, phases = modes * np.searchsorted(needed, stack.variables), stack.variable_phases
            of_deviates = Sums.of(stack, matrices, places, phases, phases.conj())
            identity = Sums.of(stack, np.broadcast_to(np.eye(len(places)), matrices.shape), np.arange(len(places)))
            wirings.append(Wiring.of(stack, of_deviates, identity, identity, modes * stack.variables))
        all_channels = [Channels(x, np.zeros((len(x.modes), len(x.targets)))) for x in alike(wirings)]

        def add(amplitude: float, deviates: np.ndarray, out: np.ndarray) -> None:
            for channels in all_channels:
                channels.combine(np.array([[amplitude]], float), deviates.ravel(), out, (), out, add=True)

        return NoiseResponse(needed, add, all(np.isfinite(x).all() for x in factors))

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        weights = self._table.values(function)
        for channels in self._channels:
            channels.combine(weights, vector, vector, (), out)

    def fastest_frequency(self) -> float:
        return self._table.fastest_frequency()

    def fastest_rate(self, damping: float) -> float:
        return self._table.fastest_rate(damping)
