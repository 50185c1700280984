"""The energy that the theorem proves to fall."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.polynomial import legendre

from ..adapter.solver.metric import flow_norm
from ..adapter.symbolic.scalars import require_scalar
from ..adapter.types import Expression, Solver
from ..errors import one_for_each, require_positive
from ..propagators import ModeFunction
from ..stepping.step import Step
from .parts import Companion
from .probe import Probe
from .regularization import constants_of, hypothesis_of
from .timestepper import timestepper_of

_NODES, _WEIGHTS = legendre.leggauss(14)
#: From a function's values at the nodes to its derivative there.
_DIFFERENTIATE = legendre.legval(_NODES, legendre.legder(np.linalg.inv(legendre.legvander(_NODES, 13)))).T
_PANEL_RATIO = 4


@runtime_checkable
class Flow(Protocol):
    """A gradient flow, which knows its energy and the norm in which it descends."""

    energy: Expression

    def metric(self) -> tuple[list[float], list[bool]]:
        """The mobility of each field, and whether it is conserved."""


class _Reserve(NamedTuple):
    """For each recent step, newest first: C₃ ∫‖u′‖² + C₄ τᵏ ∫‖𝓛^(p/2) u′‖²."""

    terms: tuple[float, ...] = ()


class ModifiedEnergy(Companion[_Reserve]):
    """The theorem's Ẽ: the energy, plus integrals of ‖∂u/∂t‖² over the last k − 1 steps.

    Make it before the steps that it should see. It costs some tens of linear solves in each step.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with a regularized ETDMS scheme.
    energy : Dedalus expression or GradientFlow
        A GradientFlow knows the other two parameters.
    mobility : float, or a list with one for each variable
        The factor m in ∂u/∂t = −m δE/δu.
    conserved : bool, or such a list
        Whether the flow is in H⁻¹, as Cahn-Hilliard's is, and not in L².

    Examples
    --------
    >>> model = etd.models.NSS(shape=(8, 8))
    >>> solver = model.problem.build_solver(etd.ETDMS(2, regularization=model.regularization()))
    >>> modified = etd.ModifiedEnergy(solver, model)
    """

    def __init__(
        self,
        solver: Solver,
        energy: Expression | Flow,
        *,
        mobility: float | list[float] = 1,
        conserved: bool | list[bool] = False,
    ) -> None:
        timestepper = timestepper_of(solver, "ModifiedEnergy")
        timestepper.refuse_with_noise("ModifiedEnergy", "noise raises the energy. Record the energy itself")
        regularization, order = timestepper.regularization, timestepper.order
        if regularization is None:
            raise ValueError("ModifiedEnergy needs the theorem's constants: build the solver with a regularization.")
        if isinstance(energy, Flow):
            energy, (mobility, conserved) = energy.energy, energy.metric()
        self._integrator, self._tau = timestepper.integrator, regularization.tau
        self._constants, self._lipschitz = constants_of(regularization, order), hypothesis_of(regularization).lipschitz
        mobilities = [require_positive("mobility", x) for x in one_for_each("mobility", mobility, solver.state)]
        self._squared_norm = flow_norm(
            timestepper.adapter, mobilities, one_for_each("conserved", conserved, solver.state)
        )
        self._probe = Probe(timestepper, {"energy": require_scalar("energy", energy, solver.dist)})
        self.memory = _Reserve()
        timestepper.add_companion("modified_energy", self)

    def value(self) -> float:
        """Ẽ after the latest step.

        Returns
        -------
        float
            The same on all ranks. Before the first step, and after an edit, it is the energy itself.

        Examples
        --------
        >>> model = etd.models.NSS(shape=(8, 8))
        >>> solver = model.problem.build_solver(etd.ETDMS(2, regularization=model.regularization()))
        >>> modified = etd.ModifiedEnergy(solver, model)
        >>> solver.step(10)
        >>> before = modified.value()
        >>> solver.step(10)
        >>> modified.value() < before
        True
        """
        energy = self._probe()["energy"]
        terms = self._terms()
        return energy + self._lipschitz * sum(weight * term for weight, term in zip(self._constants.sums[1:], terms))

    def _terms(self) -> tuple[float, ...]:
        return self.memory.terms if self._integrator.past.memory.last_step else ()

    def observe(self, step: Step) -> None:
        if step.order > 1:
            plain, stiff = self._integrator.equation.ranks.sum(self._integrals(step)).tolist()
            tau = self._tau or step.size
            term = self._constants.C3 * plain + self._constants.C4 * tau**step.order * stiff
            self.memory = _Reserve((term, *self._terms())[: step.order - 1])

    def _integrals(self, step: Step) -> np.ndarray:
        """∫‖u′‖² and ∫‖𝓛^(p/2) u′‖², on panels that shrink toward the start until they resolve the stiffest mode."""
        equation = self._integrator.equation
        stiffness = step.size * equation.ranks.max(equation.propagator.fastest_rate(step.damping))
        panels = 1 + math.ceil(math.log(max(stiffness / 4, 1), _PANEL_RATIO))
        edges = [0.0, *(float(_PANEL_RATIO) ** np.arange(1 - panels, 1))]
        samples: np.ndarray = np.empty((len(_NODES), equation.state_size), equation.dtype)
        powered = equation.zero_state()
        integrals = np.zeros(2)
        for start, stop in pairwise(edges):
            for sample, node in zip(samples, _NODES):
                step.at_fraction(float(start + (stop - start) * (node + 1) / 2), sample)
            half_width = (stop - start) * step.size / 2
            for weight, slope in zip(_WEIGHTS / half_width, _DIFFERENTIATE @ (samples - samples[0])):
                equation.propagator.apply_function(ModeFunction(0.0, 1.0, root=True), slope, powered)
                integrals += weight * np.array([self._squared_norm(slope), self._squared_norm(powered)])
        return integrals
