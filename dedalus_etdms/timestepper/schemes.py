"""The schemes that `problem.build_solver` takes."""

from __future__ import annotations

from collections.abc import Callable

from ..adapter.solver.connection import register_scheme
from ..adapter.types import Solver
from ..errors import UnsupportedProblemError, logger, require_integer, require_order
from ..stepping.control.error_control import controller_for_parts
from ..stepping.control.subdivision import ImplicitSteps
from ..stepping.equation import Equation
from ..stepping.methods import Method, Multistep, RungeKutta
from ..stepping.tolerance import Tolerance
from .regularization import DupontDouglas
from .timestepper import Scheme, Timestepper

_HIGHEST_USEFUL_ORDER = 9
_RUNGE_KUTTA_ORDERS = (2, 3, 4)
#: The tolerance inside an implicit step that is subdivided. The parts are short, so they are mostly far more accurate.
_RTOL_OF_PARTS = 1e-5
STAYS_EXPLICIT = (
    "The right side calls a function of yours, which may be random or have side effects, so all steps stay explicit. "
    "Write it with Dedalus's operators and NumPy's functions to allow implicit steps."
)


class ETDMS:
    """The variable-step exponential multistep scheme of any order.

    Parameters
    ----------
    order : int
        The order of accuracy, which is also the number of values of the right side that a step interpolates.
        At most 100.
    regularization : DupontDouglas, optional
        The term that makes a gradient flow energy stable at any step size.
    compile : bool
        Whether to compile the right side where that is possible. False uses Dedalus's own evaluator.
    implicit : bool
        Whether every step is solved with the implicit corrector, which is stable at long steps when the right side is
        stiff. A step then costs several evaluations. It does not go with regularization.

    Examples
    --------
    >>> model = etd.models.NSS(shape=(8, 8))
    >>> solver = model.problem.build_solver(etd.ETDMS(2, regularization=model.regularization()))
    >>> solver.step(10)
    """

    def __init__(
        self, order: int, *, regularization: DupontDouglas | None = None, compile: bool = True, implicit: bool = False
    ) -> None:
        self.order = require_order("order", order)
        if regularization is not None:
            if not isinstance(regularization, DupontDouglas):
                raise ValueError(f"regularization must be a DupontDouglas or None, not {regularization!r}.")
            regularization.coefficient(order)
        _require_flags(compile=compile, implicit=implicit)
        if implicit and regularization:
            raise ValueError(
                "implicit=True does not go with regularization, whose energy theorem is for explicit steps. Leave one "
                "out. Adaptive(energy=...) keeps the energy of implicit steps from rising."
            )
        if order > _HIGHEST_USEFUL_ORDER:
            logger.warning(
                "Order %d is stable only at steps for which order %d is exact already.", order, _HIGHEST_USEFUL_ORDER
            )
        self.regularization, self.compile, self.implicit = regularization, bool(compile), bool(implicit)

    def __call__(self, solver: Solver) -> Timestepper:
        method = _implicit_steps if self.implicit else Multistep
        return Timestepper(solver, Scheme("ETD-MS", self.order, method, self.regularization, self.compile))


class ETDRK:
    """The exponential Runge-Kutta scheme of order 2, 3 or 4, with options.

    Parameters
    ----------
    order : int
        The order of accuracy. `ETDRK(4)` is the same scheme as `ETDRK4`.
    compile : bool
        Whether to compile the right side where that is possible. False uses Dedalus's own evaluator.

    Examples
    --------
    >>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDRK(4, compile=False))
    >>> solver.step(0.01)
    """

    def __init__(self, order: int, *, compile: bool = True) -> None:
        self.order = require_integer("order", order, 1)
        if self.order not in _RUNGE_KUTTA_ORDERS:
            raise ValueError(f"order must be 2, 3 or 4, not {order}. ETDMS(order) has the other orders.")
        _require_flags(compile=compile)
        self.compile = bool(compile)

    def __call__(self, solver: Solver) -> Timestepper:
        return Timestepper(solver, Scheme("ETD-RK", self.order, RungeKutta, compile=self.compile))


def _require_flags(**flags: bool) -> None:
    for name, flag in flags.items():
        if flag not in (True, False):
            raise ValueError(f"{name} must be True or False, not {flag!r}.")


def _implicit_steps(equation: Equation, order: int) -> Method:
    if equation.right_side.volatile:
        equation.ranks.warn(STAYS_EXPLICIT)
        return Multistep(equation, order)
    tolerance = Tolerance(equation, _RTOL_OF_PARTS, [None] * len(equation.variables))
    return ImplicitSteps(equation, order, controller_for_parts(tolerance))


_DOCSTRING = """{summary}

Parameters
----------
solver : InitialValueSolver
    Dedalus passes this. Give the class itself, or its name, to `problem.build_solver`.
{options}
Examples
--------
>>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.{name})
>>> solver.step(0.01)
"""
_MULTISTEP = "The exponential multistep scheme of order {order}, without regularization."
_RUNGE_KUTTA = """The exponential Runge-Kutta scheme of order {order}, for waves and advection.

It evaluates the right side several times in a step, and is stable at about the step of Dedalus's own schemes."""
_NO_REGULARIZATION = """regularization : None
    Anything else is refused: the energy theorem is for multistep schemes.
"""


def _register(
    name: str, order: int, initialize: Callable[..., None], summary: str, options: str = ""
) -> type[Timestepper]:
    docstring = _DOCSTRING.format(summary=summary, options=options, name=name)
    members = {"__init__": initialize, "__doc__": docstring, "__module__": __name__, "order": order}
    return register_scheme(type(name, (Timestepper,), members))


def _multistep(order: int) -> type[Timestepper]:
    def initialize(self: Timestepper, solver: Solver) -> None:
        Timestepper.__init__(self, solver, Scheme("ETD-MS", order, Multistep))

    return _register(f"ETDMS{order}", order, initialize, _MULTISTEP.format(order=order))


def _runge_kutta(order: int) -> type[Timestepper]:
    def initialize(self: Timestepper, solver: Solver | None = None, *, regularization: None = None) -> None:
        if regularization is not None:
            raise UnsupportedProblemError(
                f"ETDRK{order} takes no regularization, because the energy theorem and its constants hold for multistep "
                f"schemes only. Use ETDMS({order}, regularization=...), or Adaptive(energy=...) with this scheme."
            )
        if solver is None:
            raise ValueError(f"Give the class itself to Dedalus, as in build_solver(etd.ETDRK{order}).")
        Timestepper.__init__(self, solver, Scheme("ETD-RK", order, RungeKutta))

    return _register(f"ETDRK{order}", order, initialize, _RUNGE_KUTTA.format(order=order), _NO_REGULARIZATION)


ETDMS1, ETDMS2, ETDMS3, ETDMS4, ETDMS5, ETDMS6 = map(_multistep, range(1, 7))
ETDRK2, ETDRK3, ETDRK4 = map(_runge_kutta, _RUNGE_KUTTA_ORDERS)
