"""Rows that are amplitudes of shared modes give what the same waves give as plain splines."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from made_up import BOUND, MadeUp, modes_on
from scipy.integrate import simpson

import jaxschro
from jaxschro import Problem
from jaxschro.formulas.expression import Expression
from jaxschro.plot.gallery import write_figures
from jaxschro.study import planning
from jaxschro.waves import integrals
from jaxschro.waves.bundle import ModalBundle
from jaxschro.waves.integrals import expectation, mass_between
from jaxschro.waves.interface import Weight
from jaxschro.waves.modal import ModalWaves

OVER = {"a": [0.5, 1, 2], "b": [0, 0.3]}
POTENTIAL = "a * (x**2 - 1)**2 + b * x * exp(-x / reach) * sin(3 * t)"
X = np.linspace(-2, 3, 4001)


def problem(**changes):
    given = {"eps": 0.5, "potential": POTENTIAL, "initial": "exp(-4 * x**2)"}
    return Problem((-2, 3), 1, parameters={"a": 1, "b": 0, "reach": 4}, **given | changes)


@pytest.fixture
def run(monkeypatch):
    def run(solver=MadeUp(), over=OVER, given=None, **settings):  # noqa: B008
        monkeypatch.setattr(planning, "plan", lambda *given: solver.batches(*given))
        settings = {"tolerance": BOUND, "times": [0, 0.25, 1]} | settings
        return jaxschro.solve_many(given or problem(), over, **settings)

    return run


def bases_of(results):
    return {id(row.outcome.waves.waves.shapes) for row in results}


@pytest.mark.parametrize("boundary", ["walls", "periodic"])
def test_integrals_are_those_of_plain_splines(run, boundary):
    asked = {
        "given": problem(boundary=boundary, potential=f"{POTENTIAL} - 1j * a * x**2"),
        "regions": {"right": [0, 4], "swept": ["b", "a + 0.1"], "beyond": [7, 8]},
        "observables": {
            "position": "x",
            "step": "a * (x > 0.1)",
            "spread": "(x - b * t)**2",
            "mixed": "exp(-a * x**2) * cos(t + b)",
            "moving": "tanh(x - t)",
            "function": lambda x, t, a: a * x + t,
        },
        "overlaps": {"packet": "exp(-x**2 + 2j * x)", "turning": "exp(1j * (x - a * t)) + 1j * b"},
    }
    modal, plain = run(**asked), run(MadeUp(is_modal=False), **asked)
    for name in asked["regions"]:
        assert modal[f"mass_{name}"] == pytest.approx(plain[f"mass_{name}"], abs=1e-13)
    ours, theirs = modal.observables, plain.observables
    assert list(ours) == list(theirs)
    for name in [*asked["observables"], *asked["overlaps"], "mean_momentum", "mean_energy"]:
        assert ours[name].dtype == theirs[name].dtype
        assert ours[name] == pytest.approx(theirs[name], rel=1e-9, abs=1e-9), name
    for name in [*asked["observables"], *asked["overlaps"]]:
        ratios = ours[f"{name}_bound"] / theirs[f"{name}_bound"]
        assert ratios.min() > 0.99 and ratios.max() < 3, name


def test_terms_add_up_to_simpsons_rule(run):
    asked = {"observables": {"w": "sin(x - a * t)"}, "overlaps": {"s": "(1 + 1j * a * t) * x"}}
    for row in run(**asked):
        for column, t in enumerate(row.times):
            u = row.u(X, t)
            seen = {name: series[column] for name, series in row.observables.items()}
            w, s = np.sin(X - row["a"] * t), (1 + 1j * row["a"] * t) * X
            assert seen["w"] == pytest.approx(simpson(w * abs(u) ** 2, x=X), abs=1e-9)
            assert seen["s"] == pytest.approx(simpson(s.conj() * u, x=X), abs=1e-9)
            # An error of the bound's size can do this much.
            assert seen["w_bound"] >= 2 * BOUND * simpson(abs(w * u) ** 2, x=X) ** 0.5
            assert seen["s_bound"] >= 0.999 * BOUND * simpson(abs(s) ** 2, x=X) ** 0.5


def test_no_row_or_time_costs_a_spline_or_an_integral(run, monkeypatch):
    calls = []

    def counting(real):
        return lambda *arguments: calls.append(type(arguments[1])) or real(*arguments)

    for name in ("expectation", "overlap", "potential_energy"):
        monkeypatch.setattr(integrals, name, counting(getattr(integrals, name)))
    monkeypatch.setattr(ModalWaves, "wave", None)
    results = run(
        MadeUp(rows_at_once=20),
        over={"b": {"start": 0, "stop": 1, "count": 20}},
        regions={"right": [0, 3]},
        observables={"w": "b * x * cos(t) + x**2"},
        overlaps={"ground": "eigenstate(0)"},
    )
    assert calls == [ModalBundle] * 5
    assert np.isfinite(results.fields(9)["current"]).all()


def test_each_row_overlaps_with_the_eigenstate_of_its_own_well(run):
    over, asked = OVER | {"eps": [0.5, 1]}, {"overlaps": {"ground": "eigenstate(0)"}}
    results = run(over=over, **asked)
    for row in results[3], results[4], results[11]:
        (alone,) = run(MadeUp(is_modal=False), {name: [row[name]] for name in over}, **asked)
        assert row.observables["ground"] == pytest.approx(alone.observables["ground"], abs=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        "(x + 1e4 - (a + 1e4))**2",  # its terms cancel
        "exp(x + 800 - (a + 800))",  # they overflow
        "a / (x - 0.123)",  # it has no bar
    ],
)
def test_terms_that_do_harm_are_not_taken_apart(run, formula):
    asked = {"observables": {"w": formula}, "over": {"a": [1, 2]}}
    modal, plain = run(**asked), run(MadeUp(is_modal=False), **asked)
    assert modal[0].warnings == plain[0].warnings
    assert modal["w_bound"] == pytest.approx(plain["w_bound"], rel=2, nan_ok=True)
    assert not (abs(modal["w"] - plain["w"]) > 1e-3 * plain["w_bound"]).any()


def test_a_row_whose_terms_cancel_is_taken_whole_and_alone(run, monkeypatch):
    asked = {"observables": {"w": "a * sin(x)**2 + cos(x)**2 - 1"}, "over": {"a": [0, 1, 2, 3]}}
    plain, calls = run(MadeUp(is_modal=False), **asked), []
    monkeypatch.setattr(
        integrals, "expectation", lambda *given: calls.append(1) or expectation(*given)
    )
    modal = run(**asked)
    assert len(calls) == 3  # for two terms, and for the row with a = 1
    assert modal["w"] == pytest.approx(plain["w"], abs=1e-12)
    assert modal["w_bound"][1] < 1e-6 * BOUND


def test_a_table_in_time_that_is_read_past_its_end_gives_no_bar(run):
    pulse = jaxschro.Tabulated([0, 0.2, 0.4, 0.5], [1, 2, 3, 1])
    (row,) = run(observables={"w": lambda x, t: pulse(t) * x}, over={"a": [1]})
    assert row["w_bound"] is None and "w has none" in row.warnings[0]


def test_the_rounding_of_a_coefficient_is_in_the_bar(run):
    results = run(observables={"w": "((a + 1e13) - 1e13) * x"}, over={"a": [0.1, 0.7]})
    for row in results:
        exact = row["a"] * simpson(X * row.density(X), x=X)
        assert 10 * BOUND < abs(row["w"] - exact) <= row["w_bound"]


def far_tail():
    """A wave that is tiny on the right, in modes that are all large there."""
    modes = modes_on(-2, 3, periodic=False, count=12, cells=40).splines
    splines = np.eye(len(modes.coefficients))[:, 1:-1]
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(splines.shape[1],) * 2))[0]
    coefficients = np.exp(-np.arange(splines.shape[1])) * (1 + 1j)
    bundle = ModalBundle(
        replace(modes, coefficients=splines @ rotation), rotation.T @ coefficients[:, None]
    )
    return bundle, replace(modes, coefficients=splines @ coefficients)


def test_a_tiny_mass_is_not_lost_in_the_rounding_of_a_matrix():
    bundle, wave = far_tail()
    (mass,) = mass_between((1, 3), bundle, np.array([1e-12]))
    assert 0 < mass < 1e-20 and mass == pytest.approx(wave.mass(1, 3), rel=1e-3, abs=0)


def test_the_rounding_of_a_matrix_is_in_the_bar():
    bundle, wave = far_tail()
    weight = Weight(Expression("1e12 * (x > 1)", ("x",)), {"t": 0}, np.array([-2.0, 1, 3]))
    (value,), (bar,) = expectation(weight, bundle, np.array([1e-15]))
    assert 1e-9 < abs(value - 1e12 * wave.mass(1, 3)) <= bar


@pytest.mark.parametrize("boundary", ["walls", "periodic"])
def test_solutions_fields_and_tables_are_those_of_plain_splines(run, boundary):
    asked = {"given": problem(boundary=boundary), "times": [0.25, 0.5], "over": {"eps": [1, 2]}}
    modal, plain = run(**asked), run(MadeUp(is_modal=False), **asked)
    for name, values in plain.fields(37).items():
        assert modal.fields(37)[name] == pytest.approx(values, abs=1e-12), name
    assert modal.table("csv") == plain.table("csv") and repr(modal[1]) == repr(plain[1])
    assert modal[1].times == (0, 0.25, 0.5, 1)
    with pytest.raises(jaxschro.InputError, match="nearest saved time is 0.25"):
        modal[1].u(0, 0.3)
    assert modal[1].as_state().sample({}, X) == pytest.approx(plain[1].u(X), abs=1e-12)


def test_figures_are_drawn(run, tmp_path):
    results, failures = run(observables={"position": "x"}), []
    drawn = {path.name for path in write_figures(results, tmp_path, failures.append)}
    assert not failures and {"mesh.png", "history.png", "expectations.png"} <= drawn


def test_a_folder_holds_each_basis_and_its_mesh_once(run, tmp_path):
    solver = MadeUp(rows_at_once=2, cells=2000)
    solved = run(solver, out=tmp_path, regions={"right": [0, 3]})
    sizes = [path.stat().st_size for path in (tmp_path / "batches").iterdir()]
    assert len(sizes) == 3 and max(sizes) < solved[0].nodes().nbytes
    assert len(list((tmp_path / "bases").iterdir())) == 1
    run(over={"a": [7]}, out=tmp_path)
    loaded = jaxschro.load(tmp_path / "previous" / "1")
    assert loaded.table("csv") == solved.table("csv") and len(bases_of(loaded)) == 1
    for ours, theirs in zip(loaded, solved, strict=True):
        assert np.array_equal(ours.u(X[::99], 0.25), theirs.u(X[::99], 0.25))
        assert np.array_equal(ours.history["bound"], theirs.history["bound"])
        assert np.array_equal(ours.meshes[0][1], solved[0].nodes())
    assert np.array_equal(loaded[0].meshes[0][1], solved[0].meshes[0][1])


@pytest.mark.parametrize("damage", ["none", "missing", "cut short", "another basis"])
def test_rows_are_solved_again_if_their_basis_is_lost(run, tmp_path, monkeypatch, damage):
    out, ring = tmp_path / "out", problem(boundary="periodic")
    expected = run(given=ring, out=out).fields(9)["u"]
    (path,) = (out / "bases").iterdir()
    if damage == "missing":
        shutil.rmtree(path.parent)
    elif damage == "cut short":
        path.write_bytes(path.read_bytes()[:-100])
    elif damage == "another basis":
        run(out=tmp_path / "other")
        shutil.copy(next((tmp_path / "other" / "bases").iterdir()), path)
    assert any(jaxschro.load(out)) == (damage == "none")
    solved, real = [], MadeUp.block
    monkeypatch.setattr(MadeUp, "block", lambda self, rows: solved.extend(rows) or real(self, rows))
    assert run(given=ring, out=out).ok and len(solved) == (0 if damage == "none" else 6)
    assert np.array_equal(jaxschro.load(out).fields(9)["u"], expected)


def test_rows_from_dask_workers_share_their_modes(run, monkeypatch):
    from distributed import Client, LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "host": "127.0.0.1"}
    options |= {"protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        results = run(MadeUp(rows_at_once=2), client=client, device="cpu")
    assert len(bases_of(results)) == 1 and bases_of(results) != bases_of(run())
    assert np.array_equal(results.fields(9)["u"], run().fields(9)["u"])
