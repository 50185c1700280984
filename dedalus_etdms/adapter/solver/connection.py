"""The timestepper's one connection to a Dedalus solver: its fields, its clock and its handlers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from time import time as wall_clock
from typing import NamedTuple, TypeAlias, TypedDict

import dedalus.public as d3
import numpy as np
from dedalus.core import timesteppers
from dedalus.core.basis import ComplexFourier, RealFourier, SphereBasis
from dedalus.core.evaluator import Handler

from ...errors import UnsupportedProblemError
from ...parallel.ranks import Ranks
from ...propagators.systems import BlockSystem, PencilSystem, Translation
from ..lowering.curved import CurvedDomain
from ..lowering.layer import Layer
from ..lowering.periodic_box import PeriodicBox
from ..lowering.rules import NotASymbolError
from ..lowering.symmetry import require_symmetry
from ..operators.mirror import require_symmetric, restore_symmetry, walls_of, zero_components
from ..symbolic.trees import differential_variables, fields_in, is_expression, is_literal, is_zero
from ..types import Expression, Field, Solver
from .evaluation import coefficient_copy
from .matrices import left_side_pencils
from .mirrored_packing import mode_packing
from .packing import Packing, SymmetricPacking
from .symbols import left_side_symbols
from .watch import Fingerprints, ParameterWatch, within_round_off

register_scheme = timesteppers.add_scheme
#: The user's own 𝓛 for the regularization, as `DupontDouglas` takes it.
Operator: TypeAlias = Expression | str | Sequence[Expression | str] | None


def connect(solver: Solver) -> SolverAdapter:
    """Choose how to hold the state."""
    if np.dtype(solver.dtype) not in (np.float64, np.complex128):
        raise UnsupportedProblemError(f"The dtype {solver.dtype} is not supported. Use float64 or complex128.")
    ranks, operands = Ranks(solver.dist.comm_cart), [solver.state, [x["F"] for x in solver.problem.equations]]
    box = PeriodicBox.around([*operands[0], *operands[1]], solver.dtype)
    sides = [equation[side] for equation in solver.problem.equations for side in ("LHS", "RHS")]
    require_symmetry(sides, box)
    for field in fields_in(sides[::2]):
        if field not in solver.state:
            require_symmetric(field, ranks)
    kind = SymmetricPacking if any(map(walls_of, solver.state)) else Packing
    variables, equations = (mode_packing(x, box) if box else kind(x, solver.dtype) for x in operands)
    return SolverAdapter(solver, ranks, variables, equations, box)


def read_left_side(adapter: SolverAdapter, operator: Operator = None) -> BlockSystem | PencilSystem:
    """M and L for the adapter's vectors, with the values that their parameters had when it was made."""
    solver, box, ranks = adapter.solver, adapter.box, adapter.ranks
    operator = _one_for_each_variable(solver, operator)
    require_symmetry(operator or (), box)
    variables, equations = (Packing(x.operands, solver.dtype) for x in (adapter.variables, adapter.equations))
    pencils = partial(left_side_pencils, solver, variables, equations, operator, ranks)
    if box is None:
        return pencils()

    def translated_pencils() -> PencilSystem:
        of_state, of_forcing = (
            partial(adapter.variables.convert, variables),
            partial(adapter.equations.convert, equations),
        )
        to_state, to_forcing = (
            partial(variables.convert, adapter.variables),
            partial(equations.convert, adapter.equations),
        )
        return replace(pencils(), translation=Translation(of_state, of_forcing, to_state, to_forcing, variables.size))

    try:
        with adapter.left_parameters.standing_in(adapter.first_left_values):
            system = left_side_symbols(solver, box, operator)
    except NotASymbolError:
        return translated_pencils()
    return replace(system, as_pencils=translated_pencils)


def _one_for_each_variable(solver: Solver, operator: Operator) -> list[Expression] | None:
    if operator is None:
        return None
    given: list[Expression] = list(operator) if isinstance(operator, list | tuple) else [operator]
    given = [eval(x, dict(solver.problem.namespace)) if isinstance(x, str) else x for x in given]
    if len(given) < len(solver.state) and all(is_expression(x) for x in given):
        readers = [[x for x in given if x.has(variable)] for variable in solver.state]
        if sum(map(len, readers)) == len(given) and max(map(len, readers)) == 1:
            given = [found[0] if found else 0 for found in readers]
    if len(given) != len(solver.state) or not all(
        is_zero(x) or (is_expression(x) and x.tensorsig == variable.tensorsig and x.has(*solver.state))
        for x, variable in zip(given, solver.state)
    ):
        raise ValueError(
            "operator must be 𝓛 applied to the variable, such as lap(lap(u)), "
            f"or a list with such an expression or 0 for each of the {len(solver.state)} variables."
        )
    return given


class _Shown(NamedTuple):
    """The solver's time and the fields' scales, as the user last saw them."""

    time: float
    scales: list[tuple[float, ...]]


class SolverState(TypedDict):
    """What a checkpoint keeps of the Dedalus solver, besides its fields and its time."""

    iteration: int
    dt: float
    #: For each of the user's file handlers, the last interval of time and of iterations in which it wrote.
    handlers: list[list[int]]


class SolverAdapter:
    """Moves the state between the solver's fields and packed vectors, and knows when someone else changed the fields."""

    def __init__(
        self, solver: Solver, ranks: Ranks, variables: Packing, equations: Packing, box: PeriodicBox | None
    ) -> None:
        self.solver, self.ranks, self.box = solver, ranks, box
        self.variables, self.equations = variables, equations
        operands = [*variables.operands, *equations.operands]
        #: The geometry for which the right side can be compiled, if any.
        self.geometry = box or Layer.around(operands, solver.dtype) or CurvedDomain.around(operands, solver.dtype)
        self.differential = differential_variables(solver)
        closed = (RealFourier, ComplexFourier, SphereBasis)
        self.has_walls = not all(isinstance(basis, closed) for field in solver.state for basis in field.domain.bases)
        self._mirrored = any(map(walls_of, solver.state))
        #: Whether the fields' coefficients of the other parity, which the packing does not write, may be other than 0.
        self._stray = self._mirrored
        self.live = [*solver.state, solver.problem.time]
        self.right_sides = [0 if is_zero(eq["RHS"]) else eq["F"] for eq in solver.problem.equations]
        self.left_parameters = self.watch([eq["LHS"] for eq in solver.problem.equations])
        self.left_parameters.changed()
        self.first_left_values = {field: copy.data for field, copy in self.left_parameters.copies.items()}
        self.fingerprints = Fingerprints(solver.state)
        self._layout, self._grid_layout = solver.dist.coeff_layout, solver.dist.grid_layout
        self._dealias = [field.domain.dealias for field in solver.state]
        #: While the fields hold a trial state: what the user saw before.
        self.lent: _Shown | None = None
        self._start_time = float(solver.problem.time.allgather_data().real.sum())
        if self._start_time < 0:
            ranks.warn(
                f"Dedalus turns the start time {self._start_time:g} into {-self._start_time:g}. The first step turns "
                f"it back; set solver.sim_time = {self._start_time:g} if you read the time or solver.proceed before that."
            )

    def watch(self, expressions: list[Expression]) -> ParameterWatch:
        """A watch on the fields in the expressions that a user may change."""
        fields = [field for field in fields_in(expressions) if field not in self.live and not is_literal(field)]
        return ParameterWatch(fields, self.ranks, self._admit if self._mirrored else None)

    def _admit(self, field: Field) -> None:
        restore_symmetry(field, self.ranks)
        zeros = self.geometry.zero_components.get(field) if self.geometry else None
        if zeros is not None and (zeros & ~zero_components(field)).any():
            raise UnsupportedProblemError(
                f"A component of {field} that was zero when the solver was built is not zero now, and may break the "
                "mirror symmetry of the no-flux walls. Give it its values before you build the solver."
            )

    @property
    def last_step(self) -> float:
        """The size of the latest step, or 0 before the first."""
        return float(getattr(self.solver, "dt", 0))

    def state_dict(self) -> SolverState:
        triggers = [[int(handler.last_sim_div), int(handler.last_iter_div)] for handler in self._file_handlers()]
        return {"iteration": int(self.solver.iteration), "dt": self.last_step, "handlers": triggers}

    def load_state_dict(self, saved: SolverState) -> None:
        """Call it after the state and the time have been written."""
        solver = self.solver
        solver.initial_sim_time, solver.dt = solver.sim_time, saved["dt"]
        solver.iteration = solver.initial_iteration = saved["iteration"]
        if len(saved["handlers"]) == len(handlers := self._file_handlers()):
            for handler, (by_time, by_iteration) in zip(handlers, saved["handlers"]):
                handler.last_sim_div, handler.last_iter_div = by_time, by_iteration

    def resume_cfl(self, chooser: object) -> None:
        """If this is one of Dedalus's CFL objects, make it go on from the latest step and not from its initial one."""
        if isinstance(chooser, d3.CFL) and self.last_step:
            chooser.stored_dt = self.last_step

    def wall_time(self) -> float:
        """The seconds since the solver was built, by this rank's clock. Unlike the solver's, it is not collective."""
        return wall_clock() - self.solver.init_time

    def _file_handlers(self) -> list[Handler]:
        return [handler for handler in self.solver.evaluator.handlers if hasattr(handler, "base_path")]

    def output_intervals(self) -> list[float]:
        """The `sim_dt` of the user's handlers."""
        return [handler.sim_dt for handler in self.solver.evaluator.handlers if handler.sim_dt]

    def correct_start_time(self) -> None:
        """Undo the absolute value that Dedalus takes of the start time, unless the user has set the time since."""
        solver = self.solver
        if self._start_time < 0 and solver.sim_time is solver.initial_sim_time and solver.sim_time == -self._start_time:
            solver.sim_time = solver.initial_sim_time = self._start_time

    def read(self, known: np.ndarray | None) -> tuple[np.ndarray, bool]:
        """The fields as a state, and whether that differs from the `known` one by more than transforms explain."""
        state, edited = self.variables.zeros(), False
        self._stray = self._mirrored
        for index, field in enumerate(self.solver.state):
            restore_symmetry(field, self.ranks)
            data = field.data if field.layout is self._layout else coefficient_copy(field).data
            edited = (
                edited or known is None or not self._explained(field, data, self.variables.coefficients(index, known))
            )
            self.variables.pack(index, data, state)
        return state, edited

    def _explained(self, field: Field, new: np.ndarray, old: np.ndarray) -> bool:
        if within_round_off(new, old, self.ranks):
            return True
        if self.box and self.box.real and min(self.box.domain.dealias) >= 1:
            return False
        # Elsewhere transforms also drop what the grid cannot hold, such as the Nyquist mode of ComplexFourier.
        copy = field.copy()
        for scales in {field.domain.dealias: 0, self.solver.dist.remedy_scales(1): 0}:
            copy["c", scales] = old
            copy.change_layout("g")
            if within_round_off(new, copy["c"], self.ranks):
                return True
        return False

    def write(self, state: np.ndarray, time: float) -> None:
        """Make this the solver's state. As with Dedalus's own schemes, the fields are left at their dealias scales."""
        self._fill(state, time, self._dealias)
        self.fingerprints.remember()
        self.lent = None

    def lend(self, state: np.ndarray, time: float) -> None:
        """Put a trial state in the fields, for Dedalus to evaluate something. `restore` undoes it."""
        if self.lent is None:
            self.lent = _Shown(self.solver.sim_time, [field.scales for field in self.solver.state])
        self._fill(state, time, self._dealias)
        self._stray = self._mirrored

    def restore(self, state: np.ndarray) -> None:
        if self.lent is not None:
            self._fill(state, *self.lent)
            self.fingerprints.remember()
            self.lent = None

    def _fill(self, state: np.ndarray, time: float, scales: list[tuple[float, ...]]) -> None:
        for index, field in enumerate(self.solver.state):
            if field.layout is not self._layout or field.scales != scales[index]:
                field.preset_layout(self._layout)
                field.preset_scales(scales[index])
                self._stray = self._mirrored
            if self._stray:
                field.data.fill(0)
            self.variables.unpack(index, state, field.data)
        self._stray = False
        self.set_time(time)

    def set_time(self, time: float) -> None:
        clock = self.solver.problem.time
        if clock.layout is self._grid_layout:  # Setting `sim_time` does the same, but takes a tenth of a small step.
            self.solver._sim_time = time
            clock.data.fill(time)
        else:
            self.solver.sim_time = time

    def fire_handlers(self, state: np.ndarray, step: float, wall_time: float) -> None:
        """Evaluate the user's handlers that are due, on the state before the step."""
        solver = self.solver
        if len(solver.evaluator.handlers) == 1:
            return
        time = solver.sim_time if self.lent is None else self.lent.time
        now = {"iteration": solver.iteration, "wall_time": wall_time, "sim_time": time, "timestep": step}
        due = [
            handler for handler in solver.evaluator.handlers if handler.group != "F" and handler.check_schedule(**now)
        ]
        if due:
            self.restore(state)
            self._stray = self._mirrored
            solver.evaluator.evaluate_handlers(due, **now)
