"""Named tables, arrays, `final_time` and states by reference, against closed forms."""

from dataclasses import replace
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import true_error
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import jaxschro
from jaxschro import InputError, Problem, Tabulated, evolve, solve, solve_many, sweep
from jaxschro.backend import kernels
from jaxschro.formulas.arrays import Entries
from jaxschro.formulas.expression import Expression

END = 3.0
GROUND = "pi**-0.25 * exp(-x**2 / 2)"
C = [0.3, -0.5, 0.8, 0.1, -0.4]


def oscillator(potential, **more):
    return Problem((-9, 9), END, **{"eps": 1, "potential": potential, "initial": GROUND} | more)


def displacement(force, knots):
    """Of the ground state of `x²/2 + force(t) x`: the mean place plus i times the momentum."""
    kick = quad(lambda t: force(t) * np.exp(1j * t), 0, END, points=knots, complex_func=True)[0]
    return -1j * np.exp(-1j * END) * kick


def assert_forced(solution, force, knots=()):
    moved = displacement(force, knots)
    assert solution.assured, solution.warnings
    assert abs(solution["place"] - moved.real) <= solution["place_bound"] < 1e-4
    expected = np.exp(-(abs(moved) ** 2) / 2)
    assert abs(solution["population_ground"] - expected) <= solution["population_ground_bound"]


OUTPUTS = {"observables": {"place": "x"}, "overlaps": {"ground": GROUND}, "tolerance": 1e-6}


def test_a_pulse_and_a_dipole_from_files_sweep_in_one_basis(tmp_path):
    times = np.linspace(0, END, 31)
    pulse = np.sin(2 * times) * np.sin(np.pi * times / END) ** 2
    lines = (
        f"{t:.17g};{field:.17g}".replace(".", ",") for t, field in zip(times, pulse, strict=True)
    )
    (tmp_path / "pulse.csv").write_text("time;field\n" + "\n".join(lines))
    (tmp_path / "dipole").write_text("-5\t-10\n0\t0\n5\t10\n")
    (tmp_path / "study.toml").write_text(f"""
        [problem]
        domain = [-9, 9]
        final_time = {END}
        eps = 1
        potential = "x**2 / 2 + strength * field(t) * dipole(x / 2)"
        initial = "{GROUND}"
        [tables]
        field = {{ file = "pulse.csv", interpolation = "cubic" }}
        dipole = "dipole"
        [method]
        tolerance = 1e-6
        basis = "modes"
        [sweep]
        strength = [0.5, 1]
        [output]
        observables = {{ place = "x" }}
        overlaps = {{ ground = "initial" }}
    """)
    results = jaxschro.run(tmp_path / "study.toml", out=tmp_path / "out")
    assert len({id(row.outcome.waves.waves.shapes) for row in results}) == 1
    for row, strength in zip(results, (0.5, 1), strict=True):
        assert_forced(row, lambda t, a=strength: a * CubicSpline(times, pulse)(t), times)
    # A changed file is not answered from the stored rows.
    (tmp_path / "dipole").write_text("-5\t-5\n0\t0\n5\t5\n")
    halved = jaxschro.run(tmp_path / "study.toml", out=tmp_path / "out")
    assert halved["place"] == pytest.approx(results["place"] / 2, abs=1e-4)


@pytest.mark.parametrize(("outside", "assured"), [(None, False), ("zero", True), ("hold", True)])
def test_a_named_table_past_its_end(outside, assured):
    tables = {"field": Tabulated([0, 1], [0, 0.5], outside=outside)}
    for potential in ("x**2 / 2 + field(t) * x", lambda x, t, field: x**2 / 2 + field(t) * x):
        solution = solve(oscillator(potential, tables=tables), **OUTPUTS)
        assert solution.assured == assured
        if not assured and isinstance(potential, str):
            assert "a table named field that ends at 1 is read at" in " ".join(solution.warnings)
        if assured:
            assert_forced(solution, lambda t: t / 2 if t < 1 else 0.5 * (outside == "hold"), [1])


READINGS = {
    "pieces(c, t / final_time)": lambda t: C[min(int(5 * t / END), 4)],
    "spline(c, t / final_time)": CubicSpline(np.linspace(0, END, 5), C),
    "c[2] * t": lambda t: C[2] * t,
}


@pytest.mark.parametrize("basis", ["modes", "splines"])
@pytest.mark.parametrize("reading", READINGS)
def test_an_array_drives_the_oscillator(reading, basis):
    problem = oscillator(f"x**2 / 2 + x * {reading}", parameters={"c": C})
    knots = np.linspace(0, END, 21)
    assert_forced(solve(problem, **OUTPUTS, basis=basis), READINGS[reading], knots)


@pytest.mark.parametrize(
    ("function", "force"),
    [
        (lambda c, t: c[(5 * t / END).astype(int)], READINGS["pieces(c, t / final_time)"]),
        (
            lambda c, t: jnp.cos(c[1:])[(4 * t / END).astype(int)],
            lambda t: np.cos(C[1 + int(4 * t / END)]),
        ),
        (
            lambda c, t: jnp.interp(t, jnp.linspace(0, END, 5), c),
            lambda t: np.interp(t, np.linspace(0, END, 5), C),
        ),
        (
            lambda c, t: sum(c[n] * jnp.sin(n * t) for n in range(5)),
            lambda t: C @ np.sin(np.arange(5) * t),
        ),
    ],
)
def test_a_function_may_index_an_array(function, force):
    problem = oscillator(lambda x, t, c: x**2 / 2 + x * function(c, t), parameters={"c": C})
    assert_forced(solve(problem, **OUTPUTS), force, np.linspace(0, END, 21))


@pytest.mark.parametrize("count", [1, 2, 3, 4, 63, 64, 65, 300])
def test_a_spline_is_scipys_however_it_is_read(count):
    entries, s = np.random.default_rng(count).standard_normal(count), np.linspace(0, 1, 997)
    expected = CubicSpline(np.linspace(0, 1, count), entries)(s) if count > 1 else entries[0]
    formula, values = Expression("spline(c, x)", ["c", "x"]), {"c": Entries(entries)}
    assert abs(formula.sample(values, s) - expected).max() < 1e-12


def test_random_numbers_are_frozen():
    """These are the first numbers of NumPy's `RandomState(0)`."""
    drawn = Expression("pieces(random(3, 0), x)", ["x"]).sample({}, np.array([0.1, 0.5, 0.9]))
    assert drawn == pytest.approx([1.76405235, 0.40015721, 0.97873798], abs=1e-8)


@pytest.mark.parametrize(
    ("array", "parameters"), [("random(6, seed)", {}), ("c", {"c": "random(6, seed)"})]
)
def test_a_sweep_over_seeds_is_an_ensemble(array, parameters, tmp_path):
    potential = f"x**2 / 2 + a * x * spline({array}, t / final_time)"
    problem = oscillator(potential, parameters={"seed": 0, "a": 1} | parameters)
    over = {"seed": [1, 2], "a": [0.3, 0.6]}
    results = solve_many(problem, over, **OUTPUTS, out=tmp_path)
    for row in results:
        entries = row["a"] * np.random.RandomState(row["seed"]).standard_normal(6)
        assert_forced(row, CubicSpline(np.linspace(0, END, 6), entries), np.linspace(0, END, 6))
    assert jaxschro.load(tmp_path).table("csv") == results.table("csv")
    settings = {"cells": 48, "steps": 64, "degree": 3, "estimate": "none"}
    settings |= {"observables": {"place": "x"}}
    kernels.forget()
    uniform = sweep(problem, over, **settings, solver="parallel")
    assert kernels._slot.cache_info().misses == 1
    assert uniform["place"] == pytest.approx(results["place"], abs=5e-3)
    on_host = sweep(problem, over, **settings, solver="host")
    assert uniform["place"] == pytest.approx(on_host["place"], abs=1e-12)


def test_other_entries_make_other_rows(tmp_path):
    places = [
        solve(oscillator("x**2 / 2 + x * c[0]", parameters={"c": c}), **OUTPUTS, out=tmp_path)[
            "place"
        ]
        for c in ([0.1], [0.2])
    ]
    assert places == pytest.approx(np.array([0.1, 0.2]) * (np.cos(END) - 1), abs=1e-5)


def test_an_array_that_is_read_past_its_end_is_not_assured():
    solution = solve(oscillator("x**2 / 2 + x * pieces(c, t)", parameters={"c": C}), tolerance=1e-3)
    assert not solution.assured and "clip(s, 0, 1)" in " ".join(solution.warnings)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("reading", ["pieces", "spline"])
def test_the_gradient_over_an_array_is_that_of_finite_differences(reading):
    problem = oscillator(f"x**2 / 2 + x * {reading}(c, t / final_time)", parameters={"c": C})

    def right(c):
        return evolve(problem, {"c": c}, degree=2, cells=30, steps=20).mass(0, 9)

    def on_host(c):
        changed = oscillator(problem.potential, parameters={"c": c})
        return solve(changed, degree=2, cells=30, steps=20, estimate="none").mass(0, 9)

    steps = 1e-5 * np.eye(len(C))
    differences = [(on_host(C + step) - on_host(C - step)) / 2e-5 for step in steps]
    assert jax.jit(jax.grad(right))(np.array(C)) == pytest.approx(differences, abs=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_gradient_over_400_phases_of_a_shaken_lattice():
    """The values are from independent splitting."""
    c = np.cos(2 * np.arange(400) * 7.6 / 400)
    potential = "-2.5 * cos(x + pieces(c, t / final_time))"
    problem = Problem(
        (0, "2 * pi"),
        7.6,
        alpha=1,
        potential=potential,
        initial="(2 * pi)**-0.5",
        boundary="periodic",
        parameters={"c": c},
    )
    x = 2 * np.pi * np.arange(64) / 64

    def population(c):
        u = evolve(problem, {"c": c}, degree=5, cells=32, steps=800, order=4).u(x)
        return 2 * np.pi * abs((u * np.exp(-2j * x)).mean()) ** 2

    value, slopes = jax.jit(jax.value_and_grad(population))(c)
    assert (value, slopes[100]) == pytest.approx((0.293726, 0.010074), abs=1e-6)
    checked = solve(problem, tolerance=1e-6, overlaps={"second": "exp(2j * x) / sqrt(2 * pi)"})
    assert checked.assured and checked["population_second"] == pytest.approx(0.293726, abs=2e-6)


@pytest.mark.parametrize("start", ["earlier", "other problem"])
def test_a_quench_keeps_its_bound_and_its_autocorrelation(start):
    data = {"potential": "where(t < 0, x**2, (x - 1)**2) / 2", "initial": "eigenstate(0, -1)"}
    if start == "other problem":
        state = jaxschro.eigenstates(oscillator("x**2 / 2"), 1).state(0)
        data = {"potential": "(x - 1)**2 / 2", "initial": state}
    problem = Problem((-9, 9), 1, eps=1, **data)
    solution = solve(problem, tolerance=1e-7, overlaps={"auto": "initial"}, times=[0.5, 1])
    t, found = solution.observables["t"], solution.observables
    exact = np.exp(-0.5j * t + (np.exp(-1j * t) - 1) / 2)
    assert solution.assured and (abs(found["auto"] - exact) <= found["auto_bound"]).all()
    assert solution["population_auto"] == pytest.approx(0.631475, abs=1e-6)


def test_initial_is_normalised_and_has_its_phase():
    problem = Problem(
        (-9, 9),
        np.pi,
        eps=0.5,
        potential="x**2 / 2",
        amplitude="3 * exp(-x**2)",
        phase="k * x",
        normalize=True,
        parameters={"k": 1},
    )
    results = solve_many(problem, {"k": [0.5, 1]}, tolerance=1e-6, overlaps={"auto": "initial"})
    exact = np.array([[1, -1j * np.exp(-2 * k**2)] for k in (0.5, 1)])
    assert (abs(results.observables["auto"] - exact) <= results.observables["auto_bound"]).all()


def test_initial_is_the_whole_state_on_coupled_surfaces():
    matrix = [["x**2 / 2", 0.3], [0.3, "x**2 / 2"]]
    problem = oscillator(matrix, initial=[f"3 * {GROUND}", f"4j * {GROUND}"], normalize=True)
    found = solve(problem, tolerance=1e-6, overlaps={"auto": "initial"}).observables
    exact = np.exp(-0.5j * found["t"]) * np.cos(0.3 * found["t"])
    assert (abs(found["auto"] - exact) <= found["auto_bound"]).all()
    assert found["auto_bound"].max() < 1e-5


def test_overlaps_with_the_ground_state_during_a_ramp_and_at_its_end():
    problem = oscillator("(x - t / final_time)**2 / 2")
    overlaps = {"now": "eigenstate(0, t)", "last": "eigenstate(0, final_time)"}
    results = solve_many(
        problem, {"final_time": [2, 5]}, tolerance=1e-6, overlaps=overlaps, times=[1, "final_time"]
    )
    for row, end in zip(results, (2, 5), strict=True):
        found = row.observables
        exact = np.exp(-((np.sin(found["t"] / 2) * 2 / end) ** 2) / 4)
        assert (abs(abs(found["now"]) - exact) <= found["now_bound"]).all()
        assert abs(abs(found["last"][-1]) - exact[-1]) <= found["last_bound"][-1] < 1e-5


def test_names_that_users_had_first_keep_their_meaning():
    problem = oscillator(
        lambda x, spline, final_time=0.5: spline * final_time * x**2,
        initial=f"initial * {GROUND}",
        parameters={"initial": 1, "spline": 1},
    )
    solution = solve(problem, tolerance=1e-6)

    def exact(x, t):
        return np.pi**-0.25 * np.exp(-(x**2) / 2 - 0.5j * t)

    assert true_error(solution, exact) <= solution.bound


TABLE = {"tables": {"f": ([0, 1], [0, 1])}}


@pytest.mark.parametrize(
    ("potential", "more", "cause"),
    [
        ("dipol(x)", {"tables": {"dipole": ([0, 1], [0, 1])}}, "Did you mean 'dipole'"),
        ("f", TABLE, r"write f\(\.\.\.\)"),
        ("f(x, t)", TABLE, "takes 1 argument"),
        ("f(1j * x)", TABLE, "complex"),
        ("x", {"tables": {"f": ([0, 1, 2], [0, 1])}}, "tables.f: .*equal length"),
        ("x", {"tables": {"f": 3}}, "tables.f: expected a file"),
        ("x", {"tables": {"sin": ([0, 1], [0, 1])}}, "tables.sin: this name is taken"),
        ("x", {"tables": {"f": "absent.csv"}}, "tables.f: .*absent.csv"),
        ("c * x", {"parameters": {"c": C}}, "c is an array, but a number is needed"),
        ("c", {"parameters": {"c": C}}, "c is an array"),
        ("pieces(2 * c, t)", {"parameters": {"c": C}}, "c is an array"),
        ("pieces(c, t)", {"parameters": {"c": 1}}, "only an array can be read"),
        ("c[5]", {"parameters": {"c": C}}, "index 5 lies past"),
        ("x", {"parameters": {"c": C, "d": "2 * c"}}, "parameters.d: c is an array"),
        ("x", {"parameters": {"c": C}, "absorber": "c"}, "absorber: c is an array"),
        ("x", {"parameters": {"c": [[1, 2], [3, 4]]}}, "parameters.c: .*flat list"),
        ("x", {"parameters": {"c": [1, "a"]}}, "parameters.c: .*real numbers"),
        ("x", {"parameters": {"c": np.zeros(5001)}}, "1 to 5,000 entries"),
        ("spline(random(1e9, 0), t)", {}, "1 to 5,000 entries"),
        ("spline(random(5, 0.5), t)", {}, "whole seed"),
        ("spline(random(5, t), t)", {}, "cannot depend on x or t"),
        ("c", {"parameters": {"c": "2 * x"}}, "parameters.c: .*cannot depend on x"),
        ("initial", {}, "in overlaps"),
        ("x", {"initial": "eigenstate(0, x)"}, "takes a time"),
    ],
)
def test_bad_input_names_its_cause(potential, more, cause):
    with pytest.raises(InputError, match=cause):
        oscillator(potential, **more)


@pytest.mark.parametrize(
    ("over", "cause"),
    [({"seed": [0, -1]}, "whole seed"), ({"c": [1, 2]}, "sweep.c: it is an array of 5")],
)
def test_bad_rows_are_refused_before_any_is_solved(over, cause):
    problem = oscillator("c[0] * spline(random(4, seed), t / 3)", parameters={"c": C, "seed": 0})
    with pytest.raises(InputError, match=cause):
        solve_many(problem, over, tolerance=1e-3)


def test_coupled_surfaces_take_tables_and_arrays():
    """Equal wells turn into each other by the integral of the coupling."""
    coupling = "half(t) * pieces(random(3, seed), t / final_time)"
    more = {"parameters": {"seed": 0}, "tables": {"half": ([0, END], [0.5, 0.5])}}
    matrix = [["x**2 / 2", coupling], [coupling, "x**2 / 2"]]
    problem = oscillator(matrix, initial=[GROUND, 0], **more)
    results = solve_many(problem, {"seed": [1, 2]}, tolerance=1e-5)
    angles = [np.random.RandomState(seed).standard_normal(3).sum() / 2 for seed in (1, 2)]
    assert (abs(results["surface_1"] - np.sin(angles) ** 2) <= results["surface_1_bound"]).all()
    assert (abs(results["adiabatic_0"] - 0.5) <= results["adiabatic_0_bound"]).all()


@pytest.mark.parametrize(("end", "warns"), [(2, True), (14, False)])
def test_a_small_yield_that_is_still_on_its_way_draws_a_warning(end, warns):
    pulse = "0.005 * where(t < 1, sin(pi * t)**2, 0) * cos(2 * t)"
    matrix = [["4 * x**2", pulse], [pulse, "4 - 2 * x"]]
    problem = Problem(
        (-3, 9), end, eps=1, potential=matrix, initial=["eigenstate(0)", 0], absorber=[0, 5]
    )
    solution = solve(problem, tolerance=1e-4)
    assert solution["surface_1"] + solution["absorbed_right_1"] < 1e-5
    assert any(text.startswith("unabsorbed") for text in solution.warnings) == warns


def test_replacing_the_tables_of_coupled_surfaces_reaches_their_entries():
    matrix = [["x**2 / 2", "f(t)"], ["f(t)", "x**2 / 2"]]
    first = oscillator(matrix, initial=[GROUND, 0], tables={"f": ([0, END], [0.1, 0.1])})
    second = replace(first, tables={"f": ([0, END], [0.2, 0.2])})
    assert solve(second, tolerance=1e-5)["surface_1"] == pytest.approx(np.sin(0.6) ** 2, abs=1e-4)


def test_stored_rows_do_not_share_the_initial_value_of_other_rows(tmp_path):
    problem = oscillator(
        "x**2 / 2", initial="pi**-0.25 * exp(-(x - a)**2 / 2)", parameters={"a": 2}
    )
    settings = {"cells": 96, "steps": 200, "degree": 4, "order": 4, "solver": "host"}
    settings |= {"overlaps": {"auto": "initial"}, "out": tmp_path}
    sweep(problem, {"a": [2], "final_time": [3]}, **settings)
    found = sweep(problem, {"a": [2, 3], "final_time": [2, 3]}, **settings)
    exact = np.exp(-(found["a"] ** 2) * (1 - np.cos(found["final_time"])))
    assert (abs(found["population_auto"] - exact) <= found["population_auto_bound"]).all()


@pytest.mark.parametrize(
    ("potential", "outputs", "over", "cause"),
    [
        ("x * c[2]", {}, {"n": [2, 3]}, "index 2 lies past an array of 2"),
        ("x * random(n, 0)[2]", {}, {"n": [3, 2]}, "index 2 lies past an array of 2"),
        (lambda x, c: x * jnp.mean(c), {}, {"n": [3, 6]}, "3 entries, but a row gives it 6"),
        ("x", {"observables": {"a": "x * c[2]"}}, {"n": [2]}, "index 2 lies past"),
        ("x", {"overlaps": {"a": "random(1, n)[0]"}}, {"n": [1, 0.5]}, "whole"),
        ("x * c[0]", {}, {"c": ["random(3, 1)"]}, "an array cannot be swept"),
    ],
)
def test_every_rows_array_must_suit_its_readers(potential, outputs, over, cause):
    problem = oscillator(potential, parameters={"c": "random(n, 0)", "n": 3})
    with pytest.raises(InputError, match=cause):
        solve_many(problem, over, tolerance=1e-3, **outputs)


def test_arrays_of_different_lengths_run_side_by_side():
    problem = oscillator("x**2 / 2 + x * spline(random(n, 1), t / 3)", parameters={"n": 3})
    settings = {"cells": 48, "steps": 64, "degree": 3, "estimate": "none"}
    found = sweep(problem, {"n": [3, 5]}, **settings, observables={"p": "x"}, solver="parallel")
    for n, place in zip((3, 5), found["p"], strict=True):
        knots = np.linspace(0, END, n)
        force = CubicSpline(knots, np.random.RandomState(1).standard_normal(n))
        assert place == pytest.approx(displacement(force, knots).real, abs=0.01)


@pytest.mark.parametrize("reading", ["pieces(c, t / final_time)", "f(t / final_time)"])
def test_a_pulse_that_is_stretched_with_the_final_time_is_assured_in_one_basis(reading):
    problem = oscillator(f"x**2 / 2 + x * {reading}", parameters={"c": C}, **TABLE)
    results = solve_many(problem, {"final_time": [END, 4]}, **OUTPUTS, basis="modes")
    assert results["assured"].all()
    force = READINGS.get(reading, lambda t: t / END)
    assert_forced(results[0], force, np.linspace(0, END, 6))


@pytest.mark.parametrize("state", ["eigenstate(0, f(7))", "eigenstate(f(7))"])
def test_an_eigenstate_that_is_named_past_a_tables_end_is_unknown(state):
    solution = solve(oscillator("x**2 / 2 + t", **TABLE), tolerance=1e-3, overlaps={"a": state})
    assert np.isnan(solution.observables["a"]).all() and "eigenstate" in solution.warnings[0]


@pytest.mark.parametrize("state", ["initial", "eigenstate(0, t)"])
def test_the_rounding_of_a_fast_phase_beside_a_state_is_in_the_bar(state):
    rate, t = 1e13 + 1, 0.7
    overlaps = {"a": f"{state} * exp(1j * {rate} * t)"}
    found = solve(oscillator("x**2 / 2"), tolerance=1e-7, overlaps=overlaps, times=[t]).observables
    lost = float(Fraction(rate) * Fraction(t) - Fraction(rate * t))
    exact = np.exp(-1j * rate * t) * np.exp(-1j * (lost + t / 2))
    place = list(found["t"]).index(t)
    assert abs(found["a"][place] - exact) <= found["a_bound"][place]


@pytest.mark.parametrize("n", [-1, 2, 0.5, "0"])
def test_a_state_that_is_not_there(n):
    with pytest.raises(InputError, match="there is no state"):
        jaxschro.eigenstates(oscillator("x**2 / 2"), 2).state(n)


@pytest.mark.usefixtures("x64")
def test_evolve_takes_the_problems_own_values_but_no_other_final_time():
    problem, method = oscillator("x**2 / 2"), {"degree": 2, "cells": 60, "steps": 4}
    assert evolve(problem, problem.values, **method).mass(0, 9) == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(InputError, match="final_time fixes the steps"):
        evolve(problem, {"final_time": 1.0}, **method)


@pytest.mark.parametrize("mark", [",", ";", "\t"])
def test_columns_may_be_chosen_by_their_headings(mark, tmp_path):
    text = "A pulse\nenvelope,phase,t (fs)\n5,0,1\n7,0,2\n"
    (file := tmp_path / "pulse.csv").write_text(text.replace(",", mark))
    table = jaxschro.Tabulated.read(file, columns=["t (fs)", "envelope"])
    assert (table.x.tolist(), table.values.tolist()) == ([1, 2], [5, 7])
    with pytest.raises(InputError, match="no header with each of"):
        jaxschro.Tabulated.read(file, columns=["t", "envelope"])
