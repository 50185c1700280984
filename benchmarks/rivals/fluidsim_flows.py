"""Navier-Stokes in fluidsim, with compiled operators, FFTW's plans and no output."""

import contextlib
import importlib
import io

import numpy as np


def simulation(shape, nu, velocity):
    """With the modes of a Dedalus basis of this shape, on the same grid. `velocity` takes the coordinates."""
    solver = importlib.import_module(f"fluidsim.solvers.ns{len(shape)}d.solver").Simul
    params = solver.create_default_params()
    for axis, size in zip("xyz", shape):
        setattr(params.oper, f"n{axis}", 3 * size // 2)
        setattr(params.oper, f"L{axis}", 2 * np.pi)
    params.oper.coef_dealiasing, params.oper.type_fft = 2 / 3 - 1e-9, f"fft{len(shape)}d.with_pyfftw"
    params.nu_2, params.init_fields.type, params.time_stepping.USE_CFL = nu, "in_script", False
    params.output.HAS_TO_SAVE, params.output.periods_print.print_stdout = False, 0
    with contextlib.redirect_stdout(io.StringIO()):
        sim = solver(params)
    restart(sim, velocity)
    return sim


def restart(sim, velocity):
    oper = sim.oper
    if hasattr(oper, "get_XYZ_loc"):
        values = velocity(*oper.get_XYZ_loc())
        sim.state.init_statespect_from(**{f"v{axis}_fft": oper.fft(v) for axis, v in zip("xyz", values)})
    else:
        sim.state.init_from_rotfft(oper.rotfft_from_vecfft(*map(oper.fft, velocity(oper.XX, oper.YY))))
    sim.state.statephys_from_statespect()


def advance(sim, step, count=1):
    """Its integrating-factor RK4, without the bookkeeping of its main loop."""
    stepping = sim.time_stepping
    if stepping.deltat != step:
        stepping.deltat = step
        stepping.exact_linear_coefs.compute(step)
    for _ in range(count):
        stepping.one_time_step_computation()


def velocity_on_grid(sim):
    """By component and x, y, z, as Dedalus has it."""
    return np.array([sim.state.state_phys.get_var(f"v{axis}").T for axis in "xyz"])
