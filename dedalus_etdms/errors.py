"""The ways in which a run can fail, and the checks of arguments."""

from __future__ import annotations

import logging
import math
from numbers import Integral, Real
from typing import Any

logger = logging.getLogger("dedalus_etdms")


class UnsupportedProblemError(ValueError, NotImplementedError):
    """The problem, or the options chosen for it, cannot be stepped correctly."""


class NonFiniteStateError(FloatingPointError, RuntimeError):
    """A step produced NaN or infinity. The fields still hold the last good state."""


class StepSizeError(RuntimeError):
    """No step that the clock can resolve meets a controller's demands. The fields hold the last accepted state."""


class EnergyRiseError(StepSizeError):
    """The energy given to a controller rises however small the step."""


class FileFormatError(ValueError, OSError):
    """A checkpoint or history file is damaged, too new, or belongs to another problem. Nothing was changed."""


def require_integer(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int, or raise a ValueError that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def require_number(name: str, value: Any, minimum: float = -math.inf, *, infinite: bool = False) -> float:
    """Return `value` as a float of at least `minimum`, or raise a ValueError that names it."""
    if not _is_number(value, infinite) or value < minimum:
        bound = f" of at least {minimum:g}" if minimum > -math.inf else ""
        raise ValueError(f"{name} must be a {'' if infinite else 'finite '}number{bound}, not {value!r}.")
    return float(value)


def require_positive(name: str, value: Any, *, infinite: bool = False) -> float:
    """Return `value` as a positive float, or raise a ValueError that names it."""
    if not _is_number(value, infinite) or value <= 0:
        raise ValueError(f"{name} must be a positive {'' if infinite else 'finite '}number, not {value!r}.")
    return float(value)


def one_for_each(name: str, value: Any, fields: list[Any]) -> list[Any]:
    """Spread one value over the fields, or check that a list has one for each."""
    if not isinstance(value, list | tuple):
        return [value] * len(fields)
    if len(value) != len(fields):
        raise ValueError(f"{name} lists {len(value)} values, but there are {len(fields)} fields.")
    return list(value)


def _is_number(value: Any, infinite: bool) -> bool:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return math.isfinite(value) or (infinite and math.isinf(value))
