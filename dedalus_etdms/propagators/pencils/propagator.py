"""Sets up every block, exactly where that is sound and by the fallback elsewhere, and steps them all."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from ...errors import UnsupportedProblemError, logger
from ...machine.memory import available_bytes
from ...machine.ranks import Ranks
from ...numerics.systems import PencilSystem
from ..base import DampingOperator, Forcing, ModeFunction, Propagator
from .decomposition import PROBE_LIMIT, Modes, bytes_needed, decompose, own_time_scale, rates_of
from .modal import ModalStack
from .partition import Block, Stack, distinct_blocks
from .rational import RationalStack

#: σ/h at a set-up, and the range in which that set-up is kept. The odd value makes it unlikely that M + σL is singular.
#: Below that range constraints spoil the eigenvectors, and above it the solves amplify round-off.
_SIGMA_RATIO, _LOWEST_RATIO, _HIGHEST_RATIO = 91.37, 0.03, 1e4
#: A set-up in which a block fails its check is tried once more, with σ this much larger.
_RETRY_FACTOR = 47.3
#: Further than this factor from a block's own time scale, round-off may hide its modes or make it look singular.
_SAFE_FACTOR = 1.37e4
_LARGEST_DENSE_BLOCK = 4000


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
        self._blocks, self._operator, self._ranks = distinct_blocks(system), damping_operator, ranks
        self.constrained = any(
            len(block.differential) < block.size or not np.diff(block.mass.indptr).all() for block in self._blocks
        )
        self._modal: list[ModalStack] = []
        self._rational: list[RationalStack] = []
        self._stacks: list[Stack] = []
        self._built_for = self._reach = 0.0
        #: The bounds on σ that the blocks have turned out to need.
        self._lowest, self._highest = 0.0, math.inf
        self._time_scale = functools.cache(lambda index: own_time_scale(self._blocks[index]))
        self._own_rates: dict[int, np.ndarray] = {}

    def prepare(self, span: float) -> None:
        if not self.sigma or self.sigma > max(_HIGHEST_RATIO * span, _RETRY_FACTOR * self._lowest):
            self.sigma = self._bounded(_SIGMA_RATIO * span)
        elif self.sigma < min(_LOWEST_RATIO * span, self._highest):
            self.sigma = self._bounded(3 * _SIGMA_RATIO * span)  # The steps are growing, and a set-up is dear.
        if self._built_for != self.sigma:
            self._modal, self._rational, self._built_for = [], [], 0.0
            self._set_up(span)
            self._built_for = self.sigma
        self._reach = min(self.sigma, _HIGHEST_RATIO * span)

    def _bounded(self, sigma: float) -> float:
        return max(min(sigma, self._highest), self._lowest)

    def _set_up(self, span: float, may_bound: bool = True, may_retry: bool = True) -> None:
        ranks, sigma = self._ranks, self.sigma
        budget = available_bytes(ranks.comm) / 2
        with ranks.sharing_errors():
            found, failures = self._decompose(budget)
        failures = [failure for of_rank in ranks.comm.allgather(failures) for failure in of_rank]
        safe = [failure.safe_sigma for failure in failures if failure.safe_sigma]
        if safe and may_bound:
            found.clear()
            self._lowest = max([self._lowest, *(x for x in safe if x > sigma)])
            self._highest = min([self._highest, *(x for x in safe if x < sigma)])
            self.sigma = self._bounded(sigma)
            return self._set_up(span, may_bound=False)
        may_retry = may_retry and (_RETRY_FACTOR * sigma < _HIGHEST_RATIO * span or sigma == self._lowest)
        if may_retry and any(failure.depends_on_sigma for failure in failures):
            found.clear()
            self.sigma *= _RETRY_FACTOR
            return self._set_up(span, may_bound, may_retry=False)
        if failures and self._operator:
            raise UnsupportedProblemError(
                f"Regularization needs every mode of the left side, but {failures[0].reason}. "
                "Keep only the self-adjoint part on the left, or run without regularization."
            )
        growth = [(-modes.rates.real[~modes.may_be_spurious]).max(initial=0) for modes in found.values()]
        fastest_growth = ranks.max(max(growth, default=0))
        with ranks.sharing_errors():
            sound = Stack.group([block for block in self._blocks if id(block) in found])
            for stack in sound:
                modes = [found[id(block)] for block in stack.blocks]
                self._modal.append(ModalStack(stack, modes, sigma, self._operator, fastest_growth))
            unsound = Stack.group([block for block in self._blocks if id(block) not in found])
            self._rational = [RationalStack(stack, sigma) for stack in unsound]
            self._stacks = sound + unsound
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

    def _decompose(self, budget: float) -> tuple[dict[int, Modes], list[_Failure]]:
        """The modes of each block for which they fit and pass the probe, and what is wrong with the others."""
        found, failures = {}, []
        for index, block in enumerate(self._blocks):
            kept, transient = bytes_needed(block)
            if kept + transient > budget or block.size > _LARGEST_DENSE_BLOCK:
                reason = f"{block.name} is too large: it needs {(kept + transient) / 2**20:.3g} MB of memory"
                failures.append(_Failure(reason, depends_on_sigma=False))
            elif isinstance(outcome := self._checked_modes(index), Modes):
                found[id(block)] = outcome
                budget -= outcome.vectors.nbytes + outcome.projections.nbytes + 16 * outcome.cluster.nbytes
            else:
                failures.append(outcome)
        return found, failures

    def _checked_modes(self, index: int) -> Modes | _Failure:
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
            if isinstance(outcome, Modes) and len(outcome.projections) < lasting:
                outcome = "loses modes to round-off"
        if isinstance(outcome, Modes):
            return outcome
        return _Failure(f"{block.name} {outcome}", safe_sigma=None if safe == sigma else safe)

    def _sound_modes(self, block: Block) -> Modes | str:
        try:
            modes = decompose(block, self.sigma, 1e6 if self._operator else 1e3)
        except np.linalg.LinAlgError as error:
            return f"could not be decomposed ({error})"
        if not modes.probe_error <= PROBE_LIMIT:
            return f"failed its check, with an error of {modes.probe_error:.1e}"
        return "has no sound eigenvectors" if self._operator and modes.cluster.size else modes

    def advance(self, step: float, damping: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray) -> bool:
        return self._advance(step, damping, self._reach, forcing, state, out)

    def lasting_error(self, step: float, damping: float, error: Forcing, out: np.ndarray) -> None:
        # The speed of a string's moving end is a derivative of F. Its error is not carried on, and its round-off grows
        # as the step shrinks, so a controller that saw it would shrink the step for ever.
        self._advance(step, damping, 0.0, error, None, out)

    def _advance(
        self, step: float, damping: float, reach: float, forcing: Forcing, state: np.ndarray | None, out: np.ndarray
    ) -> bool:
        out[:] = 0
        with np.errstate(over="ignore", invalid="ignore"):
            for stack in self._modal:
                stack.advance(step, damping, reach, forcing, state, out)
            for fallback in self._rational:
                fallback.advance(step, damping, forcing, state, out)
        return bool(np.isfinite(out).all())

    def apply_mass(self, state: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        for stack in self._stacks:
            stack.apply_mass(state, out)

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        for stack in self._modal:
            stack.apply_function(function, vector, out)

    def typical_rate(self) -> float:
        """The ratio of L to M in the columns of each variable that has a time derivative, within its own equation."""
        rates = [0.0]
        for block in self._blocks:
            for variable in np.unique(block.variables[block.differential]):
                mass, stiffness = (abs(x[:, block.variables == variable]) for x in (block.mass, block.stiffness))
                rows = np.flatnonzero(np.diff(mass.indptr))
                rates.append(stiffness[rows].max() / mass.max())
        return float(max(rates))

    def fastest_frequency(self) -> float:
        return max((stack.fastest_frequency() for stack in self._modal), default=0.0)

    def fastest_rate(self, damping: float) -> float:
        return max((stack.fastest_rate(damping) for stack in self._modal), default=0.0)
