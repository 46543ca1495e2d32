"""An assured result is within its bound, whatever the data hide. `data/cases` has the inputs."""

import logging
import shutil
import warnings
from collections import Counter, defaultdict

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from helpers import DATA, SHAPE, STUDY, true_error, well
from hidden import KINDS, hidden_case

import jaxschro
from jaxschro import InputError, Problem, Tabulated, solve, solve_adaptive, sweep
from jaxschro.study.file import read_study

X = np.linspace(-8, 8, 4001)


def case(name, *changes):
    return jaxschro.run(DATA / "cases" / f"{name}.toml", *changes)


def codes(run):
    return {warning.partition(":")[0] for warning in run.warnings}


def kicked_ground_state(kicks, width, end):
    """After square kicks `(start, impulse)`: a coherent state, with the phase of its action."""
    centre, phase = 0j, -end / 2  # position + i momentum, turned back to t = 0
    for start, impulse in kicks:
        force, middle = impulse / width, np.exp(1j * (start + width / 2))
        step = -2j * force * np.sin(width / 2) * middle
        phase += (step * np.conj(centre)).imag / 2 + force**2 * (width - np.sin(width)) / 2
        centre += step
    now = centre * np.exp(-1j * end)
    q, p = now.real, now.imag
    return np.pi**-0.25 * np.exp(-((X - q) ** 2) / 2 + 1j * (p * (X - q / 2) + phase))


@pytest.mark.parametrize(
    ("name", "kicks", "overlap"),
    [
        ("short-kick", [(3.333, 1)], np.exp(-0.25)),
        ("kick-train", [(n + 0.333, 0.5) for n in range(10)], 0.77877),
    ],
)
def test_kicks(name, kicks, overlap):
    (run,) = case(name)
    assert (
        run.assured
        and np.sqrt(np.trapezoid(abs(run.u(X) - kicked_ground_state(kicks, 1e-3, 10)) ** 2, X))
        <= run.bound
        <= 1e-3
    )
    assert abs(np.trapezoid(run.u(X, 0).conj() * run.u(X), X)) == pytest.approx(overlap, abs=2e-3)


def test_a_thin_barrier():
    (missed,) = case("thin-barrier")
    assert not missed.assured and missed.bound > 1
    assert (
        "near x = 0.3" in missed.warnings[0]
        and "[0.295, 0.305] to breakpoints" in missed.warnings[0]
    )
    momenta, spacing = np.linspace(0.01, 4, 4000, retstep=True)
    weights = 2 / np.sqrt(np.pi) * np.exp(-4 * (momenta - 2) ** 2)
    expected = spacing * weights @ oracles.transmission(momenta, 1, 200, 0.01)
    run = solve(read_study(DATA / "cases" / "thin-barrier.toml").problem, tolerance=1e-3)
    # The slowest waves, a thousandth of the mass, are still on their way.
    assert (
        run.assured
        and run.mass(left=1) == pytest.approx(expected, abs=3e-3)
        and expected == pytest.approx(0.489, abs=2e-3)
    )


def test_a_local_pulse():
    (run,) = case("local-pulse")
    x = np.linspace(-6, 6, 4097)
    frequencies = 0.125 * (2 * np.pi * np.fft.fftfreq(4096, 12 / 4096)) ** 2
    profile = np.where(abs(x) < 0.3, 200 * np.cos(np.pi * x / 0.6) ** 4, 0)[:-1]
    pulse = 3e-4 * np.sqrt(np.pi) * np.exp(0.3j * frequencies - (3e-4 * frequencies) ** 2 / 4)
    modes = np.fft.fft(np.exp(-6 * (x[:-1] + 2) ** 2)) + pulse * np.fft.fft(profile)
    exact = np.fft.ifft(modes * np.exp(-1j * frequencies))
    assert (
        run.assured
        and np.linalg.norm(run.u(x[:-1]) - exact) * np.sqrt(12 / 4096) <= run.bound <= 1e-3
    )


@pytest.mark.optimised
def test_a_faint_pulse_is_charged():
    (run,) = case("faint-pulse")
    exact = np.exp(-2 * X**2 - 400j - 0.00096j * np.sqrt(np.pi))
    assert run.assured and 0.079 < np.sqrt(np.trapezoid(abs(run.u(X) - exact) ** 2, X)) <= run.bound


def test_a_packet_in_si_units():
    results = case("si-packet")
    assert results["mass_all"][0] == pytest.approx(1.7725e-10, rel=1e-3)
    assert results[0].assured and "tolerance" in codes(results[0])


def test_a_packet_in_a_wide_domain():
    (run,) = case("wide-domain")
    x = np.linspace(-23, 97, 4001)
    exact = (2 * np.pi) ** -0.25 * np.exp(-((x - 37) ** 2) / (4 + 20j)) / np.sqrt(1 + 5j)
    assert run.assured and np.sqrt(np.trapezoid(abs(run.u(x) - exact) ** 2, x)) <= run.bound <= 1e-4
    uniform = solve(read_study(DATA / "cases" / "wide-domain.toml").problem, **SHAPE, steps=10)
    assert not uniform.assured and uniform.bound >= 1 and "near x = 3" in uniform.warnings[0]


def test_a_pole_at_a_wall_is_harmless():
    (run,) = case("radial-hydrogen")
    assert run.assured and run.error <= run.bound <= 1e-4


@pytest.mark.parametrize(
    ("potential", "cause"),
    [
        ("-1 / abs(x - 0.1)", "pole at x = 0.1"),
        ("x < t", "moves with t"),
        ("1e20 * exp(-((x - 0.1) / 1e-20)**2)", "as narrow as the rounding"),
        ("sin(1e7 * x) > 0.5", "more detail near x"),
    ],
)
def test_what_cannot_be_seen_whole_says_why(potential, cause):
    run = solve(well(potential=potential), **SHAPE, steps=20)
    assert run.status == "ok" and not run.assured and cause in run.warnings[0]


@pytest.mark.parametrize(
    ("potential", "integral"),
    [
        (
            lambda t: jnp.interp((t - 0.5) / 1e-4, jnp.array([-1.0, 0, 1]), jnp.array([0, 1e4, 0])),
            1,
        ),
        (lambda t: jnp.interp(abs(t - 0.5), jnp.array([0, 1e-4]), jnp.array([1e4, 0])), 1),
        ("where(sqrt(1e-8 - (t - 0.3)**2) >= 0, 5000, 0)", 1),
        ("where(arccos((t - 0.3) / 1e-4) < 4, 5000, 0)", 1),
        ("where(sqrt(t - 0.5) >= 0, 0, exp(-((t - 0.3) / 1e-4)**2) / 1e-4)", np.sqrt(np.pi)),
        (lambda t: jnp.nan_to_num(jnp.arcsin((t - 0.3) / 1e-4) * 0 + 5000), 1),
        (lambda t: jnp.sqrt(-(1 + t + 0j)).imag, (2**2.5 - 2) / 3),
        (lambda t: (t // 0.1) % 2, 0.5),
        ("1e4 * exp(-1e4 * t)", 1),
    ],
)
def test_a_potential_of_time_alone_turns_the_phase_by_its_integral(potential, integral):
    problem = Problem((0, np.pi), 1, eps=1, potential=potential, initial="sin(x)")
    adaptive, uniform = (
        solve(problem, tolerance=1e-3, max_steps=3000),
        solve(problem, cells=32, steps=24, order=4),
    )
    assert adaptive.assured
    for run in (adaptive, uniform):
        assert (
            true_error(run, lambda x, t: np.sin(x) * np.exp(-1j * t * (0.5 + integral)))
            <= run.bound
        )


def test_a_run_that_stops_warns_and_is_not_assured():
    problem = Problem((-3, 3), 1, eps=0.05, potential="x**2 / 2", amplitude="exp(-10 * (x - 1)**2)")
    with pytest.warns(RuntimeWarning, match=r"stopped at t = 0\.\d+: .*max_steps") as caught:
        results = sweep(
            problem, {}, tolerance=1e-4, max_steps=100, regions={"left": [-3, 0]}, points=5
        )
    assert caught[0].filename == __file__
    (run,) = results
    assert (
        not run.assured
        and np.isnan(results["mass_left"][0])
        and np.isnan(results.fields()["u"]).all()
    )
    with pytest.warns(RuntimeWarning, match="not the final state"):
        run.u(0.5)
    assert true_error(run, oracles.gaussian(0.05, lambda t: 1, 10, 1, 0, 1)) <= run.bound


def test_an_unused_parameter_is_not_swept(tmp_path):
    (tmp_path / "s.toml").write_text(
        STUDY.replace("omega", "omega0") + "[sweep]\nomega = [1, 2, 3]"
    )
    with pytest.raises(InputError, match="sweep.omega: .* uses it. Did you mean 'omega0'"):
        read_study(tmp_path / "s.toml")
    for potential in ("omega0 * x**2", lambda x, omega, omega0: omega0 * x**2):
        with pytest.raises(InputError, match="sweep.omega: nothing uses"):
            sweep(
                well(potential=potential, parameters={"omega": 1, "omega0": 1}),
                {"omega": [1, 2]},
                **SHAPE,
                steps=2,
            )
    assert list(
        sweep(well(parameters={"n": 1}), {"n": [2, 3]}, **SHAPE, steps="2 * n")["steps"]
    ) == [4, 6]


@pytest.mark.parametrize(
    "name",
    [
        "times",
        "theta1",
        "density",
        "current",
        "order",
        "estimate",
        "target",
        "points",
        "reference",
        "max_steps",
        "fitted",
        "status",
        "u_real",
    ],
)
def test_a_parameter_may_share_any_name(name, tmp_path):
    text = (
        STUDY.replace("omega = 1", "").replace("omega", name)
        + f"[output]\npoints = 3\n[sweep]\n{name} = [1, 3]"
    )
    (tmp_path / "s.toml").write_text(text)
    results = jaxschro.run(tmp_path / "s.toml")
    assert results[1].u(0.3) == pytest.approx(
        solve(well(potential="9 * x**2 / 2"), **SHAPE, steps=64).u(0.3)
    )
    assert list(results[results.columns[0]]) == [1, 3] and results.columns[0] in (
        name,
        f"parameter_{name}",
    )
    assert results.to_xarray()["density"].shape == (2, 1, 3)
    assert jaxschro.run(tmp_path / "s.toml", f"{name}=3")[0].bound == results[1].bound


@pytest.mark.parametrize(
    ("potential", "parameters", "noticed"),
    [
        ("x**2/2 - e*0.1*x", {}, True),
        ("x**2/2 - e*0.1*x", {"e": np.e}, False),
        ("x**2/2 - e**1*0.1*x", {}, False),
        ("x**2/2 - pow(e, 1)*0.1*x", {}, False),
    ],
)
def test_a_stray_e_is_noticed(potential, parameters, noticed, caplog):
    with caplog.at_level(logging.WARNING, "jaxschro"):
        run = solve(well(potential=potential, parameters=parameters), **SHAPE, steps=20)
    assert ("Euler" in caplog.text) == ("euler" in codes(run)) == noticed
    assert run.u(0.3) == pytest.approx(
        solve(well(potential=f"x**2/2 - {np.e}*0.1*x"), **SHAPE, steps=20).u(0.3)
    )


def test_a_smooth_curve_that_is_interpolated_linearly_warns():
    x = np.linspace(-1.5, 7, 44)
    morse = 4 * (1 - np.exp(-x)) ** 2

    def solved(potential):
        problem = Problem(
            (-1.5, 7), 2, eps=0.05, potential=potential, amplitude="exp(-25 * (x - 0.4)**2)"
        )
        return solve(problem, tolerance=1e-2)

    linear, cubic = solved((x, morse)), solved(Tabulated(x, morse, "cubic"))
    assert linear.assured and '"cubic"' in " ".join(linear.warnings) and "table" not in codes(cubic)
    assert "table" not in codes(solved((x, abs(x - x[9]))))


def hidden_outcomes(seeds):
    """Each goes through "auto" and each basis. A quarter also run at order 2, and a quarter on a uniform mesh."""
    # The limits end runs that would take more than a minute or so.
    limits = {"tolerance": 3e-3, "max_steps": 20_000, "max_unknowns": 5000}
    for seed in seeds:
        hidden, mode = hidden_case(seed), seed // 25 % 4
        with warnings.catch_warnings(action="ignore"):
            runs = {"auto": solve(hidden.problem, **limits, basis="auto")}
            if "source" not in hidden.kind:
                for basis, most in {"splines": 4000, "modes": 20_000, "fourier": 500}.items():
                    if basis != runs["auto"]["basis"]:
                        method = limits | {"max_steps": most, "basis": basis}
                        runs[basis] = solve(hidden.problem, **method)
            if mode == 2:
                runs["order 2"] = solve_adaptive(hidden.problem, **limits)
            if mode == 3:
                mesh = {"degree": 3, "cells": 100, "steps": 100, "order": 2 + seed % 2 * 2}
                runs["uniform"] = solve(hidden.problem, **mesh)
        for route, run in runs.items():
            if run.assured:
                assert hidden.error_of(run) <= run.bound, (route, hidden.description)
                assert route == "uniform" or run.bound <= 3e-3, (route, hidden.description)
            yield route, hidden.kind, run.assured and (run["basis"] or "given mesh")


def test_some_hidden_features():
    outcomes = list(hidden_outcomes([0, 6, 12, 18, 49, 55, 61, 75, 81, 87, 93, 99, 119, 164]))
    assert all(basis for route, _, basis in outcomes if route in ("auto", "order 2"))


@pytest.mark.slow
@pytest.mark.longest
def test_500_hidden_features():
    counts = defaultdict(Counter)
    for route, kind, basis in hidden_outcomes(range(500)):
        counts[route, kind][basis or "not assured"] += 1
    for (route, kind), bases in sorted(counts.items()):
        print(f"{route}, {kind}: {dict(bases)}")
    for kind in KINDS:
        bases = counts["auto", kind] + counts["order 2", kind]
        # A narrow initial value holds frequencies that the steps cannot follow within the limits.
        least = 55 / 75 if kind == "initial value" else 0.95
        assert 1 - bases["not assured"] / bases.total() >= least, kind


def test_a_row_of_format_1_that_missed_a_kick_is_solved_again(tmp_path):
    out = shutil.copytree(DATA / "format-1-short-kick", tmp_path / "out")
    (stored,), (again,) = (
        jaxschro.load(out),
        jaxschro.run(DATA / "cases" / "short-kick.toml", out=out),
    )
    exact = kicked_ground_state([(3.333, 1)], 1e-3, 10)
    assert abs(stored.u(X) - exact).max() > 0.1 and abs(again.u(X) - exact).max() < 1e-3
    assert jaxschro.load(out)[0].bound == again.bound
