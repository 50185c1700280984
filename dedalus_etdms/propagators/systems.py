"""Descriptions of the left side M X′ + L X on one rank, as the adapter hands them to the propagators.

X and F are flat vectors. `operator` is the user's own 𝓛 for the regularization, if any.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_matrix

#: For each (equation component, variable component) that is not zero, its value at every mode.
Entries = dict[tuple[int, int], np.ndarray]


@dataclass
class DiagonalSystem:
    """mass X′ + stiffness X = F[rows], entry by entry. The mass is 0 at entries of X that are not valid modes."""

    mass: np.ndarray
    stiffness: np.ndarray
    operator: np.ndarray | None
    rows: np.ndarray

    @classmethod
    def empty(cls, size: int, dtype: DTypeLike) -> DiagonalSystem:
        return cls(np.zeros(size, dtype), np.zeros(size, dtype), None, np.zeros(size, int))


@dataclass
class BlockSystem:
    """Small matrices for each Fourier mode. Vectors hold one array of modes after another."""

    mass: Entries
    stiffness: Entries
    operator: Entries | None
    valid_equations: np.ndarray  # By component and mode.
    valid_variables: np.ndarray
    #: For each equation's component, whether its F may be other than 0. With a time derivative a shift can make it so.
    forced: np.ndarray
    name: Callable[[int], str]
    #: The same system from Dedalus's own matrices, for when the blocks fail their check.
    as_pencils: Callable[[], PencilSystem] | None = None

    def diagonal(self) -> DiagonalSystem | None:
        """The same system, if it decouples into scalar differential equations, and otherwise None."""
        components, modes = self.valid_variables.shape
        operator = self.operator or {}
        if (
            not set(self.stiffness) <= set(self.mass)
            or len({row for row, _ in self.mass}) < len(self.mass)
            or any(row != column for row, column in operator)
        ):
            return None
        dtype = np.result_type(float, *self.mass.values(), *self.stiffness.values(), *operator.values())
        system = DiagonalSystem.empty(components * modes, dtype)
        system.operator = None if self.operator is None else np.zeros_like(system.mass)
        for (row, column), mass in self.mass.items():
            used = np.flatnonzero(self.valid_equations[row] & self.valid_variables[column])
            places = column * modes + used
            if system.mass[places].any():
                return None
            system.mass[places], system.rows[places] = mass[used], row * modes + used
            if (row, column) in self.stiffness:
                system.stiffness[places] = self.stiffness[row, column][used]
            if system.operator is not None and (column, column) in operator:
                system.operator[places] = operator[column, column][used]
        return system if np.array_equal(system.mass != 0, self.valid_variables.ravel()) else None


@dataclass
class Pencil:
    """Sparse M and L. Each column of `rows` and `columns` locates one system with these matrices in F and in X."""

    mass: csr_matrix
    stiffness: csr_matrix
    rows: np.ndarray
    columns: np.ndarray
    name: str
    #: In a real problem: which rows, and which columns, would be sines if the first axis were periodic.
    sines: tuple[np.ndarray, np.ndarray] | None = None


@dataclass
class Translation:
    """Converts between the integrator's vectors and those that the pencils index, where the two differ."""

    of_state: Callable[[np.ndarray], np.ndarray]
    of_forcing: Callable[[np.ndarray], np.ndarray]
    to_state: Callable[[np.ndarray], np.ndarray]
    to_forcing: Callable[[np.ndarray], np.ndarray]
    size: int


@dataclass
class PencilSystem:
    """Sparse matrices for each of Dedalus's subproblems, for a left side that couples modes."""

    pencils: list[Pencil]
    operator: np.ndarray | None
    equation_ends: list[int]  # Where each equation ends in F, and each variable in X.
    variable_ends: list[int]
    is_tau: np.ndarray  # For each variable, whether it has no time derivative, and fewer dimensions than others.
    degrees: np.ndarray  # For each entry of F, its index along the last axis, or −1 if its equation lacks that axis.
    translation: Translation | None = None

    def diagonal(self) -> DiagonalSystem | None:
        """The same system, if it decouples into scalar differential equations, and otherwise None."""
        system = DiagonalSystem.empty(
            self.variable_ends[-1], np.result_type(float, *{p.mass.dtype for p in self.pencils})
        )
        system.operator = self.operator
        for pencil in self.pencils:
            count, partner = len(pencil.rows), pencil.mass.indices
            if (np.diff(pencil.mass.indptr) != 1).any() or len(set(partner)) < count:
                return None
            stiffness = np.asarray(pencil.stiffness[np.arange(count), partner]).ravel()
            if np.count_nonzero(stiffness) < pencil.stiffness.nnz:
                return None
            places = pencil.columns[partner]
            system.mass[places], system.stiffness[places] = pencil.mass.data[:, None], stiffness[:, None]
            system.rows[places] = pencil.rows
        return system


def real_if_possible(values: np.ndarray) -> np.ndarray:
    return values if np.iscomplexobj(values) and values.imag.any() else np.ascontiguousarray(values.real)


def distinct(columns: list[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Group the equal rows of a table, which is given by its columns.

    Returns the index of one row from each group, and for every row the number of its group.
    """
    examples, kinds = np.arange(min(size, 1)), np.zeros(size, np.int64)
    for column in columns:
        if (column != column[examples][kinds]).any():
            labels = np.unique(column, return_inverse=True)[1]
            _, examples, kinds = np.unique(kinds * size + labels, return_index=True, return_inverse=True)
    # Groups are numbered by first appearance, so that a loop over the rows reads per-group data almost in sequence.
    order = np.argsort(examples)
    return examples[order], np.argsort(order).astype(np.uint32)[kinds]
