"""What comes out of coupled surfaces, against closed forms and integrals in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import erf

import jaxschro
from jaxschro import InputError, Problem
from jaxschro.analysis.observables import observe
from jaxschro.results.block import Block
from jaxschro.study.study import Study

# A constant matrix beside a harmonic well: a coherent state swings while the surfaces exchange it.
MATRICES = {
    1: np.array([[0.3]]),
    2: np.array([[0.4, 0.3 - 0.5j], [0.3 + 0.5j, -0.2]]),
    3: np.array([[0.5, 0.3j, 0.1], [-0.3j, 0, 0.6], [0.1, 0.6, -0.7]]),
}
PACKET = "pi**-0.25 * exp(-(x - 1)**2 / 2)"


def wells(count=2, **changes):
    potential = [
        [f"x**2 / 2 + {entry.real}" if i == j else complex(entry) for j, entry in enumerate(row)]
        for i, row in enumerate(MATRICES[count])
    ]
    given = {"eps": 1, "potential": potential, "initial": [PACKET, *[0] * (count - 1)]}
    return Problem((-9, 9), 2, **given | changes)


def within(series, name, truth, widest):
    bars = series[f"{name}_bound"]
    return np.all(abs(series[name] - truth) <= bars) and np.all(bars < widest)


@pytest.mark.parametrize("count", MATRICES)
def test_every_answer_meets_the_closed_form(count):
    last, others = count - 1, [0] * (count - 1)
    solution = jaxschro.solve(
        wells(count),
        tolerance=1e-7,
        times={"count": 5},
        regions={"right": [0, 9]},
        observables={"position": "x", "last": [*others, "x * t"]},
        overlaps={"ground": f"eigenstate(0, surface={last})", "every": ["eigenstate(0)"] * count},
    )
    series, matrix = solution.observables, MATRICES[count]
    t = series["t"]
    spinor = np.array([expm(-1j * matrix * time)[:, 0] for time in t]).T
    weights, vectors = abs(spinor) ** 2, np.linalg.eigh(matrix)[1]
    right = (1 + erf(np.cos(2))) / 2
    for j in range(count):
        assert within(series, f"surface_{j}", weights[j], 1e-6)
        assert within(series, f"adiabatic_{j}", abs(vectors[0, j]) ** 2, 1e-6)
        assert within(series, f"position_{j}", weights[j] * np.cos(t), 1e-5)
        assert within(solution, f"mass_right_{j}", weights[j, -1] * right, 1e-6)
        assert solution[f"adiabatic_{j}"] == series[f"adiabatic_{j}"][-1]
    assert within(solution, "mass_right", right, 1e-6)
    assert within(series, "position", np.cos(t), 1e-5)
    assert within(series, "last", weights[last] * np.cos(t) * t, 1e-5)
    ground = np.exp(-0.25 - 0.5j * t)
    assert within(series, "ground", spinor[last] * ground, 1e-5)
    assert within(series, "every", spinor.sum(axis=0) * ground, 1e-5)
    assert series["mean_momentum"] == pytest.approx(-np.sin(t), abs=1e-5)
    assert series["mean_energy"] == pytest.approx(1 + matrix[0, 0].real, abs=1e-5)


def projected(solution, matrix, t, places):
    """The adiabatic populations, on pieces that shrink geometrically towards the `places`."""
    nodes, steps = solution.nodes(), np.outer([-1, 1], 0.7 ** np.arange(90)).ravel()
    cuts = np.union1d(nodes, np.add.outer(places, [0, *steps]))
    abscissae, weights = np.polynomial.legendre.leggauss(24)
    x = (cuts[:-1, None] + np.diff(cuts)[:, None] * (abscissae + 1) / 2).ravel()
    entries = [[entry + 0 * x for entry in row] for row in matrix(x, t)]
    vectors = np.linalg.eigh(np.moveaxis(entries, -1, 0))[1]
    amplitudes = np.einsum("xjk,jx->kx", vectors.conj(), solution.u(x, t))
    return abs(amplitudes) ** 2 @ np.outer(np.diff(cuts) / 2, weights).ravel()


@pytest.fixture(scope="module")
def spread():
    """Waves that have mass on every surface."""
    return {count: jaxschro.solve(wells(count), tolerance=1e-5, times=[1, 1.5]) for count in (2, 3)}


def under(solution, potential):
    """Its series under another potential, with so small a bound that the quadrature shows."""
    problem = wells(len(potential), potential=potential)
    outcome = replace(solution.outcome, numbers=solution.numbers | {"bound": 1e-12})
    description = Study(problem, {"tolerance": 1e-3, "estimate": "bound"}).description
    series = observe(problem, Block.of("", outcome), description, {}, {}).series
    return {name: array[0] for name, array in series.items()}


def check(solution, potential, matrix, places, widest=1e-9):
    series = under(solution, potential)
    truth = np.array([projected(solution, matrix, t, places(t)) for t in solution.times]).T
    for level, populations in enumerate(truth):
        assert within(series, f"adiabatic_{level}", populations, widest)


@pytest.mark.parametrize("coupling", [0, 1e-12, 1e-8, 1e-5, 1e-3j, 0.3])
@pytest.mark.parametrize("place", [0, 1e-9, 1e-3, 0.4])
def test_a_crossing_cannot_hide_beside_a_node(spread, coupling, place):
    nodes = spread[2].nodes()
    at = float(np.interp(np.searchsorted(nodes, 0.3) + place, np.arange(nodes.size), nodes))
    other = coupling.conjugate()
    check(
        spread[2],
        [[f"x - {at!r}", coupling], [other, 0]],
        lambda x, t: [[x - at, coupling], [other, 0]],
        lambda t: [at],
    )


def test_two_crossings_within_a_cell_a_narrow_coupling_and_a_jump(spread):
    coupling = "3 * exp(-((x + 0.41) / 1e-4)**2) + where(x > 0.777, 1, 0)"

    def matrix(x, t):
        between = 3 * np.exp(-(((x + 0.41) / 1e-4) ** 2)) + (x > 0.777)
        return [[(x - 0.123) ** 2, between], [between, 1e-6]]

    places = [0.122, 0.124, -0.41, 0.777]
    check(spread[2], [["(x - 0.123)**2", coupling], [coupling, 1e-6]], matrix, lambda t: places)


def test_crossings_of_three_surfaces_that_move(spread):
    check(
        spread[3],
        [["x - t / 3", "1e-6 * t", 0], ["1e-6 * t", "-0.1j", "1e-3j"], [0, "-1e-3j", "0.7 - x"]],
        lambda x, t: [[x - t / 3, 1e-6 * t, 0], [1e-6 * t, 0, 1e-3j], [0, -1e-3j, 0.7 - x]],
        # At these roots, the first surface meets the levels of the other two.
        lambda t: [0.7, *np.roots([2, -t - 0.7, t / 3 * (t / 3 + 0.7) - 1e-6])],
    )


def test_levels_that_coincide_get_a_bar_of_the_mass_there(spread):
    solution = spread[3]
    series = under(solution, [["max(x, 0)", 0, 0], [0, 0, 0], [0, 0, 20]])
    masses = np.array([solution.mass(right=0, t=t) for t in solution.times])
    assert series["adiabatic_0_bound"] == pytest.approx(masses, rel=1e-6)
    assert within(series, "adiabatic_2", series["surface_2"], 1e-10)


def test_a_gap_that_an_offset_rounds_away_is_in_doubt(spread):
    series = under(spread[2], [["1e9 + 1e-8 * x", 0], [0, 1e9]])
    assert (series["adiabatic_0_bound"] > 0.99).all()


@pytest.mark.parametrize("is_driven", [False, True])
def test_rows_each_get_their_own_levels(is_driven):
    coupling = f"a * cos(b * {'t' if is_driven else 1}) * exp(-x**2)"
    problem = wells(
        potential=[["x**2 / 2", coupling], [coupling, "x**2 / 2 + x - 0.3"]],
        parameters={"a": 1, "b": 1},
    )
    over = {"a": [0, 0.01, 1], "b": [0, 2]}
    results = jaxschro.solve_many(problem, over, tolerance=1e-6, times={"count": 3})
    for solution in results:

        def matrix(x, t, a=solution["a"], b=solution["b"]):
            between = a * np.cos(b * (t if is_driven else 1)) * np.exp(-(x**2))
            return [[0, between], [between, x - 0.3]]

        truth = [projected(solution, matrix, t, [0.3])[1] for t in solution.times]
        assert within(solution.observables, "adiabatic_1", truth, 3e-6)


def test_each_surface_has_its_absorbed_masses():
    """Two free packets leave at opposite ends."""
    initial = [
        f"{size} * pi**-0.25 * exp(-x**2 / 2 + {k}j * x)" for size, k in ((0.6, -8), (0.8, 8))
    ]
    problem = Problem((-12, 12), 4, eps=1, potential=[[0, 0], [0, 1]], initial=initial, absorber=6)
    solution = jaxschro.solve(problem, tolerance=1e-3)
    expected = {"left": 0.36, "left_0": 0.36, "left_1": 0, "right_0": 0, "right_1": 0.64}
    for name, mass in expected.items():
        assert solution[f"absorbed_{name}"] == pytest.approx(mass, abs=1e-3)
        assert 0 < solution[f"absorbed_{name}_bound"] < 2e-3


def test_a_users_own_names_keep_their_columns():
    initial = ["surface_1 * " + PACKET, 0]
    results = jaxschro.solve_many(
        wells(initial=initial, parameters={"surface_1": 1}),
        {"surface_1": [1, 2]},
        tolerance=1e-4,
        observables={"adiabatic_0": 1},
    )
    assert results["surface_1"].tolist() == [1, 2]
    assert results["adiabatic_0"] == pytest.approx([1, 4], abs=1e-3)
    for first, second in (("surface_0", "method_surface_1"), ("method_adiabatic_0", "adiabatic_1")):
        assert results[first] + results[second] == pytest.approx([1, 4], abs=1e-3)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"observables": {"a": ["x"] * 3}}, "observables.a: .* so 2 and not 3"),
        ({"overlaps": {"a": ["x"]}}, "overlaps.a: .* so 2 and not 1"),
        ({"overlaps": {"a": "eigenstate(0)"}}, r"as in \['eigenstate\(0\)', 0\]"),
        ({"overlaps": {"a": ([0, 1, 2, 3], [0, 1, 1, 0])}}, "which surface"),
        ({"overlaps": {"a": "eigenstate(0, surface=0) + eigenstate(0, surface=1)"}}, "which surf"),
        ({"overlaps": {"a": "eigenstate(0, surface=2)"}}, "no surface 2"),
        ({"observables": {"a": "x", "a_1": "x"}}, "observables.a: .* a_1"),
        ({"observables": {"surface": "x"}}, "surface_0"),
        ({"regions": {"a": [0, 1], "a_0": [0, 2]}}, "regions.a: .* mass_a_0"),
        ({"regions": {"a": [0, 1], "a_bound": [0, 2]}}, "regions.a: .* mass_a_bound"),
    ],
)
def test_bad_outputs_are_refused(output, message):
    with pytest.raises(InputError, match=message):
        jaxschro.solve(wells(), tolerance=1e-3, **output)


def test_one_surface_takes_no_list_of_formulas():
    with pytest.raises(InputError, match="needs coupled surfaces"):
        jaxschro.solve(wells(potential=0, initial=PACKET), tolerance=1, observables={"a": ["x", 0]})
