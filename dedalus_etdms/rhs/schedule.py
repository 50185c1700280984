"""Sort an expression graph into stages: multiply modes, transform, work pointwise, transform back."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from functools import reduce

from ..numerics.expressions import Graph, Node, Spectrum, Term, walk

#: Below these, a walk over grid values would leave the grid.
GRID_LEAVES = ("backward", "grid")


@dataclass
class Stage:
    backward: list[Node] = field(default_factory=list)
    forward: list[Node] = field(default_factory=list)
    means: list[Node] = field(default_factory=list)  # Forward transforms of which only the mode 0 is needed.
    kept_grids: list[Node] = field(default_factory=list)  # What later stages read.
    kept_modes: list[Node] = field(default_factory=list)


def schedule(outputs: list[Spectrum], means: list[Node]) -> list[Stage]:
    """The stages that compute everything, each transform once. The last one, which may be empty, ends in the outputs."""
    sources = [term.source for spectrum in outputs for term in spectrum]
    depths: dict[Node, int] = {}
    for node in walk([*sources, *means]):
        depth = max((depths[operand] for operand in node.operands), default=0)
        depths[node] = depth + 1 if node.kind == "backward" else max(depth, 1) if node.kind == "forward" else depth
    stages = [Stage() for _ in range(max([1, *depths.values()]))]

    for node in walk([*sources, *(mean.operands[0] for mean in means)]):
        if node.kind == "forward":
            stages[depths[node] - 1].forward.append(node)
    for node in means:
        stages[depths[node] - 1].means.append(node)

    first_use: dict[Node, Stage] = {}
    for stage in stages:
        for node in walk([target.operands[0] for target in stage.forward + stage.means], stop=GRID_LEAVES):
            if node.kind != "backward":
                continue
            if first_use.setdefault(node, stage) is stage:
                stage.backward.append(node)
            elif node not in first_use[node].kept_grids:
                first_use[node].kept_grids.append(node)
    for stage in stages[:-1]:
        stage.kept_modes = stage.forward
    return stages


def merge_transforms(graph: Graph, outputs: list[Spectrum]) -> list[Spectrum]:
    """Add on the grid what the outputs treat alike, as in ∂x(a) + 2 ∂x(b), so that it takes one transform."""
    sources = [term.source for spectrum in outputs for term in spectrum]
    inner = set(walk(operand for source in sources for operand in source.operands))
    uses = defaultdict(list)
    for row, spectrum in enumerate(outputs):
        for term, coefficient in spectrum.items():
            if term.source.kind == "forward" and term.source not in inner:
                uses[term.source].append((row, term.orders, term.factor, coefficient))
    alike = defaultdict(list)
    for source, found in uses.items():
        leading = min(found, key=lambda use: use[:2])[3]
        alike[frozenset((*use[:3], use[3] / leading) for use in found)].append((leading, source))

    merged = [dict(spectrum) for spectrum in outputs]
    for members in alike.values():
        if len(members) > 1:
            parts = [graph.multiply(graph.number(leading), source.operands[0]) for leading, source in members]
            total = graph.node("forward", reduce(graph.add, parts))
            for row, orders, factor, coefficient in uses[members[0][1]]:
                for _, source in members:
                    del merged[row][Term(source, orders, factor)]
                term = Term(total, orders, factor)
                merged[row][term] = merged[row].get(term, 0) + coefficient / members[0][0]
    return merged
