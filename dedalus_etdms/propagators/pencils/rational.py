"""Rational approximations of the exponential, and the weights with which their solves make a step.

For exp(z) ≈ Σ residue/(pole − z), a step adds h Σ (pole M + hL)⁻¹ Σⱼ weightⱼ Pⱼ to the state, where weightⱼ is the residue
over poleʲ⁺¹. The poles come in conjugate pairs, of which only the upper ones are listed.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import comb, perm

import numpy as np
from numpy.polynomial import Polynomial


@dataclass(frozen=True, eq=False)
class Rational:
    """The function Σ residue/(pole − z), over these terms and their conjugates."""

    poles: np.ndarray
    residues: np.ndarray

    def weights(self, terms: int) -> np.ndarray:
        """By term of the polynomial, and pole."""
        return self.residues / self.poles ** np.arange(1, terms + 1)[:, None]

    def phi(self, z: np.ndarray, terms: int) -> np.ndarray:
        """What stands in for φ₁ to φ_terms of each number, along a new first axis."""
        upper, lower = (1 / (poles[:, None] - z) for poles in (self.poles, self.poles.conj()))
        return self.weights(terms) @ upper + self.weights(terms).conj() @ lower


def _pade(degree: int) -> Rational:
    """Padé's approximation with a numerator of two degrees less, which amplifies no decaying mode (Ehle, 1973)."""
    numerator = Polynomial([comb(degree - 2, j) / perm(2 * degree - 2, j) for j in range(degree - 1)])
    denominator = Polynomial([(-1) ** j * comb(degree, j) / perm(2 * degree - 2, j) for j in range(degree + 1)])
    poles = denominator.roots()[denominator.roots().imag > 0]
    poles = poles - denominator(poles) / denominator.deriv()(poles)  # One Newton iteration gives full precision.
    return Rational(poles, -numerator(poles) / denominator.deriv()(poles))


#: It errs by 2e-12 on the whole negative axis, and on waves that turn by up to 4 radians. tools/fit_exponential.py found it.
EXPONENTIAL = Rational(
    *np.transpose(
        [
            ((-5.854459724850117 + 17.28689490787416j), (0.002943362761846331 - 0.0014078195557552175j)),
            ((-0.8517727165797664 + 14.442623992327151j), (-0.31006378988477823 + 0.09130747165814423j)),
            ((2.4107263304822135 + 11.872283889590909j), (6.454833569764486 + 0.7908418473902864j)),
            ((4.616597869013222 + 9.38278609286574j), (-41.04624682263354 - 26.98349498561646j)),
            ((6.027827538653559 + 6.904698866304949j), (92.77447944366584 + 152.0087536209664j)),
            ((6.699117610897014 + 4.409273464669297j), (-70.46883531235507 - 317.761372690772j)),
            ((6.345655892444812 + 2.653755324317056j), (-69.84433876758914 + 26.297997773858928j)),
            ((7.185821413878856 + 1.1815077628568729j), (82.43722831627035 + 496.70841569043716j)),
        ]
    )
)
#: For waves that are too fast to follow. `EXPONENTIAL` would let some of them grow by a thousandth in a step.
DAMPING = _pade(8)


def _instant(poles: np.ndarray) -> np.ndarray:
    """Weights whose sum over the poles vanishes to third order at z = 0, and whose expansion at infinity is one term."""
    powers = poles ** np.arange(-3, 3)[:, None]
    parts = np.linalg.lstsq(2 * np.hstack([powers.real, -powers.imag]), np.eye(6)[:, 3:], rcond=None)[0]
    return (parts[: len(poles)] + 1j * parts[len(poles) :]).T


#: These poles lie well away from every wave and every decaying mode.
INSTANT_POLES = EXPONENTIAL.poles[EXPONENTIAL.poles.real > 4]
#: Solves that leave slow modes alone, and only meet the algebraic equations. The rows multiply the forcing and its first two
#: derivatives, in units of the solves' step.
INSTANT_WEIGHTS = _instant(INSTANT_POLES)
