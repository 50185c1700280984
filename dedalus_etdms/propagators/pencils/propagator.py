"""Cuts the left side into blocks, has each stack of them stepped, and tells the user what the ranks have found."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...errors import UnsupportedProblemError
from ...numerics.lagrange import combine
from ...parallel.memory import available_bytes, streaming_zeros
from ...parallel.ranks import Ranks
from ..base import DampingOperator, Forcing, ModeFunction, Propagator
from ..systems import PencilSystem
from .ordering import ordered_stack
from .partition import partition
from .sparse_steps import NO_STATE
from .stack_steps import RADIANS, StackSteps
from .survey import checked_size
from .units import Units


class PencilPropagator(Propagator):
    """Works on Dedalus's sparse matrices. What it does for a step depends on that step's size alone."""

    description = "pencil propagator"

    def __init__(self, system: PencilSystem, damping_operator: DampingOperator | None, ranks: Ranks) -> None:
        if damping_operator and damping_operator.epsilon is None:
            raise UnsupportedProblemError("On these bases DupontDouglas takes no operator of its own. Give it epsilon.")
        self._partition, self._operator, self._ranks = partition(system), damping_operator, ranks
        blocks = self._partition.blocks
        self.has_algebraic = any(len(x.differential) < x.size or not np.diff(x.mass.indptr).all() for x in blocks)
        self.instant = self.has_algebraic
        kinds = ([block for block in blocks if block.is_complex == is_complex] for is_complex in (False, True))
        self._stacks = [ordered_stack(members) for members in kinds if members]
        self._units = [Units(stack) for stack in self._stacks]
        self._steps: list[StackSteps] | None = None
        #: The step size that was last prepared, and all the sizes for which the ranks have compared their plans.
        self._span, self._compared = 0.0, set[float]()
        #: Work arrays for a polynomial, and for the state and the result of a stack.
        self._terms, self._vectors = np.zeros((0, 0)), list[np.ndarray]()

    def prepare(self, span: float) -> None:
        ranks, self._span = self._ranks, span
        if self._steps is None:
            self._set_up(span)
        if (size := checked_size(span)) not in self._compared:
            with ranks.sharing_errors():
                complaints = [complaint for steps in self._all if (complaint := steps.plan(size).complaint)]
            self._compared.add(size)
            for complaint in [x for of_rank in ranks.comm.allgather(complaints) for x in of_rank][:1]:
                ranks.warn_once(
                    "damped waves",
                    f"The left side has waves that are too fast to follow over a step of {span:.3g}, and {complaint}. "
                    f"Those that turn by more than {RADIANS} radians in a step are damped. If they matter, take shorter "
                    "steps or fewer polynomials.",
                )

    def _set_up(self, span: float) -> None:
        ranks, budget = self._ranks, available_bytes(self._ranks.comm) / 2
        rate = ranks.max(max((np.nanmax(1 / units.time_scales, initial=0) for units in self._units), default=0))
        with ranks.sharing_errors():
            arguments = 1 / rate if rate else span, budget, self._operator
            steps = [StackSteps(stack, units, *arguments) for stack, units in zip(self._stacks, self._units)]
        self._steps = steps
        if spurious := ranks.max(max((x.spurious_growth for x in steps), default=0)):
            ranks.warn(
                f"The tau terms create spurious modes that grow at rates up to {spurious:.3g}. They are damped, which is "
                "only of first order if the wall data moves. Better: write the equations in first-order or (c, μ) form, "
                "or lift the taus to lower derivative bases."
            )

    @property
    def _all(self) -> list[StackSteps]:
        return self._steps or []

    def advance(self, step: float, damping: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        for steps, polynomial, start, result in self._each_stack(forcing, state, out):
            steps.advance(step, damping, polynomial, start, result)
        return bool(np.isfinite(out).all())

    def lasting_error(self, step: float, damping: float, error: Forcing, out: np.ndarray) -> None:
        # Some variables, such as the speed of a string's moving end, are time derivatives of F. Leave their error out:
        # it does not reach the next step, and its round-off grows as the step shrinks, so a controller that saw it
        # would shrink the step for ever.
        for steps, polynomial, start, result in self._each_stack(error, None, out):
            steps.advance(step, damping, polynomial, start, result)
            steps.subtract_derivatives(step, polynomial, result)

    def _each_stack(
        self, forcing: Forcing, state: np.ndarray | None, out: np.ndarray
    ) -> Iterator[tuple[StackSteps, np.ndarray, np.ndarray, np.ndarray]]:
        """For each stack its part of the polynomial and of the state, and room for a result, which then goes to `out`."""
        count = len(forcing.taylor)
        if len(self._terms) < count:
            self._terms = streaming_zeros((count, forcing.values[0].nbytes // 8), float)
            self._vectors = [streaming_zeros((count + 2, stack.size), complex) for stack in self._stacks]
        terms = self._terms[:count]
        combine(forcing.taylor, np.array(forcing.slots), forcing.values.view(float), terms)
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is reported later, as a non-finite state.
            self._partition.fold(terms.view(out.dtype))
            out[:] = 0
            for steps, vectors in zip(self._all, self._vectors):
                start, result, polynomial = vectors[0], vectors[1], vectors[2 : 2 + count]
                steps.stack.gather_forcings(terms, polynomial)
                if state is not None:
                    steps.stack.gather_state(state.view(float), start)
                yield steps, polynomial, NO_STATE if state is None else start, result
                steps.stack.scatter_state(result, out.view(float))

    def apply_mass(self, state: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        for stack in self._stacks:
            stack.gather_state(state.view(float), vector := stack.zeros())
            stack.scatter_forcing(stack.times(1.0, 0.0, vector), out.view(float))

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        whole = np.zeros_like(out)
        for steps in self._all:
            steps.stack.gather_state(vector.view(float), part := steps.stack.zeros())
            steps.apply_function(function, part, result := steps.stack.zeros())
            steps.stack.scatter_state(result, whole.view(float))
        out[:] = whole

    def typical_rate(self) -> float:
        # L may couple each variable only to others, as it does for waves and for Cahn-Hilliard in (c, μ) form. Such a
        # block has no typical rate, so the time scale of its units is used.
        own_rates = [np.nan_to_num(1 / scale) for units in self._units for scale in units.time_scales]
        blocks = [block for stack in self._stacks for block in stack.blocks]
        return max((block.typical_rate or float(rate) for block, rate in zip(blocks, own_rates)), default=0.0)

    def fastest_frequency(self) -> float:
        return max((steps.fastest_frequency(self._span) for steps in self._all), default=0.0)

    def fastest_rate(self, damping: float) -> float:
        return max((steps.fastest_rate(damping) for steps in self._all), default=0.0)
