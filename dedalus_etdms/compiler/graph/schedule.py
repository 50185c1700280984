"""Sorts an expression graph into stages. A schedule only describes the work, and an `Executor` runs it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from .builder import Graph
from .expressions import (
    AVERAGED,
    GRID_LEAVES,
    MEAN,
    Add,
    Backward,
    BinaryCall,
    Call,
    Export,
    External,
    Forward,
    Mapped,
    Mean,
    Multiply,
    Node,
    Number,
    Power,
    Spectrum,
    StateModes,
    Table,
    Term,
    Time,
    UnitModes,
    accumulate,
    nodes_of,
    walk,
)
from .recursion import deep_recursion


@dataclass
class Stage:
    """One trip to the grid and back: backward transforms, then pointwise work, then forward transforms."""

    #: In a layer, the profiles that it applies first, and the means of those that later work reads.
    mapped: list[Mapped] = field(default_factory=list)
    mapped_means: list[Mean] = field(default_factory=list)
    backward: list[Backward] = field(default_factory=list)
    forward: list[Forward] = field(default_factory=list)
    #: Forward transforms of which only the mode 0 is needed. They are computed as sums over the grid.
    means: list[Forward] = field(default_factory=list)
    #: The means that later work reads. They are summed over the ranks when the pointwise work is done.
    shared: list[Mean] = field(default_factory=list)
    #: The results that must be stored, because later stages read them.
    kept_grids: list[Backward] = field(default_factory=list)
    kept_modes: list[Forward] = field(default_factory=list)
    exports: list[Export] = field(default_factory=list)

    @property
    def pointwise(self) -> list[Node]:
        """The grid values that the stage computes: those for `forward`, then for `means`, and then for `exports`."""
        return [node.operand for node in (*self.forward, *self.means, *self.exports)]


@dataclass(frozen=True)
class Schedule:
    """The stages that compute the spectra in `outputs` and the mode 0 of those in `scalars`. `str()` lists them."""

    stages: list[Stage]  # At least one. The outputs are assembled at the end of the last.
    first_means: list[Mean]  # Those of the state and the parameters, which are shared before the first stage.
    outputs: list[Spectrum]
    scalars: list[Spectrum]
    inputs: list[External]  # The parameters and other values that Dedalus must supply.
    axis_names: list[str]  # For printing derivatives.

    @property
    def transform_count(self) -> int:
        return sum(len(stage.backward) + len(stage.forward) for stage in self.stages)

    @property
    def size(self) -> tuple[int, int]:
        """The number of operations, and the deepest nesting of functions of grid values."""
        terms = [term for spectrum in self.outputs + self.scalars for term in spectrum]
        operations, depths = len(terms), dict[Node, int]()
        for node in walk(nodes_of(terms)):
            operations += len(node.terms) if isinstance(node, Backward) else not node.uniform
            is_function = isinstance(node, Power | Call | BinaryCall) and not node.uniform
            depths[node] = is_function + max((depths[operand] for operand in node.operands), default=0)
        return operations, max(depths.values(), default=0)

    @deep_recursion()
    def __str__(self) -> str:
        return "\n".join(_Listing(self).lines)


def build_schedule(
    graph: Graph, outputs: list[Spectrum], scalars: list[Spectrum], axis_names: list[str], exports: Sequence[Node] = ()
) -> Schedule:
    """Schedule the outputs, the scalars and the values that are exported together, so that each transform is done once."""
    return schedule_as_written(merge_transforms(graph, _sum_lone_means(graph, outputs)), scalars, axis_names, exports)


def schedule_as_written(
    outputs: list[Spectrum], scalars: list[Spectrum], axis_names: list[str], exports: Sequence[Node] = ()
) -> Schedule:
    """The same, with the transforms that the outputs have."""
    # A derivative has no mode 0.
    scalars = [{term: c for term, c in spectrum.items() if max(term.orders) <= 0} for spectrum in scalars]
    output_terms, scalar_terms = ([term for spectrum in x for term in spectrum] for x in (outputs, scalars))
    nodes = list(walk([*nodes_of(output_terms + scalar_terms), *(x if x.uniform else Export(x) for x in exports)]))
    means = [node for node in nodes if isinstance(node, Mean)]
    transformed = _transformed_back(nodes) | {term.source for term in output_terms}
    transformed |= {node.operand for node in nodes if isinstance(node, Mapped)}
    summed = [*(term.source for term in scalar_terms), *(mean.operand for mean in means)]
    stages = _stages(nodes, transformed, list(dict.fromkeys(x for x in summed if isinstance(x, Forward))))
    first_means = [mean for mean in means if not isinstance(mean.operand, Forward | Mapped)]
    inputs = [node for node in nodes if isinstance(node, External)]
    return Schedule(stages, first_means, outputs, scalars, inputs, axis_names)


def _transformed_back(nodes: Iterable[Node]) -> set[Node]:
    """The sources that the backward transforms among the nodes read."""
    return {term.source for node in nodes if isinstance(node, Backward) for term, _ in node.terms}


def _sum_lone_means(graph: Graph, outputs: list[Spectrum]) -> list[Spectrum]:
    """Replace a forward transform by a sum over the grid where the outputs need only its mean."""
    needed = {term.source for spectrum in outputs for term in spectrum if term.orders != AVERAGED}

    def summed(term: Term, coefficient: complex) -> Spectrum:
        lone = isinstance(term.source, Forward) and term.source not in needed
        return graph.forward(graph.backward({term: coefficient})) if lone else {term: coefficient}

    return [accumulate(x for item in spectrum.items() for x in summed(*item).items()) for spectrum in outputs]


def _depths(nodes: Sequence[Node]) -> dict[Node, int]:
    """The number of stages that it takes to compute each node. Operands must come first."""
    depths: dict[Node, int] = {}
    for node in nodes:
        # Modes and means are complete only at the end of their stage.
        waits = lambda x, node=node: isinstance(node, Backward) or (x.uniform and not node.uniform)
        depths[node] = max([isinstance(node, Forward | Export), *(depths[x] + waits(x) for x in node.operands)])
    return depths


def _stages(nodes: Sequence[Node], transformed: set[Node], summed: list[Forward]) -> list[Stage]:
    depths = _depths(nodes)
    stages = [Stage() for _ in range(max([1, *(depth + isinstance(x, Mapped) for x, depth in depths.items())]))]
    for node in nodes:
        if isinstance(node, Mapped):
            stages[depths[node]].mapped.append(node)
        elif isinstance(node, Mean) and isinstance(node.operand, Mapped):
            stages[depths[node]].mapped_means.append(node)
        elif isinstance(node, Forward) and node in transformed:
            stages[depths[node] - 1].forward.append(node)
        elif isinstance(node, Export):
            stages[depths[node] - 1].exports.append(node)
        elif isinstance(node, Mean) and isinstance(node.operand, Forward):
            stages[depths[node] - 1].shared.append(node)
    for node in summed:
        stages[depths[node] - 1].means.append(node)

    first_use: dict[Node, Stage] = {}
    for stage in stages:
        for node in walk(stage.pointwise, stop=GRID_LEAVES):
            if not isinstance(node, Backward):
                continue
            if first_use.setdefault(node, stage) is stage:
                stage.backward.append(node)
            elif node not in first_use[node].kept_grids:
                first_use[node].kept_grids.append(node)
    for stage in stages[:-1]:
        stage.kept_modes = stage.forward
    return stages


class _Use(NamedTuple):
    """One term of an output, without its source."""

    row: int
    orders: tuple[int, ...]
    factor: Node | None
    tables: tuple[Table, ...]
    coefficient: complex


def merge_transforms(graph: Graph, outputs: list[Spectrum]) -> list[Spectrum]:
    """Save forward transforms by adding on the grid first: ∂x(a) + 2 ∂x(b) becomes ∂x(a + 2b).

    Transforms are merged if all outputs use them in the same way up to a factor, and nothing else uses them.
    """
    inner = _transformed_back(walk(nodes_of(term for spectrum in outputs for term in spectrum)))
    uses: dict[Forward, list[_Use]] = defaultdict(list)
    for row, spectrum in enumerate(outputs):
        for term, coefficient in spectrum.items():
            if isinstance(term.source, Forward) and term.source not in inner:
                uses[term.source].append(_Use(row, term.orders, term.factor, term.tables, coefficient))
    # For each pattern of uses, the transforms that follow it and the factor by which each differs from it.
    groups: dict[frozenset[_Use], dict[Forward, complex]] = defaultdict(dict)
    for source, found in uses.items():
        leading = min(found, key=lambda use: (use.row, use.orders, use.tables)).coefficient
        groups[frozenset(use._replace(coefficient=use.coefficient / leading) for use in found)][source] = leading

    merged = [dict(spectrum) for spectrum in outputs]
    for weights in groups.values():
        if len(weights) > 1:
            parts = [graph.multiply(graph.number(weight), source.operand) for source, weight in weights.items()]
            total = graph.transformed(reduce(graph.add, parts))
            first = next(iter(weights))
            for use in uses[first]:
                spectrum = merged[use.row]
                for source in weights:
                    del spectrum[Term(source, use.orders, use.factor, use.tables)]
                term = Term(total, use.orders, use.factor, use.tables)
                spectrum[term] = spectrum.get(term, 0) + use.coefficient / weights[first]
    return merged


class _Listing:
    """A schedule as lines of text.

    Results of backward transforms are named g0, g1, …, those of forward transforms m0, m1, …, means a0, a1, …, and
    pointwise values that are used more than once p0, p1, ….
    """

    def __init__(self, schedule: Schedule) -> None:
        self.lines: list[str] = []
        self._axis_names = schedule.axis_names
        self._names: dict[Node, str] = {}
        self._counts: Counter[str] = Counter()
        mean_names: dict[Node, str] = {}
        self._names.update({mean: f"mean({self._value(mean.operand)})" for mean in schedule.first_means})
        for number, stage in enumerate(schedule.stages, start=1):
            self.lines.append(f"stage {number}")
            self._names.update({mean: f"mean({self._value(mean.operand)})" for mean in stage.mapped_means})
            for backward in stage.backward:
                text = f"backward({self._spectrum(backward.terms)})"
                self._names[backward] = self._assign("g", text, kept=backward in stage.kept_grids)
            nodes = [
                x for x in walk(stage.pointwise, stop=GRID_LEAVES) if x.operands and not isinstance(x, GRID_LEAVES)
            ]
            uses = Counter([*stage.pointwise, *(operand for node in nodes for operand in node.operands)])
            shared = [node for node in nodes if uses[node] > 1]
            for node in shared:
                self._names[node] = self._assign("p", self._value(node))
            for forward in stage.forward:
                text = f"forward({self._value(forward.operand)})"
                self._names[forward] = self._assign("m", text, kept=forward in stage.kept_modes)
            for mean in stage.means:
                mean_names[mean] = self._assign("a", f"mean({self._value(mean.operand)})")
            for export in stage.exports:
                self._assign("e", self._value(export.operand))
            self._names.update({mean: mean_names[mean.operand] for mean in stage.shared})
            for node in shared:  # A later stage that needs one of these computes it again.
                del self._names[node]
        self.lines.append("results")
        self.lines += [f"  F[{row}] = {self._spectrum(x.items())}" for row, x in enumerate(schedule.outputs)]
        self._names.update(mean_names)
        self.lines += [f"  scalar[{row}] = {self._spectrum(x.items())}" for row, x in enumerate(schedule.scalars)]

    def _assign(self, prefix: str, text: str, kept: bool = False) -> str:
        name = f"{prefix}{self._counts[prefix]}"
        self._counts[prefix] += 1
        self.lines.append(f"  {name} = {text}" + ("  (kept)" if kept else ""))
        return name

    def _spectrum(self, terms: Iterable[tuple[Term, complex]]) -> str:
        parts = []
        for term, coefficient in terms:
            text = self._value(term.source)
            constant = isinstance(term.source, UnitModes)
            for axis, order in zip(self._axis_names, () if constant else term.orders):
                if order and axis:
                    operator = f"mean_{axis}" if order == MEAN else f"d{axis}" if order == 1 else f"d{axis}^{order}"
                    text = f"{operator}({text})"
            for table in term.tables:
                text = f"{table.name}({text})"
            factors = [_number(coefficient)] if coefficient != 1 else []
            factors += [self._factor(term.factor)] if term.factor else []
            parts.append(" * ".join(factors if constant and factors else [*factors, text]))
        return " + ".join(parts) or "0"

    def _value(self, node: Node) -> str:
        if node in self._names:
            return self._names[node]
        match node:
            case StateModes(label=label) | External(label=label):
                return label
            case Mapped(operand=operand, profile=profile):
                return self._value(operand) if profile.plain else f"{profile.name}({self._value(operand)})"
            case UnitModes():
                return "1"
            case Number(value=value):
                return _number(value)
            case Time():
                return "t"
            case Add(left=left, right=right):
                return f"{self._value(left)} + {self._value(right)}"
            case Multiply(left=left, right=right):
                return f"{self._factor(left)} * {self._factor(right)}"
            case Power(operand=operand, exponent=exponent):
                return f"power({self._value(operand)}, {_number(exponent)})"
            case Call(operand=operand, function=function):
                return f"{function.__name__}({self._value(operand)})"
            case BinaryCall(left=left, right=right, function=binary):
                return f"{binary.__name__}({self._value(left)}, {self._value(right)})"
        raise AssertionError(f"A {type(node).__name__} transform is used before its stage.")

    def _factor(self, node: Node) -> str:
        return f"({self._value(node)})" if isinstance(node, Add) and node not in self._names else self._value(node)


def _number(value: complex) -> str:
    return f"({value:g})" if value.imag else f"{value.real:g}"
