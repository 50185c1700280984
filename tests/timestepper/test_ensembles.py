"""After `start_over`, a solver does what a new one does."""

from pathlib import Path

import dedalus.public as d3
import numpy as np
import pytest
from mpi4py import MPI

import dedalus_etdms as etd
from dedalus_etdms.rhs.compiled import CompiledEvaluator
from tests.support.outputs import check_snapshots

ALLEN_CAHN = etd.models.AllenCahn, {"shape": (16, 16), "epsilon": 0.1}
WARM = etd.models.AllenCahn, {**ALLEN_CAHN[1], "temperature": 0.01}
adaptive = lambda solver, model: etd.Adaptive(solver, energy=model)
fixed = lambda solver, model: 0.05
#: A model, a scheme for it, its steps, and the stop time.
CASES = {
    "multistep": (ALLEN_CAHN, lambda _: etd.ETDMS4, fixed, 1),
    "adaptive, turning implicit": (ALLEN_CAHN, lambda _: etd.ETDMS4, adaptive, 300),
    "runge-kutta": (ALLEN_CAHN, lambda _: etd.ETDRK4, adaptive, 5),
    "corrector": (ALLEN_CAHN, lambda _: etd.ETDMS(3, implicit=True), fixed, 1),
    "euler comparison": (ALLEN_CAHN, lambda _: etd.ETDMS2, lambda solver, _: etd.EulerComparison(solver), 1),
    "noise": (WARM, lambda _: etd.ETDMS4, fixed, 1),
    "one noisy step in halves": (WARM, lambda _: etd.ETDRK4, fixed, 0.05),
    "constraint and walls": (
        (etd.models.GrossPitaevskii, {"shape": (8, 8), "boundary": "no-flux"}),
        lambda _: etd.ETDMS4,
        adaptive,
        0.02,
    ),
}


def assert_member_is_a_new_run(case):
    (kind, parameters), scheme, steps, stop = CASES[case]

    def build(seed):
        model = kind(**parameters, seed=seed)
        solver = model.problem.build_solver(scheme(model))
        return model, solver, steps(solver, model)

    def run(model, solver, control):
        history = etd.evolve(solver, control, stop_time=stop, history_stride=1, progress=False).history
        counts = [getattr(control, name, 0) for name in ("accepted", "rejected", "evaluations")]
        return {**history, "state": model.box.values(model.fields[0]), "counts": counts}

    expected, (model, solver, control) = run(*build(7)), build(1)
    assert not np.allclose(run(model, solver, control)["state"], expected["state"])
    for renew in (False, True):
        etd.start_over(solver, seed=7)
        member = run(model, solver, steps(solver, model) if renew else control)
        for name, values in expected.items():
            np.testing.assert_allclose(member[name], values, rtol=1e-12, atol=1e-13, err_msg=name)
    assert expected["implicit"].any() or "implicit" not in case


@pytest.mark.parametrize("case", CASES)
def test_a_member_is_a_new_run(case):
    assert_member_is_a_new_run(case)


def test_a_member_builds_and_checks_no_plan(monkeypatch):
    model = ALLEN_CAHN[0](**ALLEN_CAHN[1])
    solver = model.problem.build_solver(etd.ETDMS4)
    for seed in range(2):
        etd.start_over(solver, seed=seed)
        assert etd.evolve(solver, adaptive(solver, model), stop_time=1, progress=False).finished
        monkeypatch.setattr(CompiledEvaluator, "__init__", lambda *_: pytest.fail("A plan was built."))


def test_kept_plans_know_their_scalars_by_name_and_see_new_parameters():
    model = ALLEN_CAHN[0](**ALLEN_CAHN[1], mean=2, noise=0, length=1)
    solver, weight = model.problem.build_solver(etd.ETDMS4), model.box.field("weight", 1)
    rhs, integrator = solver.timestepper.rhs, solver.timestepper.integrator
    solver.timestepper.synchronize()
    mass, weighted = model.diagnostics["mass"], d3.integ(weight * model.u)
    for value, scalars in enumerate([{"a": mass, "b": weighted}, {"b": weighted, "a": mass}], start=3):
        model.box.assign(weight, value)
        rhs.register(scalars)
        assert integrator.scalars_at(integrator.state) == pytest.approx({"a": 2, "b": 2 * value})
        rhs.register({})
    assert rhs.evaluations == 2


def test_a_script_with_forcing_handlers_and_a_modified_energy_starts_over():
    model = ALLEN_CAHN[0](**ALLEN_CAHN[1])
    solver = model.problem.build_solver(etd.ETDMS(3, regularization=model.regularization()))
    modified = etd.ModifiedEnergy(solver, model)
    runs = []
    for _ in range(2):
        etd.start_over(solver, seed=3)
        runs.append([(modified.value(), solver.step(0.1))[0] for _ in range(5)])
    assert runs[1] == pytest.approx(runs[0], rel=1e-14)

    box = etd.Box((8,), 1)
    u, f = box.field("u"), box.field("f")
    problem = d3.IVP([u], namespace={"f": f})
    problem.add_equation("dt(u) = f")
    solver = problem.build_solver(etd.ETDMS4)
    handler = solver.evaluator.add_dictionary_handler(sim_dt=0.5)
    handler.add_task(problem.time + 0 * u, name="t")
    runs = []
    for _ in range(2):
        etd.start_over(solver, time=2)
        u["g"], seen = np.ones(8), set()
        while solver.iteration < 100:
            f["g"] = np.cos(solver.sim_time)
            solver.step(0.01)
            seen.add(round(handler["t"]["g"][0], 9))
        runs.append(box.values(u))
        assert seen == {2, 2.5}
    np.testing.assert_allclose(runs[1], runs[0], rtol=1e-14)
    np.testing.assert_allclose(runs[1], 1 + np.sin(3) - np.sin(2), atol=3e-4)
    with pytest.raises(ValueError, match="neither a model nor noise"):
        etd.start_over(solver, seed=1)
    noise = etd.WhiteNoise(solver, u, amplitude=1)
    etd.start_over(solver, seed=1)
    noise.amplitude, u["g"], f["g"] = 0, 0, 0
    solver.step(0.01)
    assert not u["g"].any()


def test_a_member_that_blew_up_or_was_loaded_leaves_no_trace(tmp_path):
    model = ALLEN_CAHN[0](**ALLEN_CAHN[1])
    solver = model.problem.build_solver(etd.ETDMS4)
    energies = lambda: etd.evolve(solver, etd.Adaptive(solver), stop_time=1, progress=False).history["energy"]
    expected = energies()
    etd.save_checkpoint(solver, tmp_path / "state.h5")
    model.box.assign(model.u, 10)
    with pytest.raises(etd.NonFiniteStateError):
        etd.evolve(solver, 1.0, stop_time=100, progress=False)
    for _ in range(2):
        etd.start_over(solver, seed=1)
        np.testing.assert_allclose(energies(), expected, rtol=1e-13)
        etd.load_checkpoint(solver, tmp_path / "state.h5")


def test_a_seed_that_cannot_reach_the_equations_is_refused():
    class Seeded(etd.models.AllenCahn):
        def mobilities(self, u):
            return 1 + self.seed

    class Disordered(etd.models.AllenCahn):
        def initialize(self, u):
            self.disorder = self.box.field("disorder", self.seed)

    for kind, message in [(Seeded, "mobilities uses the seed"), (Disordered, "new field disorder")]:
        with pytest.raises(etd.UnsupportedProblemError, match=message):
            etd.start_over(kind(shape=(8,)).problem.build_solver(etd.ETDMS1), seed=2)


def members_and_initial_data(directory):
    for case in ("runge-kutta", "noise"):
        assert_member_is_a_new_run(case)
    # This shares the launch, which is the dear part.
    check_snapshots(Path(directory) / str(MPI.COMM_WORLD.rank))


def test_on_two_ranks(on_ranks, tmp_path):
    for rank in "01":
        (tmp_path / rank).mkdir()
    assert len(on_ranks(2, members_and_initial_data, str(tmp_path))) == 2
