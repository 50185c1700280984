"""The axes of an array of modes. Each kind knows its transform, its derivative, and how Dedalus stores its coefficients."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from math import sqrt
from typing import ClassVar, NamedTuple

import numpy as np
from mpi4py import MPI

from ...adapter.lowering.polynomials import Polynomials, map_profiles
from ...jit.kernels import uint
from ...numerics.double_double import DoubleDouble
from ..graph.builder import Graph
from ..graph.values import Value, differentiate


class Transform(Enum):
    """What takes an axis from its modes to its grid points."""

    FOURIER = auto()
    COSINE = auto()
    #: The profile through which a source is read has already done it.
    PROFILE = auto()


class Band(NamedTuple):
    """Consecutive wavenumbers of one sign along one axis."""

    start: int  # The band is [start:stop] in this rank's array of modes.
    stop: int
    padded_start: int  # Where it starts in the zero-padded array that is transformed.

    @property
    def padded_stop(self) -> int:
        return self.padded_start + self.stop - self.start


class SparseMap(NamedTuple):
    """A sparse matrix along one axis. Entry i of its result is the sum over n of weights[n, i] x[sources[n, i]]."""

    sources: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class Axis:
    """A complex Fourier axis. The defaults describe an axis that the box does not have."""

    transform: ClassVar[Transform] = Transform.FOURIER

    indices: np.ndarray  # This rank's wavenumbers, in units of the lowest.
    carried: np.ndarray  # Which of them are transformed: all but the Nyquist mode and the unused entry for −0.
    name: str = ""  # The name of its coordinate.
    spacing: float = 0.0
    highest: int = 0
    grid_size: int = 1
    grid_range: tuple[int, int] = (0, 1)
    comm: MPI.Intracomm | None = None  # The ranks among which the wavenumbers are divided, if they are.
    points: slice = field(default_factory=lambda: slice(None))  # Which of this rank's points of Dedalus's grid it uses.
    #: The first periodic axis of a real box holds only k ≥ 0, because the other modes are the conjugates of those.
    halved: bool = False

    @property
    def mirrored(self) -> bool:
        return self.transform is Transform.COSINE

    @property
    def wavenumbers(self) -> DoubleDouble:
        return DoubleDouble.of(self.indices) * DoubleDouble.of(self.spacing)

    @property
    def bands(self) -> list[Band]:
        """This rank's transformed wavenumbers: a band for k ≥ 0 and one for k < 0, unless they are empty."""
        found = [np.flatnonzero(self.carried & sign) for sign in (self.indices >= 0, self.indices < 0)]
        return [Band(int(i[0]), int(i[-1]) + 1, int(self.indices[i[0]] % self.grid_size)) for i in found if i.size]

    @property
    def opposites(self) -> np.ndarray:
        """In a real box, where the mode −k of each mode is. An axis that holds no k < 0 names the mode itself."""
        return np.arange(len(self.indices), dtype=np.uint64)

    def with_both_signs(self) -> Axis:
        """A halved axis with the wavenumbers +a … +b becomes one with +a … +b, −b … −a."""
        if not self.halved:
            return self
        indices, carried = np.append(self.indices, -self.indices[::-1]), np.append(self.carried, self.indices[::-1] > 0)
        return replace(self, indices=indices, carried=carried, halved=False)

    def derivative(self, value: Value, place: int, graph: Graph) -> Value:
        """`place` says which of the three axes this is."""
        return differentiate(value, place)

    def maps(self, place: int, odd: bool) -> tuple[SparseMap, SparseMap]:
        """From Dedalus's coefficients to modes, and back. `odd` is a component's parity about no-flux walls."""
        identity = _diagonal(np.ones(len(self.indices)))
        return identity, identity

    def constant_maps(self) -> tuple[SparseMap, SparseMap]:
        """The same for an operand that lacks this axis's basis."""
        first = np.arange(len(self.indices)) == 0
        return _map([0 * first], [1.0 * first]), _diagonal(np.ones(1))


class RealFourierAxis(Axis):
    """Dedalus stores pairs of cos(kx) and −sin(kx). The modes are complex, in the order of `real_modes`."""

    @property
    def opposites(self) -> np.ndarray:
        places = super().opposites
        return places if self.halved else np.where(self.indices == 0, places, places[::-1])

    def maps(self, place: int, odd: bool) -> tuple[SparseMap, SparseMap]:
        count = len(self.indices) if self.halved else len(self.indices) // 2
        plus, at_zero = np.arange(count), self.indices[:count] == 0
        interleave = lambda cosines, sines: np.stack([cosines, sines], axis=1).ravel()
        of_cosine, of_sine = np.where(at_zero, 1, 0.5), np.where(at_zero, 0, 0.5j)
        if self.halved:  # The coefficients are the real parts of these.
            scale = sqrt(2) if place else 1
            scales = np.where(at_zero, 1, scale)
            weights = interleave(1 / (scales * of_cosine), np.where(at_zero, 0, -2j / scale))
            to_modes = [scales * of_cosine, scales * of_sine]
            return _map([2 * plus, 2 * plus + 1], to_modes), _map([plus.repeat(2)], [weights])
        pairs, live = np.append(plus, plus[::-1]), 1.0 * ~at_zero
        to_modes = [np.append(of_cosine, live[::-1] / 2), np.append(of_sine, -of_sine[::-1])]
        to_coefficients = [interleave(np.ones(count), -1j * live), interleave(live, 1j * live)]
        sources = [plus.repeat(2), 2 * count - 1 - plus.repeat(2)]
        return _map([2 * pairs, 2 * pairs + 1], to_modes), _map(sources, to_coefficients)


class CosineAxis(Axis):
    """Between no-flux walls. It holds one parity of the wavenumbers k ≥ 0, and uses every other point of Dedalus's grid."""

    transform = Transform.COSINE

    def maps(self, place: int, odd: bool) -> tuple[SparseMap, SparseMap]:
        at_zero, sign = self.indices == 0, -1 if odd else 1
        to_modes, to_coefficients = (np.where(at_zero, not odd, x) for x in (sign / sqrt(2), sign * sqrt(2)))
        return _diagonal(to_modes), _diagonal(to_coefficients)


@dataclass(frozen=True, kw_only=True)
class JacobiAxis(Axis):
    """Across a layer. It has an entry for each grid point, of which a variable's coefficients take the first."""

    transform = Transform.PROFILE

    polynomials: Polynomials

    def derivative(self, value: Value, place: int, graph: Graph) -> Value:
        return map_profiles(graph, value, self.polynomials.derivative, keeps_constants=False)

    def maps(self, place: int, odd: bool) -> tuple[SparseMap, SparseMap]:
        return (_diagonal(np.ones(self.polynomials.count)),) * 2

    def constant_maps(self) -> tuple[SparseMap, SparseMap]:
        return (_diagonal(np.ones(1)),) * 2


def _map(sources: list[np.ndarray], weights: list[np.ndarray]) -> SparseMap:
    return SparseMap(np.array(sources, uint), np.array(weights))


def _diagonal(weights: np.ndarray) -> SparseMap:
    return _map([np.arange(len(weights))], [weights])
