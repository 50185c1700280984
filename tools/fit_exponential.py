"""Finds the poles and residues of `EXPONENTIAL` in dedalus_etdms/propagators/pencils/rational.py, and prints them.

The function is r(z) = Σ residue/(pole − z) over eight conjugate pairs. It is fitted to exp(z) by least squares: on the
negative axis, on the imaginary axis up to ±4i, and on the unit circle. Vector fitting (Gustavsen and Semlyen, 1999) gives
the first poles, and SciPy's optimizer improves them. Many sets of poles fit equally well, so another machine may find
other digits.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares

PAIRS, RADIANS = 8, 4
POINTS = np.concatenate(
    [
        -np.geomspace(0.02, 1, 15),
        -np.linspace(1, 40, 120)[1:],
        -np.geomspace(40, 2e4, 80)[1:],
        1j * RADIANS * np.sin(np.linspace(0, np.pi / 2, 40)[1:]),
        np.exp(1j * np.linspace(0, np.pi / 2, 10)),
    ]
)


def as_real(equations):
    return np.concatenate([equations.real, equations.imag])


def as_complex(unknowns):
    return unknowns[:PAIRS] + 1j * unknowns[PAIRS:]


def fractions(poles):
    """What the real and the imaginary part of each residue add to r, at each point."""
    upper, lower = (1 / (x - POINTS[:, None]) for x in (poles, poles.conj()))
    return np.hstack([upper + lower, 1j * (upper - lower)])


def fit(poles):
    """The best residues, and the errors. Exactly: r(0) = r′(0) = 1, and r falls off as z⁻³, which constraints need."""
    conditions = np.array([2 * as_real(poles.conj() ** power) for power in (-1, -2, 0, 1)])
    start, free = np.linalg.lstsq(conditions, [1, 1, 0, 0], rcond=None)[0], null_space(conditions)
    matrix, target = as_real(fractions(poles)), as_real(np.exp(POINTS))
    unknowns = start + free @ np.linalg.lstsq(matrix @ free, target - matrix @ start, rcond=1e-16)[0]
    unknowns += np.linalg.lstsq(conditions, [1, 1, 0, 0] - conditions @ unknowns, rcond=None)[0]
    return as_complex(unknowns), matrix @ unknowns - target


def relocate(poles):
    """One iteration of vector fitting."""
    matrix = as_real(np.hstack([fractions(poles), -np.exp(POINTS)[:, None] * fractions(poles)]))
    scales = np.linalg.norm(matrix, axis=0)
    unknowns = np.linalg.lstsq(matrix / scales, as_real(np.exp(POINTS)), rcond=1e-16)[0] / scales
    weights = as_complex(unknowns[2 * PAIRS :])
    zeros = np.linalg.eigvals(np.diag(np.append(poles, poles.conj())) + np.append(weights, weights.conj())[:, None])
    return zeros[np.argsort(-zeros.imag)[:PAIRS]]


poles = np.linspace(9, -4, PAIRS) + 1j * np.linspace(1, 17, PAIRS)
for _ in range(30):
    poles = relocate(poles)
errors = lambda unknowns: 1e12 * fit(as_complex(unknowns))[1]
poles = as_complex(least_squares(errors, as_real(poles), jac="3-point", diff_step=1e-3, max_nfev=200).x)
residues, errors = fit(poles)
for pole, residue in zip(poles, residues):
    print(f"({complex(pole)!r}, {complex(residue)!r}),")
print(f"The largest error is {abs(errors).max():.1e}")
