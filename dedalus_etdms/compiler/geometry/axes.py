"""The axes of an array of modes. Each names its transform, and the wavenumbers and points that this rank holds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np
from mpi4py import MPI

from ...numerics.double_double import DoubleDouble


class Transform(Enum):
    """What takes an axis from its modes to its grid points."""

    FOURIER = auto()
    COSINE = auto()
    #: No transform is left to do, because each source is read through a `Profile`, which gives values on the grid.
    PROFILE = auto()


class Band(NamedTuple):
    """Consecutive wavenumbers of one sign along one axis."""

    start: int  # The band is [start:stop] in this rank's array of modes.
    stop: int
    padded_start: int  # Where it starts in the zero-padded array that is transformed.

    @property
    def padded_stop(self) -> int:
        return self.padded_start + self.stop - self.start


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
    points: slice = field(default_factory=lambda: slice(None))  # Which of a field's local grid points it uses.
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
        """This rank's transformed wavenumbers: those with k ≥ 0, and then the others. A sphere's have a gap."""
        signed = [np.flatnonzero(self.carried & sign) for sign in (self.indices >= 0, self.indices < 0)]
        found = [run for i in signed for run in np.split(i, 1 + np.flatnonzero(np.diff(self.indices[i]) > 1))]
        return [Band(int(i[0]), int(i[-1]) + 1, int(self.indices[i[0]] % self.grid_size)) for i in found if i.size]

    @property
    def opposites(self) -> np.ndarray:
        """In a real box, where the mode −k of each mode is. On an axis without k < 0, it is the mode's own place."""
        return np.arange(len(self.indices), dtype=np.uint64)

    def with_both_signs(self) -> Axis:
        """A halved axis with the wavenumbers +a … +b becomes one with +a … +b, −b … −a."""
        if not self.halved:
            return self
        indices, carried = np.append(self.indices, -self.indices[::-1]), np.append(self.carried, self.indices[::-1] > 0)
        return replace(self, indices=indices, carried=carried, halved=False)


class RealFourierAxis(Axis):
    """A periodic axis of a real box. Unless it is halved, it holds the wavenumbers +a … +b and then −b … −a."""

    @property
    def opposites(self) -> np.ndarray:
        places = super().opposites
        return places if self.halved else np.where(self.indices == 0, places, places[::-1])


class CosineAxis(Axis):
    """Between no-flux walls. It holds cosines or sines with k ≥ 0, and uses every other point of the mirrored grid."""

    transform = Transform.COSINE


@dataclass(frozen=True, kw_only=True)
class JacobiAxis(Axis):
    """Across a layer. It has an entry for each grid point, of which a variable's coefficients take the first."""

    transform = Transform.PROFILE

    #: The number of polynomials in a variable's series.
    coefficient_count: int
