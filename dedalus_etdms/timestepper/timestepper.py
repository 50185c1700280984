"""Dedalus's timestepper protocol: notice the user's edits, get a step, fire the handlers, and write the fields."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..adapter.solver.assembly import advise_on_assembly
from ..adapter.solver.connection import connect, read_left_side
from ..adapter.solver.noise import Spectrum, noise_modes
from ..adapter.solver.norms import mean_squares
from ..adapter.solver.rewind import rewind
from ..adapter.solver.spectrum import spectrum_of
from ..adapter.solver.watch import set_coefficients
from ..adapter.types import Expression, Field, Solver
from ..errors import UnsupportedProblemError, logger, require_positive
from ..propagators import build_propagator
from ..propagators.driven import NoiseSource
from ..propagators.resolvent import LeftSide
from ..propagators.systems import BlockSystem
from ..rhs import build_evaluator
from ..rhs.recent import RecentEvaluators
from ..rhs.right_side import SolverRightSide
from ..stepping.control import Controller
from ..stepping.control.stops import next_stop
from ..stepping.diagnostics.watch import StabilityWatch
from ..stepping.equation import Equation, Variable
from ..stepping.integrator import Integrator
from ..stepping.methods import MethodFactory
from ..stepping.records import Part, StateDict
from ..stepping.step import Step
from .edits import EditWatch
from .forcing import LoopForcing
from .guarantee import GuaranteeWatch, bound_scalars, damping_of
from .noise_path import NOISE, NoisePath, obstacle_to_noise
from .parts import Companion, Parts
from .regularization import DupontDouglas

#: For the diagnostics, the events and a modified energy.
_KEPT_PROBES = 4
_memory_of = attrgetter("memory")
_Part = TypeVar("_Part", bound=Part)


class Observer(Protocol):
    """Sees every step that is taken."""

    def observe(self, step: Step) -> None:
        """Called just before the commit, while the integrator is still at the start of the step."""


class Scheme(NamedTuple):
    """What a timestepper is built from."""

    family: str  # For the log.
    order: int
    method: MethodFactory
    regularization: DupontDouglas | None = None
    compile: bool = True


class Timestepper:
    """The timestepper of one solver. Of its members, only `reset` and `order` are meant for users."""

    def __init__(self, solver: Solver, scheme: Scheme) -> None:
        order, regularization, compile = scheme.order, scheme.regularization, scheme.compile
        self.solver, self.order, self.regularization, self.compile = solver, order, regularization, compile
        adapter = connect(solver)
        system = read_left_side(adapter, regularization and regularization.operator)
        if isinstance(system, BlockSystem):
            advise_on_assembly(solver)
        self.adapter, self.ranks = adapter, adapter.ranks
        damping, damping_operator = damping_of(regularization, order) if regularization else (None, None)
        self.propagator = build_propagator(system, damping_operator, self.ranks)
        del system  # As large as several fields, and set-up is when memory peaks.
        #: For the problems that have no time in them.
        self.left_side = functools.cache(lambda: LeftSide(read_left_side(adapter), adapter.variables.dtype))
        self.rhs = SolverRightSide(adapter, compile, bound_scalars(regularization))
        for_probes = functools.partial(build_evaluator, adapter, compile, with_equations=False)
        self.probe_evaluators = RecentEvaluators(for_probes, _KEPT_PROBES)
        logger.info("%s of order %d: %s, %s", scheme.family, order, self.propagator.description, self.rhs.description)
        # Dedalus makes this many states in a row real, at the cost of two transforms. Our Fourier modes always are.
        self.steps = 0 if adapter.box else 1

        names = [field.name or f"variable {n}" for n, field in enumerate(solver.state, start=1)]
        variables = list(map(Variable, names, adapter.variables.slices, adapter.differential))
        norm = functools.cache(functools.partial(mean_squares, adapter))
        spectrum = functools.cache(functools.partial(spectrum_of, adapter))
        places, dtype = adapter.equations.slices, adapter.variables.dtype
        equation = Equation(
            self.propagator, self.rhs, variables, places, dtype, self.ranks, norm, spectrum, damping, adapter.has_walls
        )
        self.integrator = Integrator(equation, scheme.method(equation, order), on_projection=adapter.lend)
        self.stages, self._make_method = self.integrator.method.stages, scheme.method
        self.forcing = LoopForcing(self.rhs, self.integrator)
        #: Brings the integrator up to date with whatever the user did since the last call.
        self.synchronize = EditWatch(adapter, self.rhs, self.integrator, self.forcing, self._size_of_edit).synchronize
        #: The controller that was last asked for a step, until it is detached.
        self.controller: Controller | None = None
        self._controller_scalars: list[str] = []
        #: The class of the controller that was last made or asked for a step, until it is detached.
        self.controller_name: str | None = None
        #: A relative change of a parameter that is far below that controller's tolerance.
        self.negligible = 0.0
        #: The energy of the controller that was made last, which `evolve` records.
        self.guarded_energy: Expression | None = None
        self._noise: NoisePath | None = None
        self.parts, self._companions = Parts(), list[Companion]()
        self._renew_watches()
        for equip in getattr(solver.problem, "equipment", {}).values():
            equip(self)
        self.parts.add("integrator", self.integrator.parts)
        self.add_parts("forcing", {"forcing": self.forcing})

    def _renew_watches(self) -> None:
        self._watch = StabilityWatch(self.integrator, self._make_method, noisy=self.is_noisy)
        self._guarantee = self.regularization and GuaranteeWatch(self.regularization, self.integrator)
        self._enlist()

    def _enlist(self) -> None:
        """List what sees each step, and what remembers it. A step then pays only for what this run has."""
        observers = self.controller or self._watch, self._guarantee, *self._companions
        self._observers: list[Observer] = [x for x in observers if x]
        self._remembering = list(dict.fromkeys([*self.parts.members, *self._companions]))

    def add_parts(self, key: str, group: Mapping[str, Part]) -> None:
        self.parts.add(key, group)
        self._enlist()

    def lasting_part(self, key: str, kind: type[_Part]) -> _Part:
        """The solver's one part of this kind, which is made on first use."""
        if not isinstance(part := self.parts.group(key).get(key), kind):
            self.add_parts(key, {key: (part := kind())})
        return part

    def add_companion(self, key: str, companion: Companion) -> None:
        self._companions.append(companion)
        self.add_parts(key, {key: companion})

    def reset(self) -> None:
        """Drop the past values of the right side. The next steps start the scheme afresh, at full order.

        Call it after a jump that the timestepper cannot see, such as one inside a `GeneralFunction`.

        Examples
        --------
        >>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDMS4)
        >>> solver.step(0.01)
        >>> solver.timestepper.reset()
        """
        self.integrator.continuity.state_jumped()

    def start_over(self, time: float, seed: int | None) -> None:
        """Forget the run, and keep the fields and all that is compiled. A seed gives the noise new keys. Collective."""
        self.synchronize()
        self.release_controller()
        state = self.integrator.state.copy()
        self.parts.start_over()
        self.integrator.jump_to(state, time)
        self.integrator.past.values.fill(0)  # A run that blew up may have left NaN where F writes nothing.
        if self._noise and seed is not None:
            self._noise.reseed(seed)
        self._renew_watches()
        rewind(self.solver, time)

    def settle(self, more_may_follow: bool = False) -> None:
        """Take over the user's edits before the next step, and solve for the algebraic variables. Collective."""
        self.synchronize()
        try:
            if self.forcing.memory.changed if more_may_follow else self.forcing.memory.active:
                self.forcing.conclude(self.negligible)
            if self.integrator.solve_algebraic():
                self.adapter.lend(self.integrator.state, self.integrator.time)
        finally:
            self.adapter.restore(self.integrator.state)

    def restore_parameters(self, coefficients: Mapping[Field, np.ndarray]) -> None:
        """Give parameter fields the values that they had when the loaded checkpoint was written. Collective."""
        if coefficients:
            samples = self.forcing.state_dict()
            for field, values in coefficients.items():
                set_coefficients(field, values)
            self.synchronize()
            self.forcing.load_state_dict(samples)

    def offer(self, controller: Controller, end: float, stops: Sequence[float]) -> float:
        """The size of the step that the attached controller finds. Its trials leave the fields as they are."""
        self.synchronize()
        before = list(map(_memory_of, self._remembering))
        try:
            if self.forcing.memory.active:
                self.forcing.judge(controller.negligible, None)
            return controller.offer(
                next_stop(self.integrator.memory.time, end, stops, self.adapter.output_intervals())
            ).size
        except KeyboardInterrupt:
            self._undo(before)
            self.integrator.continuity.expire()
            raise
        finally:
            if self.adapter.lent:
                self.adapter.restore(self.integrator.state)

    def step(self, dt: float, wall_time: float) -> None:
        """Advance the solver by exactly `dt`. Dedalus calls this."""
        if type(dt) is not float or not dt > 0:
            dt = require_positive("The timestep dt", dt)
        adapter, integrator, controller, forcing = self.adapter, self.integrator, self.controller, self.forcing
        self.synchronize()
        before, taken = list(map(_memory_of, self._remembering)), False
        try:
            if forcing.memory.active:
                forcing.judge(controller.negligible if controller else 0.0, dt)
            step = controller.impose(dt) if controller else integrator.propose_unchecked(dt)
            if self.propagator.instant or integrator.wants_scalars:
                integrator.complete(step)
            if not step.finite:
                raise self._watch.explain(dt)
            adapter.fire_handlers(step.start, dt, wall_time)
            for observer in self._observers:
                observer.observe(step)
            integrator.commit(step)
            taken = True
            adapter.write(step.result, step.end_time)
            if self.rhs.parameters.fields:
                self.rhs.parameters.leave_at_dealias_scales()
            if forcing.memory.active:
                forcing.commit()
        except BaseException:
            # Ctrl-C can come at any moment. Whatever was begun is undone, so that the step can be taken again.
            self._undo(before)
            if taken:
                adapter.write(integrator.state, integrator.time)
            adapter.restore(integrator.state)
            raise
        if self.parts.loaded:
            self.parts.loaded = {}

    def _undo(self, records: list[object]) -> None:
        for part, record in zip(self._remembering, records):
            part.memory = record

    def _size_of_edit(self, change: np.ndarray) -> float:
        return self.controller.size_of_edit(change) if self.controller else math.inf

    def round_clock(self, time: float) -> None:
        """Set the clock to the time that the latest step was meant to reach, of which a sum of steps falls just short."""
        self.integrator.set_time(time)
        self.adapter.set_time(time)

    def attach(self, controller: Controller, scalars: dict[str, Expression]) -> None:
        """Obey this controller from now on, and compute the scalars that it needs."""
        self._replace_scalars(self._controller_scalars, scalars)
        self.controller, self._controller_scalars = controller, list(scalars)
        self.add_parts(controller.checkpoint_key, controller.parts)

    def release_controller(self) -> None:
        """Obey no controller: take every step as it is given, at full order."""
        self._replace_scalars(self._controller_scalars, {})
        self.controller, self._controller_scalars, self.controller_name = None, [], None
        self.negligible = 0.0
        self._enlist()

    def add_noise(
        self,
        name: str,
        fields: list[Field],
        amplitude: float,
        conserved: bool,
        spectrum: Spectrum | None,
        seed: int,
        mixing: np.ndarray | None = None,
    ) -> NoiseSource:
        """`name` is what the user calls the noise. If it is refused, nothing has changed. Collective.

        Several fields get the product of the matrix `mixing` with independent noises.
        """
        box, integrator = self.adapter.box, self.integrator
        if box is None:
            raise UnsupportedProblemError(
                f"{name} needs Fourier bases or a no-flux Box, and does not go with other bases. There, draw the noise "
                "into a parameter field once before each step."
            )
        if obstacle := obstacle_to_noise(integrator, self.controller_name):
            raise UnsupportedProblemError(f"{name} does not go with {obstacle}")
        modes = noise_modes(box, self.solver.state, fields, conserved, spectrum, mixing)
        if self._noise is None:
            self._noise = NoisePath(name, integrator, self._make_method)
            self._renew_watches()
            self.add_companion(NOISE, self._noise)
        return self._noise.add_source(modes, amplitude, seed)

    @property
    def is_noisy(self) -> bool:
        return self._noise is not None

    @property
    def noise_sources(self) -> list[NoiseSource]:
        return self._noise.sources if self._noise else []

    def refuse_with_noise(self, user: str, reason: str) -> None:
        """Raise if there is noise, which what is named `user` does not go with."""
        if self._noise:
            raise UnsupportedProblemError(f"{user} does not go with {self._noise.name}, because {reason}.")

    def register_scalar(self, name: str, expression: Expression) -> None:
        """Compute a scalar with every F, sharing its transforms. Steps and the integrator then have it by name."""
        if name in self.rhs.registered:
            raise ValueError(f"The right side already computes a scalar named {name!r}.")
        self._replace_scalars([], {name: expression})

    @contextmanager
    def computing(self, scalars: dict[str, Expression]) -> Iterator[None]:
        """Meanwhile compute these scalars with every F, and have each step end with them known."""
        self._replace_scalars([], scalars)
        self.integrator.wants_scalars = bool(scalars)
        try:
            yield
        finally:
            self.integrator.wants_scalars = False
        # This is collective, so it is not done after an error, which may be one rank's alone.
        self._replace_scalars(list(scalars), {})

    def _replace_scalars(self, removed: list[str], added: dict[str, Expression]) -> None:
        if removed or added:
            self.synchronize()
            self.rhs.register({**{name: x for name, x in self.rhs.registered.items() if name not in removed}, **added})
            self.integrator.continuity.forcing_changed()

    def state_dict(self) -> StateDict:
        self.synchronize()
        return {"order": self.order, "parts": self.parts.state_dict(), "solver": self.adapter.state_dict()}

    def load_state_dict(self, saved: StateDict) -> None:
        """A past that was saved at another order is dropped."""
        self.synchronize()
        if saved["order"] != self.order:
            del saved["parts"]["integrator"]["past"]
        self.parts.load_state_dict(saved["parts"])
        self.adapter.write(self.integrator.state, self.integrator.time)
        self.adapter.load_state_dict(saved["solver"])


def timestepper_of(solver: Solver, user: str) -> Timestepper:
    """The solver's timestepper, which must be ours. `user` names the caller in the error."""
    timestepper = getattr(solver, "timestepper", None)
    if not isinstance(timestepper, Timestepper):
        raise ValueError(
            f"{user} needs a solver that was built with an ETDMS scheme or an ETDRK one, such as "
            f"problem.build_solver(etd.ETDMS4) returns, not a {type(timestepper or solver).__name__}."
        )
    return timestepper
