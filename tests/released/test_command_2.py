"""The flags, study keys and files that fd3b57f added."""

import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxschro

RING = """
[problem]
domain = [0, "2 * pi"]
final_time = 1
boundary = "periodic"
initial = "wave.csv"
normalize = true
[method]
degree = 5
cells = 32
steps = 20
order = 6
frame = "fixed"
[sweep]
hbar = [1, 2]
particle_mass = [4]
[output]
times = { count = 3 }
observables = { cosine = "cos(x)" }
overlaps = { plane = "exp(1j * x) / sqrt(2 * pi)" }
"""
OTHER_KEYS = """
[problem]
domain = [-8, 8]
final_time = 1
hbar = 1
particle_mass = 1
boundary = "walls"
absorber = [1, 2]
potential = { file = "well.csv", interpolation = "cubic", columns = [1, 3] }
initial = "eigenstate(0)"
[adaptive]
tolerance = 1e-3
[method]
estimate = "bound"
[sweep]
order = [4, "auto"]
frame = ["fixed", "auto"]
"""


def done(*arguments):
    command = [sys.executable, "-m", "jaxschro", *map(str, arguments)]
    outcome = subprocess.run(command, capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    return outcome.stdout


def test_shipped_studies_and_benchmarks():
    shipped = {line.split()[0] for line in done("list").splitlines()}
    assert {"double-well", "driven-well", "electron-barrier", "eps-cost"} <= shipped
    assert {"wait", "auto"} <= set(done("bench", "--help").replace(",", " ").split())


def test_study_keys(tmp_path):
    x = np.linspace(-8, 8, 9)
    np.savetxt(tmp_path / "well.csv", np.c_[x, 0 * x, x**2 / 2], delimiter=",")
    (tmp_path / "study.toml").write_text(OTHER_KEYS)
    assert "4 configurations" in done("run", tmp_path / "study.toml", "--dry-run")


def test_a_run_on_the_host_and_its_files(tmp_path):
    x, out = np.linspace(0, 2 * np.pi, 401), tmp_path / "out"
    np.savetxt(tmp_path / "wave.csv", np.c_[x, np.cos(x), np.sin(x)], delimiter=",")
    (tmp_path / "study.toml").write_text(RING)
    done("run", tmp_path / "study.toml", "--solver", "host", "--out", out)
    assert {"observables.csv", "observables.npz", "expectations.png"} <= set(os.listdir(out))
    assert json.loads((out / "record.json").read_text())["solvers"] == ["host", "host"]
    with open(out / "observables.csv", newline="") as file:
        lines = list(csv.DictReader(file))
    assert [line["row"] for line in lines] == list("111222")
    for line in lines:
        exact = np.exp(-1j * float(line["hbar"]) / 8 * float(line["t"]))
        overlap = complex(line["plane"])
        assert overlap == complex(float(line["plane_real"]), float(line["plane_imag"]))
        assert abs(overlap - exact) < 1e-5 and 0 < float(line["plane_bound"]) < 1e-3
        assert abs(float(line["cosine"])) <= float(line["cosine_bound"])
    assert jaxschro.load(out)["population_plane"] == pytest.approx([1, 1], abs=1e-5)
