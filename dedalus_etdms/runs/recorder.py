"""A run's history: the diagnostics that it records."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ..adapter.solver.structure_factor import StructureFactor
from ..errors import FileFormatError
from ..stepping.records import StateDict
from ..timestepper import Timestepper
from ..timestepper.interior import Interior
from .diagnostics import Diagnostic, Diagnostics, HasDiagnostics
from .event_search import Events
from .history_file import FIXED_COLUMNS, STRUCTURE_FACTOR, Notes, as_series, write_history


class Recorder:
    """Evaluates the diagnostics, and keeps their records."""

    def __init__(
        self,
        timestepper: Timestepper,
        interior: Interior,
        diagnostics: Mapping[str, Diagnostic] | HasDiagnostics | None,
        events: Events,
    ) -> None:
        self._timestepper, self._interior, self._events = timestepper, interior, events
        self._diagnostics = chosen = Diagnostics(timestepper, diagnostics, timestepper.guarded_energy)
        if not all(map(_is_column_name, chosen.names)):
            raise ValueError(
                f"diagnostics must be a dict whose keys are plain names, other than {', '.join(FIXED_COLUMNS)}."
            )
        flow, self.expressions = chosen.flow, list(chosen.expressions.values())
        wants_structure = chosen.are_default and getattr(flow, "records_structure_factor", False)
        self._notes = Notes(
            scaling_laws=getattr(flow, "scaling_laws", None), scaling_window=getattr(flow, "scaling_window", None)
        )
        self._structure: StructureFactor | None = None
        if wants_structure and STRUCTURE_FACTOR not in chosen.names and (box := timestepper.adapter.box):
            self._structure = StructureFactor(timestepper.adapter, box)
            self._notes["axes"] = {
                STRUCTURE_FACTOR: {"name": "wavenumber", "values": self._structure.wavenumbers.tolist()}
            }
        self.needs_whole_steps = chosen.need_whole_steps
        self.has_diagnostics = bool(chosen.names)
        # A diagnostic of the user's may be called "implicit", and then takes the place of ours.
        self.columns = list(dict.fromkeys([*FIXED_COLUMNS, *chosen.expressions, *chosen.functions, "implicit"]))
        timestepper.synchronize()
        self.start_time = timestepper.integrator.time
        self._rows: list[list[float]] = []
        #: The diagnostics that are arrays, by the number of the record. Their columns hold NaN.
        self._arrays: dict[str, dict[int, np.ndarray]] = {}

    def check_saved(self, saved: StateDict) -> None:
        if saved["columns"] != self.columns:
            raise FileFormatError(
                f"That run records {saved['columns']}, and this one {self.columns}. Give the same diagnostics."
            )

    @property
    def is_empty(self) -> bool:
        return not self._rows

    def record(self, state: np.ndarray, time: float) -> None:
        """Add the present state, or one from inside the latest step, unless it is there already. Collective."""
        timestepper, integrator = self._timestepper, self._timestepper.integrator
        iteration = int(timestepper.solver.iteration)
        if self._rows and self._rows[-1][0] == time:
            return
        row = {
            "time": time,
            "iteration": iteration,
            "step": timestepper.adapter.last_step,
            "order": integrator.memory.last_order,
        }
        row["implicit"] = int(integrator.memory.last_was_implicit)
        row |= self._diagnostics.of_expressions(state, time)
        arrays = {STRUCTURE_FACTOR: self._structure(state)} if self._structure else {}
        shapes = dict.fromkeys(self.columns if self._rows else (), tuple[int, ...]())
        shapes |= {name: next(iter(known.values())).shape for name, known in self._arrays.items()}
        for name, values in self._diagnostics.of_functions(
            partial(self._interior.showing, state, time), shapes
        ).items():
            row[name] = np.nan if values.ndim else float(values)
            arrays |= {name: values} if values.ndim else {}
        for name, values in arrays.items():
            self._arrays.setdefault(name, {})[len(self._rows)] = values
        self._rows.append([row[name] for name in self.columns])

    def _stacked(self, name: str) -> np.ndarray:
        """NaN stands for the records that lack it, as those of an earlier release do."""
        known = self._arrays[name]
        stack = np.full((len(self._rows), *next(iter(known.values())).shape), np.nan)
        stack[list(known)] = list(known.values())
        return stack

    def series(self) -> dict[str, np.ndarray]:
        return as_series(self.columns, self._rows) | {name: self._stacked(name) for name in self._arrays}

    def write(self, path: Path) -> None:
        write_history(path, self.series(), {**self._notes, "events": self._events.times})

    def state_dict(self) -> StateDict:
        stacks = {name: self._stacked(name).astype("<f8") for name in self._arrays}
        arrays = {
            name: {"shape": x.shape, "base64": base64.b64encode(x.tobytes()).decode()} for name, x in stacks.items()
        }
        records = {"start_time": self.start_time, "columns": self.columns, "rows": self._rows, "arrays": arrays}
        return {**records, "events": self._events.state_dict()}

    def load_state_dict(self, saved: StateDict) -> None:
        self.start_time, self._rows = saved["start_time"], saved["rows"]
        self._arrays = {
            name: dict(enumerate(np.frombuffer(base64.b64decode(x["base64"]), "<f8").reshape(x["shape"])))
            for name, x in saved.get("arrays", {}).items()
        }
        if "events" in saved:
            self._events.load_state_dict(saved["events"])


def _is_column_name(name: object) -> bool:
    return isinstance(name, str) and name not in ("", ".", *FIXED_COLUMNS) and "/" not in name
