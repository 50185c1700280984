"""What needs more than a double's precision gets it on a machine whose long double is a double."""

import inspect
import itertools
import re
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
import pytest

import dedalus_etdms as etd
from dedalus_etdms.adapter.lowering.periodic_box import PeriodicBox
from dedalus_etdms.adapter.operators.fourier_symbol import LaplacianPower
from dedalus_etdms.compiler.cpu.columns import ColumnTransforms
from dedalus_etdms.compiler.graph.expressions import Term, UnitModes, evaluate_symbol
from dedalus_etdms.runs.step_rules import StepSequence
from tests.conftest import TESTS
from tests.support.problems import box


def test_only_the_power_of_the_laplacian_uses_long_doubles():
    """So the other tests here find on this machine what they would find on any."""
    sources = (TESTS.parent / "dedalus_etdms").rglob("*.py")
    users = {x.name for x in sources if re.search("longdouble|float128", x.read_text(encoding="utf-8"))}
    assert users <= {Path(inspect.getfile(LaplacianPower)).name}


def test_a_power_of_the_laplacian_is_accurate_without_them(monkeypatch):
    monkeypatch.setattr(LaplacianPower, "_precision", np.float64)
    space, spacing = box((12, 12), length=31.4), 2 * np.pi / 31.4
    u = space.field()
    u["g"] = wave = np.cos(3 * spacing * space.x) * np.sin(4 * spacing * space.y)
    np.testing.assert_allclose(etd.fractional_laplacian(u, 0.5).evaluate()["g", 1], 5 * spacing * wave, atol=1e-14)


def test_many_steps_end_where_their_sum_does():
    steps = np.full(20_000, 0.1)
    rule = StepSequence(steps)
    assert rule.start_at(0.3, np.inf) == float(Fraction(0.3) + len(steps) * Fraction(0.1))
    exact = itertools.accumulate(map(Fraction, steps), initial=Fraction(0.3))
    assert rule._ends.tolist() == list(map(float, exact))[1:]


def test_a_symbol_is_rounded_once():
    """So modes with equal |k| share their weights, and the terms of (1 + Δ)² leave nothing negative."""
    axes = PeriodicBox.around([box((24, 24), length=31.4).field()], np.float64).axes
    orders = {(0, 0, 0): 1, (2, 0, 0): 2, (0, 0, 2): 2, (4, 0, 0): 1, (2, 0, 2): 2, (0, 0, 4): 1}
    terms = [(Term(UnitModes(), orders=order), 0.7 * number) for order, number in orders.items()]
    symbol = evaluate_symbol(terms, [axis.wavenumbers for axis in axes])
    x, _, y = ([(int(n) * Fraction(axis.spacing)) ** 2 for n in axis.indices] for axis in axes)
    assert symbol[:, 0].tolist() == [[float(Fraction(0.7) * (1 - a - b) ** 2) for b in y] for a in x]


@pytest.mark.parametrize("radices", [[4, 4, 4], [5, 3, 8]])
def test_roots_of_unity(radices):
    roots = ColumnTransforms(radices, 1)._roots
    with mpmath.workdps(30):
        assert max(abs(a - b) for a, b in zip(mpmath.unitroots(len(roots)), roots.tolist())) < 2e-16
