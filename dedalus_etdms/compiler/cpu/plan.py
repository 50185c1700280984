"""Runs a schedule: allocates its arrays, plans its transforms, generates its kernels, and lists the calls to make."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from math import prod

import numpy as np

from ...jit.kernels import Kernel, kernel_from_source, summing_kernel, uint
from ...parallel.memory import streaming_zeros
from ...parallel.ranks import Ranks
from ..geometry.across import Across
from ..geometry.axes import Transform
from ..geometry.base import Geometry
from ..graph.expressions import (
    External,
    ExternalGrid,
    ExternalModes,
    ExternalScalar,
    Forward,
    Mapped,
    Mean,
    Node,
    Spectrum,
    StateModes,
    Term,
    UnitModes,
)
from ..graph.parity import term_parity
from ..graph.schedule import Schedule, Stage
from .codegen import Address, Assignments, Constants, PointKernels, mode_kernel
from .profiles import AcrossLayer
from .transforms import Action, Chunk, Transforms, in_batch_order


class Plan:
    """The `Executor` with compiled kernels. `planning_flag` tells FFTW how long to search for fast transforms."""

    def __init__(self, box: Geometry, schedule: Schedule, results: np.ndarray, planning_flag: str) -> None:
        self._box, self._results, self._planning_flag = box, results, planning_flag
        stages = schedule.stages
        self._scalars = [list(spectrum.items()) for spectrum in schedule.scalars]
        self._means = [node for stage in stages for node in stage.means]

        # Inputs, and results that outlive their stage, are held in `_work` as modes or in `_stored` as grid values.
        in_work: list[Node] = [node for node in schedule.inputs if isinstance(node, ExternalModes)]
        in_store: list[Node] = [node for node in schedule.inputs if isinstance(node, ExternalGrid)]
        for stage in stages:
            in_work += [*stage.mapped, *stage.kept_modes]
            in_store += stage.kept_grids
        self._work_slots = {node: slot for slot, node in enumerate(in_work)}
        self._store_slots = {node: slot for slot, node in enumerate(in_store)}
        self._work: np.ndarray = np.zeros(len(in_work) * box.size, box.dtype)
        self._stored = np.zeros((len(in_store), prod(box.local_grid)), float if box.real else complex)
        exports = [node.operand for stage in stages for node in stage.exports]
        self._exports = dict(zip(exports, np.zeros((len(exports), prod(box.local_grid)), self._stored.dtype)))
        #: Where each grid point lies in those arrays.
        self._places = np.zeros(0, int)
        if exports and 0 not in box.local_grid:
            self._places = np.argsort(in_batch_order(box, np.arange(np.prod(box.local_grid)).reshape(box.local_grid)))
        self._sums = np.zeros(len(self._means), self._stored.dtype)
        self._across = AcrossLayer(box.shape if box.axes[2].transform is Transform.PROFILE else (0, 0, 0))
        self._numbers: dict[Node, complex] = {}
        self._wavenumbers = np.zeros((3, max(box.shape)))
        for row, axis in zip(self._wavenumbers, box.axes):
            row[: len(axis.indices)] = axis.wavenumbers.astype(float)

        # Each entry is a call, and whether it takes the state and the output.
        self._program: list[tuple[Callable[..., object], bool]] = []
        self._bound = False
        self._time = 0.0
        self._add_sharing(schedule.first_means)
        for stage in stages:
            self._add_stage(stage, schedule.outputs if stage is stages[-1] else [])

    def supply(self, node: External, values: np.ndarray) -> None:
        if isinstance(node, ExternalScalar):
            self._numbers[node] = values.flat[0]
        elif isinstance(node, ExternalModes):
            self._work.reshape(len(self._work_slots), self._box.size)[self._work_slots[node]] = values
        elif self._stored.size:
            self._stored[self._store_slots[node]] = in_batch_order(self._box, values)

    def run(self, state: np.ndarray, time: float, out: np.ndarray) -> None:
        if not self._bound:
            self.prepare(state, out)
        self._time = time
        for call, takes_vectors in self._program:
            if takes_vectors:
                call(state, out)
            else:
                call()
        if self._scalars:
            self._results[:] = [
                sum(c * self._scalar_term(term, state) for term, c in terms).real for terms in self._scalars
            ]

    def prepare(self, state: np.ndarray, out: np.ndarray) -> None:
        """Compile the kernels. This waits for the first run, because a controller may replace the plan before that."""
        for index, (call, takes_vectors) in enumerate(self._program):
            if isinstance(call, partial) and isinstance(call.func, Kernel):
                bound = call.func.bind(*call.args, then=(state, out) if takes_vectors else ())
                self._program[index] = bound, takes_vectors
        self._bound = True

    def exported(self, node: Node) -> np.ndarray:
        if node.uniform:
            return np.asarray(node.evaluate(self._time, self._numbers))
        return self._exports[node].take(self._places).reshape(self._box.local_grid)

    def map_across(self, across: Across, source: np.ndarray, target: np.ndarray) -> None:
        self._across(across, source, target)

    def _apply_profile(self, node: Mapped, state: np.ndarray, out: np.ndarray) -> None:
        modes = lambda vector, slot: vector[slot * self._box.size : (slot + 1) * self._box.size]
        operand = node.operand
        source = (
            modes(state, operand.component)
            if isinstance(operand, StateModes)
            else modes(self._work, self._work_slots[operand])
        )
        self._across(node.profile.across, source, modes(self._work, self._work_slots[node]))

    def _scalar_term(self, term: Term, state: np.ndarray) -> complex:
        factor = term.factor.evaluate(self._time, self._numbers) if term.factor else 1
        return factor * self._mean(term.source, state)

    def _mean(self, source: Node, state: np.ndarray) -> complex:
        """This rank's share of the mode 0 of a source."""
        box = self._box
        if isinstance(source, Forward):
            return self._sums[self._means.index(source)] / box.grid_points
        if not all(box.origin):
            return 0
        if isinstance(source, UnitModes):
            return 1
        if isinstance(source, StateModes):
            return state[source.component * box.size]
        return self._work[self._work_slots[source] * box.size]

    def _add_sharing(self, means: list[Mean]) -> None:
        """Add the one allreduce that makes these means known on all ranks."""
        ranks = Ranks(self._box.comm)

        def share(state: np.ndarray, out: np.ndarray) -> None:
            totals = ranks.sum(np.array([self._mean(mean.operand, state) for mean in means], complex))
            self._numbers.update(zip(means, totals.real if self._box.real else totals))

        if means:
            self._program.append((share, True))

    def _add_stage(self, stage: Stage, outputs: list[Spectrum]) -> None:
        for node in stage.mapped:
            self._program.append((partial(self._apply_profile, node), True))
        self._add_sharing(stage.mapped_means)
        backward = [term_parity(node.terms[0][0], self._box.walls) for node in stage.backward]
        transforms = Transforms(self._box, backward, [node.parity for node in stage.forward], self._planning_flag)
        if stage.backward:
            spectra = [(_in_buffer(slot), node.terms) for slot, node in enumerate(stage.backward)]
            self._add_mode_loop(spectra, {}, transforms.chunks(to_grid=True), transform_first=False)
        if stage.pointwise:
            self._add(transforms.between_passes(to_grid=True))
            self._add_point_loops(stage, transforms)
            self._add(transforms.between_passes(to_grid=False))
            self._add_sharing(stage.shared)
        targets: list[tuple[Address, Iterable[tuple[Term, complex]]]] = [
            (self._in_work(node), [(Term(node), 1)]) for node in stage.kept_modes
        ]
        targets += [(_in_vector("out", row), spectrum.items()) for row, spectrum in enumerate(outputs) if spectrum]
        if targets:
            buffer_slots: dict[Node, int] = {node: slot for slot, node in enumerate(stage.forward)}
            self._add_mode_loop(targets, buffer_slots, transforms.chunks(to_grid=False), transform_first=True)
        transforms.finish_planning()

    def _add(self, actions: list[Action]) -> None:
        self._program += [(action, False) for action in actions]

    def _in_work(self, node: Node) -> Address:
        return _in_vector("work", self._work_slots[node])

    def _add_mode_loop(
        self, targets: Assignments, buffer_slots: dict[Node, int], chunks: list[Chunk], transform_first: bool
    ) -> None:
        """Add a mode kernel and the first pass of the transforms. `buffer_slots` locates this stage's results."""

        def locate(source: Node) -> Address:
            if source in buffer_slots:
                return _in_buffer(buffer_slots[source])
            return _in_vector("state", source.component) if isinstance(source, StateModes) else self._in_work(source)

        # FFTW does not normalize.
        scale = lambda term: 1 / self._box.grid_points if term.source in buffer_slots else 1
        targets = [(target, [(term, complex(c * scale(term))) for term, c in terms]) for target, terms in targets]
        source, constants = mode_kernel(targets, locate, self._box)
        kernel = self._compile(source, constants)
        for chunk in chunks:
            self._add(chunk.actions if transform_first else [])
            arrays = self._work, chunk.buffer, self._wavenumbers, constants.values, chunk.runs
            self._program.append((partial(kernel, *arrays, uint(self._box.size)), True))
            self._add([] if transform_first else chunk.actions)

    def _add_point_loops(self, stage: Stage, transforms: Transforms) -> None:
        stride = transforms.stride
        code = PointKernels(
            stage.backward, stage.pointwise, self._store_slots, stage.kept_grids, stride, self._box.real
        )
        grid = streaming_zeros((code.slot_count * stride,), self._stored.dtype)
        slots = grid.reshape(code.slot_count, stride)
        kernels = [self._compile(loop.source, loop.constants) for loop in code.loops]
        for batch in transforms.batches(grid, code.first_output):
            self._add(batch.to_grid)
            for kernel, loop in zip(kernels, code.loops):
                bounds = uint(batch.offset), uint(batch.points)
                self._add([partial(kernel, grid, self._stored, loop.constants.values, *bounds)])
                for function, places in loop.calls:
                    operands = [slots[slot, : batch.points] for slot in places]
                    self._add([partial(function, *operands, out=operands[0])])
            for slot, node in enumerate(stage.means, start=code.first_output + len(stage.forward)):
                arguments = slots[slot, : batch.points], self._sums, self._means.index(node), batch.offset == 0
                self._add([partial(_add_up, *arguments)])
            for slot, export in enumerate(stage.exports, start=code.slot_count - len(stage.exports)):
                part = self._exports[export.operand][batch.offset : batch.offset + batch.points]
                self._add([partial(np.copyto, part, slots[slot, : batch.points])])
            self._add(batch.from_grid)

    def _compile(self, source: str, constants: Constants) -> Kernel[None]:
        """Make a kernel. Constants that vary are updated just before it runs, because they may depend on means."""
        if constants.varies:
            self._add([lambda: constants.update(self._time, self._numbers)])
        return kernel_from_source(source)


def _in_buffer(slot: int) -> Address:
    return f"buffer, ({slot}, row, line, column)"


def _in_vector(name: str, slot: int) -> Address:
    return f"{name}, uint({slot}) * size + mode"


@summing_kernel
def _add_up(values: np.ndarray, sums: np.ndarray, index: int, restart: bool) -> None:
    total = sums.dtype.type(0)
    for i in range(values.size):
        total += values[i]
    sums[index] = total if restart else sums[index] + total
