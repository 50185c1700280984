"""Dedalus's timestepper protocol: notice the user's edits, get a step, fire the handlers, and write the fields."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..adapter.solver.connection import connect
from ..adapter.solver.noise import Spectrum, noise_modes
from ..adapter.solver.norms import mean_squares
from ..adapter.solver.rewind import rewind
from ..adapter.solver.spectrum import spectrum_of
from ..adapter.types import Expression, Field, Solver
from ..errors import UnsupportedProblemError, logger, require_positive
from ..propagators import build_propagator
from ..propagators.driven import NoiseSource
from ..rhs import build_evaluator
from ..rhs.recent import RecentEvaluators
from ..rhs.right_side import SolverRightSide
from ..stepping.diagnostics.watch import StabilityWatch
from ..stepping.equation import Equation, Variable
from ..stepping.integrator import Integrator
from ..stepping.methods import MethodFactory
from ..stepping.records import StateDict, Vector
from .companions import Companions
from .edits import EditWatch
from .forcing import LoopForcing
from .guarantee import GuaranteeWatch, bound_scalars, damping_of
from .noise_path import NoisePath, obstacle_to_noise
from .protocols import Controller, Observer
from .regularization import DupontDouglas

#: For the diagnostics, the events and a modified energy.
_KEPT_PROBES = 4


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
        adapter, system = connect(solver, regularization and regularization.operator)
        self.adapter, self.ranks = adapter, adapter.ranks
        damping, damping_operator = damping_of(regularization, order) if regularization else (None, None)
        self.propagator = build_propagator(system, damping_operator, self.ranks)
        del system  # As large as several fields, and set-up is when memory peaks.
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
        self._unstarted = self.integrator.state_dict()
        #: How often the run has started over. Whatever was made for an earlier run must renew itself.
        self.fresh_starts = 0
        self.stages = self.integrator.method.stages
        self._make_method, self._watch = scheme.method, StabilityWatch(self.integrator, scheme.method)
        self.forcing = LoopForcing(self.rhs, self.integrator)
        #: Brings the integrator up to date with whatever the user did since the last call.
        self.synchronize = EditWatch(adapter, self.rhs, self.integrator, self.forcing, self._size_of_edit).synchronize
        self.observers: list[Observer] = [GuaranteeWatch(regularization, self.integrator)] if regularization else []
        self.companions = Companions()
        #: The controller that was last asked for a step, until it is detached.
        self.controller: Controller | None = None
        self._controller_scalars: list[str] = []
        #: The class of the controller that was last made or asked for a step, until it is detached.
        self.controller_name: str | None = None
        self._noise: NoisePath | None = None
        #: The energy of the controller that was made last, which `evolve` records.
        self.guarded_energy: Expression | None = None
        for equip in getattr(solver.problem, "equipment", {}).values():
            equip(self)

    def reset(self) -> None:
        """Drop the past values of the right side. The next steps start the scheme afresh, at full order.

        Call it after a jump that the timestepper cannot see, such as one inside a `GeneralFunction`.

        Examples
        --------
        >>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDMS4)
        >>> solver.step(0.01)
        >>> solver.timestepper.reset()
        """
        self.integrator.restart()

    def start_over(self, time: float, seed: int | None) -> None:
        """Forget the run, and keep the fields and all that is compiled. A seed gives the noise new keys. Collective."""
        integrator = self.integrator
        self.synchronize()
        self.release_controller()
        self.fresh_starts += 1
        self.companions.start_over()
        if self._noise:
            self._noise.start_over(seed)
        else:
            integrator.method = self._make_method(integrator.equation, self.order)
        method, state = integrator.method, Vector("variables", integrator.state)
        integrator.hold(method.order, False)
        integrator.load_state_dict({**self._unstarted, "state": state, "time": time, "order": method.order})
        integrator.past.values.fill(0)  # A run that blew up has left NaN, which even a weight of 0 would pass on.
        self.forcing.start_over()
        self._watch = StabilityWatch(integrator, self._make_method, noisy=self.is_noisy)
        if self.regularization:
            self.observers[0] = GuaranteeWatch(self.regularization, integrator)
        rewind(self.solver, time)

    def step(self, dt: float, wall_time: float) -> None:
        """Advance the solver by exactly `dt`. Dedalus calls this."""
        if type(dt) is not float or not dt > 0:
            dt = require_positive("The timestep dt", dt)
        adapter, integrator, controller, watch = self.adapter, self.integrator, self.controller, self._watch
        forcing, past, step = self.forcing, integrator.past, None
        driven = self._noise.propagator if self._noise else None
        noisy_steps = driven.steps if driven else 0
        try:
            self.synchronize()
            if forcing.active:
                forcing.judge(controller.negligible if controller else 0.0, dt)
            proposal = controller.impose(dt) if controller else integrator.propose_unchecked(dt)
            if self.propagator.instant or integrator.wants_scalars:
                if self._noise:
                    self._noise.settle(proposal)
                integrator.complete(proposal)
            if not proposal.finite:
                raise watch.explain(dt)
            if not controller:
                watch.countdown -= 1
                if watch.countdown <= 0 or dt > watch.longest:
                    watch.look(proposal)
            adapter.fire_handlers(integrator.state, dt, wall_time)
            before, step = (past.slots, past.gaps, past.last_step, past.weak_steps), proposal
            for observer in self.observers:
                observer.observe(step)
            if controller:
                controller.observe(step)
            integrator.commit(step)
            if driven:
                driven.steps += 1
            adapter.write(step.result, step.end_time)
            if self.rhs.parameters.fields:
                self.rhs.parameters.leave_at_dealias_scales()
            if forcing.active:
                forcing.commit()
        except BaseException:
            # Ctrl-C can come at any moment. Whatever was begun is undone, so that the step can be taken again.
            if step:
                integrator.take_back(step, before)
                adapter.write(step.start, step.start_time)
                forcing.take_back(step.start_time)
            if controller:
                controller.take_back()
            if driven:
                driven.steps = noisy_steps
            adapter.restore(integrator.state)
            raise
        if self.companions.loaded:
            self.companions.loaded = {}

    def _size_of_edit(self, change: np.ndarray) -> float:
        return self.controller.size_of_edit(change) if self.controller else math.inf

    def round_clock(self, time: float) -> None:
        """Set the clock to the time that the latest step was meant to reach, of which a sum of steps falls just short."""
        self.integrator.time = time
        self.adapter.set_time(time)

    def attach(self, controller: Controller, scalars: dict[str, Expression]) -> None:
        """Obey this controller from now on, and compute the scalars that it needs."""
        self._replace_scalars(self._controller_scalars, scalars)
        self.controller, self._controller_scalars = controller, list(scalars)
        self.companions.add(controller)

    def release_controller(self) -> None:
        """Obey no controller: take every step as it is given, at full order."""
        self._replace_scalars(self._controller_scalars, {})
        self.controller, self._controller_scalars, self.controller_name = None, [], None

    def add_noise(
        self, name: str, field: Field, amplitude: float, conserved: bool, spectrum: Spectrum | None, seed: int
    ) -> Callable[[], NoiseSource]:
        """Return a way to the noise's present source, which `start_over` replaces. Collective.

        `name` is what the user calls the noise. If it is refused, nothing has changed.
        """
        box, integrator = self.adapter.box, self.integrator
        if box is None:
            raise UnsupportedProblemError(
                f"{name} needs Fourier bases or a no-flux Box, and does not go with other bases. There, draw the noise "
                "into a parameter field once before each step."
            )
        if obstacle := obstacle_to_noise(integrator, self.controller_name):
            raise UnsupportedProblemError(f"{name} does not go with {obstacle}")
        modes = noise_modes(box, self.solver.state, field, conserved, spectrum)
        if self._noise is None:
            self._noise = NoisePath(name, integrator, self._make_method)
            self._watch = StabilityWatch(integrator, self._make_method, noisy=True)
            self.companions.add(self._noise)
        return self._noise.add_source(modes, amplitude, seed)

    @property
    def is_noisy(self) -> bool:
        return self._noise is not None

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
            self.integrator.forget_present()

    def state_dict(self) -> StateDict:
        self.synchronize()
        return {
            # Noise lowers the integrator's order, and a script may add it before or after a load.
            "integrator": {**self.integrator.state_dict(), "order": self.order},
            "forcing": self.forcing.state_dict(),
            "companions": self.companions.state_dict(),
            "solver": self.adapter.state_dict(),
        }

    def load_state_dict(self, saved: StateDict) -> None:
        self.synchronize()
        order = self.integrator.method.order if saved["integrator"]["order"] == self.order else None
        self.integrator.load_state_dict({**saved["integrator"], "order": order})
        self.adapter.write(self.integrator.state, self.integrator.time)
        self.adapter.load_state_dict(saved["solver"])
        self.forcing.load_state_dict(saved["forcing"])
        self.companions.load_state_dict(saved["companions"])


def timestepper_of(solver: Solver, user: str) -> Timestepper:
    """The solver's timestepper, which must be ours. `user` names the caller in the error."""
    timestepper = getattr(solver, "timestepper", None)
    if not isinstance(timestepper, Timestepper):
        raise ValueError(
            f"{user} needs a solver that was built with an ETDMS scheme or an ETDRK one, such as build_solver(etd.ETDMS4)."
        )
    return timestepper
