"""Evaluation of the right side, behind one interface."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..adapter.link import Link
from .base import RightSide
from .compiled import CompiledRightSide
from .stock import StockRightSide

__all__ = ["RightSide", "build_right_side"]


def build_right_side(link: Link, compile: bool, scalars: Sequence[Any] = (), with_equations: bool = True) -> RightSide:
    """The fastest evaluator that the problem allows."""
    if not compile:
        reason = "compile=False"
    elif link.box is None:
        reason = "only problems on Fourier bases are compiled"
    elif obstacle := link.box.transform_obstacle():
        reason = obstacle
    else:
        return CompiledRightSide(link, link.box, list(scalars), with_equations)
    return StockRightSide(link, list(scalars), with_equations, reason)
