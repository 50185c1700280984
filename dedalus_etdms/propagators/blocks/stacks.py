"""Sorts the small systems of all modes into stacks of one shape, and finds the equal ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_matrix, csgraph

from ..base import singular_pencil
from ..systems import BlockSystem, Entries, distinct, real_if_possible

_QUARTER_TURNS = np.array([1, 1j, -1, -1j])


@dataclass
class Stack:
    """The modes at which one set of coupled components has the same equations and variables.

    Each equation and each variable is turned by a power of i, so that as many entries as possible are positive. That
    is exact, it makes most systems real, and wavenumbers that differ only in their signs then share one *block*.
    """

    equations: np.ndarray
    variables: np.ndarray
    #: The variables of the set that these modes lack.
    absent: np.ndarray
    modes: np.ndarray
    blocks: np.ndarray  # The block that each mode uses.
    #: By mode and component. A block is forced by phases × F, and X is phases × its solution.
    equation_phases: np.ndarray
    variable_phases: np.ndarray
    #: By block.
    mass: np.ndarray
    stiffness: np.ndarray
    operator: np.ndarray | None

    def select(self, kept: np.ndarray) -> Stack:
        """The part with the blocks for which `kept` is true."""
        if kept.all():
            return self
        kept_modes = kept[self.blocks]
        return replace(
            self,
            modes=self.modes[kept_modes],
            blocks=(kept.cumsum() - 1)[self.blocks[kept_modes]],
            equation_phases=self.equation_phases[kept_modes],
            variable_phases=self.variable_phases[kept_modes],
            mass=self.mass[kept],
            stiffness=self.stiffness[kept],
            operator=None if self.operator is None else self.operator[kept],
        )


def stacks_by_set(system: BlockSystem) -> Iterator[list[Stack]]:
    """For each set of components that the left side couples, the stacks that its modes fall into."""
    count, modes = system.valid_equations.shape
    operator = system.operator or {}
    links = [(row, count + column) for row, column in [*system.mass, *system.stiffness]]
    links += [(count + row, count + column) for row, column in operator]
    sets, labels = csgraph.connected_components(_graph(links, count + len(system.valid_variables)), directed=False)
    for label in range(sets):
        equations, variables = (np.flatnonzero(x == label) for x in (labels[:count], labels[count:]))
        examples, kinds = distinct([*system.valid_equations[equations], *system.valid_variables[variables]], modes)
        yield [_stack(system, equations, variables, np.flatnonzero(kinds == kind)) for kind in range(len(examples))]


def _graph(links: list[tuple[int, int]], size: int) -> coo_matrix:
    return coo_matrix((np.ones(len(links)), np.array(links, int).reshape(-1, 2).T), (size, size))


def _stack(system: BlockSystem, equations: np.ndarray, variables: np.ndarray, modes: np.ndarray) -> Stack:
    equations, present = (
        equations[system.valid_equations[equations, modes[0]]],
        system.valid_variables[variables, modes[0]],
    )
    variables, absent, n = variables[present], variables[~present], len(equations)
    if len(variables) != n:
        raise singular_pencil(system.name(modes[0]))
    mass, stiffness = (_restricted(entries, equations, variables, modes) for entries in (system.mass, system.stiffness))
    operator = _restricted(system.operator or {}, variables, variables, modes)
    phases = np.ones((2 * n, len(modes)), np.complex64)
    examples, patterns = distinct([values != 0 for values in (*mass.values(), *stiffness.values())], len(modes))
    for pattern, example in enumerate(examples):
        members = np.flatnonzero(patterns == pattern)
        links = {place: x[members] for entries in (stiffness, mass) for place, x in entries.items() if x[example]}
        phases[:, members] = _phases(links, sorted({row for row, _ in mass}), n, len(members))
    for entries, of_rows in ((mass, phases[:n]), (stiffness, phases[:n]), (operator, phases[n:].conj())):
        for (row, column), values in entries.items():
            entries[row, column] = real_if_possible(of_rows[row] * values * phases[n + column])
    examples, blocks = distinct([*mass.values(), *stiffness.values(), *operator.values()], len(modes))

    def matrices(entries: Entries) -> np.ndarray:
        result = np.zeros((len(examples), n, n), np.result_type(float, *{x.dtype for x in entries.values()}))
        for (row, column), values in entries.items():
            result[:, row, column] = values[examples]
        return result

    sides = matrices(mass), matrices(stiffness), None if system.operator is None else matrices(operator)
    return Stack(equations, variables, absent, modes, blocks, phases[:n].T, phases[n:].T, *sides)


def _restricted(entries: Entries, rows: np.ndarray, columns: np.ndarray, modes: np.ndarray) -> Entries:
    """The entries that are not zero at these modes, numbered by their places in `rows` and `columns`."""
    row_places, column_places = ({int(x): place for place, x in enumerate(axis)} for axis in (rows, columns))
    kept = {
        (row_places[row], column_places[column]): values[modes]
        for (row, column), values in entries.items()
        if row in row_places and column in column_places
    }
    return {place: values for place, values in kept.items() if values.any()}


def _phases(entries: Entries, roots: list[int], n: int, modes: int) -> np.ndarray:
    """For the n equations and then the n variables: powers of i that turn the entries of a spanning tree towards 1."""
    graph, phases = _graph([(row, n + column) for row, column in entries], 2 * n), np.ones((2 * n, modes), complex)
    reached: set[int] = set()
    for root in [*roots, *range(n)]:
        if root not in reached:
            order, parents = csgraph.breadth_first_order(graph, root, directed=False)
            reached.update(order.tolist())
            for node, parent in zip(order[1:], parents[order[1:]]):
                entry = entries[min(node, parent), max(node, parent) - n] * phases[parent]
                phases[node] = _QUARTER_TURNS[-np.rint(np.angle(entry) / (np.pi / 2)).astype(int) % 4]
    return phases
