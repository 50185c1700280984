"""No-flux boxes, against exact solutions and against the mirrored run on Dedalus's own periodic bases."""

import dedalus.public as d3
import h5py
import numpy as np
import pytest

import dedalus_etdms as etd
from tests.support.problems import largest_rise, march, relative_error, run_to, scalar, wandering_steps

N, P = "no-flux", "periodic"
LENGTHS = (5.0, 4.0, 3.0)
EQUATIONS = [
    "dt(u) + lap(lap(u))/9 - div(w) = lap(u**3 - u) + G*u - w@grad(u) + cos(u)*(grad(u)@grad(u)) + ave(u*u)",
    "dt(w) - lap(w) - grad(u) = -w@grad(w) + f*grad(f) + sin(t)*W - trace(grad(w))*w",
]


def coupled_run(box, fields, scheme):
    names = {**fields, "G": d3.Grid(fields["G"]).evaluate(), "t": box.dist.Field(name="t")}
    problem = d3.IVP([fields["u"], fields["w"]], time=names["t"], namespace=names)
    for equation in EQUATIONS:
        problem.add_equation(equation)
    solver = problem.build_solver(scheme)
    march(solver, [0.002] * 3)
    return solver


def random_fields(box, dtype):
    generator, fields = np.random.default_rng(0), {}
    for name, rank in {"u": 0, "w": 1, "f": 0, "G": 0, "W": 1}.items():
        noise = 0.1 * generator.standard_normal((2, *[len(box.shape)] * rank, *box.shape))
        fields[name] = box.field(name, noise[0] + 1j * noise[1] if dtype is complex else noise[0], rank=rank)
        fields[name].change_layout("c")
        fields[name]["c"] = fields[name]["c"] * fields[name].valid_modes
    return fields


def against_dedalus(shape, boundary, dtype=float, dealias=1.5, mesh=None):
    """Unresolved data, so that every mode and all aliasing count."""
    results = []
    for compile in (True, False):
        box = etd.Box(shape, LENGTHS[: len(shape)], boundary=boundary, dtype=dtype, dealias=dealias, mesh=mesh)
        fields = random_fields(box, dtype)
        solver = coupled_run(box, fields, etd.ETDMS(2, compile=compile))
        assert ("Dedalus" in solver.timestepper.rhs.description) != compile
        results.append(np.array([box.values(fields["u"]), *box.values(fields["w"])]))
    return relative_error(*results), results[0]


CASES = [
    ((9,), (N,)),
    ((32, 8), (N, N)),
    ((7, 6), (N, P)),
    ((6, 5), (P, N)),
    *(((6, 4, 4), kinds) for kinds in [(N, N, N), (N, P, P), (P, N, P), (N, N, P)]),
]


@pytest.mark.parametrize(("shape", "boundary"), CASES, ids=str)
def test_compiled_transforms(shape, boundary):
    assert against_dedalus(shape, boundary)[0] < 1e-13


@pytest.mark.parametrize(
    ("boundary", "dtype", "dealias"),
    [((N, N), float, 1), ((N, N), float, 2.5), ((N, P), complex, 1.5), ((P, N), complex, 1)],
    ids=str,
)
def test_other_grids_and_complex_fields(boundary, dtype, dealias):
    assert against_dedalus((32, 4), boundary, dtype, dealias)[0] < 1e-13


def on_meshes(mesh):
    cases = [((6, 4, 5), (N, N, N)), ((5, 4, 6), (N, P, P))]
    if mesh is None:
        cases = [((33, 9), (N, N)), ((7, 6), (N, P)), ((6, 5), (P, N)), ((7, 4), (N, P), complex)]
    return [against_dedalus(*case, mesh=mesh or None) for case in cases]


@pytest.mark.parametrize(("ranks", "mesh", "shared"), [(2, None, "1"), (4, (2, 2), "0")])
def test_ranks_agree(ranks, mesh, shared, on_ranks, monkeypatch):
    monkeypatch.setenv("DEDALUS_ETDMS_SHARED_MEMORY", shared)
    for (error, values), (_, serial) in zip(on_ranks(ranks, on_meshes, mesh)[-1], on_meshes(mesh and ())):
        assert error < 1e-13 and relative_error(values, serial) < 1e-13


def start(x, y):
    return 0.1 + 0.4 * np.cos(np.pi * x / 6) * np.cos(np.pi * y / 4) + 0.3 * np.cos(np.pi * x / 3)


def mixture(u):
    return etd.GradientFlow(u, quadratic=d3.grad(u) @ d3.grad(u) / 4, nonlinear=(u**2 - 1) ** 2 / 4, conserved=True)


@pytest.mark.parametrize("scheme", [etd.ETDMS3, etd.ETDRK4, etd.ETDMS(3, implicit=True), d3.RK222])
@pytest.mark.parametrize("boundary", [(N, N), (N, P)], ids=str)
def test_it_equals_the_mirrored_periodic_run(scheme, boundary):
    box = etd.Box((16, 12), (12, 8), boundary=boundary)
    copies = [1 + (kind == N) for kind in boundary]
    dist = d3.Distributor(coords := d3.CartesianCoordinates("x", "y"), dtype=np.float64)
    # These bounds put the dealiased grid at the centres of the cells, so that the aliasing is the same too.
    offsets = [(n - 1) * length / (3 * size) for n, length, size in zip(copies, box.length, box.shape)]
    axes = zip(coords.coords, copies, box.shape, box.length, offsets)
    bases = [d3.RealFourier(x, n * size, (left, left + n * length), 1.5) for x, n, size, length, left in axes]
    u, doubled = box.field("u", start), dist.Field(name="u", bases=bases)
    doubled["g"] = start(*dist.local_grids(*bases))
    flows = mixture(u), mixture(doubled)
    for flow in flows:
        march(flow.problem.build_solver(scheme), [0.05] * 60)
    # The corrector's shift, and so where its iteration stops, comes from a random probe of each box's own modes.
    tolerance = 1e-8 if getattr(scheme, "implicit", False) else 1e-12
    assert relative_error(u["g", 1.5], doubled["g", 1.5]) < tolerance and np.ptp(box.values(u)) > 1.3
    assert scalar(flows[0].energy) == pytest.approx(scalar(flows[1].energy) / np.prod(copies), rel=tolerance)


def relax(directory, stop_time, resume=False):
    box = etd.Box((40, 12), (12, 4), boundary=N)
    flow = mixture(u := box.field("u", lambda x, y: start(x, y) + 0.6 * np.cos(np.pi * x / 12)))
    control = etd.Adaptive(flow.problem.build_solver(etd.ETDMS4), energy=flow)
    options = {"output": directory, "snapshots": [stop_time], "resume": resume, "progress": False}
    history = etd.evolve(control.solver, control, stop_time=stop_time, **options).history
    return box.values(u), history["energy"], control.implicit_steps


def test_a_mixture_comes_to_rest_with_one_flat_interface(on_ranks, tmp_path):
    on_ranks(2, relax, str(tmp_path), 10)
    values, energy, implicit_steps = relax(tmp_path, 1e5, resume=True)
    assert energy[-1] == pytest.approx(4 * 2 / 3, rel=1e-4) and (np.diff(energy) < 1e-12).all() and implicit_steps
    assert values.mean() == pytest.approx(0.1, abs=1e-13)
    with h5py.File(sorted(tmp_path.glob("snapshots/*.h5"))[-1]) as file:
        np.testing.assert_allclose(file["tasks/u"][0], values, atol=1e-13)
        np.testing.assert_allclose(file["tasks/u"].dims[1][0], 0.3 * (np.arange(40) + 0.5))
    etd.plot(tmp_path)


def test_regularization_keeps_the_modified_energy_falling():
    flow = mixture(u := etd.Box((16, 12), (12, 8), boundary=N).field("u", start))
    regularization = etd.DupontDouglas(epsilon=0.5, lipschitz=3.4, beta=0.5, gamma=0.5, bound=(u, 1.2), max_ratio=1.5)
    solver = flow.problem.build_solver(etd.ETDMS(2, regularization=regularization))
    assert largest_rise(solver, etd.ModifiedEnergy(solver, flow), wandering_steps(30, 1.5, seed=3, low=0.05)) < 1e-13


def by_hand(equation, boundary=(P, N), **options):
    box = etd.Box((8, 8), 2 * np.pi, boundary=boundary)
    u, f, (x, y) = box.field("u", lambda x, y: np.cos(x) * np.cos(y / 2)), box.field("f"), box.coords.coords
    ex, ey = box.coords.unit_vector_fields(box.dist)
    dx, dy = (lambda a, coord=coord: d3.Differentiate(a, coord) for coord in (x, y))
    problem = d3.IVP([u], namespace={**locals(), "np": np})
    problem.add_equation(equation)
    return box, problem.namespace, problem.build_solver(etd.ETDMS(2, **options))


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    ("equation", "term"),
    [
        ("dt(u) + dy(u) = 0", r"dy\(u\)"),
        ("dt(u) = u*u - 2*u*dy(u) + dx(u)", r"2\*u\*dy\(u\)"),
        ("dt(u) = exp(dy(u))", r"exp\(dy\(u\)\)"),
        ("dt(u) = ey@grad(u)", r"\(ey@grad\(u\)\)"),
    ],
)
def test_a_term_that_breaks_the_symmetry_is_named(equation, term, compile):
    with pytest.raises(etd.UnsupportedProblemError, match=f"The term {term} breaks .* across y,"):
        by_hand(equation, compile=compile)


@pytest.mark.parametrize(
    "side", ["u*(ex@grad(u))", "(ey@grad(u))**2", "exp(dy(u)) + exp(-dy(u))", "dy(np.sin(dy(u)))", "abs(dy(u))"]
)
def test_terms_that_keep_the_symmetry_compile(side, warnings_logged):
    _, _, solver = by_hand(f"dt(u) + dx(u) = {side}")
    solver.step(0.01)
    assert solver.timestepper.rhs.description.startswith("compiled") and not warnings_logged()


def test_other_ways_to_break_the_symmetry():
    box, names, solver = by_hand("dt(u) = ex@grad(u)")
    u = names["u"]
    for refused in (
        lambda: box.integ(names["dy"](u)),
        lambda: etd.evolve(solver, 1, stop_time=1, diagnostics={"a": d3.integ(u * names["dy"](u))}),
    ):
        with pytest.raises(etd.UnsupportedProblemError, match="not even about"):
            refused()
    with pytest.raises(etd.UnsupportedProblemError, match=r"u\*dy\(u\) breaks"):
        etd.GradientFlow(u, quadratic=u**2 + u * names["dy"](u), nonlinear=0)
    solver.step(0.1)
    names["ex"]["g"][1] = 1
    with pytest.raises(etd.UnsupportedProblemError, match="A component of ex"):
        solver.step(0.1)
    ramp = box.dist.local_grid(box.bases[1], 1.5) + 0 * box.dist.local_grid(box.bases[0], 1.5)
    problem = d3.IVP([u])
    problem.add_equation((d3.dt(u), d3.GeneralFunction(box.dist, u.domain, (), u.dtype, "g", lambda _: ramp, [u])))
    with pytest.raises(etd.UnsupportedProblemError, match="A function of yours"):
        problem.build_solver(etd.ETDMS2).step(0.1)


def set_on_the_local_grid():
    box, names, solver = by_hand("dt(u) = f")
    for name in ("u", "f", "u"):
        x, y = box.dist.local_grids(*box.bases)
        names[name]["g", 1] = y**2 + 0 * x
        if name == "f" or solver.iteration:
            solver.step(0.5)
    return relative_error(box.values(names["u"]), 1.5 * box.grids[1] ** 2 + 0 * box.grids[0])


def test_only_the_physical_half_of_a_field_counts(on_ranks):
    assert max(set_on_the_local_grid(), *on_ranks(2, set_on_the_local_grid)) < 1e-14


def test_a_channel_flow_between_free_slip_walls_decays_exactly():
    box = etd.Box((8, 8), (2 * np.pi, np.pi), boundary=(P, N))
    cell = lambda x, y: (np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y))
    u, p, gauge = box.field("u", cell, rank=1), box.field("p"), box.dist.Field(name="gauge")
    problem = d3.IVP([u, p, gauge])
    for equation in ("dt(u) - lap(u)/4 + grad(p) = -u@grad(u)", "div(u) + gauge = 0", "integ(p) = 0"):
        problem.add_equation(equation)
    run_to(1, etd.Adaptive(problem.build_solver(etd.ETDRK4), rtol=1e-8))
    x, y = box.grids
    np.testing.assert_allclose(box.values(u), np.exp(-0.5) * np.array(cell(x, y)), atol=1e-9)
    np.testing.assert_allclose(box.values(p), np.exp(-1) * (np.cos(2 * x) + np.cos(2 * y)) / 4, atol=1e-8)


def test_a_coefficient_that_varies_on_the_left():
    results = []
    for equation in ("dt(u) - div(k*grad(u)) = 0", "dt(u) - lap(u) = div((k - 1)*grad(u))"):
        box = etd.Box((16,), np.pi, boundary=N)
        u, k = box.field("u", np.cos), box.field("k", lambda x: 1 + np.cos(x) / 2)
        problem = d3.IVP([u], namespace={"k": k})
        problem.add_equation(equation)
        run_to(1, etd.Adaptive(problem.build_solver(etd.ETDMS4), rtol=1e-9))
        results.append(box.values(u))
    assert relative_error(*results) < 1e-7


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: etd.Box(8, 1), "shape must list"),
        (lambda: etd.Box((7, 8), 1), "even along periodic"),
        (lambda: etd.Box((8, 8), (1, 2, 3)), "length lists 3"),
        (lambda: etd.Box((8,), 1, boundary="neumann"), "boundary must be"),
        (lambda: etd.Box((8,), 1, dtype=np.float32), "dtype must be"),
        (lambda: etd.Box((8, 8), 1).field("u", np.ones(8)), r"shape \(8,\), but its grid has \(8, 8\)"),
        (lambda: etd.Box((8,), 1).field("u", 1j), "dtype=complex"),
        (lambda: etd.Box((8,), 1).field("u", np.nan), "not all finite"),
        (lambda: etd.Box((8, 8), 1).field("w", (1, 2, 3), rank=1), "its 2 components"),
        (lambda: etd.Box((8,), 1).values(etd.Box((8,), 1).field("u")), "of this box"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_error_control_takes_the_steps_of_the_mirrored_run():
    runs = []
    for boundary, copies in ((N, 1), (P, 2)):
        box = etd.Box((16 * copies, 12 * copies), (12 * copies, 8 * copies), boundary=boundary, dealias=2)
        runs.append(run_to(3, etd.Adaptive(mixture(box.field("u", start)).problem.build_solver(etd.ETDMS4), rtol=1e-6)))
    np.testing.assert_array_equal(*runs)
