"""Coupled surfaces meet closed forms, and bad ones get an error that names the entry."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import constants
from scipy.linalg import expm
from scipy.special import erf

import jaxschro
from jaxschro import InputError, Problem, solve, solve_many

X = np.linspace(-8, 8, 1601)
WELL, GROUND, PACKET = "x**2 / 2", "exp(-x**2 / 2)", "exp(-(x - 1)**2)"
RABI = [[WELL, 0.5], [0.5, WELL]]


def wells(potential=RABI, initial=(GROUND, 0), end=2, **changes):
    return Problem((-8, 8), end, eps=1, potential=potential, initial=initial, **changes)


def distance(first, second):
    return np.sqrt(np.sum(abs(first - second) ** 2) * (X[1] - X[0]))


def assert_meets(solution, exact, tolerance):
    assert solution.assured and solution.u(X).shape == np.shape(exact(0.0))
    error = max(distance(solution.u(X, t), exact(t)) for t in solution.times)
    assert error <= solution.bound <= tolerance


def ground(t):
    return np.exp(-(X**2) / 2 - 0.5j * t)


def rabi(detuning, coupling, t):
    """The amplitudes of two levels, at 0 and `detuning`."""
    rate = np.hypot(detuning / 2, coupling)
    sine = np.sin(rate * t) / rate
    turned = [np.cos(rate * t) + 0.5j * detuning * sine, -1j * coupling * sine]
    return np.exp(-0.5j * detuning * t) * np.array(turned)


def test_two_equal_wells_oscillate_as_rabi_says():
    problem = wells([[WELL, "c"], ["c", f"{WELL} + d"]], end=9, parameters={"c": 1, "d": 0})
    over = {"c": [0.2, -0.7], "d": [0, 0.6, -3]}
    for row in solve_many(problem, over, tolerance=1e-7, times=[1, 4]):
        assert_meets(row, lambda t, r=row: np.outer(rabi(r["d"], r["c"], t), ground(t)), 1e-7)
        population = np.sqrt(np.pi) * abs(rabi(row["d"], row["c"], 9)[1]) ** 2
        assert abs(row["surface_1"] - population) <= row["surface_1_bound"] < 1e-6


def test_a_rotating_field_is_detuned_by_its_frequency():
    matrix = [[WELL, "0.3 * exp(1j * w * t)"], ["0.3 * exp(-1j * w * t)", f"{WELL} + 2"]]
    problem = wells(matrix, end=6, parameters={"w": 2})
    for row in solve_many(problem, {"w": [2, 1.5, -1]}, tolerance=1e-7, times=[2.5]):

        def exact(t, w=row["w"]):
            return np.outer(rabi(2 - w, 0.3, t) * [1, np.exp(-1j * w * t)], ground(t))

        assert_meets(row, exact, 1e-7)


@pytest.mark.parametrize(
    "mixing",
    [
        [[0.3, 0.8], [0.8, -0.5]],
        [[0.3, 0.6 + 0.5j], [0.6 - 0.5j, -0.5]],
        [[0, 0.4j, 0.2], [-0.4j, 1, 0.3 - 0.1j], [0.2, 0.3 + 0.1j, 0]],
        [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]],
        [[0, 0.7], [0.7, -0.4j]],
        [[-0.3j, 0], [0.5, 1 - 0.3j]],
        [[0.7]],
    ],
    ids=["real", "complex", "three", "all alike", "decaying", "one-sided", "one surface"],
)
def test_a_constant_coupling_only_turns_the_surfaces(mixing):
    packet, heights = oracles.gaussian(1, lambda t: 1, 1, 1, 0, 2), [0.6, 0.8j, -0.3][: len(mixing)]
    matrix = [
        [f"{WELL} + {entry}" if i == j else entry for j, entry in enumerate(row)]
        for i, row in enumerate(mixing)
    ]
    problem = wells(matrix, [f"{height} * {PACKET}" for height in heights])

    def exact(t):
        return np.outer(expm(-1j * t * np.array(mixing)) @ heights, packet(X, t))

    assert_meets(solve(problem, tolerance=1e-6, times=[0.7]), exact, 1e-6)


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j], ids=["real", "complex"])
def test_a_rotation_turns_a_coupling_into_two_wells_of_their_own(phase):
    """The sum and the difference of the surfaces see the stiffnesses 2.3 and 1.7."""
    matrix = [["x**2", f"0.15 * {phase} * x**2"], [f"0.15 * {np.conj(phase)} * x**2", "x**2"]]
    stiff, soft = (oracles.gaussian(1, lambda t, k=k: k, 1, 1, 0, 2) for k in (2.3, 1.7))

    def exact(t):
        return np.array([stiff(X, t) + soft(X, t), (stiff(X, t) - soft(X, t)) / phase]) / 2

    assert_meets(solve(wells(matrix, [PACKET, 0]), tolerance=1e-6), exact, 1e-6)


@pytest.mark.parametrize("second", ["x**2 + sin(x)", "x**2 + x * sin(3 * t)", "x**2 - 0.2j * x**2"])
def test_uncoupled_surfaces_give_the_single_runs(second):
    starts, settings = [PACKET, "exp(-x**2 + 2j * x)"], {"tolerance": 1e-6, "times": [0.8]}
    both = solve(wells([[WELL, 0], [0, second]], starts), **settings)
    alone = [
        solve(wells(*data), basis="splines", solver="host", **settings)
        for data in zip([WELL, second], starts, strict=True)
    ]
    allowed = both.bound + np.hypot(*(run.bound for run in alone))
    assert both.assured and allowed < 3e-6
    for t in both.times:
        assert distance(both.u(X, t), np.array([run.u(X, t) for run in alone])) <= allowed


def test_plane_waves_on_a_ring_exchange_a_momentum():
    matrix = [[0, "0.4 * exp(-1j * x)"], ["0.4 * exp(1j * x)", 0]]
    ring = Problem(
        (0, "2 * pi"), 3, eps=1, potential=matrix, initial=["exp(1j * x)", 0], boundary="periodic"
    )
    solution, x = solve(ring, tolerance=1e-7), np.linspace(0, 2 * np.pi, 200, endpoint=False)
    exact = rabi(1.5, 0.4, 3)[:, None] * np.exp(1j * np.outer([1, 2], x) - 1.5j)
    assert solution.assured
    assert np.linalg.norm(solution.u(x) - exact) * np.sqrt(x[1]) <= solution.bound <= 1e-7


def test_the_whole_state_is_normalised():
    problem = wells(initial=[f"3 * {GROUND}", f"4j * {GROUND}"], normalize=True)

    def exact(t):
        return np.outer(expm(-0.5j * t * (1 - np.eye(2))) @ [0.6, 0.8j], ground(t)) / np.pi**0.25

    assert_meets(solve(problem, tolerance=1e-6), exact, 1e-6)


def test_a_lifted_state_follows_the_swept_well_that_it_comes_from():
    matrix = [["(x - c)**2 / 2", 0], [0, WELL]]
    problem = wells(matrix, [0, "eigenstate(0, surface=0)"], parameters={"c": 0})
    for row in solve_many(problem, {"c": [0.5, -1]}, tolerance=1e-6):
        packet = oracles.gaussian(1, lambda t: 1, 0.5, row["c"], 0, 2)
        assert_meets(row, lambda t, u=packet: np.outer([0, np.pi**-0.25], u(X, t)), 1e-6)


def test_a_surface_alone_is_not_resumed_once_the_well_of_its_state_has_changed(tmp_path):
    for centre in (0, 1):
        matrix = [[f"(x - {centre})**2 / 2", 0], [0, WELL]]
        upper = wells(matrix, [0, "eigenstate(0, surface=0)"], end=1).surface(1)
        (row,) = solve_many(upper, {"eps": [1]}, tolerance=1e-5, out=tmp_path / "out")
        assert row.mass(0) == pytest.approx((1 + erf(centre * np.cos(1))) / 2, abs=2e-5)


def test_a_solution_goes_on_with_its_bound():
    first = solve(wells(end=1), tolerance=1e-7)
    second = solve(wells(initial=first), tolerance=1e-5)
    assert_meets(second, lambda t: np.outer(rabi(0, 0.5, 1 + t), ground(1 + t)), 1e-5)
    assert second.bound > first.bound


def test_a_problem_of_functions_survives_pickling():
    matrix = [[lambda x: x**2 / 2, lambda t: jnp.cos(t)], ["cos(t)", WELL]]
    problem = pickle.loads(pickle.dumps(wells(matrix, [0, "eigenstate(0, surface=0)"])))

    def exact(t):
        return np.outer(rabi(0, 1, np.sin(t))[::-1], ground(t)) / np.pi**0.25

    assert_meets(solve(problem, tolerance=1e-6), exact, 1e-6)


@pytest.mark.parametrize(
    ("factor", "loss"), [("1", 0), ("1", 0.2), ("cos(t)", 0)], ids=["static", "absorbing", "driven"]
)
def test_compiled_code_agrees_with_the_host(factor, loss):
    coupling = f"0.3j * c * {factor} * exp(-x**2 / 4)"
    matrix = [[WELL, coupling], [f"-{coupling}", f"{WELL} + {-1j * loss if loss else 0.5}"]]
    problem = wells(matrix, end=1, parameters={"c": 1})
    host, compiled = (
        solve_many(problem, {"c": [1, 0.5]}, tolerance=1e-4, solver=solver)
        for solver in ("host", "sequential")
    )
    for first, second in zip(host, compiled, strict=True):
        assert second.assured and second.outcome.backend != first.outcome.backend
        assert distance(first.u(X), second.u(X)) < 1e-9
        assert second.bound == pytest.approx(first.bound, rel=1e-2)


@pytest.mark.parametrize("kind", [tuple, list, np.array])
@pytest.mark.parametrize("points", [2, 5])
def test_a_pair_is_still_a_table(kind, points):
    x = np.linspace(-8, 8, points)
    pair = kind([x.tolist(), (x / 4).tolist()])
    table = solve(wells(pair, GROUND, 0.5), tolerance=1e-5)
    line = solve(wells("x / 4", GROUND, 0.5), tolerance=1e-5)
    assert table.u(X).shape == X.shape
    assert distance(table.u(X), line.u(X)) <= table.bound + line.bound


def test_entries_may_be_pairs():
    x = np.linspace(-8, 8, 401)
    constant = ([-8, 8], [0.5, 0.5])
    problem = wells([[WELL, constant], [constant, WELL]], [(x, np.exp(-(x**2) / 2)), 0])
    solution = solve(problem, tolerance=1e-4)
    assert distance(solution.u(X), np.outer(rabi(0, 0.5, 2), ground(2))) <= solution.bound + 1e-7


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"potential": [[WELL, 0], [0]]}, r"potential\[1\]: the matrix must be square"),
        ({"potential": [[WELL, 0, 0], [0, WELL, 0]]}, r"potential\[0\]: the matrix must be square"),
        ({"potential": [WELL, WELL]}, "potential: .* a list for each surface"),
        ({"initial": [GROUND]}, "initial: .* so 2 here"),
        ({"initial": [GROUND, 0, 0]}, "initial: .* so 2 here"),
        ({"initial": GROUND}, "initial: .* so 2 here"),
        ({"potential": [["0", "1"], ["1", "0"]], "initial": GROUND}, "initial: .* so 2 here"),
        ({"potential": WELL}, "initial: it lists 2 surface.* N lists of N"),
        ({"potential": [[WELL, 1], [2, WELL]]}, r"\[1\]\[0\] is not the .* of potential\[0\]\[1\]"),
        ({"potential": [[WELL, 1j], [1j, WELL]]}, r"\[1\]\[0\] is not the complex conjugate"),
        ({"potential": [[WELL, "sin(t)"], [0, WELL]]}, r"\[1\]\[0\] is not the complex conjugate"),
        ({"potential": [[-0.1j, 1], [0, -0.1j]]}, r"\[1\]\[0\] is not the complex conjugate"),
        (
            {"potential": [[0, 1, 0], [1, 0, "x"], [0, "-x", 0]], "initial": [GROUND, 0, 0]},
            r"\[2\]\[1\] is not the complex conjugate of potential\[1\]\[2\]",
        ),
        ({"potential": [[WELL, 0], [0, "0.1j"]]}, r"\[1\]\[1\] has a positive imaginary part"),
        ({"potential": [[WELL, "y"], [0, WELL]]}, r"potential\[0\]\[1\]: .*unknown name 'y'"),
        ({"potential": [[WELL, 0], [0, ([0, 1], [0, 1])]]}, r"\[1\]\[1\]: the table covers"),
        ({"initial": [0, "eigenstate(0, surface=2)"]}, r"initial\[1\]: there is no surface 2"),
        ({"source": "x"}, "source: it goes with one surface only"),
        ({"exact": "x"}, "exact: it goes with one surface only"),
    ],
)
def test_a_bad_problem_names_its_entry(changes, message):
    with pytest.raises(InputError, match=message):
        wells(**changes)


@pytest.mark.parametrize("number", [2, -1, 0.5])
def test_a_surface_that_is_not_there_is_refused(number):
    with pytest.raises(InputError, match="count from 0 to 1"):
        wells().surface(number)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cells": 50, "steps": 50}, "uniform run.* with a tolerance"),
        ({"tolerance": 1e-3, "estimate": "paper"}, "paper's estimators.* with a tolerance"),
        ({"tolerance": 1e-3, "frame": "moving"}, "frame: .* Leave this setting out"),
        ({"tolerance": 1e-3, "basis": "splines"}, "basis: .* Leave this setting out"),
        ({"tolerance": 1e-3, "order": 2}, "order: .* Leave this setting out"),
        ({"tolerance": 1e-3, "reference": True}, "reference: .* Leave this setting out"),
    ],
)
def test_a_method_for_one_surface_says_what_to_use(settings, message):
    with pytest.raises(InputError, match=message):
        solve(wells(), **settings)


@pytest.mark.usefixtures("x64")
def test_a_function_for_one_surface_says_what_to_use():
    with pytest.raises(InputError, match="Call solve or solve_many"):
        jaxschro.sweep(wells(), {"eps": [1]}, tolerance=1e-3)
    with pytest.raises(InputError, match="call solve or solve_many"):
        jaxschro.evolve(wells(), cells=20, steps=10)
    with pytest.raises(InputError, match=r"pass problem.surface\(j\)"):
        jaxschro.eigenstates(wells(), 1)


@pytest.mark.filterwarnings("ignore:the run stopped")
@pytest.mark.parametrize("coupling", ["x > t", "exp(-(30 * (x - 2 * t))**2)"])
def test_a_coupling_that_moves_and_is_too_sharp_stops_with_the_cause(coupling):
    problem = wells([[WELL, coupling], [coupling, WELL]])
    (row,) = solve_many(problem, {"tolerance": [1e-3]}, basis="modes").rows
    assert "a part of the potential that moves is no sum of 64" in row["status"]


@pytest.mark.filterwarnings("ignore:1 of 2 runs did not finish")
def test_a_row_that_moves_too_far_does_not_stop_a_shorter_one():
    well = f"{WELL} + exp(-(8 * (x - 4 * t + 2))**2)"
    problem = wells([[well, 0.5], [0.5, well]], normalize=True)
    short, long = solve_many(problem, {"final_time": [0.1, 2]}, tolerance=1e-2, basis="modes").rows
    assert "no sum of 64" in long["status"] and short["assured"]
    assert abs(short["surface_1"] - np.sin(0.05) ** 2) <= short["surface_1_bound"] < 2e-3


@pytest.mark.filterwarnings("ignore:walls")
def test_a_pole_at_a_wall_may_stand_beside_a_part_that_moves():
    """The moving part cancels but for the phase exp(-i t), so this is hydrogen's ground state."""
    moving = "exp(-(x - t)**2)"
    well = f"sin({moving})**2 - (1 / x - cos({moving})**2)"
    problem = Problem(
        (0, 16), 1, eps=1, potential=[[well, 0.5], [0.5, well]], initial=["2 * x * exp(-x)", 0]
    )
    solution, x = solve(problem, tolerance=1e-3), X + 8
    exact = np.outer(rabi(0, 0.5, 1), 2 * x * np.exp(-x - 0.5j))
    assert solution.assured and distance(solution.u(x), exact) <= solution.bound <= 1e-3


def test_two_wells_that_move_together_keep_rabis_populations_in_si_units():
    well = "-3e-19 * exp(-((x - 2e5 * t) / 1e-9)**2)"
    problem = Problem(
        (-9e-9, 9e-9), 5e-15, hbar="constants.hbar", particle_mass="constants.m_e",
        potential=[[well, "c"], ["c", well]], initial=["eigenstate(0)", 0], parameters={"c": 0},
    )  # fmt: skip
    for row in solve_many(problem, {"c": [1e-20, 2e-20]}, tolerance=1e-4).rows:
        lifted = np.sin(row["c"] * 5e-15 / constants.hbar) ** 2
        assert abs(row["surface_1"] - lifted) <= row["surface_1_bound"] < 2e-4


@pytest.mark.parametrize(
    "excess", ["1", "exp(-((x - 0.3) / 1e-3)**2)", "(0.5 < t < 0.501)", "1j * sin(t)"]
)
def test_only_the_row_whose_couplings_differ_fails(excess):
    problem = wells([[WELL, f"0.5 + a * {excess}"], [0.5, WELL]], parameters={"a": 0})
    good, bad = solve_many(problem, {"a": [0, 1]}, tolerance=1e-4).rows
    assert good["assured"] and not bad.get("assured")
    assert "potential[1][0] is not the complex conjugate" in bad["status"]


@pytest.mark.parametrize(
    "data",
    [([[WELL, "a * t * (T - t)"], [0, WELL]], [0, GROUND]), ("1j * a * t * (T - t)", GROUND)],
    ids=["coupled", "single"],
)
def test_the_gain_of_a_short_row_is_found_beside_a_long_one(data):
    problem = wells(*data, end="T", parameters={"a": 0, "T": 1})
    over = {"a": [30, 0], "T": [1, 100], "together": ["a", "T"]}
    short, long = solve_many(problem, over, tolerance=1e-2, basis="modes").rows
    assert long["assured"] and short["status"].startswith(
        ("failed: potential[", "failed: the potential")
    )


def test_a_gain_between_the_samples_is_found():
    """The loss makes up for the couplings, except within 0.015 of the well's bottom."""
    well, state = "(50 - 10j) * (x - 0.2)**2", "exp(-2500 * (x - 0.2)**2)"
    data = {"potential": [[well, "a"], ["-a", well]], "initial": [state, f"1j * {state}"]}
    problem = Problem((-1, 1.3), 10, eps=0.002, parameters={"a": 0}, normalize=True, **data)
    good, bad = solve_many(problem, {"a": [0, 0.002]}, tolerance=1e-2).rows
    assert good["assured"] and "potential[1][0] is not the complex conjugate" in bad["status"]


def test_surfaces_may_decay_through_one_channel():
    """The matrix of losses has rank one, so one combination is dark and the other decays."""
    loss = "-0.25j"
    problem = wells([[f"{WELL} + {loss}", loss], [loss, f"{WELL} + {loss}"]], normalize=True)
    (row,) = solve_many(problem, {"tolerance": [1e-5]}).rows
    assert abs(row["surface_1"] - (1 - np.exp(-1)) ** 2 / 4) <= row["surface_1_bound"]


def test_a_driven_coupling_may_be_written_with_conj():
    upper = "0.3 * x * exp(1j * t)"
    by_conj, by_hand = (
        solve(wells([[WELL, upper], [lower, WELL]], [GROUND, 0]), tolerance=1e-5)
        for lower in (f"conj({upper})", "0.3 * x * exp(-1j * t)")
    )
    x = np.linspace(-3, 3, 13)
    assert by_conj.assured and np.allclose(by_conj.u(x), by_hand.u(x), atol=1e-5)


def test_a_surface_names_the_parameter_that_it_lost():
    surface = wells([[f"a * {WELL}", 1], [1, WELL]], parameters={"a": 1}).surface(0)
    with pytest.raises(InputError, match="unknown name 'a'"):
        dataclasses.replace(surface, parameters={})
