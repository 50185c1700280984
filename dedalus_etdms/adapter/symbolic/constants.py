"""The constants that can be added to a field, and whether an expression feels them."""

from __future__ import annotations

import numpy as np
from dedalus.core.basis import SphereBasis

from ...errors import UnsupportedProblemError
from ...parallel.ranks import Ranks
from ..operators.mirror import is_odd, walls_of
from ..types import Expression, Field
from .contractions import inner_product
from .problems import Miniature, set_dealiased_values, smooth_noise
from .trees import fields_in, is_zero, tensor_shape
from .variation import integral


def constant_parts(field: Field) -> list[Field]:
    """A unit tensor without bases for each component that has a mean. One that is odd about a wall has none."""
    units = []
    for index in np.ndindex(tensor_shape(field)):
        curved = index and isinstance(field.domain.bases[0], SphereBasis)
        if not (curved or any(is_odd(field, index, basis) for basis in walls_of(field))):
            units.append(field.dist.Field(name="e" + "".join("xyz"[i] for i in index), tensorsig=field.tensorsig))
            units[-1]["g"][index] = 1
    return units


def mean_along(unit: Field, expression: Expression, like: Field) -> Expression:
    """The mean of one component, times its unit tensor."""
    if isinstance(like.domain.bases[0], SphereBasis):
        raise UnsupportedProblemError(
            f"On the sphere the mean of {like}, whose mobility is infinite, must be fixed by quadratic. Add a term in "
            f"{like}**2 there, or state the equations as a d3.IVP."
        )
    if is_zero(expression):
        return 0
    if not unit.tensorsig:
        return integral(expression, like) / like.domain.volume
    return unit * (integral(inner_product(unit, expression), like) / like.domain.volume)


def response_to(unit: Field, field: Field, expression: Expression) -> float:
    """The relative change of an expression when the unit is added to the field, at random values of all. Collective."""
    shrink, ranks = Miniature(), Ranks(field.dist.comm_cart)
    small, moved = shrink(expression), shrink(field)
    for seed, other in enumerate(x for x in fields_in([small]) if x.domain.bases):
        set_dealiased_values(other, 0.5 + 0.1 * smooth_noise(other, seed))
    with np.errstate(all="ignore"):
        before = small.evaluate()["c"].copy()
        moved["g"] += 0.1 * unit.allgather_data("g")
        change = small.evaluate()["c"] - before
    return ranks.max(np.nan_to_num(abs(change), nan=1).max(initial=0)) / (ranks.largest_entry(before) or 1)
