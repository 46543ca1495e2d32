"""The bound of a basis of modes is never below the error, and needs each of its charges."""

from fractions import Fraction

import numpy as np
import oracles
import pytest
from helpers import rows_of

import sweeps
from jaxschro import Problem, solve, solve_many
from jaxschro.accounting.ledger import Charge
from jaxschro.problem.settings import configure
from jaxschro.solvers.modes.attempt import attempt
from jaxschro.solvers.modes.basis import first_modes
from jaxschro.solvers.modes.evolution import driven
from jaxschro.solvers.modes.families.grouping import families
from jaxschro.solvers.modes.guess import first_guess
from jaxschro.space.meshes.mesh import uniform_mesh
from jaxschro.waves.interface import RowWaves
from jaxschro.waves.modal import ModalWaves


def in_given_basis(family, modes, cells):
    """The attempt, and each row's waves."""
    nodes = uniform_mesh(family.cuts, cells)
    basis = first_modes(family, first_guess(family).centres, nodes, modes)
    with np.errstate(all="ignore"):
        found = attempt(basis, np.arange(len(family.rows)), "host", lambda *_: None)
    waves = ModalWaves(family.saved_times, basis.shapes, found.evolved.amplitudes)
    counts = enumerate(family.saved_counts)
    return found, [RowWaves(waves.part([row], slice(count))) for row, count in counts]


def checked_ratios(seed, rows):
    """Of bound to error, for rows solved to their tolerance or, in one sweep of 3, far too coarsely."""
    sweep = sweeps.draw(seed, rows)
    if seed % 3 == 2:
        sweep = sweeps.Sweep(sweep.case, sweep.points, 1.0 if seed % 2 else 30.0)
        found, waves = in_given_basis(sweep.family(), 16 + seed % 13, 30 + seed % 41)
        bounds = found.ledger.bound
    else:
        results = solve_many(sweep.problem, sweep.over, basis="modes", **sweep.settings)
        assert all(row.assured and row["bound"] <= sweep.tolerance for row in results), seed
        bounds, waves = results["bound"], [row.outcome.waves for row in results]
    strengths, ratios = sweep.family().strengths.T if sweep.case.absorber else [()] * rows, []
    for row, (bound, saved) in enumerate(zip(bounds, waves, strict=True)):
        if not np.isfinite(saved.waves.amplitudes).all():  # a driven row ends once it has overspent
            assert bound > sweep.tolerance
            continue
        errors, uncertainty = sweep.errors(
            row, lambda y, t, saved=saved: saved[t](y), 0.1 * bound, strengths[row]
        )
        assert errors.max() <= bound + uncertainty, (seed, row)
        if uncertainty < bound / 4:
            ratios.append(bound / errors.max())
    return ratios


@pytest.mark.parametrize("seed", range(len(sweeps.KINDS)))
def test_a_few_random_rows_keep_to_their_bounds(seed):
    assert len(checked_ratios(seed, 2)) == 2


@pytest.mark.slow
def test_a_thousand_random_rows_keep_to_their_bounds():
    ratios = np.concatenate([checked_ratios(seed, 10) for seed in range(120)])
    print(ratios.size, "rows; bound / error:", np.quantile(ratios, [0, 0.5, 1]))
    assert ratios.size >= 1000


def family_of(problem, tolerance=1.0):
    row = configure(problem, {"tolerance": tolerance, "estimate": "bound"})
    return next(families(problem, rows_of([row])))


def assert_needs(charge, found, waves, exact):
    (waves,), ledger = waves, found.ledger
    x = np.linspace(*found.basis.family.domain, 8001)
    error = max(np.sqrt(np.trapezoid(abs(waves[t](x) - exact(x, t)) ** 2, x)) for t in waves)
    amount = ledger.peak if charge == "peak" else ledger.charged(charge)
    assert (ledger.bound - amount)[0] < error <= ledger.bound[0]


def oscillator(stiffness="1", end=2.0, initial="exp(-(x - 1)**2)"):
    return Problem((-8, 8), end, eps=1, potential=f"({stiffness}) * x**2 / 2", initial=initial)


def test_the_initial_value_outside_the_basis_is_charged():
    exact = oracles.gaussian(1, lambda t: 1, 1, 1, 0, 2)
    assert_needs(Charge.INITIAL_VALUE, *in_given_basis(family_of(oscillator()), 8, 200), exact)


def test_what_a_term_pushes_out_of_the_basis_is_charged():
    problem = oscillator("1 + 0.3 * sin(2 * t)", np.pi, "exp(-x**2 / 2)")
    exact = oracles.gaussian(1, lambda t: 1 + 0.3 * np.sin(2 * t), 0.5, 0, 0, np.pi)
    assert_needs(Charge.TRUNCATION, *in_given_basis(family_of(problem, 0.5), 8, 200), exact)


def test_the_residual_of_the_modes_is_charged():
    """The levels' errors add up in the phases of a long run."""
    problem = oscillator(end=1e5, initial="exp(-x**2 / 2)")
    found = in_given_basis(family_of(problem), 12, 20)
    assert_needs(Charge.MODES, *found, lambda x, t: np.exp(-(x**2) / 2 - 0.5j * t))


def test_the_distance_to_the_spline_is_charged():
    """On a short run, little else separates a mode's spline from the true mode."""
    problem = Problem((0, np.pi), 1e-6, alpha=1, initial="sin(3 * x)")
    found, (waves,) = in_given_basis(family_of(problem), 4, 8)
    x = np.linspace(0, np.pi, 8001)
    distance = np.sqrt(np.trapezoid(abs(waves[0.0](x) - np.sin(3 * x)) ** 2, x))
    assert 0.5 * distance < found.ledger.peak[0] < 10 * distance


def test_the_defect_of_collocation_is_charged(monkeypatch):
    monkeypatch.setattr(driven, "stages_of", lambda family: 2)
    problem = oscillator("1 + t / 100", 3, "exp(-(x - 1)**2 / 2)")
    exact = oracles.gaussian(1, lambda t: 1 + t / 100, 0.5, 1, 0, 3)
    assert_needs(Charge.STEP, *in_given_basis(family_of(problem, 0.1), 60, 300), exact)


def test_a_barrier_that_the_quadrature_misses_is_charged():
    bump = "1e3 * exp(-((x - 0.4321) / 1e-4)**2)"
    problem = Problem((0, np.pi), 0.3, alpha=1, potential=bump, initial="sin(x)")
    half = np.sqrt(np.pi) * 1e-4 / 2
    box = (0.4321 - half, 0.4321 + half, 1e3)
    exact = oracles.sine_basis((0, np.pi), 1, np.sin, boxes=[box])
    assert_needs(Charge.MISFIT, *in_given_basis(family_of(problem), 10, 40), exact)


def test_a_drive_that_the_stages_miss_is_charged():
    problem = Problem((0, np.pi), 1, alpha=1, potential="0.01 * cos(900 * t)", initial="sin(x)")

    def exact(x, t):
        return np.sin(x) * np.exp(-1j * (t + 0.01 * np.sin(900 * t) / 900))

    assert_needs(Charge.MISFIT, *in_given_basis(family_of(problem), 4, 60), exact)


def test_the_rounding_of_a_large_phase_is_charged():
    problem = Problem((0, np.pi), 10.3, alpha=1, potential=1e10, initial="sin(x)")
    two_pi = Fraction("6.28318530717958647692528676655900577")

    def exact(x, t):
        return np.sin(x) * np.exp(-1j * float((10**10 + 1) * Fraction(t) % two_pi))

    assert_needs(Charge.ROUNDING, *in_given_basis(family_of(problem), 4, 60), exact)


def test_a_parabola_in_a_box_meets_its_sine_series():
    problem = Problem((0, 1), 0.3, alpha=0.5, initial="sqrt(30) * x * (1 - x)", boundary="walls")
    solution = solve(problem, tolerance=1e-5, basis="modes")
    x, n = np.linspace(0, 1, 4001), np.arange(1, 2000, 2) * np.pi
    exact = np.sin(np.outer(x, n)) @ (8 * np.sqrt(30) / n**3 * np.exp(-0.15j * n**2))
    assert solution.assured and solution["basis"] == "modes"
    assert np.sqrt(np.trapezoid(abs(solution.u(x) - exact) ** 2, x)) <= solution["bound"] <= 1e-5


def ground_state(potential, end, **changes):
    given = {"initial": "exp(-x**2 / 2)", "normalize": True} | changes
    return Problem((-9, 9), end, eps=1, potential=f"x**2 / 2 + {potential}", **given)


def test_a_brief_loss_among_fast_oscillations_is_not_missed():
    problem = ground_state("0.1 * cos(200 * t) - 100j * (5 < t < 5.001)", 30)
    solution = solve(problem, tolerance=1e-6, basis="modes")
    assert solution.assured and solution.mass() == pytest.approx(np.exp(-0.2), abs=2e-6)


def test_a_short_row_keeps_its_loss_beside_a_long_one():
    problem = ground_state("-1j * a * t * (T - t)", "T", parameters={"a": 1, "T": 1})
    over = {"a": [1, 0], "T": [1, 100], "together": ["a", "T"]}
    masses = [row.mass() for row in solve_many(problem, over, tolerance=1e-6, basis="modes")]
    assert masses == pytest.approx([np.exp(-1 / 3), 1], abs=2e-6)


def test_a_saved_time_just_after_a_jump_is_read_from_its_own_side():
    problem, t = ground_state("1e6 * (1 < t < 1 + 1e-6)", 1000), 1 + 5e-10
    solution = solve(problem, tolerance=1e-6, times=[t], basis="modes")
    exact = np.pi**-0.25 * np.exp(-1j * (t / 2 + 1e6 * (t - 1)))
    assert solution.assured and abs(solution.u(0, t) - exact) < 1e-6


@pytest.mark.parametrize("potential", ["0", "0.1 * x * sin(t)"])
def test_a_layer_that_nothing_reaches_absorbs_nothing(potential):
    start = {"initial": "exp(-x**2 / 2 + 1j * k * x)", "parameters": {"k": 0}}
    problem = Problem((-14, 14), 0.3, eps=1, potential=potential, absorber=3, **start)
    for row in solve_many(problem, {"k": [0, 0.5, 1]}, tolerance=1e-8, basis="modes").rows:
        assert row["assured"]
        assert 0 <= row["absorbed_left"] <= row["bound"] ** 2 >= row["absorbed_right"] >= 0
