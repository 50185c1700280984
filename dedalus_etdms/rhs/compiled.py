"""The right side by a compiled plan, which is checked against Dedalus's evaluator before it is trusted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..adapter.evaluation import preserving
from ..adapter.external import ExternalInput
from ..adapter.lowering import Lowering
from ..adapter.periodic_box import PeriodicBox
from ..adapter.solver import SolverAdapter
from ..adapter.trees import fields_in, is_locked
from ..adapter.types import Expression
from ..errors import logger
from ..numerics.expressions import External
from .base import Evaluator
from .plan import Plan
from .schedule import build_schedule
from .stock import StockEvaluator

#: The largest relative difference from Dedalus that passes the check.
_AGREEMENT = 1e-9


class CompiledEvaluator(Evaluator):
    """Evaluates with generated kernels. `print(evaluator.schedule)` shows what they compute.

    The first evaluation is compared with Dedalus's. If the two differ, Dedalus's evaluator is used from then on.
    """

    def __init__(
        self, adapter: SolverAdapter, box: PeriodicBox, scalars: list[Expression], with_equations: bool
    ) -> None:
        super().__init__(adapter, scalars, with_equations)
        self._box = box
        lowering = Lowering(adapter.solver, box)
        outputs = [
            x for side, like in zip(self.sides, adapter.equations.operands) for x in lowering.spectra(side, like)
        ]
        scalar_spectra = [lowering.spectra(x, x)[0] for x in scalars]
        self.schedule = build_schedule(lowering.graph, outputs, scalar_spectra, [axis.name for axis in box.axes])
        self._plan = Plan(box, self.schedule, self.scalars)

        #: For each external expression, the nodes that read it, grouped by their class.
        self._external: dict[ExternalInput, dict[type[External], list[External]]] = {}
        left_to_dedalus = []
        for index, expression in enumerate(lowering.external):
            readers: dict[type[External], list[External]] = {}
            for node in self.schedule.inputs:
                if node.index == index:
                    readers.setdefault(type(node), []).append(node)
            if readers:
                self._external[ExternalInput(expression, adapter, box, self.parameters)] = readers
                left_to_dedalus += [] if expression in self.parameters.versions else [str(expression)]
        self._follows_state = any(external.follows_state for external in self._external)
        self.description = f"compiled right side with {self.schedule.transform_count} transforms"
        if left_to_dedalus:
            self.description += f" (Dedalus's evaluator does {', '.join(left_to_dedalus)})"
        # The check waits for the first evaluation, because the user may set the parameters until then.
        self._evaluate: Callable[[np.ndarray, float, np.ndarray], None] = self._check_then_evaluate

    def evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        self.evaluations += 1
        self._evaluate(state, time, out)

    def _run_plan(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        if self._follows_state:
            self.adapter.lend(state, time)
        for external, readers in self._external.items():
            if external.update():
                for form, nodes in readers.items():
                    values = external.values(form)
                    for node in nodes:
                        self._plan.supply(node, values[node.component])
        self._plan.run(state, time, out)

    def _check_then_evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        stock = StockEvaluator(
            self.adapter, self.scalar_expressions, bool(self.sides), "the compiled plan failed its check"
        )
        stock.parameters, stock.scalars = self.parameters, self.scalars
        parameters = [x for x in fields_in([*self.sides, *self.scalar_expressions]) if x in self.parameters.versions]
        with preserving(x for x in parameters if not is_locked(x)), np.errstate(all="ignore"):
            complaint = self._compare(stock, state, time)
        self.parameters.remember()
        if complaint is None:
            stock.evaluation.release_memory()
            self._evaluate = self._run_plan if self._external else self._plan.run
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

        def results(evaluate: Callable[..., None], probe: np.ndarray) -> list[np.ndarray]:
            out = self.adapter.equations.zeros()
            evaluate(probe, time, out)
            out = out.reshape(-1, *self._box.shape) * self._box.carried() if out.size else out
            return [out.ravel()[part] for part in self.adapter.equations.slices] + [
                ranks.sum(self.scalars / max(1, self._box.domain.volume))
            ]

        def mismatch(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
            sizes = [ranks.max(np.abs(b).max(initial=0)) for b in theirs]
            errors = [ranks.max(np.nan_to_num(np.abs(a - b), nan=np.inf).max(initial=0)) for a, b in zip(ours, theirs)]
            # If an equation's terms cancel, only round-off is left. Measure its error by the other equations or the state.
            floor = 1e-3 * max(*sizes, ranks.max(np.abs(probe).max(initial=0)), 1e-300)
            return max(error / max(size, floor) for error, size in zip(errors, sizes))

        # Try a state with noise first, because the state itself may be too simple to show a fault. If the noise takes
        # it out of the domain of a function such as log, use the state itself.
        for probe in (self._disturbed(state), state):
            expected = results(stock.evaluate, probe)
            if ranks.all(all(np.isfinite(part).all() for part in expected)):
                error = mismatch(results(self._run_plan, probe), expected)
                if error <= _AGREEMENT:
                    return None
                if self.volatile and mismatch(results(stock.evaluate, probe), expected) > _AGREEMENT:
                    return ""
                return f"The compiled right side differs from Dedalus's by {error:.1e}, relative to its size."
        return "The right side is not finite at the initial state, so the compiled plan cannot be checked."

    def _disturbed(self, state: np.ndarray) -> np.ndarray:
        variables, ranks = self.adapter.variables, self.adapter.ranks
        generator = np.random.default_rng(ranks.comm.rank)
        noise = variables.zeros()
        for index, shape in enumerate(variables.shapes):
            data = generator.standard_normal((2, *shape))
            variables.pack_valid(index, data[0] if self._box.real else data[0] + 1j * data[1], noise)
            part = variables.slices[index]
            noise[part] *= 0.1 * (ranks.max(np.abs(state[part]).max(initial=0)) or 1) / np.sqrt(self._box.grid_points)
        return state + (noise.reshape(-1, *self._box.shape) * self._box.carried()).ravel() if noise.size else state
