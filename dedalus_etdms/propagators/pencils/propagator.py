"""Sets up every block, exactly where that is sound and by the fallback elsewhere, and steps them all."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...errors import UnsupportedProblemError, logger
from ...machine.memory import available_bytes
from ...machine.ranks import Ranks
from ...numerics.systems import PencilSystem
from ..base import DampingOperator, Forcing, ModeFunction, Propagator, Response, Solution
from .decomposition import PROBE_LIMIT, Decomposition, decompose, own_time_scale, rates_of
from .modal import ModalStack, Spans, StoredModes
from .partition import Block, partition
from .rational import RationalStack
from .stack import Stack, mass_matrix
from .sweep import Panels

#: σ/h at a set-up, and the range in which that set-up is kept. The odd value makes it unlikely that M + σL is singular.
#: Below that range constraints spoil the eigenvectors, and above it the solves amplify round-off.
_SIGMA_RATIO, _LOWEST_RATIO, _HIGHEST_RATIO = 91.37, 0.03, 1e4
#: A set-up in which a block fails its check is tried once more, with σ this much larger.
_RETRY_FACTOR = 47.3
#: Further than this factor from a block's own time scale, round-off may hide its modes or make it look singular.
_SAFE_FACTOR = 1.37e4
#: Steps far below the blocks' own time scales are likely to grow, and a σ near those scales adds little round-off. So σ
#: may start at up to the first of these multiples of the step and of the shortest scale, and is kept up to the second.
_OF_SHORT_STEP, _OF_TIME_SCALE = (9137.0, 1e8), (31.37, 3e3)
#: The most differential columns of a block whose dense set-up can pay, and the most at which it is made if it must be.
_LARGEST_WORTHWHILE, _LARGEST_DENSE = 1000, 4000
#: Roughly the seconds that a block takes to set up: in any case, and for each cubed column. Only a log line needs them.
_SECONDS_EACH, _SECONDS_CUBIC = 3e-3, 5e-9


class _Failure(NamedTuple):
    """Why a block has no usable modes, and whether another σ could help."""

    reason: str
    depends_on_sigma: bool = True
    #: The nearest σ that suits the block, if this one is too far from the block's own time scale.
    safe_sigma: float | None = None


class PencilPropagator(Propagator):
    """Works on Dedalus's sparse matrices. Its set-up waits for the first step, because it depends on the step's size."""

    description = "pencil propagator"

    def __init__(self, system: PencilSystem, damping_operator: DampingOperator | None, ranks: Ranks) -> None:
        if damping_operator and damping_operator.epsilon is None:
            raise UnsupportedProblemError("On these bases DupontDouglas takes no operator of its own. Give it epsilon.")
        self._partition, self._operator, self._ranks = partition(system), damping_operator, ranks
        self._blocks, self._forcing_size = self._partition.blocks, system.equation_ends[-1]
        self.constrained = any(
            len(block.differential) < block.size or not np.diff(block.mass.indptr).all() for block in self._blocks
        )
        self._modal: list[ModalStack] = []
        self._rational: list[RationalStack] = []
        self._mass: sparse.csr_matrix | None = None
        self._built_for = self._reach = 0.0
        #: The bounds on σ that the blocks have turned out to need.
        self._lowest, self._highest = 0.0, math.inf
        self._time_scale = functools.cache(lambda index: own_time_scale(self._blocks[index]))
        self._shortest_scale = 0.0
        self._largest = _LARGEST_DENSE if damping_operator else _LARGEST_WORTHWHILE
        self._own_rates: dict[int, np.ndarray] = {}

    def prepare(self, span: float) -> None:
        if not self._built_for:
            rate = self._ranks.max(max(map(self._own_rate, range(len(self._blocks))), default=0))
            self._shortest_scale = 1 / rate if rate else 0.0
        if not self.sigma or self.sigma > max(self._kept_up_to(span), _RETRY_FACTOR * self._lowest):
            for_growth = min(_OF_SHORT_STEP[0] * span, _OF_TIME_SCALE[0] * self._shortest_scale)
            self.sigma = self._bounded(max(_SIGMA_RATIO * span, for_growth))
        elif self.sigma < min(_LOWEST_RATIO * span, self._highest):
            self.sigma = self._bounded(3 * _SIGMA_RATIO * span)  # The steps are growing, and a set-up is dear.
        if self._built_for != self.sigma:
            self._modal, self._rational, self._built_for = [], [], 0.0
            self._set_up(span)
            self._built_for = self.sigma
        self._reach = min(self.sigma, _HIGHEST_RATIO * span)

    def _kept_up_to(self, span: float) -> float:
        return max(_HIGHEST_RATIO * span, min(_OF_SHORT_STEP[1] * span, _OF_TIME_SCALE[1] * self._shortest_scale))

    def _bounded(self, sigma: float) -> float:
        return max(min(sigma, self._highest), self._lowest)

    def _set_up(self, span: float, may_bound: bool = True, may_retry: bool = True) -> None:
        ranks, sigma = self._ranks, self.sigma
        budget = available_bytes(ranks.comm) / 2
        sizes = [len(block.differential) for block in self._blocks]
        if ranks.max(sum(_SECONDS_EACH + _SECONDS_CUBIC * n**3 for n in sizes if n <= self._largest)) > 0.5:
            ranks.inform(f"Finding the modes of the left side, for steps of up to {sigma / _LOWEST_RATIO:.2g}")
        may_retry = may_retry and (_RETRY_FACTOR * sigma < self._kept_up_to(span) or sigma == self._lowest)
        with ranks.sharing_errors():
            found, panels, failures = self._decompose(budget, may_retry)
        failures = [failure for of_rank in ranks.comm.allgather(failures) for failure in of_rank]
        safe = [failure.safe_sigma for failure in failures if failure.safe_sigma]
        if safe and may_bound:
            del found, panels
            self._lowest = max([self._lowest, *(x for x in safe if x > sigma)])
            self._highest = min([self._highest, *(x for x in safe if x < sigma)])
            self.sigma = self._bounded(sigma)
            return self._set_up(span, may_bound=False)
        if may_retry and any(failure.depends_on_sigma for failure in failures):
            del found, panels
            self.sigma *= _RETRY_FACTOR
            return self._set_up(span, may_bound, may_retry=False)
        if failures and self._operator:
            raise UnsupportedProblemError(
                f"Regularization needs every mode of the left side, but {failures[0].reason}. "
                "Keep only the self-adjoint part on the left, or run without regularization."
            )
        growth = [(-modes.rates.real[~modes.may_be_spurious]).max(initial=0) for modes, *_ in found.values()]
        fastest_growth = ranks.max(max(growth, default=0))
        with ranks.sharing_errors():
            for stack in _stacks([x for x in self._blocks if id(x) in found], lambda block: block.is_complex):
                stored = [found[id(block)] for block in stack.blocks]
                self._modal.append(ModalStack(stack, stored, panels, sigma, self._operator, fastest_growth))
            kind = lambda block: (block.is_complex, sum(placement.rows.shape[1] for placement in block.placements))
            unsound = _stacks([block for block in self._blocks if id(block) not in found], kind)
            self._rational = [RationalStack(stack, sigma) for stack in unsound]
        logger.debug("Pencils set up for σ = %g", sigma)

        if failures:
            ranks.warn_once(
                "fallback",
                f"{len(failures)} blocks take the sparse fallback; the first because {failures[0].reason}. It is slow "
                "when dt changes, and it damps waves that turn by more than about 3 radians in a step.",
            )
        if spurious := ranks.max(max((stack.spurious_growth for stack in self._modal), default=0)):
            ranks.warn_once(
                "spurious",
                f"The tau terms create spurious modes that grow at rates up to {spurious:.3g}. They are damped, which is "
                "only of first order if the wall data moves. Better: write the equations in first-order or (c, μ) form, "
                "or lift the taus to lower derivative bases.",
            )

    def _decompose(self, budget: float, may_retry: bool) -> tuple[dict[int, StoredModes], Panels, list[_Failure]]:
        """The modes of each block for which they fit and pass the probe, and what is wrong with the others."""
        found, failures = {}, []
        panels = Panels(int(min(budget, sum(map(_bytes_kept, self._blocks)))))
        for index, block in enumerate(self._blocks):
            needed = _bytes_kept(block) + 16 * 8 * block.size**2  # With the temporary arrays.
            if len(block.differential) > self._largest:
                reason = f"{block.name} couples {len(block.differential)} modes, too many for a dense set-up to pay"
                failures.append(_Failure(reason, depends_on_sigma=False))
            elif panels.bytes_used + needed > budget:
                reason = f"{block.name} is too large: it needs {needed / 2**20:.3g} MB of memory"
                failures.append(_Failure(reason, depends_on_sigma=False))
            elif isinstance(outcome := self._checked_modes(index), Decomposition):
                found[id(block)] = StoredModes(outcome.modes, *map(panels.add, (outcome.projections, outcome.vectors)))
                budget -= 64 * outcome.modes.cluster.nbytes  # Its powers, and its weights for recent steps.
            else:
                failures.append(outcome)
                if may_retry and not outcome.safe_sigma:
                    break  # All will be done again.
        return found, panels, failures

    def _checked_modes(self, index: int) -> Decomposition | _Failure:
        """The modes of a block at σ. Far from its own time scale, they are compared with those at that scale."""
        block, sigma = self._blocks[index], self.sigma
        scale = self._time_scale(index) or sigma
        safe = min(max(sigma, scale / _SAFE_FACTOR), scale * _SAFE_FACTOR)
        try:
            outcome = self._sound_modes(block)
        except UnsupportedProblemError:
            if safe == sigma:
                raise
            outcome = "is singular to round-off"
        if safe != sigma:
            if index not in self._own_rates:  # This raises if the block is truly singular.
                self._own_rates[index] = rates_of(block, _SIGMA_RATIO * scale)
            rates = self._own_rates[index]
            # A mode that dies within the shortest step may count as a constraint.
            lasting = np.count_nonzero((rates.real - 1e-6 * abs(rates)) * sigma < 40 * _HIGHEST_RATIO)
            if isinstance(outcome, Decomposition) and outcome.modes.count < lasting:
                outcome = "loses modes to round-off"
        if isinstance(outcome, Decomposition):
            return outcome
        return _Failure(f"{block.name} {outcome}", safe_sigma=None if safe == sigma else safe)

    def _sound_modes(self, block: Block) -> Decomposition | str:
        try:
            found = decompose(block, self.sigma, 1e6 if self._operator else 1e3)
        except np.linalg.LinAlgError as error:
            return f"could not be decomposed ({error})"
        if not found.probe_error <= PROBE_LIMIT:
            return f"failed its check, with an error of {found.probe_error:.1e}"
        return "has no sound eigenvectors" if self._operator and found.modes.cluster.size else found

    def advance(self, step: float, damping: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        return self._advance(((step, len(forcing.taylor)),), damping, self._reach, forcing, state, out)

    def lasting_error(self, step: float, damping: float, error: Forcing, out: np.ndarray) -> None:
        # The speed of a string's moving end is a derivative of F. Its error is not carried on, and its round-off grows
        # as the step shrinks, so a controller that saw it would shrink the step for ever.
        self._advance(((step, len(error.taylor)),), damping, 0.0, error, None, out)

    def solution(self, step: float, responses: list[Response], values: np.ndarray) -> Solution:
        spans, count = tuple((x.length * step, len(x.taylor)) for x in responses), responses[0].taylor.shape[1]
        forcing = Forcing(np.vstack([x.taylor for x in responses]), values, tuple(range(count)))
        return lambda state, out: self._advance(spans, 0.0, self._reach, forcing, state, out)

    def _advance(
        self, spans: Spans, damping: float, reach: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray
    ) -> bool:
        """`forcing` holds the terms of one polynomial after those of another, as `spans` lists them."""
        start, result = np.zeros(0) if state is None else state.view(float), out.view(float)
        result[:] = 0
        with np.errstate(over="ignore", invalid="ignore"):
            polynomial = np.dot(forcing.taylor, forcing.values[list(forcing.slots)].view(float))
            self._partition.fold(polynomial.view(out.dtype))
            for stack in self._modal:
                stack.advance(spans, damping, reach, polynomial, start, result)
            for fallback in self._rational:
                fallback.advance(spans, polynomial, start, result)
        return bool(np.isfinite(result).all())

    def _times_mass(self, state: np.ndarray) -> np.ndarray:
        if self._mass is None:
            self._mass = mass_matrix(self._blocks, (self._forcing_size * state.itemsize // 8, state.nbytes // 8))
        return self._mass @ state.view(float)

    def apply_mass(self, state: np.ndarray, out: np.ndarray) -> None:
        out.view(float)[:] = self._times_mass(state)

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        product = self._times_mass(vector)
        out[:] = 0
        for stack in self._modal:
            stack.apply_function(function, product, out.view(float))

    def typical_rate(self) -> float:
        # In (c, μ) form, and for waves, no variable meets itself in L.
        return max((block.typical_rate or self._own_rate(i) for i, block in enumerate(self._blocks)), default=0.0)

    def _own_rate(self, index: int) -> float:
        """The inverse of a block's own time scale, or 0 if it has none or is too large for dense work."""
        scale = self._time_scale(index) if 0 < len(self._blocks[index].differential) <= self._largest else None
        return 1 / scale if scale else 0.0

    def fastest_frequency(self) -> float:
        return max((stack.fastest_frequency() for stack in self._modal), default=0.0)

    def fastest_rate(self, damping: float) -> float:
        return max((stack.fastest_rate(damping) for stack in self._modal), default=0.0)


def _bytes_kept(block: Block) -> int:
    """An upper bound on the memory that the matrices of a block's modes occupy."""
    count = len(block.differential)
    return Panels.bytes_for(count, count + block.size, block.is_complex)


def _stacks(blocks: list[Block], kind: Callable[[Block], Hashable]) -> list[Stack]:
    groups = defaultdict(list)
    for block in blocks:
        groups[kind(block)].append(block)
    return [Stack(members) for members in groups.values()]
