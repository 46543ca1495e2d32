"""Folders of format 3, written by 7848b82."""

import csv
import logging
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfc

import jaxschro

DATA = Path(__file__).parent / "data-3"
FINISHED = ["modes", "surfaces"]
X = np.linspace(-8, 8, 4001)


def copied(name, tmp_path):
    return Path(shutil.copytree(DATA / name, tmp_path / name))


def stored(name, file):
    with open(DATA / name / file, newline="") as lines:
        return list(csv.DictReader(lines))


def norm(values):
    return np.sqrt(np.trapezoid(abs(values) ** 2, X).sum())


def packet(q, p, phase):
    return np.pi**-0.25 * np.exp(-((X - q) ** 2) / 2 + 1j * (p * (X - q / 2) + phase))


def exact(row, t):
    """The wave, with its mean position and momentum."""
    if "coupling" in row:
        q, p, angle = np.cos(t), -np.sin(t), row["coupling"] * t
        return np.outer([np.cos(angle), -1j * np.sin(angle)], packet(q, p, -t / 2)), q, p
    f = row["force"]
    q, p = f * (2 * np.sin(t) - np.sin(2 * t)) / 3, 2 * f * (np.cos(t) - np.cos(2 * t)) / 3
    work = f**2 * (4 / 3 * np.sin(t) ** 3 - t / 2 + np.sin(4 * t) / 8) / 3
    return packet(q, p, (work - t) / 2), q, p


def assert_is_right(solution, row):
    assert solution.assured and solution.bound <= 1e-4
    series = solution.observables
    assert list(series["t"]) == list(solution.times)
    for i, t in enumerate(solution.times):
        wave, q, p = exact(row, t)
        assert norm(solution.u(X, t) - wave) <= solution.bound
        assert abs(series["position"][i] - q) <= series["position_bound"][i] < 1e-3
    truths = {"position": q, "mass_right": erfc(-q) / 2, "momentum_forward": erfc(-p) / 2}
    truths["population_auto"] = np.exp(-(q**2 + p**2) / 2)
    if "coupling" in row:
        lifted = np.sin(row["coupling"] * t) ** 2
        truths |= {"surface_1": lifted, "adiabatic_0": 0.5, "position_1": lifted * q}
        truths |= {"mass_right_1": lifted * erfc(-q) / 2, "population_lifted": lifted / np.e**0.5}
    for column in truths.keys() & row.keys():
        assert abs(row[column] - truths[column]) <= row[f"{column}_bound"] < 1e-3, column


def assert_has_stored_table(results, name):
    """Bars that are worked out again from the waves may change a little."""
    table = csv.DictReader(results.table("csv").splitlines())
    for old, new in zip(stored(name, "results.csv"), table, strict=True):
        for column, text in old.items():
            if new[column] == text:
                continue
            if column.endswith("_bound"):
                assert float(text) / 2 <= float(new[column]) <= 2 * float(text), column
            else:
                assert float(new[column]) == pytest.approx(float(text), abs=1e-8), column


@pytest.mark.parametrize("name", [*FINISHED, "interrupted"])
def test_a_folder_opens_whole(name):
    results = jaxschro.load(DATA / name)
    assert_has_stored_table(results, name)
    assert results.ok == (name in FINISHED)
    for row, solution in zip(results.rows, results, strict=True):
        assert (solution is None) == (row["status"] == "not run")
        if solution is not None:
            assert_is_right(solution, row)
            assert solution.history["bound"][-1] == pytest.approx(solution.bound)
            assert solution.nodes().size == row["cells"] + 1 == solution.meshes[-1][1].size


@pytest.mark.parametrize("name", FINISHED)
def test_stored_observables_and_fields(name):
    results, lines = jaxschro.load(DATA / name), stored(name, "observables.csv")
    series = results.observables
    assert series.keys() >= {"t", "position", "position_bound", "mean_momentum", "mean_energy"}
    for column in series.keys() & lines[0].keys():
        expected = [complex(line[column] or "nan") for line in lines]
        assert series[column].ravel() == pytest.approx(expected, nan_ok=True)
    fields, file = results.fields(), np.load(DATA / name / "fields.npz")
    for column in ("x", "t", "u", "density", "current"):
        assert fields[column] == pytest.approx(file[column])


def test_a_stored_spectrum():
    results, lines = jaxschro.load(DATA / "modes"), stored("modes", "spectra.csv")
    for column in ("frequency", "intensity", "intensity_bound"):
        found = np.concatenate([getattr(run.spectrum("position"), column) for run in results])
        assert found == pytest.approx([float(line[column]) for line in lines])
    assert all(run.warnings[0].startswith("sparse: ") for run in results)


def test_finished_rows_are_reused(tmp_path, caplog):
    out = copied("modes", tmp_path)
    with caplog.at_level(logging.INFO, "jaxschro"):
        results = jaxschro.run(DATA / "modes.toml", out=out)
    assert "3 reused" in caplog.text and not (out / "previous").exists()
    assert_has_stored_table(results, "modes")
    assert_has_stored_table(jaxschro.load(out), "modes")


@pytest.mark.parametrize("name", FINISHED)
def test_a_folder_takes_further_rows(name, tmp_path):
    out = copied(name, tmp_path)
    more = {"modes": "force=[0.1, 0.2, 0.3, 0.4]", "surfaces": "coupling=[0.2, 0.5, 0.6]"}[name]
    for results in (jaxschro.run(DATA / f"{name}.toml", more, out=out), jaxschro.load(out)):
        assert len(results) == len(stored(name, "results.csv")) + 1
        for row, solution in zip(results.rows, results, strict=True):
            assert_is_right(solution, row)


def test_a_run_goes_on_from_its_checkpoint(tmp_path):
    """The checkpoint's wave is negated, which shows at the end only if the run went on from it."""
    out = copied("interrupted", tmp_path)
    (checkpoint,) = (out / "checkpoints").glob("*.npz")
    members = dict(np.load(checkpoint))
    np.savez(checkpoint, **members | {"complex128": -members["complex128"]})
    before = jaxschro.load(out)
    results = jaxschro.run(DATA / "interrupted.toml", out=out, solver="host")
    assert results.ok and not list((out / "checkpoints").glob("*.npz"))
    for old, row, new in zip(before, results.rows, results, strict=True):
        if old is None:
            assert new.assured and norm(new.u(X) + exact(row, 3)[0]) <= new.bound <= 1e-4
        else:
            assert old.bound == new.bound
            assert_is_right(new, row)


def test_the_folders_hold_no_paths_and_no_locks():
    for path in DATA.rglob("*.*"):
        places = (b"/tmp/", b"/work/", b"/home/", b"/root/")
        assert path.name != ".lock" and not any(place in path.read_bytes() for place in places)
