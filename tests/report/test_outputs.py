import json
import subprocess
import sys
import zipfile
from functools import partial

import numpy as np
import pytest
import xarray
from helpers import ROOT, SHAPE, STUDY, python, read_csv, well
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import jaxschro
from jaxschro import plot
from jaxschro.cli import main

TITLE = "100% $\\frac{ε$ [bold]<b>=1+1"


def run_in(folder, study):
    """The exit status of the command, which writes into `folder / "out"`."""
    (folder / "study.toml").write_text(study, encoding="utf-8")
    return main(["run", str(folder / "study.toml"), "--out", str(folder / "out"), "--no-cache"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    more = "[sweep]\neps = [0.25, 0.3, 0.4]\ncells = [120, 128]\nsteps = [32, 64]\n[output]\npoints = 21\ntimes = {count = 9}\nregions = {right = [0, 3]}"
    assert run_in(folder, f"title = '{TITLE}'\n{STUDY}{more}") == 0
    return folder / "out"


def test_the_table_the_fields_and_the_record(folder):
    rows, results = read_csv(folder / "results.csv"), jaxschro.load(folder)
    columns = (
        "eps degree cells steps S0 C total bound error effectivity_bound order_T1 mass_drift status"
    )
    assert set(columns.split()) <= rows[0].keys()
    assert [float(row["bound"]) for row in rows] == list(results["bound"])
    assert rows[0]["error"] == ""
    with np.load(folder / "fields.npz") as fields:
        assert {fields[name].shape for name in ("u", "density", "current")} == {(12, 9, 21)}
        initial = np.exp(-6 * fields["x"] ** 2 + 2j * fields["x"])
        assert fields["u"][0, 0] == pytest.approx(initial, abs=1e-4)
        assert fields["t"][[0, -1]].tolist() == [0, 0.5]
    record = json.loads((folder / "record.json").read_text())
    assert (
        record["format"] == 4 and "jax" in record["versions"] and record["study"]["title"] == TITLE
    )


def test_figures_are_redrawn_without_solving(folder, monkeypatch):
    names = "convergence sensitivity bound-map maps sweep history snapshots observables density-map"
    assert {path.stem for path in folder.glob("*.png")} == set(names.split())
    (folder / "convergence.png").unlink()
    monkeypatch.setattr("jaxschro.backend.kernels._slot", None)
    assert main(["plot", str(folder)]) == 0
    assert np.asarray(Image.open(folder / "convergence.png")).std() > 5
    assert Image.open(folder / "density.gif").n_frames == 9


def test_figures_go_onto_given_axes(folder):
    results, (left, right) = jaxschro.load(folder), Figure().subplots(1, 2)
    assert (
        plot.convergence(results, left, against="steps") is left
        and left.get_xlabel() == "time step k"
    )
    assert left.lines[0].get_ydata().tolist() == results["bound"][:2].tolist()
    assert plot.mesh(results[0], right).collections and plot.unknowns(results[0]).get_ylabel()


def test_tables(folder):
    results = jaxschro.load(folder)
    assert max(map(len, repr(results).splitlines())) <= 100 and TITLE in repr(results)
    assert f"{results[0].bound:.3e}" in results._repr_html_() and "bound = " in repr(results[0])
    columns = ["eps", "mass_right", "T1", "order_T1"]
    latex, markdown = results.table("latex", columns), results.table("markdown", columns)
    assert r"mass\_right" in latex and r"\times10^{-" in latex and latex.count(r"\\") == 13
    assert markdown.splitlines()[0] == "| eps | mass_right | T1 | order(k) |"


def test_xarray_pandas_and_netcdf(folder, tmp_path):
    results = jaxschro.load(folder)
    results.to_xarray().to_netcdf(tmp_path / "results.nc")
    with xarray.open_dataset(tmp_path / "results.nc") as dataset:
        assert dataset["bound"].dims == ("eps", "cells", "steps")
        assert dataset["bound"].sel(eps=0.3, cells=120, steps=64) == results[5].bound
        assert dataset["density"].dims == ("eps", "cells", "steps", "t", "x")
        assert len(dataset[["bound", "status"]].to_dataframe()) == 12


def test_a_parameter_may_share_a_columns_name():
    results = jaxschro.sweep(
        well(potential="D * x**2", parameters={"D": 1}), {"D": [1, 2]}, **SHAPE, steps=10
    )
    assert list(results["parameter_D"]) == [1, 2] and results["D"].max() < 1


@pytest.mark.parametrize(
    "name", ["saved", "saved_time", "spread_bound", "start_real", "mean_energy"]
)
def test_a_swept_name_keeps_its_place_in_xarray(name, tmp_path):
    results = jaxschro.sweep(
        well(potential=f"{name} * x**2", parameters={name: 1}),
        {name: [1, 3]},
        **SHAPE,
        steps=8,
        points=5,
        observables={"spread": "x**2"},
        overlaps={"start": "exp(-6 * x**2)"},
    )
    dataset, series = results.to_xarray(), results.observables
    dataset.to_netcdf(tmp_path / "results.nc")
    # An error bar is a column of the table, so there it is the parameter that gives way.
    swept = f"parameter_{name}" if name == "spread_bound" else name
    assert dataset[swept].values.tolist() == [1, 3]
    assert dataset["bound"].sel({swept: 3}) == results[1].bound
    expected = series | {"saved_time": series["t"], "start_real": series["start"].real}
    for key in ("saved_time", "spread", "spread_bound", "start_real", "mean_energy"):
        variable = dataset[f"output_{key}" if key == swept else key]
        assert variable.dims == (swept, "output_saved" if name == "saved" else "saved")
        np.testing.assert_array_equal(variable, expected[key])


def legend_of(ax):
    return " ".join(text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts())


def test_ten_curves_are_all_drawn_with_their_doubts():
    """The row `b = 8` is too fast for the steps, and the mesh misses the barrier of `b = 9`."""
    problem = well(
        potential="a * x**2 / 2 + 30 * (b == 9) * (abs(x - 0.313) < 0.01)",
        phase="b * x / 20 + 6 * x * (b == 8)",
        parameters={"a": 1, "b": 1},
    )
    over = {"a": np.linspace(1, 2, 11).tolist(), "b": list(range(10))}
    results = jaxschro.sweep(problem, over, **SHAPE, steps=32, regions={"right": [0, 3]})
    values, bounds = (results[name].reshape(11, 10).T for name in ("mass_right", "bound"))
    bars = 2 * np.sqrt(values) * bounds + bounds**2
    assert not any(row.assured for row in results[9::10])
    assert (bars[8] > 1).all() and (bars[:8] < 0.1).all()
    ax = plot.curves(results, Figure().subplots(), y="mass_right")
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], values)
    labels = [label.get_text() for label in ax.figure.axes[1].get_yticklabels()]
    assert labels == [f"b = {b}" for b in range(10)]
    marked = {"not assured": [], "error bar spans all values": []}
    for marks in ax.collections[:-1]:
        marked[marks.get_label().partition("\n")[0]] += marks.get_offsets()[:, 0].tolist()
    assert [sorted(places) for places in marked.values()] == [over["a"], over["a"]]
    segments = np.array(ax.containers[0].lines[2][0].get_segments())
    assert np.diff(segments[..., 1]).ravel() == pytest.approx(2 * bars[:8].ravel())
    assert np.ptp(ax.get_ylim()) < 2 * np.ptp(values[:8])


def test_no_series_is_left_out_in_silence():
    problem = well(potential="sqrt(a) * x**2", parameters={"a": 1})
    over = {"a": [-1, 1, 2, 3, 4], "eps": [0.25, 0.3, 0.4], "steps": [4, 6, 8]}
    results = jaxschro.sweep(problem, over, **SHAPE)
    for draw, series in (
        (partial(plot.convergence, against="steps"), results["bound"][9:].reshape(12, 3)),
        (plot.sensitivity, results["bound"][9:].reshape(4, 3, 3).swapaxes(1, 2).reshape(12, 3)),
    ):
        ax = draw(results, Figure().subplots())
        np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[:12]], series)
        assert "not drawn: 9 of 45 rows" in legend_of(ax)
    assert "not drawn: 9 of 45 points" in legend_of(plot.curves(results, Figure().subplots()))


def test_the_gallery_draws_every_answer(tmp_path, monkeypatch):
    regions = "regions = {a = [-3, -1], b = [-1, 0], c = [0, 1], d = [1, 3]}"
    labels = []
    monkeypatch.setattr(
        Figure, "savefig", lambda figure, *_, **__: labels.extend(map(Axes.get_ylabel, figure.axes))
    )
    assert run_in(tmp_path, f"{STUDY}[sweep]\nomega = [1, 2]\n[output]\n{regions}") == 0
    assert labels[:4] == ["mass_a", "mass_b", "mass_c", "mass_d"]


def test_a_failed_row_gives_exit_status_1(tmp_path, capsys):
    study = STUDY.replace("omega**2", "sqrt(omega)") + "[sweep]\nomega = [1, -1]"
    assert run_in(tmp_path, study) == 1
    printed = capsys.readouterr()
    assert "not finite" in printed.out and "CPU" in printed.err and "\r" not in printed.err
    rows = read_csv(tmp_path / "out" / "results.csv")
    assert [row["status"][:6] for row in rows] == ["ok", "failed"]


def test_a_dry_run_writes_nothing(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["run", "sensitivity-linear", "--dry-run"]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("batches", "waste", "Memory", "Work"))
    assert not list(tmp_path.iterdir())


def test_new_never_overwrites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text("mine")
    assert main(["new", "mine"]) == 2 and (tmp_path / "mine.toml").read_text() == "mine"


def test_help_and_errors_do_not_load_jax(tmp_path):
    (tmp_path / "bad.toml").write_text(STUDY.replace("cells = 128", 'cells = "epz"'))
    code = """
import contextlib, sys
from jaxschro.cli import main
for arguments in (["--help"], ["--version"], ["run", "--help"], ["list"], ["new"]):
    with contextlib.suppress(SystemExit):
        main(arguments)
assert main(["run", "bad.toml"]) == 2
assert "jax" not in sys.modules
"""
    assert "examples:" in python(code, cwd=tmp_path)


def test_the_wheel_holds_the_shipped_studies(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path)]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    code = "import jaxschro.cli as c; print(c.__file__); assert c.main(['list']) == c.main(['new']) == 0"
    printed = python(code, cwd=tmp_path)
    assert str(tmp_path) in printed and "experiment-1b" in printed
