"""Whether a node is even or odd about the walls of a box.

A parity is a set of bits. Bit a is set for a node that is odd along axis a, and bit a + 3 for one that is neither.
"""

from __future__ import annotations

from functools import reduce
from operator import or_

import numpy as np

from .expressions import (
    GRID_LEAVES,
    Add,
    Backward,
    BinaryCall,
    ExternalGrid,
    Multiply,
    Node,
    Number,
    Operation,
    Term,
    imaginary_power,
    walk,
)
from .pointwise import exceeds

_SAMPLES = 256
_THRESHOLDS = (np.maximum, np.minimum, exceeds)


class Parities:
    """Finds the parities of grid values about the walls of the axes whose bits are set in `walls`."""

    def __init__(self, walls: int, real: bool) -> None:
        self._walls, self._real = walls, real
        self._known: dict[Node, int] = {}

    def of_term(self, term: Term) -> int:
        return term_parity(term, self._walls)

    def of_value(self, root: Node) -> int:
        if not self._walls:
            return 0
        for node in () if root in self._known else walk([root], stop=GRID_LEAVES):
            if node not in self._known:
                self._known[node] = self._find(node)
        return self._known[root]

    def _find(self, node: Node) -> int:
        if node.uniform:
            return 0
        if isinstance(node, Backward):
            return self.of_term(node.terms[0][0])
        if isinstance(node, ExternalGrid):
            return node.parity
        operands = [self._known[operand] for operand in node.operands]
        if not any(operands) or (isinstance(node, Add) and operands[0] == operands[1] < 8):
            return operands[0]
        if isinstance(node, Multiply) and max(operands) < 8:
            return operands[0] ^ operands[1]
        return self._sampled(node)

    def _sampled(self, root: Node) -> int:
        """Find the parity by reflecting random inputs. No simple rule shows that cos(4 arctan2(uy, ux)) is even."""
        nodes, generator = list(walk([root], stop=GRID_LEAVES)), np.random.default_rng(0)
        # A threshold, as in maximum(ux, 1000), matters only for values beyond it, so try many magnitudes.
        has_threshold = any(isinstance(node, BinaryCall) and node.function in _THRESHOLDS for node in nodes)
        scales = np.concatenate([np.ones(_SAMPLES // 2), np.logspace(-15, 15, _SAMPLES // 2)]) if has_threshold else 1
        leaves = {
            node: self._random(generator) * scales
            for node in nodes
            if isinstance(node, GRID_LEAVES) or not isinstance(node, Operation | Number)
        }
        # A transform of something that has no parity cannot be reflected.
        parity = reduce(or_, (self._known[node] & ~7 for node in leaves), 0)

        def reflected(bit: int) -> np.ndarray:
            values: dict[Node, np.ndarray | complex] = {x: -v if self._known[x] & bit else v for x, v in leaves.items()}
            for node in nodes:
                if node not in values:
                    operands = (values[x] + np.zeros_like(next(iter(leaves.values()))) for x in node.operands)
                    values[node] = node.apply(*operands) if isinstance(node, Operation) else node.evaluate(0, {})
            return np.asarray(values[root])

        with np.errstate(all="ignore"):
            plain = reflected(0)
            for bit in (1, 2, 4):
                if self._walls & bit and not _agree(image := reflected(bit), plain):
                    parity |= bit if _agree(-image, plain) else 8 * bit
        return parity

    def _random(self, generator: np.random.Generator) -> np.ndarray:
        """Mostly positive, to suit functions such as log."""
        values = 10 ** generator.uniform(-2, 0.5, _SAMPLES) * generator.choice([1, 1, 1, -1], _SAMPLES)
        return values if self._real else values * np.exp(1j * generator.uniform(-1, 1, _SAMPLES))


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    sizes = abs(b[np.isfinite(b)])
    return bool(np.allclose(a, b, rtol=1e-9, atol=1e-9 * np.median(sizes) if sizes.size else 0, equal_nan=True))


def term_parity(term: Term, walls: int) -> int:
    """Each derivative across a wall changes the parity, and so does each symbol that is odd across it."""
    parity = term.source.parity ^ (walls & sum(1 << axis for axis, n in enumerate(term.orders) if n > 0 and n % 2))
    for table in term.tables:
        parity = (parity ^ table.parity & 7) | table.parity & ~7
    return parity


def wall_phase(term: Term, walls: int) -> complex:
    """The factor that turns a term's Fourier symbol into the one between cosine and sine amplitudes."""
    return imaginary_power((term_parity(term, walls).bit_count() + 3 * term.source.parity.bit_count(),))
