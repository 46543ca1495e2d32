"""Problems with two and three axes, as users state them and read them."""

import subprocess

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import command
from matplotlib.figure import Figure
from PIL import Image
from scipy.special import erf

import jaxschro
from jaxschro import InputError, Problem, eigenstates, plot, solve, solve_many, sweep

HBAR, END = 0.5, 0.8
MASSES, CENTRES, KICKS = np.array([[1, 2, 0.7], [0.8, -0.4, 0.2], [0.5, 1.0, -0.3]])
BOX = [(-5, 5), (-4, 4.5), (-5.5, 5.5)]
X, Y, Z = (np.linspace(a, b, n) for (a, b), n in zip(BOX, (81, 70, 60), strict=True))
ALL = ["-inf", "inf"]


def oscillator(axes=2, **changes):
    """Its frequency is 1 along every axis, and it holds a coherent state."""
    terms = list(zip("xyz"[:axes], MASSES, CENTRES, KICKS, strict=False))
    given = {
        "hbar": HBAR,
        "particle_mass": MASSES[:axes],
        "potential": " + ".join(f"{m} * {x}**2 / 2" for x, m, *_ in terms),
        "initial": " * ".join(
            f"exp(-{m} * ({x} - {q})**2 + {2 * p}j * ({x} - {q}))" for x, m, q, p in terms
        ),
        "normalize": True,
    }
    return Problem(
        changes.pop("domain", BOX[:axes]), changes.pop("final_time", END), **given | changes
    )


def path(t, axes=2):
    q = CENTRES * np.cos(t) + KICKS / MASSES * np.sin(t)
    return q[:axes], (KICKS * np.cos(t) - MASSES * CENTRES * np.sin(t))[:axes]


def coherent(places, t):
    wave = 1
    for x, m, q, p, q0, p0 in zip(
        places, MASSES, *path(t, len(places)), CENTRES, KICKS, strict=False
    ):
        action = p * (x - q) + (p * q - p0 * q0) / 2 - HBAR * t / 2
        wave = (
            wave
            * (m / (np.pi * HBAR)) ** 0.25
            * np.exp((1j * action - m * (x - q) ** 2 / 2) / HBAR)
        )
    return wave


def share(low, high, middle, width):
    return (erf((high - middle) / width) - erf((low - middle) / width)) / 2


def distance(solution, t=END, lines=(X, Y)):
    places = np.ix_(*lines)
    gap = solution.u(places, t) - coherent(places, t)
    return np.linalg.norm(gap) * np.sqrt(np.prod([line[1] - line[0] for line in lines]))


@pytest.fixture(scope="module", params=["walls", "periodic", ["periodic", "walls"]], ids=str)
def run(request):
    momenta = {"quarter": [["-inf", -0.2], [0.9, "inf"]], "strip": [ALL, [0.5, 1.5]]}
    return solve(
        oscillator(boundary=request.param),
        tolerance=1e-6,
        times=[0.3, END],
        regions={"corner": [[0.5, "inf"], [-1, 0.2]]},
        momentum_regions=momenta,
        observables={"product": "x * y", "moving": "cos(y - t)", "disc": "x**2 + y**2 < 99"},
        overlaps={"start": "initial"},
    )


def test_the_wave_is_the_coherent_state(run):
    assert run.assured and run["cells"] == run["cells_x"] * run["cells_y"]
    assert max(distance(run, t) for t in run.times) < run.bound <= 1e-6
    scattered = tuple(np.random.default_rng(0).uniform(-1, 1, (2, 50)))
    assert run.u(scattered) == pytest.approx(coherent(scattered, END), abs=1e-5)
    assert [nodes[[0, -1]].tolist() for nodes in run.nodes()] == list(map(list, BOX[:2]))


def test_the_answers_are_its_own(run):
    (q, p), widths = path(END), np.sqrt(HBAR / MASSES[:2])
    corner = share(np.array([0.5, -1]), np.array([np.inf, 0.2]), q, widths).prod()
    moving = np.cos(q[1] - END) * np.exp(-(widths[1] ** 2) / 4)
    for name, true in {
        "mass_corner": corner,
        "product": q.prod(),
        "moving": moving,
        "disc": 1,
    }.items():
        assert abs(run[name] - true) < run[f"{name}_bound"] < 1e-5
    assert run.mass((0.5, -1), (np.inf, 0.2)) == pytest.approx(corner, abs=2e-6)
    places, cell = np.ix_(X, Y), (X[1] - X[0]) * (Y[1] - Y[0])
    overlap = np.vdot(coherent(places, 0), coherent(places, END)) * cell
    assert abs(run.observables["start"][-1] - overlap) < run.observables["start_bound"][-1] < 1e-5
    means = [run.observables[f"mean_{name}"][-1] for name in ("momentum_x", "momentum_y", "energy")]
    energy = HBAR + (p**2 / MASSES[:2] + MASSES[:2] * q**2).sum() / 2
    assert means == pytest.approx([*p, energy], abs=1e-5)
    flux = (p / MASSES[:2])[:, None, None] * abs(coherent(places, END)) ** 2
    assert run.current(places) == pytest.approx(flux, abs=1e-4)


def test_its_momenta(run):
    p, widths = path(END)[1], np.sqrt(HBAR * MASSES[:2])

    def part(axis, low, high):
        if not run.outcome.configuration.rings[axis]:
            return share(low, high, p[axis], widths[axis])
        allowed = np.arange(-99, 99) * 2 * np.pi * HBAR / np.ptp(BOX[axis])
        weights = np.exp(-(((allowed - p[axis]) / widths[axis]) ** 2))
        return weights[(low <= allowed) & (allowed < high)].sum() / weights.sum()

    for name, true in {
        "quarter": part(0, -np.inf, -0.2) * part(1, 0.9, np.inf),
        "strip": part(1, 0.5, 1.5),
    }.items():
        assert abs(run[f"momentum_{name}"] - true) < run[f"momentum_{name}_bound"] < 1e-5
    places, cell = np.ix_(X, Y), (X[1] - X[0]) * (Y[1] - Y[0])
    plane = np.exp(-1j * (0.3 * places[0] + 1.1 * places[1]) / HBAR)
    amplitude = (plane * coherent(places, END)).sum() * cell / (2 * np.pi * HBAR)
    assert run.momentum((0.3, 1.1)) == pytest.approx(amplitude, abs=1e-5)


def test_three_axes():
    run = solve(oscillator(3), tolerance=1e-2, regions={"half": [ALL, ALL, [0, 9]]})
    assert run.assured and distance(run, lines=(X, Y, Z)) < run.bound
    half = share(0, 9, path(END, 3)[0][2], np.sqrt(HBAR / MASSES[2]))
    assert abs(run["mass_half"] - half) < run["mass_half_bound"]
    assert plot.density(run, Figure().subplots(), plane="yz").get_xlabel() == "y"


def test_a_given_grid_shows_its_order_and_its_error():
    results = sweep(oscillator(), {"steps": [8, 16]}, cells=[40, 56], reference=True)
    assert results["cells_x"].tolist() == [40, 40] and results["cells_y"].tolist() == [56, 56]
    assert results["order_error_k"][1] == pytest.approx(2, abs=0.05)
    assert results["error"][1] == pytest.approx(distance(results[1]), rel=0.05)


def test_the_error_beside_an_exact_solution():
    mode = "sin(x) * sin(2 * y)"
    given = {"alpha": [1, 0.25], "initial": mode, "exact": f"{mode} * exp(-2.01j * t)"}
    run = solve(Problem([(0, np.pi)] * 2, 1, **given, boundary="walls"), tolerance=1e-8)
    assert run.error == pytest.approx(0.01 * np.pi / 2, rel=1e-4)


def test_each_axis_gets_the_points_that_it_needs():
    given = {"potential": "30 * cos(y)", "initial": "2 + cos(x)", "boundary": "periodic"}
    run = solve(Problem([(0, 2 * np.pi)] * 2, 0.5, eps=1, **given), tolerance=1e-5)
    assert run.assured and run["cells_x"] == 16 and run["cells_y"] >= 40


def test_functions_and_an_earlier_solution():
    well = oscillator(potential=lambda y, x: (x**2 + 2 * jnp.square(y)) / 2, final_time=0.3)
    first = solve(well, tolerance=1e-5)
    changes = {"initial": first, "normalize": False, "final_time": END - 0.3}
    second = solve(oscillator(domain=[(-6, 5), (-4, 4)], **changes), tolerance=1e-4)
    gap = second.u(np.ix_(X, Y)) - coherent(np.ix_(X, Y), END)
    assert second.assured and first.bound < second.bound and abs(gap).max() < 1e-4


def test_rows_that_differ_only_along_y_get_their_own_results(tmp_path):
    problem = oscillator(
        domain=[BOX[0], [-4, "top"]], particle_mass=[1, "heavy"], parameters={"top": 4, "heavy": 2}
    )
    asked = {"tolerance": 1e-3, "observables": {"up": "y"}, "overlaps": {"start": "initial"}}
    results = solve_many(
        problem, {"top": [4, 5], "heavy": [2, 8]}, **asked, out=tmp_path, points=[5, 7]
    )
    frequencies = np.sqrt(2 / results["heavy"])
    up = CENTRES[1] * np.cos(frequencies * END) + np.sin(frequencies * END) / (
        results["heavy"] * frequencies
    )
    assert (abs(results["up"] - up) < results["up_bound"]).all()
    loaded, fields = jaxschro.load(tmp_path), np.load(tmp_path / "fields.npz")
    assert loaded[2].u((0.3, 0.1)) == results[2].u((0.3, 0.1)) and loaded.rows == results.rows
    assert fields["y"][:, -1].tolist() == [4, 4, 5, 5]
    assert fields["current"].shape == (4, 1, 2, 5, 7)
    assert fields["u"][3, 0] == pytest.approx(results[3].u((fields["x"][:, None], fields["y"][3])))
    assert loaded.to_xarray()["current_y"].dims == ("top", "heavy", "t", "x", "y_index")


def test_compiled_code_agrees_with_the_host():
    problem = oscillator(potential="x**2 / 2 + y**2 + x * y * sin(t) / 4", absorber=[1, [0, 1]])
    host, compiled = (
        solve(problem, cells=[32, 40], steps=6, solver=s) for s in ("host", "parallel")
    )
    assert abs(host.u(np.ix_(X, Y)) - compiled.u(np.ix_(X, Y))).max() < 1e-12
    assert compiled.bound == pytest.approx(host.bound, rel=1e-8)


def test_each_layer_takes_what_comes_its_way():
    packet = {"initial": "exp(-(x**2 + y**2) / 2 - 6j * y)", "normalize": True}
    problem = Problem([(-7, 7), (-8, 6)], 1.5, eps=1, absorber=[2, [4, 0]], **packet)
    run = solve(problem, tolerance=1e-2)
    sides = [run[f"absorbed_{axis}_{side}"] for axis in "xy" for side in ("left", "right")]
    assert sides[2] > 0.95 and sides[3] == 0 and sides[0] == pytest.approx(sides[1])
    assert sum(sides) + run["unabsorbed"] == pytest.approx(1, abs=1e-3)


def test_a_spectrum_has_its_line_at_the_frequency_of_the_well():
    asked = {"observables": {"along": "x"}, "spectra": ["along"], "times": {"count": 33}}
    run = solve(oscillator(final_time=8 * np.pi), tolerance=0.05, **asked)
    spectrum = run.spectrum("along")
    assert spectrum.frequency[spectrum.intensity.argmax()] == pytest.approx(1, abs=0.05)


def test_the_levels_of_henon_and_heiles():
    """The published values, as Matslise's tests quote them."""
    potential = "(x**2 + y**2) / 2 + sqrt(0.0125) * (x**2 * y - y**3 / 3)"
    found = eigenstates(Problem([(-10, 10)] * 2, 1, eps=1, potential=potential, initial=0), 7)
    levels = [0.99859477260462, *[1.99007676008316] * 2, 2.95624298898781]
    levels += [*[2.98532642806441] * 2, 3.92596372109113]
    assert (abs(found.energies - levels) <= found.bounds).all() and found.bounds.max() <= 1e-6
    assert (found.state_bounds < 1e-6).tolist() == [True, False, False, True, False, False, False]
    assert found.warnings[0].startswith("degenerate: state 1 is not determined")


def test_a_state_lies_within_its_bound():
    found = eigenstates(oscillator(boundary=["periodic", "walls"]), 1)
    x, y = np.ix_(X, Y)
    ground = (2 * MASSES[1] ** 0.5 / np.pi) ** 0.5 * np.exp(-(x**2) - 2 * y**2)
    gap = found.states((x, y))[0] - ground
    assert np.linalg.norm(gap) * np.sqrt(0.125 * (Y[1] - Y[0])) < found.state_bounds[0] < 1e-6
    assert len(plot.eigenstates(found, Figure()).axes) == 1


def test_a_level_in_a_small_distant_well_is_not_missed():
    potential = "(x**2 + y**2) / 2 - 30 * exp(-((x - 3)**2 + (y - 1)**2) / 0.3)"
    well = Problem([(-5, 6), (-5, 5)], 1, eps=1, potential=potential, initial=0, boundary="walls")
    found = eigenstates(well, 1)
    assert found.energies[0] < -10 and found.states((3, 1))[0] > 1 and not found.warnings


def test_a_free_torus():
    found = eigenstates(Problem([(0, 2 * np.pi)] * 2, 1, eps=1, initial=0, boundary="periodic"), 6)
    assert (abs(found.energies - [0, 0.5, 0.5, 0.5, 0.5, 1]) <= found.bounds).all()


def test_one_state_of_a_degenerate_level_is_refused():
    run = solve(oscillator(initial="eigenstate(1)"), tolerance=1e-3)
    assert "eigenstate(1) is not determined: another level lies within" in run.status


def test_a_low_step_reaches_a_loose_tolerance():
    given = {"eps": 1, "potential": "0.2 * (x > 0)", "normalize": True}
    flat = solve(
        Problem([(-8, 8)] * 2, 1, initial="exp(-((x + 2)**2 + y**2) / 2 + 2j * x)", **given),
        tolerance=0.1,
    )
    along, across = (
        solve(Problem((-8, 8), 1, **given | changes), tolerance=1e-4)
        for changes in (
            {"initial": "exp(-(x + 2)**2 / 2 + 2j * x)"},
            {"initial": "exp(-x**2 / 2)", "potential": 0},
        )
    )
    x = np.linspace(-8, 8, 161)
    assert flat.assured
    assert (
        0.1 * np.linalg.norm(flat.u(np.ix_(x, x)) - np.outer(along.u(x), across.u(x))) < flat.bound
    )


def test_a_hard_slit_says_how_to_soften_it():
    slits = "where((abs(x) < 0.2) & (abs(abs(y) - 1) > 0.3), 100, 0)"
    with pytest.warns(RuntimeWarning, match=r"a jump or a kink .* at x = -?0\.2.*tanh\(\(x - a\)"):
        solve(oscillator(potential=slits), tolerance=1e-3)


def test_a_grid_that_cannot_fit_is_refused_with_its_size():
    run = solve(oscillator(), cells=[20_000, 30_000], steps=1, memory="2GB", waves="none")
    assert run.status.startswith("failed: out of memory: a grid of 20,000 × 30,000 points needs")
    fast = Problem(BOX[:2], 1, eps=1e-6, amplitude="exp(-x**2 - y**2)", phase="x + y")
    assert "out of memory: a grid of 3,6" in solve(fast, tolerance=1e-3).status


def test_waves_that_cannot_fit_are_refused_before_the_sweep():
    fast = Problem(
        BOX[:2],
        1,
        eps=2e-3,
        amplitude="exp(-(x - a)**2 - y**2)",
        phase="x + y",
        parameters={"a": 0},
    )
    with pytest.raises(InputError, match='waves = "final"'):
        solve_many(fast, {"a": np.linspace(0, 1, 200)}, tolerance=1e-3, times={"count": 5000})


def solved(**settings):
    return lambda: solve(oscillator(), **{"tolerance": 1e-2} | settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (solved(basis="splines"), "splines take one dimension only"),
        (solved(basis="modes"), "modes take one dimension only"),
        (solved(estimate="paper"), "the paper's estimators take one dimension only"),
        (solved(frame="moving"), "a moving frame takes one dimension only"),
        (lambda: sweep(oscillator(), {}, tol_time=1e-3), "the paper's algorithm takes one dim"),
        (lambda: jaxschro.solve_adaptive(oscillator(), 1e-3), "solve_adaptive takes one dim"),
        (lambda: oscillator(initial="eigenstate(0, 1)"), "no quantum number for each axis"),
        (lambda: oscillator(potential=np.ones((8, 8))), "an array of values on a mesh"),
        (lambda: oscillator(source="x"), "a source goes with one dimension only"),
        (lambda: oscillator(breakpoints=[0]), "breakpoints: they go with one dimension only"),
        (lambda: jaxschro.evolve(oscillator(), cells=9, steps=9), "evolve takes one dimension"),
        (lambda: oscillator(domain=BOX * 2), "two or three such intervals"),
        (lambda: oscillator(domain=[(0, 1), (2, 1)]), "left < right"),
        (lambda: oscillator(particle_mass=[1, 2, 3]), "each of the 2 axes"),
        (lambda: oscillator(particle_mass=[1, -2]), "particle_mass along y: must be positive"),
        (lambda: oscillator(parameters={"y": 1}), "parameters.y: this name is taken"),
        (lambda: oscillator(potential="z"), "unknown name 'z'"),
        (lambda: oscillator(potential=([-9, 9], [0, 1])), "a table has one variable"),
        (lambda: solve(oscillator(potential="particle_mass"), tolerance=1), "entry for each axis"),
        (solved(regions={"right": [0, 1]}), r"\[left, right\] for each of the 2 axes"),
        (solved(observables={"y": "y"}), "a plain word that no column has"),
        (lambda: solved()().u(X), r"a tuple of 2 real arrays .* \(x\[:, None\], y\)"),
        (lambda: solved()().mass(0, 1), "a corner must have 2 real numbers"),
        (lambda: plot.density_map(solved()()), "density_map draws one dimension only"),
        (lambda: Problem((0, 1), 1, eps=1, initial=solved()()), r"it has 2 dimension\(s\)"),
    ],
)
def test_what_does_not_work_says_so(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_y_and_z_are_free_names_in_one_dimension():
    given = {"potential": lambda x, y: y * x, "initial": "exp(-(x - z)**2)", "normalize": True}
    problem = Problem((-9, 9), 1, eps=1, parameters={"y": 0, "z": 1}, **given)
    results = solve_many(problem, {"y": [1, 2]}, tolerance=1e-4, observables={"place": "x"})
    assert results["place"] == pytest.approx([0.5, 0], abs=1e-3)


def test_the_command_draws_a_study(tmp_path):
    changes = "--set", "final_time=0.3", "--set", "output.times={count=8}"
    subprocess.run(command("run", "cone", *changes, "--out", tmp_path), check=True)
    assert {"snapshots", "observables", "momenta", "populations"} <= {
        file.stem for file in tmp_path.glob("*.png")
    }
    assert Image.open(tmp_path / "density.gif").n_frames == 8


def test_the_narrow_band_of_a_lattice_lies_within_its_bound():
    deep = {"eps": 1, "initial": 0, "boundary": "periodic"}
    along = eigenstates(Problem((0, 3), 1, potential="300 * cos(2 * pi * x)", **deep), 1)
    both = "300 * cos(2 * pi * x) + 300 * cos(2 * pi * y)"
    found = eigenstates(Problem([(0, 3)] * 2, 1, potential=both, **deep), 1)
    assert abs(found.energies - 2 * along.energies) <= found.bounds + 2 * along.bounds < 1e-4
    assert not any(warning.startswith("unseen") for warning in found.warnings)
