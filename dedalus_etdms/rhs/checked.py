"""The comparison of a compiled right side with Dedalus's evaluator, before it is trusted."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..adapter.lowering.region import Region
from ..adapter.solver.connection import SolverAdapter
from ..adapter.solver.evaluation import disturb, preserving
from ..adapter.solver.packing import Packing
from ..adapter.solver.watch import ParameterWatch
from ..adapter.symbolic.trees import fields_in, user_calls
from ..adapter.types import Expression, Field
from ..compiler.graph.recursion import deep_recursion
from ..errors import logger
from ..jit.kernels import CompilationError
from .base import Evaluator
from .stock import StockEvaluator

#: The largest relative difference from Dedalus that passes the check.
_AGREEMENT = 1e-9
#: The check also looks this far ahead in time. The problem's time scale is unknown, so they lie far apart.
_TIME_OFFSETS = (6.1e-7, 0.61, 613.0)
TOO_LARGE = "the expressions are too large to compile"

#: As `Evaluator.evaluate`.
Run = Callable[[np.ndarray, float, np.ndarray], None]


class CheckedEvaluator(Evaluator):
    """The first evaluation is compared with Dedalus's. If the two differ, Dedalus's evaluator is used from then on."""

    #: The fields that the plan's inputs depend on. The unit vectors inside Dedalus's curl are not among them.
    _supplied_fields: list[Field]
    #: The subtrees that the compiler does not know.
    _left_to_dedalus: list[Expression]

    def __init__(self, adapter: SolverAdapter, box: Region, scalars: list[Expression], with_equations: bool) -> None:
        super().__init__(adapter, scalars, with_equations)
        # The check waits for the first evaluation, because the user may set the parameters until then.
        self._evaluate: Run = self._check_then_evaluate
        self._box, self._is_trusted = box, False

    def evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        self.evaluations += 1
        self._evaluate(state, time, out)

    @abstractmethod
    def _runner(self, parameters: ParameterWatch) -> Run:
        """The plan, with the parameters as this watch sees them."""

    @abstractmethod
    def _carried(self, packing: Packing, vector: np.ndarray) -> np.ndarray:
        """A state or a right side, without the modes that no transform carries."""

    @abstractmethod
    def _prepare(self, state: np.ndarray) -> str:
        """Compile the kernels. Returns why the plan cannot run, or an empty text. Collective."""

    def _compiled(self, prepare: Callable[[], None]) -> str:
        """Call a function that compiles kernels. Returns why that failed on some rank, or an empty text."""
        reason = ""
        try:
            with deep_recursion():  # Numba recurses over the kernels that it compiles.
                prepare()
        except CompilationError as error:
            reason = f"Numba could not compile a kernel ({error})"
        except RecursionError:
            reason = TOO_LARGE
        return max(self.adapter.ranks.comm.allgather(reason))

    def _describe(self, name: str, transforms: int) -> None:
        self.description = f"{name} with {transforms} transforms"
        if self._left_to_dedalus:
            self.description += f" (Dedalus's evaluator does {', '.join(map(str, self._left_to_dedalus))})"

    @property
    def _is_differentiable(self) -> bool:
        """Whether the graph holds all that depends on the state."""
        return not (self.volatile or set(fields_in(self._left_to_dedalus)) & set(self.adapter.solver.state))

    def _check_then_evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        stock = StockEvaluator(
            self.adapter, self.scalar_expressions, bool(self.sides), "the compiled plan failed its check"
        )
        stock.scalars = self.scalars
        if not self.adapter.ranks.all(np.isfinite(state).all()):  # Put the check off until the state is finite.
            with preserving(stock.parameters.fields), np.errstate(all="ignore"):
                return stock.evaluate(state, time, out)
        with preserving(stock.parameters.fields), np.errstate(all="ignore"):
            try:
                complaint = self._compare(stock, state, time)
            except RecursionError:
                complaint = "The right side is nested too deeply to compile."
            finally:
                self.adapter.lend(state, time)
        stock.parameters = self.parameters
        if complaint is None:
            stock.evaluation.release_memory()
            self._is_trusted = True
            self._evaluate = self._runner(self.parameters)
        else:
            self._evaluate, self.description = stock.evaluate, stock.description
            if complaint:
                self.adapter.ranks.warn(f"{complaint} Falling back to Dedalus's evaluator, which is slower.")
            else:
                self.description = "Dedalus's evaluator (the right side is random, so a plan cannot be checked)"
                logger.info("Falling back to %s.", self.description)
        self._evaluate(state, time, out)

    def _compare(self, stock: StockEvaluator, state: np.ndarray, time: float) -> str | None:
        """None if the plan agrees with Dedalus, and otherwise the text of a warning.

        The text is empty if the right side is random, so that two evaluations by Dedalus differ as well.
        """
        ranks = self.adapter.ranks
        # The plan reads the parameters through the check's own watch, so that the real one never sees them disturbed.
        stock.parameters.changed()

        def results(evaluate: Callable[..., None], time: float) -> list[np.ndarray]:
            out = self.adapter.equations.zeros()
            evaluate(probe, time, out)
            out = self._carried(self.adapter.equations, out)
            return [out[part] for part in self.adapter.equations.slices] + [
                ranks.sum(self.scalars / max(1, self._box.domain.volume))
            ]

        def mismatch(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
            sizes = [ranks.largest_entry(b) for b in theirs]
            errors = [ranks.largest_entry(a - b) for a, b in zip(ours, theirs)]
            # If an equation's terms cancel, only round-off is left. Measure its error by the other equations or the state.
            floor = 1e-3 * max(*sizes, ranks.largest_entry(probe), 1e-300)
            return max(error / max(size, floor) for error, size in zip(errors, sizes))

        def finite(parts: list[np.ndarray]) -> bool:
            return ranks.all(all(np.isfinite(part).all() for part in parts))

        # Try a state with noise first, because the state itself may be too simple to show a fault. If the noise takes
        # it out of the domain of a function such as log, use the state itself.
        for probe in (self._disturbed(state), state):  # noqa: B007
            if finite(expected := results(stock.evaluate, time)):
                break
        else:
            return "The right side is not finite at the initial state, so the compiled plan cannot be checked."
        # Dedalus does all its evaluations first, so that its buffers and the plan's never take memory together.
        with preserving(stock.parameters.fields):
            others = [results(stock.evaluate, other) for other in self._other_conditions(stock.parameters, time)]
        stock.parameters.changed()
        stock.evaluation.release_memory()
        if reason := self._prepare(state):
            return f"The right side cannot be compiled, because {reason}."
        run_plan = self._runner(stock.parameters)
        results(run_plan, time)  # A second run also shows what the first leaves in its buffers.
        differs = "The compiled right side differs from Dedalus's by {:.1e}, relative to its size."
        if (error := mismatch(results(run_plan, time), expected)) > _AGREEMENT:
            random = self.volatile and mismatch(results(stock.evaluate, time), expected) > _AGREEMENT
            return "" if random else differs.format(error)

        for other, expected in zip(self._other_conditions(stock.parameters, time), others):
            if finite(expected):
                error = mismatch(results(run_plan, other), expected)
                # Ignore a difference that round-off in the time could explain, as in sin(ωt) after many periods.
                if error > _AGREEMENT and error > mismatch(results(stock.evaluate, other * (1 + 1e-14)), expected):
                    return differs.format(error)
        return None

    def _other_conditions(self, parameters: ParameterWatch, time: float) -> Iterator[float]:
        """More times to check at, first with the parameters as they are and then with noise added to them.

        A term that is zero at the start would hide a fault otherwise. A user's function may look values up in a table or
        remember its calls, so it is never given a made-up time or parameter.
        """
        adapter, expressions = self.adapter, [*self.sides, *self.scalar_expressions]
        reads_time = adapter.solver.problem.time in fields_in(expressions) and not self.volatile
        later = [time + offset * max(1, abs(time)) for offset in _TIME_OFFSETS] if reads_time else []
        yield from later
        spared = fields_in(user_calls(expressions))
        if fields := [field for field in parameters.fields if field in self._supplied_fields and field not in spared]:
            generator = np.random.default_rng([1, adapter.ranks.comm.rank])
            for field in fields:
                disturb(field, generator, adapter.ranks, self._box.zero_components.get(field))
            parameters.changed()
            yield from later or [time]

    def _disturbed(self, state: np.ndarray) -> np.ndarray:
        variables, ranks = self.adapter.variables, self.adapter.ranks
        generator = np.random.default_rng(ranks.comm.rank)
        noise = variables.zeros()
        for index, shape in enumerate(variables.shapes):
            data = generator.standard_normal((2, *shape))
            variables.pack_valid(index, data[0] if self._box.real else data[0] + 1j * data[1], noise)
            part = variables.slices[index]
            noise[part] *= 0.1 * (ranks.largest_entry(state[part]) or 1) / np.sqrt(self._box.grid_points)
        return state + self._carried(variables, noise)
