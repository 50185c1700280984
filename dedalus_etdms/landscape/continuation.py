"""How an equilibrium changes with a parameter."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from os import PathLike
from typing import NamedTuple

import numpy as np

from ..adapter.solver.evaluation import preserving
from ..adapter.symbolic.trees import fields_in, is_expression
from ..adapter.types import Field, Solver
from ..errors import (
    ConvergenceError,
    UnsupportedProblemError,
    require_index,
    require_integer,
    require_number,
    require_positive,
)
from ..runs.diagnostics import Diagnostic, Diagnostics, HasDiagnostics
from ..timestepper import Timestepper
from ..timestepper.interior import Interior
from .branches import Follower, Point
from .call import borrowing
from .equilibria import searches
from .pictures import draw_branch
from .survey import find_conserved, measure_variables
from .terrain import Terrain


class _Entry(NamedTuple):
    """A point of a branch, as the user sees it."""

    value: float
    unstable: int
    kind: str
    state: np.ndarray
    diagnostics: dict[str, float | np.ndarray]


class Branch:
    """The result of `continuation`."""

    def __init__(self, terrain: Terrain, parameter: Field, entries: list[_Entry], finished: bool) -> None:
        values, unstable, kinds, self._states, records = zip(*entries)
        self.parameters, self.unstable, self._kinds = map(np.array, (values, unstable, kinds))
        self.history = {name: np.array([record[name] for record in records]) for name in records[0]}
        self.folds, self.bifurcations = (self.parameters[self._kinds == kind] for kind in ("fold", "bifurcation"))
        self.finished, self.evaluations = finished, terrain.call.evaluations
        self._sizes = np.array([*map(terrain.root_mean_square, self._states)])
        self._parameter, self._space, self._ranks = parameter, terrain.space, terrain.ranks

    def assign(self, n: int) -> None:
        """Put a point in the fields, and give the parameter its value there."""
        self._space.assign(self._states[require_index("n", n, len(self._states))])
        self._parameter["g"] = self.parameters[n]

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw each diagnostic that is a number against the parameter to a file, with the stable parts solid. Collective."""
        with self._ranks.sharing_errors():
            if self._ranks.is_root:
                name = self._parameter.name or "parameter"
                numbers = {label: x for label, x in self.history.items() if x.ndim == 1}
                draw_branch(
                    path, name, self.parameters, numbers or {"rms": self._sizes}, self.unstable == 0, self._kinds
                )

    def __repr__(self) -> str:
        return f"Branch(points={len(self.parameters)}, folds={self.folds}, bifurcations={self.bifurcations})"


def continuation(
    solver: Solver,
    parameter: Field,
    *,
    bounds: Sequence[float],
    diagnostics: Mapping[str, Diagnostic] | HasDiagnostics | None = None,
    max_points: int = 200,
    downwards: bool = False,
    tolerance: float = 1e-10,
) -> Branch:
    """Follow an equilibrium as a parameter changes, around its folds and with the stability of each point.

    It starts at the equilibrium nearest to the present fields, and ends at a bound or where the branch closes. The
    fields and the parameter stay as they are. Ctrl-C returns the branch so far.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with one of our schemes.
    parameter : Field
        A scalar field without bases that only the right side reads.
    bounds : pair of float
        Its least and its greatest value. The present one must lie within them.
    diagnostics : dict, optional
        By name, Dedalus expressions whose value is one number, or functions that return a number or an array. The
        default is a flow's own, and "rms", the root mean square of the evolving variables.
    max_points : int
        It also ends, with a warning, once it has so many.
    downwards : bool
        Whether the parameter falls at first.
    tolerance : float
        For the residual of each point, and for the places of folds and bifurcations.

    Returns
    -------
    Branch
        `.parameters`, `.unstable` and the arrays of the dict `.history` have an entry for each point. `.folds` and
        `.bifurcations` are values of the parameter, and have points of their own. `.assign(n)` puts a point in the fields
        and the parameter, and `.plot(path)` draws the branch. `.finished` tells whether it has reached its end.

    Raises
    ------
    ConvergenceError
        If there is no first point. A branch that is lost later is returned, with a warning.
    UnsupportedProblemError
        If the left side reads the parameter.

    Examples
    --------
    >>> box = etd.Box((4,), 1, boundary="no-flux")
    >>> u, a = box.field("u", -1), box.dist.Field(name="a")
    >>> problem = d3.IVP([u], namespace={"a": a})
    >>> equation = problem.add_equation("dt(u) - lap(u) = a + u - u**3")
    >>> branch = etd.continuation(problem.build_solver(etd.ETDMS4), a, bounds=(-1, 1))
    >>> (branch.folds * 27**0.5).round(8)
    array([ 2., -2.])
    """
    most, tolerance = require_integer("max_points", max_points, 1), require_positive("tolerance", tolerance)
    if not isinstance(bounds, Sequence | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"bounds must be the least and the greatest value of the parameter, not {bounds!r}.")
    low, high = (require_number("Each of the bounds", x) for x in bounds)
    if not low < high:
        raise ValueError(f"bounds must have the least value first, not {bounds!r}. To go down, give downwards=True.")
    points: list[_Entry] = []
    with borrowing(solver, "continuation") as call:
        value = _value_of(parameter, call.timestepper)
        if not low <= value <= high or value == (low if downwards else high):
            raise ValueError(
                f"{parameter} is {value:g}, so it cannot move {'down' if downwards else 'up'} within bounds={bounds}. "
                "Change its value, the bounds or downwards."
            )
        chosen, ending = Diagnostics(call.timestepper, diagnostics), None
        if chosen.need_whole_steps:
            raise ValueError("A ModifiedEnergy belongs to steps in time. Give the energy itself in diagnostics.")
        *_, search = searches(call, tolerance, None)
        terrain, first = search.terrain, search.terrain.state(search.point)
        with _varying(parameter, terrain) as set_value:
            # A term may vanish at the first value, and so seem to conserve something, or to keep a variable small.
            set_value(value + (high - low) / 100 * (1 if 2 * value < low + high else -1))
            measure_variables(terrain, first, terrain.sizes(first, terrain.state(terrain.origin)))
            find_conserved(terrain)
            set_value(value)
            found = Follower(terrain, set_value, (low, high), tolerance).points(
                terrain.vector(first), value, -1 if downwards else 1
            )
            try:
                for point in islice(found, most + 1):
                    if len(points) == most:
                        ending = f"It has max_points={most} points. Raise that, or go on from the last."
                        break
                    set_value(point.node.value)
                    points.append(_entry(terrain, chosen, point, points[0] if points else None))
                    call.status = f"point {len(points)}, at {parameter} = {point.node.value:.6g}"
            except (KeyboardInterrupt, ConvergenceError) as error:
                if not points:
                    raise
                ending = str(error) or "It was interrupted."
    if ending:
        terrain.ranks.warn(f"The branch is unfinished, and ends at {parameter} = {points[-1].value:.8g}. {ending}")
    return Branch(terrain, parameter, points, finished=not ending)


def _value_of(parameter: Field, timestepper: Timestepper) -> float:
    """Or the reason why it cannot be the parameter."""
    if (
        not is_expression(parameter)
        or fields_in([parameter]) != [parameter]
        or parameter.domain.bases
        or parameter.tensorsig
    ):
        raise ValueError(
            f'parameter must be a field without bases that the right side reads, as dist.Field(name="r") makes, not '
            f"{parameter!r}. A model's numbers are fixed, so write its energy as a GradientFlow with such a field."
        )
    if parameter in timestepper.adapter.left_parameters.fields:
        raise UnsupportedProblemError(
            f"The left side reads {parameter}, and cannot change once the solver is built. Move its terms to the right "
            "side, or in a GradientFlow from quadratic to nonlinear. A typical value may stay on the left as a number."
        )
    if parameter not in timestepper.rhs.forcing_fields:
        raise ValueError(
            f"The right side does not read {parameter} as a parameter. Write the equation with that field."
        )
    return float(parameter.copy().allgather_data("g").real.item())


@contextmanager
def _varying(parameter: Field, terrain: Terrain) -> Iterator[Callable[[float], None]]:
    """A function that sets the parameter. Afterwards it has its old value."""

    def set_value(value: float) -> None:
        parameter["g"] = value
        terrain.notice_parameters()

    try:
        with preserving([parameter]):
            yield set_value
    finally:
        terrain.notice_parameters()


def _entry(terrain: Terrain, diagnostics: Diagnostics, point: Point, first: _Entry | None) -> _Entry:
    timestepper, time, state = terrain.call.timestepper, terrain.call.time, terrain.state(point.node.point)
    values: dict[str, float | np.ndarray] = {}
    if diagnostics.are_default or not diagnostics.names:
        values["rms"] = terrain.root_mean_square(state)
    values |= diagnostics.of_expressions(state, time)
    shapes = {name: np.shape(value) for name, value in first.diagnostics.items()} if first else {}
    values |= diagnostics.of_functions(partial(Interior(timestepper).showing, state, time), shapes)
    return _Entry(point.node.value, point.unstable, point.kind, state, values)
