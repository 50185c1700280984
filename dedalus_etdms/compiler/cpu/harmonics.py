"""Transforms between the coefficients of tensors and their azimuthal modes, in a disk, an annulus, a shell or a ball.

Each spin component has a matrix for each m. Fetching those takes most of the time, so all that share one are multiplied
together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...jit.kernels import Kernel, uint
from .radii import RadialTransform, Radii

#: The matrices shrink as m grows, and are padded to the first of their band. So bands have about this many m.
_BAND = 16


class Spin(NamedTuple):
    """The transform of one spin component, in one direction. The lists have an entry for each of this rank's m."""

    #: By coefficient and point.
    matrices: list[np.ndarray]
    #: Within a family, matrices with the same key are equal but for their number of rows.
    family: Hashable
    keys: np.ndarray
    #: By m and row of its matrix: where the real part of that coefficient lies in the component, or −1.
    places: np.ndarray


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


class _Member(NamedTuple):
    """A spin component: its `combination` of the tensor's components, and where its coefficients start among all."""

    spin: Spin
    tensor: TensorTransform
    combination: np.ndarray
    offset: int


class _Stack:
    """The different matrices of one family. `rows` tells which of them each member takes at each m."""

    def __init__(self, members: list[_Member]) -> None:
        keyed = [pair for x in members for pair in zip(x.spin.keys.tolist(), x.spin.matrices)]
        longest = dict(sorted(keyed, key=lambda pair: (pair[0], len(pair[1]))))
        self.members, self.matrices = members, list(longest.values())
        self.rows = [np.searchsorted(list(longest), x.spin.keys) for x in members]

    def blocks(self, lines: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each product: the places of its coefficients, its matrices, and its part of the members' lines."""
        places = np.full((len(self.matrices), 2 * len(self.members), self.members[0].spin.places.shape[1]), -1)
        for line, (member, rows) in enumerate(zip(self.members, self.rows)):
            own = member.spin.places
            for part in (0, 1):
                places[rows, 2 * line + part] = np.where(own < 0, -1, own + member.offset + part * member.tensor.stride)
        if all(x is self.matrices[0] for x in self.matrices[1:]) and self.matrices:
            yield places[:, :, : len(self.matrices[0])], self.matrices[0][None], lines[: len(places)]
            return
        for first in range(0, len(self.matrices), _BAND):
            band = self.matrices[first : first + _BAND]
            padded = np.zeros((len(band), max(1, *map(len, band)), band[0].shape[1]))
            for target, matrix in zip(padded, band):
                target[: len(matrix)] = matrix
            part = slice(first, first + len(band))
            yield places[part, :, : padded.shape[1]], padded, lines[part]


class Harmonics:
    """Transforms some tensors together. `packed` holds their coefficients in the order that the matrices take them.

    `packing` is the sparse matrix that puts them there, from one tensor after another. Its transpose takes them out.
    """

    def __init__(self, tensors: list[TensorTransform], orders: np.ndarray, points: int, to_modes: bool) -> None:
        """`orders` are this rank's m, and each has modes at `points` points."""
        self._to_modes = to_modes
        self._scales = np.where(orders > 0, 0.5 if to_modes else 2.0, 1.0)
        self._has_mean = bool((orders[:1] == 0).any())
        offsets = np.cumsum([0, *(len(x.spins) * x.size for x in tensors)])
        families: dict[Hashable, list[_Member]] = defaultdict(list)
        for tensor, offset in zip(tensors, offsets):
            for index, (spin, combination) in enumerate(zip(tensor.spins, tensor.recombination)):
                families[spin.family].append(_Member(spin, tensor, combination, offset + index * tensor.size))
        stacks = [_Stack(members) for members in families.values()]
        members = [member for stack in stacks for member in stack.members]
        #: The spin components, by row of their stack, component and part, and point.
        self._lines = np.zeros((max((len(x.matrices) for x in stacks), default=0), 2 * len(members), points))
        self._rows = np.array([x for stack in stacks for x in stack.rows], np.int64).reshape(len(members), len(orders))
        terms = [
            (member.tensor.first_slot + component, line, weight)
            for line, member in enumerate(members)
            for component, weight in enumerate(member.combination)
            if abs(weight) > 1e-14
        ]
        terms.sort(key=lambda term: term[0 if to_modes else 1])
        self._terms = np.array([term[:2] for term in terms], np.int64).reshape(-1, 2)
        factors = np.array([term[2] for term in terms], complex)
        self._factors = factors.conj() if to_modes else factors

        all_lines = np.split(self._lines, np.cumsum([2 * len(stack.members) for stack in stacks]), axis=1)
        blocks = [block for stack, lines in zip(stacks, all_lines) for block in stack.blocks(lines)]
        places = np.concatenate([np.zeros(0, int), *(x[0].ravel() for x in blocks)])
        rows = np.flatnonzero(places >= 0)
        self.packing = sparse.csr_matrix((np.ones(len(rows)), (rows, places[rows])), (len(places), offsets[-1]))
        self.packed, radial = np.zeros(len(places)), [x.radial for x in tensors if x.radial]
        self._radii = Radii(radial, self.packing, to_modes) if radial else None
        parts = np.split(self._radii.values if self._radii else self.packed, np.cumsum([x[0].size for x in blocks]))
        self._products = [
            _product(part.reshape(where.shape + part.shape[1:]), matrices, lines, to_modes)
            for part, (where, matrices, lines) in zip(parts, blocks)
        ]
        if self._radii:
            self.packing, self.packed = self._radii.packing, self._radii.packed

    def __call__(self, modes: np.ndarray) -> None:
        """From `packed` to the modes, which are indexed by slot, m and point; or back."""
        if not self._to_modes:
            _to_spins(modes, self._terms, self._rows, self._factors, self._scales, self._lines)
        with np.errstate(all="ignore"):  # An overflow is reported later, as a state that is not finite.
            if self._radii and self._to_modes:
                self._radii()
            for left, right, out in self._products:
                np.matmul(left, right, out=out)
            if self._radii and not self._to_modes:
                self._radii()
        if self._to_modes:
            _from_spins(self._lines, self._terms, self._rows, self._factors, self._scales, self._has_mean, modes)


def _product(series: np.ndarray, matrices: np.ndarray, lines: np.ndarray, to_modes: bool) -> tuple[np.ndarray, ...]:
    """The two factors and the result. If the series have an axis of radii, so do the lines."""
    if series.ndim == 3:
        return (series, matrices, lines) if to_modes else (lines, matrices.swapaxes(1, 2), series)
    lines = lines.reshape(*series.shape[:2], matrices.shape[2], series.shape[3])
    return (matrices.swapaxes(1, 2)[:, None], series, lines) if to_modes else (matrices[:, None], lines, series)


@Kernel
def _from_spins(
    lines: np.ndarray,
    terms: np.ndarray,
    rows: np.ndarray,
    factors: np.ndarray,
    scales: np.ndarray,
    has_mean: bool,
    modes: np.ndarray,
) -> None:
    """The terms are sorted by their slot. The mode m = 0 of a real field is real."""
    for m in range(len(scales)):
        for n in range(len(terms)):
            slot, line = terms[n, 0], terms[n, 1]
            out, real, imaginary = modes[slot, m], lines[rows[line, m], 2 * line], lines[rows[line, m], 2 * line + 1]
            a, b = scales[m] * factors[n].real, scales[m] * factors[n].imag
            c, d = (0.0, 0.0) if has_mean and m == 0 else (a, b)
            adds = n > 0 and terms[n - 1, 0] == slot
            for i in range(uint(len(out))):
                value = complex(a * real[i] - b * imaginary[i], c * imaginary[i] + d * real[i])
                out[i] = out[i] + value if adds else value


@Kernel
def _to_spins(
    modes: np.ndarray, terms: np.ndarray, rows: np.ndarray, factors: np.ndarray, scales: np.ndarray, lines: np.ndarray
) -> None:
    """The terms are sorted by their line."""
    for m in range(len(scales)):
        for n in range(len(terms)):
            slot, line = terms[n, 0], terms[n, 1]
            source, real, imaginary = modes[slot, m], lines[rows[line, m], 2 * line], lines[rows[line, m], 2 * line + 1]
            a, b = scales[m] * factors[n].real, scales[m] * factors[n].imag
            adds = n > 0 and terms[n - 1, 1] == line
            for i in range(uint(len(source))):
                x, y = a * source[i].real - b * source[i].imag, a * source[i].imag + b * source[i].real
                real[i], imaginary[i] = (real[i] + x, imaginary[i] + y) if adds else (x, y)
