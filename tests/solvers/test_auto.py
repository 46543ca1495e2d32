"""The default takes whichever basis is fastest, and gives the same result every time."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import oracles
import pytest
from helpers import true_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigh, expm

from jaxschro import Problem, load, solve, solve_many
from jaxschro.bench.sweeps.fourier import KNOWN, case_named
from jaxschro.problem.rows import Rows
from jaxschro.problem.settings import configure
from jaxschro.results.block import block_of
from jaxschro.results.status import FINISHED, stop
from jaxschro.solvers.auto.race import Contender, SolverRace
from jaxschro.solvers.interface import Batch, Context
from jaxschro.solvers.monitor import Monitor
from jaxschro.storage.store import Store


def line(potential="x**2 / 2", initial="exp(-x**2)", domain=(-8, 8), end=2, **changes):
    given = {"eps": 1, "potential": potential, "initial": initial, "normalize": True}
    return Problem(domain, end, **given | changes)


def packet(end=1, **changes):
    return line(initial="exp(-(x - 1)**2 / (2 * eps))", domain=(-3, 3), end=end, **changes)


def coherent(eps):
    def exact(x, t):
        q, p = np.cos(t), -np.sin(t)
        phase = (p * x - p * q / 2) / eps - t / 2
        return (np.pi * eps) ** -0.25 * np.exp(-((x - q) ** 2) / (2 * eps) + 1j * phase)

    return exact


@pytest.mark.parametrize(
    ("eps", "end", "basis"), [(0.01, 1, "fourier"), (0.1, 5000, "modes"), (1e-6, 1, "splines")]
)
def test_each_basis_wins_where_it_is_at_home(eps, end, basis):
    run = solve(packet(end, eps=eps), tolerance=1e-3)
    assert run["basis"] == basis and run.assured
    x = np.cos(end) + np.sqrt(eps) * np.linspace(-6, 6, 4001)
    assert np.sqrt(np.trapezoid(abs(run.u(x) - coherent(eps)(x, end)) ** 2, x)) <= run.bound <= 1e-3
    assert {"t", "time_step", "unknowns", "bound"} <= run.history.keys()
    assert run.history["t"][-1] == pytest.approx(end) and run.history["bound"][-1] <= 1e-3
    assert run.meshes[-1][1].size > 10 and run.nodes().size > 10
    assert run["steps"] >= 1 and run["order"] in (0, 4, 6) and run["degree"] == 5


def test_the_rows_of_a_sweep_may_take_different_bases():
    results = solve_many(packet(eps=1), {"eps": [0.02, 0.01, 1e-6]}, tolerance=1e-3)
    assert results["basis"].tolist() == ["fourier", "fourier", "splines"]
    assert results["assured"].all()


def test_a_row_that_the_winner_cannot_solve_goes_to_another_basis():
    problem = line("x**2 / 2 + c * (x > 0.3)", parameters={"c": 0})
    over = {"eps": [1, 0.9, 0.8], "c": [0, 0, 2]}
    results = solve_many(problem, over, together=[list(over)], tolerance=1e-4)
    assert results["assured"].all() and results["basis"][2] != "fourier"


def test_a_degree_is_not_ignored():
    assert solve(packet(eps=0.05), tolerance=1e-3, degree=4)["basis"] != "fourier"


def test_a_resumed_sweep_keeps_its_winner(tmp_path, monkeypatch):
    problem = line("x**2 / 2 + exp(-(x / w)**2)", end=0.3, parameters={"w": 1})

    def run(**more):
        over = {"w": np.linspace(0.8, 1.2, 600)}
        return solve_many(problem, over, tolerance=1e-4, observables={"q": "x**2"}, **more)

    def add_and_fail(store, blocks, add=Store.add):
        add(store, blocks)
        raise KeyboardInterrupt

    whole = run(workers=2)
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(Store, "add", add_and_fail)
        run(out=tmp_path, workers=1)
    assert 0 < load(tmp_path)["assured"].sum() < 600
    resumed = run(out=tmp_path)
    assert set(resumed["basis"]) == set(whole["basis"]) == {"fourier"}
    assert resumed["q"] == pytest.approx(whole["q"], abs=1e-12)


def test_modes_that_are_asked_for_are_not_served_from_a_fourier_grid(tmp_path):
    problem = line([["x**2 / 2", 0.5], [0.5, "x**2 / 2"]], ["exp(-x**2)", 0])
    for basis, taken in (("auto", "fourier"), ("modes", "modes")):
        run = solve(problem, tolerance=1e-4, basis=basis, out=tmp_path)
        assert run["basis"] == load(tmp_path)["basis"][0] == taken
        assert abs(run["surface_1"] - np.sin(1) ** 2) <= run["surface_1_bound"]


def test_the_default_goes_on_where_modes_have_stopped_on_coupled_surfaces(tmp_path):
    matrix = [["x**2 / 2", 1e-3], [1e-3, "x**2 / 2 + x / 10"]]
    problem = line(matrix, ["exp(-(x - 1)**2 / (2 * eps))", 0], (-2, 2), 0.02, eps=2e-4)
    with pytest.warns(RuntimeWarning, match='basis = "auto" would go on'):
        assert not solve(problem, tolerance=1e-3, basis="modes", out=tmp_path).assured
    assert solve(problem, tolerance=1e-3, out=tmp_path).assured
    with pytest.warns(RuntimeWarning, match='basis = "auto" would go on'):
        results = solve_many(problem, {"basis": ["modes", "auto"]}, tolerance=1e-3)
    assert results["assured"].tolist() == [False, True]


def test_a_tolerance_out_of_reach_does_not_spoil_the_bounds_of_other_rows():
    """Their bounds once rose with the number of modes, so the basis grew for minutes."""
    problem = line("x**2 / 2 + h * abs(x)", "exp(-(x - 1)**2)", end=1, parameters={"h": 0})
    alone = solve_many(problem, {"h": [0, 0.1, 0.2]}, tolerance=0.1, basis="modes")
    with pytest.warns(RuntimeWarning, match="stopped"):
        mixed = solve_many(problem, {"tolerance": [0.1, 1e-16], "h": [0, 0.1, 0.2]}, basis="modes")
    assert mixed["assured"].tolist() == [True] * 3 + [False] * 3
    assert (mixed["bound"][:3] <= alone["bound"]).all()


def test_long_rows_do_not_follow_the_basis_of_the_short_ones():
    problem = line(
        "x**2 / 2 + f * x", "exp(-(x - 1)**2 / (2 * eps))", eps=0.02, parameters={"f": 0}
    )
    results = solve_many(problem, {"final_time": [0.1, 1, 1000], "f": [0, 0.3]}, tolerance=1e-4)
    assert results["assured"].all() and results["basis"][-2:].tolist() == ["modes", "modes"]


def test_a_short_row_does_not_speak_against_the_moving_frame():
    problem = line("x**2 / 2 + x**4 / 20", "exp(-(x - 0.5)**2 / (2 * eps))", (-2, 2), eps=1e-5)
    results = solve_many(problem, {"final_time": [0.001, 0.01, 2]}, tolerance=1e-4)
    assert results["assured"].all() and results["basis"][-1] == "splines"


@pytest.mark.parametrize("name", KNOWN)
def test_the_right_values_with_no_basis_set(name):
    case = case_named(name)
    known = sorted({row for values in KNOWN[name].values() for row in values})
    for row in known[: 1 if name == "flashes" else 2]:
        over = {key: [case.rows[row, column]] for column, key in enumerate(case.over)}
        (run,) = replace(case, over=over).solve()
        for column, values in KNOWN[name].items():
            digits = len(f"{values[row]:.6f}".rstrip("0")) - 2
            assert (
                run.assured
                and abs(run[column] - values[row]) <= run[f"{column}_bound"] + 10**-digits
            )


@pytest.mark.parametrize(
    ("problem", "advice"),
    [
        (line(initial="abs(x) < 1"), r"about 0\.\d can be reached"),
        (line("0", "1", (0, 1)), r"at a wall; about 0\.\d can be reached"),
        (line([[0, "x > t"], ["x > t", 0]], ["exp(-x**2)", 0]), "make the data smooth there"),
        (line(eps=1e-8), "shorten it or raise eps"),
    ],
)
def test_where_nothing_serves_the_status_says_what_would(problem, advice):
    with pytest.warns(RuntimeWarning, match=advice):
        assert not solve(problem, tolerance=1e-6).assured


def test_modes_refuse_a_start_that_is_too_rough_for_any_basis():
    with pytest.warns(RuntimeWarning, match="the initial value has a jump or a kink"):
        solve(line(initial="maximum(0, 1 - abs(x))"), tolerance=1e-6, basis="modes")
    assert solve(line(initial="maximum(0, 1 - abs(x))"), tolerance=1e-2, basis="modes").assured


def test_a_fourier_grid_refuses_a_wave_that_will_outrun_it():
    with pytest.warns(RuntimeWarning, match="speeds the wave up until it needs more than"):
        solve(line(eps=1e-8), tolerance=1e-4, basis="fourier")


# A harmless change of these inputs once cost many times the time.
def test_two_adiabatic_surfaces_may_nearly_coincide():
    c = "0.1 * exp(-x**2)"
    matrix = [["x**2 / 2 + 1", c, c], [c, "x**2 / 2", 0], [c, 0, "x**2 / 2"]]
    run = solve(line(matrix, ["exp(-x**2)", 0, 0]), tolerance=1e-4)
    # The dark state stays empty. The others are those of two levels, coupled by √2 c.
    x = np.linspace(-8, 8, 4001)
    first, second, third = run.u(x)
    angle = np.arctan(2 * np.sqrt(2) * 0.1 * np.exp(-(x**2))) / 2
    lowest = np.cos(angle) * (second + third) / np.sqrt(2) - np.sin(angle) * first
    for column, true in (("adiabatic_0", np.trapezoid(abs(lowest) ** 2, x)), ("adiabatic_1", 0)):
        assert abs(run[column] - true) <= run[f"{column}_bound"] < 1e-3


@pytest.mark.parametrize(("basis", "tolerance"), [("modes", 1e-4), ("splines", 1e-2)])
def test_a_potential_may_jump_at_the_seam_of_a_ring(basis, tolerance):
    problem = line(
        "a * x", "1 + cos(pi * x / 3) / 2", (0, 6), 1, boundary="periodic", parameters={"a": 0}
    )
    slopes, n = [-0.1, 0, 0.1], np.arange(-200, 201)
    k, gaps = n * np.pi / 3, np.subtract.outer(n, n) * np.pi / 3
    sawtooth = np.where(gaps, 1j / np.where(gaps, gaps, 1), 3)
    start = ((n == 0) + (abs(n) == 1) / 4) / np.sqrt(6 * 1.125)
    for run, a in zip(
        solve_many(problem, {"a": slopes}, tolerance=tolerance, basis=basis), slopes, strict=True
    ):
        levels, states = eigh(np.diag(k**2 / 2) + a * sawtooth)

        def exact(x, t, levels=levels, states=states):
            return np.exp(1j * np.outer(x, k)) @ (
                states @ (np.exp(-1j * levels * t) * (start @ states.conj()))
            )

        assert run.assured and true_error(run, exact, 1201) <= run.bound + 1e-7


def test_uneven_saved_times_under_a_loss():
    times = (2 * np.linspace(0, 1, 9) ** 2).tolist()
    problem = line("x**2 / 2 - 0.1j * x**2", "pi**-0.25 * exp(-x**2 / 2)")
    run = solve(problem, tolerance=1e-6, basis="modes", times=times)

    def exact(x, t):
        """A Gaussian's width follows the classical flow, at a complex stiffness."""
        q, p = expm(np.array([[0, 1], [-1 + 0.2j, 0]]) * t) @ [1, 1j]
        return np.pi**-0.25 / np.sqrt(q) * np.exp(0.5j * p / q * x**2)

    assert run.assured and true_error(run, exact) <= run.bound


def test_rows_that_share_their_start_share_the_overlap_with_it():
    problem = line("a * x**2 / 2", "exp(-(x - q)**2)", parameters={"a": 1, "q": 0})
    results = solve_many(
        problem, {"a": [1, 2], "q": [0, 1]}, tolerance=1e-5, overlaps={"o": "initial"}
    )
    x = np.linspace(-8, 8, 2001)
    for run in results:
        exact = oracles.gaussian(1, lambda t, run=run: run["a"], 1, run["q"], 0, 2)
        true = np.trapezoid(exact(x, 0).conj() * exact(x, 2), x) * np.sqrt(2 / np.pi)
        assert abs(run.observables["o"][-1] - true) <= run.observables["o_bound"][-1] + 1e-7


@pytest.mark.parametrize("basis", ["auto", "modes"])
def test_rows_that_differ_in_the_well_of_another_surface_have_their_own_start(basis):
    matrix = [["x**2 / 2", 0.3], [0.3, "(x - d)**2 / 2"]]
    problem = line(matrix, ["eigenstate(0)", "x * eigenstate(0)"], end=1, parameters={"d": 0})
    results = solve_many(
        problem, {"d": [0, 2]}, tolerance=1e-6, overlaps={"o": "initial"}, basis=basis
    )
    overlaps, bars = results.observables["o"][:, 0], results.observables["o_bound"][:, 0]
    assert results["assured"].all() and (abs(overlaps - 1) <= bars).all() and bars.max() < 1e-5


@dataclass
class Scripted:
    """It needs some work, in a hundred parts, and says that `honesty` times the rest is ahead."""

    work: float
    honesty: float = 1
    serves: bool = True
    spent: float = 0.0

    def solve(self, problem, batch, context):
        for part in range(99, -1, -1):
            context.tally.spend(self.work / 100, then=self.honesty * part * self.work / 100)
            self.spent += self.work / 100
        yield block_of(batch.rows, FINISHED if self.serves else stop(0, "it cannot"))


def raced(solvers):
    rows = Rows.of(configure(problem := line(), {"cells": 10, "steps": 1}))
    contenders = [
        Contender(str(place), problem, [Batch(solver, rows)], rows, Context(Monitor()))
        for place, solver in enumerate(solvers)
    ]
    with warnings.catch_warnings(action="error"):
        blocks = list(SolverRace(contenders, 0, 1.2).blocks(lambda done: None))
    return len(blocks), sum(solver.spent for solver in solvers)


WORKS = st.lists(st.floats(0, 4).map(lambda power: 10**power), min_size=3, max_size=3)


@settings(max_examples=60)
@given(WORKS)
def test_true_forecasts_cost_little_more_than_the_best(works):
    blocks, spent = raced([Scripted(work) for work in works])
    assert blocks == 1 and spent <= 1.5 * min(works)


@settings(max_examples=60)
@given(WORKS, st.lists(st.sampled_from([0, 0.1, 1, 3]), min_size=2, max_size=2), st.integers(0, 2))
def test_rivals_that_fail_or_promise_too_much_cost_a_fixed_multiple(works, honesties, place):
    solvers = [
        Scripted(work, honesty, serves=False)
        for work, honesty in zip(works, honesties, strict=False)
    ]
    solvers.insert(place, Scripted(works[2]))
    blocks, spent = raced(solvers)
    assert blocks == 1 and spent <= 9 * works[2]
