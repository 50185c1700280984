"""Sums and products to twice the precision of a double (Dekker, 1971). NumPy's long double is a double on some machines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class DoubleDouble:
    """An array of the numbers `high + low`, where `low` holds the round-off. Operations broadcast."""

    high: np.ndarray
    low: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray | float) -> DoubleDouble:
        return cls(np.asarray(values, float), np.zeros(np.shape(values)))

    def __len__(self) -> int:
        return len(self.high)

    def __add__(self, other: DoubleDouble) -> DoubleDouble:
        total = self.high + other.high
        return DoubleDouble(total, _lost_in_sum(self.high, other.high, total) + (self.low + other.low))

    def __mul__(self, other: DoubleDouble) -> DoubleDouble:
        product = self.high * other.high
        (a, b), (c, d) = _halves(self.high), _halves(other.high)
        lost = a * c - product + a * d + b * c + b * d
        return DoubleDouble(product, lost + (self.high * other.low + self.low * other.high))

    def __pow__(self, power: int) -> DoubleDouble:
        result = DoubleDouble.of(np.ones(self.high.shape))
        for _ in range(power):
            result = result * self
        return result

    def reshape(self, shape: tuple[int, ...]) -> DoubleDouble:
        return DoubleDouble(self.high.reshape(shape), self.low.reshape(shape))

    def astype(self, dtype: type[float]) -> np.ndarray:
        """The numbers, rounded once."""
        return np.asarray(self.high + self.low, dtype)


def running_sums(start: float, terms: np.ndarray) -> np.ndarray:
    """`start + cumsum(terms)`, without the round-off that piles up over many terms."""
    values = np.append(float(start), terms).astype(float)
    sums = np.cumsum(values)
    return sums[1:] + np.cumsum(_lost_in_sum(sums[:-1], values[1:], sums[1:]))


def _lost_in_sum(a: np.ndarray, b: np.ndarray, total: np.ndarray) -> np.ndarray:
    from_b = total - a
    return (a - (total - from_b)) + (b - from_b)


def _halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two parts of 26 bits, whose products are exact."""
    scaled = (2**27 + 1) * x
    upper = scaled - (scaled - x)
    return upper, x - upper
