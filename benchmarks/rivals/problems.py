"""Five problems, each on one fixed discretization for all methods: no dealiasing, and no Nyquist modes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from common import sixteen_sines


@dataclass
class Problem:
    name: str
    shape: tuple
    length: float
    stop: float
    equation: str  # For Dedalus.
    initial: Callable
    symbol: Callable  # The linear part of ∂û/∂t, from k².
    nonlinear: (
        Callable  # From ik along each axis and k², both without Nyquist modes, and the two transforms: a function of û.
    )
    ramp: float  # A hand-ramped step grows like t to this power.
    fewest_steps: int  # Where a search over step counts starts.
    errors: tuple = (1e-3, 1e-4, 1e-5, 1e-6, 1e-8)  # At which the methods are compared.

    def grid(self):
        return np.meshgrid(*(self.length * np.arange(n) / n for n in self.shape), indexing="ij")

    def spectral(self):
        """ik along each axis, k², and the modes that are kept, in the layout of a real FFT."""
        counts = [np.fft.fftfreq(n, 1 / n) for n in self.shape[:-1]] + [np.arange(self.shape[-1] // 2 + 1.0)]
        counts = np.meshgrid(*counts, indexing="ij")
        kept = np.all([abs(count) < n / 2 for count, n in zip(counts, self.shape)], axis=0)
        k = [2 * np.pi / self.length * count * kept for count in counts]
        return [1j * x for x in k], sum(x**2 for x in k), kept

    def initial_modes(self):
        return np.fft.rfftn(self.initial(*self.grid())) * self.spectral()[2]

    def values(self, modes):
        return np.fft.irfftn(modes, self.shape, range(len(self.shape)))

    def segments(self, count, ramped):
        """About `count` steps, as (step, how many) for stretches of equal steps."""
        if not ramped or not self.ramp:
            return [(self.stop / count, count)]
        ends = self.stop * 4.0 ** np.arange(-5, 1)
        lengths = np.diff(ends, prepend=0)
        shares = lengths / ends**self.ramp
        counts = np.ceil(count * shares / shares.sum()).astype(int)
        return list(zip((lengths / counts).tolist(), counts.tolist()))


def film_flux(ik, k2, forward, backward):
    def evaluate(u):
        ux, uy = backward(ik[0] * u), backward(ik[1] * u)
        weight = -1 / (1 + ux * ux + uy * uy)
        return ik[0] * forward(weight * ux) + ik[1] * forward(weight * uy)

    return evaluate


def conserved(potential):
    def make(ik, k2, forward, backward):
        factor = -k2
        return lambda u: factor * forward(potential(backward(u)))

    return make


def advection(ik, k2, forward, backward):
    factor = -ik[0] / 2
    return lambda u: factor * forward(backward(u) ** 2)


def pfhub_data(x, y):
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    return 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))


def crystal_data(x, y, z):
    generator = np.random.default_rng(0)
    waves = [(generator.integers(-6, 7, 3) / 6, generator.uniform(0, 7)) for _ in range(60)]
    return -0.25 + 0.02 * sum(np.cos(k[0] * x + k[1] * y + k[2] * z + phase) for k, phase in waves)


def pfhub(shift):
    """`shift` moves that much diffusion from the nonlinear part to the linear one. At the wells there is 8."""
    potential = lambda u: (u - 0.5) * (100 * (u - 0.5) ** 2 - (4 + shift))
    equation = f"dt(u) + 10*lap(lap(u)) - {shift}*lap(u) = lap((u - 0.5)*(100*(u - 0.5)**2 - {4 + shift}))"
    symbol = lambda k2: -10 * k2**2 - shift * k2
    return Problem("PFHub 1a, 128²", (128, 128), 200, 100, equation, pfhub_data, symbol, conserved(potential), 0.25, 50)


def long_pfhub(shift):
    """Far into coarsening, where accuracy allows steps a thousand times as long as explicit stability does."""
    size = {"name": "PFHub 1a to t = 1e5, 192²", "shape": (192, 192), "stop": 1e5}
    return replace(pfhub(shift), **size, ramp=0.5, fewest_steps=2000, errors=(1e-3,))


def pfhub_curvature(u):
    """The derivative of the potential in `pfhub(0)`."""
    return 300 * (u - 0.5) ** 2 - 4


LONG = "pfhub-long"

#: Another split of the same equation. Every method runs with both, and is judged by its better one.
OTHER_SPLITS = {"pfhub": pfhub(5)}
#: Without a shift the explicit peers would need some 1e5 steps, so on the long problem they run only with one.
LONG_EXPLICIT_SPLIT = long_pfhub(6)

PROBLEMS = {
    "film": Problem(
        "Thin film, 128²", (128, 128), 4 * np.pi, 100,
        "dt(u) + 0.005*lap(lap(u)) = -div(grad(u)/(1 + grad(u)@grad(u)))",
        sixteen_sines, lambda k2: -0.005 * k2**2, film_flux, ramp=0.75, fewest_steps=400,
    ),
    "pfhub": pfhub(0),
    "ks": Problem(
        "Kuramoto-Sivashinsky, 256", (256,), 32 * np.pi, 30,
        "dt(u) + lap(u) + lap(lap(u)) = -dx(u**2)/2",
        lambda x: np.cos(x / 16) * (1 + np.sin(x / 16)), lambda k2: k2 - k2**2, advection, ramp=0, fewest_steps=25,
    ),
    "pfc": Problem(
        "Phase-field crystal, 48³", (48, 48, 48), 12 * np.pi, 50,
        "dt(u) - lap(0.8875*u + 2*lap(u) + lap(lap(u))) = lap(u**3 - 0.1875*u)",
        crystal_data, lambda k2: -k2 * (0.8875 - 2 * k2 + k2**2), conserved(lambda u: u * (u * u - 0.1875)),
        ramp=0.5, fewest_steps=16,
    ),
    LONG: long_pfhub(0),
}  # fmt: skip
