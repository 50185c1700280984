"""The Lagrange multipliers with which a flow keeps its constraints, and their gradients for the projection."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from ..adapter.lowering.symmetry import require_symmetry
from ..adapter.operators.uniform import without_bases
from ..adapter.solver.connection import SolverAdapter
from ..adapter.solver.other_sides import with_changes
from ..adapter.symbolic.conjugation import real_part, standard_form
from ..adapter.symbolic.contractions import inner_product
from ..adapter.symbolic.notation import notation
from ..adapter.symbolic.problems import domain_volume, truncated
from ..adapter.symbolic.rewriting import evaluated_once
from ..adapter.symbolic.scalars import require_scalar
from ..adapter.symbolic.trees import fields_in, is_zero
from ..adapter.symbolic.variation import integral, variations
from ..adapter.types import Expression, Field
from ..errors import UnsupportedProblemError
from ..rhs import Evaluator, build_evaluator
from ..stepping.integrator import Integrator
from ..stepping.projection import Linearization, Projection
from .check import check_variation
from .mobility import Mobility
from .walls import Walls


class _Timestepper(Protocol):
    """What a projection needs of the timestepper."""

    adapter: SolverAdapter
    integrator: Integrator
    compile: bool


class Lagrange:
    """Constraints Cᵢ, and the direction dᵢ in which the flow's own metric makes each of them grow fastest."""

    def __init__(
        self, constraints: Sequence[Expression], fields: list[Field], mobility: Mobility, walls: Walls
    ) -> None:
        self._fields, self._mobility, self._walls = fields, mobility, walls
        self.constraints = [require_scalar("Each of the constraints", x, fields[0].dist) for x in constraints]
        require_symmetry(self.constraints)
        gradients = [self._gradient(constraint) for constraint in self.constraints]
        self.directions = [self._descent([-x for x in gradient]) for gradient in gradients]
        for constraint, direction in zip(self.constraints, self.directions):
            if all(map(is_zero, direction)):
                raise UnsupportedProblemError(
                    f"The flow keeps {notation(constraint)} by itself, because it is conserved. Leave that constraint out."
                )
        # The fields have only the modes of their bases, so each gradient is truncated to those modes.
        self.gradients = [[*map(truncated, gradient)] for gradient in gradients]
        #: The rate at which Cᵢ changes along dⱼ, by j and i.
        self._slopes = [self._rates(direction) for direction in self.directions]
        #: The directions and the slopes for the projection, which must leave the fixed values at the walls as they are.
        self.moves, self.slopes = self.directions, self._slopes
        if any(map(walls.fixes, fields)):
            self.moves = [[*map(walls.keeping_values, fields, direction)] for direction in self.directions]
            self.slopes = [self._rates(move) for move in self.moves]

    def _descent(self, potentials: list[Expression]) -> list[Expression]:
        """The rate at which these chemical potentials make each field change."""
        rates = self._mobility.descent(potentials)
        if sides := self._walls.sides:
            return [*map(self._walls.sealed, rates, self._mobility.descent(potentials, sides[0]))]
        return rates

    def _gradient(self, constraint: Expression) -> list[Expression]:
        fields = self._fields
        if not set(fields) & set(fields_in([constraint])):
            raise ValueError(f"The constraint {notation(constraint)} does not depend on the flow's fields.")
        density = constraint / domain_volume(fields[0])
        parts = variations(standard_form(density), fields, dict.fromkeys(self._walls.sides, 0))
        gradient = [part.whole for part in parts]
        if all(map(is_zero, gradient)):
            raise ValueError(f"The constraint {notation(constraint)} has no gradient, so it restricts nothing.")
        check_variation(density, parts, fields, f"constraint {notation(constraint)}")
        return gradient

    def _rates(self, velocities: list[Expression]) -> list[Expression]:
        """The rate at which each constraint changes when the fields move like this."""
        rates = []
        for gradient in self.gradients:
            terms = [inner_product(g, v) for g, v in zip(gradient, velocities) if not (is_zero(g) or is_zero(v))]
            rates.append(
                evaluated_once(real_part(without_bases(integral(sum(terms), self._fields[0])))) if terms else 0
            )
        return rates

    def multipliers(self, potentials: list[Expression]) -> list[Expression]:
        """The λ with which the descent + Σ λⱼdⱼ changes no constraint. The matrix is positive, so it needs no pivoting."""
        rows = [[*row, -rate] for *row, rate in zip(*self._slopes, self._rates(self._descent(potentials)))]
        for k, pivot in enumerate(rows):
            for row in rows:
                if row is not pivot and not is_zero(row[k]):
                    factor = row[k] / pivot[k]
                    row[k + 1 :] = [x - factor * y for x, y in zip(row[k + 1 :], pivot[k + 1 :])]
        return [evaluated_once(row[-1] / row[k]) for k, row in enumerate(rows)]

    def forces(self, multipliers: list[Expression]) -> list[Expression]:
        """Σ λⱼdⱼ, for each field."""
        return [sum(x * d for x, d in zip(multipliers, of_field)) for of_field in zip(*self.directions)]

    def equip(self, timestepper: _Timestepper) -> None:
        """Have every step projected, because the multipliers alone would let the errors add up."""
        invariants = _Evaluators(self, timestepper.adapter, timestepper.compile)
        timestepper.integrator.projection = Projection(invariants, timestepper.adapter.ranks)


class _Evaluators:
    """For each constraint, its value, its direction and the slopes along that, compiled like a right side."""

    def __init__(self, lagrange: Lagrange, adapter: SolverAdapter, compile: bool) -> None:
        self.names = [*map(notation, lagrange.constraints)]
        self._ranks, self._evaluators, self._present = adapter.ranks, [], []
        for constraint, direction, slopes in zip(lagrange.constraints, lagrange.moves, lagrange.slopes):
            scalars = [standard_form(constraint), *slopes]
            self._present.append([not is_zero(x) for x in scalars])
            view = with_changes(adapter, direction)
            self._evaluators.append(build_evaluator(view, compile, [x for x in scalars if not is_zero(x)]))
        self._directions = np.array([adapter.variables.zeros() for _ in self.names])
        self._lagrange, self._adapter, self._compile = lagrange, adapter, compile

    @cached_property
    def _of_gradients(self) -> list[Evaluator]:
        return [build_evaluator(with_changes(self._adapter, x), self._compile) for x in self._lagrange.gradients]

    def gradients(self, state: np.ndarray, time: float) -> np.ndarray:
        rows = np.zeros_like(self._directions)
        for evaluator, row in zip(self._of_gradients, rows):
            evaluator.parameters.changed()
            evaluator.evaluate(state, time, row)
        return rows

    def have_changed(self) -> bool:
        changes = [evaluator.parameters.changed() for evaluator in self._evaluators]
        return any(changes)

    def linearize(self, state: np.ndarray, time: float) -> Linearization:
        scalars = np.zeros(np.shape(self._present))
        for evaluator, direction, row, present in zip(self._evaluators, self._directions, scalars, self._present):
            evaluator.evaluate(state, time, direction)
            row[present] = evaluator.scalars
        scalars = self._ranks.sum(scalars)
        return Linearization(scalars[:, 0], self._directions, scalars[:, 1:].T)
