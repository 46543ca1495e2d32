"""Error bars, rounding, absorbers and `evolve`, on inputs that are easy to get wrong."""

import warnings
from fractions import Fraction

import jax
import numpy as np
import oracles
import pytest
from helpers import SHAPE, read_csv, true_error, well
from scipy import special
from scipy.integrate import quad

import jaxschro
from jaxschro import Problem, evolve, solve, sweep


def codes(run):
    return {warning.partition(":")[0] for warning in run.warnings}


def coherent(eps, end, **more):
    amplitude = "(pi * eps)**-0.25 * exp(-x**2 / (2 * eps))"
    return Problem((-3, 3), end, eps=eps, potential="x**2 / 2", amplitude=amplitude, phase="x", **more)  # fmt: skip


def test_a_fast_observable_and_a_fast_overlap_are_resolved():
    eps = 1e-6
    run = solve(
        coherent(eps, 1),
        tolerance=1e-5,
        observables={"fast": "cos(x / eps)", "slow": "cos(x / sqrt(eps))"},
        overlaps={"plane": "exp(1j * x / eps)"},
    )
    seen = run.observables
    exact = {
        "fast": [0, 0],
        "slow": np.exp(-0.25) * np.cos(np.sin(seen["t"]) / np.sqrt(eps)),
        "plane": [(4 * np.pi * eps) ** 0.25, 0],
    }
    for name, values in exact.items():
        assert (abs(seen[name] - values) <= seen[f"{name}_bound"]).all(), name
        assert seen[f"{name}_bound"].max() < 1e-4


def test_an_observable_too_fast_for_any_quadrature_has_a_bar_that_says_so():
    run = solve(well(), tolerance=1e-6, observables={"fast": "cos(1e9 * x)"})
    assert abs(run["fast"]) <= run["fast_bound"]


def test_an_observable_may_jump_at_a_place_that_moves():
    run = solve(coherent(0.1, 1), tolerance=1e-5, observables={"ahead": "x > t"})
    assert (
        abs(run["ahead"] - special.erfc((1 - np.sin(1)) / np.sqrt(0.1)) / 2) <= run["ahead_bound"]
    )


def test_a_fast_initial_value_is_normalised():
    problem = Problem((-5, 5), 1e-9, eps=1, initial="exp(-x**2) * cos(20000 * x)", normalize=True)
    run = solve(problem, degree=5, cells=200_000, steps=1, estimate="none")
    assert run.u(0, 0) == pytest.approx((8 / np.pi) ** 0.25, rel=1e-3)


def test_what_is_taken_with_a_solution_that_is_not_assured_has_no_bar():
    doubtful, good = solve(well(), **SHAPE, steps=2, estimate="none"), solve(well(), tolerance=1e-6)
    run = solve(well(), tolerance=1e-6, overlaps={"doubtful": doubtful, "good": good})
    assert np.isnan(run.observables["doubtful_bound"]).all() and codes(run) == {"bar"}
    assert run.assured and run["population_doubtful_bound"] is None
    assert (
        abs(run.observables["good"][-1] - np.sqrt(np.pi / 12)) <= run.observables["good_bound"][-1]
    )


def test_regions_wrap_around_a_ring(x64):
    problem = Problem(
        (0, 2 * np.pi), 0.1, eps=1, initial="exp(3 * cos(x))", normalize=True, boundary="periodic"
    )
    regions = {"near": [-1, 1], "again": ["4 * pi - 1", "4 * pi + 1"], "all": [-1, 20]}
    run, n = solve(problem, tolerance=1e-7, regions=regions), np.arange(-30, 31)
    modes = special.iv(n, 3) * np.exp(-0.05j * n**2) / np.sqrt(2 * np.pi * special.i0(6))
    exact = quad(lambda x: abs(modes @ np.exp(1j * n * x)) ** 2, -1, 1)[0]
    assert exact == pytest.approx(0.9742, abs=1e-4)
    assert [run[f"mass_{name}"] for name in regions] == pytest.approx([exact, exact, 1], abs=2e-7)
    assert run.mass(left=np.pi) == pytest.approx(0.5, abs=2e-7)
    assert evolve(problem, cells=64, steps=40).mass(-1, 1) == pytest.approx(exact, abs=1e-4)


def test_a_moving_window_on_a_ring_wraps_too():
    run = solve(coherent(1e-4, 1, boundary="periodic"), tolerance=1e-4, basis="splines")
    assert run["frame"] == "moving" and run.mass(6, 8) == pytest.approx(1, abs=1e-3)
    assert run.u(np.sin(1) + 6) == pytest.approx(run.u(np.sin(1)), abs=1e-6)


def turned(energy, t):
    """`exp(-i energy t)` for exact fractions."""
    turn = 2 * Fraction("3.141592653589793238462643383279502884197")
    return np.exp(-1j * float(energy * Fraction(t) % turn))


@pytest.mark.parametrize(("offset", "eps"), [(1, 1e-8), (1e10, 1), (-3e7, 0.01)])
@pytest.mark.parametrize(
    "method",
    [{"tolerance": 1e-3}, {"degree": 5, "cells": 200, "steps": 16, "order": 6, "energy_shift": "auto"}],
)  # fmt: skip
def test_the_rounding_of_a_large_energy_is_charged(offset, eps, method):
    amplitude = "(pi * eps)**-0.25 * exp(-x**2 / (2 * eps))"
    domain = "-8 * sqrt(eps)", "8 * sqrt(eps)"
    problem = Problem(domain, 10.3, eps=eps, potential=f"{offset} + x**2 / 2", amplitude=amplitude)
    run, energy = solve(problem, **method), Fraction(offset) / Fraction(eps) + Fraction(1, 2)

    def exact(x, t):
        return (np.pi * eps) ** -0.25 * np.exp(-(x**2) / (2 * eps)) * turned(energy, t)

    assert run.assured and true_error(run, exact) <= run.bound <= 1e-3


def test_a_tolerance_below_that_rounding_names_one_that_is_reached():
    problem = Problem((-8, 8), 10.3, eps=1, potential="1e10 + x**2 / 2", initial="exp(-x**2 / 2)")
    with pytest.warns(RuntimeWarning, match="rounding of the potential"):
        status = solve(problem, tolerance=1e-7).status
    assert solve(problem, tolerance=float(status.split("about ")[1].split()[0])).assured


def test_the_leak_follows_the_momenta_that_arrive():
    """A pulse slows the packet from 4 to 1. What comes back moves left, far from the layers."""
    problem = Problem(
        (-36, 36),
        40,
        eps=1,
        potential="4.2 * x * exp(-((t - 2) / 0.4)**2)",
        initial="exp(-x**2 / 32 + 4j * x)",
        normalize=True,
        absorber=8,
    )
    run, x = solve(problem, tolerance=1e-2), np.linspace(-36, 36, 2048)
    spectrum = abs(np.fft.fft(run.u(x), norm="ortho")) ** 2 * (x[1] - x[0])
    returned = np.sqrt(spectrum[np.fft.fftfreq(x.size) < 0].sum())
    assert returned == pytest.approx(0.12, rel=0.25) and "absorber" in codes(run)
    assert run["absorber_leak"] == pytest.approx(returned, rel=0.5)


def test_mass_on_its_way_out_draws_a_warning_and_bound_mass_does_not():
    def solved(end, **data):
        return solve(Problem((-25, 25), end, eps=1, normalize=True, absorber=10, **data), tolerance=1e-3)  # fmt: skip

    early, late = (solved(end, initial="exp(-x**2 / 8 + 4j * x)") for end in (4, 10))
    assert codes(early) == {"unabsorbed"} and not late.warnings
    for run in (early, late):
        total = run["absorbed_left"] + run["absorbed_right"] + run["unabsorbed"]
        assert total == pytest.approx(1, abs=2e-3) and run["unabsorbed"] == pytest.approx(
            run.mass()
        )
    trapped = solved(4, potential="-sech(x)**2", initial="sech(x)")
    assert trapped["unabsorbed"] == pytest.approx(1, abs=2e-3) and not trapped.warnings


@pytest.mark.parametrize("basis", ["splines", "modes"])
def test_mass_that_leaks_from_a_well_draws_a_warning_and_mass_that_cannot_does_not(basis):
    """The peak lies between two barriers that are higher than its energy."""
    potential = "height * (exp(-((x - 3) / width)**2) + exp(-((x + 3) / width)**2))"
    problem = Problem(
        (-20, 20), 6, eps=1, potential=potential, absorber=8,
        initial="exp(-x**2)", normalize=True, parameters={"height": 3, "width": 0.4},
    )  # fmt: skip
    over = {"height": [3, 40], "width": [0.4, 1], "together": ["height", "width"]}
    leaking, held = jaxschro.solve_many(problem, over, tolerance=1e-3, basis=basis)
    assert leaking.mass(-2.5, 2.5) > 0.5 and "unabsorbed" in codes(leaking)
    assert held.mass(-3, 3) > 0.9999 and "unabsorbed" not in codes(held)


def test_every_mass_has_a_column_for_its_bar_unless_the_name_is_taken():
    problem = Problem((-9, 9), 1, eps=1, initial="exp(-x**2)", normalize=True, absorber=3)
    regions = {"a_bound": [0, 9], "a": [-9, 9], "b": [0, 9]}
    (row,) = jaxschro.solve_many(problem, {"tolerance": [1e-4]}, regions=regions).rows
    assert row["mass_a_bound"] == row["mass_b"] > 0.4
    for name in ("mass_b", "absorbed_left", "absorbed_right", "unabsorbed"):
        expected = 2 * row[name] ** 0.5 * row["bound"] + row["bound"] ** 2
        assert row[f"{name}_bound"] == pytest.approx(expected)


def test_a_users_own_unabsorbed_keeps_its_name():
    packet = {"eps": 1, "initial": "exp(-x**2 + 4j * x)", "absorber": 4}
    problem = Problem((-9, 9), 0.1, **packet, potential="unabsorbed", parameters={"unabsorbed": 0})
    results = sweep(problem, {"unabsorbed": [5, 7]}, **SHAPE, steps=10)
    assert list(results["unabsorbed"]) == [5, 7] and results[1]["unabsorbed"] == 7
    run = solve(Problem((-9, 9), 0.1, **packet), **SHAPE, steps=10, observables={"unabsorbed": "2"})
    assert run["unabsorbed"] == pytest.approx(2 * run["method_unabsorbed"])


def barrier(potential, **parameters):
    amplitude = "exp(-(x + 2)**2)"
    return Problem((-7, 7), 3, eps=0.2, potential=potential, amplitude=amplitude, phase="x", parameters=parameters)  # fmt: skip


def test_evolve_takes_the_jumps_that_solve_takes(x64):
    problem = barrier("where(abs(x) < 0.213, height, 0) * (1 + (t > 1.234) / 9)", height=0.5)
    method = {"degree": 3, "cells": 150, "steps": 60, "order": 4}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        end = jax.jit(lambda height: evolve(problem, {"height": height}, **method))(0.5)
    x = np.linspace(-3, 3, 7)
    assert end.u(x) == pytest.approx(solve(problem, **method).u(x), abs=1e-10)


@pytest.mark.parametrize("values", [{"width": 0.2, "height": 1}, {"width": 0.2, "height": 0}])
def test_evolve_warns_of_jumps_that_change_with_a_traced_value(values, x64):
    problem, name = barrier("height * (abs(x) < width)", **values), "width" if values["height"] else "height"  # fmt: skip
    with pytest.warns(RuntimeWarning, match=f"change with {name}"):
        jax.eval_shape(
            lambda value: evolve(problem, {name: value}, cells=64, steps=8, order=4), 0.3
        )


def test_a_solution_has_every_column_of_its_row():
    problem = well(potential="w * x**2", parameters={"w": 1})
    output = {"regions": {"left": [-3, 0]}, "observables": {"position": "x"}}
    results = sweep(problem, {"w": [1, 2], "steps": [10, 20]}, **SHAPE, **output)
    assert {name: results[3][name] for name in results.columns} == results.rows[3]
    assert results[3]["status"] == "ok"
    # One is summed with the other rows, and the other alone.
    assert results[3]["mass_left"] == pytest.approx(results[3].mass(-3, 0), rel=1e-14, abs=0)
    with pytest.raises(KeyError, match="mass_left"):
        results[3]["mass_lefft"]


def test_the_shipped_electron_meets_the_closed_form():
    results = jaxschro.run("electron-barrier", "energy_eV=[0.4, 1.6]")
    for run, energy in zip(results, (0.4, 1.6), strict=True):
        per_ev = 2 * 9.1093837e-31 * 1.602176634e-19 / 1.054571817e-34**2 * 1e-18  # k² in nm⁻²
        k, spacing = np.linspace(-1.5, 1.5, 2000, retstep=True)
        weights = spacing * np.sqrt(8 / np.pi) * np.exp(-8 * k**2)
        passed = weights @ oracles.transmission(k + np.sqrt(per_ev * energy), 1, per_ev / 2, 0.5)
        assert run.assured and not run.warnings and run["unabsorbed"] < 1e-3
        assert [run["absorbed_left"], run["absorbed_right"]] == pytest.approx(
            [1 - passed, passed], abs=2e-3
        )
    assert results["absorbed_left"][0] == pytest.approx(0.928, abs=2e-3)


def test_the_shipped_double_well_tunnels_at_its_splitting():
    (run,), x = jaxschro.run("double-well"), np.linspace(-3, 3, 402)[1:-1]
    n = np.arange(1, 401)
    sines = np.sqrt(2 / 401) * np.sin(np.pi * np.outer(n, n) / 401)
    kinetic = sines * (0.25 * np.pi * n / 6) ** 2 / 2 @ sines
    levels, states = np.linalg.eigh(kinetic + np.diag((x**2 - 1) ** 2))
    swing = abs(states[:, 0] * x @ states[:, 1])
    seen = run.observables
    exact = -swing * np.cos((levels[1] - levels[0]) * seen["t"] / 0.25)
    assert (abs(seen["position"] - exact) <= seen["position_bound"]).all() and exact.max() > 0.9
    assert run.mass() == pytest.approx(1, abs=2e-6) and seen["right"].max() > 0.99


@pytest.mark.parametrize("basis", ["splines", "modes"])
def test_the_shipped_driven_well_absorbs_at_its_resonance(basis):
    """Morse's levels put the first transition at 2.2. Only time steps keep the mass to rounding."""
    results = jaxschro.run("driven-well", "omega=[1.7, 2.2]", f"basis='{basis}'")
    populations = [results[f"population_{name}"] for name in ("ground", "first", "second")]
    assert (sum(populations) <= 1 + 1e-6).all()
    assert (results["mass_drift"] < (1e-10 if basis == "splines" else results["bound"])).all()
    assert populations[0][0] > 0.9 and populations[1][1] > 0.5
    x = np.linspace(-3.5, 14, 257)

    def g(x, t):
        return (
            12 * (1 - np.exp(-x / 2)) ** 2 + x * np.sin(np.pi * t / 40) ** 2 * np.sin(2.2 * t) / 4
        )

    def ground(x):
        depth = np.sqrt(24) * 2
        z = 2 * depth * np.exp(-x / 2)
        return z ** (depth - 0.5) * np.exp(-z / 2) / np.sqrt(2 * special.gamma(2 * depth - 1))

    end = oracles.splitting((-3.5, 14), 0.5, g, ground, 40, 256, 8000)
    assert populations[0][1] == pytest.approx(abs(np.trapezoid(ground(x) * end, x)) ** 2, abs=1e-3)


def test_the_shipped_tunnelling_meets_the_closed_form():
    results = jaxschro.run("tunnelling", "eps=0.1", "height=[0.3, 0.9]", solver="host")
    p, spacing = np.linspace(0.4, 1.6, 2000, retstep=True)
    weights = spacing * np.exp(-((p - 1) ** 2) / 0.02) / np.sqrt(0.02 * np.pi)
    passed = [weights @ oracles.transmission(p, 0.1, height, 0.2) for height in (0.3, 0.9)]
    assert results["mass_transmitted"] == pytest.approx(passed, abs=3e-3)
    assert results["mass_transmitted"] + results["mass_reflected"] == pytest.approx(
        [1, 1], abs=3e-3
    )


def test_a_moving_window_does_not_hide_what_lies_outside_it():
    x, packet = np.linspace(-2, 2, 9), {"amplitude": "exp(-x**2 / (2 * eps))", "phase": "x"}
    table = jaxschro.Tabulated(x, x**2 / 2, "cubic")
    run = solve(
        Problem((-3, 3), 1, eps=1e-4, potential=lambda x: table(x), **packet), tolerance=1e-4
    )
    assert run["frame"] == "moving" and not run.assured and "ends at" in run.warnings[0]
    gain = Problem((-3, 3), 1, eps=1e-4, potential="1j * (abs(x + 2) < 1e-5)", **packet)
    assert "positive imaginary part" in solve(gain, tolerance=1e-4).status


@pytest.mark.parametrize("name", ["row", "mean_energy", "s_bound", "mass_left_bound"])
def test_a_swept_name_is_not_overwritten_by_an_answer(name, tmp_path):
    problem = well(potential=f"{name} * x**2", parameters={name: 1})
    output = {"regions": {"left": [-3, 0]}, "observables": {"s": "x"}}
    results = sweep(problem, {name: [5, 7]}, **SHAPE, steps=10, **output, out=tmp_path)
    assert list(results[results.columns[0]]) == [5, 7]
    last = read_csv(tmp_path / "observables.csv")[-1]
    assert list(last.values())[:2] == ["2", "7"] and float(last["s_bound"]) == results[1]["s_bound"]


def test_an_earlier_solution_repeats_around_its_ring():
    ring = {"eps": 1, "normalize": True, "boundary": "periodic"}
    first = solve(Problem((0, 2 * np.pi), 0.1, initial="exp(3 * cos(x))", **ring), tolerance=1e-6)
    second = solve(
        Problem((-np.pi, np.pi), 0.1, initial=first, **ring), tolerance=1e-4, overlaps={"a": first}
    )
    n = np.arange(-30, 31)
    exact = special.iv(n, 3) ** 2 @ np.exp(-0.05j * n**2) / special.i0(6)
    assert abs(second.observables["a"][-1] - exact) <= second.observables["a_bound"][-1] < 2e-4


def test_a_window_at_rest_on_a_ring_is_stored_as_a_window(tmp_path):
    packet = {"potential": "x**2 / 2", "initial": "exp(-x**2 / (2 * eps))", "normalize": True}
    problem = Problem((-4, 4), 0.5, eps=1e-3, **packet, boundary="periodic")
    solve(problem, tolerance=1e-4, frame="moving", out=tmp_path)
    x = np.linspace(-4, 4, 4001)
    assert np.trapezoid(jaxschro.load(tmp_path)[0].density(x, 0), x) == pytest.approx(1, abs=1e-3)


def test_a_step_of_an_eigenstate_has_a_bar_that_holds():
    problem = Problem((-12, 12), 1e-3, eps=1, potential="x**2 / 2", initial="exp(-2 * (x - 8)**2)")
    seen = solve(problem, tolerance=1e-6, overlaps={"a": "eigenstate(0) > 0"}).observables
    assert abs(seen["a"][0] - np.sqrt(np.pi / 2)) <= seen["a_bound"][0]


@pytest.mark.parametrize(
    ("domain", "data"),
    [
        ((-5, 5), {"eps": 1e-6, "potential": "0.1 * abs(t - 0.208) * x**2 - 0.14 * x", "initial": "exp(-(x - 0.51)**2 / eps)"}),
        ((1e6 - 5, 1e6 + 5), {"eps": 1e-4, "potential": "(x - 1e6)**2", "initial": "exp(-(x - 1e6 - 0.5)**2 / eps)"}),
        ((-np.pi, np.pi), {"eps": 1, "potential": "-cos(x - 0.2) + 0.3 * sin(2 * x)", "initial": "eigenstate(1)", "boundary": "periodic", "absorber": 1}),
    ],
    ids=["a kink in time", "far from the origin", "layers on a ring"],
)  # fmt: skip
def test_ordinary_input_ends_assured(domain, data):
    run = solve(Problem(domain, 0.5, normalize=True, **data), tolerance=1e-2, basis="splines")
    assert run.assured and run["frame"] == ("moving" if data["eps"] < 1 else "fixed")


def test_the_rounding_of_an_observable_is_in_its_bar():
    problem = Problem(
        (-8, 8), 1.1, eps=1, potential="x**2 / 2", initial="pi**-0.25 * exp(-x**2 / 2)"
    )
    run = solve(
        problem,
        tolerance=1e-8,
        observables={"square": "(1 - cos(1e-7 * x)) * 2e14"},
        overlaps={"turning": "pi**-0.25 * exp(-x**2 / 2) * exp(-1j * 1e10 * t)"},
    )
    exact = {"square": 0.5, "turning": turned(Fraction(1, 2) - 10**10, 1.1)}
    for name, value in exact.items():
        assert abs(run.observables[name][-1] - value) <= run.observables[f"{name}_bound"][-1] < 0.2


def test_a_layer_that_swallows_a_barrier_warns_and_a_bound_state_in_a_field_does_not():
    def solved(end, potential, initial):
        data = {"potential": potential, "initial": initial, "normalize": True, "absorber": 8}
        return solve(Problem((-30, 30), end, eps=1, **data), tolerance=1e-2)

    run = solved(18, "10 * exp(-(x - 27)**2)", "exp(-x**2 / 8 + 3j * x)")
    assert "absorber" in codes(run) and run["absorber_leak"] > 0.7
    assert not solved(1.5, "-10 * sech(x)**2 + 0.5 * x", "sech(x)**4").warnings


def test_a_noisy_path_ends_in_a_status():
    packet = {"amplitude": "exp(-7 * (x + 0.25)**2)", "phase": "0.16 * x"}
    problem = Problem((-5, 5), 0.3, eps=0.1, potential="1e10 - cos(x)", **packet)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert solve(problem, tolerance=1e-3, frame="moving").status.startswith(("ok", "stopped"))


@pytest.mark.parametrize("boundary", ["walls", "periodic"])
def test_an_infinite_end_of_a_region_is_the_domains(boundary, tmp_path):
    problem = Problem((-9, 9), 1, eps=1, initial="exp(-x**2)", normalize=True, boundary=boundary)
    regions = {"left": [-np.inf, 0], "right": [0, "inf"], "all": ["-inf", np.inf]}
    jaxschro.solve_many(problem, {"tolerance": [1e-5]}, regions=regions, out=tmp_path)
    (row,) = jaxschro.load(tmp_path).rows
    assert [row[f"mass_{name}"] for name in regions] == pytest.approx([0.5, 0.5, 1], abs=3e-5)
