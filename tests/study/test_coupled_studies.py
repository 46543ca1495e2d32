"""The shipped studies of coupled surfaces, with their fields, folders and figures."""

import shutil

import numpy as np
import pytest
from helpers import read_csv
from matplotlib.figure import Figure

import jaxschro
from jaxschro import InputError, plot
from jaxschro.cli import main

PULSES = "omega=[15, 18]", "times={count=9}", "points=201", "regions={near=[-3, 2]}"


def test_the_avoided_crossing_has_the_populations_of_splitting():
    coarse = "k=[10, 15]", "domain=[-10, 18]", "times=[1200]", "tolerance=1e-2"
    results = jaxschro.run("avoided-crossing", *coarse)
    assert (abs(results["surface_1"] - [0.847, 0.676937]) <= results["surface_1_bound"]).all()
    assert (results["surface_1_bound"] < 0.02).all()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two-curves")
    changes = [word for change in PULSES for word in ("--set", change)]
    assert main(["run", "two-curves", "--out", str(folder), "--no-figures", *changes]) == 0
    return folder


def test_the_pulse_between_two_curves_meets_splitting(folder):
    """On a wide ring with no absorber. The layer does not reach the bound state."""
    results = jaxschro.load(folder)
    x, steps = np.linspace(-4, 60, 1024, endpoint=False), 1500
    k, step, omega = 2 * np.pi * np.fft.fftfreq(x.size, x[1] - x[0]), 6 / steps, results["omega"]
    depth = 2 * np.sqrt(24)
    ground = np.exp(-(depth - 0.5) * x / 2 - depth * np.exp(-x / 2))
    u = np.zeros((2, omega.size, x.size), complex)
    u[0] = ground / np.linalg.norm(ground)
    curves = np.array([12 * (1 - np.exp(-x / 2)) ** 2, 12 + 6 * np.exp(-x / 2)])[:, None]
    kick, drift = np.exp(-0.5j * step * curves), np.exp(-0.25j * step * k**2)
    for t in (np.arange(steps) + 0.5) * step:
        angle = step * np.sin(np.pi * t / 6) ** 2 * np.cos(omega * t)[:, None]
        u = kick * np.fft.ifft(drift * np.fft.fft(u))
        u = np.cos(angle) * u - 1j * np.sin(angle) * u[::-1]
        u = np.fft.ifft(drift * np.fft.fft(kick * u))
    stayed = (abs(u[0]) ** 2).sum(axis=1)
    assert stayed.min() < 0.7
    assert (abs(results["surface_0"] - stayed) <= results["surface_0_bound"]).all()
    assert results["absorbed_right_1"] + results["surface_1"] == pytest.approx(1 - stayed, abs=2e-3)


def test_fields_have_an_axis_of_surfaces(folder):
    results, fields = jaxschro.load(folder), np.load(folder / "fields.npz")
    assert fields["u"].shape == (2, 9, 2, 201)
    for name in ("u", "density", "current"):
        of_the_row = getattr(results[1], name)(fields["x"], fields["t"][3])
        assert fields[name][1, 3] == pytest.approx(of_the_row, abs=1e-12)
    pytest.importorskip("xarray")
    dataset = results.to_xarray()
    assert dataset["density"].dims == ("omega", "t", "surface", "x")
    masses = dataset["density"].sel(surface=1).integrate("x").values
    assert masses == pytest.approx(dataset["surface_1"].values, abs=1e-4)


def test_tables_hold_each_surface(folder):
    results, (row, _) = jaxschro.load(folder), read_csv(folder / "results.csv")
    for name in ("surface_1", "adiabatic_0", "mass_near_1", "absorbed_right_1", "absorbed_right"):
        for column in (name, f"{name}_bound"):
            assert float(row[column]) == results[column][0] > 0
            assert column.replace("_", r"\_") in (folder / "results.tex").read_text()
        assert name in repr(results) and name in repr(results[0])
    line = read_csv(folder / "observables.csv")[3]
    assert float(line["adiabatic_1"]) == results.observables["adiabatic_1"][0, 3]


def test_a_longer_sweep_resumes(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "out")
    before = jaxschro.load(folder)
    after = jaxschro.run("two-curves", *PULSES[1:], "omega=[15, 16, 18]", out=tmp_path / "out")
    assert after["bound"][::2].tolist() == before["bound"].tolist()
    for name in ("adiabatic_1", "ground"):
        assert after.observables[name][::2] == pytest.approx(before.observables[name], abs=1e-7)


def test_the_figures_show_each_surface(folder):
    assert main(["plot", str(folder)]) == 0
    names = {path.stem for path in folder.glob("*.png")}
    assert names >= {"populations", "surfaces", "sweep", "snapshots", "observables", "density-map"}
    results = jaxschro.load(folder)
    ax = plot.populations(results[0], Figure().subplots(), adiabatic=True)
    assert ax.lines[1].get_ydata() == pytest.approx(results.observables["adiabatic_1"][0])
    ax = plot.curves(results, Figure().subplots(), y=["surface_0", "surface_1"])
    assert ax.lines[1].get_ydata() == pytest.approx(results["surface_1"])
    problem = jaxschro.Problem(**results.description.problem)
    x, curve = plot.surfaces(results[0], Figure().subplots(), problem=problem).lines[1].get_data()
    assert curve == pytest.approx(12 + 6 * np.exp(-x / 2))
    with pytest.raises(InputError, match="no surface 2"):
        plot.density_map(results[0], surface=2)
