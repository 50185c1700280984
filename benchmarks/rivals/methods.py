"""Each method sets itself up for a problem, and returns a function from an effort level to (seconds, final field).

Each level takes about half as long again as the one before.
"""

import time
from functools import partial

import dedalus.public as d3
import numpy as np
import pyfftw
from common import periodic_field

import dedalus_etdms as etd


def step_count(problem, level):
    return round(problem.fewest_steps * 1.5**level)


def dedalus_solver(problem, scheme):
    """The solver after one step, which finishes its set-up, and a function that takes it back to the start."""
    u = periodic_field(problem.shape, problem.length)
    ivp = d3.IVP([u], namespace={"dx": lambda field: d3.Differentiate(field, u.dist.coords[0])})
    ivp.add_equation(problem.equation)
    # Fewer and larger subproblems are Dedalus's fastest setting.
    solver = ivp.build_solver(scheme, matrix_coupling=[True] * len(problem.shape), enforce_real_cadence=None)
    start = problem.values(problem.initial_modes())

    def rewind():
        u["g"], solver.sim_time = start, 0.0
        u.change_layout("c")

    rewind()
    solver.step(1e-6)
    return solver, u, rewind


def stepped(problem, scheme, ramped):
    solver, u, rewind = dedalus_solver(problem, scheme)
    starts_itself = hasattr(solver.timestepper, "reset") or solver.timestepper.steps == 1

    def run(level):
        rewind()
        steps = np.concatenate(
            [np.full(count, step) for step, count in problem.segments(step_count(problem, level), ramped)]
        )
        if not hasattr(solver.timestepper, "reset"):
            solver.timestepper = scheme(solver)
        if ramped and not starts_itself:  # Dedalus's multistep schemes begin at order 1, so begin with tiny steps.
            opening = 1.3 ** np.arange(24)
            steps = np.concatenate([opening * steps[:4].sum() / opening.sum(), steps[4:]])
        steps, began = steps.tolist(), time.perf_counter()
        for step in steps:
            solver.step(step)
        return time.perf_counter() - began, u["g"].copy()

    return run


def adaptive(problem, scheme):
    solver, u, rewind = dedalus_solver(problem, scheme)
    solver.stop_sim_time = problem.stop

    def run(level):
        rewind()
        solver.timestepper.propagator._responses.clear()  # An earlier run must not pay for this one's φ functions.
        control = etd.Adaptive(solver, rtol=1.5e-2 / 5**level, atol=0, initial_dt=1e-5 * problem.stop * 0.4**level)
        began = time.perf_counter()
        while solver.proceed:
            solver.step(control.compute_timestep())
        return time.perf_counter() - began, u["g"].copy()

    run(0)
    return run


def rkstiff_etd35(problem):
    """With FFTW plans, which are several times as fast as the NumPy transforms of its own examples."""
    from rkstiff.etd35 import ETD35
    from rkstiff.solveras import SolverConfig

    (ik, k2, _), start = problem.spectral(), problem.initial_modes()
    grid, modes = pyfftw.zeros_aligned(problem.shape), pyfftw.zeros_aligned(k2.shape, complex)
    to_modes = pyfftw.FFTW(grid, modes, axes=range(grid.ndim))
    to_grid = pyfftw.FFTW(modes, grid, axes=range(grid.ndim), direction="FFTW_BACKWARD")

    def forward(values):
        grid[:] = values
        to_modes.execute()
        return modes.copy()

    def backward(values):
        modes[:] = values
        to_grid.execute()
        return grid * (1 / grid.size)

    nonlinear = problem.nonlinear(ik, k2, forward, backward)
    # The mean is constant in every problem. Left in, it would be the only mode that the error control looks at.
    mean = start * (np.arange(start.size) == 0).reshape(start.shape)
    flat = lambda u: nonlinear(u.reshape(k2.shape) + mean if abs(mean.flat[0]) > 1e-9 else u.reshape(k2.shape)).ravel()

    def run(level):
        solver = ETD35(problem.symbol(k2).ravel(), flat, config=SolverConfig(epsilon=3e-3 / 5**level))
        began = time.perf_counter()
        final = solver.evolve((start - mean).ravel(), 0, problem.stop, store_data=False)
        return time.perf_counter() - began, problem.values(final.reshape(k2.shape) + mean)

    return run


def exponax_etdrk4(problem, ramped):
    """The whole loop is one compiled call, and its coefficients count as set-up."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import equinox
    import exponax
    import jax.numpy as jnp

    ik, k2, _ = problem.spectral()
    axes = tuple(range(-k2.ndim, 0))
    transforms = partial(jnp.fft.rfftn, axes=axes), partial(jnp.fft.irfftn, s=problem.shape, axes=axes)
    nonlinear = problem.nonlinear([jnp.asarray(x) for x in ik], jnp.asarray(k2), *transforms)
    symbol, start = jnp.asarray(problem.symbol(k2) + 0j)[None], jnp.asarray(problem.initial_modes())[None]

    @equinox.filter_jit
    def march(stepper, modes, count):
        return jax.lax.fori_loop(0, count, lambda _, u: stepper.step_fourier(u), modes)

    build = equinox.filter_jit(lambda step, symbol: exponax.etdrk.ETDRK4(step, symbol, nonlinear))

    def run(level):
        stretches = problem.segments(step_count(problem, level), ramped)
        steppers = [(build(jnp.asarray(step), symbol), jnp.asarray(count)) for step, count in stretches]
        jax.block_until_ready(steppers)
        modes, began = start, time.perf_counter()
        for stepper, count in steppers:
            modes = march(stepper, modes, count)
        modes.block_until_ready()
        return time.perf_counter() - began, problem.values(np.asarray(modes[0]))

    run(-8)
    return run


def methods_for(problem):
    """By family and name."""
    variants = {"": False, ", ramped": True}
    methods = {("ours", f"ETDMS{k}, Adaptive"): partial(adaptive, scheme=etd.ETDMS(k)) for k in (4, 6)}
    methods |= {
        ("ours", f"ETDMS{k}, {'ramped' if problem.ramp else 'fixed'}"): partial(
            stepped, scheme=etd.ETDMS(k), ramped=True
        )
        for k in (3, 4, 5)
    }
    methods["rkstiff", "rkstiff ETD35"] = rkstiff_etd35
    for label, ramped in variants.items():
        if problem.ramp or not ramped:
            methods["exponax", f"exponax ETDRK4{label}"] = partial(exponax_etdrk4, ramped=ramped)
        for scheme in (d3.SBDF2, d3.SBDF4, d3.RK443):
            if problem.ramp or not ramped or scheme is not d3.RK443:
                methods["Dedalus", scheme.__name__ + label] = partial(stepped, scheme=scheme, ramped=ramped)
    return methods
