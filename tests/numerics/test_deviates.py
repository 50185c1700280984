"""The random numbers, against published answers and their distribution."""

import numpy as np
from scipy import stats

from dedalus_etdms.jit.kernels import Kernel
from dedalus_etdms.numerics import deviates

#: Of a few hundred normal deviates, one passes this about once in a thousand seeds.
ERRORS = 4.7


def test_philox_gives_the_known_answers_of_random123():
    answers = {
        (0, 0, 0): (0xE169C58D6627E8D5, 0x9B00DBD8BC57AC4C),
        (2**64 - 1,) * 3: (0x41C83B0E408F276D, 0x6D5451FDA20BC7C6),
        (0x85A308D3243F6A88, 0x0370734413198A2E, 0x299F31D0A4093822): (0x94FDCCEBD16CFE09, 0x24126EA15001E420),
    }
    philox = Kernel(deviates.philox.py_func)
    assert {words: philox(*map(np.uint64, words)) for words in answers} == answers


def test_the_series_give_box_and_mullers_transform():
    radial, angular = np.random.default_rng(0).integers(2**64, size=(2, 500), dtype=np.uint64)
    radial[:64] = ~(radial[:64] >> np.arange(64, dtype=np.uint64))  # Far into the tail.
    radial[64] = 0
    normal_pair = Kernel(deviates.normal_pair.py_func)
    pairs = np.array([complex(*normal_pair(*bits)) for bits in zip(radial, angular)])
    exact = np.sqrt(-2 * np.log(1 - (radial >> 12) / 2**52)) * np.exp(1j * np.pi * ((angular >> 12) / 2**52 - 0.5))
    assert abs(pairs - np.where(angular & 1, -exact, exact)).max() < 1e-12 and abs(pairs).max() > 8.4


def test_the_deviates_are_normal_into_the_tails_and_independent():
    labels, weights = np.arange(2**17, dtype=np.uint64)[None], np.ones((1, 2**18))

    def draw(seed=0, stream=0, number=0, component=0):
        deviates.draw(deviates.key_for(seed, stream), number, component, labels, weights, out := np.empty(weights.size))
        return out

    edges = np.array([-9, *np.arange(-4.5, 4.6, 0.25), 9])
    counts = sum(np.histogram(draw(number=number), edges)[0] for number in range(32))
    expected = np.diff(stats.norm.cdf(edges)) * counts.sum()
    assert (abs(counts - expected) < ERRORS * np.sqrt(expected)).all()
    first = draw()
    rows = np.array(
        [first, np.roll(first, 1), np.roll(first, 2), *(draw(*row) for row in np.eye(4, dtype=int).tolist())]
    )
    for values in (rows, rows**2):
        assert abs(np.corrcoef(values) - np.eye(len(rows))).max() < ERRORS / np.sqrt(first.size)
