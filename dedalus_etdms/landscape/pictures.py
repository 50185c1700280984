"""The pictures of a path and of a branch."""

from __future__ import annotations

from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STABLE, _UNSTABLE = ("C0-", "stable"), ("C0:", "unstable")


def draw_path(path: str | PathLike[str], distances: np.ndarray, energies: np.ndarray, barrier: float) -> None:
    """A second panel enlarges the pass, if the whole path dwarfs it."""
    rise, top = energies - energies[0], int(np.argmax(energies))
    height = energies[top] - energies[[0, -1]].max()
    figure = _figure(1 + (np.ptp(energies) > 4 * height > 0))
    near = np.flatnonzero(energies >= energies[top] - 2.5 * height)
    for axis, part in zip(figure.axes, (slice(None), slice(near[0], near[-1] + 1))):
        axis.plot(distances[part], rise[part], "o-", markersize=4)
        axis.plot(distances[top], rise[top], "C3*", markersize=12, label=f"barrier {barrier:.6g}")
        axis.set(xlabel="distance along the path", ylabel="energy above the start")
    figure.axes[-1].legend()
    _save(figure, path)


def draw_branch(
    path: str | PathLike[str],
    name: str,
    parameters: np.ndarray,
    history: dict[str, np.ndarray],
    stable: np.ndarray,
    kinds: np.ndarray,
) -> None:
    figure = _figure(len(history))
    for axis, (label, values) in zip(figure.axes, history.items()):
        for is_stable, group in groupby(range(len(parameters) - 1), key=lambda n: stable[n] and stable[n + 1]):
            first, *others = group
            part, (style, text) = slice(first, first + len(others) + 2), _STABLE if is_stable else _UNSTABLE
            axis.plot(parameters[part], values[part], style, label=text)
        for kind, marker in (("fold", "C1o"), ("bifurcation", "C3D")):
            if (chosen := kinds == kind).any():
                axis.plot(parameters[chosen], values[chosen], marker, markersize=4, label=kind)
        axis.set_xlabel(name, parse_math=False)
        axis.set_ylabel(label, parse_math=False)
    if lines := {str(line.get_label()): line for line in figure.axes[0].lines}:
        figure.axes[0].legend(lines.values(), lines)
    _save(figure, path)


def _figure(panels: int) -> Figure:
    """With the automatic layout, unlike the pictures of a run, because a user's numbers may be of any width."""
    from matplotlib.figure import Figure  # Importing it at the top would slow the start of every run.

    columns = min(panels, 3)
    rows = -(-panels // columns)
    figure = Figure(figsize=(4.5 * columns, 3.8 * rows), layout="constrained")
    for index in range(panels):
        figure.add_subplot(rows, columns, index + 1)
    return figure


def _save(figure: Figure, path: str | PathLike[str]) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
