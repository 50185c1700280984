"""The energy that the theorem proves to fall."""

from __future__ import annotations

import math
from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..adapter.metric import flow_norm
from ..adapter.scalars import require_scalar
from ..errors import one_for_each, require_positive
from ..propagators import ModeFunction
from ..timestepper import Proposal, stepper_of
from .probe import Probe

_NODES, _WEIGHTS = legendre.leggauss(14)
#: From a function's values at the nodes to its derivative there.
_DIFFERENTIATE = legendre.legval(_NODES, legendre.legder(np.linalg.inv(legendre.legvander(_NODES, 13)))).T
_PANEL_RATIO = 4


class ModifiedEnergy:
    """The theorem's Ẽ: the energy, plus integrals of ‖∂u/∂t‖² over the last k − 1 steps.

    Make it before the steps that it should see. It costs some tens of linear solves in each step.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with a regularized ETDMS scheme.
    energy : Dedalus expression or GradientFlow
        A GradientFlow knows the other two parameters.
    mobility : float, or a list with one for each variable
    conserved : bool, or such a list
        Whether the flow is in H⁻¹, as Cahn-Hilliard's is, and not in L².
    """

    def __init__(self, solver: Any, energy: Any, *, mobility: Any = 1, conserved: Any = False) -> None:
        stepper = self._stepper = stepper_of(solver, "ModifiedEnergy")
        if stepper.regularization is None:
            raise ValueError("ModifiedEnergy needs the theorem's constants: build the solver with a regularization.")
        if hasattr(energy, "metric"):
            energy, (mobility, conserved) = energy.energy, energy.metric()
        self._regularization = stepper.regularization
        self._constants = stepper.regularization._theorem(stepper.order)
        self._lipschitz = stepper.regularization._hypothesis()[0]
        mobilities = [require_positive("mobility", x) for x in one_for_each("mobility", mobility, solver.state)]
        self._squared_norm = flow_norm(stepper.adapter, mobilities, one_for_each("conserved", conserved, solver.state))
        self._energy = Probe(stepper, [require_scalar("energy", energy, solver.dist)])
        #: For each recent step, newest first: C₃ ∫‖u′‖² + C₄ τᵏ ∫‖𝓛^(p/2) u′‖².
        self._terms: deque[float] = deque(maxlen=stepper.order - 1)
        stepper.observers.append(self)
        if saved := stepper.bequests.get(type(self).__name__):
            self._recall(saved)

    def _memento(self) -> dict[str, Any]:
        return {"terms": list(self._terms)}

    def _recall(self, saved: dict[str, Any]) -> None:
        self._terms = deque(saved["terms"], self._terms.maxlen)

    def value(self) -> float:
        """Ẽ after the latest step."""
        energy = float(self._energy()[0])
        terms = self._terms if self._stepper.history.last_step else ()
        return energy + self._lipschitz * sum(weight * term for weight, term in zip(self._constants.sums[1:], terms))

    def _observe(self, proposal: Proposal) -> None:
        stepper = self._stepper
        if stepper.history.last_step is None:
            self._terms.clear()
        if stepper.order > 1:
            plain, stiff = stepper.ranks.sum(self._integrals(proposal)).tolist()
            tau = self._regularization.tau or proposal.step
            self._terms.appendleft(self._constants.C3 * plain + self._constants.C4 * tau**stepper.order * stiff)

    def _integrals(self, proposal: Proposal) -> np.ndarray:
        """∫‖u′‖² and ∫‖𝓛^(p/2) u′‖², on panels that shrink toward the start until they resolve the stiffest mode."""
        stepper, step = self._stepper, proposal.step
        propagator = stepper.propagator
        stiffness = step * stepper.ranks.max(propagator.fastest_rate(proposal.damping))
        panels = 1 + math.ceil(math.log(max(stiffness / 4, 1), _PANEL_RATIO))
        edges = [0.0, *(float(_PANEL_RATIO) ** np.arange(1 - panels, 1))]
        samples = np.empty((len(_NODES), stepper.state.size), stepper.state.dtype)
        powered = np.empty_like(stepper.state)
        integrals = np.zeros(2)
        for start, stop in pairwise(edges):
            for sample, node in zip(samples, _NODES):
                part = float(start + (stop - start) * (node + 1) / 2)
                propagator.advance(
                    part * step, proposal.damping, proposal.forcing.restricted(part), stepper.state, sample
                )
            half_width = (stop - start) * step / 2
            for weight, slope in zip(_WEIGHTS / half_width, _DIFFERENTIATE @ (samples - samples[0])):
                propagator.apply_function(ModeFunction(0.0, 1.0, root=True), slope, powered)
                integrals += weight * np.array([self._squared_norm(slope), self._squared_norm(powered)])
        return integrals
