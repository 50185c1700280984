"""The simplified string method of E, Ren and Vanden-Eijnden (2007): images follow the flow, and are spread out again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from .relaxation import RETREAT, euler_step
from .terrain import Terrain

#: In one step an image moves at most this part of the way to a neighbour.
_REACH = 0.5
_MOST_STEPS, _MOST_TRIALS, _HALVINGS = 12, 5, 6


class String:
    """Images between two fixed ends. They crowd around the highest one, because a nucleus takes little of the way."""

    def __init__(
        self, terrain: Terrain, energy: Callable[[np.ndarray], float], points: Sequence[np.ndarray], count: int
    ) -> None:
        """`points` trace a first path. There may be any number of them."""
        self._terrain, self._energy, self._count = terrain, energy, count
        self.images, self.energies = list(points), np.array([*map(energy, points)])
        self._drags = np.full(len(points), terrain.rate)
        #: The image that has been put at a saddle, and stays there.
        self.pinned: int | None = None

    @property
    def top(self) -> int:
        """The highest image between the ends."""
        return 1 + int(np.argmax(np.nan_to_num(self.energies[1:-1], nan=-np.inf)))

    @property
    def distances(self) -> np.ndarray:
        """Along the string, from its start."""
        return np.cumsum([0, *(self._terrain.length(b - a) for a, b in pairwise(self.images))])

    @property
    def direction(self) -> np.ndarray:
        """The unit vector from its start to its end."""
        chord = self.images[-1] - self.images[0]
        return chord / (self._terrain.norm(chord) or 1)

    def is_near_top(self, point: np.ndarray) -> bool:
        """Whether it is nearer to the highest image than that one's neighbours are."""
        top = self.top
        return bool(2 * self._terrain.length(point - self.images[top]) <= np.ptp(self.distances[top - 1 : top + 2]))

    def pin(self, saddle: np.ndarray) -> None:
        """Let it replace the highest image."""
        self.pinned = top = self.top
        self.images[top], self.energies[top] = saddle, self._energy(saddle)

    def iterate(self) -> float:
        """Spread the images, and let each take a step. Returns the largest change of an image's energy."""
        old, pinned = (self.distances, self.energies), self.pinned
        places, pivot = _graded(old[0], pinned or self.top, self._count)
        cells = np.clip(np.searchsorted(old[0], places, side="right") - 1, 0, len(self.images) - 2)
        shares = (places - old[0][cells]) / np.maximum(np.diff(old[0])[cells], 1e-300)
        images = [(1 - share) * self.images[n] + share * self.images[n + 1] for n, share in zip(cells, shares)]
        energies, drags = np.interp(places, *old), np.exp(np.interp(places, old[0], np.log(self._drags)))
        for n in range(1, self._count - 1):
            if not (pinned and n == pivot):
                reach = _REACH * np.diff(places[n - 1 : n + 2]).min()
                images[n], energies[n], drags[n] = self._settle(images[n], drags[n], reach, old[1][1:-1].max())
        drags[[0, -1]] = drags[[1, -2]]
        # All at once, so that Ctrl-C finds a whole string.
        self.images, self.energies, self._drags, self.pinned = images, energies, drags, pinned and pivot
        if not pinned:
            self._expose_first_pass()
        return float(abs(energies - old[1]).max()) if len(old[1]) == len(energies) else np.inf

    def _expose_first_pass(self) -> None:
        """The start is a minimum, so a first image below it hides a pass. That gets an image, if it may be the highest."""
        if self.energies[1] < self.energies[0]:
            points = [self.images[0] + (self.images[1] - self.images[0]) / 2**n for n in range(1, _HALVINGS + 1)]
            energy, best = max((self._energy(point), n) for n, point in enumerate(points))
            if energy > self.energies[self.top]:
                self.images = [self.images[0], points[best], *self.images[1:]]
                self.energies = np.insert(self.energies, 1, energy)
                self._drags = np.insert(self._drags, 1, self._terrain.rate)

    def _settle(self, image: np.ndarray, drag: float, reach: float, highest: float) -> tuple[np.ndarray, float, float]:
        """One step, or more while it is above the `highest` of the old images. Returns it with its energy and its drag.

        A mix of two images whose fronts lie far apart has a high energy, but is no pass.
        """
        image = self._terrain.constrained(image)
        energy = self._energy(image)
        for _ in range(_MOST_STEPS):
            before = energy
            image, energy, drag = self._descend(image, energy, drag, reach)
            if not highest < energy < before:
                break
        return image, energy, drag

    def _descend(self, image: np.ndarray, before: float, drag: float, reach: float) -> tuple[np.ndarray, float, float]:
        terrain = self._terrain
        residual = terrain.residual(image)
        terrain.linearize(image)
        for _ in range(_MOST_TRIALS):
            point, following = euler_step(terrain, image, residual, drag, 0.1, reach=reach)
            # A long step is drawn to any equilibrium, so it could go uphill.
            if point is not None and (after := self._energy(point)) <= before:
                return point, after, max(following, drag / 4, 1e-6 * terrain.rate)
            drag = min(following if point is None else RETREAT * drag, 1e6 * terrain.rate)
        return image, before, drag


def _graded(distances: np.ndarray, top: int, count: int) -> tuple[np.ndarray, int]:
    """Places whose spacing grows with their distance from the top, and which of them is the top itself."""
    before, after = distances[top], distances[-1] - distances[top]
    unit = max(min(before, after) / 2, 1e-12 * distances[-1])
    left, right = np.log1p(before / unit), np.log1p(after / unit)
    pivot = int(np.clip(round((count - 1) * left / (left + right)), 1, count - 2))
    levels = np.append(np.linspace(-left, 0, pivot + 1), np.linspace(0, right, count - pivot)[1:])
    places = before + unit * np.sign(levels) * np.expm1(abs(levels))
    places[[0, -1]] = 0, distances[-1]
    return places, pivot
