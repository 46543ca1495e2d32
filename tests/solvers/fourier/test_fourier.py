"""What a user sees of `basis = "fourier"`."""

import shutil
import signal
import subprocess
import time
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from helpers import WELL, command, true_error, well
from launches import first_batch, first_launch

import jaxschro
from jaxschro import InputError, Problem, solve, solve_many, sweep
from jaxschro.bench.sweeps.fourier import FOR_OTHER_BASES, KNOWN, case_named
from jaxschro.solvers.fourier.march import March

FOURIER = {"basis": "fourier", "progress": False}
X = np.linspace(-3, 3, 601)
TWO = {"amplitude": ["exp(-6 * x**2)", 0]}
PROBLEMS = {
    "static": well(potential="x**2 / 2 + cos(2 * x) / 2"),
    "driven and lossy": well(potential="cos(x - 2 * t) - 0.1j * exp(-x**2)"),
    "ring": well(potential="cos(pi * x / 3) * sin(3 * t)", boundary="periodic"),
    "coupled": well(potential=[["x**2 / 2", "exp(-x**2) / 2"], ["exp(-x**2) / 2", "x / 2"]], **TWO),
    "coupled and driven": well(
        potential=[["x**2 / 2", "x * exp(2j * t)"], ["x * exp(-2j * t)", "t"]], **TWO
    ),
    "coupled, with a loss and layers": well(
        potential=[["x - 0.2j", "sin(3 * t)"], ["sin(3 * t)", "-x"]], absorber=1, **TWO
    ),
}
ANSWERS = {
    "times": {"count": 33},
    "observables": {"place": "x", "late": "t * eps * x**2", "rough": "x > 0.3"},
    "overlaps": {"start": "initial", "ground": "eigenstate(0)"},
    "regions": {"right": [0.2, "inf"], "far": [2.9, 3]},
    "momentum_regions": {"forward": [0, "inf"]},
    "spectra": ["place"],
}


def test_a_packet_in_a_changing_well_meets_its_closed_form():
    exact = oracles.gaussian(0.01, lambda t: 2 + np.sin(3 * t), 50, 0.5, 0.3, 2)
    problem = Problem(
        (-3, 3),
        2,
        eps=0.01,
        potential="(2 + sin(3 * t)) * x**2 / 2",
        initial=lambda x: jnp.exp(-50 * (x - 0.5) ** 2 + 30j * x),
    )
    run = solve(problem, tolerance=1e-8, times=[0.123, 1, 1.9], basis="fourier")
    phase = exact(0.5, 0) / run.u(0.5, 0)
    assert run.assured and run.bound <= 1e-8 and run["basis"] == "fourier"
    assert true_error(run, lambda x, t: exact(x, t) / (phase / abs(phase))) <= run.bound


@pytest.mark.parametrize("name", ["static", "driven and lossy", "coupled", "coupled and driven"])
@pytest.mark.parametrize("order", [2, 4, 6])
def test_each_splitting_shows_its_order(name, order):
    problem, steps = replace(PROBLEMS[name], domain=(-6, 6)), {2: 32, 4: 12, 6: 4}[order]
    coarse, fine, finest = sweep(
        problem, {"steps": [steps, 2 * steps, 16 * steps]}, cells=192, order=order, **FOURIER
    )
    errors = [abs(run.u(X) - finest.u(X)).max() for run in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.35)
    assert np.log2(coarse["bound_time"] / fine["bound_time"]) == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize("name", PROBLEMS)
def test_compiled_code_agrees_with_the_host(name):
    over = {"eps": [0.25, 0.24, 0.23]}
    method = {"tolerance": 1e-3, "cells": 96, "order": 4, "times": [0.1]}
    host, compiled = (
        solve_many(PROBLEMS[name], over, **method, **FOURIER, solver=solver)
        for solver in ("host", "parallel")
    )
    assert compiled[0].outcome.backend == "parallel" and compiled["assured"].all()
    np.testing.assert_allclose(compiled["bound"], host["bound"], rtol=1e-5)
    for ours, theirs in zip(compiled, host, strict=True):
        assert max(abs(ours.u(X, t) - theirs.u(X, t)).max() for t in ours.times) < 1e-12


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_kernel_lowers_for_a_card_with_no_callback(name, x64):
    method, over = {"basis": "fourier", "tolerance": 1e-3}, {"eps": [0.25, 0.24]}
    launch = first_launch(*first_batch(PROBLEMS[name], method, over, "parallel"))
    traced = jax.jit(launch.function).trace(*launch.shapes)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.fft" in text and "custom_call" not in text and "callback" not in text


def test_a_long_run_moves_to_compiled_code(monkeypatch):
    on_host = solve(PROBLEMS["ring"], cells=64, steps=40, basis="fourier")
    monkeypatch.setattr("jaxschro.solvers.fourier.costs._OF_COMPILING", 2e4)
    moved = solve(PROBLEMS["ring"], cells=64, steps=40, basis="fourier")
    assert on_host.outcome.backend == "host" != moved.outcome.backend
    assert abs(moved.u(X) - on_host.u(X)).max() < 1e-12 and moved["steps"] == 40


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow) if name == "double-slit" else name
        for name in sorted(KNOWN.keys() - set(FOR_OTHER_BASES))
    ],
)
def test_the_right_values_of_the_benchmarks_cases(name):
    """From `shared/cases`, where splitting at two resolutions agrees on them."""
    case = case_named(name)
    known = {row for values in KNOWN[name].values() for row in values}
    rows = sorted(known)[: 1 if name == "flashes" else 4]
    over = {key: case.rows[rows, column].tolist() for column, key in enumerate(case.over)}
    first = replace(case, over=over).solve(basis="fourier") if len(over) < 2 else None
    results = first or [
        replace(case, over={key: [values[i]] for key, values in over.items()}).solve(
            basis="fourier"
        )[0]
        for i in range(len(rows))
    ]
    for row, run in zip(rows, results, strict=True):
        assert run.assured and run.bound <= case.tolerance
        for column, values in KNOWN[name].items():
            digits = len(f"{values[row]:.6f}".rstrip("0")) - 2
            assert run[column] == pytest.approx(
                values[row], abs=max(10.0**-digits, case.tolerance / 20)
            )


@pytest.mark.parametrize("name", ["static", "ring"])
def test_every_answer_agrees_with_that_of_modes(name):
    ours, theirs = (
        solve_many(
            PROBLEMS[name],
            {"eps": [0.25, 0.2]},
            tolerance=1e-5,
            **ANSWERS,
            **FOURIER | {"basis": basis},
        )
        for basis in ("fourier", "modes")
    )
    for run, other in zip(ours, theirs, strict=True):
        assert run.assured and run.warnings == other.warnings
        for answer, expected in zip(run.answers, other.answers, strict=True):
            assert abs(answer.value - expected.value) <= answer.bar + expected.bar < 1e-4
        for column, series in other.observables.items():
            assert "bound" in column or abs(run.observables[column] - series).max() < 1e-4
        for field in (
            lambda s: s.current(X, 0.25),
            lambda s: s.momentum(X),
            lambda s: s.spectrum("place").amplitude,
        ):
            assert abs(field(run) - field(other)).max() < 1e-4
    assert abs(ours.fields(50)["u"] - theirs.fields(50)["u"]).max() < 1e-4


def test_rows_that_differ_in_everything_get_what_they_get_alone():
    changes = {
        "domain": ("-reach", "reach"),
        "potential": "(x - push * t)**2 / 2 + hermite(n, x) / 20 + x * spline(shape, t)",
    }
    problem = well(**changes, parameters={"reach": 4, "push": 0, "n": 1, "shape": [0, 1, 0, 1]})
    over = {
        "reach": [4, 4.5],
        "eps": [0.25, 0.02],
        "final_time": [0.5, 0.7],
        "push": [0, 1],
        "n": [1, 2],
    }
    results = solve_many(problem, over, tolerance=1e-5, observables={"place": "x"}, **FOURIER)
    assert results["assured"].all()
    for run in list(results)[::7]:
        alone = solve_many(
            problem, {name: [run[name]] for name in over}, tolerance=1e-7, **FOURIER
        )[0]
        assert np.sqrt(np.trapezoid(abs(run.u(X) - alone.u(X)) ** 2, X)) <= run.bound + alone.bound


def test_a_short_pulse_and_free_flight_take_few_steps():
    kick = Problem(
        (0, 2 * np.pi),
        1000,
        eps=1,
        boundary="periodic",
        potential="50 * cos(x) * exp(-((t - 500) / 0.01)**2)",
        initial="1",
    )
    run = solve(kick, tolerance=1e-6, basis="fourier")
    assert run.assured and run["steps"] < 100
    flight = well(potential=3, final_time=1000, boundary="walls")
    assert solve(flight, tolerance=1e-8, basis="fourier")["steps"] == 1


def test_the_leak_is_what_the_layers_really_return():
    data = {
        "eps": 1,
        "potential": "8 / cosh(x)**2",
        "initial": "exp(-(x + 11)**2 / 8 + 3j * x)",
        "normalize": True,
    }
    layered, wide = (
        solve(problem, tolerance=tolerance, basis="fourier")
        for problem, tolerance in [
            (Problem((-32, 32), 25, absorber=10, **data), 1e-4),
            (Problem((-200, 200), 25, **data), 1e-6),
        ]
    )
    x = np.linspace(-22, 22, 2001)
    assert layered["absorber_leak"] == pytest.approx(
        np.sqrt(np.trapezoid(abs(layered.u(x) - wide.u(x)) ** 2, x)), rel=0.5
    )
    assert layered["absorbed_right"] == pytest.approx(wide.mass(left=27), rel=0.1)


def test_warnings():
    def codes(tolerance=1e-3, **changes):
        return {
            text.partition(":")[0]
            for text in solve(well(**changes), tolerance=tolerance, basis="fourier").warnings
        }

    assert codes() == set() and codes(potential=0, final_time=4) == {"walls"}
    assert codes(potential=0, absorber=1.5, phase="x") == {"unabsorbed"}
    assert (
        codes(potential="-5 * exp(-x**2)", absorber=1, amplitude="eigenstate(0)", phase=0) == set()
    )
    assert codes(potential="gamma(3 + x / 9)") == {"unseen"} and codes(tolerance=5) == {"tolerance"}
    knots = np.linspace(-3, 3, 9)
    assert codes(potential=(knots, knots**2), tolerance=1e-2) == {"table"}


@pytest.mark.parametrize(
    ("changes", "method", "status"),
    [
        (
            {"potential": "2 * (x > 0.5)"},
            {},
            'jump or a kink of the potential at x = 0.5, where a Fourier grid converges slowly. Use basis = "splines"',
        ),
        (
            {"potential": "x", "amplitude": "sin(pi * x / 3)", "boundary": "walls"},
            {"tolerance": 1e-11},
            "slowly. Use basis",
        ),
        (
            {"potential": "x", "amplitude": "1", "phase": 0, "boundary": "periodic"},
            {},
            "the seam of the ring",
        ),
        ({"amplitude": "abs(x) < 1"}, {}, "the initial value is rough near x = "),
        ({"potential": "1 / (x + 3)"}, {}, "near x = -3 is too narrow"),
        ({"potential": "1e12 + x"}, {}, "rounding errors alone would exceed the tolerance"),
        ({"eps": 1e-3}, {"max_unknowns": 1100}, "more than max_unknowns = 1,100 points"),
        ({"final_time": 50}, {"max_steps": 5}, "more than max_steps = 5 steps"),
        ({"eps": 1e-4}, {"memory": "1MB"}, "failed: out of memory"),
    ],
)
def test_a_row_that_cannot_go_on_says_why(changes, method, status):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        (run,) = solve_many(well(**changes), {}, **{"tolerance": 1e-6} | method, **FOURIER)
    assert status in run.status and not run.assured


@pytest.mark.parametrize(
    ("potential", "status"),
    [("sqrt(a) * x", "not finite"), ("-1j * a * exp(-x**2)", "positive imaginary part")],
)
def test_a_faulty_row_costs_no_other(potential, status):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        results = solve_many(
            well(potential=potential, parameters={"a": 1}),
            {"a": [1, 2, -1, 3]},
            tolerance=1e-4,
            **FOURIER,
        )
    assert results["assured"].tolist() == [True, True, False, True] and status in results[2].status


@pytest.mark.parametrize(
    ("changes", "method", "message"),
    [
        ({"source": "x"}, {}, "without a source"),
        ({}, {"order": 8}, "at most 6"),
        ({}, {"frame": "moving"}, "a fixed frame"),
        ({}, {"compare_uniform": True}, "compare_uniform"),
    ],
)
def test_what_it_does_not_take(changes, method, message):
    with pytest.raises(InputError, match=message):
        solve_many(well(**changes), {}, tolerance=1e-3, **method, **FOURIER)


def test_strang_stands_beside_crank_nicolson():
    results = sweep(
        well(),
        {"basis": ["splines", "fourier"], "steps": [20, 40]},
        cells=160,
        reference=True,
        progress=False,
    )
    assert results["basis"].tolist() == ["splines"] * 2 + ["fourier"] * 2
    assert results["assured"].all() and (results["error"] < results["bound"]).all()
    assert results["order_error_k"][[1, 3]] == pytest.approx(2, abs=0.05)
    assert results[3]["steps"] == 40 and results[3].nodes().size == 161


def test_a_solution_starts_another():
    whole, half = (solve(well(final_time=end), tolerance=1e-7, basis="fourier") for end in (1, 0.5))
    rest = solve(well(amplitude=None, phase=None, initial=half), tolerance=1e-5, basis="fourier")
    assert (
        rest.assured
        and np.sqrt(np.trapezoid(abs(rest.u(X) - whole.u(X)) ** 2, X)) <= rest.bound + whole.bound
    )


def assert_alike(found, fresh):
    assert found.columns == fresh.columns and found["status"].tolist() == fresh["status"].tolist()
    for column in fresh.columns:
        if fresh[column].dtype.kind in "fi":
            np.testing.assert_allclose(
                found[column], fresh[column], rtol=1e-5, atol=1e-12, err_msg=column
            )


@pytest.mark.parametrize("name", ["static", "coupled, with a loss and layers"])
def test_stored_rows_are_loaded_and_resumed(name, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxschro.execution.local._DELIVERY", 0)
    outputs = ANSWERS if name == "static" else {"times": [0.2]}

    def run(out):
        return solve_many(
            PROBLEMS[name],
            {"eps": [0.25, 0.24, 0.1, 0.05]},
            tolerance=1e-4,
            out=out,
            **outputs,
            **FOURIER,
        )

    fresh, out = run(tmp_path / "whole"), tmp_path / "cut"
    assert (loaded := jaxschro.load(tmp_path / "whole")).table("csv") == fresh.table("csv")
    assert (loaded[3].u(X) == fresh[3].u(X)).all()
    shutil.copytree(tmp_path / "whole", out)
    min((out / "batches").iterdir()).unlink()
    assert "not run" in jaxschro.load(out)["status"]
    assert_alike(run(out), fresh)


def test_a_long_row_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    def run(**resources):
        return solve_many(
            well(final_time=3, domain=(-7, 7), absorber=1),
            {},
            tolerance=1e-6,
            times=[0.1, 2.9],
            **resources,
            **FOURIER,
        )

    fresh, advance, times = run(), March.advance, []

    def watched(march):
        times.append(march.progress.t[0])
        if times[-1] > 1.5 and len(times) > 1 and times[-2] <= 1.5:
            raise KeyboardInterrupt
        return advance(march)

    monkeypatch.setattr(March, "advance", watched)
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path, checkpoint_seconds=0)
    count, resumed = len(times), run(out=tmp_path)
    assert times[count] == times[count - 1] > 1.5
    assert_alike(resumed, fresh)
    assert max(abs(resumed[0].u(X, t) - fresh[0].u(X, t)).max() for t in fresh[0].times) < 1e-12


def test_the_shipped_study_and_its_figures(tmp_path):
    changes = "--set", "sweep.eps=[0.01, 0.005, 0.002]", "--set", "output.times={count=21}"
    subprocess.run(command("run", "caustic", "--out", tmp_path, *changes), check=True)
    assert jaxschro.load(tmp_path)["assured"].all() and len(list(tmp_path.rglob("*.png"))) >= 4


@pytest.mark.slow
def test_10000_rows_that_are_killed_halfway(tmp_path):
    lines = [
        f"{key} = {value!r}".replace("(-3, 3)", "[-3, 3]")
        for key, value in (WELL | {"potential": "(x - a * t)**2 / 2 + b * x"}).items()
    ]
    (study := tmp_path / "many.toml").write_text(
        "\n".join(
            [
                "[problem]",
                *lines,
                "[method]",
                "basis = 'fourier'",
                "tolerance = 1e-6",
                "[output]",
                "observables = { place = 'x' }",
                "[sweep]",
            ]
        )
        + "".join(f"\n{name} = {{ start = 0.1, stop = 0.5, count = 100 }}" for name in "ab")
    )
    out = tmp_path / "out"
    with subprocess.Popen(
        command("run", study, "--out", out, "--no-figures"), stdout=subprocess.DEVNULL
    ) as process:
        while not any(out.glob("batches/*.npz")) or jaxschro.load(out)["assured"].sum() < 4000:
            time.sleep(0.1)
        process.kill()
    assert process.returncode == -signal.SIGKILL and jaxschro.load(out)["assured"].sum() < 9000
    resumed = jaxschro.run(study, out=out)
    assert resumed["assured"].sum() == 10_000
    assert_alike(resumed, jaxschro.run(study))
