"""What the lowering does differently in a layer, where every source is seen through a profile across it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from dedalus.core import operators

from ...compiler.graph.expressions import (
    AVERAGED,
    ExternalModes,
    Forward,
    Mapped,
    Profile,
    Spectrum,
    StateModes,
    Term,
    accumulate,
)
from ...compiler.graph.values import Value, average_fully, each
from ..types import Expression, Solver
from .layer import Layer
from .polynomials import map_profiles
from .rules import COEFFICIENTS, Lowering, Tensor


class LayerLowering(Lowering):
    """A profile knows its own basis, so a conversion between bases changes nothing."""

    def __init__(self, layer: Layer, solver: Solver | None = None) -> None:
        self._layer, self._polynomials = layer, layer.polynomials
        super().__init__(layer, solver)
        for variable in self._state:
            self._done[variable] = Tensor(self._seen(variable, self._done[variable].values), 0)

    def spectra(self, expression: Expression, like: Expression) -> list[Spectrum]:
        """The last truncation is left out, because the transform to the equation's coefficients truncates anyway."""
        spectra = super().spectra(expression, like)
        if self._layer.basis_across(like) is None:
            return spectra

        def bare(term: Term) -> Term:
            source, truncation = term.source, self._polynomials.truncation
            if isinstance(source, Mapped) and source.profile is truncation and term.orders != AVERAGED:
                return term._replace(source=source.operand)
            return term

        return [accumulate((bare(term), c) for term, c in spectrum.items()) for spectrum in spectra]

    def _rules(self) -> dict[type, Callable[..., Tensor | None]]:
        return {**super()._rules(), operators.Interpolate: self._interpolation}

    def _seen(self, node: Expression, values: np.ndarray) -> np.ndarray:
        """The values, with a profile on each source that has none yet."""

        def seen(term: Term) -> Term:
            if isinstance(term.source, Forward):
                profile = self._polynomials.truncation
            elif isinstance(term.source, StateModes | ExternalModes):
                profile = self._polynomials.of_coefficients(self._layer.basis_across(node))
            else:
                return term
            return term._replace(source=self.graph.mapped(term.source, profile))

        return each(lambda x: Value(accumulate((seen(t), c) for t, c in x.spectrum.items()), x.pointwise), values)

    def _truncated(self, node: Expression) -> np.ndarray:
        return self._seen(node, super()._truncated(node))

    def _external(self, node: Expression) -> Tensor:
        tensor = super()._external(node)
        return Tensor(self._seen(node, tensor.values), tensor.sweep, tensor.locked_to)

    def _is_across(self, node: Expression) -> bool:
        return self._layer.places.get(node.first_axis) == 2

    def _integral(self, node: Expression, operand: Expression) -> Tensor:
        if not self._is_across(node):
            return super()._integral(node, operand)
        length = node.input_basis.volume if isinstance(node, operators.Integrate) else 1
        return self._reduced(node, operand, self._polynomials.integral, length)

    def _interpolation(self, node: Expression, operand: Expression) -> Tensor | None:
        if not self._is_across(node):
            return None
        return self._reduced(node, operand, lambda profile: self._polynomials.value(profile, node.position), 1)

    def _reduced(
        self, node: Expression, operand: Expression, operation: Callable[[Profile], Profile], factor: float
    ) -> Tensor:
        (values,), sweep = self._meet([operand], COEFFICIENTS)

        def reduced(value: Value) -> Value:
            value = map_profiles(self.graph, value, operation, keeps_constants=True)
            return self._algebra.scale(factor, value if node.domain.bases else average_fully(value))

        return Tensor(each(reduced, values), sweep)
