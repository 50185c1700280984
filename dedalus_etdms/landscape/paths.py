"""The way from one equilibrium to another over the lowest pass."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from os import PathLike

import numpy as np

from ..adapter.solver.sweeps import Sweeps
from ..adapter.types import Expression, Solver
from ..errors import ConvergenceError, require_index, require_integer
from ..timestepper.controllers import HasEnergy, energy_of
from ..timestepper.probe import Probe
from .call import borrowing
from .equilibria import Equilibrium, seek
from .newton import Search
from .pictures import draw_path
from .spectra import leading_rates, prepare_for_rates
from .strings import String
from .survey import surveyed
from .terrain import Terrain

#: The states that trace a first path, and the most first paths that are relaxed.
_SAMPLES, _MOST_ROUTES = 32, 3
#: As parts of the barrier: the change of the highest energy at which a rough string is done, the change of any at which
#: the final one is, and by how much a rough string may be higher than the best and still hold the lowest pass.
_ROUGH, _FINAL, _CLOSE = 0.02, 2e-3, 0.2
_MOST_ITERATIONS, _MOST_PASSES = 40, 4
#: The residual up to which an end counts as an equilibrium, and the difference up to which two states count as one.
_AT_REST = 1e-6
#: An end may have a mode that grows at this part of ρ, as when a drop drifts toward a far wall.
_HARMLESS = 5e-3


class TransitionPath:
    """The result of `transition_path`."""

    def __init__(self, terrain: Terrain, string: String, saddle: Equilibrium | None, backwards: bool) -> None:
        order = slice(None, None, -1 if backwards else 1)
        self.energies, distances = string.energies[order].copy(), string.distances[order]
        self.distances = abs(distances - distances[0]) / distances.max()
        self.saddle, self.finished = saddle, saddle is not None
        self.barrier = float(string.energies[string.pinned or string.top] - self.energies[0])
        self._states = [*map(terrain.state, string.images[order])]
        self.evaluations, self._space, self._ranks = terrain.call.evaluations, terrain.space, terrain.ranks

    def assign(self, n: int) -> None:
        """Put an image in the fields. The first is the start."""
        self._space.assign(self._states[require_index("n", n, len(self._states))])

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw the energy along the path to a file. Collective."""
        with self._ranks.sharing_errors():
            if self._ranks.is_root:
                draw_path(path, self.distances, self.energies, self.barrier)

    def __repr__(self) -> str:
        return f"TransitionPath(barrier={self.barrier:.8g}, images={len(self.energies)}, finished={self.finished})"


def transition_path(
    solver: Solver, start: Equilibrium, end: Equilibrium, *, energy: Expression | HasEnergy, images: int = 16
) -> TransitionPath:
    """The minimum energy path of a gradient flow between two stable states, and the saddle at its top.

    It tries the straight line, and nuclei that grow from the corners, from where the states differ least or most, and
    from defects. The lowest three are relaxed by the string method. The fields stay as they are. Ctrl-C returns the
    path so far.

    Parameters
    ----------
    solver : InitialValueSolver
        Built with one of our schemes.
    start, end : Equilibrium
        From `find_equilibrium` on this solver, with equal values of all that the flow conserves.
    energy : Dedalus expression or GradientFlow
        The energy that the problem descends.
    images : int
        The states on the path, with its ends. The barrier does not depend on their number.

    Returns
    -------
    TransitionPath
        `.energies` has an entry for each image, and `.distances` its place along the path, from 0 to 1. `.saddle` is
        the `Equilibrium` at the top, and `.barrier` its energy above that of `start`. `.assign(n)` puts an image in
        the fields, and `.plot(path)` draws the energies. After Ctrl-C `.finished` is False, and `.saddle` is None.

    Raises
    ------
    ConvergenceError
        If the path has no pass that can be found.

    Examples
    --------
    >>> box = etd.Box((16,), 1, boundary="no-flux")
    >>> u = box.field("u", -1)
    >>> flow = etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u) / 2, nonlinear=(u**2 - 1) ** 2 / 4)
    >>> solver = flow.problem.build_solver(etd.ETDMS4)
    >>> start = etd.find_equilibrium(solver)
    >>> box.assign(u, 1)
    >>> path = etd.transition_path(solver, start, etd.find_equilibrium(solver), energy=flow, images=5)
    >>> round(path.barrier, 8)
    0.25
    """
    count, string, saddle = require_integer("images", images, 4), None, None
    with borrowing(solver, "transition_path") as call:
        for name, given in (("start", start), ("end", end)):
            if not (isinstance(given, Equilibrium) and given.solver is solver):
                raise ValueError(f"{name} must be what find_equilibrium has returned for this solver, not {given!r}.")
        probe = Probe(call.timestepper, {"energy": energy_of(energy, solver)})
        terrain = surveyed(call, start.state, end.state)

        def energy_at(point: np.ndarray) -> float:
            call.other_evaluations += 1
            return probe.at(terrain.state(point), call.time)["energy"]

        ends = [terrain.vector(x.state) for x in (start, end)]
        _require_fit(terrain, *ends)
        # A nucleus is small in the state that has the higher energy, so the search starts from that one.
        backwards = energy_at(ends[0]) < energy_at(ends[1])
        routes = _routes(terrain, energy_at, ends[backwards], ends[not backwards], count)
        try:
            for string in _over_the_lowest_pass(terrain, routes):  # noqa: B007
                pass
            assert string and string.pinned
            saddle = Equilibrium(Search(terrain, string.images[string.pinned], 0))
        except KeyboardInterrupt:
            if string is None:
                raise
            terrain.ranks.warn("The search was interrupted. The path is not relaxed, so its barrier is only rough.")
        return TransitionPath(terrain, string, saddle, backwards)


def _require_fit(terrain: Terrain, start: np.ndarray, end: np.ndarray) -> None:
    for name, point in (("start", start), ("end", end)):
        if not (error := Search(terrain, point, 0).error) <= _AT_REST:
            raise ValueError(
                f"{name} is not an equilibrium at the present parameters: its residual is {error:.1e}. Find it again, "
                "with the default tolerance."
            )
        prepare_for_rates(terrain, point)
        if (growth := leading_rates(terrain, 1, _HARMLESS / 10).growth) > _HARMLESS * terrain.rate:
            raise ValueError(f"{name} is unstable, at a rate of about {growth:.2g}. Find it with unstable=0.")
    if terrain.length(end - start) <= _AT_REST:
        raise ValueError("start and end are the same state. Find one of them from another guess, with unstable=0.")
    if not abs(terrain.conserved_values(end) - terrain.conserved_values(start)).max(initial=0) <= _AT_REST:
        raise ValueError(
            "start and end differ in what the flow conserves, such as the mass, so no path leads from one to the other. "
            "Give their guesses equal values of that."
        )


def _routes(
    terrain: Terrain, energy: Callable[[np.ndarray], float], start: np.ndarray, end: np.ndarray, count: int
) -> Iterator[String]:
    """First paths. The straight line keeps every symmetry of its ends, which a nucleus breaks."""
    trace = lambda states: String(terrain, energy, [start, *map(terrain.admitted, states), end], count)
    old, new = terrain.state(start), terrain.state(end)
    yield trace(old + share * (new - old) for share in np.linspace(0, 1, _SAMPLES // 2)[1:-1])
    if (sweeps := Sweeps.between(terrain.call.timestepper.adapter, old, new)) is None:
        return
    # The flow along the straight line shows where the way is easiest: up to the middle, and as a whole.
    pushes = [terrain.residual(terrain.admitted(old + share * (new - old))) for share in np.arange(1, 8, 2) / 8]
    for site in sweeps.sites(*map(terrain.state, np.cumsum(pushes, axis=0)[1::2])):
        distances = sweeps.distances(site)
        farthest = terrain.ranks.max(distances.max(initial=0))
        state = lambda radius, width, d=distances: sweeps.blend((1 + np.tanh((radius - d) / width)) / 2)
        widths = np.geomspace(sweeps.spacing, max(farthest / 4, sweeps.spacing), 7)
        width = min(widths, key=lambda x: np.nan_to_num(energy(terrain.admitted(state(farthest / 2, x))), nan=np.inf))
        radii = (farthest + 2 * width) * np.linspace(0, 1, _SAMPLES) ** 2 - width
        yield trace(state(radius, width) for radius in radii)


def _over_the_lowest_pass(terrain: Terrain, routes: Iterator[String]) -> Iterator[String]:
    """The best string so far, again and again. The last is relaxed, and has its saddle pinned."""
    strings: list[String] = []
    for route in routes:
        if not any(np.isclose(_height(route), _height(x), rtol=0.01) for x in strings):  # Or it is a mirror image.
            strings = sorted([*strings, route], key=_height)[:_MOST_ROUTES]
            yield strings[0]
    for string in strings:
        for _ in _settling(string, _ROUGH):
            terrain.call.status = f"the lowest path so far rises by {min(map(_height, strings)):.6g}"
            yield min(strings, key=_height)
    lowest = min(map(_height, strings))
    for string in (close := [x for x in strings if _height(x) <= lowest + _CLOSE * abs(lowest)]):
        yield from _pinning(terrain, string)
    best = min(close, key=lambda string: (string.pinned is None, _height(string)))
    for _ in range(_MOST_PASSES if best.pinned else 0):
        for _ in range(_MOST_ITERATIONS):
            change = best.iterate()
            yield best
            if change <= _FINAL * np.ptp(best.energies) and _peaks_at_saddle(best):
                break
        if _peaks_at_saddle(best):
            return
        best.pinned = None  # The path has a higher pass elsewhere.
        yield from _pinning(terrain, best)
        if best.pinned is None:
            break
    raise ConvergenceError(
        f"No pass was found on the path, which rises by about {lowest:.6g}. Check with stability that both ends are "
        "stable, and that the problem descends this energy. Then try more images, or a finer grid."
    )


def _height(string: String) -> float:
    return float(string.energies[string.top] - string.energies[0])


def _peaks_at_saddle(string: String) -> bool:
    barrier = string.energies[string.pinned] - string.energies[0]
    return bool(barrier > 0 and _height(string) - barrier <= _FINAL * barrier)


def _settling(string: String, accuracy: float) -> Iterator[String]:
    """Iterate until its height changes by less than this part. At first that is so only because the steps are short."""
    previous = -np.inf
    for _ in range(_MOST_ITERATIONS):
        before = _height(string)
        string.iterate()
        yield string
        if (change := abs(before - _height(string))) <= min(previous, accuracy * abs(before)):
            return
        previous = change


def _pinning(terrain: Terrain, string: String) -> Iterator[String]:
    """Pin the saddle at its top, if there is one. One that lies far from the string shows that to be too rough still."""
    for accuracy in (_ROUGH / 10, _ROUGH / 100, None):
        with suppress(ConvergenceError):
            seek(search := Search(terrain, string.images[string.top], 1e-10, string.direction), 1)
            if string.is_near_top(search.point) or accuracy is None:
                return string.pin(search.point)
        if accuracy:
            yield from _settling(string, accuracy)
