"""Each model: its equation, its order, its invariants and its guarantee; and published values."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp

import dedalus_etdms as etd
from tests.support import walls
from tests.support.problems import grid, largest_rise, march, relative_error, run_to, scalar, wandering_steps

#: For each model: small settings, and its equation by hand.
MODELS = {
    "NSS": ({"epsilon": 0.1}, "dt(u) + 0.1*lap(lap(u)) = -div(grad(u)/(1 + grad(u)@grad(u)))"),
    "SlopeSelection": ({"epsilon": 0.1}, "dt(u) + 0.1*lap(lap(u)) = div((grad(u)@grad(u) - 1)*grad(u))"),
    "AllenCahn": ({"epsilon": 0.1}, "dt(u) - 0.1*lap(u) = u - u**3"),
    "CahnHilliard": ({"epsilon": 0.3, "mean": 0.1}, "dt(u) + 0.3*lap(lap(u)) = lap(u**3 - u)"),
    "OhtaKawasaki": (
        {"epsilon": 0.3, "sigma": 0.2, "mean": 0.1},
        "dt(u) + 0.3*lap(lap(u)) + 0.2*u = 0.02 + lap(u**3 - u)",
    ),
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
    assert sum("bound" in message and "0.6" in message for message in warnings_logged()) == 1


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
        "OhtaKawasaki": k**2 * (1 - 3 * 0.1**2 - 0.3 * k**2) - 0.2,
        "SwiftHohenberg": 0.25 - (1 - k**2) ** 2,
        "PhaseFieldCrystal": k**2 * (0.3 - (1 - k**2) ** 2 - 3 * 0.25**2),
    }
    for name, rate in rates.items():
        model = small(name, shape=(16,))
        model.u["g"] = model.mean + 1e-6 * np.cos(k * model.dist.local_grid(model.bases[0]))
        march(model.problem.build_solver(etd.ETDMS4), [0.01] * 200)
        assert np.log(grid(model.u).std() / (1e-6 / np.sqrt(2))) / 2 == pytest.approx(rate, abs=1e-7)


def test_a_liquid_film_breaks_up_at_the_rate_of_linear_theory():
    model, k = etd.models.ThinFilm(shape=(16,), length=20, mean=0.9, tension=0.5, mobility=2), 2 * np.pi / 20
    model.box.assign(model.u, lambda x: 0.9 + 1e-6 * np.cos(k * x))
    march(model.problem.build_solver(etd.ETDMS4), [0.05] * 200)
    slope = 0.1 * (3 / 0.9**4 - 6 * 0.5**3 / 0.9**7)  # Of the disjoining pressure.
    rate = 2 * 0.9**3 * k**2 * (slope - 0.5 * k**2)
    assert np.log(grid(model.u).std() / (1e-6 / np.sqrt(2))) / 10 == pytest.approx(rate, abs=1e-7)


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


def test_a_seed_gives_the_field_that_dedalus_draws():
    model = small("NSS", shape=(8, 12), length=(1, 2), mean=2, seed=7)
    drawn = model.dist.Field(bases=model.bases)
    drawn.fill_random("g", seed=7, distribution="uniform", low=-0.3, high=0.3)
    drawn["c"][0, 0] = 2
    assert (model.u["c"] == drawn["c"]).all() and model.length == (1, 2) and model.u.domain.volume == 2


def test_a_mode_between_walls_grows_at_its_rate():
    model = small("CahnHilliard", shape=(15, 16), length=(5, 9), boundary=("no-flux", "periodic"))
    assert model.box.values(model.u).mean() == pytest.approx(0.1, abs=1e-15)
    model.box.assign(model.u, lambda x, y: 0.1 + 1e-6 * np.cos(np.pi * x / 5) * np.sin(2 * np.pi * y / 9))
    march(model.problem.build_solver(etd.ETDMS4), [0.01] * 100)
    squared = (np.pi / 5) ** 2 + (2 * np.pi / 9) ** 2
    assert np.log(model.box.values(model.u).std() / 5e-7) == pytest.approx(squared * (0.97 - 0.3 * squared), abs=1e-7)
    assert scalar(model.diagnostics["mass"]) == pytest.approx(4.5)


def test_a_round_grain_shrinks_by_its_curvature():
    """R² = R₀² − 2εt, which is the law of a half for one grain. A quarter of it lies in a corner."""
    model = etd.models.GrainGrowth(shape=(48, 48), length=40, boundary="no-flux", order_parameters=3, noise=0)
    for eta, sign in (model.eta1, 1), (model.eta3, -1):
        model.box.assign(eta, lambda x, y, sign=sign: (1 + sign * np.tanh((30 - np.hypot(x, y)) / np.sqrt(2))) / 2)
    run = etd.evolve(model.problem.build_solver(etd.ETDMS2), 0.1, stop_time=200, history_times=50, progress=False)
    radii = 40**2 / run.history["domain_size"] / (np.pi / 2)
    assert radii**2 == pytest.approx(900 - 2 * run.history["time"], rel=0.005)


def test_order_parameters_start_independent_and_have_the_stated_energy():
    model = etd.models.GrainGrowth(shape=(32, 32), length=1, order_parameters=3, gamma=2)
    assert abs(np.corrcoef([model.box.values(eta).ravel() for eta in model.fields]) - np.eye(3)).max() < 0.1
    for eta, value in zip(model.fields, (1, 2, 3)):
        model.box.assign(eta, value)
    assert scalar(model.energy) == pytest.approx(1 / 4 - 14 / 2 + 98 / 4 + 2 * (4 + 9 + 36))


def ground_state(**options):
    model = etd.models.GrossPitaevskii(**options)
    solver = model.problem.build_solver(etd.ETDMS4)
    history = etd.evolve(
        solver, etd.Adaptive(solver, rtol=1e-6, energy=model.energy), stop_time=20, progress=False
    ).history
    assert history["norm"] == pytest.approx(1, abs=1e-6)
    return model, history["energy"][-1], history["chemical_potential"][-1]


def test_a_condensate_without_interaction_is_the_gaussian():
    options = {"shape": (32, 32), "length": (12, 8), "boundary": ("periodic", "no-flux")}
    model, energy, potential = ground_state(**options, interaction=0, anisotropy=2, noise=0.5)
    x, y = model.box.grids
    exact = 2**0.25 / np.sqrt(np.pi) * np.exp(-((x - 6) ** 2) / 2 - (y - 4) ** 2)
    assert (energy, potential) == pytest.approx((1.5, 1.5), abs=1e-5)
    np.testing.assert_allclose(abs(model.box.values(model.psi)), exact, atol=1e-4)


def test_a_dense_condensate_matches_scipy_and_thomas_fermi():
    _, energy, potential = ground_state(shape=(128,), length=28, interaction=400)
    limit, x = (3 * 400 / 2) ** (2 / 3) / 2, np.linspace(0, 14, 400)
    guess = np.sqrt(np.maximum(limit - x**2 / 2, 0) / 400)
    exact = solve_bvp(
        lambda x, y, mu: [y[1], (x**2 + 800 * y[0] ** 2 - 2 * mu[0]) * y[0], 2 * y[0] ** 2],
        lambda left, right, _: np.array([left[1], left[2], right[0], right[2] - 1]),
        x,
        [guess, np.gradient(guess, x), np.minimum(x / 8, 1)],
        p=[limit],
        tol=1e-8,
        max_nodes=20000,
    )
    assert exact.success and potential == pytest.approx(exact.p[0], rel=1e-6)
    assert (energy, potential) == pytest.approx((3 / 5 * limit, limit), rel=2e-3)


def test_a_temperature_gives_each_mode_its_share_of_energy():
    model = small(
        "AllenCahn", shape=(256,), length=200, boundary="no-flux", mean=1, noise=0, temperature=1e-4, mobility=2
    )
    run = etd.evolve(model.problem.build_solver(etd.ETDMS1), 0.005, stop_time=20, history_stride=10, progress=False)
    assert run.history["energy"][run.history["time"] > 2].mean() == pytest.approx(256 * 1e-4 / 2, rel=0.05)


class Pair(etd.models.Model):
    """A conserved field that diffuses, and one that decays."""

    rate: float = -1
    shape = (8,)
    field_names = ("a", "b")
    conserved = (True, False)

    def initialize(self, a, b):
        self.box.assign(a, lambda x: np.cos(2 * x))
        self.box.assign(b, 1)

    def densities(self, a, b):
        return a**2 / 2 - self.rate * b**2 / 2, 0

    def mobilities(self, a, b):
        return [0.5, 3]


def test_a_model_of_ones_own():
    model = Pair(rate=-0.5)
    model.problem.build_solver(etd.ETDMS2).step(1)
    np.testing.assert_allclose(model.box.values(model.a), np.exp(-2) * np.cos(2 * model.box.grids[0]), atol=1e-14)
    assert model.box.values(model.b) == pytest.approx(np.full(8, np.exp(-1.5)))
    with pytest.raises(AttributeError, match="rate cannot be changed"):
        model.rate = 2
    with pytest.raises(etd.UnsupportedProblemError, match="defines no hypothesis"):
        model.regularization()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"field_names": ("a", "rate")}, "uses the name 'rate'"),
        ({"field_names": "ab"}, "must be a list"),
        ({"densities": lambda self, a, b: a**2}, "two densities"),
        ({"densities": etd.models.Model.densities}, r"densities\(self, a, b\)"),
        ({"positive": ("rate",)}, "rate must be a positive"),
    ],
)
def test_mistakes_in_a_model_are_named(members, message):
    with pytest.raises(ValueError, match=message):
        type("Mistaken", (Pair,), members)()
