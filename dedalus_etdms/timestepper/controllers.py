"""The controllers as users hold them: they check the arguments, and connect a controller of `control` to a solver."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from ..adapter.symbolic.scalars import require_scalar
from ..adapter.symbolic.trees import could_keep_a_constraint
from ..adapter.types import Expression, Field, Solver
from ..errors import one_for_each, require_number, require_positive
from ..stepping.control import Controller, ErrorControl, EulerControl
from ..stepping.control.energy_guard import ENERGY, EnergyGuard
from ..stepping.diagnostics.progress import ProgressWatch
from ..stepping.integrator import Integrator
from ..stepping.tolerance import Tolerance
from .schemes import STAYS_EXPLICIT
from .timestepper import timestepper_of

_NO_ERROR_CONTROL = "no step resolves white noise, so error control has nothing to go by. Choose the steps yourself"


class HasEnergy(Protocol):
    """A gradient flow, which stands for its energy."""

    energy: Expression


def energy_of(given: Expression | HasEnergy, solver: Solver) -> Expression:
    """The expression that the argument `energy` stands for."""
    return require_scalar("energy", getattr(given, "energy", given), solver.dist)


class _Counter:
    """One of the counters of the controller behind a `SolverController`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: SolverController | None, owner: type) -> int:
        return getattr(instance.controller.tally.memory, self._name) if instance else self  # type: ignore[return-value]

    def __set__(self, instance: SolverController, value: int) -> None:
        instance.controller.tally.remember(**{self._name: value})


class _Bound:
    """A bound on the step of the controller behind a `SolverController`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: SolverController | None, owner: type) -> float:
        return getattr(instance.controller, self._name) if instance else self  # type: ignore[return-value]

    def __set__(self, instance: SolverController, value: float) -> None:
        setattr(instance.controller, self._name, float(value))


class SolverController:
    """Controls a solver's steps from the first call of `compute_timestep`, until `detach` or another controller's call."""

    accepted, rejected = _Counter(), _Counter()
    min_dt, max_dt = _Bound(), _Bound()

    def __init__(
        self, solver: Solver, controller: Controller, stops: Sequence[float] = (), energy: Expression | None = None
    ) -> None:
        self.solver, self.controller, self._stops = solver, controller, stops
        self._timestepper = timestepper = timestepper_of(solver, type(self).__name__)
        self._claim()
        self._scalars = {} if energy is None else {ENERGY: energy}
        timestepper.guarded_energy = energy
        timestepper.parts.note(controller.parts)
        # A checkpoint keeps the controller that is in use, and otherwise the one that was made last.
        if getattr(timestepper.controller, "checkpoint_key", None) != controller.checkpoint_key:
            timestepper.add_parts(controller.checkpoint_key, controller.parts)

    @property
    def evaluations(self) -> int:
        return self.controller.tally.evaluations

    @property
    def orders(self) -> Counter[int]:
        return self.controller.tally.orders

    def _claim(self) -> None:
        self._timestepper.refuse_with_noise(type(self).__name__, _NO_ERROR_CONTROL)
        self._timestepper.controller_name = type(self).__name__
        self._timestepper.negligible = self.controller.negligible

    def compute_timestep(self) -> float:
        """Find the next step by trials, which leave the fields as they are.

        From the first call on, the controller checks every step of the solver and chooses its order.

        Returns
        -------
        float
            A step that has passed its checks. `solver.step` of exactly this step costs next to nothing.

        Examples
        --------
        >>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDMS4)
        >>> control = etd.Adaptive(solver)
        >>> solver.step(control.compute_timestep())
        >>> control.accepted
        1
        """
        return self.step_toward(float(self.solver.stop_sim_time))

    def detach(self) -> None:
        """Stop controlling the solver, which then takes each step as it is given, at full order.

        The next call of `compute_timestep` takes control again.

        Examples
        --------
        >>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDMS4)
        >>> control = etd.Adaptive(solver)
        >>> solver.step(control.compute_timestep())
        >>> control.detach()
        >>> solver.step(0.01)
        >>> control.accepted
        1
        """
        if self._timestepper.controller in (self.controller, None):
            self._timestepper.release_controller()

    def step_toward(self, end: float) -> float:
        """As `compute_timestep`, with `end` in place of the solver's stop time. The main loop calls this."""
        timestepper, controller = self._timestepper, self.controller
        if timestepper.controller is not controller:
            self._claim()
            timestepper.attach(controller, self._scalars)
        return timestepper.offer(controller, end, self._stops)


class Adaptive(SolverController):
    """Chooses steps that keep the local error within a tolerance. Use it like Dedalus's CFL.

    For each variable with a time derivative, RMS(error) ≤ atol + rtol RMS(u − mean u), and the mean is controlled apart.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with a scheme of this package, whose order is the highest that is used.
    rtol : float
        The tolerance relative to each variable's size.
    atol : float, list with one for each variable, or dict by variable or name, optional
        The absolute tolerance. By default it is 1e-12 of the variable's largest size so far, or more for one that starts
        at zero or is only round-off.
    initial_dt : float, optional
        The first trial. By default the steps start far below the problem's own time scales, and grow.
    min_dt, max_dt : float
        Bounds on the step. A step sees F only at its two ends, so it can miss a pulse whose ends are not in `stops`.
    energy : Dedalus expression or GradientFlow, optional
        No accepted step raises this beyond round-off.
    stops : sequence of float
        Times to land on, besides `solver.stop_sim_time` and the handlers' `sim_dt`. The forcing may jump at them.
    vary_order : bool, optional
        By default the order varies unless the scheme is regularized or a Runge-Kutta one.
    implicit : bool, optional
        By default it turns to the implicit corrector, and back, whenever that is cheaper. False never corrects, and True
        always does, as it does by default for `ETDMS(order, implicit=True)`. Regularized schemes stay explicit.

    Attributes
    ----------
    accepted, rejected : int
        Steps taken, and trials thrown away.
    evaluations : int
        The evaluations of the right side since this controller was made, rejected trials, iterations and probes included.
    orders : collections.Counter
        The number of steps taken at each order.
    implicit_steps : int
        The accepted steps that were implicit.
    energy_rejections : int
        The rejected trials that were accurate enough but raised the energy.

    Examples
    --------
    >>> model = etd.models.NSS(shape=(8, 8))
    >>> solver = model.problem.build_solver(etd.ETDMS4)
    >>> control = etd.Adaptive(solver, rtol=1e-5, energy=model.energy)
    >>> solver.stop_sim_time = 1
    >>> while solver.sim_time < 1:
    ...     solver.step(control.compute_timestep())
    >>> solver.sim_time
    1.0
    """

    energy_rejections, implicit_steps = _Counter(), _Counter()

    def __init__(
        self,
        solver: Solver,
        *,
        rtol: float = 1e-4,
        atol: float | Sequence[float] | Mapping[Field | str, float] | None = None,
        initial_dt: float | None = None,
        min_dt: float = 0,
        max_dt: float = math.inf,
        energy: Expression | HasEnergy | None = None,
        stops: Iterable[float] = (),
        vary_order: bool | None = None,
        implicit: bool | None = None,
    ) -> None:
        timestepper = timestepper_of(solver, "Adaptive")
        integrator, damping = timestepper.integrator, timestepper.integrator.equation.damping
        min_dt, max_dt = _bounds(require_number("min_dt", min_dt, 0), require_positive("max_dt", max_dt, infinite=True))
        if not isinstance(stops, Iterable):
            raise ValueError(f"stops must be a sequence of times, not {stops!r}.")
        stops = sorted(require_number("Each of the stops", stop) for stop in stops)
        for name, flag in (("vary_order", vary_order), ("implicit", implicit)):
            if flag not in (None, True, False):
                raise ValueError(f"{name} must be True, False or None, not {flag!r}.")
        if damping and vary_order:
            raise ValueError("vary_order=True does not go with regularization, whose A and p belong to one order.")
        if vary_order and not integrator.method.varies_order:
            raise ValueError("vary_order=True needs a multistep scheme. A Runge-Kutta scheme has one order.")
        if damping and damping.max_ratio == 1:
            raise ValueError("With max_ratio = 1 no step could grow. Give DupontDouglas a larger one, such as 1.25.")
        if not require_number("rtol", rtol, 0) and atol == 0:
            raise ValueError("rtol and atol must not both be 0.")
        atols = _by_variable(atol, solver.state)
        energy = None if energy is None else energy_of(energy, solver)
        initial_dt = None if initial_dt is None else require_positive("initial_dt", initial_dt)
        kind, tolerance = _kind_of_steps(implicit, integrator), Tolerance(integrator.equation, float(rtol), atols)
        final_time, has_parameters = lambda: solver.stop_sim_time, bool(timestepper.rhs.forcing_fields)
        may_be_driven = has_parameters or timestepper.rhs.depends_on_time
        # A flow that was derived from its energy has no constraints but those that it projects onto.
        may_be_constrained = not getattr(solver.problem, "flow", None) and could_keep_a_constraint(solver)
        controller = ErrorControl(
            integrator,
            tolerance,
            initial_dt=initial_dt,
            min_dt=min_dt,
            max_dt=max_dt,
            vary_order=not damping if vary_order is None else vary_order,
            guard=None if energy is None else EnergyGuard(integrator, tolerance, may_be_driven, may_be_constrained),
            implicit=kind,
            stops=stops,
            has_parameters=has_parameters,
            final_time=final_time,
            observer=ProgressWatch(integrator, tolerance, final_time, may_correct=kind is not False),
        )
        super().__init__(solver, controller, stops, energy)


class EulerComparison(SolverController):
    """Chooses steps by the relative difference e between the scheme and the unregularized exponential Euler step.

    This is Algorithm 1 of Chen, Fu, Wang and Wang. `Adaptive` is more accurate for the same work.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with a scheme of order 2 or more.
    tol : float
        A step with e > tol is tried again.
    safety, rate : float
        Whether a trial is accepted or not, the next is safety (tol/e)^rate times as long.
    min_dt, max_dt : float
        Bounds on the step. The first trial is `min_dt`.

    Attributes
    ----------
    accepted, rejected, evaluations, orders
        As for `Adaptive`.

    Examples
    --------
    >>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDMS2)
    >>> etd.EulerComparison(solver).compute_timestep()
    0.001
    """

    def __init__(
        self,
        solver: Solver,
        *,
        tol: float = 1e-3,
        safety: float = 0.95,
        rate: float = 0.5,
        min_dt: float = 1e-3,
        max_dt: float = 0.1,
    ) -> None:
        bounds = _bounds(require_positive("min_dt", min_dt), require_positive("max_dt", max_dt))
        integrator = timestepper_of(solver, "EulerComparison").integrator
        tol, rate = require_positive("tol", tol), require_positive("rate", rate)
        if require_positive("safety", safety) >= 1:
            raise ValueError(f"safety must be below 1, so that a rejected step shrinks, not {safety!r}.")
        if integrator.method.order < 2:
            raise ValueError("EulerComparison needs a scheme whose order is at least 2, to compare with order 1.")
        super().__init__(solver, EulerControl(integrator, tol, float(safety), rate, *bounds))


def _kind_of_steps(implicit: bool | None, integrator: Integrator) -> bool | None:
    """What the user asked for, as far as the scheme and the right side allow it."""
    equation = integrator.equation
    if equation.damping and implicit:
        raise ValueError("implicit=True does not go with regularization. Build the solver without it.")
    if equation.damping or (implicit is not None and not implicit):
        return False
    if equation.right_side.volatile:
        (equation.ranks.warn if implicit else equation.ranks.inform)(STAYS_EXPLICIT)
        return False
    return True if implicit or integrator.method.implicit else None


def _bounds(min_dt: float, max_dt: float) -> tuple[float, float]:
    if min_dt > max_dt:
        raise ValueError(f"min_dt = {min_dt:g} must not be larger than max_dt = {max_dt:g}.")
    return min_dt, max_dt


def _by_variable(
    atol: float | Sequence[float] | Mapping[Field | str, float] | None, variables: list[Field]
) -> list[float | None]:
    given = atol if isinstance(atol, Mapping) else dict(zip(variables, one_for_each("atol", atol, variables)))
    names = [variable.name for variable in variables]
    if unknown := [str(key) for key in given if key not in variables and key not in names]:
        raise ValueError(f"atol names {', '.join(unknown)}, but the variables are {', '.join(map(str, variables))}.")
    values = [given.get(x, given.get(x.name)) for x in variables]
    return [None if value is None else require_number(f"atol of {x}", value, 0) for x, value in zip(variables, values)]
