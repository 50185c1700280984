"""What a flow does at the walls of a polynomial axis.

This is Galerkin's method. Each boundary term that integration by parts leaves in δE is a tau, which acts on the field
through the polynomial that stands for a delta function at the wall. So the discrete flow is exactly the gradient flow of
the discrete energy: it conserves mass, and has no spurious modes. As the polynomials resolve the solution, the taus of the
natural conditions tend to 0.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import TypeAlias, TypeVar

import dedalus.public as d3

from ..adapter.operators.boxes import set_values
from ..adapter.symbolic.notation import notation
from ..adapter.symbolic.orders import order_across
from ..adapter.symbolic.problems import tensor_rank
from ..adapter.symbolic.sides import Side, sides_of, without_positions
from ..adapter.symbolic.trees import fields_in, is_expression, is_zero
from ..adapter.symbolic.variation import Variation
from ..adapter.types import Expression, Field
from ..errors import require_number, require_positive
from .box import Values

#: The left and the right side.
Sides: TypeAlias = tuple[Expression, Expression]
WallValues: TypeAlias = Mapping[str, Mapping[Field, "Values | Expression"]]
_Entry = TypeVar("_Entry")


class Walls:
    """The user's wall terms, by side. A closed domain has no sides. Collective."""

    def __init__(
        self,
        fields: list[Field],
        energy: Mapping[str, Expression | float] | None,
        values: WallValues | None,
        mobility: Mapping[str, float] | None,
    ) -> None:
        self._fields, self.sides = fields, sides_of(fields[0])
        self.densities = dict.fromkeys(self.sides, 0) | self._by_side("wall_energy", energy)
        for side, density in self.densities.items():
            if not is_expression(density):
                require_number(f"wall_energy[{side.name!r}]", density)
            elif tensor_rank(density):
                raise ValueError(f"wall_energy[{side.name!r}] must be a scalar density, not {notation(density)}.")
        self._mobilities = {
            side: require_positive(f"wall_mobility[{side.name!r}]", number)
            for side, number in self._by_side("wall_mobility", mobility).items()
            if not (isinstance(number, float) and number == math.inf)
        }
        self._values: dict[Field, dict[Side, Expression]] = {field: {} for field in fields}
        for side, fixed in self._by_side("wall_values", values).items():
            if not isinstance(fixed, Mapping) or not all(field in self._values for field in fixed):
                raise ValueError(
                    f"wall_values[{side.name!r}] must be a dict from fields of the flow to their values, as in {{u: 1}}."
                )
            for field, value in fixed.items():
                self._values[field][side] = self._value(side, field, value)
        #: The taus and the chemical potentials that have been made so far, each with its equation.
        self.added: dict[Field, Sides] = {}

    def _by_side(self, name: str, given: Mapping[str, _Entry] | None) -> dict[Side, _Entry]:
        known = {side.name: side for side in self.sides}
        if given is None:
            return {}
        if not isinstance(given, Mapping):
            raise ValueError(f'{name} must be a dict by side, such as {{"y-": ...}}.')
        for key in given:
            if key not in known:
                sides = f"Its walls are {' and '.join(map(repr, known))}" if known else "It has none"
                raise ValueError(
                    f"{name} names {key!r}, which is no wall of this domain. {sides}. Walls are the ends of the axis of "
                    'a Box that has boundary="wall".'
                )
        return {known[key]: entry for key, entry in given.items()}

    def _value(self, side: Side, field: Field, value: Expression) -> Expression:
        """Of any of the `WallValues`."""
        if is_expression(value):
            if value.tensorsig != field.tensorsig or set(fields_in([value])) & set(self._fields):
                raise ValueError(
                    f"The value of {field} at {side.name} must have its rank, and not hold the flow's fields."
                )
            return side.at(value)
        if isinstance(value, int | float) and not field.tensorsig:
            return require_number(f"The value of {field} at {side.name}", value)
        held = side.new_field(f"{field}_at_{side.name}", field)
        set_values(held, _along(value, field.dist.get_axis(side.coord), field.dist.dim, side.position))
        return held

    def energy_density(self) -> Expression:
        """What adds the walls' energy to an integral over the box."""
        return sum(side.as_density(side.at(x)) for side, x in self.densities.items() if not is_zero(x))

    def fixes(self, field: Field) -> bool:
        return bool(self._values[field])

    def _places(self, field: Field, *parts: Variation) -> list[tuple[Side, int]]:
        """Where the field has a condition, and on which derivative."""
        places = {place for part in parts for place in part.at_walls} | {(side, 0) for side in self._values[field]}
        return sorted(places, key=lambda place: (place[0].sign, place[1]))

    def is_overdetermined(self, field: Field, linear: Variation, rest: Variation) -> bool:
        """Each condition at a wall needs two derivatives in the equation. Without them the energy has no minimum."""
        return any(
            max(order_across(part.inside, field, side) for part in (linear, rest)) < 2 * (order + 1)
            for side, order in self._places(field, linear, rest)
        )

    def _friction(self, field: Field, side: Side, order: int, moves: bool) -> Expression:
        relaxes = moves and not order and side in self._mobilities
        return d3.dt(side.at(field)) / self._mobilities[side] if relaxes else 0

    def taus(self, field: Field, linear: Variation, rest: Variation, moves: bool) -> Expression:
        """The walls' part of δE/δfield. This adds the taus in it, with their conditions."""
        terms, places = [], self._places(field, linear, rest)
        for order in sorted({order for _, order in places}):
            conditions = {}
            for side in (side for side, own in places if own == order):
                left, right = (part.at_walls.get((side, order), 0) for part in (linear, rest))
                conditions[side] = -left - self._friction(field, side, order, moves), right
            fixed = {} if order else {side: (side.at(field), x) for side, x in self._values[field].items()}
            terms.append(self._add_taus(f"tau{order}_{field}", field, order, conditions, fixed))
        return sum(terms)

    def _add_taus(
        self, name: str, field: Field, order: int, conditions: dict[Side, Sides], fixed: dict[Side, Sides]
    ) -> Expression:
        """At each side, τ + left = right, unless another equation is `fixed`. Returns Σ τδ.

        The variables are the mean and half the difference of the two walls' τ, which keeps even and odd modes apart.
        """
        last, signs = [*conditions][-1], {"_mean": 1, "_difference": -1} if len(conditions) > 1 else {"": 0}
        taus = {last.new_field(name + suffix, field): sign for suffix, sign in signs.items()}
        for variable, (side, (left, right)) in zip(taus, conditions.items()):
            own = sum(tau if side is last else sign * tau for tau, sign in taus.items())
            self.added[variable] = fixed.get(side) or (own + left, right)
        return sum(last.delta(order, tau, sign) for tau, sign in taus.items())

    def potential(self, field: Field, linear: Expression, rest: Expression) -> Field:
        """δE/δfield as a variable. An equation of higher order for the field alone would lose digits, and mass."""
        potential = field.dist.Field(name=f"mu_{field}", bases=field.domain.bases, tensorsig=field.tensorsig)
        self.added[potential] = potential - linear, rest
        return potential

    def seal(self, field: Field, flux: Sides) -> Expression:
        """The term for a left side that takes back what would flow in, given the two sides' fluxes along the axis."""
        left, right = flux
        inflows = {x: (x.sign * x.of_series(left), x.sign * x.of_series(right)) for x in self.sides}
        return self._add_taus(f"inflow_{field}", field, 0, inflows, {})

    def sealed(self, rate: Expression, flux: Expression) -> Expression:
        """The same without taus, for a rate that is the divergence of a flux."""
        return rate - sum(side.sign * side.delta(0, side.of_series(flux)) for side in self.sides if not is_zero(flux))

    def keeping_values(self, field: Field, change: Expression) -> Expression:
        """Nearly the same change, with the same integral, but none where the field is fixed."""
        return change - sum(side.spike(side.of_series(change)) for side in self._values[field] if not is_zero(change))

    def conditions(self, field: Field, linear: Variation, rest: Variation, moves: bool, conserved: bool) -> list[str]:
        """As they read without taus."""
        lines = []
        for side in self.sides:
            texts = []
            for order in (order for own, order in self._places(field, linear, rest) if own is side):
                if not order and side in self._values[field]:
                    texts.append(f"{field} = {notation(without_positions(self._values[field][side]))}")
                    continue
                left, right = (without_positions(part.at_walls.get((side, order), 0)) for part in (linear, rest))
                if not is_zero(self._friction(field, side, order, moves)):
                    left = d3.dt(field) / self._mobilities[side] + left
                texts.append(f"{notation(left)} = {notation(-right)}")
            lines += [f"at {side.name}: {x}" for x in (*texts, *[f"no flux of {field}"] * (conserved and moves))]
        return lines


def _along(values: Values, axis: int, dimension: int, position: float) -> Values:
    """A function may take the coordinates along the wall, or all of the box's."""
    if not inspect.isfunction(values):
        return values
    try:
        inspect.signature(values).bind(*range(dimension - 1))
    except TypeError:
        function: Callable[..., Values] = values
        return lambda *along: function(*along[:axis], position, *along[axis:])  # type: ignore[return-value]
    return values
