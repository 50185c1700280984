"""Fourier multipliers as Dedalus operators.

Along an axis of cosines and sines, the even part of a symbol scales each coefficient, and the odd part swaps the two of
a pair as a derivative does. So a symbol is split into one part for each set of such axes along which it is odd.
"""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from numbers import Real

import numpy as np
from dedalus.core import operators
from dedalus.core.basis import ComplexFourier, RealFourier, SphereBasis, SphereLaplacian
from dedalus.core.distributor import Layout
from dedalus.core.domain import Domain
from dedalus.core.subsystems import Subproblem
from numpy.typing import ArrayLike
from scipy import sparse

from ...errors import UnsupportedProblemError
from ..symbolic.trees import is_expression, is_zero, tensor_shape
from ..types import Expression, Field
from .fourier_symbol import LaplacianPower, Symbol, local_indices
from .symbol_table import SymbolTable


def multiplier(operand: Expression, symbol: Callable[..., ArrayLike]) -> Expression:
    """The linear operator that multiplies each Fourier mode exp(ik·x) by symbol(k).

    It is a Dedalus operator for periodic and no-flux boxes, and may stand on either side of an equation.

    Parameters
    ----------
    operand : Dedalus expression
        A scalar, or a tensor whose components are all treated alike.
    symbol : callable
        `symbol(kx, ky, …)` takes one array of wavenumbers for each coordinate. They broadcast against each other. It
        is called at once, and must be finite. For a real field, symbol(−k) must be the conjugate of symbol(k).

    Examples
    --------
    >>> box = etd.Box((16,), 2 * np.pi)
    >>> u = box.field("u", lambda x: np.cos(3 * x))
    >>> screened = etd.multiplier(u, lambda k: 1 / (1 + k**2))
    >>> print(box.values(screened)[0].round(12))
    0.1
    """
    if is_expression(symbol) or not callable(symbol):
        raise ValueError(f"symbol must be a function of the wavenumbers, such as lambda kx, ky: kx*ky, not {symbol!r}.")
    name = getattr(symbol, "__name__", type(symbol).__name__)
    return _apply("multiplier", operand, Symbol(symbol, name))


def fractional_laplacian(operand: Expression, power: float) -> Expression:
    """(−Δ)^power, as a Dedalus operator for periodic boxes, no-flux boxes and the sphere.

    Parameters
    ----------
    operand : Dedalus expression
        A scalar or a tensor.
    power : float
        1 gives minus the Laplacian. A negative power drops the mean, so −1 solves Poisson's equation.

    Examples
    --------
    >>> box = etd.Box((16,), 2 * np.pi)
    >>> u = box.field("u", lambda x: 5 + np.cos(2 * x))
    >>> print(box.values(etd.fractional_laplacian(u, -1))[0].round(12))
    0.25
    """
    if not isinstance(power, Real) or not np.isfinite(power):
        raise ValueError(f"power must be a finite real number, not {power!r}.")
    return _apply("fractional_laplacian", operand, LaplacianPower(float(power)))


def _apply(name: str, operand: Expression, symbol: Symbol) -> Expression:
    if is_zero(operand):
        return 0
    if not is_expression(operand):
        raise ValueError(f"The operand of {name} must be a Dedalus field or expression, not {type(operand).__name__}.")
    bases, is_power = operand.domain.bases, isinstance(symbol, LaplacianPower)
    if is_power and len(bases) == 1 and isinstance(bases[0], SphereBasis):
        return _SphereMultiplier(name, operand, symbol)
    for basis in bases:
        if not isinstance(basis, RealFourier | ComplexFourier):
            raise UnsupportedProblemError(
                f"{name} needs Fourier bases{', no-flux axes or a sphere' if is_power else ' or no-flux axes'}, but "
                f"{operand} lives on a {type(basis).__name__} basis. Write the operator with derivatives, and its "
                "inverse as an equation for a further variable."
            )
    symbol.table(operand.domain)
    if not operand.is_complex:
        symbol.require_real(operand.domain)
    return Multiplier(name, operand, symbol)


class Multiplier(operators.LinearOperator):
    """What `multiplier` and `fractional_laplacian` return."""

    def __init__(self, name: str, operand: Expression, symbol: Symbol) -> None:
        super().__init__(operand)
        self.name, self.operand, self.symbol = name, operand, symbol
        self.domain, self.tensorsig, self.dtype = operand.domain, operand.tensorsig, operand.dtype

    @property
    def parameter(self) -> str:
        """The second argument, as text."""
        return f"{self.symbol.power:.12g}" if isinstance(self.symbol, LaplacianPower) else self.symbol.name

    def __str__(self) -> str:
        return f"{self.name}({self.operand}, {self.parameter})"

    def new_operand(self, operand: Expression, **kw: object) -> Expression:
        return self._with_symbol(operand, self.symbol)

    def adjoint(self, weight: Expression) -> Expression:
        """The w for which ∫ weight · self(u) = ∫ w · u. No conjugate is taken, so its symbol is symbol(−k)."""
        return self._with_symbol(weight, self.symbol.transposed(self.domain))

    def _with_symbol(self, operand: Expression, symbol: Symbol) -> Expression:
        if is_expression(operand) or is_zero(operand):
            return _apply(self.name, operand, symbol)
        at_zero = symbol.table(Domain(self.dist, ())).values.item()  # A number is the mode k = 0.
        return operand * (at_zero if self.is_complex else at_zero.real)

    # Dedalus's protocol

    def matrix_dependence(self, *variables: Field) -> np.ndarray:
        return self.operand.matrix_dependence(*variables) | np.array(self.domain.nonconstant)

    def matrix_coupling(self, *variables: Field) -> np.ndarray:
        return self.operand.matrix_coupling(*variables)

    def check_conditions(self) -> bool:
        return self.args[0].layout is self.dist.coeff_layout

    def enforce_conditions(self) -> None:
        self.args[0].change_layout("c")

    def operate(self, out: Field) -> None:
        data, rank = self.args[0].data, len(self.tensorsig)
        out["c"] = sum(weight * _swap_pairs(data, axes, rank) for axes, weight in self._weights().items())

    def subproblem_matrix(self, subproblem: Subproblem) -> sparse.csr_matrix:
        slices, size = subproblem.coeff_slices(self.domain), subproblem.field_size(self)
        rows = np.arange(size).reshape(prod(tensor_shape(self)), *subproblem.coeff_shape(self.domain))
        parts = self._weights()
        entries = np.ravel([np.broadcast_to(weight[slices], rows.shape) for weight in parts.values()])
        columns = np.ravel([_swap_pairs(rows, axes, 1) for axes in parts])
        return sparse.csr_matrix((entries, (np.tile(rows.ravel(), len(parts)), columns)), (size, size))

    def _weights(self) -> dict[tuple[int, ...], np.ndarray]:
        """For each set of axes along which pairs are swapped, the factor of each of this rank's coefficients."""
        key = self.domain, self.is_complex
        if key not in self.symbol.weights:
            self.symbol.weights[key] = _split(self.symbol.table(self.domain), *key)
        return self.symbol.weights[key]


def _split(table: SymbolTable, domain: Domain, is_complex: bool) -> dict[tuple[int, ...], np.ndarray]:
    parts: dict[tuple[int, ...], SymbolTable] = {(): table}
    for axis, basis in enumerate(domain.full_bases):
        if isinstance(basis, RealFourier):
            halves = {axes + (axis,) * odd: x.part(axis, odd) for axes, x in parts.items() for odd in (False, True)}
            parts = {axes: x for axes, x in halves.items() if not axes or x.values.any()}
    weights = {}
    for axes, part in parts.items():
        weight = part.at(local_indices(domain)) * 1j ** len(axes)
        for axis in axes:  # sign(k) takes the coefficients (a, b) of cos and −sin to (ib, −ia).
            np.moveaxis(weight, axis, 0)[1::2] *= -1
        weights[axes] = weight if is_complex else weight.real.copy()
    return weights


def _swap_pairs(data: np.ndarray, axes: tuple[int, ...], rank: int) -> np.ndarray:
    for axis in axes:
        data = data.take(np.arange(data.shape[rank + axis]) ^ 1, rank + axis)
    return data


class _SphereMultiplier(operators.SeparableSphereOperator, Multiplier):
    """A power of the sphere's Laplacian, which is diagonal in the spin-weighted harmonics."""

    symbol: LaplacianPower
    subaxis_dependence = (False, True)
    complex_operator = False

    def __init__(self, name: str, operand: Expression, symbol: Symbol) -> None:
        super().__init__(name, operand, symbol)
        self.input_basis = self.output_basis = basis = operand.domain.bases[0]
        self.first_axis, self.last_axis = self.dist.first_axis(basis), self.dist.last_axis(basis)
        self._symbols: dict[tuple[Layout, int], np.ndarray] = {}

    def spinindex_out(self, index: tuple[int, ...]) -> tuple[tuple[int, ...]]:
        return (index,)

    def local_symbols(self, layout: Layout, index_in: object, index_out: object, spin: int, _: int) -> np.ndarray:
        if (layout, spin) not in self._symbols:
            degrees = layout.local_group_arrays(self.domain, scales=self.domain.dealias)[self.last_axis]
            laplacian = SphereLaplacian.symbol(index_in, index_out, spin, spin, degrees, self.input_basis.radius)
            self._symbols[layout, spin] = self.symbol.of_eigenvalue(-np.asarray(laplacian))
        return self._symbols[layout, spin]
