"""Transforms between the coefficients of tensors on a curved domain and their azimuthal modes.

Each spin component has a matrix for each m. All components that share them are multiplied together, a band of m at a time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...jit.kernels import Kernel, uint
from .radii import RadialTransform, Radii

#: The matrices shrink as m grows, and are padded to the first of their band. So bands have about this many m.
_BAND = 16


class Stack:
    """For each of this rank's m, a matrix that is indexed by coefficient and point."""

    def __init__(self, matrices: list[np.ndarray], points: int) -> None:
        self.bands: list[tuple[slice, np.ndarray]] = []
        for first in range(0, len(matrices), _BAND):
            members = matrices[first : first + _BAND]
            padded = np.zeros((len(members), max(1, *map(len, members)), points))
            for target, matrix in zip(padded, members):
                target[: len(matrix)] = matrix
            self.bands.append((slice(first, first + len(members)), padded))


class Spin(NamedTuple):
    """The transform of one spin component, in one direction."""

    stack: Stack
    #: By m and row of the stack: where the real part of that coefficient lies in the component, or −1; and its sign.
    places: np.ndarray
    signs: np.ndarray
    #: Whether the points come in reverse. The spins s and −s on a sphere are mirror images, and share one stack.
    mirrored: bool


class TensorTransform(NamedTuple):
    """The transform of one tensor, whose components have the modes from `first_slot` on."""

    spins: list[Spin]
    #: The unitary matrix from the tensor's components to its spin components.
    recombination: np.ndarray
    #: The coefficients in a component, and the distance from a real part to its imaginary part.
    size: int
    stride: int
    first_slot: int
    #: In a shell or a ball. Each coefficient above then stands for a line of them.
    radial: RadialTransform | None

    @property
    def total(self) -> int:
        """The coefficients of all components."""
        return len(self.spins) * self.size * (self.radial.matrices.shape[2] if self.radial else 1)


class Harmonics:
    """Transforms some tensors together. `packed` holds their coefficients in the order that the matrices take them.

    `packing` is the sparse matrix that puts them there, from one tensor after another. Its transpose takes them out.
    """

    def __init__(self, tensors: list[TensorTransform], orders: np.ndarray, weights: np.ndarray, to_modes: bool) -> None:
        """`orders` are this rank's m. `weights`, one for each point, multiply the modes before the matrices do."""
        self._to_modes, self._weights = to_modes, weights
        self._scales = np.where(orders > 0, 0.5 if to_modes else 2.0, 1.0)
        self._has_mean = bool((orders[:1] == 0).any())
        offsets = np.cumsum([0, *(len(x.spins) * x.size for x in tensors)])
        groups = defaultdict(list)
        for tensor, offset in zip(tensors, offsets):
            for index, spin in enumerate(tensor.spins):
                groups[spin.stack].append((tensor, index, offset + index * tensor.size))
        members = [member for group in groups.values() for member in group]
        self._lines = np.zeros((len(orders), 2 * len(members), len(weights)))
        terms = [
            (tensor.first_slot + component, 2 * line, tensor.spins[index].mirrored, weight)
            for line, (tensor, index, _) in enumerate(members)
            for component, weight in enumerate(tensor.recombination[index])
            if abs(weight) > 1e-14
        ]
        terms.sort(key=lambda term: term[0 if to_modes else 1])
        self._terms = np.array([term[:3] for term in terms], np.int64).reshape(-1, 3)
        factors = np.array([term[3] for term in terms], complex)
        self._factors = factors.conj() if to_modes else factors

        blocks = list(self._blocks(groups))
        places, signs = (np.concatenate([np.zeros(0, int), *(x[n].ravel() for x in blocks)]) for n in (0, 1))
        rows = np.flatnonzero(places >= 0)
        self.packing = sparse.csr_matrix((1.0 * signs[rows], (rows, places[rows])), (len(places), offsets[-1]))
        self.packed, radial = np.zeros(len(places)), [x.radial for x in tensors if x.radial]
        self._radii = Radii(radial, self.packing, to_modes) if radial else None
        parts = np.split(self._radii.values if self._radii else self.packed, np.cumsum([x[0].size for x in blocks]))
        self._products = [
            _product(part.reshape(where.shape + part.shape[1:]), matrices, lines, to_modes)
            for part, (where, _, matrices, lines) in zip(parts, blocks)
        ]
        if self._radii:
            self.packing, self.packed = self._radii.packing, self._radii.packed

    def _blocks(self, groups: dict[Stack, list[tuple[TensorTransform, int, int]]]) -> Iterator[tuple[np.ndarray, ...]]:
        """For each product: the places and the signs of its coefficients, its matrices, and its lines of points."""
        line = 0
        for stack, members in groups.items():
            for band, matrices in stack.bands:
                places, signs, part = [], [], np.s_[band, : matrices.shape[1]]
                for tensor, index, offset in members:
                    own = tensor.spins[index].places[part]
                    places += [np.where(own < 0, -1, own + offset + n * tensor.stride) for n in (0, 1)]
                    signs += [tensor.spins[index].signs[part]] * 2
                yield np.stack(places, 1), np.stack(signs, 1), matrices, self._lines[band, line : line + len(places)]
            line += 2 * len(members)

    def __call__(self, modes: np.ndarray) -> None:
        """From `packed` to the modes, which are indexed by slot, m and point; or back."""
        if not self._to_modes:
            _to_spins(modes, self._terms, self._factors, self._scales, self._weights, self._lines)
        with np.errstate(all="ignore"):  # An overflow is reported later, as a state that is not finite.
            if self._radii and self._to_modes:
                self._radii()
            for left, right, out in self._products:
                np.matmul(left, right, out=out)
            if self._radii and not self._to_modes:
                self._radii()
        if self._to_modes:
            _from_spins(self._lines, self._terms, self._factors, self._scales, self._has_mean, modes)


def _product(series: np.ndarray, matrices: np.ndarray, lines: np.ndarray, to_modes: bool) -> tuple[np.ndarray, ...]:
    """The two factors and the result. If the series have an axis of radii, so do the lines."""
    if series.ndim == 3:
        return (series, matrices, lines) if to_modes else (lines, matrices.swapaxes(1, 2), series)
    lines = lines.reshape(*series.shape[:2], matrices.shape[2], series.shape[3])
    return (matrices.swapaxes(1, 2)[:, None], series, lines) if to_modes else (matrices[:, None], lines, series)


@Kernel
def _from_spins(
    lines: np.ndarray, terms: np.ndarray, factors: np.ndarray, scales: np.ndarray, has_mean: bool, modes: np.ndarray
) -> None:
    """The terms are sorted by their slot. The mode m = 0 of a real field is real."""
    points = uint(lines.shape[2])
    for m in range(len(scales)):
        for n in range(len(terms)):
            out, real, imaginary = modes[terms[n, 0], m], lines[m, terms[n, 1]], lines[m, terms[n, 1] + 1]
            a, b = scales[m] * factors[n].real, scales[m] * factors[n].imag
            c, d = (0.0, 0.0) if has_mean and m == 0 else (a, b)
            adds, mirrored = n > 0 and terms[n - 1, 0] == terms[n, 0], terms[n, 2] > 0
            for i in range(points):
                j = points - uint(1) - i if mirrored else i
                value = complex(a * real[j] - b * imaginary[j], c * imaginary[j] + d * real[j])
                out[i] = out[i] + value if adds else value


@Kernel
def _to_spins(
    modes: np.ndarray,
    terms: np.ndarray,
    factors: np.ndarray,
    scales: np.ndarray,
    weights: np.ndarray,
    lines: np.ndarray,
) -> None:
    """The terms are sorted by their line."""
    points = uint(lines.shape[2])
    for m in range(len(scales)):
        for n in range(len(terms)):
            source, real, imaginary = modes[terms[n, 0], m], lines[m, terms[n, 1]], lines[m, terms[n, 1] + 1]
            a, b = scales[m] * factors[n].real, scales[m] * factors[n].imag
            adds, mirrored = n > 0 and terms[n - 1, 1] == terms[n, 1], terms[n, 2] > 0
            for i in range(points):
                value = source[points - uint(1) - i if mirrored else i]
                x, y = weights[i] * (a * value.real - b * value.imag), weights[i] * (a * value.imag + b * value.real)
                real[i], imaginary[i] = (real[i] + x, imaginary[i] + y) if adds else (x, y)
