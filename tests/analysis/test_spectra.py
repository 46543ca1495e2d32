"""Spectra, against those of a displaced oscillator."""

import csv

import numpy as np
import pytest
from scipy import stats

import jaxschro
from jaxschro import InputError, Problem

EPS, PERIOD = 0.5, 2 * np.pi
GROUND = "(pi * eps)**-0.25 * exp(-x**2 / (2 * eps))"
OUTPUTS = {"overlaps": {"auto": "initial"}, "observables": {"dipole": "x"}}


def oscillator(final_time=12 * PERIOD):
    """Its levels are `offset + eps (n + 1/2)`, with Poisson weights of mean `shift² / (2 eps)`."""
    return Problem(
        (-6, 8),
        final_time,
        eps=EPS,
        potential="offset + (x - shift)**2 / 2",
        initial=GROUND,
        parameters={"shift": 1.2, "offset": 40},
    )


@pytest.fixture(scope="module")
def run():
    times = {"count": 601}
    return jaxschro.solve(
        oscillator(), tolerance=1e-5, times=times, spectra=["auto", "dipole"], **OUTPUTS
    )


def test_an_autocorrelation_has_poisson_weights_at_the_levels(run):
    found = run.spectrum("auto")
    assert run.assured and not run.warnings
    assert found.energy == pytest.approx(EPS * found.frequency)
    assert (found.intensity >= -found.intensity_bound).all()
    step = found.energy[1] - found.energy[0]
    assert found.intensity.sum() * step == pytest.approx(1, abs=1e-5)
    for n in range(6):
        level, weight = 40 + EPS * (n + 0.5), stats.poisson.pmf(n, 1.44)
        near = abs(found.energy - level) < EPS / 2
        assert found.intensity[near].sum() * step == pytest.approx(weight, abs=2e-4)
        assert abs(found.energy[near][found.intensity[near].argmax()] - level) <= step / 2
        height = 4 * 12 * PERIOD * weight / (np.pi**3 * EPS)
        assert found.intensity[near].max() == pytest.approx(height, rel=0.02)


def test_the_samples_bars_carry_over(run):
    found, t = run.spectrum("auto"), np.array(run.times)
    exact = np.exp(-1j * (40 / EPS + 0.5) * t + 1.44 * (np.exp(-1j * t) - 1))
    s = t / t[-1]
    window = (1 - s) * np.cos(np.pi * s) + np.sin(np.pi * s) / np.pi
    waves = np.exp(1j * np.outer(found.frequency, t))
    truth = np.trapezoid(window * exact * waves, t) / (np.pi * EPS)
    assert (abs(found.amplitude - truth) <= found.amplitude_bound).all()
    assert found.amplitude_bound.max() <= 1.1 * run.bound * 4 * t[-1] / (np.pi**3 * EPS)


@pytest.mark.parametrize("times", [{"count": 601}, {"start": 4 * PERIOD, "count": 401}])
def test_a_dipole_has_one_line_whose_power_is_a_quarter_of_the_squared_amplitude(times):
    run = jaxschro.solve(oscillator(), tolerance=1e-5, times=times, spectra="dipole", **OUTPUTS)
    found = run.spectrum("dipole")
    top = found.intensity.argmax()
    assert found.frequency[top] == pytest.approx(1) and found.energy[top] == pytest.approx(EPS)
    assert abs(found.amplitude[top] + 0.6) <= found.amplitude_bound[top] < 1e-4
    assert abs(found.intensity[top] - 0.36) <= found.intensity_bound[top] < 1e-4
    assert found.intensity[0] < 1e-20


def test_sparse_times_warn_and_a_folder_gives_all_back(tmp_path):
    """With one sample in each period, the samples alone look like those of an eigenstate."""
    results = jaxschro.solve_many(
        oscillator(20 * PERIOD),
        {"shift": [0, 1.2]},
        tolerance=1e-5,
        times={"count": 21},
        spectra=["auto", "dipole"],
        out=tmp_path,
        **OUTPUTS,
    )
    assert not results[0].warnings
    assert results[1].warnings[0].startswith("sparse") and "Save 257" in results[1].warnings[0]
    loaded = jaxschro.load(tmp_path)
    assert loaded.rows == results.rows
    with open(tmp_path / "spectra.csv") as file:
        lines = list(csv.DictReader(file))
    for name in ("auto", "dipole"):
        found = results[1].spectrum(name)
        assert np.array_equal(found, loaded[1].spectrum(name))
        written = [line for line in lines if (line["shift"], line["spectrum"]) == ("1.2", name)]
        for column in ("frequency", "energy", "intensity", "intensity_bound"):
            assert [float(line[column]) for line in written] == getattr(found, column).tolist()


def test_a_spectrum_that_reaches_the_end_of_its_band_warns():
    """The state is nearly stationary, so its energies give no sign of the fast drive."""
    potential = "x**2 / 2 + 0.01 * x * sin(6 * t)"
    problem = Problem((-7, 7), 20, eps=1, potential=potential, initial="eigenstate(0)")
    settings = {"tolerance": 1e-6, "observables": {"dipole": "x"}, "spectra": "dipole"}
    (warning,) = jaxschro.solve(problem, times={"count": 41}, **settings).warnings
    assert "dipole, which reaches the end of its band" in warning


def test_the_band_follows_a_potential_that_is_switched_on():
    """The offset is the width of the band, so the samples alone do not show it."""
    settings = {"tolerance": 1e-3, "times": {"count": 101}, "spectra": "auto", **OUTPUTS}
    potential = "where(t > when, 21 + (x - 1)**2 / 2, x**2 / 2)"
    problem = Problem(
        (-7, 8), 30, eps=1, potential=potential, initial="eigenstate(0)", parameters={"when": 0}
    )
    at_once, later = jaxschro.solve_many(problem, {"when": [0, 5]}, **settings)
    found = at_once.spectrum("auto")
    for n in range(3):
        near = abs(found.energy - (21.5 + n)) < 0.5
        area = np.trapezoid(found.intensity[near], found.energy[near])
        assert area == pytest.approx(stats.poisson.pmf(n, 0.5), abs=5e-3)
    assert not at_once.warnings and later.warnings[0].startswith("sparse")


def test_coupled_surfaces_show_their_splitting():
    well = "x**2 / 2"
    pair = Problem((-7, 7), 60, eps=1, potential=[[well, 2], [2, well]], initial=[GROUND, 0])
    settings = {"tolerance": 1e-4, "overlaps": {"auto": [GROUND, 0]}, "spectra": "auto"}
    run = jaxschro.solve(pair, times={"count": 201}, **settings)
    found = run.spectrum("auto")
    for level in (-1.5, 2.5):
        near = abs(found.energy - level) < 1
        assert np.trapezoid(found.intensity[near], found.energy[near]) == pytest.approx(0.5, 1e-3)
    assert not run.warnings
    assert "state's energies" in jaxschro.solve(pair, times={"count": 21}, **settings).warnings[0]


@pytest.mark.parametrize(
    ("spectra", "times", "message"),
    [
        ("dipol", {"count": 50}, "Did you mean 'dipole'"),
        ({"dipole": "x"}, {"count": 50}, "expected names"),
        ("dipole", None, "at least 16 saved times, not 2"),
        ("dipole", np.geomspace(1, 70, 50), "equally spaced"),
        ("auto", {"start": 30, "count": 50}, "start at 0"),
    ],
)
def test_bad_requests_are_refused_before_solving(spectra, times, message, tmp_path):
    with pytest.raises(InputError, match=f"output.spectra.*{message}"):
        jaxschro.solve(
            oscillator(), tolerance=1e-3, times=times, spectra=spectra, out=tmp_path, **OUTPUTS
        )
    assert not any(tmp_path.iterdir())


def test_an_unknown_spectrum_is_named(run):
    with pytest.raises(InputError, match="Did you mean 'auto'"):
        run.spectrum("autto")
