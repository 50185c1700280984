"""The scalar weights of all families, in one table."""

from __future__ import annotations

from math import factorial

import numpy as np

from ...numerics.phi import matrix_phi, phi
from ..base import ModeFunction, wave_frequency
from ..systems import distinct, real_if_possible
from .families import Rates

#: The index of the weights that multiply F itself in the algebraic equations. Those for its derivatives come next.
ALGEBRAIC = 1


class Table:
    """A *kind* is a column of the table.

    The first is zero. Then there is one for each derivative of F that the algebraic equations pass on, one for each distinct
    eigenvalue, and one for each entry of the defective blocks.
    """

    def __init__(self, families: list[Rates], derivatives: int) -> None:
        self._derivatives, self._defective = derivatives, [x for x in families if not x.modal]
        modal = [x for x in families if x.modal]
        rates = real_if_possible(np.concatenate([np.zeros(0), *(x.rates.ravel() for x in modal)]))
        roots = np.concatenate([np.zeros(0), *(x.roots.ravel() for x in modal)])
        examples, of_modal = distinct([rates, roots], len(rates))
        self._rates, self._powers = rates[examples], roots[examples] ** 2
        self._dtype = np.result_type(rates, *(x.rates for x in self._defective), *(x.roots for x in self._defective))
        #: For each family, the kind of each rate of each mode.
        self.kinds: list[np.ndarray] = []
        size = ALGEBRAIC + derivatives + len(examples)
        for family in families:
            count = family.rates.size
            if family.modal:
                kinds, of_modal = ALGEBRAIC + derivatives + of_modal[:count], of_modal[count:]
            else:
                kinds, size = size + np.arange(count), size + count
            self.kinds.append(kinds.reshape(len(family.rates), -1)[family.members])

    def _joined(self, algebraic: np.ndarray, modal: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        columns = [np.zeros((len(modal), 1)), algebraic, modal, *(x.reshape(len(modal), -1) for x in matrices)]
        return np.hstack(columns, dtype=self._dtype)

    def responses(self, step: float, damping: float, terms: int) -> np.ndarray:
        """The responses to the state and to each of the first `terms` Pⱼ."""
        algebraic, matrices = np.zeros((terms + 1, self._derivatives)), []
        for i in range(min(self._derivatives, terms)):
            algebraic[i + 1 :, i] = [1 / (step**i * factorial(j)) for j in range(terms - i)]
        with np.errstate(over="ignore", invalid="ignore"):  # An overflow is reported later, as a non-finite state.
            slowed = step / (1 + damping * self._powers) if damping else step
            modal = phi(-slowed * self._rates, terms)
            modal[1:] *= slowed
            for _, rates, roots in self._defective:
                slowed = step * np.linalg.inv(np.eye(rates.shape[-1]) + damping * roots @ roots)
                matrices.append(functions := matrix_phi(-slowed @ rates, terms))
                functions[1:] = functions[1:] @ slowed
        return self._joined(algebraic, modal, matrices)

    def lasting(self, responses: np.ndarray) -> np.ndarray:
        """Without the derivatives of F. They are not carried on, and their round-off grows as the step shrinks."""
        if self._derivatives > 1:
            responses = responses.copy()
            responses[:, ALGEBRAIC + 1 : ALGEBRAIC + self._derivatives] = 0
        return responses

    def values(self, function: ModeFunction) -> np.ndarray:
        """One row, which is 0 for the algebraic equations."""
        matrices = [
            function.scale * matrix_phi(-function.step * rates, 1)[1] @ (roots if function.root else roots @ roots)
            for _, rates, roots in self._defective
        ]
        return self._joined(np.zeros((1, self._derivatives)), function(self._rates, self._powers)[None], matrices)

    def fastest_frequency(self) -> float:
        return wave_frequency(self._rates)

    def fastest_rate(self, damping: float) -> float:
        modal = np.max(abs(self._rates) / (1 + damping * self._powers), initial=0)
        return float(max([modal, *(abs(x.rates).sum(axis=1).max() for x in self._defective)]))
