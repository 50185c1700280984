"""Hands a compiled right side what Dedalus evaluates for it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..adapter.lowering.external import ExternalInput
from ..adapter.lowering.region import Region
from ..adapter.solver.connection import SolverAdapter
from ..adapter.solver.watch import ParameterWatch
from ..adapter.types import Expression
from ..compiler.executor import Executor
from ..compiler.graph.expressions import External
from ..compiler.graph.schedule import Schedule


class Supplier:
    """Keeps the inputs of some executors up to date, and the `coefficients` of some more expressions."""

    def __init__(
        self,
        adapter: SolverAdapter,
        box: Region,
        parameters: ParameterWatch,
        external: list[Expression],
        readers: Sequence[tuple[Executor, Schedule]],
        as_coefficients: Sequence[Expression] = (),
    ) -> None:
        """`external` lists the expressions that the schedules' inputs stand for."""
        by_index: dict[int, dict[type[External], list[tuple[Executor, External]]]] = {}
        for executor, schedule in readers:
            for node in schedule.inputs:
                by_index.setdefault(node.index, {}).setdefault(type(node), []).append((executor, node))
        new_input = lambda expression: ExternalInput(expression, adapter, box, parameters)
        self._readers = {new_input(external[index]): by_index[index] for index in sorted(by_index)}
        self._series = {expression: new_input(expression) for expression in as_coefficients}
        self._adapter = adapter
        self._follows_state = any(x.follows_state for x in (*self._readers, *self._series.values()))
        self.coefficients: dict[Expression, np.ndarray] = {}

    def __call__(self, state: np.ndarray, time: float) -> None:
        """Collective."""
        if self._follows_state:
            self._adapter.lend(state, time)
        for expression, external in self._series.items():
            if external.update():
                self.coefficients[expression] = external.coefficients()
        for external, readers in self._readers.items():
            if external.update():
                for form, nodes in readers.items():
                    values = external.values(form)
                    for executor, node in nodes:
                        executor.supply(node, values[node.component])
