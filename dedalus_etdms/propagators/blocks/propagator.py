"""Steps the small system of each Fourier mode in its eigenbasis."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...numerics.lagrange import Corrections
from ...numerics.norms import MeanSquares
from ..base import DampingOperator, Forcing, ModeFunction, NoiseInputs, NoiseResponse, singular_pencil
from ..systems import BlockSystem
from ..tabulated import TabulatedPropagator, padded_slots
from .channels import Channels
from .families import Family, Rates, families_of
from .noise import noise_factors
from .stacks import Stack, stacks_by_set
from .table import Table
from .weierstrass import SingularPencilError, split
from .wirings import WiredFamily


class BlockPropagator(TabulatedPropagator):
    """Eigenvalues that are equal share their weights, whichever modes they belong to."""

    description = "block propagator"
    stagger = 37

    def __init__(self, system: BlockSystem, damping_operator: DampingOperator | None) -> None:
        super().__init__()
        self._size = system.valid_variables.shape[1]
        self._families: list[WiredFamily] = []
        #: The worst relative residual of any block's split.
        self.split_error = 0.0
        for stacks in stacks_by_set(system):
            found = [family for stack in stacks for family in self._families_of(stack, system, damping_operator)]
            found.sort(key=lambda family: -family.stack.modes.size * family.stack.variables.size)
            found = found[:1] + [family for family in found[1:] if family.stack.variables.size]
            self._families += [WiredFamily(x, self._size, system.forced, leads=x is found[0]) for x in found]
        self.has_algebraic = any(x.family.parts.algebraic.size for x in self._families)
        self.instant = any(x.derivatives.size for x in self._families)
        self._algebraic: list[Channels] = []
        self._use([x.family.rates for x in self._families])

    def _families_of(self, stack: Stack, system: BlockSystem, operator: DampingOperator | None) -> Iterator[Family]:
        try:
            for kept, parts, residual in split(stack.mass, stack.stiffness):
                self.split_error = np.maximum(self.split_error, residual)
                yield from families_of(stack.select(kept), parts, operator)
        except SingularPencilError as error:
            raise singular_pencil(system.name(stack.modes[np.argmax(stack.blocks == error.index)])) from None

    def _use(self, rates: list[Rates]) -> None:
        self._table = Table(rates, max((int(x.derivatives.max(initial=-1)) + 1 for x in self._families), default=0))
        self._channels = [family.for_steps(kinds) for family, kinds in zip(self._families, self._table.kinds)]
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

    def correct_algebraic(self, values: np.ndarray, used: Forcing, state: np.ndarray, places: list[slice]) -> None:
        if not self._algebraic:
            algebraic = np.zeros(state.size // max(self._size, 1), bool)
            for place in places if self._size else ():
                algebraic[place.start // self._size : place.stop // self._size] = True
            self._algebraic = [x.for_algebraic(algebraic) for x in self._families if x.derivatives.size]
        for sign, forcing in ((1, Forcing.constant(values)), (-1, used)):
            weights = sign * np.append(0, forcing.weights_at_end())[:, None]
            for channels in self._algebraic:
                channels.combine(weights, None, forcing.values, forcing.slots, state)

    def split_kinds(self, labels: list[np.ndarray]) -> None:
        """Each shift has kinds of its own."""

    def set_shift(self, rates: np.ndarray) -> None:
        pairs = [x.family.shifted(rates.reshape(-1, self._size)) for x in self._families]
        self._use([shifted for shifted, _ in pairs])
        self._shifts = [family.for_shift(shifts) for family, (_, shifts) in zip(self._families, pairs)]

    def add_shift(self, state: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
        out[:] = values
        for channels, weights in self._shifts:
            channels.combine(weights, state, values, (), out)

    def noise_response(self, inputs: NoiseInputs, modes: int, step: float) -> NoiseResponse:
        reached = [x for x in self._families if np.isin(x.family.stack.variables, inputs.components).any()]
        factors = [noise_factors(x.family, inputs, step) for x in reached]
        drawn = sorted({int(i) for x, y in zip(reached, factors) for i in x.family.stack.variables[y.any(axis=(0, 1))]})
        all_channels = [family.for_noise(matrices, drawn) for family, matrices in zip(reached, factors)]

        def add(amplitude: float, deviates: np.ndarray, out: np.ndarray) -> None:
            for channels in all_channels:
                channels.combine(np.array([[amplitude]], float), deviates.ravel(), out, (), out)

        return NoiseResponse(drawn, add, all(np.isfinite(x).all() for x in factors))

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        weights = self._table.values(function)
        for channels in self._channels:
            channels.combine(weights, vector, vector, (), out)

    def fastest_frequency(self) -> float:
        return self._table.fastest_frequency()

    def fastest_rate(self, damping: float) -> float:
        return self._table.fastest_rate(damping)
