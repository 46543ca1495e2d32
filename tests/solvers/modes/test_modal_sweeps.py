"""Sweeps in a basis of modes, as users meet them."""

import os
import signal
import subprocess
import time

import jax
import numpy as np
import oracles
import pytest
from helpers import command, read_csv, true_error

import sweeps
from jaxschro import InputError, Problem, load, solve, solve_many
from jaxschro.solvers.modes.evolution import absorbing, driven, static

WELL = {"domain": (-11, 11), "final_time": 2, "eps": 1, "initial": "exp(-(x - 1)**2)"}
KERNELS = {"static": 0, "driven": 2, "absorbing": 3}


def well(potential="k * x**2 / 2", **changes):
    return Problem(**WELL | {"potential": potential, "parameters": {"k": 1}} | changes)


def assert_exact(solution, stiffness):
    exact = oracles.gaussian(1, stiffness, 1, 1, 0, solution["time_reached"])
    assert solution.assured and true_error(solution, exact) <= solution["bound"]


def test_rows_share_one_basis_whatever_their_times_and_tolerances():
    over = {"k": [1, 2], "final_time": [0.5, 3], "tolerance": [1e-3, 1e-6]}
    results = solve_many(well(), over, times={"count": 4})
    assert len({id(solution.outcome.waves.waves.shapes) for solution in results}) <= 2
    for solution, row in zip(results, results.rows, strict=True):
        assert row["basis"] == "modes" and row["bound"] <= row["tolerance"]
        assert_exact(solution, lambda t, row=row: row["k"])


def test_driven_rows_end_at_their_own_times():
    problem = well(lambda x, t, k: (1 + k * jax.numpy.sin(t) / 2) * x**2 / 2)
    over = {"k": [0.5, 1], "final_time": [0.7, 1.3, 2]}
    results = solve_many(problem, over, tolerance=1e-5, basis="modes", times={"count": 5})
    for solution, row in zip(results, results.rows, strict=True):
        assert_exact(solution, lambda t, row=row: 1 + row["k"] * np.sin(t) / 2)


def test_easy_rows_leave_with_fewer_modes():
    results = solve_many(well(), {"k": np.geomspace(1, 6, 240)}, tolerance=1e-6)
    assert results["modes"].min() < results["modes"].max()
    for row in (0, 120, 239):
        assert_exact(results[row], lambda t, row=row: results["k"][row])


def test_a_value_inside_a_shape_gets_a_basis_of_its_own():
    problem = well("k * exp(-(x / w)**2) + x**2", parameters={"k": 1, "w": 1})
    results = solve_many(problem, {"w": [1, 2], "k": [1, 2, 3]}, tolerance=1e-4)
    assert len({id(solution.outcome.waves.waves.shapes) for solution in results}) == 2


def test_what_released_programs_read_keeps_its_meaning():
    problem = well("(1 + sin(t) / 2) * x**2 / 2")
    modes, splines = (solve(problem, tolerance=1e-4, basis=basis) for basis in ("modes", "splines"))
    assert modes.history.keys() == splines.history.keys()
    assert modes.numbers.keys() == splines.numbers.keys() | {"modes"}
    assert (np.diff(modes.history["bound"]) >= 0).all()
    assert (modes.history["t"][-1], modes.history["bound"][-1]) == (2, modes["bound"])
    assert modes.nodes().size == modes["cells"] + 1 and modes["steps"] > 1
    assert modes["energy_drift"] > 0.01 > 1e-4 > modes["mass_drift"]


def test_an_energy_scan_meets_the_closed_form():
    problem = Problem(
        (-32, 32),
        24,
        eps=1,
        potential="2 / cosh(x)**2",
        initial="exp(-(x + 11)**2 / 8 + 1j * k * x)",
        parameters={"k": 2},
        normalize=True,
        absorber=10,
    )
    results = solve_many(problem, {"k": [2.8, 3.2]}, tolerance=1e-3, basis="modes")
    for row in results.rows:
        k = row["k"] + np.linspace(-2, 2, 401)
        passes = 1 / (1 + (np.cosh(np.pi / 2 * np.sqrt(15)) / np.sinh(np.pi * k)) ** 2)
        expected = np.average(passes, weights=np.exp(-4 * (k - row["k"]) ** 2))
        assert abs(row["absorbed_right"] - expected) < 2 * row["bound"] + row["unabsorbed"]
        assert row["unabsorbed"] < 1e-3 and row["absorber_leak"] < 1e-2


@pytest.mark.parametrize("basis", ["modes", "auto"])
def test_a_row_that_fails_does_not_harm_its_neighbours(basis):
    over = {"k": [1, 0, 2, -1]}
    results = solve_many(
        well("x**2 / 2 / k + 1j * where(k < 0, 1, 0)"), over, tolerance=1e-5, basis=basis
    )
    assert "not finite" in results[1].status and "positive imaginary" in results[3].status
    for row, stiffness in ((0, 1), (2, 0.5)):
        assert results[row]["basis"] == "modes"
        assert_exact(results[row], lambda t, stiffness=stiffness: stiffness)


@pytest.mark.filterwarnings("ignore:the run stopped")
@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (well("-3 * exp(-(x - t)**2)"), "no short sum"),
        (well("x**2 / 2", eps=1e-5, initial="exp(-(x - 1)**2 / 2 / eps)"), "more than 1200 modes"),
    ],
)
def test_auto_goes_on_where_modes_stop(problem, reason):
    assert reason in solve(problem, tolerance=1e-2, basis="modes").status
    solution = solve(problem, tolerance=1e-2)
    assert solution.assured and solution["basis"] != "modes"


@pytest.mark.parametrize("setting", [{"order": 4}, {"cells": 40}, {"max_steps": 10**5}])
def test_settings_of_time_steps_keep_splines(setting):
    assert solve(well(), tolerance=1e-2, **setting)["basis"] == "splines"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"cells": 20, "steps": 10}, "a tolerance"),
        ({"tolerance": 1e-3, "degree": 2}, "degree"),
        ({"tolerance": 1e-3, "estimate": "all"}, "estimate"),
        ({"tolerance": 1e-3, "frame": "moving"}, "frame"),
    ],
)
def test_what_modes_cannot_do_is_refused(settings, cause):
    with pytest.raises(InputError, match=f"basis: modes need .*{cause}"):
        solve(well(), basis="modes", **settings)


def test_a_users_own_basis_and_modes_keep_working():
    problem = well("(basis + modes) * x**2 / 2", parameters={"basis": 1, "modes": 1})
    results = solve_many(problem, {"basis": [0, 1], "modes": [1]}, tolerance=1e-4)
    assert [row["basis"] for row in results.rows] == [0, 1]
    assert results.rows[0]["method_basis"] == "fourier"
    assert_exact(results[1], lambda t: 2)


@pytest.mark.parametrize("kind", KERNELS)
def test_compiled_code_agrees_with_the_host_and_lowers_for_cuda(kind, monkeypatch, x64):
    sweep, calls = sweeps.draw(KERNELS[kind], 3), {}
    module = {"static": static, "driven": driven, "absorbing": absorbing}[kind]
    settings = sweep.settings | {"basis": "modes", "tolerance": 1e-2}
    host = solve_many(sweep.problem, sweep.over, solver="host", **settings)

    def recorded(backend, function, outputs, *arguments, call=module.call):
        calls[function] = arguments
        return call(backend, function, outputs, *arguments)

    monkeypatch.setattr(module, "call", recorded)
    compiled = solve_many(sweep.problem, sweep.over, solver="parallel", **settings)
    x = np.linspace(-5, 5, 201)
    for ours, theirs in zip(host, compiled, strict=True):
        assert theirs.outcome.backend == "parallel"
        assert abs(ours.u(x) - theirs.u(x)).max() < 1e-11
        assert ours["bound"] == pytest.approx(theirs["bound"], rel=1e-6)
    assert calls
    for function, arguments in calls.items():
        flat = jax.jit(lambda *given, function=function: tuple(function(*given)))
        leaves, structure = jax.tree.flatten(arguments)
        lowered = jax.jit(lambda *arrays, f=flat, s=structure: f(*jax.tree.unflatten(s, arrays)))
        text = jax.export.export(lowered, platforms=["cuda"])(*leaves).mlir_module()
        assert "dot_general" in text and "callback" not in text and "lapack" not in text


def test_little_memory_gives_smaller_tiles_and_the_same_answers():
    results = solve_many(well(), {"k": np.linspace(1, 2, 30)}, tolerance=1e-3, memory="8MB")
    assert {row["basis"] for row in results.rows} == {"modes"}
    assert_exact(results[29], lambda t: 2)


@pytest.mark.parametrize("rows", [2400, pytest.param(10_000, marks=pytest.mark.slow)])
def test_a_killed_sweep_resumes_and_is_whole(rows, tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text(f"""
[problem]
domain = [-11, 11]
final_time = 10  # so that it lasts well beyond its first delivery
eps = 1
potential = "(1 + k * sin(3 * t)) * x**2 / 2"
initial = "exp(-(x - 1)**2)"
[sweep]
k = {{ start = 0, stop = 0.5, count = {rows} }}
[method]
tolerance = 1e-4
""")
    arguments = command("run", study, "--out", out, "--no-figures")
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL) as process:
        while len(list(out.glob("batches/*.npz"))) < 1 + rows // 4000 and process.poll() is None:
            time.sleep(0.02)
        os.kill(process.pid, signal.SIGKILL)
    assert 0 < (kept := sum(solution is not None for solution in load(out))) < rows
    again = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert f"{kept:,} reused" in again.stdout + again.stderr
    assert [row["assured"].lower() for row in read_csv(out / "results.csv")] == ["true"] * rows
    results = load(out)
    for row in (0, rows // 2, rows - 1):
        assert_exact(results[row], lambda t, k=results["k"][row]: 1 + k * np.sin(3 * t))


@pytest.mark.filterwarnings("ignore:.*stopped")
@pytest.mark.parametrize(
    ("initial", "bad"), [("exp(-x**2 / 2 + 1j * k * x)", 900), ("eigenstate(k)", 1.5)]
)
def test_an_initial_value_that_no_basis_holds_stops_only_its_own_row(initial, bad):
    problem = well("x**2 / 2", initial=initial)
    results = solve_many(problem, {"k": [0, 1, bad]}, tolerance=1e-4, basis="modes")
    assert [solution.assured for solution in results] == [True, True, False]


@pytest.mark.parametrize("potential", ["0", "1e-3 * x * t", "-1e-3j * x**2"])
def test_a_wave_that_has_just_reached_a_wall_is_warned_of(potential):
    problem = Problem((-10, 10), 1.2, eps=1, potential=potential, initial="exp(-x**2/2 + 4j*x)")
    (warning,) = solve(problem, tolerance=1e-4, basis="modes").warnings
    assert warning.startswith("walls")
