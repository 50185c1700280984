"""Fourier modes whose components are coupled, which the block propagator steps in their eigenbases."""

import logging

import dedalus.public as d3
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import dedalus_etdms as etd
from dedalus_etdms.numerics.lagrange import Corrections
from dedalus_etdms.propagators import Forcing, Propagator
from dedalus_etdms.propagators.blocks import BlockPropagator
from dedalus_etdms.propagators.systems import BlockSystem
from tests.support.problems import box, grid, march, random_steps, relative_error, solver_for

PRESSURE = ["div(w) + tau = 0", "integ(p) = 0"]


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(0, 3), st.sampled_from([4, 12]), st.booleans())
def test_systems_that_are_built_from_their_weierstrass_form(seed, rates, index, modes, defective):
    """Y′ + J Y = G and N Z′ + Z = H have known solutions. Random changes of basis then hide the two parts."""
    generator, n, step = np.random.default_rng(seed), rates + index, 0.7
    if not n:
        return
    random = lambda *shape: generator.normal(size=shape) + 1j * generator.normal(size=shape)
    left, right = (np.linalg.qr(random(modes, n, n))[0] for _ in range(2))
    jordan = np.eye(rates, k=1) + np.eye(rates) if defective else random(rates, rates)
    mass = left @ scipy.linalg.block_diag(np.eye(rates), np.eye(index, k=1)) @ right
    stiffness = left @ scipy.linalg.block_diag(jordan, np.eye(index)) @ right
    entries = ({place: x[:, place[0], place[1]] for place in np.ndindex(n, n)} for x in (mass, stiffness))
    valid = np.ones((n, modes), bool)
    propagator = BlockPropagator(BlockSystem(*entries, None, valid, valid, valid[:, 0], str), None)
    state, values, out = random(n, modes), random(2, n, modes), np.zeros(n * modes, complex)
    propagator.advance(step, 0.0, Forcing(np.eye(2), values.reshape(2, -1), (0, 1)), state.ravel(), out)

    for mode in range(modes):
        constant, slope = values[:, :, mode] @ left[mode].conj() / [[1], [step]]
        augmented = np.eye(rates + 2, k=1, dtype=complex)
        augmented[:rates] = np.column_stack([-jordan, slope[:rates], constant[:rates]])
        start = [*(right[mode] @ state[:, mode])[:rates], 0, 1]
        differential = (scipy.linalg.expm(step * augmented) @ start)[:rates]
        algebraic = (constant + step * slope)[rates:] - np.eye(index, k=1) @ slope[rates:]
        assert relative_error(right[mode] @ out[mode::modes], np.concatenate([differential, algebraic])) < 1e-12


def rotating_and_stratified(scheme, shape=(8, 6, 4), right=("0", "0"), **distribution):
    space = box(shape, dealias=1.5, **distribution)
    fields = [space.vector(), space.field("b"), space.field("p"), space.field("tau", bases=())]
    equations = [
        f"dt(w) + grad(p) + 2*cross(up, w) - 5*b*up - lap(w)/50 = {right[0]}",
        f"dt(b) + 5*up@w - lap(b)/50 = {right[1]}",
        *PRESSURE,
    ]
    up, options = space.coords.unit_vector_fields(space.dist)[2], {"matrix_coupling": [False, True, True]}
    return solver_for(space, fields, equations, scheme, options, up=up), space


@pytest.mark.parametrize("k", [(1, 2, 1), (3, -1, 1), (2, 0, -1), (0, 0, 1), (1, -2, 0)])
def test_an_inertia_gravity_wave_in_one_long_step(k):
    solver, space = rotating_and_stratified(etd.ETDRK4)
    (kx, ky, kz), square, time = k, np.dot(k, k), 11.0
    frequency = np.sqrt((25 * (kx * kx + ky * ky) + 4 * kz * kz) / square)
    system = [[-1j * frequency, -2, 0, 0, 1j * kx], [2, -1j * frequency, 0, 0, 1j * ky]]
    system += [[0, 0, -1j * frequency, -5, 1j * kz], [0, 0, 5, -1j * frequency, 0], [kx, ky, kz, 0, 0]]
    amplitudes = scipy.linalg.null_space(np.array(system))[:, 0, None, None, None]
    phase = kx * space.x + ky * space.y + kz * space.z
    wave = lambda t: (amplitudes * np.exp(1j * (phase - frequency * t) - square * t / 50)).real
    w, b, p, _ = solver.state
    w["g"], b["g"] = wave(0)[:3], wave(0)[3]
    solver.step(time)
    assert relative_error(np.concatenate([grid(w), [grid(b), grid(p)]]), wave(time)) < 1e-12


def stirred(scheme, **distribution):
    solver, space = rotating_and_stratified(scheme, (8, 8, 6), ("cross(w, curl(w))", "-div(w*b)"), **distribution)
    w, b, x, y, z = *solver.state[:2], space.x, space.y, space.z
    w["g"][0], w["g"][1] = np.sin(x) * np.cos(y) * np.cos(z) + 0.3, -np.cos(x) * np.sin(y) * np.cos(z)
    b["g"] = np.sin(x + z) * np.cos(2 * y) + 0.2
    return solver


def test_the_fused_estimate_is_the_norm_of_the_response():
    timestepper = stirred(etd.ETDMS4).timestepper
    equation, corrections = timestepper.integrator.equation, Corrections(4)
    corrections.update((0.0, -0.8, -2.0, -2.9), 3, 4, 2)
    values = np.random.default_rng(0).normal(size=(5, 2 * equation.forcing_size)).view(complex)
    fused, plain = np.zeros((2, 3, len(equation.variables), 2))
    arguments = 0.3, 0.0, corrections, values, (2, 0, 1, 4, 3), equation.norm(), equation.zero_state()
    timestepper.propagator.measure_corrections(*arguments, fused)
    Propagator.measure_corrections(timestepper.propagator, *arguments, plain)
    np.testing.assert_allclose(fused, plain, rtol=1e-12)
    assert (plain[:, :2] > 0).all()


def adaptive_runs():
    results = []
    for scheme, implicit in ((etd.ETDRK4, False), (etd.ETDMS4, False), (etd.ETDMS4, True)):
        solver = stirred(scheme)
        solver.stop_sim_time = 0.5
        etd.evolve(solver, etd.Adaptive(solver, rtol=1e-6, implicit=implicit))
        results.append(np.concatenate([grid(x).ravel() for x in solver.state[:2]]))
    return results


def test_waves_and_advection_agree_with_rk443_on_any_ranks(on_ranks):
    stock = stirred(d3.RK443)
    march(stock, [0.5 / 160] * 160)
    expected = np.concatenate([grid(x).ravel() for x in stock.state[:2]])
    for results in (adaptive_runs(), on_ranks(3, adaptive_runs)[0]):
        assert all(relative_error(result, expected) < 2e-5 for result in results)


def test_a_stream_function_costs_no_more_evaluations():
    """It follows from the vorticity alone, so although F reads it there is nothing to settle."""
    results = []
    for scheme, count in ((d3.RK443, 100), (etd.ETDRK4, 20)):
        space = box((12, 12), dealias=1.5)
        fields = [space.field("w"), space.field("psi"), space.field("tau", bases=())]
        equations = ["dt(w) - lap(w)/50 = -skew(grad(psi))@grad(w)", "lap(psi) - w + tau = 0", "integ(psi) = 0"]
        solver = solver_for(space, fields, equations, scheme)
        fields[0]["g"] = np.sin(space.x) * np.cos(space.y) + np.cos(2 * space.y)
        fields[1]["g"] = -np.sin(space.x) * np.cos(space.y) / 2 - np.cos(2 * space.y) / 4
        march(solver, random_steps(count, 1))
        results.append(grid(fields[1]))
    assert relative_error(*results) < 1e-7
    before = solver.timestepper.rhs.evaluations
    march(solver, [0.05] * 20)
    assert solver.timestepper.rhs.evaluations - before < 20 * 5  # Four stages, and none to settle psi.


def test_a_derived_flow_assembles_matrices_only_for_a_scheme_that_reads_them():
    model = etd.models.CahnHilliard(shape=(6, 4, 4), length=5)
    start, ours = model.u["c"].copy(), model.problem.build_solver(etd.ETDMS4)
    march(ours, [1e-2] * 4)
    assert not any("L_min" in vars(subproblem) for subproblem in ours.subproblems)

    def stock_steps(solver):
        model.u["c"] = start
        march(solver, [1e-2] * 4)
        return grid(model.u)

    ours.timestepper = d3.RK443(ours)
    lazy, stock = stock_steps(ours), d3.InitialValueProblem.solver_class(model.problem, d3.RK443)
    assert ours.total_modes == stock.total_modes and relative_error(lazy, stock_steps(stock)) < 1e-13


def test_a_plain_problem_with_many_subproblems_is_told_of_the_shortcut(caplog):
    space = box((30, 30, 2))
    with caplog.at_level(logging.INFO):
        solver_for(space, [space.field()], "dt(u) - lap(u) = 0", etd.ETDRK4, {})
    assert "matrix_coupling=[False, True, True]" in caplog.text


def test_two_hundred_fields_are_compiled():
    model = etd.models.GrainGrowth(shape=(4, 4), order_parameters=200)
    assert model.problem.build_solver(etd.ETDMS2).timestepper.rhs.description.startswith("compiled")
