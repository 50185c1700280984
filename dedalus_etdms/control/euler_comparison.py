"""The adaptive strategy of Chen, Fu, Wang and Wang's Algorithm 1."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..adapter.norms import mean_squares
from ..errors import require_positive
from ..propagators import Forcing
from ..timestepper import Proposal
from .controller import Controller


class EulerComparison(Controller):
    """Chooses steps by the relative difference e between the scheme and the unregularized exponential Euler step.

    A step with e > tol is tried again. Either way the next trial is safety (tol/e)^rate times as long, within
    [min_dt, max_dt], and the first is min_dt. `Adaptive` is more accurate for the same work.
    """

    def __init__(
        self,
        solver: Any,
        *,
        tol: float = 1e-3,
        safety: float = 0.95,
        rate: float = 0.5,
        min_dt: float = 1e-3,
        max_dt: float = 0.1,
    ) -> None:
        super().__init__(solver, require_positive("min_dt", min_dt), require_positive("max_dt", max_dt))
        self._tol, self._rate = require_positive("tol", tol), require_positive("rate", rate)
        self._safety = require_positive("safety", safety)
        if safety >= 1:
            raise ValueError(f"safety must be below 1, so that a rejected step shrinks, not {safety!r}.")
        if self._stepper.order < 2:
            raise ValueError("EulerComparison needs a scheme whose order is at least 2, to compare with order 1.")
        adapter = self._stepper.adapter
        self._squares = mean_squares(adapter)
        self._euler = self._squares.scratch
        self._counted = adapter.differential
        self._difference = 0.0
        self._attach()

    def _find_step(self, stop: float) -> Proposal:
        while True:
            step = self._next_step or self.min_dt
            proposal = self._propose(step, stop)
            self._compare(proposal)
            if self._difference <= self._tol:
                return proposal
            if min(step, proposal.step) <= self.min_dt:
                self._accept_at_minimum(proposal, self._difference / self._tol)
                return proposal
            self.rejected += 1
            self._adjust(proposal.step)

    def _check(self, step: float) -> tuple[Proposal, str | None]:
        proposal = self._stepper.propose(step)
        self._compare(proposal)
        excess = self._difference / self._tol
        return proposal, f"fails the tolerance by a factor of {excess:.3g}" if excess > 1 else None

    def _compare(self, proposal: Proposal) -> None:
        stepper = self._stepper
        constant = Forcing.constant(stepper.history.current)
        stepper.propagator.advance(proposal.step, 0.0, constant, stepper.state, self._euler)
        self._euler -= stepper.trial
        sums = np.zeros((2, len(self._counted), 2))
        self._squares(self._euler, sums[0])
        self._squares(stepper.trial, sums[1])
        difference, size = np.sqrt(stepper.ranks.sum(sums)[:, self._counted].sum(axis=(1, 2))).tolist()
        self._difference = difference / max(size, 1e-300) if math.isfinite(difference + size) else math.inf

    def _adjust(self, step: float) -> None:
        factor = self._safety * (self._tol / max(self._difference, 1e-30 * self._tol)) ** self._rate
        self._next_step = max(self.min_dt, min(step * factor, self.max_dt))

    def _committed(self, proposal: Proposal) -> None:
        super()._committed(proposal)
        self._adjust(proposal.step)
