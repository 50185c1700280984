"""The problem M X′ + L X = F(X) as the searches see it, with P = ρM + L as the preconditioner.

The rate ρ is about that at which F′ acts on smooth modes. Vectors are real, and scaled so that their length is a root
mean square in units of each variable's size. Directions never change what the flow conserves.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..adapter.solver.state_space import StateSpace
from ..errors import ConvergenceError
from ..numerics.krylov import Gmres, LinearMap, norm, orthonormalize
from ..propagators.resolvent import LeftSide, Resolvent
from ..rhs.tangents import CentralQuotient
from ..stepping.equation import Jacobian
from .call import Call

#: A variable counts as at least this part of the largest one. An algebraic one counts with this weight, because it follows.
_LEAST_SIZE, _ALGEBRAIC = 1e-3, 1e-3
#: ρ is this factor above any growth rate. It stays until it is this factor above its aim.
MARGIN = 3.0
_MOST_PRODUCTS = 3000


class Terrain:
    """Some `states` give the variables their sizes, and the first has the values to conserve. All is collective.

    `surveyed` makes one that is ready for use.
    """

    def __init__(self, call: Call, *states: np.ndarray) -> None:
        self.call, self.ranks, timestepper = call, call.timestepper.ranks, call.timestepper
        self._integrator, self._equation = timestepper.integrator, timestepper.integrator.equation
        self._adapter, self._evaluator, self._time = timestepper.adapter, timestepper.rhs.evaluator, call.time
        self.space = StateSpace(self._adapter)
        self._resolvent = functools.lru_cache(2)(functools.partial(self._factorize, timestepper.left_side()))
        self._values, self._product, self._nothing = (self._equation.zero_forcing() for _ in range(3))
        self._weights = self._equation.norm().weights()
        #: Covectors of the conserved integrals, and an orthonormal basis of all the directions that are forbidden.
        self._integrals = self._normals = np.zeros((0, self._weights.size))
        self.measure(self.sizes(*states))
        self.gmres = Gmres(self._weights.size + 1, self.ranks)
        self._projection = self._integrator.projection and self._integrator.projection.keeping(states[0], self._time)
        self._jacobian: Jacobian = lambda direction, out: None
        self._seeds = iter(range(2**31))
        self.fastest_rate = self.ranks.max(self._equation.propagator.typical_rate())
        #: ρ, and two bounds from below: the left side's, and the frequency of waves whose growth is wanted.
        self.rate, self.least_rate, self.frequency = self.fastest_rate or 1.0, 0.0, 0.0
        self._origin = self._consistent(self.space.cleaned(states[0]))
        if not self.norm(self.residual(self.origin)) < math.inf:
            raise ValueError(
                "The right side is not finite at the present fields. Give them values where it is defined."
            )
        squares = np.repeat(self._equation.spectrum().squared_wavenumbers, self._weights.size // max(states[0].size, 1))
        longest = self.ranks.min(np.min(squares, initial=math.inf, where=squares > 0))
        #: A random direction among the longest waves.
        self.smooth = self.random() * (squares <= 9 * longest)

    # Vectors

    def sizes(self, *states: np.ndarray) -> np.ndarray:
        """The largest root mean square of each variable in these states."""
        return self._equation.root_mean_squares(*states).max(axis=0)

    def measure(self, sizes: np.ndarray, trusted: np.ndarray | bool = False) -> None:
        """Scale the variables by these sizes. One that is about 0 gets the size of the largest, unless it is `trusted`.

        Vectors from before are then void.
        """
        evolves = np.array(self._equation.differential)
        self.largest = largest = sizes[evolves].max() or 1.0
        #: The evolving variables whose sizes may mean nothing.
        self.small = evolves & (sizes < _LEAST_SIZE * largest)
        bounded = np.where(sizes > _LEAST_SIZE**2 * largest, np.maximum(sizes, _LEAST_SIZE * largest), largest)
        #: The size by which each variable counts.
        self.yardsticks = sizes = np.where(trusted, sizes, bounded)
        factors = np.where(evolves, 1 / sizes, _ALGEBRAIC / np.maximum(sizes, largest))
        self._scales, self.evolves = np.sqrt(self._weights) * self.by_entry(factors), self.by_entry(evolves)
        self._units = 1 / self._scales

    def by_entry(self, by_variable: np.ndarray) -> np.ndarray:
        """Each variable's value, repeated for all its entries in a vector."""
        reals = np.dtype(self._equation.dtype).itemsize // 8
        return np.repeat(by_variable, [reals * (x.place.stop - x.place.start) for x in self._equation.variables])

    def vector(self, state: np.ndarray) -> np.ndarray:
        return state.view(float) * self._scales

    def state(self, vector: np.ndarray) -> np.ndarray:
        return (vector * self._units).view(self._equation.dtype)

    def norm(self, vector: np.ndarray) -> float:
        return norm(vector, self.ranks)

    def length(self, vector: np.ndarray) -> float:
        """The norm without the algebraic variables, which may jump however short a step is."""
        return norm(self.evolves * vector, self.ranks)

    def dot(self, rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.ranks.sum(np.atleast_1d(rows @ vector))

    def size(self, point: np.ndarray) -> float:
        """What a residual or a step at this point is compared with."""
        return max(1.0, self.norm(point))

    def root_mean_square(self, state: np.ndarray) -> float:
        """Of the evolving variables together, in the user's units."""
        return float(np.linalg.norm(self._equation.root_mean_squares(state)[0, self._equation.differential]))

    def cleaned(self, vector: np.ndarray) -> np.ndarray:
        return self.vector(self.space.cleaned(self.state(vector)))

    def allowed(self, direction: np.ndarray) -> np.ndarray:
        """Without the part that would change something that is conserved."""
        return direction - self.dot(self._normals, direction) @ self._normals if len(self._normals) else direction

    def random(self) -> np.ndarray:
        """A new direction at each call, which meets the left side's algebraic equations."""
        noise = self.space.random(next(self._seeds)).view(float)
        return self.respond(None, self.rate * np.sqrt(self._weights) * noise)

    def notice_parameters(self) -> None:
        """Take over their present values."""
        self._evaluator.parameters.changed()
        if self._projection:
            self._projection.invariants.have_changed()

    # Points

    @property
    def origin(self) -> np.ndarray:
        """The first state, once it meets the algebraic equations."""
        return self.vector(self._origin)

    def _consistent(self, state: np.ndarray) -> np.ndarray:
        self._integrator.get_ready()
        self._integrator.make_consistent(state, self._time)
        return state

    def admitted(self, state: np.ndarray) -> np.ndarray:
        """A point near any state that meets the algebraic equations, and has the conserved values."""
        normals = self._orthonormal(self._integrals)
        point = self.vector(self.space.cleaned(state))
        point -= self.dot(normals, point - self.origin) @ normals
        return self.constrained(self.vector(self._consistent(self.state(point))))

    def constrained(self, point: np.ndarray) -> np.ndarray:
        """Back on a flow's constraints after a step along them. If that fails, it is not finite."""
        if self._projection is None:
            return point
        state = self.state(point)
        return self.vector(state) if self._projection.move(state, self._time) else np.nan * point

    def residual(self, point: np.ndarray) -> np.ndarray:
        """P⁻¹(F − L X), which is the change in a semi-implicit Euler step of the size 1/ρ."""
        self.call.check_in()
        self._evaluator.evaluate(state := self.state(point), self._time, self._values)
        return self.vector(self._resolvent(self.rate)(self._values, self.rate * state)) - point

    # Directions

    def linearize(self, point: np.ndarray, constrained: bool = True) -> None:
        """From now on F′ and the allowed directions are those at this point. A flow's constraints may be left out."""
        state, evaluator = self.state(point), self._evaluator
        evaluate = lambda near, out: evaluator.evaluate(near, self._time, out)
        self._jacobian = evaluator.linearize(state, self._time, build=True) or CentralQuotient(
            self._adapter, evaluate, state
        )
        covectors = self._integrals
        if self._projection and constrained:
            gradients = self._projection.invariants.gradients(state, self._time)
            covectors = np.vstack([covectors, gradients.view(float) * self._weights])
        self._normals = self._orthonormal(covectors)

    def _orthonormal(self, covectors: np.ndarray) -> np.ndarray:
        rows = covectors * self._units
        for index, row in enumerate(rows):
            orthonormalize(rows[:index], row, self.ranks, index)
        return rows

    def _factorize(self, left_side: LeftSide, shift: float) -> Resolvent:
        with self.ranks.sharing_errors():
            resolvent = left_side.resolvent(shift)
        return resolvent

    def respond(self, direction: np.ndarray | None, inertia: np.ndarray, shift: float | None = None) -> np.ndarray:
        """The allowed part of P⁻¹(F′ direction + M inertia). P may have another shift than ρ."""
        if direction is not None:
            self._jacobian(self.state(direction), self._product)
        values = self._nothing if direction is None else self._product
        return self.allowed(self.vector(self._resolvent(shift or self.rate)(values, self.state(inertia))))

    def operator(self, drag: Callable[[np.ndarray], np.ndarray | float], shift: float | None = None) -> LinearMap:
        """v ↦ P⁻¹(M drag(v) + (L − F′) v)."""
        rate = shift or self.rate

        def multiply(direction: np.ndarray, out: np.ndarray) -> None:
            np.subtract(direction, self.respond(direction, rate * direction - drag(direction), rate), out=out)

        return multiply

    def solve(self, multiply: LinearMap, right_side: np.ndarray, reduction: float) -> np.ndarray | None:
        """The solution, once GMRES has reduced the residual to this part. None if it cannot."""
        self.call.check_in()
        solved = self.gmres.solve(multiply, right_side, 0, reduction * self.norm(right_side), _MOST_PRODUCTS, 1.0)
        return solved.solution if solved.converged else None

    def implicit_step(self, direction: np.ndarray, accuracy: float, shift: float) -> np.ndarray:
        """Where a backward Euler step of the size 1/shift takes a disturbance."""
        multiply = self.operator(lambda vector: shift * vector, shift)
        if (result := self.solve(multiply, self.respond(None, shift * direction, shift), accuracy)) is None:
            raise ConvergenceError(
                "GMRES does not converge, because the left side is too unlike the whole linearized problem. Move more "
                "of the stiff linear terms to the left side."
            )
        return self.allowed(self.cleaned(result))

    # The rate ρ

    def adapt(self, growth: float = 0.0) -> None:
        """Renew ρ for the present F′, whose modes may grow up to this rate. Residuals from before are then void."""
        for _ in range(8):  # What is measured depends a little on ρ itself.
            first, image = self._action_on(self.respond(None, self.rate * self.smooth))
            # One variable may drive another far more strongly than it is driven in return. Only the product counts.
            rate = math.sqrt(first * min(first, self._action_on(image)[0]))
            aim = max(rate, self.least_rate, MARGIN * growth, self.frequency) or self.rate
            if not (aim > 1.5 * self.rate or aim * MARGIN < self.rate):
                return
            self.rate = aim

    def _action_on(self, direction: np.ndarray) -> tuple[float, np.ndarray]:
        """The rate at which F′ acts on it, and its image."""
        image = self.respond(direction, 0 * direction)
        return self.length(image) / (self.length(self.respond(None, direction)) or 1), image

    # What is conserved

    def integrals(self) -> sparse.csr_matrix:
        """From a vector to this rank's share of the integral of each evolving component."""
        return self.space.integrals().multiply(self._units).tocsr()

    def conserve(self, combinations: np.ndarray) -> None:
        """From the next `linearize` on, keep these combinations of the rows of `integrals`."""
        self._integrals = combinations * self._scales

    def conserved_values(self, point: np.ndarray) -> np.ndarray:
        """In units in which a difference can be compared with 1."""
        values = self.dot(self._orthonormal(self._integrals), point)
        if self._projection is None:
            return values
        return np.append(values, self.norm(self.constrained(point) - point))
