"""The symbol of a Fourier multiplier: a function of the wavenumber, which is tabulated and checked once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from inspect import signature

import numpy as np
from dedalus.core.domain import Domain
from numpy.typing import ArrayLike

from ...parallel.ranks import Ranks
from .symbol_table import SymbolTable, signed_indices


class Symbol:
    """A function of one wavenumber for each coordinate. Methods that take a domain are collective the first time."""

    _precision: type = float

    def __init__(self, function: Callable[..., ArrayLike], name: str) -> None:
        self.function, self.name = function, name
        self._tables: dict[Domain, SymbolTable] = {}
        self._parities: dict[tuple[Domain, tuple[int, ...]], int | None] = {}
        self._real: set[Domain] = set()
        self._transposed: Symbol | None = None
        #: The weights with which `Multiplier` applies it, by domain and type of data.
        self.weights: dict[tuple[Domain, bool], dict[tuple[int, ...], np.ndarray]] = {}

    def table(self, domain: Domain) -> SymbolTable:
        """Tables are reused, because the function may read variables that have changed since its first call."""
        if domain not in self._tables:
            larger = [table for known, table in self._tables.items() if set(domain.bases) <= set(known.bases)]
            # ComplexFourier never transforms its Nyquist entry, but solves for it. So it needs a value too.
            indices = tuple(
                signed_indices(held, basis.native_wavenumbers.max() if basis else 0)
                for held, basis in zip(local_indices(domain), domain.full_bases)
            )
            self._tables[domain] = SymbolTable(
                indices, larger[0].at(indices) if larger else self._tabulate(domain, indices)
            )
            # Round-off in a symbol must not seed an asymmetry that the equation may amplify.
            for axis in range(domain.dist.dim):
                if (odd := self.parity(domain, (axis,))) is not None:
                    self._tables[domain] = self._tables[domain].part(axis, bool(odd))
        return self._tables[domain]

    def parity(self, domain: Domain, axes: tuple[int, ...]) -> int | None:
        """0 if it is even under the reflection of these axes together, 1 if it is odd, and None if it is neither."""
        if (domain, axes) not in self._parities:
            table, ranks = self.table(domain), Ranks(domain.dist.comm_cart)
            image = table.reflected(axes).values
            found = (odd for odd in (0, 1) if not ranks.any(table.differs_from((-1) ** odd * image).any()))
            self._parities[domain, axes] = next(found, None)
        return self._parities[domain, axes]

    def transposed(self, domain: Domain) -> Symbol:
        """k ↦ symbol(−k)."""
        if self.parity(domain, tuple(range(domain.dist.dim))) == 0 and len(domain.bases) == domain.dist.dim:
            return self
        if self._transposed is None:
            self._transposed = other = Symbol(lambda *k: self.function(*(0 - x for x in k)), f"{self.name}(-k)")
            other._tables = {known: x.reflected(range(x.values.ndim)) for known, x in self._tables.items()}
            other._transposed = self
        return self._transposed

    def require_real(self, domain: Domain) -> None:
        """Refuse a symbol that would make a real field complex."""
        if domain in self._real:
            return
        table = self.table(domain)
        image = table.reflected(range(domain.dist.dim)).values
        with Ranks(domain.dist.comm_cart).sharing_errors():
            if (wrong := table.differs_from(image.conj())).any():
                raise ValueError(
                    f"The symbol {self.name} would make a real field complex: it is {table.values[wrong][0]:.6g} at "
                    f"{_first(domain, table.indices, wrong)} and {image[wrong][0]:.6g} at -k, and these must be "
                    "conjugates. Give its odd terms a factor 1j, as in 1j*kx for a derivative, or use complex fields."
                )
        self._tables[domain] = replace(table, values=(table.values + image.conj()) / 2)
        self._real.add(domain)

    def _tabulate(self, domain: Domain, indices: tuple[np.ndarray, ...]) -> np.ndarray:
        wavenumbers = np.ix_(*(n * self._precision(dk) for n, dk in zip(indices, _spacings(domain))))
        shape = tuple(map(len, indices))
        with Ranks(domain.dist.comm_cart).sharing_errors(), np.errstate(all="ignore"):
            self._require_arguments(domain)
            values = np.asarray(self.function(*wavenumbers))
            fits = values.ndim in (0, len(shape)) and all(n in (1, full) for n, full in zip(values.shape, shape))
            if values.dtype.kind not in "biufc" or not fits:
                raise ValueError(
                    f"The symbol {self.name} must return one number for each wavenumber, but for wavenumbers of the "
                    f"shape {shape} it returned {values.dtype} of the shape {values.shape}. Compute it from its "
                    "arguments and plain numbers, and write a matrix as one multiplier for each entry."
                )
            values = np.broadcast_to(values, shape)
            if (wrong := ~np.isfinite(values)).any():
                raise ValueError(
                    f"The symbol {self.name} is {values[wrong][0]} at {_first(domain, indices, wrong)}. Give it a "
                    "finite value there, as np.where(k2 > 0, 1 / k2, 0) does at k = 0."
                )
        return values.astype(complex) if values.imag.any() else values.real.astype(float)

    def _require_arguments(self, domain: Domain) -> None:
        names = [f"k{coord.name}" for coord in domain.dist.coords]
        try:
            if isinstance(self.function, np.ufunc) and self.function.nin != len(names):
                raise TypeError  # A ufunc would take the extra wavenumber as its output array.
            signature(self.function).bind(*names)
        except TypeError:
            raise ValueError(
                f"The symbol {self.name} must take one wavenumber for each coordinate: ({', '.join(names)})."
            ) from None
        except ValueError:  # Functions that are written in C may have no signature.
            pass


class LaplacianPower(Symbol):
    """|k|^(2 power), and 0 at k = 0 unless the power is 0. Equal powers compare equal, so that like terms merge."""

    _precision = np.longdouble  # So that modes with equal |k| get the same double, and share their weights.

    def __init__(self, power: float) -> None:
        super().__init__(lambda *k: self.of_eigenvalue(sum(x * x for x in k).astype(float)), f"|k|^{2 * power:g}")
        self.power = power

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LaplacianPower) and other.power == self.power

    def __hash__(self) -> int:
        return hash(self.power)

    def of_eigenvalue(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The symbol, given the eigenvalues of −Δ."""
        at_zero = np.full(eigenvalues.shape, float(self.power == 0))
        return np.power(eigenvalues, self.power, out=at_zero, where=eigenvalues > 0)

    def transposed(self, domain: Domain) -> Symbol:
        return self


def local_indices(domain: Domain) -> list[np.ndarray]:
    """For each axis, the whole wavenumber of each of this rank's coefficients."""
    elements = domain.dist.coeff_layout.local_elements(domain, 1)
    return [basis.native_wavenumbers[n] if basis else 0 * n for basis, n in zip(domain.full_bases, elements)]


def _spacings(domain: Domain) -> list[float]:
    return [1 / basis.COV.stretch if basis else 0.0 for basis in domain.full_bases]


def _first(domain: Domain, indices: tuple[np.ndarray, ...], where: np.ndarray) -> str:
    place = np.unravel_index(where.argmax(), where.shape)
    return f"k = ({', '.join(f'{n[i] * dk:.6g}' for n, i, dk in zip(indices, place, _spacings(domain)))})"
