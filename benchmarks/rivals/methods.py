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

from .problems import pfhub_curvature

#: What a user gets who tunes nothing but `rtol`.
DEFAULT = "ETDMS4, Adaptive"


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

    if hasattr(solver.timestepper, "reset"):  # Steps beyond the first few may compile, which is set-up.
        for _ in range(8):
            solver.step(1e-6)
    return run


def adaptive(problem, scheme, loosest=1.5e-2, **options):
    """Inside `evolve`. Only `rtol` changes with the level."""
    solver, u, rewind = dedalus_solver(problem, scheme)

    def run(level):
        rewind()
        solver.timestepper.propagator._responses.clear()  # An earlier run must not pay for this one's φ functions.
        began = time.perf_counter()
        control = etd.Adaptive(solver, rtol=loosest / 5**level, **options)
        etd.evolve(solver, control, stop_time=problem.stop, progress=False)
        return time.perf_counter() - began, u["g"].copy()

    run(0)
    return run


def fftw_transforms(shape):
    """Functions from the grid to the modes, and back."""
    grid, modes = pyfftw.zeros_aligned(shape), pyfftw.zeros_aligned((*shape[:-1], shape[-1] // 2 + 1), complex)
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

    return forward, backward


def rkstiff_etd35(problem, time_limit=np.inf):
    """With FFTW plans, which are several times as fast as the NumPy transforms of its own examples."""
    from rkstiff.etd35 import ETD35
    from rkstiff.solveras import SolverConfig

    (ik, k2, _), start = problem.spectral(), problem.initial_modes()
    nonlinear = problem.nonlinear(ik, k2, *fftw_transforms(problem.shape))
    # The mean is constant in every problem. Left in, it would be the only mode that the error control looks at.
    mean = start * (np.arange(start.size) == 0).reshape(start.shape)
    flat = lambda u: nonlinear(u.reshape(k2.shape) + mean if abs(mean.flat[0]) > 1e-9 else u.reshape(k2.shape)).ravel()

    def run(level):
        def limited(u):
            if time.perf_counter() - began > time_limit:
                raise RuntimeError("The time is up.")
            return flat(u)

        solver = ETD35(problem.symbol(k2).ravel(), limited, config=SolverConfig(epsilon=3e-3 / 5**level))
        began = time.perf_counter()
        final = solver.evolve((start - mean).ravel(), 0, problem.stop, store_data=False)
        return time.perf_counter() - began, problem.values(final.reshape(k2.shape) + mean)

    return run


def cvode(problem, shift=2):
    """BDF with Newton-GMRES, for PFHub's plain split. The shift and the side are the best that a search found.

    The unknowns are the Fourier modes, so the preconditioner (I + γ(L + shift k²))⁻¹ needs no transform, and one absolute
    tolerance for all of them controls the L² error. The right side and a product with its Jacobian take two transforms each.
    """
    from sksundae.cvode import CVODE, CVODEJacTimes, CVODEPrecond

    (ik, k2, _), start = problem.spectral(), problem.initial_modes()
    forward, backward = fftw_transforms(problem.shape)
    nonlinear = problem.nonlinear(ik, k2, forward, backward)
    as_modes, as_reals = lambda y: y.view(complex).reshape(k2.shape), lambda modes: modes.view(float).ravel()
    symbol, diffusion = np.repeat(problem.symbol(k2), 2), np.repeat(-k2, 2)
    curvature, inverses = np.empty(problem.shape), {}

    def right_side(t, y, rate):
        np.multiply(symbol, y, out=rate)
        rate += as_reals(nonlinear(as_modes(y)))

    def linearize(t, y, rate):
        curvature[:] = pfhub_curvature(backward(as_modes(y)))

    def jacobian_times(t, y, rate, vector, product):
        np.multiply(diffusion, as_reals(forward(curvature * backward(as_modes(vector)))), out=product)
        product += symbol * vector

    def precondition(t, y, rate, residual, result, gamma, delta, side):
        if gamma not in inverses:
            inverses.clear()
            inverses[gamma] = 1 / (1 - gamma * (symbol + shift * diffusion))
        np.multiply(inverses[gamma], residual, out=result)

    def run(level):
        solver = CVODE(
            right_side,
            rtol=1e-14,
            atol=2e-3 / 5**level,
            max_num_steps=10**6,
            linsolver="gmres",
            krylov_dim=20,
            precond=CVODEPrecond(None, precondition, "left"),
            jactimes=CVODEJacTimes(linearize, jacobian_times),
        )
        began = time.perf_counter()
        solver.init_step(0, as_reals(start))
        result = solver.step(problem.stop)
        if not result.success:
            raise RuntimeError(result.message)
        return time.perf_counter() - began, problem.values(as_modes(np.ascontiguousarray(result.y)))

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
        ("ours", f"ETDMS{k}{', ramped' * bool(problem.ramp)}"): partial(stepped, scheme=etd.ETDMS(k), ramped=True)
        for k in (3, 4, 5)
    }
    methods["ours", "ETDRK4, Adaptive"] = partial(adaptive, scheme=etd.ETDRK4)
    methods["rkstiff", "rkstiff ETD35"] = rkstiff_etd35
    for label, ramped in variants.items():
        if problem.ramp or not ramped:
            methods["ours", f"ETDRK4{label}"] = partial(stepped, scheme=etd.ETDRK4, ramped=ramped)
            methods["exponax", f"exponax ETDRK4{label}"] = partial(exponax_etdrk4, ramped=ramped)
            methods["Dedalus", f"Dedalus RK443{label}"] = partial(stepped, scheme=d3.RK443, ramped=ramped)
    for scheme in (d3.SBDF2, d3.SBDF4):  # These need the ramp's careful start.
        methods["Dedalus", f"Dedalus {scheme.__name__}, ramped"] = partial(stepped, scheme=scheme, ramped=True)
    return dict(sorted(methods.items(), key=lambda item: item[0][0] != "ours"))  # The peers' caps depend on our times.


def long_time_methods(time_limit):
    """The implicit methods, and those of each explicit family that do best at long steps."""
    return {
        ("ours", DEFAULT): partial(adaptive, scheme=etd.ETDMS4, loosest=1e-3),
        ("CVODE", "CVODE, BDF with GMRES"): cvode,
        ("rkstiff", "rkstiff ETD35"): partial(rkstiff_etd35, time_limit=time_limit),
        ("exponax", "exponax ETDRK4, ramped"): partial(exponax_etdrk4, ramped=True),
        ("Dedalus", "Dedalus SBDF2, ramped"): partial(stepped, scheme=d3.SBDF2, ramped=True),
    }
