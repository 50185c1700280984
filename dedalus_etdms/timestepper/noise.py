"""Additive white noise, as users state it."""

from __future__ import annotations

from ..adapter.solver.noise import Spectrum
from ..adapter.symbolic.problems import varies_in_space
from ..adapter.types import Field, Solver
from ..errors import require_integer, require_number
from .timestepper import timestepper_of


class WhiteNoise:
    """Adds amplitude × ξ to ∂field/∂t, where ⟨ξ(x, t) ξ(x′, t′)⟩ = δ(x − x′) δ(t − t′), from the next step on.

    The noise passes through the left side exactly, at any step. The right side is then rough in time, so a multistep
    scheme falls back to order 2. You choose the steps.

    Parameters
    ----------
    solver : InitialValueSolver
        On a periodic or no-flux box, with an explicit scheme of this package that is not regularized.
    field : Field
        A variable with a time derivative. Each component gets a noise of its own, and so do real and imaginary parts.
    amplitude : float
        It depends on neither the grid nor the step. A mobility m at the temperature T needs √(2mT).
    conserved : bool
        Whether to add the divergence of a vector of such noises, which leaves the field's integral as it is.
    spectrum : function, optional
        Takes an array of wavenumbers for each coordinate, and gives a real, even factor for the amplitude of each mode.
    seed : int
        One seed gives one path, on any number of ranks. The noises of one solver are independent, even with equal seeds.

    Attributes
    ----------
    amplitude : float
        It may be set between steps.

    Raises
    ------
    UnsupportedProblemError
        With a controller, a regularization, implicit steps, other bases, or a left side that couples modes.

    Examples
    --------
    >>> model = etd.models.AllenCahn(shape=(16,), noise=0)
    >>> solver = model.problem.build_solver(etd.ETDMS2)
    >>> noise = etd.WhiteNoise(solver, model.u, amplitude=0.1, seed=3)
    >>> solver.step(0.01)
    >>> bool(model.u["g"].std() > 0)
    True
    """

    def __init__(
        self,
        solver: Solver,
        field: Field,
        *,
        amplitude: float,
        conserved: bool = False,
        spectrum: Spectrum | None = None,
        seed: int = 0,
    ) -> None:
        timestepper = timestepper_of(solver, "WhiteNoise")
        if conserved not in (True, False):
            raise ValueError(f"conserved must be True or False, not {conserved!r}.")
        if spectrum is not None and not callable(spectrum):
            raise ValueError(f"spectrum must be a function of the wavenumbers, or None, not {spectrum!r}.")
        amplitude, seed = require_number("amplitude", amplitude, 0), require_integer("seed", seed, 0)
        if not any(field is variable for variable in solver.state):
            names = ", ".join(map(str, solver.state))
            raise ValueError(f"field must be one of the solver's variables, {names}, not {field!r}.")
        if not timestepper.adapter.differential[solver.state.index(field)]:
            raise ValueError(f"WhiteNoise is added to a time derivative, and no equation has that of {field}.")
        if conserved and not varies_in_space(field):
            raise ValueError(f"{field} has no bases, so conserved noise would be zero. Leave conserved out.")
        self._source = timestepper.add_noise("WhiteNoise", [field], amplitude, conserved, spectrum, seed)

    @property
    def amplitude(self) -> float:
        return self._source.amplitude

    @amplitude.setter
    def amplitude(self, value: float) -> None:
        self._source.amplitude = require_number("amplitude", value, 0)
