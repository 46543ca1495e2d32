"""On a Fourier grid no assured number lies outside its bar, and each charge and limit is needed."""

from collections import Counter

import numpy as np
import oracles
import pytest
from obstacles import cases, checks
from scipy.integrate import quad
from scipy.special import erf

from jaxschro import Problem, solve, solve_many, sweep
from jaxschro.formulas.features.survey import Partition
from jaxschro.solvers.fourier import control, features, march, start, summary
from jaxschro.solvers.fourier.kernel import step
from jaxschro.space.fourier import grid as fourier_grid

FOURIER = {"basis": "fourier"}


def rows_of(seeds, methods=slice(None)):
    rows = [
        checks.check(cases.draw(seed), method)
        for seed in seeds
        for method in checks.methods_for(seed)[methods]
    ]
    assert not (faults := [fault for row in rows for fault in row.faults]), "\n".join(faults)
    return rows


def test_a_few_obstacles():
    rows = rows_of([2, 3, 6, 8, 9, 10, 13, 15, 30], slice(0, None, 3))
    assert sum(row.ratio > 1 for row in rows) >= 15


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("first", [0, 80])
def test_1280_rows_with_obstacles(first):
    rows = rows_of(range(first, first + 80))
    ratios = np.array([row.ratio for row in rows if row.ratio > 0])
    print(Counter(row.name.partition(" {")[0] for row in rows if row.assured))
    print(
        f"{sum(row.assured for row in rows)} of {len(rows)} assured, {ratios.size} checked sharply"
    )
    print(f"bound / error: least {ratios.min():.3g}, median {np.median(ratios):.3g}")
    assert ratios.size > len(rows) / 2


def distance(solution, exact, points=20_001):
    x = np.linspace(*solution.nodes()[[0, -1]], points)
    return np.sqrt(np.trapezoid(abs(solution.u(x) - exact(x)) ** 2, x))


def free(x, t, centre=0.0, width=1.0, speed=0.0):
    """From `exp(-((x - centre) / width)**2 + 1j * speed * x)`, at eps = 1."""
    spread = 1 + 2j * t / width**2
    return np.exp(
        -(((x - centre - speed * t) / width) ** 2) / spread + 1j * speed * (x - speed * t / 2)
    ) / np.sqrt(spread)


def line(**changes):
    return Problem(
        **{"domain": (-12, 12), "final_time": 0.5, "eps": 1, "initial": "exp(-x**2)"} | changes
    )


# Each returns a solution, and by how much it is wrong. One charge or limit alone covers that.
def few_points():
    run = solve(line(), **FOURIER, cells=24, steps=1)
    return run, distance(run, lambda x: free(x, 0.5))


def spike_in_the_start():
    run = solve(
        line(initial="exp(-x**2) + 1000 * exp(-((x - 0.123) / 1e-8)**2)"),
        **FOURIER,
        cells=128,
        steps=1,
    )
    return run, np.sqrt(1e6 * 1e-8 * np.sqrt(np.pi / 2))


def inexact_start():
    run = solve(
        line(initial=solve(line(), cells=40, steps=4, degree=5)), **FOURIER, cells=512, steps=1
    )
    return run, distance(run, lambda x: free(x, 1))


def long_steps():
    run = solve(line(potential="x**2 / 2"), **FOURIER, cells=128, steps=5)
    exact = oracles.gaussian(1, lambda t: 1, 1, 0, 0, 0.5)
    return run, distance(run, lambda x: exact(x, 0.5))


def outrunning_the_grid():
    problem = line(potential="-30 * x", initial="exp(-x**2)", boundary="walls")
    run = solve(problem, **FOURIER, cells=128, steps=100, order=6)
    return run, distance(run, lambda x: free(x - 3.75, 0.5) * np.exp(15j * x - 18.75j))


def cancelling_terms():
    run = solve(line(potential="(1e12 + 0.1 + 0 * x) - 1e12"), **FOURIER, cells=128, steps=1)
    return run, distance(run, lambda x: free(x, 0.5) * np.exp(-0.05j))


def highest_mode():
    problem = Problem((0, np.pi), 0.5, eps=1, initial="sin(34 * x)", boundary="walls")
    run = solve(problem, **FOURIER, tolerance=1e-2)
    return run, distance(run, lambda x: np.sin(34 * x) * np.exp(-289j))


def strong_layer():
    """The wave hardly moves, so the splitting is exact. The sum of the masses is not."""
    problem = Problem(
        (0, 1),
        1e-3,
        alpha=1e-9,
        initial="exp(-((x - 0.9) / 0.02)**2)",
        absorber=(0, 0.3),
        normalize=True,
    )
    run = solve(problem, **FOURIER, cells=256, steps=1)
    # The masses' bars add up to less than this factor times the bound.
    return run, abs(run["absorbed_right"] + run["unabsorbed"] - 1) / (3 + 2 * run.bound)


def unmoved_by(obstacle, **method):
    """A fast packet passes an obstacle that turns its phase by 0.1 and does little else."""
    problem = line(
        domain=(-2, 2),
        final_time=1e-3,
        potential=obstacle,
        initial="exp(-((x + 1) / 0.1)**2 + 2000j * x)",
    )
    run = solve(problem, **FOURIER, **method)
    return run, distance(run, lambda x: free(x, 1e-3, -1, 0.1, 2000) * np.exp(-0.1j)) - 1e-5


def bump(place, width):
    return f"{200 / (width * np.sqrt(np.pi))} * exp(-((x - {place}) / {width})**2)"


def bump_between_kicks():
    return unmoved_by(bump(0, 0.02), cells=3072, steps=1)


def bump_between_kicks_to_a_tolerance():
    return unmoved_by(bump(0, 0.02), tolerance=1e-3, order=2)


def bump_between_points():
    """To first order, a weak and narrow bump turns the mean phase of a wave on a ring."""
    problem = Problem(
        (0, 1),
        0.01,
        eps=1,
        potential="1e5 * exp(-((x - 0.1234) / 1e-5)**2)",
        initial="1",
        boundary="periodic",
    )
    run = solve(problem, **FOURIER, cells=32, steps=10)
    mean = run.u(np.linspace(0, 1, 64, endpoint=False)).mean()
    return run, abs(mean - np.exp(-0.01j * np.sqrt(np.pi))) / 2


def pulse(**method):
    run = solve(line(potential="100 * exp(-((t - 0.2171) / 1e-3)**2)"), **FOURIER, **method)
    return run, distance(run, lambda x: free(x, 0.5) * np.exp(-0.1j * np.sqrt(np.pi) * erf(200)))


def pulse_between_kicks():
    return pulse(cells=128, steps=4)


def pulse_between_kicks_to_a_tolerance():
    return pulse(tolerance=1e-4)


def residual_with_a_zero():
    """The drive and its slope vanish at both ends of the first step that is tried."""
    run = solve(
        line(final_time=1, potential="30 * t**2 * (1 - t)**2"), **FOURIER, tolerance=1e-4, order=2
    )
    return run, distance(run, lambda x: free(x, 1) * np.exp(-1j))


def jump_early_in_a_step():
    """Only a first kick or two lie before the jump, so the residual at the end is small."""
    problem = line(
        domain=(-2, 2),
        final_time=2.5e-5,
        potential="4000 * (x > -0.9)",
        initial="exp(-((x + 1) / 0.004)**2 + 40000j * x)",
    )
    run = solve(problem, **FOURIER, cells=57344, steps=1, order=6)

    # Each part of the packet turns for as long as it has been beyond the jump.
    def exact(x):
        return free(x, 2.5e-5, -1, 0.004, 40000) * np.exp(-0.1j * (x + 0.9))

    return run, distance(run, exact)


def dying_within_a_step():
    problem = line(final_time=10, potential="x**2 / 2 - 60j")
    run = solve(problem, **FOURIER, tolerance=1e-7, order=2, times=[0.05])
    x, exact = np.linspace(-12, 12, 2001), oracles.gaussian(1, lambda t: 1, 1, 0, 0, 0.5)
    gaps = run.u(x, 0.05) - np.exp(-3) * exact(x, 0.05)
    return run, np.sqrt(np.trapezoid(abs(gaps) ** 2, x))


def steps_in_time_with_a_drive():
    """Each step ends where the drive and its slope vanish."""
    problem = Problem((0, np.pi), 256, eps=1, potential="1e-3 * sin(pi * t)**2", initial="sin(x)")
    run = solve(problem, **FOURIER, cells=16, steps=256)
    return run, distance(run, lambda x: np.sin(x) * np.exp(-128.128j))


def one_point_for_each_site():
    """The lattice has the same value on the grid and on its first shifted copy."""
    potential = "0.05 * sin(pi * x + 0.9708055)**2"
    problem = Problem((0, 48), 10, eps=1, potential=potential, initial="1", boundary="periodic")
    run = solve(problem, **FOURIER, cells=48, steps=100)
    # The lattice moves the wave by less than 0.02, apart from the phase of its mean.
    return run, distance(run, lambda x: np.exp(-0.25j)) - 0.02


def without(field, owner, name):
    """Sets a field of what a function returns to zero."""

    def leave_out(monkeypatch):
        function = getattr(owner, name)

        def changed(*arguments):
            found = function(*arguments)
            return found._replace(**{field: 0 * getattr(found, field)})

        monkeypatch.setattr(owner, name, changed)

    return leave_out


def replacing(owner, name, value):
    return lambda monkeypatch: monkeypatch.setattr(owner, name, value)


def without_crossing(monkeypatch):
    for owner in (step, march):
        monkeypatch.setattr(owner, "crossing", lambda scheme, power, k, *_: (np.inf + k, 0 * k))


def without_miscounts(monkeypatch):
    def charges(data, splitting, progress, stride, found):
        return control.charges_of(
            data, splitting, progress, stride, found._replace(miscounted=0 * found.miscounted)
        )

    monkeypatch.setattr(march, "charges_of", charges)


def without_pieces_of_time(monkeypatch):
    piece = features.Timelines.piece
    monkeypatch.setattr(
        features.Timelines, "piece", lambda self, rows, t, reach: piece(self, rows, t, np.inf)
    )


def with_one_shift(monkeypatch):
    monkeypatch.setitem(fourier_grid._SHIFTS, 1, (fourier_grid._SHIFTS[1][0][:1] * 2,))
    for owner in (march, start):
        monkeypatch.setattr(owner, "fourier_grid", fourier_grid.fourier_grid.__wrapped__)


without_the_inside = replacing(march, "with_inside", lambda order, found, *_: found)
NEEDS = {
    few_points: without("cut", start, "_cut_to"),
    spike_in_the_start: without("misfit", start, "_cut_to"),
    inexact_start: without("carried", start, "_cut_to"),
    long_steps: without("in_time", march, "charges_of"),
    outrunning_the_grid: without("in_space", march, "charges_of"),
    cancelling_terms: without("rounding", march, "charges_of"),
    highest_mode: replacing(summary, "spline_error", lambda fineness: 0),
    strong_layer: without_miscounts,
    bump_between_kicks: without_crossing,
    bump_between_kicks_to_a_tolerance: without_crossing,
    bump_between_points: replacing(Partition, "narrowest", 1.0),
    residual_with_a_zero: without_the_inside,
    jump_early_in_a_step: without_the_inside,
    dying_within_a_step: replacing(step, "_STRONG", np.inf),
    steps_in_time_with_a_drive: replacing(control, "_DROP", np.inf),
    one_point_for_each_site: with_one_shift,
    pulse_between_kicks: without_pieces_of_time,
    pulse_between_kicks_to_a_tolerance: without_pieces_of_time,
}
UNRESOLVED = bump_between_points, pulse_between_kicks


@pytest.mark.parametrize("case", NEEDS)
def test_the_bound_holds_or_the_row_is_not_assured(case):
    run, error = case()
    if case in UNRESOLVED:
        assert not run.assured and run.warnings[0].startswith("unresolved")
    else:
        assert run.assured and error <= run.bound


@pytest.mark.parametrize("case", NEEDS)
def test_it_would_fail_without_one_charge_or_limit(case, monkeypatch):
    NEEDS[case](monkeypatch)
    run, error = case()
    assert run.assured and error > run.bound


@pytest.mark.parametrize(
    "method", [{"tolerance": 1e-4}, {"tolerance": 1e-3, "order": 4}, {"cells": 64, "steps": 6}]
)
def test_no_delay_of_a_pulse_hides_its_residual(method):
    """Among so many rows, some have a residual that changes its sign at the end of a step."""
    delays, x = np.linspace(0, 1, 201), np.linspace(-12, 12, 241)
    problem = line(final_time=1, potential="5 * exp(-((t - c) / 0.2)**2)", parameters={"c": 0})
    results = solve_many(problem, {"c": delays}, **FOURIER, **method)
    angles = np.sqrt(np.pi) / 2 * (erf((1 - delays) / 0.2) + erf(delays / 0.2))
    gaps = [
        run.u(x) - free(x, 1) * np.exp(-1j * angle)
        for run, angle in zip(results, angles, strict=True)
    ]
    errors = np.sqrt(np.trapezoid(np.abs(gaps) ** 2, x))
    assert results["assured"].any() and (errors < results["bound"])[results["assured"]].all()


def test_a_window_between_the_points_is_not_missed():
    run = sweep(
        line(),
        {},
        **FOURIER,
        tolerance=1e-4,
        observables={f"w{n}": f"abs(x - {n / 50}) < 0.03" for n in range(12)},
    )[0]
    for n in range(12):
        true = quad(lambda x: abs(free(x, 0.5)) ** 2, n / 50 - 0.03, n / 50 + 0.03)[0]
        assert abs(run[f"w{n}"] - true) < run[f"w{n}_bound"] < 1e-3


@pytest.mark.parametrize(
    ("overflowing", "plain"),
    [
        ("-1 / cosh((x - t) / 0.03)**2", "-sech((x - t) / 0.03)**2"),
        ("x / (1 + exp((t - 0.05) / 5e-5))", "x * (1 - tanh((t - 0.05) / 1e-4)) / 2"),
    ],
)
def test_a_divisor_may_overflow(overflowing, plain):
    run, twin = (
        solve(line(potential=text, final_time=0.1), **FOURIER, tolerance=1e-2)
        for text in (overflowing, plain)
    )
    assert run.assured and distance(run, twin.u) < run.bound + twin.bound
