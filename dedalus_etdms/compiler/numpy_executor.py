"""Runs a schedule with NumPy and SciPy alone. It is the reference for `cpu/`, and takes over when that cannot compile.

It is written to be read and not to be fast. Under MPI each rank gathers the whole array for every transform.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import pi, sqrt

import numpy as np
from scipy import fft

from ..parallel.ranks import Ranks
from .geometry.across import Across, ChebyshevMap
from .geometry.axes import Axis, Transform
from .geometry.base import Geometry
from .graph.expressions import (
    GRID_LEAVES,
    MEAN,
    External,
    ExternalModes,
    ExternalScalar,
    Forward,
    Mean,
    Node,
    Operation,
    StateModes,
    Term,
    UnitModes,
    imaginary_power,
    table_product,
    walk,
)
from .graph.parity import term_parity, wall_phase
from .graph.schedule import Schedule, Stage


class NumpyExecutor:
    """An `Executor` that holds each node's value as a whole array."""

    def __init__(self, geometry: Geometry, schedule: Schedule, results: np.ndarray) -> None:
        self._geometry, self._schedule, self._results = geometry, schedule, results
        self._ranks, self._transforms = Ranks(geometry.comm), _Transforms(geometry)
        self._wavenumbers = np.ix_(*(axis.wavenumbers.astype(float) for axis in geometry.axes))
        self._state, self._time = np.zeros(0), 0.0
        self._modes: dict[Node, np.ndarray] = {}
        self._grids: dict[Node, np.ndarray] = {}
        self._numbers: dict[Node, complex] = {}
        self._exports: dict[Node, np.ndarray] = {}
        #: This rank's share of the mean of each `Forward` that is summed over the grid.
        self._grid_means: dict[Node, complex] = {}

    def supply(self, node: External, values: np.ndarray) -> None:
        if isinstance(node, ExternalScalar):
            self._numbers[node] = values.flat[0]
        elif isinstance(node, ExternalModes):
            self._modes[node] = values.reshape(self._geometry.shape).copy()
        else:
            self._grids[node] = np.broadcast_to(values, self._geometry.local_grid).copy()

    def prepare(self, state: np.ndarray, out: np.ndarray) -> None:
        """There is nothing to compile."""

    def run(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        self._state, self._time = state, time
        with np.errstate(all="ignore"):  # An overflow is reported later, as a state that is not finite.
            self._share(self._schedule.first_means)
            for stage in self._schedule.stages:
                self._run_stage(stage)
            for row, spectrum in enumerate(self._schedule.outputs):
                self._component(out, row)[...] = self._sum(spectrum.items())
            self._results[:] = [
                sum(c * self._factor(term) * self._share_of_mean(term.source) for term, c in spectrum.items()).real
                for spectrum in self._schedule.scalars
            ]

    def exported(self, node: Node) -> np.ndarray:
        return np.asarray(node.evaluate(self._time, self._numbers)) if node.uniform else self._exports[node]

    def map_across(self, across: Across, source: np.ndarray, target: np.ndarray) -> None:
        lines, target = source.reshape(self._geometry.shape), target.reshape(self._geometry.shape)
        if isinstance(across, ChebyshevMap):
            result = _chebyshev_map(across, lines)
        else:
            result = lines[..., : across.shape[1]] @ across.T
        target[..., : result.shape[-1] if result.shape[-1] > 1 else None] = result

    def _run_stage(self, stage: Stage) -> None:
        geometry = self._geometry
        for mapped in stage.mapped:
            self._modes[mapped] = np.zeros(geometry.shape, geometry.dtype)
            self.map_across(mapped.profile.across, self._modes_of(mapped.operand), self._modes[mapped])
        self._share(stage.mapped_means)
        for backward in stage.backward:
            parity = term_parity(backward.terms[0][0], geometry.walls)
            self._grids[backward] = self._transforms.to_grid(self._sum(backward.terms), parity)
        values = self._pointwise(stage.pointwise)
        for forward in stage.forward:
            self._modes[forward] = self._transforms.to_modes(values[forward.operand], forward.parity)
        for forward in stage.means:
            self._grid_means[forward] = values[forward.operand].sum() / geometry.grid_points
        self._exports.update({export.operand: values[export.operand] for export in stage.exports})
        self._share(stage.shared)

    def _pointwise(self, roots: list[Node]) -> dict[Node, np.ndarray]:
        values: dict[Node, np.ndarray] = {}
        for node in walk(roots, stop=GRID_LEAVES):
            if node in self._grids:
                values[node] = self._grids[node]
            elif isinstance(node, Operation):
                values[node] = node.apply(*(values[operand] for operand in node.operands))
            else:
                values[node] = np.asarray(node.evaluate(self._time, self._numbers))
        return values

    def _sum(self, terms: Iterable[tuple[Term, complex]]) -> np.ndarray:
        """The modes of a spectrum."""
        geometry = self._geometry
        total = np.zeros(geometry.shape, complex)
        for term, coefficient in terms:
            phase = imaginary_power(term.orders) * wall_phase(term, geometry.walls)
            symbol = coefficient * phase * self._factor(term) * table_product(term.tables)
            for k, order in zip(self._wavenumbers, term.orders):
                symbol = symbol * (k == 0 if order == MEAN else k**order)
            total += symbol * self._modes_of(term.source)
        return np.where(geometry.carried(), total.real if geometry.dtype is float else total, 0)

    def _factor(self, term: Term) -> complex:
        return term.factor.evaluate(self._time, self._numbers) if term.factor else 1

    def _component(self, vector: np.ndarray, index: int) -> np.ndarray:
        size = self._geometry.size
        return vector[index * size : (index + 1) * size].reshape(self._geometry.shape)

    def _modes_of(self, source: Node) -> np.ndarray:
        if isinstance(source, UnitModes):  # Its terms keep only the wavenumber zero.
            return np.ones(self._geometry.shape)
        return self._component(self._state, source.component) if isinstance(source, StateModes) else self._modes[source]

    def _share_of_mean(self, source: Node) -> complex:
        if isinstance(source, Forward):
            return self._grid_means[source]
        return self._modes_of(source)[0, 0, 0] if all(self._geometry.origin) else 0

    def _share(self, means: list[Mean]) -> None:
        """Make these means known on all ranks."""
        totals = self._ranks.sum(np.array([self._share_of_mean(mean.operand) for mean in means], complex))
        self._numbers.update(zip(means, totals.real if self._geometry.real else totals))


class _Transforms:
    """Transforms between this rank's modes and its grid points, by way of arrays that cover the whole domain."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._ranks, axes = geometry, Ranks(geometry.comm), geometry.axes
        self._whole_shape = [axis.grid_size for axis in axes]
        self._my_points = tuple(slice(*axis.grid_range) for axis in axes)
        #: Where the transformed modes lie in this rank's array, and where in the whole, zero-padded one.
        self._carried = np.ix_(*(axis.carried for axis in axes))
        self._padded = np.ix_(*(axis.indices[axis.carried] % axis.grid_size for axis in axes))
        #: On a halved axis a mode with k > 0 also stands for its conjugate, and its stored value may be scaled.
        self._counts, self._scales = np.ones((1, 1, 1)), np.ones((1, 1, 1))
        for place, (axis, indices) in enumerate(zip(axes, self._padded)):
            if axis.halved:
                self._counts = np.where(indices > 0, 2.0, 1.0)
                self._scales = np.sqrt(self._counts) if place else self._scales

    def to_grid(self, modes: np.ndarray, parity: int) -> np.ndarray:
        whole = np.zeros(self._whole_shape, complex)
        whole[self._padded] = modes[self._carried] * self._counts / self._scales
        whole = self._along_all_axes(self._ranks.sum(whole), parity, to_grid=True)[self._my_points]
        return whole.real if self._geometry.real else whole

    def to_modes(self, values: np.ndarray, parity: int) -> np.ndarray:
        whole, modes = np.zeros(self._whole_shape, complex), np.zeros(self._geometry.shape, complex)
        whole[self._my_points] = values
        whole = self._along_all_axes(self._ranks.sum(whole), parity, to_grid=False)
        modes[self._carried] = whole[self._padded] * self._scales
        return modes.real if self._geometry.dtype is float else modes

    def _along_all_axes(self, whole: np.ndarray, parity: int, to_grid: bool) -> np.ndarray:
        for place, axis in enumerate(self._geometry.axes):
            lines = _transform_lines(axis, whole.swapaxes(place, -1), bool(parity >> place & 1), to_grid)
            whole = lines.swapaxes(place, -1)
        return whole


def _transform_lines(axis: Axis, lines: np.ndarray, odd: bool, to_grid: bool) -> np.ndarray:
    """One axis's transform, along the last index."""
    if axis.transform is Transform.PROFILE:
        return lines
    if axis.transform is Transform.FOURIER:
        return (fft.ifft if to_grid else fft.fft)(lines, norm="forward")
    # The grid is every other point of the mirrored interval, so its second half holds images of SciPy's points.
    size = axis.grid_size
    points = 2 * np.arange(size)
    order, signs = np.minimum(points, 2 * size - 1 - points), np.where(odd & (points >= size), -1, 1)
    # SciPy's sines have the wavenumbers 1 to `size`. We hold no sine at either 0 or `size`.
    if to_grid:
        values = fft.idst(lines[..., 1:], n=size, norm="ortho") if odd else fft.idct(lines, norm="ortho")
        return sqrt(size) * signs * values[..., order]
    values = (signs * lines)[..., np.argsort(order)] / sqrt(size)
    return np.insert(fft.dst(values, norm="ortho")[..., :-1], 0, 0, axis=-1) if odd else fft.dct(values, norm="ortho")


def _chebyshev_map(across: ChebyshevMap, lines: np.ndarray) -> np.ndarray:
    points, size = lines.shape[-1], across.size
    # The polynomials are orthonormal, and the grid runs from −1 to 1.
    scales = sqrt(points / pi) * (-1.0) ** np.arange(size)
    series = fft.dct(lines, norm="ortho")[..., :size] / scales if across.from_grid else lines[..., :size]
    for shift, first, second, carried in across.recurrences:
        x, y = np.zeros((2, *lines.shape[:-1], size + shift + 2), complex)
        x[..., :size] = series
        for n in reversed(range(size)):
            y[..., n] = first[n] * x[..., n + shift] + second[n] * x[..., n + shift + 2] + carried[n] * y[..., n + 2]
        series = y[..., :size]
    return fft.idct(series * scales, n=points, norm="ortho") if across.to_grid else series
