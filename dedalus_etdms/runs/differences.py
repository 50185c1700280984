"""How the problem in a checkpoint differs from a solver's, in words."""

from __future__ import annotations

import math
import re
from itertools import zip_longest

from ..adapter.files.equation_text import EquationText
from ..stepping.records import StateDict

#: A number that a script computes from a field changes by about this much with the ranks.
_ROUND_OFF = 1e-13
_NUMBER = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def in_fields(saved: StateDict, ours: StateDict) -> str | None:
    """A difference with which the saved coefficients mean nothing to the solver."""
    if saved["names"] != ours["names"]:
        return f"its variables are {', '.join(saved['names'])}, and the solver's are {', '.join(ours['names'])}"
    if len(saved["equations"]) != len(ours["equations"]):
        return f"it has {len(saved['equations'])} equations, and the solver has {len(ours['equations'])}"
    labels = [*ours["names"], *(f"equation {number + 1}" for number in range(len(ours["equations"])))]
    for label, theirs, mine in zip(
        labels, saved["variables"] + saved["equations"], ours["variables"] + ours["equations"]
    ):
        for aspect in mine:
            if theirs[aspect] != mine[aspect]:
                return f"{label} has the {aspect} {theirs[aspect]} there, and {mine[aspect]} in the solver"
    return None


def in_equations(saved: EquationText, ours: EquationText) -> str | None:
    """A difference that changes the solution."""
    for number, (theirs, mine) in enumerate(zip(saved["equations"], ours["equations"]), start=1):
        if excerpts := _first_difference(theirs, mine):
            return f"equation {number} has {excerpts[0]} there, and {excerpts[1]} here"
    for name in filter(saved["values"].__contains__, ours["values"]):
        old, new = saved["values"][name], ours["values"][name]
        if any(abs(x - y) > 10 * _ROUND_OFF * new[0] for x, y in zip(old, new)):
            return f"{name} has other values, with the norm {old[0]:.14g} there, and {new[0]:.14g} here"
    return None


def split_differently(saved: EquationText, ours: EquationText) -> bool:
    """Whether other terms were added to both sides, so that the same solution has another F."""
    return bool(_first_difference(" + ".join(saved["on_both_sides"]), " + ".join(ours["on_both_sides"])))


def _first_difference(theirs: str, mine: str) -> tuple[str, str] | None:
    """Both texts around the first place at which they differ by more than round-off."""
    parts = _NUMBER.split(theirs), _NUMBER.split(mine)
    for index, (x, y) in enumerate(zip_longest(*parts)):
        if x != y and not (index % 2 and x and y and math.isclose(float(x), float(y), rel_tol=_ROUND_OFF)):
            common = next((n for n, (a, b) in enumerate(zip_longest(x or "", y or "")) if a != b), 0)
            old, new = (_excerpt("".join(words), len("".join(words[:index])) + common) for words in parts)
            return old, new
    return None


def _excerpt(text: str, place: int, reach: int = 80) -> str:
    start, stop = max(0, place - reach), place + reach
    return f'"{"..." * (start > 0)}{text[start:stop]}{"..." * (stop < len(text))}"'
