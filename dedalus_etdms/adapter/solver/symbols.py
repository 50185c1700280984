"""The left side on a periodic box: for each mode, small matrices of functions of the wavenumber.

They come from the expressions, so Dedalus's `entry_cutoff` does not drop their small entries.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from ...compiler.graph.expressions import StateModes, Time, evaluate_symbol, walk
from ...compiler.graph.parity import wall_phase
from ...propagators.systems import BlockSystem, Entries
from ..lowering.periodic_box import PeriodicBox
from ..lowering.rules import Lowering, NotASymbolError
from ..symbolic.trees import is_zero
from ..types import Expression, Solver
from .mirrored_packing import mode_packing


def left_side_symbols(solver: Solver, box: PeriodicBox, operator: list[Expression] | None) -> BlockSystem:
    """M and L, and the regularizing operator if there is one. Raises NotASymbolError if they couple modes."""
    problem = solver.problem
    variables, equations = mode_packing(solver.state, box), mode_packing([eq["F"] for eq in problem.equations], box)
    lowering = Lowering(box, solver, frozen=True)
    mass, stiffness = (
        _entries(lowering, box, [equation[side] for equation in problem.equations], equations.operands) for side in "ML"
    )
    valid_variables = [variables.mask(i, variable.valid_modes) for i, variable in enumerate(solver.state)]
    valid_equations = [equations.mask(i, _where_imposed(solver, eq)) for i, eq in enumerate(problem.equations)]
    try:
        regularizer = _entries(lowering, box, operator, solver.state) if operator else None
    except NotASymbolError as error:
        raise ValueError(f"operator must be linear, with constant coefficients, but it holds {error}.") from None
    indices = [axis.indices for axis in box.axes]
    places = list(box.places.values())

    def name(mode: int) -> str:
        position = np.unravel_index(mode, box.shape)
        return f"the Fourier mode {tuple(int(indices[place][position[place]]) for place in places)}"

    forced = np.repeat([not is_zero(equation["RHS"]) for equation in problem.equations], equations.components)
    forced[[row for row, _ in mass]] = True
    valid = np.vstack(valid_equations), np.vstack(valid_variables)
    return BlockSystem(mass, stiffness, regularizer, *valid, forced, name)


def _entries(lowering: Lowering, box: PeriodicBox, expressions: list[Expression], shapes: list[Expression]) -> Entries:
    polynomials = defaultdict(list)
    rows = [
        spectrum for expression, like in zip(expressions, shapes) for spectrum in lowering.spectra(expression, like)
    ]
    for row, spectrum in enumerate(rows):
        for term, coefficient in spectrum.items():
            if not isinstance(term.source, StateModes):
                raise NotASymbolError("a term that is not linear in the variables")
            if term.factor and any(isinstance(node, Time) for node in walk([term.factor])):
                raise NotASymbolError("the time")
            factor = term.factor.evaluate(0, {}) if term.factor else 1
            polynomials[row, term.source.component].append(
                (term, complex(coefficient * factor * wall_phase(term, box.walls)))
            )
    wavenumbers = [axis.wavenumbers for axis in box.axes]
    return {place: evaluate_symbol(terms, wavenumbers).ravel() for place, terms in polynomials.items()}


def _where_imposed(solver: Solver, equation: dict[str, Any]) -> np.ndarray:
    """The coefficients of an equation that are valid and meet its `condition`."""
    imposed = equation["valid_modes"].copy()
    if equation["condition"] != "True":
        for subproblem in solver.subproblems:
            if not subproblem.check_condition(equation):
                for subsystem in subproblem.subsystems:
                    imposed[subsystem.field_slices(equation["eqn"])] = False
    return imposed
