"""What the regularization costs in accuracy and in work."""

import numpy as np
from common import film, film_energy, finish, relative_error, report, thin_film

import dedalus_etdms as etd


def scheme(order, regularized):
    stabilizer = etd.DupontDouglas(epsilon=0.005, lipschitz=1, beta=0.5, gamma=0.5)
    return etd.ETDMS(order, regularization=stabilizer if regularized else None)


reference = finish(etd.Adaptive(thin_film(etd.ETDMS5), rtol=1e-10))
for order, regularized in ((4, False), (2, False), (2, True), (3, True)):
    solver = thin_film(scheme(order, regularized))
    control = etd.Adaptive(solver, rtol=1e-4, energy=None if regularized else film_energy(solver))
    name = f"Thin film, rtol = 1e-4, order {order}, {'regularized' if regularized else 'energy='}"
    report(f"{name}: error", relative_error(finish(control), reference))
    report(f"{name}: evaluations", control.evaluations)

for order, regularized in ((2, False), (2, True), (3, True), (4, True)):
    solver = film(scheme(order, regularized), (128, 128))
    stiff = lambda u=solver.state[0]: np.linalg.norm(u["c"][64:, 64:])
    before = stiff()
    for _ in range(100):
        solver.step(0.01)
    report(
        f"Noise at k ≥ 16 after 100 steps of 0.01, order {order}{', regularized' * regularized}: share left",
        stiff() / before,
    )
