"""Folders of format 2, written by fd3b57f."""

import csv
import logging
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxschro

DATA = Path(__file__).parent / "data-2"
REUSED = ["sweep", "moving"]
INTERRUPTED = ["sweep-interrupted", "tolerance-interrupted"]
WELL, LINE = np.linspace(-3, 3, 6001), np.linspace(-14, 32, 4601)


def copied(name, tmp_path):
    return Path(shutil.copytree(DATA / name, tmp_path / name))


def coherent(row, t):
    a, eps = row.get("a", 0.5), row["eps"]
    q, p = a * np.cos(t), -a * np.sin(t)
    exponent = -((WELL - q) ** 2) / 2 + 1j * (p * (WELL - q) + p * q / 2)
    return (np.pi * eps) ** -0.25 * np.exp(exponent / eps - 0.5j * t)


def free(t):
    spread = 1 + 0.25j * t
    exponent = -((LINE - 5 * t) ** 2) / (8 * spread) + 5j * LINE - 12.5j * t
    return (4 * np.pi) ** -0.25 / np.sqrt(spread) * np.exp(exponent)


def norm(values, x=WELL):
    return np.sqrt(np.trapezoid(abs(values) ** 2, x))


def stored(name, file):
    with open(DATA / name / file, newline="") as lines:
        return list(csv.DictReader(lines))


def assert_has_stored_table(results, name):
    """An error bar may grow, since fd3b57f left its quadrature out."""
    table = csv.DictReader(results.table("csv").splitlines())
    for old, new in zip(stored(name, "results.csv"), table, strict=True):
        for column, text in old.items():
            if new[column] == text:
                continue
            if column == "warnings":
                assert text in new[column]
            elif column in ("position_bound", "population_start_bound"):
                assert 0.999 * float(text) <= float(new[column]) <= 2 * float(text), column
            else:
                assert float(new[column]) == pytest.approx(float(text), rel=1e-9), column


def assert_follows_the_well(solution, row):
    assert solution.assured and solution.times[0] == 0 and solution.times[-1] == 1
    for t in solution.times:
        assert norm(solution.u(WELL, t) - coherent(row, t)) <= solution.bound
    series = solution.observables
    assert list(series["t"]) == list(solution.times)
    error = abs(series["position"] - row.get("a", 0.5) * np.cos(series["t"]))
    assert (error <= series["position_bound"]).all()


def assert_leaves_the_line(solution):
    """Up to t = 1 the packet has not met the layer, and at the end it is gone."""
    assert solution.assured and solution.bound <= 1e-3 and solution.times == (0, 0.5, 1, 14)
    series = solution.observables
    for i, t in enumerate(solution.times[:3]):
        assert norm(solution.u(LINE, t) - free(t), LINE) <= solution.bound
        assert abs(series["position"][i] - 5 * t) <= series["position_bound"][i]
        overlap = np.trapezoid(free(0).conj() * free(t), LINE)
        assert abs(series["start"][i] - overlap) <= series["start_bound"][i]
    assert solution["absorbed_right"] == pytest.approx(1, abs=2e-3)
    assert solution["absorbed_left"] == 0 and solution.mass() < 2e-3


@pytest.mark.parametrize("name", [*REUSED, *INTERRUPTED, "absorber"])
def test_a_folder_opens_whole(name):
    results = jaxschro.load(DATA / name)
    assert_has_stored_table(results, name)
    assert results.ok == (name not in INTERRUPTED)
    for row, solution in zip(results.rows, results, strict=True):
        assert (solution is None) == (row["status"] == "not run")
        if solution is None:
            continue
        assert solution.history["bound"][-1] == pytest.approx(solution.bound)
        assert solution.history["t"][-1] == pytest.approx(solution.times[-1])
        assert bool(solution.meshes) == (name in ("moving", "absorber"))
        if name == "absorber":
            assert_leaves_the_line(solution)
        else:
            assert_follows_the_well(solution, row)


@pytest.mark.parametrize("name", [*REUSED, "absorber"])
def test_stored_observables(name):
    series, lines = jaxschro.load(DATA / name).observables, stored(name, "observables.csv")
    names = ["t", "position", "mean_momentum", "mean_energy"] + ["start"] * (name == "absorber")
    for column in names:
        assert series[column].ravel() == pytest.approx([complex(line[column]) for line in lines])


def test_stored_fields():
    fields, file = jaxschro.load(DATA / "sweep").fields(), np.load(DATA / "sweep" / "fields.npz")
    for name in ("x", "t", "u", "density", "current"):
        assert fields[name] == pytest.approx(file[name])


@pytest.mark.parametrize("name", REUSED)
def test_finished_rows_are_reused(name, tmp_path, caplog):
    out = copied(name, tmp_path)
    with caplog.at_level(logging.INFO, "jaxschro"):
        results = jaxschro.run(DATA / f"{name}.toml", out=out, solver="host")
    assert f"{len(results)} reused" in caplog.text and not (out / "previous").exists()
    assert_has_stored_table(results, name)
    for row, solution in zip(results.rows, results, strict=True):
        assert_follows_the_well(solution, row)


def test_a_folder_with_an_absorber_can_be_run_into_again(tmp_path):
    out, old = copied("absorber", tmp_path), jaxschro.load(DATA / "absorber")[0]
    new = jaxschro.run(DATA / "absorber.toml", out=out, solver="host")[0]
    assert_leaves_the_line(new)
    assert norm(new.u(LINE, 1) - old.u(LINE, 1), LINE) <= new.bound + old.bound
    assert jaxschro.load(out)[0].bound == new.bound


@pytest.mark.parametrize("name", INTERRUPTED)
def test_a_run_goes_on_from_its_checkpoint(name, tmp_path):
    """The checkpoint's wave is negated, which shows at the end only if the run went on from it."""
    out = copied(name, tmp_path)
    (checkpoint,) = (out / "checkpoints").glob("*.npz")
    members = dict(np.load(checkpoint))
    np.savez(checkpoint, **members | {"complex128": -members["complex128"]})
    before = jaxschro.load(out)
    results = jaxschro.run(DATA / f"{name}.toml", out=out, solver="host")
    assert results.ok and not list((out / "checkpoints").glob("*.npz"))
    negated = 0
    for old, row, new in zip(before, results.rows, results, strict=True):
        assert old is None or old.bound == new.bound
        errors = [norm(new.u(WELL) - sign * coherent(row, 1)) for sign in (1, -1)]
        assert min(errors) <= new.bound < 1e-3 and new.assured
        assert abs(row["position"] - row.get("a", 0.5) * np.cos(1)) <= row["position_bound"]
        negated += errors[1] < errors[0]
    assert negated == 1


def test_the_folders_hold_no_paths_and_no_locks():
    for path in DATA.rglob("*.*"):
        places = (b"/tmp/", b"/work/", b"/home/", b"/root/")
        assert path.name != ".lock" and not any(place in path.read_bytes() for place in places)
