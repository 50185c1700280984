"""What callbacks and actions have set besides the state, and which a script would set back when it is run again."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..adapter.files.storage import describe
from ..adapter.solver.watch import present_coefficients, within_round_off
from ..adapter.types import Expression, Field
from ..stepping.records import StateDict, Vector
from ..timestepper import Timestepper
from ..timestepper.controllers import SolverController

STOP_TIME = "the stop time"


class Adjustments:
    """A checkpoint keeps the script's value and the present one, where they differ. Every method is collective.

    A resumed run gets the present value back if its script gives the same value as before. Any other value wins.
    """

    def __init__(
        self, timestepper: Timestepper, chooser: object, expressions: list[Expression], may_edit: bool
    ) -> None:
        """Parameter fields are found in the right sides and in `expressions`."""
        self._timestepper, self._ranks, self._may_edit = timestepper, timestepper.ranks, may_edit
        #: By name, the object and the attribute that hold each number.
        self._numbers: dict[str, tuple[object, str]] = {STOP_TIME: (timestepper.solver, "stop_sim_time")}
        for number, source in enumerate(timestepper.noise_sources, start=1):
            self._numbers[f"the amplitude of noise {number}"] = source, "amplitude"
        if isinstance(chooser, SolverController):
            self._numbers |= {name: (chooser, name) for name in ("min_dt", "max_dt")}
        #: By the names of their spaces in a checkpoint.
        self.fields: dict[str, Field] = {}
        namesakes = Counter[str]()
        for field in timestepper.adapter.watch([*timestepper.adapter.right_sides, *expressions]).fields:
            namesakes[label := f"field {field.name}: {', '.join(describe(field).values())}"] += 1
            self.fields[f"{label}, number {namesakes[label]}"] = field
        self._script_numbers, self._script_fields = dict[str, float](), dict[str, np.ndarray]()
        self._saved: StateDict = {"numbers": {}, "fields": {}}

    def begin(self, goes_on: bool) -> list[str]:
        """Note the script's values, and bring back the saved ones. Return the names of those.

        If the script itself `goes_on` with its own solver, all is as it wants it, but for a stop time that it has to
        give again. That holds until it has been reached.
        """
        restored, values = [], {}
        for name, holder in self._numbers.items():
            self._script_numbers[name] = given = float(getattr(*holder))
            first, last = self._saved["numbers"].get(name, (given, given))
            may_restore = not goes_on or (name == STOP_TIME and self._timestepper.integrator.time < last)
            if given == last:
                self._script_numbers[name] = first
            elif given == first and may_restore:
                setattr(*holder, last)
                restored.append(name)
        for key, field in self.fields.items():
            saved = self._saved["fields"].get(key)
            if saved or self._may_edit:
                self._script_fields[key] = coefficients = present_coefficients(field).ravel()
            if saved and within_round_off(coefficients, saved[1].values, self._ranks):
                self._script_fields[key] = saved[0].values
            elif saved and within_round_off(coefficients, saved[0].values, self._ranks) and not goes_on:
                values[field] = saved[1].values
                restored.append(field.name or "a parameter field")
        self._timestepper.restore_parameters(values)
        if restored:
            self._ranks.inform(f"The checkpoint restores what the run had set: {', '.join(restored)}.")
        return restored

    def state_dict(self) -> StateDict:
        numbers = {name: (first, float(getattr(*self._numbers[name]))) for name, first in self._script_numbers.items()}
        fields = {}
        for key, first in self._script_fields.items():
            if not within_round_off(last := present_coefficients(self.fields[key]).ravel(), first, self._ranks):
                fields[key] = Vector(key, first), Vector(key, last)
        return {"numbers": {name: x for name, x in numbers.items() if x[0] != x[1]}, "fields": fields}

    def load_state_dict(self, saved: StateDict) -> None:
        self._saved = saved
