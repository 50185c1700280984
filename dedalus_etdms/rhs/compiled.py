"""The right side by a compiled plan, which is checked against Dedalus's evaluator before it is trusted."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..adapter.evaluation import preserving
from ..adapter.external import ExternalInput
from ..adapter.lowering import Lowering
from ..adapter.periodic_box import PeriodicBox
from ..adapter.solver import SolverAdapter
from ..adapter.trees import fields_in, is_locked
from ..errors import logger
from .base import Evaluator
from .plan import Plan
from .stock import StockEvaluator

_AGREEMENT = 1e-9


class CompiledEvaluator(Evaluator):
    def __init__(self, adapter: SolverAdapter, box: PeriodicBox, scalars: list[Any], with_equations: bool) -> None:
        super().__init__(adapter, scalars, with_equations)
        self._box = box
        lowering = Lowering(adapter.solver, box)
        outputs = [
            x for side, like in zip(self.sides, adapter.equations.operands) for x in lowering.spectra(side, like)
        ]
        self._plan = Plan(box, lowering.graph, outputs, [lowering.spectra(x, x)[0] for x in scalars], self.scalars)

        self._outside = []
        left_to_dedalus = []
        for index, expression in enumerate(lowering.outside):
            wanted = {kind: [x for x in self._plan.inputs(kind) if x.detail[0] == index] for kind in _DELIVERIES}
            if any(wanted.values()):
                self._outside.append((ExternalInput(expression, adapter, box, self.parameters), wanted))
                left_to_dedalus += [] if expression in self.parameters.versions else [str(expression)]
        self._follows_state = any(outside.follows_state for outside, _ in self._outside)
        self.description = f"compiled right side with {self._plan.transform_count} transforms"
        if left_to_dedalus:
            self.description += f" (Dedalus's evaluator does {', '.join(left_to_dedalus)})"
        # The check waits for the first evaluation, because only then have the parameters their values.
        self._evaluate: Callable[[np.ndarray, float, np.ndarray], None] = self._check_then_evaluate

    def evaluate(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        self.evaluations += 1
        self._evaluate(state, time, out)

    def _run_plan(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        if self._follows_state:
            self.adapter.lend(state, time)
        for outside, wanted in self._outside:
            if outside.update():
                for kind, nodes in wanted.items():
                    values = _DELIVERIES[kind](outside) if nodes else ()
                    for node in nodes:
                        self._plan.supply(node, values[node.detail[1]])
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
            self._evaluate = self._run_plan if self._outside else self._plan.run
        else:
            self._evaluate, self.description = stock.evaluate, stock.description
            if complaint:
                self.adapter.ranks.warn(f"{complaint} Falling back to Dedalus's evaluator, which is slower.")
            else:
                self.description = "Dedalus's evaluator (the right side is random, so a plan cannot be checked)"
                logger.info("Falling back to %s.", self.description)
        self._evaluate(state, time, out)

    def _compare(self, stock: StockEvaluator, state: np.ndarray, time: float) -> str | None:
        """None if the plan agrees with Dedalus, and an empty complaint if Dedalus does not agree with itself."""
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
            # An equation whose terms cancel is only round-off of the others, or of the state.
            floor = 1e-3 * max(*sizes, ranks.max(np.abs(probe).max(initial=0)), 1e-300)
            return max(error / max(size, floor) for error, size in zip(errors, sizes))

        # The state itself may be too simple to show a fault, and a disturbed one may leave the domain of a function.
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
        for index, field in enumerate(variables.operands):
            data = generator.standard_normal((2, *variables.shapes[index])) * field.valid_modes
            variables.pack(index, data[0] if self._box.real else data[0] + 1j * data[1], noise)
            part = variables.slices[index]
            noise[part] *= 0.1 * (ranks.max(np.abs(state[part]).max(initial=0)) or 1) / np.sqrt(self._box.grid_points)
        return state + (noise.reshape(-1, *self._box.shape) * self._box.carried()).ravel() if noise.size else state


_DELIVERIES = {"scalar": ExternalInput.numbers, "modes": ExternalInput.modes, "grid": ExternalInput.grid}
