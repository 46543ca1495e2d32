"""Starts on an adiabatic surface, against eigenvectors that are written out."""

from dataclasses import replace

import numpy as np
import pytest

import jaxschro
from jaxschro import InputError, Problem, solve, solve_many
from jaxschro.inputs import adiabatic

ZENER = Problem(
    (-5, 6),
    2.6,
    eps=0.1,
    potential=[["tanh(x)", "c"], ["c", "-tanh(x)"]],
    amplitude="(pi * eps)**-0.25 * exp(-(x + 2)**2 / (2 * eps))",
    phase="x",
    parameters={"c": 0.15},
    initial_adiabatic=1,
)
X = np.linspace(-4, 4, 801)


def start_of(potential, level=0, **changes):
    given = {"domain": (-6, 6), "final_time": 1e-3, "eps": 1, "initial": "exp(-x**2)"} | changes
    return Problem(**given, potential=potential, initial_adiabatic=level)


@pytest.mark.parametrize("basis", ["modes", "fourier"])
def test_it_is_the_start_that_is_written_out(basis, tmp_path):
    parts = [f"{ZENER.amplitude} * {trig}(arctan2(c, tanh(x)) / 2)" for trig in ("cos", "sin")]
    by_hand = solve(replace(ZENER, amplitude=parts, initial_adiabatic=None), tolerance=1e-6)
    given = {"tolerance": 1e-5, "basis": basis, "overlaps": {"auto": "initial"}, "out": tmp_path}
    solve_many(ZENER, {"c": [0.1, 0.15]}, **given)
    solution = (loaded := jaxschro.load(tmp_path))[1]
    distance = np.linalg.norm(solution.u(X) - by_hand.u(X)) * 0.1
    assert solution.assured and distance <= solution.bound + by_hand.bound
    assert solution["adiabatic_1"] == pytest.approx(0.35023, abs=2e-5)
    assert loaded.observables["auto"][:, 0] == pytest.approx(1, abs=1e-5)
    assert loaded.description.rebuilt_problem().initial_adiabatic == 1


def test_the_landau_zener_limit():
    crossing = replace(
        ZENER,
        domain=(-3, 3.5),
        final_time=1.2,
        potential=[["x", "sqrt(eps / 2)"], ["sqrt(eps / 2)", "-x"]],
        amplitude="(pi * eps)**-0.25 * exp(-(x + 1)**2 / (2 * eps))",
        phase="sqrt(2) * x",
    )
    results = solve_many(crossing, {"eps": [0.008, 0.002]}, tolerance=1e-4)
    # The speed at the crossing is 2, and the diabatic gap changes at twice that rate.
    gaps = abs(results["adiabatic_0"] - np.exp(-np.pi / 4))
    assert gaps[1] < gaps[0] / 2 and gaps[1] < 3e-3


def assert_starts_as(problem, expected, x=X):
    solution = solve(problem, tolerance=1e-6)
    assert solution.assured and abs(solution.u(x, 0) - expected).max() < 2e-5


def test_an_eigenvector_that_turns_many_times():
    texture = [["-cos(6 * x)", "-sin(6 * x)"], ["-sin(6 * x)", "cos(6 * x)"]]
    assert_starts_as(start_of(texture), np.exp(-(X**2)) * [np.cos(3 * X), np.sin(3 * X)])


def test_a_complex_coupling():
    problem = start_of([[-3, "4 * exp(-1j * x)"], ["4 * exp(1j * x)", 3]])
    assert_starts_as(problem, np.exp(-(X**2)) * [2 + 0 * X, -np.exp(1j * X)] / 5**0.5)


def test_the_middle_one_of_three():
    problem = start_of([["x", 2, 0], [2, 0, 1], [0, 1, "-x / 4"]], 1, initial="exp(-x**2 + 1j * x)")
    vector = np.array([-1 + 0 * X, X / 2, 2 + 0 * X])  # Its level is 0.
    assert_starts_as(problem, np.exp(-(X**2) + 1j * X) * vector / np.linalg.norm(vector, axis=0))


def test_an_eigenstate_is_carried_onto_it():
    wells = [["x**2 / 2 - 3", 4], [4, "x**2 / 2 + 3"]]
    problem = start_of(wells, initial="eigenstate(0, surface=0)", domain=(-8, 8), normalize=True)
    assert_starts_as(problem, np.outer([2, -1], np.exp(-(X**2) / 2)) / (5**0.5 * np.pi**0.25))


def test_two_axes_beside_a_cone():
    cone = {"domain": [(-1, 5), (-3, 3)], "initial": "exp(-5 * ((x - 2)**2 + y**2))"}
    x, y = np.linspace(1, 3, 9)[:, None], np.linspace(-1, 1, 7)
    half = np.arctan2(y, x) / 2
    expected = np.exp(-5 * ((x - 2) ** 2 + y**2)) * [np.cos(half), np.sin(half)]
    assert_starts_as(start_of([["x", "y"], ["y", "-x"]], 1, **cone), expected, (x, y))


@pytest.mark.parametrize(
    ("potential", "changes"),
    [
        ([["x - 0.3", 0], [0, "0.3 - x"]], {}),
        ([["(x - 0.3)**2 - 1e-8", 0], [0, 0]], {}),
        (
            [["cos(x)", "sin(x)"], ["sin(x)", "-cos(x)"]],
            {"domain": (0, "2 * pi"), "initial": 1, "boundary": "periodic"},
        ),
        (
            [["x", "y"], ["y", "-x"]],
            {"domain": [(-4, 4)] * 2, "initial": "exp(-(x - 0.5)**2 - y**2)"},
        ),
    ],
)
def test_where_it_cannot_be_continuous_the_row_says_so(potential, changes):
    solution = solve(start_of(potential, **changes), tolerance=1e-3)
    assert not solution.assured and "cannot be continuous" in solution.status


def test_one_bad_row_leaves_the_others():
    problem = start_of([["x", "c"], ["c", "-x"]], parameters={"c": 1})
    results = solve_many(problem, {"c": [0, 0.5, 1]}, tolerance=1e-4)
    assert list(results["assured"]) == [False, True, True]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"initial_adiabatic": 2}, "there is no surface 2"),
        ({"initial_adiabatic": 0.5}, "there is no surface 0.5"),
        ({"potential": "x"}, "needs coupled surfaces"),
        ({"amplitude": [1, 0]}, "is no list"),
        ({"amplitude": "eigenstate(0)"}, "say whose eigenstate"),
    ],
)
def test_bad_input(changes, cause):
    with pytest.raises(InputError, match=cause):
        replace(ZENER, **changes)


def test_the_sign_is_carried_through_the_gap_between_two_humps():
    split, coupling = "(x - 0.13)**2 - 1e-4", "0.01 * (x - 0.13)"
    humps = "exp(-8 * (x + 3)**2) + 0.7 * exp(-8 * (x - 3)**2)"
    problem = start_of([[split, coupling], [coupling, f"-({split})"]], initial=humps)
    # The matrix turns once, so its eigenvector turns by half.
    assert solve(problem, tolerance=1e-6).u([-3, 3], 0)[1] == pytest.approx([1, -0.7], abs=1e-4)


@pytest.mark.parametrize("domain", [(-6, 6), (-7, 6.5)])
def test_of_two_equal_components_the_first_leads(domain):
    problem = start_of([["x", "exp(-2j * x)"], ["exp(2j * x)", "-x"]], domain=domain)
    assert abs(np.angle(solve(problem, tolerance=1e-6).u([-1, 0.5], 0)[0])).max() < 1e-4


def test_every_tolerance_has_the_same_start():
    potential = [["(x - 0.3) / 4", "exp(-2j * x)"], ["exp(2j * x)", "(0.3 - x) / 4"]]
    box = {"domain": [(-6, 6), (-5, 5)], "initial": "exp(-(x - 0.27)**2 - y**2)", "normalize": True}
    over = {"tolerance": [1e-2, 1e-4, 1e-6]}
    results = solve_many(start_of(potential, **box), over, observables={"a": "sin(px)"})
    assert results["assured"].all()
    assert (abs(results["a"] - results["a"][-1]) <= results["a_bound"]).all()


def test_a_phase_that_rounding_has_lost_is_not_made_up():
    potential = [["tanh(x)", "1j * exp(-x**2)"], ["-1j * exp(-x**2)", "-tanh(x)"]]

    def humps(at):
        initial = f"exp(-8 * (x - {at})**2) + 0.7 * exp(-8 * (x + {at})**2)"
        return solve(start_of(potential, 1, domain=(-12, 12), initial=initial), tolerance=1e-5)

    assert (near := humps(2)).assured and near.u(-2, 0)[1] == pytest.approx(-0.7j, abs=1e-3)
    assert not (far := humps(9)).assured and "cannot be continuous" in far.status


def test_a_coupling_that_is_real_but_for_rounding():
    potential = [["cos(x)", "sin(x) * exp(1j * a)"], ["sin(x) * exp(-1j * a)", "-cos(x)"]]
    humps = {"domain": (-3, 9), "initial": "exp(-8 * x**2) + 0.7 * exp(-8 * (x - 6)**2)"}
    problem = start_of(potential, 1, **humps, parameters={"a": 0})
    *real, turned = solve_many(problem, {"a": [0, 2 * np.pi, 1e-6]}, tolerance=1e-5)
    assert [run.u(6, 0)[0] for run in real] == pytest.approx([0.7 * np.cos(3)] * 2, abs=1e-4)
    assert not turned.assured and "leading component vanishes" in turned.status


TURN = "pi * (1 + tanh((x - 0.13) / 3e-4))"


@pytest.mark.parametrize(
    ("potential", "initial", "cause"),
    [
        (
            [[-3, 4], [4, 3]],
            "exp(-x**2 - y**2) + 10 * exp(-((x - 0.3)**2 + y**2) / 1e-3**2)",
            "initial value",
        ),
        (
            [[f"cos({TURN})", f"sin({TURN})"], [f"sin({TURN})", f"-cos({TURN})"]],
            "(exp(-8 * (x + 3)**2) + 0.7 * exp(-8 * (x - 3)**2)) * exp(-y**2)",
            "turns too sharply",
        ),
        ([[-3, 4], [4, 3]], "exp(-x**2 - y**2) * sqrt(x + 4)", "not finite"),
    ],
)
@pytest.mark.filterwarnings("ignore:the run stopped")
def test_what_a_fit_in_a_box_would_miss_is_not_assured(potential, initial, cause, monkeypatch):
    monkeypatch.setattr(adiabatic, "_MOST_POINTS", 2**15)  # The same happens sooner.
    solution = solve(start_of(potential, domain=[(-6, 6)] * 2, initial=initial), tolerance=1e-4)
    assert not solution.assured and cause in solution.status


@pytest.mark.parametrize(
    ("dip", "changes"),
    [
        ("(x - 0.93)**2 - 1e-5", {"initial": "exp(-x**2)"}),
        ("(x - 0.93 + 1e-9j)**2", {"initial": "exp(-x**2 - y**2)", "domain": [(-4.5, 4.5)] * 2}),
    ],
)
@pytest.mark.filterwarnings("ignore:the run stopped")
def test_a_phase_that_turns_between_two_samples_is_not_missed(dip, changes, monkeypatch):
    monkeypatch.setattr(adiabatic, "_MOST_POINTS", 2**16)  # The same happens sooner.
    coupling, tilt = f"({dip}) * exp(1j * x)", "tanh(4 * (x - 0.5))"
    potential = [[tilt, f"conj({coupling})"], [coupling, f"-{tilt}"]]
    solution = solve(start_of(potential, **changes), tolerance=1e-4)
    assert not solution.assured and "leading component vanishes" in solution.status


def test_a_dip_of_the_leading_component_between_two_humps_does_no_harm():
    coupling = "(x**2 + 1e-4) * exp(1j * y)"
    potential = [["1 - x**2", f"conj({coupling})"], [coupling, "x**2 - 1"]]
    humps = "exp(-4 * (x - 2.5)**2 - y**2) + exp(-4 * (x + 2.5)**2 - y**2)"
    problem = start_of(potential, domain=[(-5, 5), (-4.5, 4.5)], initial=humps)
    solution = solve(problem, tolerance=1e-4)
    assert solution.assured
    x, y = np.meshgrid(X[::10], X[::10], indexing="ij", sparse=True)
    angle = np.arctan2(x**2 + 1e-4, x**2 - 1) / 2
    sizes = np.exp(-4 * (x - 2.5) ** 2 - y**2) + np.exp(-4 * (x + 2.5) ** 2 - y**2)
    start = np.array([sizes * np.cos(angle), -sizes * np.sin(angle) * np.exp(1j * y)])
    assert np.linalg.norm(solution.u((x, y), 0) - start) * 0.1 <= solution.bound
