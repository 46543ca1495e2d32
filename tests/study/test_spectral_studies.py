"""The shipped studies of spectra, against a discretisation in sines, and their figures."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, linalg

import jaxschro
from jaxschro.plot.gallery import write_figures


def levels(potential, left, right, count=200):
    n, length = np.arange(1, count + 1), right - left
    x = left + length * n / (count + 1)
    sines = np.sqrt(2 / (count + 1)) * np.sin(np.pi * np.outer(n, n) / (count + 1))
    kinetic = (sines * (np.pi * n / length) ** 2 / 2) @ sines
    return x, *linalg.eigh(kinetic + np.diag(potential(x)))


def test_absorption_has_the_franck_condon_factors_at_morses_levels():
    (run,) = jaxschro.run("absorption")
    assert run.assured and not run.warnings
    x, _, states = levels(lambda x: 40 * (1 - np.exp(-(x - 1.5) / 80**0.5)) ** 2, -7, 18)
    factors = (np.pi**-0.25 * np.exp(-(x**2) / 2) @ states) ** 2 * (x[1] - x[0])
    found = run.spectrum("autocorrelation")
    for n in range(8):
        near = abs(found.energy - (5 + (n + 0.5) - (n + 0.5) ** 2 / 160)) < 0.4
        area = np.trapezoid(found.intensity[near], found.energy[near])
        assert area == pytest.approx(factors[n], abs=2e-4)


def test_the_harmonics_are_odd_and_meet_an_integration_in_levels():
    (run,) = jaxschro.run("harmonics", "ramp=8 * pi / omega", "times={start='ramp', count=401}")
    assert run.assured and not run.warnings
    x, energies, states = levels(lambda x: (x**2 - 1.2) ** 2, -4, 4)
    energies, dipole = energies[:16] - energies[0], (states.T * x @ states)[:16, :16]
    ramp, t = 80 * np.pi, np.array(run.times[1:])

    def rates(t, c):
        field = 0.6 * np.sin(np.pi / 2 * min(t / ramp, 1)) ** 2 * np.sin(0.1 * t)
        return -1j * (energies * c + field * (dipole @ c))

    start = np.eye(16, dtype=complex)[0]
    c = integrate.solve_ivp(rates, (0, t[-1]), start, "DOP853", t, rtol=1e-9, atol=1e-10).y
    samples, hann = (c.conj() * (dipole @ c)).sum(axis=0).real, np.hanning(t.size) / 200
    found = run.spectrum("dipole")
    truth = np.exp(1j * np.outer(found.frequency, t)) @ (hann * (samples - hann @ samples))
    assert (abs(found.amplitude - truth) <= found.amplitude_bound).all()
    second, third = np.interp([0.2, 0.3], found.frequency, found.intensity)
    assert third > 100 * second


def test_the_figures_are_written(tmp_path):
    changes = "final_time=10", "times={count=101}", "momentum_regions={forward=[0, inf]}"
    results, failures = jaxschro.run("absorption", *changes), []
    wanted = {"momenta.png", "spectra.png"}
    for path in write_figures(results, tmp_path, failures.append):
        if not (wanted := wanted - {path.name}):
            break
    assert not wanted and not failures


@pytest.mark.parametrize("boundary", ["walls", "periodic"])
def test_the_figure_of_momenta_finds_a_faint_line_far_away(boundary):
    initial = "exp(-x**2 / 8) * (1 + 0.07 * exp(12j * x))"
    problem = jaxschro.Problem((-12, 12), 1e-3, eps=1, initial=initial, boundary=boundary)
    run = jaxschro.solve(problem, tolerance=1e-3)
    p, drawn = jaxschro.plot.momentum(run, Figure().add_subplot()).lines[0].get_data()
    assert p[-1] > 12 and drawn.min() >= 0
    total = np.trapezoid(drawn, p) if boundary == "walls" else drawn.sum()
    assert total == pytest.approx(run.mass(), rel=1e-3)
