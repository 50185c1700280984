"""Which packed vectors stand for states, and the integrals of their variables."""

from __future__ import annotations

from contextlib import suppress
from math import prod

import numpy as np
from scipy import sparse

from ..symbolic.trees import has_curved_components, tensor_shape
from ..symbolic.variation import integral
from ..types import Field
from .connection import SolverAdapter


class StateSpace:
    """A packed vector has more entries than a state has freedom. Every method is collective."""

    def __init__(self, adapter: SolverAdapter) -> None:
        self._adapter, self._variables = adapter, adapter.variables
        self._fields = dict(enumerate(adapter.solver.state))
        self._evolving = {n: field for n, field in self._fields.items() if adapter.differential[n]}
        self._axisymmetric = {
            n: _RealAxisymmetricPart(field)
            for n, field in self._evolving.items()
            if field.is_real and field.domain.bases and has_curved_components(field)
        }

    def cleaned(self, vector: np.ndarray) -> np.ndarray:
        """Without the coefficients that no field can have, such as those of the wrong parity."""
        result, vector = self._variables.zeros(), vector.copy()
        for index in self._fields:
            data = self._variables.coefficients(index, vector)
            if index in self._axisymmetric:
                self._axisymmetric[index].keep(data)
            self._variables.pack_valid(index, data, result)
        return result

    def random(self, seed: int) -> np.ndarray:
        """The same on any number of ranks."""
        vector = self._variables.zeros()
        for index, field in self._evolving.items():
            noise = field.copy()
            noise.fill_random("c", seed=[seed, index], distribution="standard_normal")
            self._variables.pack(index, noise.data, vector)
        return self.cleaned(vector)

    def assign(self, vector: np.ndarray) -> None:
        """Put a state in the fields, as a user's edit would."""
        vector = vector.copy()  # Unpacking may change its round-off.
        for index, field in self._fields.items():
            field["c"] = self._variables.coefficients(index, vector)

    def integrals(self) -> sparse.csr_matrix:
        """From a vector, viewed as real numbers, to this rank's share of the integral of each evolving component."""
        blocks = [self._integrals_of(n) if n in self._evolving else self._no_rows(n) for n in self._fields]
        rows = sparse.block_diag(blocks, format="csr")
        return sparse.kron(rows, sparse.identity(np.dtype(self._variables.dtype).itemsize // 8), format="csr")

    def _no_rows(self, index: int, count: int = 0) -> sparse.lil_matrix:
        return sparse.lil_matrix((count, self._variables.slices[index].stop - self._variables.slices[index].start))

    def _integrals_of(self, index: int) -> sparse.lil_matrix:
        field, box = self._fields[index], self._adapter.box
        if has_curved_components(field):
            return self._no_rows(index)
        rows = self._no_rows(index, count := prod(tensor_shape(field)))
        if box:
            if all(box.origin):
                rows[np.arange(count), np.arange(count) * box.size] = 1
            return rows
        numbers = np.arange(rows.shape[1]).reshape(self._variables.shapes[index])
        with suppress(NotImplementedError):  # Dedalus cannot integrate along every edge.
            whole = integral(field, field) if field.domain.bases else field
            for subproblem in (x for x in self._adapter.solver.subproblems if not any(x.group)):
                matrix = sparse.csr_matrix(whole.expression_matrices(subproblem, [field])[field])
                places = numbers[subproblem.subsystems[0].field_slices(field)].ravel()
                rows[:, places] = matrix[:: matrix.shape[0] // count].real
        return rows


class _RealAxisymmetricPart:
    """A real tensor on a curved domain has twice as many coefficients at m = 0 as it can use.

    A trip to the grid removes the others. It mixes only the components and the two parts of one coefficient.
    """

    def __init__(self, field: Field) -> None:
        orders = np.ma.filled(field.dist.coeff_layout.local_group_arrays(field.domain, 1), -1)[0]
        self._mask, self._shape = orders[:2] == 0, (prod(tensor_shape(field)), *orders.shape)
        probe, self._images = field.copy(), []
        probe.preset_scales(np.maximum(field.domain.dealias, 1.5).tolist())
        for component, part in np.ndindex(self._shape[0], 2):
            probe["c"] = 0
            probe.data.reshape(self._shape)[component, part : part + 1] = self._mask[part : part + 1]
            probe.change_layout("g")
            self._images.append(probe["c"].reshape(self._shape)[:, :2].copy())

    def keep(self, data: np.ndarray) -> None:
        if self._mask.any():
            rows = data.reshape(self._shape)[:, :2]
            parts = rows.reshape(-1, *self._shape[2:])
            rows[...] = np.where(self._mask, sum(image * part for image, part in zip(self._images, parts)), rows)
