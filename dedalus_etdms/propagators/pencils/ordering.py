"""The order in which the rows of each block are eliminated, which decides how sparse its factors are."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import splu

from .partition import Block, pattern_of
from .pivots import choose_pivots
from .stack import Stack
from .units import Units

#: With more rows than this for each degree, as with two coupled axes, an order by degree makes a wide band.
_MOST_FOR_A_DEGREE = 16


def ordered_stack(blocks: list[Block]) -> Stack:
    """No order suits every kind of tau term. So a few are tried, on one block of each pattern."""
    samples: dict[bytes, Block] = {}
    keys = [pattern_of(block.mass, block.stiffness) for block in blocks]
    for key, block in zip(keys, blocks):
        samples.setdefault(key, block)
    trials = [(key, block, order) for key, block in samples.items() for order in _candidates(block)]
    trial_keys, trial_blocks, orders = map(list, zip(*trials))
    units = Units(stack := Stack(trial_blocks, orders))
    pivots = choose_pivots(stack, units, np.nan_to_num(units.time_scales, nan=1))
    from_worst = np.argsort(np.diff(pivots.pointers[stack.starts]), kind="stable")[::-1]
    best = {trial_keys[index]: orders[index] for index in from_worst}
    return Stack(blocks, [best[key] for key in keys])


def _candidates(block: Block) -> list[np.ndarray]:
    """COLAMD's order; and by falling and by rising degree, with the wall conditions last."""
    # SciPy offers COLAMD only as a part of a factorization. Random entries are never singular.
    pattern = abs(block.mass) + abs(block.stiffness)
    pattern.data = np.random.default_rng(0).uniform(1, 2, pattern.nnz)
    orders = [np.argsort(splu(pattern.T).perm_c)]
    if np.bincount(block.degrees + 1)[1:].max(initial=0) <= _MOST_FOR_A_DEGREE:
        orders += [np.lexsort((sign * block.degrees, block.degrees < 0)) for sign in (-1, 1)]
    return orders
