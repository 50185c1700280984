"""Each model: its equation, its order, its invariants and its guarantee; and published values."""

import numpy as np
import pytest
import walls
from problems import grid, largest_rise, march, relative_error, run_to, scalar, wandering_steps

import dedalus_etdms as etd

#: For each model: small settings, and its equation by hand.
MODELS = {
    "NSS": ({"epsilon": 0.1}, "dt(u) + 0.1*lap(lap(u)) = -div(grad(u)/(1 + grad(u)@grad(u)))"),
    "SlopeSelection": ({"epsilon": 0.1}, "dt(u) + 0.1*lap(lap(u)) = div((grad(u)@grad(u) - 1)*grad(u))"),
    "AllenCahn": ({"epsilon": 0.1}, "dt(u) - 0.1*lap(u) = u - u**3"),
    "CahnHilliard": ({"epsilon": 0.3, "mean": 0.1}, "dt(u) + 0.3*lap(lap(u)) = lap(u**3 - u)"),
    "SwiftHohenberg": ({}, "dt(u) + 0.75*u + 2*lap(u) + lap(lap(u)) = -u**3"),
    "PhaseFieldCrystal": ({}, "dt(u) - lap(0.8875*u + 2*lap(u) + lap(lap(u))) = lap(u**3 - 0.1875*u)"),
}
EACH = pytest.mark.parametrize("name", MODELS)


def small(name, **options):
    return getattr(etd.models, name)(
        **{"shape": (16, 16), "length": 6 * np.pi, "noise": 0.3, **MODELS[name][0], **options}
    )


@EACH
def test_equation_and_mass(name):
    derived, by_hand = small(name), small(name)
    solver = derived.problem.build_solver(etd.ETDMS2)
    march(solver, [0.05] * 20)
    march(walls.build({"u": by_hand.u}, "u", [MODELS[name][1]], etd.ETDMS2), [0.05] * 20)
    assert relative_error(grid(derived.u), grid(by_hand.u)) < 1e-12
    assert solver.timestepper.rhs.description.startswith("compiled")
    assert (abs(grid(derived.u).mean() - derived.mean) < 1e-15) == (name not in ("AllenCahn", "SwiftHohenberg"))


@EACH
def test_order(name):
    model = small(name)
    solver = model.problem.build_solver(etd.ETDMS3)
    march(solver, [0.05] * 40)
    start, results = model.u["c"].copy(), []
    for count in (80, 160, 320):
        model.u["c"] = start
        march(solver, [4 / count] * count)
        results.append(grid(model.u))
    differences = np.linalg.norm(np.diff(results, axis=0), axis=(1, 2))
    assert np.log2(differences[0] / differences[1]) == pytest.approx(3, abs=0.25)


@EACH
@pytest.mark.parametrize("order", [2, 3])
def test_modified_energy_never_rises(name, order, warnings_logged):
    model = small(name, mobility=2.5)
    solver = model.problem.build_solver(etd.ETDMS(order, regularization=model.regularization(max_ratio=1.5)))
    assert largest_rise(solver, etd.ModifiedEnergy(solver, model), wandering_steps(40, 1.5, seed=3, low=0.05)) < 1e-13
    assert not warnings_logged()


@pytest.mark.parametrize("name", ["AllenCahn", "SlopeSelection"])
def test_passing_the_bound_warns_once(name, warnings_logged):
    model = small(name, bound=0.6, noise=0.05)
    solver = model.problem.build_solver(etd.ETDMS(2, regularization=model.regularization()))
    march(solver, [0.1] * 3)
    assert not warnings_logged()
    march(solver, [0.1] * 100)
    assert ["bound" in message and "0.6" in message for message in warnings_logged()] == [True]


def test_pfhub_benchmark_1a():
    """The energies are those of S. DeWitt's MEUMAPPS upload to NIST's PFHub."""
    model = etd.models.CahnHilliard(
        shape=(128, 128), length=200, epsilon=2, barrier=5, middle=0.5, half_width=0.2, mobility=5
    )
    x, y = model.dist.local_grids(*model.bases)
    waves = np.cos(0.105 * x) * np.cos(0.11 * y) + (np.cos(0.13 * x) * np.cos(0.087 * y)) ** 2
    model.u["g"] = 0.5 + 0.01 * (waves + np.cos(0.025 * x - 0.15 * y) * np.cos(0.07 * x - 0.02 * y))
    control = etd.Adaptive(model.problem.build_solver(etd.ETDMS4), rtol=1e-5)
    for time, energy in [(1, 318.829), (5, 316.39), (10, 298.949), (50, 166.885), (100, 136.522)]:
        run_to(time, control)
        assert scalar(model.energy) == pytest.approx(energy, rel=0.005 if time <= 10 else 0.03)


@pytest.mark.parametrize("k", [2 / 3, 1, 4 / 3])
def test_linear_growth_rates(k):
    rates = {
        "SwiftHohenberg": 0.25 - (1 - k**2) ** 2,
        "PhaseFieldCrystal": k**2 * (0.3 - (1 - k**2) ** 2 - 3 * 0.25**2),
    }
    for name, rate in rates.items():
        model = small(name, shape=(16,))
        model.u["g"] = model.mean + 1e-6 * np.cos(k * model.dist.local_grid(model.bases[0]))
        march(model.problem.build_solver(etd.ETDMS2), [0.1] * 20)
        assert np.log(grid(model.u).std() / (1e-6 / np.sqrt(2))) / 2 == pytest.approx(rate, abs=1e-7)


def test_the_printed_equation():
    assert str(small("NSS")) == "dt(u) + 0.1*lap(lap(u)) = -div((1 + (grad(u)@grad(u)))**-1*grad(u))"


def test_diagnostics_of_known_shapes():
    film, stripes, phases = small("NSS"), small("SwiftHohenberg"), small("CahnHilliard", shape=(256,))
    for model in (film, stripes):
        model.u["g"] = 1 + 3 * np.sin(2 * model.dist.local_grid(model.bases[0]))
    x = phases.dist.local_grid(phases.bases[0])
    phases.u["g"] = np.tanh((1.5 * np.pi - abs(x - 3 * np.pi)) / np.sqrt(0.6))
    measure = lambda model, name: scalar(model.diagnostics[name])
    assert [measure(film, "roughness"), measure(film, "slope")] == pytest.approx([3 / np.sqrt(2), 6 / np.sqrt(2)])
    assert [measure(stripes, "mass"), measure(stripes, "domain_size")] == pytest.approx([36 * np.pi**2, np.pi])
    assert measure(phases, "domain_size") == pytest.approx(3 * np.pi, rel=1e-4)


@pytest.mark.parametrize("bad", [{"shape": (7, 8)}, {"shape": 64}, {"epsilon": 0}, {"seed": -1}, {"length": np.nan}])
def test_bad_parameters(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        etd.models.NSS(**bad)


def initial_data():
    return grid(small("PhaseFieldCrystal", shape=(8, 8, 8)).u)


def test_initial_data_is_the_same_on_any_ranks(on_ranks):
    np.testing.assert_allclose(on_ranks(2, initial_data)[1], initial_data(), atol=1e-15)


def test_the_window_of_the_fit_follows_the_parameters():
    build = lambda shape=(8, 8), **options: etd.models.CahnHilliard(shape=shape, **options)
    window = np.array(build().scaling_window)
    assert window == pytest.approx([0.1, 20], rel=0.02)
    # Each of these is the default problem in other units.
    assert build(mobility=4).scaling_window == pytest.approx(window / 4)
    assert build(epsilon=0.008, length=4 * np.pi).scaling_window == pytest.approx(4 * window)
    assert build(epsilon=0.008, half_width=2, middle=1, mean=1).scaling_window == pytest.approx(window / 4)
    for model in (build(epsilon=0.05), build(length=1), build(mean=0.7), build(shape=(8,))):
        assert model.scaling_window is None and not model.scaling_laws
