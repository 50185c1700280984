"""A gradient flow, stated by its energy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Literal, NamedTuple

import dedalus.public as d3

from ..adapter.lowering.symmetry import require_symmetry
from ..adapter.symbolic.conjugation import split_by_conjugation, standard_form
from ..adapter.symbolic.notation import notation
from ..adapter.symbolic.orders import by_parts
from ..adapter.symbolic.problems import QuickIVP, share_bases, tensor_rank
from ..adapter.symbolic.trees import fields_in, is_expression, is_zero
from ..adapter.symbolic.truncation import without_stray_truncations
from ..adapter.symbolic.variation import (
    Variation,
    integral,
    require_known_domain,
    term_that_is_not_quadratic,
    variations,
)
from ..adapter.types import Expression, Field
from ..compiler.graph.recursion import deep_recursion
from ..errors import UnsupportedProblemError, logger, one_for_each, require_number
from .check import check_variation
from .equilibrium import equilibrium_sides
from .lagrange import Lagrange
from .mobility import Mobilities, Mobility
from .thermal import thermal_equipment
from .walls import Sides, Walls, WallValues

_PARTS: tuple[Literal["linear", "nonlinear"], ...] = ("linear", "nonlinear")


class Metric(NamedTuple):
    """The norm in which a flow descends: for each field, its mobility and whether the norm is H⁻¹ or L²."""

    mobilities: list[float]
    conserved: list[bool]


class _Parts(NamedTuple):
    """δE/δu, as the part that can stand on a left side and the rest."""

    linear: Variation
    rest: Variation

    @property
    def sum(self) -> Variation:
        return self.linear.plus(self.rest)


class GradientFlow:
    """Derives ∂u/∂t = −m δE/δu, or ∂u/∂t = ∇·(m ∇ δE/δu) if conserved, for E = ∫ quadratic + nonlinear.

    Parameters
    ----------
    fields : Field or list of Field
        Scalars, vectors or tensors, on one box or sphere. A complex field counts as two real ones: δE/δψ is
        δE/δ(Re ψ) + i δE/δ(Im ψ), which is twice the Wirtinger derivative. The energy must be real.
    quadratic : Dedalus expression
        The part of the energy density whose variation is linear. It goes on the left, and is integrated exactly.
    nonlinear : Dedalus expression
        The rest of the density.
    mobility : float or Dedalus expression, a list with one for each field, or a matrix of them
        The m of the equation: a positive number, or a scalar expression that may depend on the fields. A matrix is a
        list of rows, and must be symmetric and positive semi-definite. `np.inf` holds a field at equilibrium.
    conserved : bool, or a list with one for each field
        Whether the flow conserves the field's integral, as the Cahn-Hilliard equation does.
    reference_mobility : float, or a list with one for each field, optional
        For a mobility that is an expression, the constant that stands in for it on the left. It should be about its
        largest value. The default is the largest value that it has now, or 1 if that is 0.
    constraints : Dedalus expression, or a list of them
        Each has one real number as its value, such as `d3.integ(abs(psi)**2)`, and keeps the value that it has at the
        first step. An edit of the fields, or of a parameter in a constraint, sets new values.
    temperature : float
        Adds the white noise with which the fields come to the Boltzmann distribution exp(−E/temperature).
    seed : int
        One seed gives one path of that noise, on any number of ranks.
    wall_energy : dict, optional
        For a side of a `Box`'s "wall" axis, such as "y-" or "y+", a density whose integral over that wall is part of E.
    wall_values : dict, optional
        For a side, a dict from fields to their fixed values there. A value is a number, a sequence of components, a
        function of the coordinates along the wall, or an expression in parameter fields. The other fields get the
        natural conditions of the energy, and no conserved field flows through a wall.
    wall_mobility : dict, optional
        For a side, the rate Γ at which the fields relax there: ∂u/∂t is −Γ times the term of the natural condition.

    Attributes
    ----------
    problem : InitialValueProblem
        The derived equations, ready for `build_solver`. `str(flow)` shows them, and the conditions at the walls.
    energy : Dedalus expression
        The integral E.
    fields : list of Field
        The fields as given. Between walls the problem has more variables: taus and chemical potentials.
    diagnostics : dict
        Dedalus expressions by name, each with one number as its value, which `evolve` records.

    Raises
    ------
    UnsupportedProblemError
        If the domain has walls other than a `Box`'s, `quadratic` is not quadratic, the energy is not real, or the
        variation of a term cannot be derived.

    Examples
    --------
    The Allen-Cahn equation, from its energy:

    >>> x = d3.Coordinate("x")
    >>> dist = d3.Distributor(x, dtype=np.float64)
    >>> u = dist.Field(name="u", bases=d3.RealFourier(x, 8, bounds=(0, 2 * np.pi)))
    >>> flow = etd.GradientFlow(u, quadratic=d3.Differentiate(u, x) ** 2 / 2, nonlinear=u**4 / 4 - u**2 / 2)
    >>> print(flow)
    dt(u) - dx(dx(u)) = -(-u + u**3)
    >>> solver = flow.problem.build_solver(etd.ETDMS4)
    """

    @deep_recursion()
    def __init__(
        self,
        fields: Field | list[Field] | tuple[Field, ...],
        *,
        quadratic: Expression | float,
        nonlinear: Expression | float,
        mobility: Mobilities = 1,
        conserved: bool | list[bool] = False,
        reference_mobility: float | list[float | None] | None = None,
        constraints: Expression | Sequence[Expression] = (),
        temperature: float = 0,
        seed: int = 0,
        wall_energy: Mapping[str, Expression | float] | None = None,
        wall_values: WallValues | None = None,
        wall_mobility: Mapping[str, float] | None = None,
    ) -> None:
        self.fields = fields = list(fields) if isinstance(fields, list | tuple) else [fields]
        _validate(fields, quadratic, nonlinear)
        kinds = one_for_each("conserved", conserved, fields)
        if any(kind not in (True, False) for kind in kinds):
            raise ValueError(f"conserved must be True or False, or a list of them, not {conserved!r}.")
        self._mobility = Mobility(mobility, kinds, fields)
        self._walls = walls = Walls(fields, wall_energy, wall_values, wall_mobility)
        require_symmetry([quadratic, nonlinear, *self._mobility.expressions, *walls.densities.values()])
        if walls.sides and require_number("temperature", temperature, 0):
            raise UnsupportedProblemError('temperature does not go with boundary="wall". Use "no-flux" for that axis.')
        equipment = thermal_equipment(fields, self._mobility, temperature, seed)

        self._vary(quadratic, nonlinear)
        self.energy = integral(without_stray_truncations(self._density + walls.energy_density()), fields[0])
        check_variation(self._written + walls.energy_density(), [x.sum for x in self._variations.values()], fields)
        self.diagnostics = {"energy": self.energy}
        given = one_for_each("reference_mobility", reference_mobility, fields)
        references = [self._mobility.reference(i, x) for i, x in enumerate(given)]
        equations, potentials = self._equations(references)
        self._lagrange: Lagrange | None = None
        forces: list[Expression] = [0] * len(fields)
        if constraints := list(constraints) if isinstance(constraints, list | tuple) else [constraints]:
            if still := [x for x in compress(fields, self._mobility.infinite) if x in fields_in(constraints)]:
                raise UnsupportedProblemError(f"A constraint cannot hold {still[0]}, whose mobility is infinite.")
            self._lagrange = lagrange = Lagrange(constraints, fields, self._mobility, walls)
            forces = lagrange.forces(lagrange.multipliers(potentials))
            equipment = {**equipment, "constraints": lagrange.equip}
        self.problem = QuickIVP([*fields, *walls.added])
        self.problem.flow, self.problem.equipment = self, equipment
        for (left, right), force in zip(equations, forces):
            self.problem.add_equation((left, right + force))
        for equation in walls.added.values():
            self.problem.add_equation(equation)
        self._text = self._describe(self._inside(references) if walls.sides else equations)
        logger.info("The gradient flow is %s", self)

    def _vary(self, quadratic: Expression, nonlinear: Expression, may_rewrite: bool = True) -> None:
        """Find each δE/δu. A term such as u Δu has no minimum between walls, and is read as −|∇u|²."""
        fields, walls, densities = self.fields, self._walls, (standard_form(quadratic), standard_form(nonlinear))
        self._written, self._density = quadratic + nonlinear, sum(densities)
        self._variations = dict(zip(fields, _variations(*densities, fields, walls)))
        if not (unbounded := [x for x in fields if walls.is_overdetermined(x, *self._variations[x])]):
            return
        if not may_rewrite:
            raise UnsupportedProblemError(
                f"{unbounded[0]} would get more conditions at a wall than its equation can meet. Add the square of its "
                "highest derivative to the density: of its gradient at least, if a wall term holds it."
            )
        self._vary(by_parts(densities[0], unbounded), by_parts(densities[1], unbounded), may_rewrite=False)
        logger.info("Between walls the density is read as %s.", notation(self._written))

    def _equations(self, references: list[float]) -> tuple[list[Sides], list[Expression]]:
        """The two sides for each field, without constraints, and its δE/δu in terms of the problem's variables."""
        mobility, walls, linear, rest = self._mobility, self._walls, [], []
        for i, (field, parts) in enumerate(self._variations.items()):
            moves = not mobility.infinite[i]
            left, right = parts.linear.inside + walls.taus(field, parts.linear, parts.rest, moves), parts.rest.inside
            if walls.sides and moves and (mobility.conserved[i] or mobility.varies(i)):
                left, right = walls.potential(field, left, right), 0
            linear.append(left)
            rest.append(right)
        equations = []
        for i, (field, parts) in enumerate(self._variations.items()):
            if mobility.infinite[i]:
                at_walls = None if walls.fixes(field) else [*parts.sum.at_walls.values()]
                equations.append(equilibrium_sides(field, linear[i], rest[i], mobility.conserved[i], at_walls))
                continue
            left, right = mobility.sides(i, linear, rest, references[i])
            if walls.sides and mobility.conserved[i]:
                left += walls.seal(field, mobility.sides(i, linear, rest, references[i], walls.sides[0]))
            equations.append((d3.dt(field) + left, right))
        return equations, [x + y for x, y in zip(linear, rest)]

    def _inside(self, references: list[float]) -> list[Sides]:
        """The equations between the walls, without taus."""
        linear, rest = ([self.variation(x, part) for x in self.fields] for part in _PARTS)
        sides = [self._mobility.sides(i, linear, rest, x) for i, x in enumerate(references)]
        return [
            (linear[i], -rest[i]) if self._mobility.infinite[i] else (d3.dt(field) + left, right)
            for i, (field, (left, right)) in enumerate(zip(self.fields, sides))
        ]

    def _describe(self, equations: list[Sides]) -> str:
        """Collective, because it builds expressions."""
        notes = []
        for field, still, conserved in zip(self.fields, self._mobility.infinite, self._mobility.conserved):
            linear, rest = self._variations[field]
            notes += self._walls.conditions(field, linear, rest, not still, conserved)
        # Show the multipliers by name, because their full expressions would make the equations unreadable.
        if self._lagrange:
            names = {f"lambda{n}": x for n, x in enumerate(self._lagrange.constraints, start=1)}
            forces = self._lagrange.forces([self.fields[0].dist.Field(name=name) for name in names])
            equations = [(left, right + force) for (left, right), force in zip(equations, forces)]
            notes += [f"{name} keeps {notation(x)} fixed" for name, x in names.items()]
        return "\n".join([*(f"{notation(left)} = {notation(right)}" for left, right in equations), *notes])

    def __str__(self) -> str:
        return self._text

    @deep_recursion()
    def variation(self, field: Field, part: Literal["linear", "nonlinear"] | None = None) -> Expression:
        """δE/δfield as a Dedalus expression, for an equation of your own or for output.

        Parameters
        ----------
        field : Field
            One of the flow's fields, or any other field in the energy, such as a temperature.
        part : {"linear", "nonlinear"}, optional
            Only the part that can stand on the left side of an equation, or only the rest. The two add up to the whole.

        Returns
        -------
        Dedalus expression or number
            A part that vanishes is the number 0. The constraints and the terms at walls are not in it.

        Examples
        --------
        >>> x = d3.Coordinate("x")
        >>> dist = d3.Distributor(x, dtype=np.float64)
        >>> u = dist.Field(name="u", bases=d3.RealFourier(x, 8, bounds=(0, 2 * np.pi)))
        >>> flow = etd.GradientFlow(u, quadratic=d3.Differentiate(u, x) ** 2 / 2, nonlinear=u**4 / 4)
        >>> problem = d3.IVP([u])
        >>> _ = problem.add_equation((d3.dt(u) + flow.variation(u, "linear"), -flow.variation(u, "nonlinear")))
        """
        if part not in (*_PARTS, None):
            raise ValueError(f'part must be "linear", "nonlinear" or None, not {part!r}.')
        if not any(field is x for x in self._variations):
            if not any(field is x for x in fields_in([self._written])):
                raise ValueError(f"field must be one of the fields in the energy, not {field!r}.")
            if not share_bases([field, *self.fields]):
                raise ValueError(f"{field} must be on the same bases as the flow's fields to be varied.")
            (whole,) = variations(self._density, [field], dict.fromkeys(self._walls.sides, 0))
            check_variation(self._written, [whole], [field])
            self._variations[field] = _Parts(Variation(0, {}), Variation(without_stray_truncations(whole.inside), {}))
        linear, rest = (x.inside for x in self._variations[field])
        return linear + rest if part is None else linear if part == "linear" else rest

    def metric(self) -> Metric:
        """The norm that `ModifiedEnergy` measures changes in. It exists only if every mobility is a number."""
        if self._mobility.expressions or self._mobility.coupled or any(self._mobility.infinite):
            raise UnsupportedProblemError(
                "The modified energy needs a constant mobility, one finite number for each field. Use "
                "Adaptive(energy=...) instead."
            )
        if self._lagrange or self._walls.sides:
            raise UnsupportedProblemError(
                "There is no modified energy with constraints, or on a wall axis. Use Adaptive(energy=...) instead."
            )
        return Metric([row[i] for i, row in enumerate(self._mobility.rows)], self._mobility.conserved)


def _validate(fields: list[Field], quadratic: Expression, nonlinear: Expression) -> None:
    for field in fields:
        require_known_domain(field)
    if not fields or len(set(fields)) < len(fields) or not share_bases(fields):
        raise ValueError("fields must be one or more distinct fields on the same bases.")
    for name, density in (("quadratic", quadratic), ("nonlinear", nonlinear)):
        if not is_expression(density):
            require_number(name, density)
        elif tensor_rank(density):
            raise ValueError(
                f"{name} must be a scalar density, not {notation(density)}. For |∇u|² write grad(u)@grad(u)."
            )
    if term := term_that_is_not_quadratic(standard_form(quadratic), fields):
        raise UnsupportedProblemError(
            f"The term {term} in quadratic is not quadratic in the fields. Move it to nonlinear."
        )
    read = set(fields_in([quadratic, nonlinear]))
    if missing := [str(x) for x in fields if x not in read]:
        raise ValueError(f"The energy does not depend on {', '.join(missing)}. Check quadratic and nonlinear.")


def _variations(quadratic: Expression, nonlinear: Expression, fields: list[Field], walls: Walls) -> list[_Parts]:
    densities = {side: standard_form(x) for side, x in walls.densities.items()}
    results = []
    for first, second in zip(
        variations(quadratic, fields, dict.fromkeys(densities, 0)), variations(nonlinear, fields, densities)
    ):
        linear, conjugated = split_by_conjugation(first.inside, fields)
        split = {place: split_by_conjugation(x, fields) for place, x in first.at_walls.items()}
        left, right = ({place: x[n] for place, x in split.items() if not is_zero(x[n])} for n in (0, 1))
        at_walls = {place: without_stray_truncations(x) for place, x in second.at_walls.items()}
        rest = Variation(without_stray_truncations(second.inside), at_walls)
        results.append(_Parts(Variation(linear, left), Variation(conjugated, right).plus(rest)))
    return results
