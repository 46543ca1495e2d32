"""The flags, study keys and files that 7848b82 added."""

import csv
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxschro

SURFACES = """
[problem]
domain = [-8, 8]
final_time = 1
eps = 1
potential = [["well.csv", "coupling * pulse(t)"], ["coupling * pulse(t)", "curve(x) + c[0]"]]
initial = ["eigenstate(0)", 0]
[parameters]
c = [0, 1]
[tables]
curve = "well.csv"
pulse = { file = "pulse.csv", columns = ["t (fs)", "envelope"], outside = "zero" }
[method]
tolerance = 1e-3
basis = "auto"
[sweep]
coupling = [0.4, 0.8]
final_time = [1, 2]
[output]
times = { count = 16 }
regions = { right = [0, inf] }
momentum_regions = { forward = [0, inf] }
overlaps = { auto = "initial" }
spectra = ["auto"]
"""


def done(*arguments):
    command = [sys.executable, "-m", "jaxschro", *map(str, arguments)]
    outcome = subprocess.run(command, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    return outcome.stdout


def test_shipped_studies_and_benchmarks():
    shipped = {line.split()[0] for line in done("list").splitlines()}
    assert {"absorption", "avoided-crossing", "harmonics", "pulse-map", "two-curves"} <= shipped
    cases = {"pulse", "rows", "host", "workers", "controls", "sweeps"}
    assert cases <= set(done("bench", "--help").replace(",", " ").split())


def test_the_basis_can_be_set_and_swept():
    changes = "--set", "basis=['splines', 'modes', 'auto']", "--set", "eps=0.1", "--set", "height=1"
    assert "3 configurations" in done("run", "tunnelling", *changes, "--dry-run", "--workers", 2)


def test_a_run_on_coupled_surfaces_and_its_files(tmp_path):
    np.savetxt(tmp_path / "well.csv", [[-8, 0], [8, 0]], delimiter=",")
    (tmp_path / "pulse.csv").write_text("t (fs),phase,envelope\n0,0,1\n1,0,1\n")
    (tmp_path / "study.toml").write_text(SURFACES)
    done("run", tmp_path / "study.toml", "--workers", 1, "--out", out := tmp_path / "out")
    figures = {"populations.png", "surfaces.png", "momenta.png", "spectra.png", "maps.png"}
    assert {"spectra.csv", *figures} <= set(os.listdir(out))
    results = jaxschro.load(out)
    assert results["surface_1"] == pytest.approx(np.sin(results["coupling"]) ** 2, abs=2e-3)
    for column in ("mass_right", "momentum_forward"):
        assert results[column] == pytest.approx(0.5, abs=2e-3)
        assert results[f"{column}_1"] == pytest.approx(results["surface_1"] / 2, abs=2e-3)
    with open(out / "spectra.csv", newline="") as file:
        line = next(csv.DictReader(file))
    assert (line["row"], line["coupling"], line["spectrum"]) == ("1", "0.4", "auto")
    assert line.keys() >= {"frequency", "energy", "intensity", "intensity_bound"}
    assert line.keys() >= {"amplitude_real", "amplitude_imag", "amplitude_bound"}
