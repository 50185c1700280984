"""Gradient flows whose coefficients vary widely. Each function returns the box and the flow."""

import dedalus.public as d3
import numpy as np
from scipy.integrate import solve_ivp

import dedalus_etdms as etd


def drop(shape, length, film=0.03):
    """It spreads on a thin film, with the mobility h³."""
    box = etd.Box(shape, length)
    h = box.field(
        "h", lambda x, y=length / 2: film + np.exp(-((x - length / 2) ** 2 + (y - length / 2) ** 2 / 1.5) / 2)
    )
    return box, etd.GradientFlow(h, quadratic=d3.grad(h) @ d3.grad(h) / 2, nonlinear=0, mobility=h**3, conserved=True)


def drop_by_scipy(start, length, stop, rtol):
    """The same in one dimension, by SciPy's BDF, with derivatives by FFT and no dealiasing. Also its evaluations."""
    derivative, calls = 2j * np.pi * np.fft.rfftfreq(len(start), length / len(start))[:, None], []
    derivative[-1] = 0
    apply = lambda symbol, values: np.fft.irfft(symbol * np.fft.rfft(values, axis=0), axis=0)

    def rate(_, h):
        calls.append(h.shape[1])
        return -apply(derivative, h**3 * apply(derivative**3, h))

    return solve_ivp(rate, (0, stop), start, "BDF", rtol=rtol, atol=rtol / 10, vectorized=True).y[:, -1], sum(calls)


def vesicle(size):
    """Its area and its volume are fixed."""
    box = etd.Box((size, size), 40)
    u = box.field("u", lambda x, y: np.tanh((1 - np.hypot((x - 20) / 15, (y - 20) / 5)) * 5 / 2**0.5))
    kept = [box.integ(d3.grad(u) @ d3.grad(u) / 2 + (u * u - 1) ** 2 / 4), box.integ(u)]
    bending = ((d3.lap(u) + u - u**3) ** 2 - d3.lap(u) ** 2) / 2
    return box, etd.GradientFlow(u, quadratic=d3.lap(u) ** 2 / 2, nonlinear=bending, constraints=kept)


def precipitate(ratio, size=64):
    """It is `ratio` times as stiff as the matrix around it."""
    box = etd.Box((size, size), 80)
    eta = box.field("eta", lambda x, y: (1 - np.tanh((np.hypot(x - 40, y - 40) - 20) / 2.5)) / 2)
    u, share = box.field("u", rank=1), eta**3 * (6 * eta**2 - 15 * eta + 10)
    strain = (d3.grad(u) + d3.grad(u).T) / 2
    uniform = 100 * d3.trace(strain @ strain) + 75 * d3.div(u) ** 2
    elastic = (1 + (ratio - 1) * share) * (uniform - 2.5 * share * d3.div(u) + 0.0125 * share**2)
    density = {
        "quadratic": 0.15 * d3.grad(eta) @ d3.grad(eta) + uniform,
        "nonlinear": (eta - eta**2) ** 2 / 10 + elastic - uniform,
    }
    return box, etd.GradientFlow([eta, u], **density, mobility=[5, np.inf], conserved=True)
