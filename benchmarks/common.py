"""Problems and timing that the benchmarks share. The machine may be noisy, so every figure is a ratio within one run."""

import json
import logging
import subprocess
import sys
import time

import dedalus.public as d3
import numpy as np

logging.disable(logging.INFO)


def periodic_field(shape, length, dealias=1, comm=None):
    coords = d3.CartesianCoordinates(*"xyz"[: len(shape)])
    dist = d3.Distributor(coords, dtype=np.float64, comm=comm)
    bases = [d3.RealFourier(coord, n, bounds=(0, length), dealias=dealias) for coord, n in zip(coords.coords, shape)]
    return dist.Field(name="u", bases=bases)


def film(scheme, shape, eps=0.005, **options):
    """NSS on [0, 4π]ᵈ, from noise."""
    u = periodic_field(shape, 4 * np.pi, **options)
    problem = d3.IVP([u], namespace=locals())
    problem.add_equation("dt(u) + eps*lap(lap(u)) = -div(grad(u)/(1 + grad(u)@grad(u)))")
    u.fill_random("g", seed=1, distribution="uniform", low=-0.05, high=0.05)
    # In 3D this spares Dedalus most of its matrix assembly.
    return problem.build_solver(scheme, matrix_coupling=[False, True, True] if len(shape) == 3 else None)


def film_transforms(shape):
    """A function that runs the transforms that NSS needs, one each way for each axis, as FFTW's best whole plans."""
    import pyfftw  # Not at the top, so that runs of stock Dedalus are measured without it.

    grid = pyfftw.zeros_aligned(shape)
    modes = pyfftw.zeros_aligned((*shape[:-1], shape[-1] // 2 + 1), complex)
    options = {"axes": range(len(shape)), "flags": ["FFTW_MEASURE", "FFTW_DESTROY_INPUT"]}
    plans = [pyfftw.FFTW(grid, modes, **options), pyfftw.FFTW(modes, grid, direction="FFTW_BACKWARD", **options)]
    grid[:] = modes[:] = 0

    def transform():
        for plan in plans * len(shape):
            plan.execute()

    return transform


def fixed_steps(solver, step=1e-3):
    return lambda: solver.step(step)


def changing_steps(solver, step=1e-3):
    generator = np.random.default_rng(0)
    return lambda: solver.step(step * generator.uniform(0.9, 1.1))


def seconds_per_call(actions, rounds=9, duration=0.15):
    """The median cost of each named action. They take turns, so that all meet the same noise."""
    counts, samples = {}, {name: [] for name in actions}
    for name, action in actions.items():
        for _ in range(8):
            start = time.perf_counter()
            action()
        counts[name] = max(2, round(duration / (time.perf_counter() - start)))
    for _ in range(rounds):
        for name, action in actions.items():
            start = time.perf_counter()
            for _ in range(counts[name]):
                action()
            samples[name].append((time.perf_counter() - start) / counts[name])
    return {name: float(np.median(values)) for name, values in samples.items()}


def in_new_process(script, *arguments, ranks=1):
    """Run a script that prints JSON on its last line."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    result = subprocess.run([*launcher, sys.executable, script, *map(str, arguments)], capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stdout + result.stderr)
    return json.loads(result.stdout.splitlines()[-1])


def memory_in_use(kind="VmHWM"):
    """The peak (VmHWM) or present (VmRSS) resident memory of this process in MB, on Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(kind)) / 1024


def report(what, value, at_most=None, at_least=None, unit=""):
    verdict = ""
    if at_most is not None:
        verdict = f"target ≤ {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    if at_least is not None:
        verdict = f"target ≥ {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    print(f"{what:68} {value:10.4g} {unit:3} {verdict}", flush=True)


def sixteen_sines(x, y):
    return sum(
        0.02 * np.sin(((7 * j) % 23 - 11) * x / 2 + ((5 * j * j) % 19 - 9) * y / 2 + j * j) for j in range(1, 17)
    )


def thin_film(scheme):
    """NSS at 128² from sixteen sine waves, to t = 100."""
    solver = film(scheme, (128, 128))
    (u,) = solver.state
    u["g"] = sixteen_sines(*u.dist.local_grids(*u.domain.bases))
    solver.stop_sim_time = 100
    return solver


def film_energy(solver, eps=0.005):
    (u,) = solver.state
    return d3.integ(eps / 2 * d3.lap(u) ** 2 - np.log(1 + d3.grad(u) @ d3.grad(u)) / 2)


def finish(control):
    """Run to the stop time, and return the first variable's values."""
    solver = control.solver
    while solver.proceed:
        solver.step(control.compute_timestep())
    return solver.state[0]["g", 1].copy()


def relative_error(values, reference):
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))
