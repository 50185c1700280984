"""The geometry of a sphere, a disk or an annulus, with Dedalus's own matrices for its colatitude or its radius.

As in a layer, arrays of modes hold the values at the grid's points along that axis, for each azimuthal wavenumber m.
"""

from __future__ import annotations

import functools
from math import prod

import numpy as np
from dedalus.core.basis import AnnulusBasis, DiskBasis, SphereBasis
from dedalus.core.distributor import Transpose

from ...compiler.cpu.harmonics import Spin, Stack, TensorTransform
from ...compiler.geometry.axes import Axis, JacobiAxis, RealFourierAxis
from ...parallel.ranks import Ranks
from ..symbolic.trees import tensor_shape
from ..types import Basis, Distributor, Expression
from .periodic_box import PeriodicBox

_KINDS = (SphereBasis, DiskBasis, AnnulusBasis)


class Surface(PeriodicBox):
    """Its first axis is the azimuth, and its last the colatitude or the radius."""

    def __init__(self, dist: Distributor, basis: Basis) -> None:
        self._basis, self._grid_shape = basis, tuple(map(int, basis.grid_shape(basis.dealias)))
        self._maps = sorted(basis.m_maps(dist), key=lambda entry: entry[0])
        #: This rank's m, in order.
        self.orders = np.array([entry[0] for entry in self._maps], int)
        self._spin, self._stack = functools.cache(self._new_spin), functools.cache(self._new_stack)
        super().__init__(dist, [basis], real=True)
        #: The quadrature's, where the matrices for the way back lack them.
        self.weights = np.ones(self._grid_shape[1])
        if isinstance(basis, SphereBasis):
            self.weights = basis.transform_plan(dist, self._grid_shape[1], 0)._quadrature[1].astype(float)

    @classmethod
    def around(cls, operands: list[Expression], dtype: type) -> Surface | None:  # type: ignore[override]
        """The surface on which the operands live, if they are real and it is their whole domain."""
        bases = [x for operand in operands for x in operand.domain.bases if type(x) in _KINDS and min(x.shape) > 2]
        if bases and dtype == np.float64 and operands[0].dist.dim == 2:
            surface = cls(operands[0].dist, bases[0])
            return surface if all(map(surface._is_alike, bases)) else None
        return None

    def _is_alike(self, basis: Basis) -> bool:
        own = self._basis
        return (
            type(basis) is type(own) and tuple(basis.shape) == tuple(own.shape) and basis.grid_params == own.grid_params
        )

    def is_covered_by(self, operand: Expression) -> bool:
        """Whether it has a basis for the whole surface, and not only for an edge or a radius."""
        return len(operand.domain.bases) == 1 and self._is_alike(operand.domain.bases[0])

    def holds(self, operand: Expression) -> bool:
        return True

    def _place_axes(self) -> dict[int, int]:
        return {0: 0, 1: 2}

    def _build_axis(self, axis: int, place: int) -> Axis:
        points, name = self._grid_shape[axis], self.dist.coords[axis].name
        mine = self.dist.grid_layout.slices(self.domain, self.domain.dealias)[axis]
        grid = {"name": name, "grid_size": points, "grid_range": (int(mine.start), int(mine.stop))}
        if axis:
            return JacobiAxis(np.arange(points), np.ones(points, bool), **grid, coefficient_count=self._basis.shape[1])
        comm = next((path.comm_sub for path in self.dist.paths if isinstance(path, Transpose)), None)
        carried, highest = np.ones(len(self.orders), bool), int(Ranks(self.comm).max(self.orders.max(initial=0)))
        return RealFourierAxis(self.orders, carried, **grid, spacing=1.0, highest=highest, comm=comm, halved=True)

    def transform_of(self, operand: Expression, first_slot: int, to_modes: bool) -> TensorTransform:
        """Of something that covers the surface."""
        (basis,), shape = operand.domain.bases, self.dist.coeff_layout.local_shape(operand.domain, 1)
        spins = [self._spin(basis, int(s), to_modes) for s in basis.spin_weights(operand.tensorsig).flat]
        factors = basis.spin_recombination_factors(operand.tensorsig)
        factors = [np.eye(size) if x is None else x for x, size in zip(factors, tensor_shape(operand))]
        return TensorTransform(spins, functools.reduce(np.kron, factors, np.eye(1)), prod(shape), shape[1], first_slot)

    def _new_spin(self, basis: Basis, spin: int, to_modes: bool) -> Spin:
        shape = self.dist.coeff_layout.local_shape(basis.domain(self.dist), 1)
        numbers = np.arange(prod(shape)).reshape(shape)
        places = np.full((len(self.orders), self._basis.shape[1]), -1)
        signs, on_sphere = np.ones(places.shape, int), isinstance(basis, SphereBasis)
        for row, (_, _, pair, along), matrix in zip(places, self._maps, self._matrices(basis, spin, True)):
            row[: len(matrix)] = numbers[pair, along][0][: len(matrix)]
        if on_sphere and spin < 0:
            for row, own, image in zip(signs, self._matrices(basis, spin, True), self._matrices(basis, -spin, True)):
                row[: len(own)] = np.sign(np.einsum("ij,ij->i", own, image[:, ::-1]))
        # An annulus has the same matrix for every spin.
        shared = abs(spin) if on_sphere else 0 if isinstance(basis, AnnulusBasis) else spin
        return Spin(self._stack(basis, shared, to_modes or on_sphere), places, signs, on_sphere and spin < 0)

    def _new_stack(self, basis: Basis, spin: int, to_modes: bool) -> Stack:
        return Stack(self._matrices(basis, spin, to_modes), self._grid_shape[1])

    def _matrices(self, basis: Basis, spin: int, to_modes: bool) -> list[np.ndarray]:
        """For each m, indexed by coefficient and point."""
        points, none = self._grid_shape[1], np.zeros((0, self._grid_shape[1]))
        if isinstance(basis, SphereBasis):
            matrices = basis.transform_plan(self.dist, points, spin)._backward_SWSH_matrices
            return [matrices[m].T if m <= basis.Lmax else none for m in self.orders]
        if isinstance(basis, DiskBasis):
            halfway = self.dist.get_transform_object(1).layout1.local_shape(self.domain, self.domain.dealias)
            plan = basis.transform_plan(self.dist, tuple(halfway), 1, spin)
            matrix = (lambda m: plan._backward_matrices[m].T) if to_modes else plan._forward_matrices.get
            return [matrix(m) if m <= 2 * basis.Nmax else none for m in self.orders]
        plan, count = basis.transform_plan(self.dist, points, basis.k), basis.shape[1]
        factor = basis.radial_transform_factor(basis.dealias[1], 2, basis.k if to_modes else -basis.k)
        if to_modes:
            plan.backward(np.eye(count), values := np.zeros((count, points)), 1)
            return [values * factor] * len(self.orders)
        plan.forward(np.diag(factor.ravel()), series := np.zeros((points, count)), 1)
        return [series.T] * len(self.orders)
