"""Normal deviates that are a pure function of a key, the number of a draw, a component and a mode.

The bits come from Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011), and Box and Muller's transform makes them
normal. NumPy's Philox cannot give each mode its own counter in one call. The logarithm, the sine and the cosine are
series here, because a call to the C library would keep the loop from being vectorized.
"""

from __future__ import annotations

import math

import numpy as np

from ..jit.kernels import Kernel, helper, uint

_LOW, _HALF = uint(2**32 - 1), uint(32)
_MULTIPLIERS, _KEY_STEPS = (uint(0xD2511F53), uint(0xCD9E8D57)), (uint(0x9E3779B9), uint(0xBB67AE85))
#: The bits of 1 and of √½, and the place of the exponent among them.
_ONE, _ROOT_HALF, _EXPONENT = np.float64(1).view(uint), np.sqrt(0.5).view(uint), uint(52)
#: In powers of x², highest first: atanh(x)/x for |x| < 0.18, and sin(x)/x and cos(x) for |x| ≤ π/4.
_ATANH = tuple(1 / n for n in range(17, 0, -2))
_SINE, _COSINE = (tuple((-1) ** (n // 2) / math.factorial(n) for n in range(top, -1, -2)) for top in (13, 14))


def key_for(seed: int, stream: int) -> np.uint64:
    """Streams are independent, whether or not their seeds are equal."""
    return np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(1, uint)[0]


@helper
def philox(first: np.uint64, second: np.uint64, key: np.uint64) -> tuple[np.uint64, np.uint64]:
    """128 random bits for a counter of 128 bits. Each number holds two of Philox's words, the earlier in its low half."""
    a, b, c, d = first & _LOW, first >> _HALF, second & _LOW, second >> _HALF
    for n in range(10):
        low_key, high_key = key + uint(n) * _KEY_STEPS[0], (key >> _HALF) + uint(n) * _KEY_STEPS[1]
        # The words are 32 bits wide but held in 64. Their upper halves collect stray bits, which are masked off.
        left, right = _MULTIPLIERS[0] * (a & _LOW), _MULTIPLIERS[1] * (c & _LOW)
        a, b, c, d = (right >> _HALF) ^ b ^ low_key, right, (left >> _HALF) ^ d ^ high_key, left
    return a & _LOW | b << _HALF, c & _LOW | d << _HALF


@helper
def _series(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for n in range(1, len(coefficients)):
        total = total * x + coefficients[n]
    return total


@helper
def _from_one_to_two(bits: np.uint64) -> float:
    """A number in [1, 2), from the highest 52 bits."""
    return uint(bits >> uint(12) | _ONE).view(np.float64)


@helper
def _logarithm(x: float) -> float:
    """With x = 2ⁿ m and m between √½ and √2, it is n log 2 + 2 atanh((m − 1)/(m + 1))."""
    bits = np.float64(x).view(np.uint64)
    biased = (bits + (_ONE - _ROOT_HALF)) >> _EXPONENT
    mantissa = uint(bits + _ONE - (biased << _EXPONENT)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    exponent = 4096 * _from_one_to_two(biased << _EXPONENT) - (4096 + 1023)
    return exponent * math.log(2) + 2 * ratio * _series(_ATANH, ratio * ratio)


@helper
def normal_pair(radial: np.uint64, angular: np.uint64) -> tuple[float, float]:
    """Two independent standard normal deviates from random bits. They reach 8.49."""
    radius = math.sqrt(-2 * _logarithm(2 - _from_one_to_two(radial)))
    half = (_from_one_to_two(angular) - 1.5) * (math.pi / 2)
    sine, cosine = half * _series(_SINE, half * half), _series(_COSINE, half * half)
    # The doubled angle covers only half of the circle. The lowest random bit flips the sign to cover the other half.
    radius = -radius if angular & uint(1) else radius
    return radius * (cosine - sine) * (cosine + sine), 2 * radius * sine * cosine


def draw(key: np.uint64, number: int, component: int, labels: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Write the weights times normal deviates to `out`, viewed as real numbers. Each label gives two, row by row."""
    _fill(key, uint(component << 48 | number), labels, weights, out.view(float).reshape(weights.shape))


@Kernel
def _fill(key: np.uint64, counter: np.uint64, labels: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    length = uint(out.shape[1])
    for i in range(len(out)):
        of_row, sizes, row = labels[i], weights[i], out[i]
        for m in range(length // uint(2)):
            first, second = normal_pair(*philox(of_row[m], counter, key))
            even, odd = uint(2) * m, uint(2) * m + uint(1)
            row[even], row[odd] = sizes[even] * first, sizes[odd] * second
        if length % uint(2):
            row[-1] = sizes[-1] * normal_pair(*philox(of_row[-1], counter, key))[0]
