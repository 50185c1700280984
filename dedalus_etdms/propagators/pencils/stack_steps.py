"""Steps each block of a stack in the cheapest way that passes its check."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ...errors import UnsupportedProblemError, logger
from ..base import DampingOperator, ModeFunction, wave_frequency
from .modes import Correction, Modes, bytes_for, find_modes, spurious_modes
from .rational import DAMPING, EXPONENTIAL, Rational
from .sparse_steps import NO_STATE, SparseSteps
from .stack import Stack
from .survey import ACCEPTABLE, WAVE, Survey, checked_size
from .units import Units

#: Up to _FEW_SUBSTEPS, substeps are cheaper than using a block's eigenvectors. A block without usable eigenvectors may
#: take up to _MOST_SUBSTEPS.
_FEW_SUBSTEPS, _MOST_SUBSTEPS = 4, 256
#: Finding a block's modes is costly, so it is done only up to these numbers of differential columns: _SMALL to look for
#: spurious growth, _LARGE for waves, and _LARGEST for regularization. In a block above _SMALL, spurious modes are so
#: fast that the rational approximation damps them.
_SMALL, _LARGE, _LARGEST = 200, 1000, 4000
#: Both rational approximations are accurate for waves whose phase turns by up to this many radians in a step.
RADIANS = 4


class Plan(NamedTuple):
    """How the blocks take steps of about one size."""

    #: Groups of blocks, each with its approximation and its number of substeps.
    groups: list[tuple[np.ndarray, Rational, int]]
    correction: Correction | None
    #: The name of a block whose fastest waves are damped, and why it has no modes.
    complaint: str | None


class StackSteps:
    """The arguments are those of `SparseSteps`, and the regularization's operator. Nothing here is collective."""

    def __init__(
        self, stack: Stack, units: Units, time_scale: float, budget: float, operator: DampingOperator | None
    ) -> None:
        self.stack, self._units, self._operator, self._budget = stack, units, operator, budget
        self._sparse = SparseSteps(stack, units, time_scale, budget)
        self._survey, self._survey_with_modes = self._new_survey(()), functools.lru_cache(maxsize=8)(self._new_survey)
        self._sigmas = np.nan_to_num(units.time_scales, nan=time_scale)
        self._scales = functools.cache(lambda: units.scales(self._sigmas))
        #: A cache of each block's modes, or of the reason why they cannot be found.
        self._modes: dict[int, Modes | str] = {}
        self._correction = functools.lru_cache(maxsize=8)(self._new_correction)
        self._plans: dict[float, Plan] = {}
        self._counts = np.add.reduceat(stack.is_differential, stack.starts[:-1], dtype=int)
        #: The blocks that need their modes at every step size, and the fastest growth of a spurious mode.
        self._always_dense, self.spurious_growth = np.zeros(len(stack.blocks), bool), 0.0
        self._find_spurious_modes()
        if operator:
            self._require_all_modes()

    def _find_spurious_modes(self) -> None:
        candidates = (self._counts <= _SMALL) & [block.is_tau.any() for block in self.stack.blocks]
        if candidates.any() and not self._operator:
            candidates &= self._survey.error_below(16 * self._sigmas[candidates].min()) > WAVE
        blocks = self._with_modes(candidates)
        for block, spurious in zip(blocks, self._spurious(blocks)):
            self._always_dense[block] = spurious.any()
            growth = np.max(-self._modes_of(block).rates.real[spurious], initial=0)
            self.spurious_growth = max(self.spurious_growth, growth)

    def _require_all_modes(self) -> None:
        self._always_dense = self._counts > 0
        blocks = self._with_modes(self._always_dense)
        reasons = {block: modes for block, modes in self._modes.items() if isinstance(modes, str)}
        reasons |= {block: "has no sound eigenvectors" for block in blocks if not self._modes_of(block).complete}
        if blocks and not reasons:
            errors = self._new_survey(blocks, self._regularized.damping_for(0.5)).error(float(np.median(self._sigmas)))
            reasons = {
                x: f"failed its check, with an error of {errors[x]:.1e}" for x in blocks if errors[x] > ACCEPTABLE
            }
        for block, reason in reasons.items():
            raise UnsupportedProblemError(
                f"Regularization needs every mode of the left side, but {self.stack.blocks[block].name} {reason}. "
                "Keep only the self-adjoint part on the left, or run without regularization."
            )

    def _with_modes(self, wanted: np.ndarray) -> tuple[int, ...]:
        """Those of the wanted blocks whose modes are known, or can be found now."""
        blocks = np.flatnonzero(wanted).tolist()
        missing = [block for block in blocks if block not in self._modes]
        if sum(30**3 + int(self._counts[x]) ** 3 for x in missing if self._counts[x] <= self._largest) > 1e8:
            logger.info("Finding the modes of the left side in %d blocks", len(missing))
        for block in missing:
            self._modes[block] = self._new_modes(block)
        return tuple(block for block in blocks if isinstance(self._modes[block], Modes))

    @property
    def _largest(self) -> int:
        return _LARGEST if self._operator else _LARGE

    def _new_modes(self, index: int) -> Modes | str:
        block, rows = self.stack.blocks[index], slice(*self.stack.starts[index : index + 2])
        if self._counts[index] > self._largest:
            return f"couples {self._counts[index]} modes, too many for a dense set-up"
        # The second term is for temporary arrays.
        if (needed := bytes_for(block) + 16 * 8 * block.size**2) > self._budget:
            return f"needs {needed / 2**20:.3g} MB for its modes, which the memory has no room for"
        row_scales, column_scales = (scales[rows] for scales in self._scales())
        try:
            modes = find_modes(
                block,
                self._sigmas[index],
                self.stack.row_order[rows],
                (row_scales, column_scales),
                bool(self._operator),
            )
        except np.linalg.LinAlgError as error:
            return f"could not be decomposed ({error})"
        self._budget -= modes.vectors.nbytes + modes.projections.nbytes
        return modes

    def _modes_of(self, block: int) -> Modes:
        modes = self._modes[block]
        assert isinstance(modes, Modes)
        return modes

    def _spurious(self, blocks: tuple[int, ...]) -> list[np.ndarray]:
        return spurious_modes([self.stack.blocks[x].name for x in blocks], [self._modes_of(x) for x in blocks])

    def _new_correction(self, blocks: tuple[int, ...]) -> Correction:
        stretches = [slice(*self.stack.offsets[block : block + 2]) for block in blocks]
        spurious = [found & self._always_dense[block] for block, found in zip(blocks, self._spurious(blocks))]
        return Correction(stretches, [self._modes_of(block) for block in blocks], spurious, self._operator)

    def _new_survey(self, blocks: tuple[int, ...], damping: float = 0.0) -> Survey:
        """Of single steps, in which these blocks use their modes."""
        plan = Plan([(self._sparse.everywhere, EXPONENTIAL, 1)], self._correction(blocks) if blocks else None, None)
        return Survey(self._sparse, lambda step, *vectors: self._follow(plan, step, damping, *vectors))

    def plan(self, step: float) -> Plan:
        if (size := checked_size(step)) not in self._plans:
            self._plans[size] = self._new_plan(size)
        return self._plans[size]

    def _new_plan(self, step: float) -> Plan:
        substeps = 1 * self._always_dense
        dense = self._always_dense.copy()
        for count in 2 ** np.arange(_MOST_SUBSTEPS.bit_length()):
            if substeps.all():
                break
            substeps[(substeps == 0) & self._survey.is_exact(checked_size(step / count))] = count
            if count == _FEW_SUBSTEPS and (blocks := self._with_modes(substeps == 0)):
                survey = self._survey_with_modes(blocks)
                errors = np.maximum(survey.error(step), survey.error_below(step))
                sound = [block for block in blocks if errors[block] <= ACCEPTABLE]
                dense[sound], substeps[sound] = True, 1
        groups = [
            (np.flatnonzero(substeps == n), EXPONENTIAL if n else DAMPING, n or 1) for n in set(substeps.tolist())
        ]
        correction = self._correction(tuple(np.flatnonzero(dense).tolist())) if dense.any() else None
        complaint = None
        for block in np.flatnonzero(substeps == 0)[:1]:
            reason = modes if isinstance(modes := self._modes[block], str) else "has no sound eigenvectors"
            complaint = f"{self.stack.blocks[block].name} {reason}"
        return Plan(groups, correction, complaint)

    def advance(self, step: float, damping: float, polynomial: np.ndarray, state: np.ndarray, out: np.ndarray) -> None:
        """Write the solution after `step` to `out`, which must not be `state`. An empty state is zero."""
        if step:
            return self._follow(self.plan(step), step, damping, polynomial, state, out)
        self._sparse.solve_algebraic(polynomial, state, out)
        if len(state):  # A large violation leaves round-off in the algebraic variables, which a second pass removes.
            self._sparse.solve_algebraic(polynomial, out.copy(), out)

    def _follow(
        self, plan: Plan, step: float, damping: float, polynomial: np.ndarray, state: np.ndarray, out: np.ndarray
    ) -> None:
        for blocks, rational, substeps in plan.groups:
            self._sparse.advance(blocks, rational, substeps, step, polynomial, state, out)
        if plan.correction:
            if len(state):
                polynomial = np.vstack([polynomial[0] - self.stack.times(0.0, 1.0, state), polynomial[1:]])
            plan.correction.add(step, damping, polynomial, out)

    def subtract_derivatives(self, step: float, polynomial: np.ndarray, out: np.ndarray) -> None:
        """Take out of a response what algebraic equations make of the polynomial's derivatives at the end of the step."""
        if self._follows_derivatives:
            out -= self._sparse.response_to_derivatives(step, polynomial)

    @functools.cached_property
    def _follows_derivatives(self) -> bool:
        """Whether a variable with a time derivative is set by a derivative of F, as the speed of a string's end is."""
        stack, step = self.stack, self._sparse.instant
        ramp = np.array([stack.zeros(), stack.noise / stack.spread(self._scales()[0])])
        self._sparse.advance(self._sparse.everywhere, EXPONENTIAL, 1, step, ramp, NO_STATE, whole := stack.zeros())
        variables, counted = stack.spread(stack.variables), stack.spread(stack.is_differential)
        of_slope, of_all = (
            np.bincount(variables, counted * abs(x)) for x in (self._sparse.response_to_derivatives(step, ramp), whole)
        )
        return bool((of_slope > 1e-3 * of_all).any())

    def apply_function(self, function: ModeFunction, vector: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        if self._always_dense.any():
            self._regularized.apply_function(function, self.stack.times(1.0, 0.0, vector), out)

    @property
    def _regularized(self) -> Correction:
        return self._correction(tuple(np.flatnonzero(self._always_dense).tolist()))

    def fastest_rate(self, damping: float) -> float:
        """Without regularization the modes are not known, and the fastest of the blocks' own rates stands in."""
        if self._operator and self._always_dense.any():
            return self._regularized.fastest_rate(damping)
        return float(np.nanmax(1 / self._units.time_scales, initial=0))

    def fastest_frequency(self, step: float) -> float:
        """From the modes if they are known, and else from the shortest multiple of this step that is not exact."""
        if known := [wave_frequency(modes.rates) for modes in self._modes.values() if isinstance(modes, Modes)]:
            return max(known)
        sizes = checked_size(step) * 2.0 ** np.arange(-2, 8)
        return next((RADIANS / size for size in sizes if not self._survey.is_exact(size).all()), 0.0)
