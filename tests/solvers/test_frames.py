"""The moving frame, against exact packets and splitting in the fixed frame."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from helpers import caustic, solve_padded, well

import jaxschro
from jaxschro import InputError, Problem, solve, sweep
from jaxschro.accounting.ledger import Charge, Ledger
from jaxschro.backend import kernels
from jaxschro.formulas.expression import Expression
from jaxschro.solvers.monitor import Monitor
from jaxschro.solvers.moving_frame import window
from jaxschro.solvers.moving_frame.path import classical_path

PACKET = "(pi * eps)**-0.25 * exp(-(x - 1)**2 / (2 * eps))"


def pendulum(eps, potential="1 - cos(x)", end=5, domain=(-4, 4)):
    return Problem(domain, end, eps=eps, potential=potential, amplitude=PACKET, phase="0.3 * x")


def driven_well(eps, force, **changes):
    """`V = x² / 2 + force x sin(2t)`. The phase needs more digits than a double has."""
    data = {
        "potential": f"x**2 / 2 + {force} * x * sin(2 * t)" if force else "x**2 / 2",
        "amplitude": PACKET,
        "phase": "0.25 * x",
    }

    def exact(x, t):
        s, weights = (np.longdouble(1) * part for part in np.polynomial.legendre.leggauss(30))
        times, t = np.append(t * (s + 1) / 2, t), np.longdouble(t)
        q = np.cos(times) + np.sin(times) / 4 + force * (np.sin(2 * times) - 2 * np.sin(times)) / 3
        p = -np.sin(times) + np.cos(times) / 4 + force * 2 * (np.cos(2 * times) - np.cos(times)) / 3
        action = 0.25 + t / 2 * weights @ (p**2 / 2 - q**2 / 2 - force * q * np.sin(2 * times))[:-1]
        y = x - q[-1]
        return (
            (np.pi * eps) ** -0.25
            * np.exp(-(y**2) / (2 * eps) + 1j * ((p[-1] * y + action) / eps - t / 2))
        ).astype(complex)

    return Problem((-4, 4), 2, eps=eps, **data | changes), exact


def error_of(run, exact):
    errors = []
    for t in run.times:
        left, right = run.nodes(t)[[0, -1]]
        x = np.linspace(1.5 * left - 0.5 * right, 1.5 * right - 0.5 * left, 2001)
        errors.append(np.sqrt(np.trapezoid(abs(run.u(x, t) - exact(x, t)) ** 2, x)))
    return max(errors)


def error_against_splitting(run, problem, g, u0, *, points, steps):
    """The reference takes Richardson's extrapolation in the step."""
    coarse, fine = (
        oracles.splitting(problem.domain, problem.eps / 2, g, u0, problem.final_time, points, count)
        for count in (steps, 2 * steps)
    )
    x = np.linspace(*problem.domain, points + 1)
    return np.sqrt(np.trapezoid(abs(run.u(x) - (4 * fine - coarse) / 3) ** 2, x))


def packet(eps, position=1, momentum=0.3):
    return lambda x: (
        (np.pi * eps) ** -0.25
        * np.exp(-((x - position) ** 2) / (2 * eps) + 1j * momentum * x / eps)
    )


@pytest.mark.parametrize("force", [0, 0.5])
@pytest.mark.parametrize("eps", [1e-2, 1e-4, 1e-6, 1e-8])
def test_exact_packets(eps, force):
    problem, exact = driven_well(eps, force)
    for settings in ({"tolerance": 1e-5}, {"degree": 5, "cells": 100, "steps": 60, "order": 4}):
        run = solve(problem, **settings, frame="moving", times=[0.7, 2])
        assert (
            run.assured and run["frame"] == "moving" and error_of(run, exact) <= run.bound <= 1e-5
        )


def test_one_expression_will_do_and_auto_takes_the_frame():
    problem, exact = driven_well(
        1e-8, 0, amplitude=None, phase=None, initial=f"{PACKET} * exp(0.25j * x / eps)"
    )
    run = solve(problem, tolerance=1e-5)
    assert run.assured and run["frame"] == "moving" and error_of(run, exact) <= run.bound <= 1e-5


@pytest.mark.parametrize(
    ("potential", "function", "domain"),
    [
        ("1 - cos(x)", lambda x: 1 - np.cos(x), (-4, 4)),
        ("2 * (1 - exp(-x / 2))**2", lambda x: 2 * (1 - np.exp(-x / 2)) ** 2, (-3, 5)),
    ],
    ids=["pendulum", "Morse"],
)
def test_anharmonic_wells(potential, function, domain):
    problem = pendulum(5e-3, potential, 2, domain)
    run = solve(problem, tolerance=1e-5, frame="moving")
    error = error_against_splitting(
        run, problem, lambda x, t: function(x) / 5e-3, packet(5e-3), points=2048, steps=1000
    )
    assert run.assured and error <= run.bound <= 1e-5


def test_the_work_does_not_grow_as_eps_falls():
    results = sweep(pendulum(1e-3), {"eps": [1e-3, 1e-8]}, tolerance=1e-5, estimate="bound")
    work = results["mean_unknowns"] * results["steps"]
    assert all(run.assured for run in results) and work[1] <= 2 * work[0]


@pytest.mark.parametrize(
    ("potential", "function", "position", "domain"),
    [
        ("0.5 * sech(2 * x)**2", lambda x: 0.5 / np.cosh(2 * x) ** 2, -2, (-4, 4)),
        ("0", lambda x: 0 * x, -2, (-4, 0.5)),
    ],
    ids=["splits", "hits a wall"],
)
def test_auto_goes_on_in_the_fixed_frame_and_moving_stops(potential, function, position, domain):
    problem = Problem(
        domain,
        3.5,
        eps=1e-2,
        potential=potential,
        amplitude=PACKET.replace("x - 1", "x + 2"),
        phase="x",
    )
    run = solve(problem, tolerance=1e-3, times=[0.2, 3, 3.5], basis="splines")
    assert (
        run.assured
        and run["frame"] == "both"
        and run.times == (0, 0.2, 3, 3.5)
        and (np.diff(run.history["t"]) > 0).all()
    )
    start = packet(1e-2, position, 1)
    error = error_against_splitting(
        run, problem, lambda x, t: function(x) / 1e-2, start, points=1024, steps=1500
    )
    assert error <= run.bound <= 1e-3
    with pytest.warns(RuntimeWarning, match="no moving window serves, since the packet"):
        assert not solve(problem, tolerance=1e-3, frame="moving").assured


def test_a_window_grows_with_its_packet():
    run = solve(
        Problem((-4, 40), 30, eps=1e-4, amplitude=PACKET, phase="0.3 * x"),
        tolerance=1e-3,
        basis="splines",
    )

    def exact(x, t):
        y = x - 1 - 0.3 * t
        return (
            (np.pi * 1e-4) ** -0.25
            / np.sqrt(1 + 1j * t)
            * np.exp((-(y**2) / (2 + 2j * t) + 0.3j * x - 0.045j * t) / 1e-4)
        )

    assert run.assured and run["frame"] == "moving" and error_of(run, exact) <= run.bound <= 1e-3
    assert np.ptp(run.nodes(30)) > 3 * np.ptp(run.nodes(0))


def test_a_window_that_is_too_small_is_charged(monkeypatch):
    """The packet is squeezed at first, so that it is only later that it meets the window's ends."""
    problem = Problem(
        (-4, 4), 2, eps=1e-3, potential="x**2 / 2", amplitude="exp(-2000 * (x - 1)**2)"
    )
    exact = oracles.gaussian(1e-3, lambda t: 1, 2000, 1, 0, 2)
    settings = {"degree": 5, "cells": 150, "steps": 400, "order": 4, "frame": "moving"}
    monkeypatch.setattr(window, "_ROOM", 0.35)
    run = solve(problem, **settings)
    assert 1e-4 < error_of(run, exact) <= run.bound
    assert any(text.startswith("window") for text in run.warnings)
    enter = Ledger.enter
    monkeypatch.setattr(
        Ledger,
        "enter",
        lambda ledger, kind, amount: enter(ledger, kind, amount * (kind != Charge.WINDOW)),
    )
    assert solve(problem, **settings).bound < error_of(run, exact)


def test_the_search_covers_what_the_window_crosses():
    """A bump a thousand times narrower than the packet, on its way."""
    problem = pendulum(1e-3, "1 - cos(x) + 0.3 * exp(-((x - 0.2) / 3e-5)**2)", 2)
    run = solve(problem, degree=5, cells=100, steps=100, order=4, frame="moving")
    assert not run.assured


def test_wide_data_stay_in_the_fixed_frame():
    auto, fixed = (
        solve(caustic(0.005), tolerance=1e-2, frame=frame) for frame in ("auto", "fixed")
    )
    assert auto.numbers == fixed.numbers
    with pytest.raises(InputError, match="method.frame"):
        solve(well(source="x"), tolerance=1e-2, frame="moving")


def test_users_see_the_fixed_frame(tmp_path):
    problem, exact = driven_well(1e-6, 0)
    q, p = np.cos(2) + np.sin(2) / 4, np.cos(2) / 4 - np.sin(2)
    output = {
        "times": {"count": 9},
        "regions": {"left": [-4, q]},
        "observables": {"position": "x"},
        "overlaps": {"rest": f"exp(-(x - {q})**2 / eps)"},
    }
    sweep(problem, {}, tolerance=1e-5, estimate="bound", **output, reference=True, out=tmp_path)
    results = jaxschro.load(tmp_path)
    (run,) = results
    assert abs(run.error - error_of(run, exact)) <= run["error_uncertainty"] + 1e-9
    assert results["mass_left"][0] == pytest.approx(0.5, abs=1e-4)
    assert run.current(q) / run.density(q) == pytest.approx(p, rel=1e-5)
    seen = {name: series[-1] for name, series in run.observables.items()}
    assert (
        abs(seen["position"] - q) <= seen["position_bound"]
        and abs(seen["rest"]) <= seen["rest_bound"]
        and seen["mean_momentum"] == pytest.approx(p)
    )
    for draw in (jaxschro.plot.snapshot, jaxschro.plot.density, jaxschro.plot.density_map):
        assert np.ptp(draw(run).get_xlim()) < 0.05
    later = solve(replace(problem, amplitude=None, phase=None, initial=run), tolerance=1e-4)
    assert later.assured and error_of(later, lambda x, t: exact(x, t + 2)) <= later.bound


def test_a_sweep_over_eps_compiles_once():
    settings = [
        {
            "degree": 3,
            "cells": 64,
            "steps": 40,
            "estimate": "none",
            "frame": "moving",
            "swept": {"eps": eps},
        }
        for eps in (1e-3, 1e-5, 1e-7)
    ]
    before = kernels._slot.cache_info().misses
    compiled, host = (
        solve_padded(pendulum(1e-3, end=1), 64, *settings, solver=solver)
        for solver in ("sequential", "host")
    )
    assert kernels._slot.cache_info().misses == before + 1
    assert all(
        first.wave(1).distance(second.wave(1)) < 1e-7
        for first, second in zip(compiled, host, strict=True)
    )


def test_a_tolerance_below_the_phases_rounding_is_named_at_once():
    with pytest.warns(RuntimeWarning, match="t = 0: rounding alone moves the phase"):
        solve(pendulum(1e-8), tolerance=1e-6)


@pytest.mark.parametrize("room", [window._ROOM, 1.3], ids=["the same window", "another"])
def test_a_checkpoint_serves_only_its_own_window(room, tmp_path, monkeypatch):
    problem, exact = driven_well(1e-6, 0.5)
    real, fractions = Monitor.passing, []

    def crashing(monitor, key, fraction, state):
        real(monitor, key, fraction, state)
        if 0.6 < fraction < 1:
            raise KeyboardInterrupt

    # So many steps take many calls, and each reports its progress.
    settings = {"tolerance": 1e-6, "max_time_step": 0.002, "out": tmp_path, "checkpoint_seconds": 0}
    monkeypatch.setattr(Monitor, "passing", crashing)
    with pytest.raises(KeyboardInterrupt):
        solve(problem, **settings)
    monkeypatch.setattr(
        Monitor, "passing", lambda monitor, key, part, state: fractions.append(part)
    )
    is_same = room == window._ROOM
    monkeypatch.setattr(window, "_ROOM", room)
    run = solve(problem, **settings)
    assert (min(fractions) > 0.6) == is_same and error_of(run, exact) <= run.bound <= 1e-6


def test_auto_crosses_a_narrow_bump_in_the_fixed_frame():
    def bump(x, t):
        return (x**2 / 2 + 0.05 * np.exp(-((x / 0.01) ** 2))) / 1e-2

    problem = pendulum(1e-2, "x**2 / 2 + 0.05 * exp(-(x / 0.01)**2)", 2.2, (-3, 3))
    run = solve(problem, tolerance=1e-3)
    assert run.assured and run["frame"] != "moving"
    error = error_against_splitting(run, problem, bump, packet(1e-2), points=2048, steps=2000)
    assert error <= run.bound


def test_the_phase_holds_a_spike_that_the_path_does_not_feel():
    free, spiked = (
        classical_path(Expression(text, ("x", "t")), 1.0, (-1.0, 1.0), (-3.0, 3.0), (0.0, 2.0))
        for text in ("0 * x", "exp(-((x - 0.123) / 1e-7)**2)")
    )
    (lost,) = free.action(np.array([2.0]))[0] - spiked.action(np.array([2.0]))[0]
    assert lost == pytest.approx(1e-7 * np.sqrt(np.pi), rel=1e-6)
