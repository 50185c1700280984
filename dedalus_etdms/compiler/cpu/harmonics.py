"""Transforms between the coefficients of tensors and their azimuthal modes, in a disk, an annulus, a shell or a ball.

Each spin component has a matrix for each m. Fetching those takes most of the time, so all that share one are multiplied
together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...jit.kernels import Kernel, uint
from .radii import RadialTransform, Radii

#: A band of m is transformed at a time, and its matrices are padded to one size. It has at most the first number of m,
#: and at least the second. Between those, its lines should have about this many points, which the cache can hold.
_WIDEST_BAND, _NARROWEST_BAND, _BAND_POINTS = 16, 4, 2**17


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
    """The different matrices that one family has in a band of m. `rows` tells which each member takes at each m."""

    def __init__(self, members: list[_Member], band: slice) -> None:
        keyed = [pair for x in members for pair in zip(x.spin.keys[band].tolist(), x.spin.matrices[band])]
        longest = dict(sorted(keyed, key=lambda pair: (pair[0], len(pair[1]))))
        self.rows, (first, *others) = (
            [np.searchsorted(list(longest), x.spin.keys[band]) for x in members],
            longest.values(),
        )
        distinct = [first] if all(x is first for x in others) else [first, *others]
        self.matrices = np.zeros((len(distinct), max(1, *map(len, distinct)), first.shape[1]))
        for target, matrix in zip(self.matrices, distinct):
            target[: len(matrix)] = matrix
        #: By row, member and part, and coefficient: where that lies among the coefficients of all tensors, or −1.
        self.places = np.full((len(longest), 2 * len(members), self.matrices.shape[1]), -1)
        for line, (member, rows) in enumerate(zip(members, self.rows)):
            own = member.spin.places[band, : self.matrices.shape[1]]
            for part in (0, 1):
                moved = own + member.offset + part * member.tensor.stride
                self.places[rows, 2 * line + part] = np.where(own < 0, -1, moved)


class _Band(NamedTuple):
    """Some of this rank's m from `first` on: the products for them, and the row that each member has in `lines`."""

    first: int
    products: list[tuple[np.ndarray, ...]]
    rows: np.ndarray


class Harmonics:
    """Transforms some tensors together. `packed` holds their coefficients in the order that the matrices take them."""

    def __init__(self, tensors: list[TensorTransform], orders: np.ndarray, points: int, to_modes: bool) -> None:
        """`orders` are this rank's m, and each has modes at `points` points."""
        self._to_modes, self._is_mean = to_modes, orders == 0
        self._scales = np.where(orders > 0, 0.5 if to_modes else 2.0, 1.0)
        offsets = np.cumsum([0, *(len(x.spins) * x.size for x in tensors)])
        families: dict[Hashable, list[_Member]] = defaultdict(list)
        for tensor, offset in zip(tensors, offsets):
            for index, (spin, combination) in enumerate(zip(tensor.spins, tensor.recombination)):
                families[spin.family].append(_Member(spin, tensor, combination, offset + index * tensor.size))
        members = [member for family in families.values() for member in family]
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

        width = int(np.clip(_BAND_POINTS // (2 * len(members) * points or 1), _NARROWEST_BAND, _WIDEST_BAND))
        firsts = range(0, len(orders) if members else 0, width)
        bands = [[_Stack(family, slice(first, first + width)) for family in families.values()] for first in firsts]
        stacks = [stack for band in bands for stack in band]
        places = np.concatenate([np.zeros(0, int), *(stack.places.ravel() for stack in stacks)])
        rows = np.flatnonzero(places >= 0)
        order = sparse.csr_matrix((np.ones(len(rows)), (rows, places[rows])), (len(places), offsets[-1]))
        radial = [x.radial for x in tensors if x.radial]
        self._radii = Radii(radial, order, to_modes) if radial else None
        #: Gives the matrix from the coefficients of one tensor after another to `packed`. Its transpose is the way back.
        self.packing = self._radii.packing if self._radii else order.copy
        self.packed = self._radii.packed if self._radii else np.zeros(len(places))
        series = self._radii.values if self._radii else self.packed
        parts = iter(np.split(series, np.cumsum([stack.places.size for stack in stacks])))
        #: The spin components in a band, by row of their stack, member and part, and point.
        self._lines = np.zeros((max((len(stack.places) for stack in stacks), default=0), 2 * len(members), points))
        lines = np.split(self._lines, np.cumsum([2 * len(family) for family in families.values()]), axis=1)
        self._bands = [
            _Band(
                first,
                [_product(next(parts), stack, own, to_modes) for stack, own in zip(band, lines)],
                np.array([rows for stack in band for rows in stack.rows], np.int64),
            )
            for first, band in zip(firsts, bands)
        ]

    def __call__(self, modes: np.ndarray) -> None:
        """From `packed` to the modes, which are indexed by slot, m and point; or back."""
        with np.errstate(all="ignore"):  # An overflow is reported later, as a state that is not finite.
            if self._radii and self._to_modes:
                self._radii()
            for first, products, rows in self._bands:
                mixing = self._terms, rows, self._factors, self._scales, first
                if not self._to_modes:
                    _to_spins(modes, *mixing, self._lines)
                for left, right, out in products:
                    np.matmul(left, right, out=out)
                if self._to_modes:
                    _from_spins(self._lines, *mixing, self._is_mean, modes)
            if self._radii and not self._to_modes:
                self._radii()


def _product(series: np.ndarray, stack: _Stack, lines: np.ndarray, to_modes: bool) -> tuple[np.ndarray, ...]:
    """The two factors and the result. If the series have an axis of radii, so do the lines."""
    series, matrices = series.reshape(stack.places.shape + series.shape[1:]), stack.matrices
    lines = lines[: len(series)]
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
    first: int,
    is_mean: np.ndarray,
    modes: np.ndarray,
) -> None:
    """The terms are sorted by their slot. The mode m = 0 of a real field is real."""
    for m in range(first, first + rows.shape[1]):
        for n in range(len(terms)):
            slot, line, row = terms[n, 0], terms[n, 1], rows[terms[n, 1], m - first]
            out, real, imaginary = modes[slot, m], lines[row, 2 * line], lines[row, 2 * line + 1]
            a, b = scales[m] * factors[n].real, scales[m] * factors[n].imag
            c, d = (0.0, 0.0) if is_mean[m] else (a, b)
            adds = n > 0 and terms[n - 1, 0] == slot
            for i in range(uint(len(out))):
                value = complex(a * real[i] - b * imaginary[i], c * imaginary[i] + d * real[i])
                out[i] = out[i] + value if adds else value


@Kernel
def _to_spins(
    modes: np.ndarray,
    terms: np.ndarray,
    rows: np.ndarray,
    factors: np.ndarray,
    scales: np.ndarray,
    first: int,
    lines: np.ndarray,
) -> None:
    """The terms are sorted by their line."""
    for m in range(first, first + rows.shape[1]):
        for n in range(len(terms)):
            slot, line, row = terms[n, 0], terms[n, 1], rows[terms[n, 1], m - first]
            source, real, imaginary = modes[slot, m], lines[row, 2 * line], lines[row, 2 * line + 1]
            a, b = scales[m] * factors[n].real, scales[m] * factors[n].imag
            adds = n > 0 and terms[n - 1, 1] == line
            for i in range(uint(len(source))):
                x, y = a * source[i].real - b * source[i].imag, a * source[i].imag + b * source[i].real
                real[i], imaginary[i] = (real[i] + x, imaginary[i] + y) if adds else (x, y)
