"""The norm in which a flow is a gradient flow: L² or H⁻¹ for each variable, divided by its mobility."""

from __future__ import annotations

from collections.abc import Callable

import dedalus.public as d3
import numpy as np
from dedalus.core.basis import Jacobi, SphereBasis
from dedalus.core.solvers import LinearBoundaryValueSolver

from ...errors import UnsupportedProblemError
from ..types import Field
from .connection import SolverAdapter
from .evaluation import Evaluation
from .norms import parseval_weights

#: A collective function that gives this rank's share of a packed vector's squared norm.
SquaredNorm = Callable[[np.ndarray], float]


def flow_norm(adapter: SolverAdapter, mobilities: list[float], conserved: list[bool]) -> SquaredNorm:
    """The sum of the squared norms of the variables that have a time derivative, each divided by its mobility."""
    parts = []
    for index, (field, differential) in enumerate(zip(adapter.solver.state, adapter.differential)):
        if differential:
            spectral = adapter.box or isinstance(field.domain.bases[-1], SphereBasis)
            parts.append(
                (mobilities[index], (_by_parseval if spectral else _by_quadrature)(adapter, index, conserved[index]))
            )
    return lambda vector: sum(part(vector) / mobility for mobility, part in parts)


def _by_parseval(adapter: SolverAdapter, index: int, conserved: bool) -> SquaredNorm:
    """One variable's squared norm as a weighted sum over its modes.

    A mode's weight is the integral of its square. For H⁻¹, that is divided by the mode's eigenvalue of −Δ.
    """
    if box := adapter.box:
        laplacian, doubled = box.squared_wavenumbers(), box.halved & (box.axes[0].indices != 0)
        volumes = box.domain.volume * np.where(doubled, 2.0, 1.0)[:, None, None] * np.ones(box.shape)
    else:
        field = adapter.solver.state[index]
        (sphere,) = field.domain.bases
        degrees = np.asarray(field.dist.coeff_layout.local_group_arrays(field.domain, 1)[1])
        laplacian = degrees * (degrees + 1) / sphere.radius**2
        volumes = sphere.volume * sphere.constant_mode_value**2 * parseval_weights(field)
    if conserved:
        volumes = volumes / np.where(laplacian > 0, laplacian, np.inf)
    part = adapter.variables.slices[index]
    weights = np.resize(volumes.ravel(), part.stop - part.start)
    return lambda vector: float(np.vdot(vector[part], weights * vector[part]).real)


def _by_quadrature(adapter: SolverAdapter, index: int, conserved: bool) -> SquaredNorm:
    """One variable's squared norm as an integral that Dedalus evaluates. For H⁻¹, it solves a Poisson problem first."""
    field = adapter.solver.state[index].copy()
    partner, poisson = _inverse_laplacian(field) if conserved else (field, None)
    product = np.conj(field) @ partner if field.tensorsig else np.conj(field) * partner
    integral = Evaluation(adapter.solver, [d3.integ(product)])

    def squared_norm(vector: np.ndarray) -> float:
        field["c"] = adapter.variables.coefficients(index, vector)
        if poisson:
            poisson.solve()
        return float(integral()[0].data.real.sum())

    return squared_norm


def _inverse_laplacian(source: Field) -> tuple[Field, LinearBoundaryValueSolver]:
    """A field w, and the solver for −Δw = source − mean(source), with no flux through the walls."""
    dist, basis = source.dist, source.domain.bases[-1]
    if source.tensorsig or not (isinstance(basis, Jacobi) or hasattr(basis, "radii") or hasattr(basis, "radius")):
        raise UnsupportedProblemError("The H⁻¹ norm is not available on these bases. Use conserved=False.")
    w, mean = (dist.Field(bases=bases, dtype=source.dtype) for bases in (source.domain.bases, ()))
    if isinstance(basis, Jacobi):
        fluxes = [d3.Interpolate(d3.Differentiate(w, basis.coord), basis.coord, wall) for wall in basis.bounds]
    else:
        walls = basis.radii if hasattr(basis, "radii") else [basis.radius]
        fluxes = [d3.radial(d3.Interpolate(d3.grad(w), basis.coordsys.radius, wall)) for wall in walls]
    taus = [dist.Field(bases=flux.domain.bases, dtype=source.dtype) for flux in fluxes]
    lift_basis = basis.derivative_basis(2) if len(taus) == 2 else basis
    problem = d3.LBVP([w, mean, *taus])
    problem.add_equation(
        (mean - d3.lap(w) + sum(d3.Lift(tau, lift_basis, -1 - n) for n, tau in enumerate(taus)), source)
    )
    for constraint in (*fluxes, d3.integ(w)):
        problem.add_equation((constraint, 0))
    return w, problem.build_solver()
