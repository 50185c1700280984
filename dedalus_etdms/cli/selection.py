"""Which array of a file, and which of its times, is the initial data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: The names under which people store a time coordinate.
TIME_NAMES = r"t+|ts|tspan|times?|sim_time|t[-_ ]\w+"
_AXES = re.compile(r"\(\s*([txyz](?:\s*,\s*[txyz])*)\s*\)", re.IGNORECASE)


class UnfitDataError(ValueError):
    """The file can be read, but not used. The message continues a sentence that starts with the file's name."""


class Selection(NamedTuple):
    """What --initial-name and --initial-time say."""

    names: tuple[str, ...] = ()
    #: The order of the arrays' axes, such as "tx", if it is given.
    axes: str = ""
    time: float | None = None

    @classmethod
    def parse(cls, name: str | None, time: float | None) -> Selection:
        orders = {re.sub(r"[\s,]", "", x).lower() for x in _AXES.findall(name or "")}
        axes = max(orders, default="")
        if len(orders) > 1 or (axes and "".join(sorted(axes)) not in ("x", "xy", "xyz", "tx", "txy", "txyz")):
            raise ValueError(f"--initial-name must list each axis once, from x on, as in 'u(t,x,y)', not {name!r}.")
        return cls(tuple(filter(None, map(str.strip, _AXES.sub("", name or "").split(",")))), axes, time)

    def among(self, stored: Sequence[str], fields: Sequence[str]) -> list[str]:
        """The stored names that were asked for. Without such a wish, those of the fields if the file has them all."""
        if not self.names:
            return list(fields) if set(fields) <= set(stored) else []
        if len(self.names) not in (1, len(fields)):
            raise UnfitDataError(f"must give {', '.join(fields)}, but --initial-name lists {len(self.names)} names.")
        by_spelling = {name.lower(): name for name in stored} | {name: name for name in stored}
        found = [by_spelling.get(name, by_spelling.get(name.lower(), "")) for name in self.names]
        if not all(found):
            missing, others = self.names[found.index("")], ", ".join(stored) or "no names"
            raise UnfitDataError(f"has no {missing}, which --initial-name asks for. It has {others}.")
        return found

    def moment(self, times: np.ndarray) -> tuple[int, str]:
        """The index of the stored time to start from, and some words that tell which it is."""
        if self.time is None:
            index = len(times) - 1 - int(np.argmax(times[::-1]))
            others = " --initial-time chooses another." * (len(times) > 1)
            return index, f"at t = {times[index]:.10g}, the last of {len(times)}.{others}"
        slack = np.ptp(times) / max(2 * len(times) - 2, 1) + 1e-6 * abs(times).max()
        if not times.min() - slack <= self.time <= times.max() + slack:
            raise UnfitDataError(
                f"holds times from {times.min():g} to {times.max():g}, and --initial-time {self.time:g} lies outside them."
            )
        index = int(np.argmin(abs(times - self.time)))
        return index, f"at t = {times[index]:.10g}, the nearest of {len(times)} to {self.time:g}."
