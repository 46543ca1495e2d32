import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from helpers import ESTIMATORS, SHAPE, caustic, solve_padded, true_error, well

from jaxschro import Problem, Tabulated, semiclassical_limit, solve, sweep

SOLVERS = ["sequential", pytest.param("parallel", marks=pytest.mark.slow)]


def well_solution(final_time=0.5):
    return oracles.gaussian(0.25, lambda t: 1, 6, 0, 0.5, final_time)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("degree", range(1, 6))
def test_order_in_space(degree, solver):
    problem = Problem((0, 1), 0.01, alpha=0.1, potential=3, initial="(1 + 2j) * sin(3 * pi * x)")
    frequency = 0.9 * np.pi**2 + 3
    # Shifted by its own frequency, this mode has no time error.
    method = {"degree": degree, "steps": 20, "estimate": "none", "energy_shift": frequency}
    runs = solve_padded(problem, 96, method | {"cells": 48}, method | {"cells": 96}, solver=solver)
    coarse, fine = (
        true_error(run, lambda x, t: (1 + 2j) * np.sin(3 * np.pi * x) * np.exp(-1j * frequency * t))
        for run in runs
    )
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.1)
    assert fine < 2 * (3 / 96) ** (degree + 1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_order_in_time(solver):
    runs = sweep(well(), {"steps": [20, 40]}, **SHAPE, solver=solver)
    coarse, fine = (true_error(run, well_solution()) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)
    assert fine < runs[1].bound < 5e-3


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("final_time", [0.1, 10, 1e4])
def test_mass_and_energy_are_conserved(final_time, solver):
    run = solve(well(final_time=final_time), **SHAPE, steps=10_000, solver=solver, estimate="none")
    assert run.mass() == pytest.approx(run.mass(t=0), rel=1e-11, abs=0)
    assert run["mass_drift"] < 1e-11 and run["energy_drift"] < 1e-10


@pytest.mark.parametrize("solver", ["sequential", "parallel"])
def test_padding_and_neighbours_change_nothing(solver):
    problem = well(time_breakpoints=[0.2], potential="x**2 / 2 + 0 / gap", parameters={"gap": 1})
    rows = [
        {"cells": 128, "steps": 70, "times": [0.13, 0.5]},
        {"cells": 37, "steps": 400, "swept": {"eps": 0.5}, "times": [0.5]},
        {"cells": 90, "steps": 9, "swept": {"eps": 1e-300}},
        {"cells": 64, "steps": 9, "swept": {"gap": 0}},
    ]
    rows = [row | {"degree": 3} for row in rows]
    mixed = solve_padded(
        problem,
        192 if solver == "sequential" else 128,
        *rows,
        width=1 if solver == "sequential" else 4,
        solver=solver,
    )
    assert "overflow" in mixed[2].status or mixed[2].warnings
    assert mixed[3].status.startswith("failed: the potential is not finite")
    (alone,) = solve_padded(problem, 128, rows[0])
    (other,) = solve_padded(problem, 128, rows[1])
    for first, second in ((alone, mixed[0]), (other, mixed[1])):
        assert second.u(first.nodes()) == pytest.approx(first.u(first.nodes()), abs=1e-11)
        for name in (*ESTIMATORS, "total", "bound"):
            assert second[name] == pytest.approx(first[name], rel=1e-7), name
    assert mixed[0].u(0.3, 0.13) == pytest.approx(alone.u(0.3, 0.13), abs=1e-12)


@pytest.mark.parametrize(
    "data",
    [
        {"potential": "x**2"},
        {"potential": "x**2 - 2j * exp(-x**2)"},
        {"potential": "x**2", "source": "exp(-x**2)"},
        {"potential": "x**2 + x * cos(2 * t)"},
    ],
)
def test_a_breakpoint_after_every_step_changes_no_estimator(data):
    method = {"degree": 3, "cells": 20, "steps": 8, "estimate": "paper", "energy_shift": 0.3}
    whole = solve(well(**data), **method)
    cut = solve(well(**data, time_breakpoints=np.arange(1, 8) / 16), **method)
    assert whole["T0"] > 1e-4 and cut["steps"] == 8
    for name in ESTIMATORS:
        assert cut.history[name] == pytest.approx(whole.history[name], rel=1e-10, abs=0), name


def test_the_energy_shift_on_the_caustic():
    runs = sweep(
        caustic(0.005),
        {"energy_shift": [0, "auto"]},
        degree=3,
        cells=1024,
        steps=600,
        estimate="none",
        reference="fft",
    )
    plain, shifted = (true_error(run, oracles.caustic_solution(0.005), 4097) for run in runs)
    print(f"{plain:.3g} unshifted, {shifted:.3g} shifted")
    assert plain == pytest.approx(0.60, abs=0.01) and shifted < 1e-3
    assert runs["error"] == pytest.approx([plain, shifted], rel=1e-3)
    assert "energy_shift" in runs[0].hint and runs[1].hint is None


def test_density_and_current_obey_the_continuity_equation():
    run = solve(well(), **SHAPE, steps=1000, times=[0.249, 0.25, 0.251])
    gain = (run.mass(0.2, 3, 0.251) - run.mass(0.2, 3, 0.249)) / 0.002
    assert run.current(0.2, 0.25) == pytest.approx(gain, rel=1e-3)
    assert run.density(0.2, 0.25) == pytest.approx(abs(well_solution()(0.2, 0.25)) ** 2, rel=1e-4)


def test_the_limit_by_rays_matches_local_averages():
    x, eps = np.linspace(-1, 2, 2**14 + 1), 5e-4
    exact = oracles.caustic_solution(eps)(x, 0.54)
    flux = (
        eps
        * (
            exact.conj()
            * np.fft.ifft(2j * np.pi * np.fft.fftfreq(x.size, x[1] - x[0]) * np.fft.fft(exact))
        ).imag
    )
    density, current = semiclassical_limit(caustic(eps), x, 0.54)
    for centre in (0.42, 0.5, 0.6):
        window = np.exp(-(((x - centre) / 0.02) ** 2))
        assert window @ density == pytest.approx(window @ abs(exact) ** 2, rel=0.02)
        assert window @ current == pytest.approx(window @ flux, abs=0.02 * (window @ density))


def test_callables_tables_and_alpha_describe_the_same_problem():
    x = np.linspace(-3, 3, 61)
    forms = [
        well(
            potential=lambda x: x**2 / 2,
            amplitude=lambda x, w: jnp.exp(-w * x**2),
            parameters={"w": 6},
        ),
        well(potential=Tabulated(x, x**2 / 2, "cubic")),
        Problem((-3, 3), 0.5, alpha=0.125, potential="2 * x^2", initial="exp(-6*x^2 + 2j*x)"),
    ]
    expected = solve(well(), **SHAPE, steps=50)
    for problem in forms:
        run = solve(problem, **SHAPE, steps=50)
        assert run.u(x) == pytest.approx(expected.u(x), abs=1e-12)
        assert run.current(x) == pytest.approx(expected.current(x), abs=1e-12)
        assert run.bound == pytest.approx(expected.bound, rel=1e-9)


def test_a_negative_potential_only_turns_the_phase():
    low = solve(well(potential="x**2 / 2 - 5"), **SHAPE, steps=50, energy_shift="auto")
    high = solve(well(), **SHAPE, steps=50, energy_shift="auto")
    assert low.u(0.3) == pytest.approx(high.u(0.3) * np.exp(10j), abs=1e-11)


def test_a_source_with_a_static_potential_and_a_shift():
    exact = "(1 - x^2) * exp(-3j * t) * (1 + t)"
    source = f"(1 / (1 + t) - 3j + 1j * x) * {exact} + 0.2j * exp(-3j * t) * (1 + t)"
    problem = Problem(
        (-1, 1), 1, alpha=0.1, potential="x", initial=exact, exact=exact, source=source
    )
    runs = sweep(problem, {"steps": [40, 80]}, degree=2, cells=16, energy_shift=1)
    assert runs["order_error_k"][1] == pytest.approx(2, abs=0.1)
    assert (
        true_error(runs[1], lambda x, t: (1 - x**2) * np.exp(-3j * t) * (1 + t))
        <= 1.001 * runs[1].error
    )
    assert runs[1].error <= runs[1].bound < 1e-3


@pytest.mark.parametrize(("degree", "cells"), [(1, 2), (5, 1)])
def test_the_smallest_meshes(degree, cells):
    problem = Problem((0, 1), 0.01, alpha=1, initial="sin(pi * x)")
    run = solve(problem, degree=degree, cells=cells, steps=1, estimate="bound")
    assert (
        true_error(run, lambda x, t: np.sin(np.pi * x) * np.exp(-1j * np.pi**2 * t))
        <= run.bound
        < 1
    )
