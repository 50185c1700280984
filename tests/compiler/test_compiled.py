"""The compiled right side against Dedalus's evaluator and the NumPy executor."""

import os
import re

import dedalus.public as d3
import numpy as np
import pytest
import scipy.special
from dedalus.core import operators
from hypothesis import given, settings
from hypothesis import strategies as st

import dedalus_etdms as etd
from dedalus_etdms.adapter.lowering.periodic_box import PeriodicBox
from dedalus_etdms.adapter.lowering.rules import Lowering
from dedalus_etdms.compiler.cpu.columns import ColumnTransforms
from dedalus_etdms.compiler.graph import schedule
from dedalus_etdms.compiler.graph.expressions import Forward
from tests.support.problems import box, film, grid, march, relative_error, solver_for
from tests.support.random_trees import build, slanted, trees, unlocked
from tests.support.right_sides import locked_mask, parameters, stock_and_compiled


@pytest.mark.parametrize(
    ("shape", "dtype", "dealias"),
    [
        ((12,), float, 1.5),
        ((8, 10), float, 1),
        ((6, 4, 8), float, 1.5),
        ((7, 8), complex, 1.5),
        ((4, 5, 6), complex, 1),
    ],
)
@settings(max_examples=int(os.environ.get("RANDOM_TREES", 3)))
@given(data=st.data())
def test_random_trees(shape, dtype, dealias, data):
    # Several trees share one set of kernels, because compiling takes most of the time.
    forest = data.draw(st.lists(trees(len(shape), depth=3), min_size=1, max_size=3))
    space = box(shape, length=9, dtype=dtype, dealias=dealias)
    variables = [space.field(), space.field("v"), space.vector()]
    leaves = {field.name: field for field in [*variables, *parameters(space), space.t]}
    leaves |= {"G": locked_mask(space.field("G")), "W": locked_mask(space.vector("W"))}
    stock_and_compiled(space, variables, [unlocked(build(tree, leaves)) for tree in forest])


def every_operator(dimension):
    """A box, its variables, and right sides. In two and three dimensions together they need every lowering rule."""
    space = box((6, 4, 4)[:dimension], length=9, dealias=1.5)
    u, w = space.field(), space.vector()
    if dimension == 3:
        return space, [u, w], [d3.cross(w, d3.curl(w))]
    x, y = space.coords.coords
    sides = [
        d3.skew(w) @ d3.grad(w).T,
        d3.lap(np.sin(u)) + 2 * d3.div(w) ** 3 + d3.trace(d3.grad(w)) * operators.Copy(u) * d3.Grid(u * u),
        u * (d3.Coeff(u) + u * u) + d3.ave(u, x) + d3.integ(u, y),
        etd.multiplier(etd.arctan2(u, 1 + u * u), slanted) * etd.maximum(u, d3.ave(u * u)),
    ]
    return space, [u, w], sides


@pytest.mark.parametrize("dimension", [2, 3])
def test_every_operator(dimension):
    stock_and_compiled(*every_operator(dimension))


def test_every_lowering_rule_is_needed_by_the_test_of_every_operator():
    """Without any one rule a subtree is left to Dedalus, which `test_every_operator` does not accept."""

    class Lacking(Lowering):
        missing = None

        def _rules(self):
            return {operator: rule for operator, rule in super()._rules().items() if operator is not self.missing}

    needed = set()
    for dimension in (2, 3):
        space, variables, sides = every_operator(dimension)
        solver = solver_for(space, variables, [(d3.dt(x), 0) for x in variables], d3.SBDF1)
        periodic_box = PeriodicBox.around(variables, np.float64)
        rules = Lowering(periodic_box, solver)._rules()
        for missing in [None, *rules]:
            lowering = Lacking(periodic_box, solver)
            lowering.missing = missing
            for side in sides:
                lowering.spectra(side, side)
            if not all(isinstance(x, d3.Field) for x in lowering.external):
                needed.add(missing)
    assert needed == set(rules) - {operators.TimeDerivative}  # No right side holds one.


def test_fields_locked_to_the_grid_are_truncated_where_dedalus_truncates_them():
    space = box((8, 10), dealias=1.5)
    u, c, t = space.field(), space.field("c", ()), space.t
    G, W = locked_mask(space.field("G")), locked_mask(space.vector("W"))
    sides = [G * u, -G * u, u * (1 - G), -W @ d3.grad(u), -100 * np.tanh(t) * G * u, (G + u) * u, c * G * u, -G]
    stock_and_compiled(space, [u, c], sides)


def masked_runs():
    """The largest difference from Dedalus's evaluator, with a mask that moves in the middle of the run."""
    results = []
    for compile in (True, False):
        space = box((8, 12), dealias=1.5)
        u = space.field()
        G, W = locked_mask(space.field("G")), locked_mask(space.vector("W"))
        side = -100 * np.tanh(space.t) * G * u + -G * u + u * (1 - G) + -W @ d3.grad(u)
        solver = solver_for(space, [u], [(d3.dt(u), side)], etd.ETDMS(1, compile=compile))
        u.fill_random("g", seed=1)
        march(solver, [0.02] * 3)
        G.data[...] = 1 - G.data
        march(solver, [0.02] * 3)
        assert ("Dedalus" in solver.timestepper.rhs.description) != compile
        results.append(grid(u))
    return relative_error(*results)


def test_masks_on_one_and_two_ranks(on_ranks):
    assert max(masked_runs(), *on_ranks(2, masked_runs)) < 1e-13


def transforms_in(description):
    return int(re.search(r"with (\d+) transforms", description)[1])


def test_a_mask_is_not_transformed_at_each_evaluation():
    space = box((8, 8), dealias=1.5)
    u, G = space.field(), locked_mask(space.field("G"))
    assert transforms_in(stock_and_compiled(space, [u], [-G * u + u * (1 - G)])) <= 2


def sleeping_term(factor):
    """A solver whose term `factor`*u² is zero at the start, and its parameters."""
    space = box((8, 8), dealias=1.5)
    u = space.field()
    names = {"f": space.field("f"), "a": space.field("a", ()), "G": d3.Grid(space.field("G")).evaluate()}
    names["C"] = d3.Coeff(space.field("C")).evaluate()
    u.fill_random("g", seed=1)
    return solver_for(space, [u], f"dt(u) = {factor}*u*u - u", etd.ETDMS1, **names), names


@pytest.mark.parametrize("factor", ["tanh(t)", "tanh(t/1e7)", "f", "a", "G", "dx(f)", "(-G)", "t*a*G"])
def test_a_fault_in_a_term_that_starts_as_zero_is_caught(factor, monkeypatch, warnings_logged):
    def wrong(graph, outputs):
        return [{x: c * (2 if isinstance(x.source, Forward) else 1) for x, c in terms.items()} for terms in outputs]

    sleeping_term(factor)[0].step(0.1)
    assert not warnings_logged()
    monkeypatch.setattr(schedule, "merge_transforms", wrong)
    sleeping_term(factor)[0].step(0.1)
    assert any("differs from Dedalus's" in message for message in warnings_logged())


def test_the_check_leaves_no_trace():
    solver, names = sleeping_term("(t + a + f + G + dx(C))")
    names["f"].fill_random("g", seed=2)
    timestepper = solver.timestepper
    timestepper.synchronize()
    watch = timestepper.rhs.parameters

    def looks():
        fields = [*names.values(), *watch.copies.values(), solver.problem.time]
        return [(x.layout, x.scales, x.data.tobytes()) for x in fields], dict(watch.versions), solver.sim_time

    before, state = looks(), timestepper.integrator.state.copy()
    etd.Adaptive(solver).compute_timestep()
    assert looks() == before and not watch.touched() and (timestepper.integrator.state == state).all()
    assert timestepper.rhs.description.startswith("compiled")


@pytest.mark.parametrize("factor", ["sin(3e9*(t*7)/0.7 + u)", "exp(1e9*t)", "sqrt(1e-9 - t)", "sqrt(1e-3 - a)"])
def test_the_check_is_not_misled_at_times_that_the_run_never_reaches(factor, warnings_logged):
    solver, _ = sleeping_term(factor)
    solver.step(1e-10)
    assert solver.timestepper.rhs.description.startswith("compiled") and not warnings_logged()


@pytest.mark.parametrize(
    ("side", "transforms"),
    [
        (lambda u, s: -d3.div(d3.grad(u) / (1 + d3.grad(u) @ d3.grad(u))), 4),
        (lambda u, s: d3.lap((u - 0.3) * (0.7 - u) * (1 - 2 * u)), 2),
        (lambda u, s: s.dx(u**2) + 3 * s.dx(u**3) + d3.lap(u), 2),
        (lambda u, s: np.sin(s.t) * d3.lap(u), 0),
        (lambda u, s: u * s.dx(u * u), 4),
    ],
)
def test_each_distinct_input_is_transformed_once(side, transforms):
    space = box((8, 8), dealias=1.5)
    u = space.field()
    assert transforms_in(stock_and_compiled(space, [u], [side(u, space)])) <= transforms


def test_unknown_subtrees_are_left_to_dedalus():
    space = box((8, 8), dealias=1.5)
    u = space.field()
    f, _, _ = parameters(space)
    clipped = d3.GeneralFunction(space.dist, u.domain, (), np.float64, "g", lambda x: np.clip(x["g"], 0, 0.1), args=[u])
    locked = d3.Grid(f).evaluate()
    sides = [space.dx(clipped * u) + u * u(x=1) + u(x=0, y=2), locked * scipy.special.erf(u) + d3.Grid(u * u) * u]
    pulse = d3.GeneralFunction(space.dist, u.domain, (), np.float64, "g", lambda: np.tri(12))
    sides.append(pulse * locked_mask(space.field("G")) * u)
    assert "Dedalus's evaluator does" in stock_and_compiled(space, [u], sides, all_compiled=False)


def test_random_forcing_runs_without_a_warning(warnings_logged):
    space = box((8, 8))
    u = space.field()
    draws = []

    def noise():
        draws.append(np.random.default_rng(len(draws)).normal())
        return draws[-1]

    forcing = d3.GeneralFunction(space.dist, u.domain, (), np.float64, "g", noise)
    march(solver_for(space, [u], "dt(u) = forcing", etd.ETDMS1, forcing=forcing), [1, 1, 1])
    np.testing.assert_allclose(grid(u), sum(draws[-3:]))
    assert not warnings_logged()


def test_a_wrong_plan_is_caught(monkeypatch, warnings_logged):
    reference, expected = film(etd.ETDMS2)
    march(reference, [0.01] * 5)
    wrong = lambda graph, outputs: [{term: 1.001 * c for term, c in spectrum.items()} for spectrum in outputs]
    monkeypatch.setattr(schedule, "merge_transforms", wrong)
    solver, u = film(etd.ETDMS2)
    march(solver, [0.01] * 5)
    assert any("Falling back to Dedalus's evaluator" in message for message in warnings_logged())
    assert relative_error(grid(u), grid(expected)) < 1e-13


@pytest.mark.parametrize(
    ("shape", "dealias"),
    [
        ((6, 10), 1.5),
        ((2, 6), 1.5),
        ((12, 2), 1),
        ((4, 2, 4), 1),
        ((32, 6), 1),
        ((32, 8), 1.5),
        ((40, 6, 4), 1),
        ((16, 260), 3),
    ],
)
def test_both_kinds_of_transform_on_awkward_grids(shape, dealias):
    """The column transforms leave the points unsorted, so parameters must be arranged alike. FFTW does other sizes."""
    space = box(shape, length=max(shape), dealias=dealias)
    u = space.field()
    f, g, _ = parameters(space)
    stock_and_compiled(space, [u], [space.dy(f * u * u) + g * np.sin(u) + u * space.dx(u * f) + d3.ave(f * u) * u])


@pytest.mark.parametrize("length", [32, 36, 48, 50, 64, 240, 256, 2048])
def test_column_transforms_against_numpy(length):
    generator = np.random.default_rng(length)
    for highest in (length // 2 - 1, length // 3, length // 4, 1, 0):
        transforms = ColumnTransforms.if_possible(length, 8, highest)
        spectra = generator.standard_normal((2, length // 2 + 1, 24)).view(complex)
        expected = np.fft.irfft(spectra[:, : highest + 1, 4:], length, axis=1) * length
        slots = np.zeros((3, 8 * length + 8))
        transforms.action(spectra, range(4, 12), slots, 1, to_grid=True)()
        for slot, values in zip(slots[1:], expected):
            assert relative_error(slot[:-8], transforms.arrange(values.T).ravel()) < 1e-15

        values, untouched = generator.standard_normal((2, 8, length)), spectra.copy()
        slots[1:, :-8] = [transforms.arrange(x).ravel() for x in values]
        transforms.action(spectra, range(4, 12), slots, 1, to_grid=False)()
        untouched[:, : highest + 1, 4:] = np.fft.rfft(values).swapaxes(1, 2)[:, : highest + 1]
        assert abs(spectra - untouched).max() < 3e-15 * np.sqrt(length)
        assert not slots[0].any() and not slots[:, -8:].any()


@pytest.mark.parametrize("axis", [0, 1])
def test_a_flat_direction_stays_exactly_flat(axis):
    """As in Dedalus. Otherwise round-off would break up a pattern of stripes that is unstable across them."""
    space = box((32, 32), length=30)
    u = space.field()
    solver = solver_for(space, [u], "dt(u) - lap(u) = u - u**3", etd.ETDMS3)
    u["g"] = np.expand_dims(np.random.default_rng(0).uniform(-1, 1, 32), axis)
    march(solver, [0.1] * 20)
    assert u["c"].any() and not np.delete(u["c"], 0, axis).any()


@pytest.mark.parametrize("shape", [(160, 144), (24, 20, 36)])
def test_boxes_of_many_chunks_and_batches(shape):
    runs = [film(etd.ETDMS(1, compile=compile), shape, dealias=1.5) for compile in (True, False)]
    for solver, _ in runs:
        march(solver, [1e-4] * 2)
    assert runs[0][0].timestepper.rhs.description.startswith("compiled")
    assert relative_error(grid(runs[0][1]), grid(runs[1][1])) < 1e-13
