"""An expression graph turned into a list of kernel calls and transforms."""

from __future__ import annotations

from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..adapter.periodic_box import PeriodicBox
from ..machine.jit import Kernel, kernel_from_source, summing_kernel, uint
from ..machine.memory import streaming_zeros
from ..numerics.expressions import Graph, Node, Spectrum, Term, evaluate_uniform, walk
from .codegen import Constants, Place, PointKernels, mode_kernel
from .schedule import Stage, merge_transforms, schedule
from .transforms import Action, Chunk, Transforms, in_block_order


class Plan:
    """Computes the modes of `outputs`, and this rank's share of the mode 0 of `scalars`, which goes to `results`."""

    def __init__(
        self, box: PeriodicBox, graph: Graph, outputs: list[Spectrum], scalars: list[Spectrum], results: np.ndarray
    ) -> None:
        self._box, self._results = box, results
        outputs = merge_transforms(graph, outputs)
        self._scalars = [[(term, c) for term, c in spectrum.items() if max(term.orders) <= 0] for spectrum in scalars]
        scalar_terms = [term for terms in self._scalars for term, _ in terms]
        self._means = list(dict.fromkeys(term.source for term in scalar_terms if term.source.kind == "forward"))
        stages = schedule(outputs, self._means)
        self.transform_count = sum(len(stage.backward) + len(stage.forward) for stage in stages)

        terms = [*scalar_terms, *(term for spectrum in outputs for term in spectrum)]
        self._nodes = list(walk(node for term in terms for node in (term.source, term.factor) if node))
        in_work = self.inputs("modes") + [node for stage in stages for node in stage.kept_modes]
        in_store = self.inputs("grid") + [node for stage in stages for node in stage.kept_grids]
        self._work_slots = {node: slot for slot, node in enumerate(in_work)}
        self._store_slots = {node: slot for slot, node in enumerate(in_store)}
        self._work = np.zeros(len(in_work) * box.size, complex)
        self._stored = np.zeros((len(in_store), prod(box.local_grid)), float if box.real else complex)
        self._sums = np.zeros(len(self._means))
        self._numbers: dict[Any, Any] = {}
        self._wavenumbers = np.zeros((3, max(box.shape)))
        for row, axis in zip(self._wavenumbers, box.axes):
            row[: len(axis.indices)] = axis.wavenumbers

        # Each entry is a call, and whether it takes the state and the output.
        self._program: list[tuple[Any, bool]] = []
        self._bound = False
        self._varying: list[Constants] = []
        for stage in stages:
            self._add_stage(stage, outputs if stage is stages[-1] else [])
        box.dist.comm_cart.Barrier()  # Planning writes to arrays that the ranks may share.

    def inputs(self, kind: str) -> list[Node]:
        """The nodes of one kind (scalar, modes or grid) that `supply` must fill."""
        return [node for node in self._nodes if node.kind == kind]

    def supply(self, node: Node, values: np.ndarray) -> None:
        if node.kind == "scalar":
            self._numbers[node.detail] = values
        elif node.kind == "modes":
            self._work.reshape(len(self._work_slots), self._box.size)[self._work_slots[node]] = values
        elif self._stored.size:
            self._stored[self._store_slots[node]] = in_block_order(self._box, values)

    def run(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        if not self._bound:
            self._bind_kernels(state, out)
        for constants in self._varying:
            constants.update(time, self._numbers)
        for call, takes_vectors in self._program:
            if takes_vectors:
                call(state, out)
            else:
                call()
        if self._scalars:
            self._results[:] = [
                sum(c * self._mean(term, state, time) for term, c in terms).real for terms in self._scalars
            ]

    def _bind_kernels(self, state: np.ndarray, out: np.ndarray) -> None:
        """Compile the kernels. This waits for the first run, because a controller may replace the plan before that."""
        for index, (call, takes_vectors) in enumerate(self._program):
            if isinstance(call, partial) and isinstance(call.func, Kernel):
                bound = call.func.bind(*call.args, then=(state, out) if takes_vectors else ())
                self._program[index] = bound, takes_vectors
        self._bound = True

    def _mean(self, term: Term, state: np.ndarray, time: float) -> complex:
        source, box = term.source, self._box
        factor = evaluate_uniform(term.factor, time, self._numbers) if term.factor else 1
        if source.kind == "forward":
            return factor * self._sums[self._means.index(source)] / box.grid_points
        if not all(box.origin):
            return 0
        if source.kind == "unit":
            return factor
        array, slot = (state, source.detail) if source.kind == "state" else (self._work, self._work_slots[source])
        return factor * array[slot * box.size]

    def _add_stage(self, stage: Stage, outputs: list[Spectrum]) -> None:
        transforms = Transforms(self._box, len(stage.backward), len(stage.forward))
        if stage.backward:
            targets = [(_in_buffer(slot), node.detail) for slot, node in enumerate(stage.backward)]
            self._add_mode_loop(targets, {}, transforms.chunks(to_grid=True), transform_first=False)
        if stage.forward or stage.means:
            self._add(transforms.between_passes(to_grid=True))
            self._add_point_loops(stage, transforms)
            self._add(transforms.between_passes(to_grid=False))
        targets = [(self._in_work(node), [(Term(node), 1)]) for node in stage.kept_modes]
        targets += [(_in_vector("out", row), spectrum.items()) for row, spectrum in enumerate(outputs) if spectrum]
        if targets:
            fresh = {node: slot for slot, node in enumerate(stage.forward)}
            self._add_mode_loop(targets, fresh, transforms.chunks(to_grid=False), transform_first=True)

    def _add(self, actions: list[Action]) -> None:
        self._program += [(action, False) for action in actions]

    def _in_work(self, node: Node) -> Place:
        return _in_vector("work", self._work_slots[node])

    def _add_mode_loop(self, targets: Any, fresh: dict[Node, int], chunks: list[Chunk], transform_first: bool) -> None:
        def locate(source: Node) -> Place:
            if source in fresh:
                return _in_buffer(fresh[source])
            return _in_vector("state", source.detail) if source.kind == "state" else self._in_work(source)

        # FFTW does not normalize.
        scale = lambda term: 1 / self._box.grid_points if term.source in fresh else 1
        targets = [(target, [(term, complex(c * scale(term))) for term, c in terms]) for target, terms in targets]
        source, constants = mode_kernel(targets, locate, self._box.real, line=len(self._box.places) == 1)
        kernel = self._compile(source, constants)
        for chunk in chunks:
            self._add(chunk.actions if transform_first else [])
            call = partial(kernel, self._work, chunk.buffer, self._wavenumbers, constants.values, chunk.description)
            self._program.append((call, True))
            self._add([] if transform_first else chunk.actions)

    def _add_point_loops(self, stage: Stage, transforms: Transforms) -> None:
        results = [node.operands[0] for node in stage.forward + stage.means]
        stride = transforms.stride
        code = PointKernels(stage.backward, results, self._store_slots, stage.kept_grids, stride, self._box.real)
        grid = streaming_zeros((code.slot_count * stride,), self._stored.dtype)
        slots = grid.reshape(code.slot_count, stride)
        kernels = [self._compile(phase.source, phase.constants) for phase in code.phases]
        for block in transforms.blocks(grid, code.first_output):
            self._add(block.to_grid)
            for kernel, phase in zip(kernels, code.phases):
                bounds = uint(block.offset), uint(block.points)
                self._add([partial(kernel, grid, self._stored, phase.constants.values, *bounds)])
                for function, slot in phase.functions:
                    values = slots[slot, : block.points]
                    self._add([partial(function, values, values)])
            for slot, node in enumerate(stage.means, start=code.first_output + len(stage.forward)):
                arguments = slots[slot, : block.points], self._sums, self._means.index(node), block.offset == 0
                self._add([partial(_add_up, *arguments)])
            self._add(block.from_grid)

    def _compile(self, source: str, constants: Constants) -> Any:
        if constants.varies:
            self._varying.append(constants)
        return kernel_from_source(source)


def _in_buffer(slot: int) -> Place:
    return f"buffer, ({slot}, row, line, column)"


def _in_vector(name: str, slot: int) -> Place:
    return f"{name}, uint({slot}) * size + mode"


@summing_kernel
def _add_up(values: np.ndarray, sums: np.ndarray, index: int, restart: bool) -> None:
    total = 0.0
    for i in range(values.size):
        total += values[i].real
    sums[index] = total if restart else sums[index] + total
