"""The ways in which a run can fail, and the checks of arguments."""

from __future__ import annotations

import logging
import math
from collections.abc import Sized
from numbers import Integral, Real
from typing import TypeVar

logger = logging.getLogger("dedalus_etdms")

_Value = TypeVar("_Value")

#: Far above any useful order. Beyond it the start-up takes minutes, and the interpolation weights overflow.
HIGHEST_ORDER = 100


class UnsupportedProblemError(ValueError, NotImplementedError):
    """The problem, or the options chosen for it, cannot be stepped correctly.

    The equations may be singular, an operator may be unfit to regularize with, or an energy may have no variation that
    `GradientFlow` can derive. The message says what to change.

    Examples
    --------
    >>> u = etd.models.AllenCahn(shape=(8,)).u
    >>> try:
    ...     etd.GradientFlow(u, quadratic=u**4, nonlinear=0)
    ... except etd.UnsupportedProblemError as error:
    ...     print(error)
    The term u**4 in quadratic is not quadratic in the fields. Move it to nonlinear.
    """


class NonFiniteStateError(FloatingPointError, RuntimeError):
    """A step produced NaN or infinity, or started from it. The fields still hold the state from before that step.

    Examples
    --------
    >>> model = etd.models.AllenCahn(shape=(8,), mean=10)
    >>> solver = model.problem.build_solver(etd.ETDMS1)
    >>> try:
    ...     for _ in range(20):
    ...         solver.step(1.0)  # Far too long for so large a state
    ... except etd.NonFiniteStateError:
    ...     print(np.isfinite(model.u["c"]).all())
    True
    """


class StepSizeError(RuntimeError):
    """The clock cannot resolve the step that was given, or any that meets a controller's demands.

    The fields hold the last accepted state.

    Examples
    --------
    The solution of u′ = u² with u(0) = 1 blows up at t = 1.

    >>> u = etd.models.AllenCahn(shape=(8,), mean=1, noise=0).u
    >>> problem = d3.IVP([u])
    >>> equation = problem.add_equation("dt(u) = u*u")
    >>> solver = problem.build_solver(etd.ETDMS4)
    >>> try:
    ...     etd.evolve(solver, etd.Adaptive(solver), stop_time=2, progress=False)
    ... except etd.StepSizeError:
    ...     print(f"stopped at t = {solver.sim_time:.1f}")
    stopped at t = 1.0
    """


class EnergyRiseError(StepSizeError):
    """The energy given to a controller rises however small the step.

    Usually the equation is not a gradient flow of that energy.

    Examples
    --------
    >>> model = etd.models.AllenCahn(shape=(8,), mean=0.5)
    >>> solver = model.problem.build_solver(etd.ETDMS2)
    >>> try:
    ...     etd.evolve(solver, etd.Adaptive(solver, energy=-model.energy), stop_time=1, progress=False)
    ... except etd.EnergyRiseError:
    ...     print("the energy has the wrong sign")
    the energy has the wrong sign
    """


class ConvergenceError(RuntimeError):
    """The search for an equilibrium, for growth rates or for a pass has failed. The fields are as they were.

    Examples
    --------
    >>> u = etd.Box((4,), 1).field("u")
    >>> problem = d3.IVP([u])
    >>> equation = problem.add_equation("dt(u) - lap(u) = 1 + u**2")
    >>> try:
    ...     etd.find_equilibrium(problem.build_solver(etd.ETDMS4))
    ... except etd.ConvergenceError:
    ...     print("there is none")
    there is none
    """


class FileFormatError(ValueError, OSError):
    """A checkpoint, history or settings file is damaged, too new, or belongs to another problem. Nothing was changed.

    Examples
    --------
    >>> np.savetxt("table.txt", [1, 2, 3])
    >>> try:
    ...     etd.read_history("table.txt")
    ... except etd.FileFormatError:
    ...     print("not a history file")
    not a history file
    """


def require_integer(name: str, value: object, minimum: int) -> int:
    """Return `value` as an int, or raise a ValueError that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def require_index(name: str, value: object, count: int) -> int:
    """Return `value` as an index into so many things, from either end, or raise a ValueError that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not -count <= int(value) < count:
        raise ValueError(f"{name} must be an integer from 0 to {count - 1}, or from the end, not {value!r}.")
    return int(value)


def require_order(name: str, value: object) -> int:
    """Return the order of a scheme as an int, or raise a ValueError that names it."""
    order = require_integer(name, value, 1)
    if order > HIGHEST_ORDER:
        raise ValueError(f"{name} must be at most {HIGHEST_ORDER}, not {order}. Orders from 2 to 6 suit most problems.")
    return order


def require_number(name: str, value: object, minimum: float = -math.inf, *, infinite: bool = False) -> float:
    """Return `value` as a float of at least `minimum`, or raise a ValueError that names it."""
    number = _as_number(value, infinite)
    if number is None or number < minimum:
        bound = f" of at least {minimum:g}" if minimum > -math.inf else ""
        raise ValueError(f"{name} must be a {'' if infinite else 'finite '}number{bound}, not {value!r}.")
    return number


def require_positive(name: str, value: object, *, infinite: bool = False) -> float:
    """Return `value` as a positive float, or raise a ValueError that names it."""
    number = _as_number(value, infinite)
    if number is None or number <= 0:
        raise ValueError(f"{name} must be a positive {'' if infinite else 'finite '}number, not {value!r}.")
    return number


def one_for_each(name: str, value: _Value | list[_Value] | tuple[_Value, ...], fields: Sized) -> list[_Value]:
    """Spread one value over the fields, or check that a list has one for each."""
    if not isinstance(value, list | tuple):
        return [value] * len(fields)
    if len(value) != len(fields):
        raise ValueError(f"{name} lists {len(value)} values, but there are {len(fields)} fields.")
    return list(value)


def _as_number(value: object, infinite: bool) -> float | None:
    """A real number or an array of no dimensions as a float. None for anything else, and for NaN."""
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        return None
    return float(value) if math.isfinite(value) or (infinite and math.isinf(value)) else None
