"""Absorbers, rings, eigenstates, arrays, units and observables, against closed forms."""

from dataclasses import dataclass

import jax
import numpy as np
import oracles
import pytest
from helpers import SHAPE, STUDY, read_csv, solve_padded, true_error, well
from scipy import constants, special
from scipy.integrate import simpson, solve_ivp
from scipy.linalg import expm

import jaxschro
from jaxschro import (
    InputError,
    Problem,
    Tabulated,
    eigenstates,
    evolve,
    solve,
    solve_adaptive,
    sweep,
)
from jaxschro.backend.elementary import LIBRARY
from jaxschro.formulas.expression import Expression
from jaxschro.inputs.row_data import RowData


def codes(run):
    return {warning.partition(":")[0] for warning in run.warnings}


def sech_transmission(k, height):
    inside = np.sinh(np.pi * k) ** 2
    return inside / (inside + np.cosh(np.pi / 2 * np.sqrt(8 * height - 1)) ** 2)


@pytest.mark.parametrize(
    ("potential", "transmission"),
    [
        ("where(abs(x) < 0.25, 12, 0)", lambda k: oracles.transmission(k, 1, 12, 0.5)),
        ("12.5 * sech(x)**2", lambda k: sech_transmission(k, 12.5)),
    ],
    ids=["square", "smooth"],
)
def test_transmission_with_absorbers(potential, transmission):
    problem = Problem(
        (-34, 22),
        18,
        eps=1,
        potential=potential,
        initial="exp(-(x + 14)**2 / 8 + 5j * x)",
        normalize=True,
        absorber=10,
    )
    run = solve(problem, tolerance=1e-3)
    k, spacing = np.linspace(2, 8, 2000, retstep=True)
    expected = spacing * 2 / np.sqrt(np.pi) * np.exp(-4 * (k - 5) ** 2) @ transmission(k)
    assert run.assured and not run.warnings and run["absorber_leak"] < 1e-3
    assert abs(np.sqrt(run["absorbed_right"]) - np.sqrt(expected)) <= run.bound
    assert abs(np.sqrt(run["absorbed_left"]) - np.sqrt(1 - expected)) <= run.bound


def test_a_thin_layer_warns_and_the_estimate_is_what_comes_back():
    problem = Problem(
        (-30, 12), 9, eps=1, initial="exp(-x**2 / 8 + 3j * x)", normalize=True, absorber=[0, 1.5]
    )
    run = solve(problem, tolerance=1e-3)
    assert "absorber" in codes(run) and run["absorbed_left"] == 0
    assert run["absorber_leak"] == pytest.approx(np.sqrt(run.mass(-30, 8)), rel=0.3)


@pytest.mark.parametrize(
    "settings", [{**SHAPE, "steps": 200}, {"tolerance": 1e-6}, {"tol_space": 0.1, "tol_time": 1e-2}]
)
def test_a_complex_potential(settings):
    packet = oracles.gaussian(0.25, lambda t: 1 - 0.6j * t, 6, 0, 0.5, 0.5)
    (run,) = sweep(well(potential="(1 - 0.6j * t) * x**2 / 2"), {}, **settings)
    assert run.assured and true_error(run, packet) <= run.bound < 0.01


def test_gain_is_refused_wherever_it_hides():
    with pytest.raises(InputError, match="no positive imaginary part"):
        well(potential="1j * x")
    assert (
        "positive imaginary part at x = 0.3"
        in solve(well(potential="1j * (abs(x - 0.3) < 1e-7) - 0.5j"), **SHAPE, steps=2).status
    )


@pytest.mark.parametrize("basis", ["splines", "modes"])
@pytest.mark.parametrize("when", ["1", "(1 - 400 * (t - 3.3)**2)"])
def test_a_gain_between_the_samples_of_a_loss_is_refused(basis, when):
    """The loss outweighs it except within 0.015 of the well's bottom, where the wave is."""
    potential, state = f"(50 - 10j) * (x - 0.2)**2 + 1j * a * {when}", "exp(-2500 * (x - 0.2)**2)"
    problem = Problem(
        (-1, 1.3), 4, eps=0.002, potential=potential, initial=state, parameters={"a": 0}
    )
    good, bad = jaxschro.solve_many(problem, {"a": [0, 0.002]}, tolerance=1e-2, basis=basis).rows
    assert good["assured"] and "positive imaginary part" in bad["status"]
    assert float(bad["status"].rpartition("x = ")[2]) == pytest.approx(0.2, abs=0.015)


@pytest.mark.parametrize(
    ("first", "upper", "lower", "second"),
    [
        ("{dip} + 1j * a", "x * exp(1j * t)", "x * exp(-1j * t)", "0"),
        ("{dip} + 1j * a", "x * exp(1j * t)", "x * exp(-1j * t)", "-0.1j"),
        ("{dip}", "1j * a", "1j * a", "{dip}"),
    ],
)
def test_couplings_do_not_hide_a_gain(first, upper, lower, second):
    dip = "-0.1j * ((x - 0.513)**2 + (t - 0.71)**2)"
    potential = [[first.format(dip=dip), upper], [lower, second.format(dip=dip)]]
    problem = Problem(
        (-7, 7), 2, eps=1, potential=potential, initial=["exp(-x**2)", 0], parameters={"a": 0}
    )
    good, bad = jaxschro.solve_many(problem, {"a": [0, 2e-6]}, tolerance=1e-2).rows
    assert good["assured"] and bad["status"].startswith("failed")
    assert float(bad["status"].rpartition("x = ")[2]) == pytest.approx(0.513, abs=0.005)


@pytest.mark.parametrize("basis", ["splines", "modes"])
def test_a_loss_that_cancels_to_rounding_is_no_gain(basis):
    rounded, exact = (
        solve(
            Problem((-7, 7), 2, eps=1, potential=f"-1j * {loss}", initial="exp(-x**2 + 2j * x)"),
            tolerance=1e-3,
            basis=basis,
        )
        for loss in ("(abs(x - 5) + x - 5)", "2 * maximum(x - 5, 0)")
    )
    x = np.linspace(-7, 7, 29)
    assert rounded.assured and np.allclose(rounded.u(x), exact.u(x), atol=2e-3)


def on_ring(u0, alpha, g, length, modes=128):
    """In the Fourier basis; `g` is static and may be complex."""
    x, k = (
        np.arange(8 * modes) * length / (8 * modes),
        2 * np.pi * np.arange(-modes // 2, modes // 2) / length,
    )
    table = np.exp(1j * np.outer(x, k))
    matrix, start = (
        np.diag(alpha * k**2) + (table.conj().T * g(x)) @ table / x.size,
        table.conj().T @ u0(x) / x.size,
    )
    return lambda y, t: np.exp(1j * np.outer(y, k)) @ (expm(-1j * t * matrix) @ start)


@pytest.mark.parametrize(
    "settings",
    [
        {"degree": 1, "cells": 200, "steps": 100},
        {"cells": 64, "steps": 40, "order": 4},
        {"tolerance": 1e-7},
    ],
)
def test_plane_waves_on_a_ring(settings):
    problem = Problem(
        (0, 2 * np.pi),
        1,
        eps=0.5,
        potential="sin(t)",
        initial="exp(3j * x) + 0.5",
        boundary="periodic",
    )
    run = solve(problem, **settings)

    def exact(x, t):
        return (np.exp(3j * x - 2.25j * t) + 0.5) * np.exp(2j * (np.cos(t) - 1))

    assert (
        run.assured
        and not run.warnings
        and true_error(run, exact) <= run.bound < 0.02
        and run["mass_drift"] < 1e-7
    )
    assert run.u(0.3 + 2 * np.pi) == pytest.approx(run.u(0.3))


@pytest.mark.parametrize(
    "settings",
    [{"tolerance": 1e-6, "estimate": "bound"}, {"tol_space": 0.05, "tol_time": 0.01, "degree": 3}],
)
def test_a_packet_goes_round_a_ring(settings):
    problem = Problem(
        (0, 2 * np.pi),
        3,
        eps=0.2,
        potential="0.2 * cos(x)",
        initial="exp(12 * (cos(x - 5) - 1) + 8j * x)",
        boundary="periodic",
    )
    run = solve_adaptive(problem, **settings, times=[1, 3])
    exact = on_ring(lambda x: np.exp(12 * (np.cos(x - 5) - 1) + 8j * x), 0.1, np.cos, 2 * np.pi)
    assert run.assured and true_error(run, exact, 801) <= run.bound < 0.05


def test_data_that_do_not_fit_a_ring_are_named_and_walls_may_be_meant():
    run = solve(
        Problem((0, 1), 0.01, eps=1, potential="x", initial="exp(2j * x)", boundary="periodic"),
        **SHAPE,
        steps=10,
    )
    named = {warning.split()[2] for warning in run.warnings if warning.startswith("ring")}
    assert named == {"initial", "potential"}
    box = {"eps": 1, "initial": "sin(pi * x)"}
    assert [
        codes(solve(Problem((0, 1), 0.01, **box, boundary=boundary), **SHAPE, steps=10))
        for boundary in (None, "walls")
    ] == [{"walls"}, set()]


@pytest.mark.parametrize(
    ("domain", "data", "levels"),
    [
        ((-10, 10), {"eps": 1, "potential": "x**2 / 2"}, lambda n: n + 0.5),
        (
            (-3, 25),
            {"eps": 0.2, "potential": "4 * (1 - exp(-x))**2"},
            lambda n: 0.2 * np.sqrt(8) * (n + 0.5) - 0.02 * (n + 0.5) ** 2,
        ),
        ((0, 2), {"alpha": 1}, lambda n: ((n + 1) * np.pi / 2) ** 2),
        ((0, 200), {"eps": 1, "potential": "-1 / x"}, lambda n: -0.5 / (n + 1) ** 2),
        ((0, 2 * np.pi), {"alpha": 1, "boundary": "periodic"}, lambda n: ((n + 1) // 2) ** 2),
    ],
    ids=["harmonic", "Morse", "box", "hydrogen", "ring"],
)
def test_levels(domain, data, levels):
    found = eigenstates(Problem(domain, 1, initial=0, **data), 5)
    assert (
        abs(found.energies - levels(np.arange(5))) <= found.bounds + 1e-12
    ).all() and found.bounds.max() < 1e-7


def test_states_have_their_sign_and_their_bound():
    found = eigenstates(Problem((-10, 10), 1, eps=1, potential="x**2 / 2", initial=0), 4)
    x = np.linspace(-10, 10, 4001)
    for n, state in enumerate(found.states(x)):
        exact = (
            (-1) ** n
            * special.eval_hermite(n, x)
            * np.exp(-(x**2) / 2)
            / np.sqrt(2**n * special.factorial(n) * np.sqrt(np.pi))
        )
        assert np.sqrt(np.trapezoid((state - exact) ** 2, x)) <= found.state_bounds[n] < 1e-7


def test_a_narrow_well_holds_the_lowest_state():
    found = eigenstates(
        Problem((-50, 50), 1, eps=1, potential="-1e4 * sech(100 * (x - 0.3))**2", initial=0), 1
    )
    assert abs(found.energies[0] + 5000) <= found.bounds[0] < 1e-3


@pytest.mark.parametrize(
    "data",
    [{"boundary": "periodic"}, {"potential": "200 * (x**2 - 4)**2"}],
    ids=["ring", "double well"],
)
def test_states_that_cannot_be_told_apart_are_named(data):
    run = solve(Problem((-4, 4), 0.1, eps=1, initial="eigenstate(1)", **data), tolerance=1e-2)
    assert "eigenstate(1) is not determined: another level lies within" in run.status


def test_a_coherent_states_observables(tmp_path):
    problem = Problem(
        (-4, 4),
        2,
        eps=0.1,
        potential="x**2 / 2",
        amplitude="exp(-(x - a)**2 / (2 * eps))",
        normalize=True,
        parameters={"a": 1},
    )
    output = {
        "observables": {"position": "x", "right": "x > 0.1"},
        "overlaps": {"ground": "eigenstate(0)"},
        "times": {"count": 5},
    }
    results = sweep(
        problem, {"a": [0.5, 1]}, tolerance=1e-4, estimate="bound", **output, out=tmp_path
    )
    seen, a = results.observables, np.array([[0.5], [1]])
    exact = {
        "position": a * np.cos(seen["t"]),
        "right": special.erfc((0.1 - a * np.cos(seen["t"])) / np.sqrt(0.1)) / 2,
        "ground": np.exp(-(a**2) / 0.4 - 0.5j * seen["t"]),
    }
    for name, values in exact.items():
        assert (abs(seen[name] - values) <= seen[f"{name}_bound"]).all() and seen[
            f"{name}_bound"
        ].max() < 3e-4
    assert (
        seen["mean_momentum"] == pytest.approx(-a * np.sin(seen["t"]), abs=1e-3)
        and np.isnan(seen["mean_energy_bound"]).all()
    )
    assert seen["mean_energy"] == pytest.approx(np.broadcast_to(a**2 / 2 + 0.05, (2, 5)), abs=1e-3)
    lines = read_csv(tmp_path / "observables.csv")
    assert (
        list(lines[0])[:5] == ["row", "a", "t", "position", "position_bound"] and len(lines) == 10
    )
    assert (
        complex(lines[-1]["ground"])
        == seen["ground"][1, -1]
        == jaxschro.load(tmp_path)[1].observables["ground"][-1]
    )
    assert results.to_xarray()["position"].sel(a=1).values == pytest.approx(seen["position"][1])
    assert results["population_ground"] == pytest.approx(np.exp(-(a[:, 0] ** 2) / 0.2), abs=1e-4)
    assert repr(results[1]).startswith("position = -0.416") and repr(results).index("+/-") < repr(
        results
    ).index("cells")
    assert jaxschro.plot.expectation(results[1], name="ground").get_ylabel() == "|ground|²"


def test_rabi_oscillation():
    """Against the box's own sine basis, by a Runge-Kutta method."""
    omega, n = 1.5 * np.pi**2, np.arange(1, 25)
    problem = Problem(
        (0, 1),
        2,
        eps=1,
        potential=f"3 * cos(pi * x) * sin({omega} * t)",
        initial="eigenstate(0)",
        boundary="walls",
    )
    run = solve(problem, tolerance=1e-5, overlaps={"excited": "eigenstate(1)"}, times={"count": 9})
    coupling, energies = 1.5 * (abs(n[:, None] - n) == 1), (np.pi * n) ** 2 / 2
    exact = solve_ivp(
        lambda t, c: -1j * (energies * c + np.sin(omega * t) * coupling @ c),
        (0, 2),
        (n == 1) + 0j,
        "DOP853",
        run.times,
        rtol=1e-10,
        atol=1e-11,
    ).y[1]
    assert (
        abs(run.observables["excited"] - exact) <= run.observables["excited_bound"]
    ).all() and abs(exact).max() > 0.99


def test_one_problem_in_si_and_in_scaled_units():
    nm, mass = 1e-9, constants.m_e
    time, energy = mass * nm**2 / constants.hbar, constants.hbar**2 / (mass * nm**2)
    si = Problem(
        ("-8 * nm", "8 * nm"), 1.5 * time, hbar="constants.hbar", particle_mass="constants.m_e", normalize=True,
        potential="height * exp(-(x / nm)**2)", initial="exp(-(x / nm + 3)**2 + 1j * k * x)",
        parameters={"k": "sqrt(2 * particle_mass * E) / hbar", "E": "0.3 * constants.eV", "height": "E / 2", "nm": "constants.nano"},
    )  # fmt: skip
    e = 0.3 * constants.eV / energy
    scaled = Problem(
        (-8, 8),
        1.5,
        eps=1,
        potential=f"{e / 2} * exp(-x**2)",
        initial=f"exp(-(x + 3)**2 + {np.sqrt(2 * e)}j * x)",
        normalize=True,
    )
    first, second = (
        solve(si, tolerance=1e-4, regions={"right": [0, "8 * nm"]}),
        solve(scaled, tolerance=1e-4),
    )
    assert (
        first.assured
        and true_error(second, lambda x, t: np.sqrt(nm) * first.u(x * nm, t * time))
        <= first.bound + second.bound
    )
    assert first.mass() == pytest.approx(1, abs=1e-4)


def test_parameters_follow_those_that_they_depend_on(x64):
    problem = well(
        eps="h / 2", potential="k * x**2", parameters={"k": "w**2 / 2", "w": 1, "h": 0.5}
    )
    runs = sweep(problem, {"w": {"start": "2 * h", "stop": 2, "count": 2}}, **SHAPE, steps=20)
    assert runs[1].u(0.3) == pytest.approx(
        solve(well(potential="2 * x**2"), **SHAPE, steps=20).u(0.3)
    )
    assert evolve(problem, {"w": 2.0}, **SHAPE, steps=20).u(0.3) == pytest.approx(runs[1].u(0.3))
    with pytest.raises(InputError, match="in a circle"):
        well(parameters={"a": "b", "b": "2 * a"})


def test_an_earlier_solution_carries_its_bound():
    first = solve(well(), **SHAPE, steps=40)
    for initial in (first, first.u):
        second = solve(well(amplitude=None, phase=None, initial=initial), tolerance=1e-2)
        packet = oracles.gaussian(0.25, lambda t: 1, 6, 0, 0.5, 1)
        assert second.assured and first.bound < second.bound
        assert true_error(second, lambda x, t: packet(x, t + 0.5)) <= second.bound  # noqa: B023
    doubtful = solve(well(), **SHAPE, steps=40, estimate="none")
    assert not solve(well(amplitude=None, phase=None, initial=doubtful), **SHAPE, steps=4).assured


def test_arrays_and_files_as_initial_values(tmp_path):
    x = np.linspace(-2.5, 2.5, 501)
    values, expected = np.exp(-6 * x**2 + 2j * x), solve(well(), **SHAPE, steps=64).u(0.3)
    assert solve(well(amplitude=None, phase=None, initial=(x, values)), **SHAPE, steps=64).u(
        0.3
    ) == pytest.approx(expected, abs=1e-7)
    np.savetxt(
        tmp_path / "u.csv",
        np.c_[x, values.real, values.imag],
        delimiter=",",
        header="x,re,im",
        comments="",
    )
    (tmp_path / "s.toml").write_text(
        STUDY.replace('amplitude = "exp(-6 * x**2)"\nphase = "x / 2"', 'initial = "u.csv"')
    )
    assert jaxschro.run(tmp_path / "s.toml")[0].u(0.3) == pytest.approx(expected, abs=1e-7)


def test_what_used_to_mislead_now_works(tmp_path):
    @dataclass
    class Well:
        depth: float

        def __call__(self, x):
            return self.depth * x**2

    x = np.linspace(-3, 3, 7)
    table, expected = Tabulated(x, x**2 / 2, "cubic"), solve(well(), **SHAPE, steps=20).u(0.3)
    for potential in (Well(0.5), lambda x, t: table(x) * (1 + 0 * t)):
        run = solve(well(potential=potential), **SHAPE, steps=20)
        assert run.assured and run.u(0.3) == pytest.approx(expected)
    (tmp_path / "v.txt").write_text("0\t1,352.125\t7\n1\t2,000\t8\n")
    assert list(Tabulated.read(tmp_path / "v.txt", columns=[1, 2]).values) == [1352.125, 2000]
    with pytest.raises(InputError, match=r"columns = \[1, 2\]"):
        Tabulated.read(tmp_path / "v.txt")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"potential": [["x", "1"], ["1", "-x"]]}, "Coupled surfaces"),
        ({"potential": "[[x, 1], [1, -x]]"}, "Coupled surfaces"),
        ({"potential": lambda x: jax.numpy.array([[x, x], [x, -x]])}, "Coupled surfaces"),
        ({"eps": None, "phase": None, "alpha": "1 + x"}, "mass that varies"),
        ({"domain": [[0, 1]] * 4}, "two or three such intervals"),
        ({"amplitude": np.ones(5)}, r"pair \(x, values\)"),
        ({"potential": "eigenstate(0)"}, "initial, amplitude and overlaps"),
        ({"amplitude": "eigenstate(0.5)"}, "whole number"),
        ({"absorber": 4}, "problem.absorber"),
        ({"hbar": 1}, "particle_mass"),
        ({"potential": "constants.hbra"}, "Did you mean 'hbar'"),
    ],
)
def test_limits_are_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        well(**changes)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("hermite(n, x)", lambda x: special.eval_hermite(3, x)),
        (
            "laguerre(n, x) + laguerre(2, n, x)",
            lambda x: special.eval_laguerre(3, x) + special.eval_genlaguerre(2, 3, x),
        ),
        ("factorial(n) * gamma(x + 4)", lambda x: 6 * special.gamma(x + 4)),
        ("airy_ai(3 * x)", lambda x: special.airy(3 * x)[0]),
    ],
)
def test_special_functions(text, function, x64):
    x, formula = np.linspace(-3, 3, 13), Expression(text, ("x", "n"))
    assert formula.sample({"n": 3}, x) == pytest.approx(function(x), rel=1e-12)
    assert np.asarray(
        jax.jit(lambda x, n: formula.evaluate(LIBRARY, {"x": x, "n": n}))(x, 3.0)
    ) == pytest.approx(function(x), rel=1e-12)
    assert solve(
        well(amplitude=f"exp(-6 * x**2) * ({text})", parameters={"n": 3}), **SHAPE, steps=20
    ).assured == ("gamma" not in text)


def random_case(seed):
    """A ring with absorbers or without, or eigenstates in a box."""
    rng = np.random.default_rng([14, seed])
    a, b, p = rng.uniform(-1, 1), rng.uniform(0, 1), int(rng.integers(-4, 5))
    eps, end = rng.uniform(0.3, 1), rng.uniform(0.2, 1)
    method = {
        "degree": int(rng.integers(1, 6)),
        "cells": int(rng.integers(12, 80)),
        "steps": int(rng.integers(3, 100)),
        "order": int(rng.choice([2, 4, 6])),
        "estimate": "bound",
        "times": [end / 3, end],
    }
    if seed % 3 == 2:
        problem = Problem(
            (0, np.pi),
            end,
            eps=eps,
            potential=a,
            initial=f"eigenstate(0) + {b}j * eigenstate({abs(p) + 1})",
        )
        modes = ((1, 1), (abs(p) + 2, 1j * b))
        return (
            problem,
            method,
            lambda run: (
                lambda x, t: sum(
                    c
                    * np.sqrt(2 / np.pi)
                    * np.sin(n * x)
                    * np.exp(-1j * (eps / 2 * n**2 + a / eps) * t)
                    for n, c in modes
                )
            ),
        )
    loss = f"{b} * (1 + cos(x))" if seed % 3 else "0"
    problem = Problem(
        (0, 2 * np.pi),
        end,
        eps=eps,
        potential=f"{a} * sin(x) - 1j * {loss}",
        initial=f"exp(2 * cos(x - 3) - 2 + {p}j * x)",
        boundary="periodic",
        absorber=1.5 if seed % 3 else None,
    )

    def exact_for(run):
        layers = RowData.of(problem, run.outcome.configuration).layers

        def g(x):
            depths = np.maximum([1 - x / 1.5, 1 + (x - 2 * np.pi) / 1.5], 0) ** 3
            absorbing = (
                np.array([layer.strength for layer in layers]) @ depths + b * (1 + np.cos(x)) / eps
                if layers
                else 0
            )
            return a * np.sin(x) / eps - 1j * absorbing

        return on_ring(
            lambda x: np.exp(2 * np.cos(x - 3) - 2 + 1j * p * x), eps / 2, g, 2 * np.pi, 96
        )

    return problem, method, exact_for


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 300), marks=pytest.mark.slow)])
def test_the_bound_and_the_error_bars_hold(seeds):
    for seed in seeds:
        problem, method, exact_for = random_case(seed)
        run = solve(
            problem, **method, observables={"a": "cos(x) * (x > 1)"}, overlaps={"b": "exp(1j * x)"}
        )
        exact, x = exact_for(run), np.linspace(*problem.domain, 1201)
        assert true_error(run, exact, 601) <= run.bound, seed
        if run.assured:
            y, seen = (
                np.linspace(1, x[-1], 1201),
                {name: it[-1] for name, it in run.observables.items()},
            )
            assert (
                abs(simpson(np.cos(y) * abs(exact(y, seen["t"])) ** 2, x=y) - seen["a"])
                <= seen["a_bound"]
            ), seed
            assert (
                abs(simpson(np.exp(-1j * x) * exact(x, seen["t"]), x=x) - seen["b"])
                <= seen["b_bound"]
            ), seed


@pytest.mark.parametrize(
    ("potential", "order", "solver"),
    [
        ("cos(x)", 2, "sequential"),
        *(
            pytest.param(potential, 4, solver, marks=pytest.mark.slow)
            for potential in ("cos(x)", "cos(x - t)")
            for solver in ("sequential", "parallel")
        ),
    ],
)
@pytest.mark.parametrize("boundary", ["periodic", pytest.param("walls", marks=pytest.mark.slow)])
def test_compiled_code_agrees(potential, order, solver, boundary):
    problem = Problem(
        (0, 2 * np.pi),
        1,
        eps=0.5,
        potential=potential,
        initial="exp(9 * cos(x - 3) - 9 + 4j * x)",
        boundary=boundary,
        absorber=1.5,
    )
    method = {"degree": 2, "cells": 50, "steps": 40, "order": order, "estimate": "bound"}
    (host,) = solve_padded(problem, 64, method, solver="host")
    (compiled,) = solve_padded(problem, 64, method, solver=solver)
    assert host.u(0.3) == pytest.approx(compiled.u(0.3), abs=1e-12)
    for column in ("bound", "absorbed_right"):
        assert host[column] == pytest.approx(compiled[column], rel=1e-8)
