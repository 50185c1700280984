"""The schemes that `problem.build_solver` takes."""

from __future__ import annotations

from ...adapter.solver import register_scheme
from ...adapter.types import Solver
from ...errors import logger, require_integer
from .regularization import DupontDouglas
from .timestepper import Timestepper

_HIGHEST_USEFUL_ORDER = 9


class ETDMS:
    """The variable-step exponential multistep scheme of any order.

    Parameters
    ----------
    order : int
        The order of accuracy, which is also the number of values of the right side that a step interpolates.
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
        self.order = require_integer("order", order, 1)
        if regularization is not None:
            if not isinstance(regularization, DupontDouglas):
                raise ValueError(f"regularization must be a DupontDouglas or None, not {regularization!r}.")
            regularization.coefficient(order)
        for name, flag in (("compile", compile), ("implicit", implicit)):
            if flag not in (True, False):
                raise ValueError(f"{name} must be True or False, not {flag!r}.")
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
        return Timestepper(solver, self.order, self.regularization, self.compile, self.implicit)


_NAMED_DOCSTRING = """The exponential multistep scheme of order {order}, without regularization.

Parameters
----------
solver : InitialValueSolver
    Dedalus passes this. Give the class itself, or its name, to `problem.build_solver`.

Examples
--------
>>> solver = etd.models.NSS(shape=(8, 8)).problem.build_solver(etd.ETDMS{order})
>>> solver.step(0.01)
"""


def _named_scheme(order: int) -> type[Timestepper]:
    def initialize(self: Timestepper, solver: Solver) -> None:
        Timestepper.__init__(self, solver, order, None, True)

    members = {"__init__": initialize, "__doc__": _NAMED_DOCSTRING.format(order=order), "order": order}
    return register_scheme(type(f"ETDMS{order}", (Timestepper,), {**members, "__module__": __name__}))


ETDMS1, ETDMS2, ETDMS3, ETDMS4, ETDMS5, ETDMS6 = map(_named_scheme, range(1, 7))
