"""A run's history: the diagnostics that it records."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from ..adapter.scalars import require_scalar
from ..adapter.trees import is_expression
from ..adapter.types import Expression
from ..errors import FileFormatError
from ..stepping.saving import StateDict
from ..stepping.timestepper import ModifiedEnergy, Timestepper
from ..stepping.timestepper.probe import Probe
from .history_file import FIXED_COLUMNS, as_series, write_history

Diagnostic: TypeAlias = Expression | Callable[[], float] | ModifiedEnergy


@runtime_checkable
class HasDiagnostics(Protocol):
    """A gradient flow or a model, which stands for its diagnostics."""

    diagnostics: dict[str, Expression]


class Recorder:
    """Evaluates the diagnostics, and keeps their records."""

    def __init__(
        self,
        timestepper: Timestepper,
        diagnostics: Mapping[str, Diagnostic] | HasDiagnostics | None,
    ) -> None:
        self._timestepper = timestepper
        flow = getattr(timestepper.solver.problem, "flow", None)
        if isinstance(diagnostics, HasDiagnostics):
            flow, diagnostics = diagnostics, None
        if diagnostics is None:
            diagnostics = flow.diagnostics if flow else {}
        if not isinstance(diagnostics, Mapping) or not all(_is_column_name(name) for name in diagnostics):
            raise ValueError(
                f"diagnostics must be a dict whose keys are plain names, other than {', '.join(FIXED_COLUMNS)}."
            )
        energy = timestepper.guarded_energy
        diagnostics = {**({} if energy is None else {"energy": energy}), **diagnostics}
        functions = {name: getattr(x, "value", x) for name, x in diagnostics.items() if not is_expression(x)}
        self._functions = {name: function for name, function in functions.items() if callable(function)}
        dist = timestepper.solver.dist
        expressions = {
            name: require_scalar(name, x, dist) for name, x in diagnostics.items() if name not in self._functions
        }
        self._probe = Probe(timestepper, expressions) if expressions else None
        self._notes = {name: getattr(flow, name, None) for name in ("scaling_laws", "scaling_window")}
        self.has_diagnostics = bool(diagnostics)
        # A diagnostic of the user's may be called "implicit", and then takes the place of ours.
        self.columns = list(dict.fromkeys([*FIXED_COLUMNS, *expressions, *self._functions, "implicit"]))
        timestepper.synchronize()
        self.start_time = timestepper.integrator.time
        self._rows: list[list[float]] = []

    def check_saved(self, saved: StateDict) -> None:
        if saved["columns"] != self.columns:
            raise FileFormatError(
                f"That run records {saved['columns']}, and this one {self.columns}. Give the same diagnostics."
            )

    @property
    def is_empty(self) -> bool:
        return not self._rows

    def record(self) -> None:
        """Add the present state to the history, unless it is there already."""
        integrator, iteration = self._timestepper.integrator, int(self._timestepper.solver.iteration)
        if not self._rows or self._rows[-1][self.columns.index("iteration")] != iteration:
            step = self._timestepper.adapter.last_step
            row = {"time": integrator.time, "iteration": iteration, "step": step, "order": integrator.last_order}
            row["implicit"] = int(integrator.last_was_implicit)
            row |= self._probe() if self._probe else {}
            row |= {name: float(function()) for name, function in self._functions.items()}
            self._rows.append([row[name] for name in self.columns])

    def series(self) -> dict[str, np.ndarray]:
        return as_series(self.columns, self._rows)

    def write(self, path: Path) -> None:
        write_history(path, self.series(), self._notes)

    def state_dict(self) -> StateDict:
        return {"start_time": self.start_time, "columns": self.columns, "rows": self._rows}

    def load_state_dict(self, saved: StateDict) -> None:
        self.start_time, self._rows = saved["start_time"], saved["rows"]


def _is_column_name(name: object) -> bool:
    return isinstance(name, str) and name not in ("", ".", *FIXED_COLUMNS) and "/" not in name
