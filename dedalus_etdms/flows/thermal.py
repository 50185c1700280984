"""The noise that a temperature requires."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

from ..adapter.symbolic.notation import notation
from ..adapter.symbolic.trees import is_expression
from ..adapter.types import Expression, Field
from ..errors import UnsupportedProblemError, require_integer, require_number, require_positive


class _TakesNoise(Protocol):
    """A timestepper."""

    def add_noise(
        self, name: str, field: Field, amplitude: float, conserved: bool, spectrum: None, seed: int
    ) -> object: ...


def thermal_equipment(
    fields: list[Field], mobilities: list[Expression | float], conserved: list[bool], temperature: float, seed: int
) -> dict[str, Callable[..., None]]:
    """The entry for the problem's `equipment`, if there is any noise."""
    seed, temperature = require_integer("seed", seed, 0), require_number("temperature", temperature, 0)
    if not temperature:
        return {}
    for mobility in filter(is_expression, mobilities):
        raise UnsupportedProblemError(
            f"temperature needs a mobility that is a number, not {notation(mobility)}. With a mobility that depends on "
            "the fields or on the position, the noise is not additive and white."
        )
    # The fluctuation-dissipation theorem gives this amplitude.
    amplitudes = [math.sqrt(2 * require_positive("mobility", mobility) * temperature) for mobility in mobilities]

    def equip(timestepper: _TakesNoise) -> None:
        for field, amplitude, kind in zip(fields, amplitudes, conserved):
            timestepper.add_noise("temperature", field, amplitude, kind, None, seed)

    return {"temperature": equip}
