"""Refusing terms that a no-flux wall does not mirror."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from dedalus.core import arithmetic, operators

from ...compiler.graph.recursion import deep_recursion
from ...errors import UnsupportedProblemError
from ..operators.mirror import walls_of
from ..symbolic.notation import notation
from ..symbolic.trees import is_expression, subtrees, tensor_shape
from ..types import Expression
from .layer import Layer
from .layer_rules import LayerLowering
from .periodic_box import PeriodicBox
from .region import Region
from .rules import Lowering

_LINEAR_PARTS = (arithmetic.Add, arithmetic.MultiplyNumberField, operators.Convert)


@deep_recursion()
def require_symmetry(expressions: Sequence[Expression | float], box: Region | None = None) -> None:
    """Raise unless each has the parity of its tensor about every wall, and integrates only what is even."""
    nodes = subtrees(expressions)
    if not any(map(walls_of, nodes)):
        return
    box = box or PeriodicBox.around(nodes, nodes[0].dtype) or Layer.around(nodes, nodes[0].dtype)
    if box is None:
        raise UnsupportedProblemError("A no-flux axis goes only with the other bases of its own Box.")
    lowering = LayerLowering(box) if isinstance(box, Layer) else Lowering(box)

    def wrong_axes(node: Expression) -> list[str]:
        wrong = 0
        for index, parities in zip(np.ndindex(tensor_shape(node)), lowering.parities(node)):
            for parity in parities:
                wrong |= parity ^ box.parity(node, index)
        return [axis.name for place, axis in enumerate(box.axes) if wrong >> place & 9]

    def culprit(node: Expression) -> Expression:
        parts = filter(is_expression, node.original_args) if isinstance(node, _LINEAR_PARTS) else ()
        return next((culprit(part) for part in parts if part.domain.bases and wrong_axes(part)), node)

    for expression in filter(is_expression, expressions):
        if wrong_axes(expression):
            term = culprit(expression)
            raise UnsupportedProblemError(
                f"The term {notation(term)} breaks the mirror symmetry of the no-flux walls across "
                f"{' and '.join(wrong_axes(term))}, as a single derivative across a wall does. Make that axis periodic, "
                'or give it boundary="wall".'
            )
