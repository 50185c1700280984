"""Noticing that a user changed a field."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import zip_longest

import numpy as np
from dedalus.core.distributor import Layout

from ...jit.checksum import checksum
from ...parallel.ranks import Ranks
from ..operators.mirror import own_lines
from ..symbolic.trees import is_locked, unlocked_copy
from ..types import Field
from .evaluation import coefficient_copy, preserving

#: A transform to the grid and back changes the coefficients by less than this, relative to their norm.
_ROUND_OFF = 100 * np.finfo(float).eps


class Fingerprints:
    """Checksums of some fields, which tell whether their data or layout changed on this rank since `remember`."""

    def __init__(self, fields: list[Field]) -> None:
        self.fields = fields
        self._watched = [(field, own_lines(field)) for field in fields]
        self._layout = fields and fields[0].dist.coeff_layout
        self._known: list[tuple[Layout, object]] | None = None

    def _current(self) -> list[tuple[Layout, object]]:
        return [
            (field.layout, checksum(field.data[lines] if lines and field.layout is self._layout else field.data))
            for field, lines in self._watched
        ]

    def remember(self) -> None:
        self._known = self._current()

    def touched(self) -> bool:
        return self._current() != self._known


def within_round_off(new: np.ndarray, old: np.ndarray, ranks: Ranks) -> bool:
    """Whether two distributed arrays differ by no more than transforms would make them."""
    difference = new - old
    change, size = ranks.sum(np.array([np.vdot(difference, difference).real, np.vdot(old, old).real]))
    return bool(change <= _ROUND_OFF**2 * size < np.inf)


class ParameterWatch(Fingerprints):
    """Detects changes to parameter fields, and keeps a copy and a version number of each for the compiled plan."""

    def __init__(self, fields: list[Field], ranks: Ranks, admit: Callable[[Field], None] | None = None) -> None:
        """`admit` is called with each touched field before it is copied. It may raise an error or correct the field."""
        super().__init__(fields)
        self._ranks, self._admit = ranks, admit
        self.copies: dict[Field, Field] = {}
        self.versions = dict.fromkeys(fields, 0)

    def leave_at_dealias_scales(self) -> None:
        """Change the fields to their dealias scales. Dedalus's evaluator does so, and users' scripts rely on it."""
        for field in self.fields:
            if field.scales != field.domain.dealias and not is_locked(field):
                field.change_scales(field.domain.dealias)

    def changed(self, announce: Callable[[], None] | None = None) -> list[Field]:
        """The fields whose values changed since the last call. `announce` is called before each is recorded. Collective."""
        current = self._current()
        changed = []
        for field, now, before in zip_longest(self.fields, current, self._known or ()):
            if self._ranks.any(now != before):
                if self._admit:
                    self._admit(field)
                copy = field.unlock() if is_locked(field) else coefficient_copy(field)
                if field not in self.copies or not within_round_off(copy.data, self.copies[field].data, self._ranks):
                    if announce:
                        announce()
                    self.versions[field] += 1
                    self.copies[field] = copy
                    changed.append(field)
        self._known = self._current() if self._admit and changed else current
        return changed

    @contextmanager
    def standing_in(self, values: dict[Field, np.ndarray]) -> Iterator[None]:
        """Give some fields and their copies other values inside a `with`. The values have the layout of the copies."""
        copies, locked = dict(self.copies), {field: field.data.copy() for field in values if is_locked(field)}
        try:
            with preserving(field for field in values if field not in locked):
                for field, data in values.items():
                    self.copies[field] = copies[field].copy()
                    self.versions[field] += 1
                    if field not in locked:
                        field.preset_layout(copies[field].layout)
                    field.data[...] = self.copies[field].data[...] = data
                yield
        finally:
            for field, data in locked.items():
                field.data[...] = data
            for field in values:
                self.copies[field] = copies[field]
                self.versions[field] += 1
            self.remember()

    def from_coefficients(self, field: Field, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `coefficients_of`. If they are the field's present values, this is its copy's own array."""
        present = coefficients_of(field, self.copies[field].data)
        if within_round_off(coefficients.reshape(present.shape), present, self._ranks):
            return self.copies[field].data
        copy = self.copies[field].copy()
        layout = copy.layout
        copy["c"] = coefficients.reshape(present.shape)
        return copy[layout].copy()


def present_coefficients(field: Field) -> np.ndarray:
    """A copy of them, even if the field is locked. Collective."""
    return unlocked_copy(field)["c"].copy()


def set_coefficients(field: Field, coefficients: np.ndarray) -> None:
    """The field keeps its layout. Collective."""
    copy = unlocked_copy(field)
    copy["c"] = coefficients.reshape(copy["c"].shape)
    field.data[...] = copy[field.layout]


def coefficients_of(field: Field, values: np.ndarray) -> np.ndarray:
    """The coefficients of values that are laid out as a `ParameterWatch`'s copy of the field is. Collective."""
    if not is_locked(field):
        return values
    copy = field.unlock()
    copy.data[...] = values
    return copy["c"].copy()
