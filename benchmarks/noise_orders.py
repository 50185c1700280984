"""The error of each scheme in the stationary variance of du = −(λ + a) u dt + dW, with λ on the left and a on the right.

A scheme is a linear recurrence here, so its variance is exact and needs no samples. The step is 1.
"""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from dedalus_etdms.numerics.lagrange import interpolant
from dedalus_etdms.numerics.phi import phi
from dedalus_etdms.stepping.methods.tableaux import tableau_for


def functions(z, highest):
    return phi(np.array([z]), highest)[:, 0]


def multistep(order, left, right):
    decay, *responses = functions(-left, order)
    recurrence, increment = np.eye(order, k=-1), np.zeros((order, order))
    recurrence[0] = -right * (responses @ interpolant(tuple(-np.arange(float(order)))).taylor)
    recurrence[0, 0] += decay
    increment[0, 0] = functions(-2 * left, 1)[1]
    stable = abs(np.linalg.eigvals(recurrence)).max() < 1
    return solve_discrete_lyapunov(recurrence, increment)[0, 0] if stable else np.inf


def runge_kutta(order, left, right):
    """Each stage is a sum of the start and the deviates of the two halves of the step."""
    tableau, half = tableau_for(order, has_walls=False), np.sqrt(functions(-left, 1)[1] / 2)
    noise = {0.5: np.array([0, half, 0]), 1: np.array([0, half * np.exp(-left / 2), half])}
    stages = [np.array([1.0, 0, 0])]
    for ((length, taylor),) in [*tableau.stages, [tableau.result]]:
        decay, *responses = functions(-left * length, len(taylor))
        stages.append(decay * stages[0] - right * length * (responses @ taylor @ stages) + noise[length])
    factor, *increment = stages[-1]
    return np.dot(increment, increment) / (1 - factor**2) if abs(factor) < 1 else np.inf


SCHEMES = {f"ETDMS{k}": (multistep, k) for k in range(1, 7)} | {f"ETDRK{k}": (runge_kutta, k) for k in range(2, 5)}
print(" a dt  λ dt", *(f"{name:>8}" for name in SCHEMES))
for right in (0.1, 0.25, 0.5):
    for left in (0.0, 1.0, 10.0):
        errors = (variance(order, left, right) * 2 * (left + right) - 1 for variance, order in SCHEMES.values())
        print(f"{right:5} {left:5}", *(f"{error:8.1%}" for error in errors))
