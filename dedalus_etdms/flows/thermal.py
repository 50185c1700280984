"""The noise that a temperature requires."""

from __future__ import annotations

from collections.abc import Callable

from ..adapter.types import Expression, Field
from ..errors import require_integer, require_number


def thermal_equipment(
    fields: list[Field], mobilities: list[Expression | float], conserved: list[bool], temperature: float, seed: int
) -> dict[str, Callable[..., None]]:
    """The entry for the problem's `equipment`, if there is any noise."""
    require_integer("seed", seed, 0)
    if require_number("temperature", temperature, 0):
        raise NotImplementedError
    return {}
