"""Noticing that a user changed a field."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..machine.checksum import checksum
from ..machine.ranks import Ranks
from .evaluation import coefficient_copy
from .trees import is_locked

#: A trip to the grid and back changes the coefficients by less than this, relative to their norm.
_ROUND_OFF = 100 * np.finfo(float).eps


class Fingerprints:
    """Tells, at the cost of reading them, whether any bit of some fields changed on this rank."""

    def __init__(self, fields: list[Any]) -> None:
        self.fields = fields
        self._known: list[Any] | None = None

    def _take(self) -> list[Any]:
        return [(field.layout, checksum(field.data)) for field in self.fields]

    def remember(self) -> None:
        self._known = self._take()

    def touched(self) -> bool:
        return self._take() != self._known


def within_round_off(new: np.ndarray, old: np.ndarray, ranks: Ranks) -> bool:
    """Whether two distributed arrays differ by no more than transforms would make them."""
    difference = new - old
    change, size = ranks.sum(np.array([np.vdot(difference, difference).real, np.vdot(old, old).real]))
    return bool(change <= _ROUND_OFF**2 * size < np.inf)


class ParameterWatch(Fingerprints):
    """Keeps a private copy of each parameter field, which the compiled plan reads."""

    def __init__(self, fields: list[Any], ranks: Ranks) -> None:
        super().__init__(fields)
        self._ranks = ranks
        self.copies: dict[Any, Any] = {}
        self.versions = dict.fromkeys(fields, 0)

    def leave_at_dealias_scales(self) -> None:
        """Do what Dedalus's evaluator does to the fields that it reads, because scripts count on it."""
        for field in self.fields:
            if field.scales != field.domain.dealias and not is_locked(field):
                field.change_scales(field.domain.dealias)

    def changed(self) -> list[Any]:
        """The fields whose values changed since the last call. Collective."""
        current, known = self._take(), self._known or [None] * len(self.fields)
        changed = []
        for field, now, before in zip(self.fields, current, known):
            if self._ranks.any(now != before):
                copy = field.unlock() if is_locked(field) else coefficient_copy(field)
                if field not in self.copies or not within_round_off(copy.data, self.copies[field].data, self._ranks):
                    self.copies[field] = copy
                    self.versions[field] += 1
                    changed.append(field)
        self._known = current
        return changed
