"""Dedalus's radial matrices for a shell, a ball or an annulus, indexed by coefficient and point."""

from __future__ import annotations

from math import prod

import numpy as np
from dedalus.core.basis import ShellBasis
from scipy import sparse

from ...compiler.cpu.radii import RadialTransform
from ..symbolic.trees import tensor_shape
from ..types import Basis, Distributor, Expression
from .periodic_box import transposing


def between_two_radii(dist: Distributor, basis: Basis, points: int, to_values: bool) -> np.ndarray:
    """For an annulus, or the radial basis of a shell. Every mode and component has this matrix."""
    plan, count = basis.transform_plan(dist, points, basis.k), basis.shape[-1]
    factor = basis.radial_transform_factor(basis.dealias[-1], 2, basis.k if to_values else -basis.k)
    if to_values:
        plan.backward(np.eye(count), values := np.zeros((count, points)), 1)
        return values * factor
    plan.forward(np.diag(factor.ravel()), series := np.zeros((points, count)), 1)
    return np.ascontiguousarray(series.T)


def radial_transform(operand: Expression, to_values: bool) -> RadialTransform:
    """Of something that covers a shell or a ball."""
    dist, (basis,), components = operand.dist, operand.domain.bases, prod(tensor_shape(operand))
    shape, points = dist.coeff_layout.local_shape(operand.domain, 1), int(basis.grid_shape(basis.dealias)[2])
    numbers, size = np.arange(prod(shape[:2])).reshape(shape[:2]), prod(shape[:2])
    by_degree: dict[int, list[int]] = {}
    for degree, rows, columns in basis.ell_maps(dist):
        by_degree.setdefault(degree, []).extend(numbers[rows, columns].ravel())
    blocks = basis.radial_basis.radial_recombinations(operand.tensorsig, tuple(by_degree)) if operand.tensorsig else {}
    recombination = sparse.csr_matrix((components * size,) * 2)
    for degree, own in by_degree.items():
        selected = sparse.csr_matrix((np.ones(len(own)), (own, own)), (size, size))
        recombination += sparse.kron(np.asarray(blocks.get(degree, [[1]]), float), selected, format="csr")
    recombination.eliminate_zeros()
    degrees, mine = dist.coeff_layout.global_shape(operand.domain, 1)[1], dist.coeff_layout.slices(operand.domain, 1)[1]
    among_all = sparse.kron(sparse.identity(components * shape[0]), sparse.identity(degrees, format="csr")[:, mine])
    radii = dist.grid_layout.slices(operand.domain, operand.domain.dealias)[2]
    onward = sparse.csr_matrix(among_all @ recombination), transposing(dist, 1), (int(radii.start), int(radii.stop))
    if isinstance(basis, ShellBasis):
        matrix = between_two_radii(dist, basis.radial_basis, points, to_values)
        return RadialTransform(np.arange(components * size).reshape(1, 1, -1), matrix[None, None], *onward)

    lines = np.full((components, len(by_degree), max(map(len, by_degree.values()), default=0)), -1)
    matrices = np.zeros((components, len(by_degree), shape[2], points))
    halfway = tuple(dist.get_transform_object(2).layout1.local_shape(operand.domain, operand.domain.dealias))
    for n, (index, total) in enumerate(np.ndenumerate(basis.radial_basis.regularity_classes(operand.tensorsig))):
        plan = basis.transform_plan(dist, halfway, index, 2, total, basis.k, basis.radial_basis.alpha)
        for group, (degree, own) in enumerate(by_degree.items()):
            matrix = plan._backward_GSZP_matrix[degree].T if to_values else plan._forward_GSZP_matrix[degree]
            lines[n, group, : len(own)], matrices[n, group, shape[2] - len(matrix) :] = np.add(own, n * size), matrix
    return RadialTransform(lines, matrices, *onward)
