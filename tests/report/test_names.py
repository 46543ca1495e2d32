"""Whatever users call things, each value stands under one name, and a failed row shows as such."""

import itertools
import warnings

import numpy as np
import pytest
from helpers import read_csv
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxschro
from jaxschro import InputError, Problem, solve, solve_many
from jaxschro.columns import NUMBERS, ORDERS, REMARKS
from jaxschro.names import UsersNames, name_columns, require_usable

PACKET = {"eps": 1, "initial": "exp(-x**2)", "normalize": True}
OUTPUTS = {
    "regions": {"right": [0, 8]},
    "momentum_regions": {"forward": [0, np.inf]},
    "observables": {"position": "x"},
    "overlaps": {"start": "exp(-x**2)"},
}


def tilted(name="a", text="x**2 / 2 + {} * x", **changes):
    given = PACKET | {"potential": text.format(name), "parameters": {name: 1}} | changes
    return Problem((-8, 8), 2, **given)


def test_a_parameter_with_the_name_of_a_population_has_its_own_column():
    name = "population_excited"
    problem = tilted(name, "x**2 / 2 + {} * x * sin(t)", initial="eigenstate(0)")
    overlaps = {"excited": "eigenstate(1)"}
    results = solve_many(problem, {name: [0.1, 0.3]}, tolerance=1e-6, overlaps=overlaps)
    assert results[name] == pytest.approx([0.0078630, 0.0664191], abs=1e-7)
    assert results[f"parameter_{name}"].tolist() == [0.1, 0.3]
    assert (results[f"{name}_bound"] < 1e-5).all()


def test_a_parameter_may_have_the_name_of_any_column():
    def solved(name):
        problem = tilted(name, absorber=2)
        return solve_many(problem, {name: [0.125]}, cells=24, steps=4, **OUTPUTS).rows[0]

    plain = solved("a")
    reserved = {"eps", "degree", "cells", "steps", "energy_shift", "a", "position"}
    for name in plain.keys() - reserved - {*ORDERS} | {"order_T0", "modes"}:
        row = solved(name)
        (column,) = (column for column, value in row.items() if value == 0.125)
        assert column in (name, f"parameter_{name}")
        assert sorted(map(str, row.values())) == sorted(map(str, plain.values())), name
        if column == name and f"{name}_bound" in plain:
            assert f"{name}_bound" not in row, "a bar must not stand beside the parameter"


def test_an_observable_whose_bar_has_the_name_of_a_column():
    problem = tilted(potential=0, exact="exp(-x**2)")
    observables = {"effectivity": "x**2", "plain": "x**2"}
    run = solve(problem, cells=64, steps=20, observables=observables)
    assert run["effectivity_bound"] == run["plain_bound"]
    assert run["method_effectivity_bound"] == run.bound / run.error


STEMS = ["a", "D", "order", "modes", "unabsorbed", "uniform", "surface_0", "absorbed_left", "drift"]
PREFIXES = ["", "", "", "mass_", "momentum_", "population_", "method_", "parameter_"]
SUFFIXES = ["", "", "", "_0", "_bound", "_error", "_classical"]
PLAIN = st.lists(st.sampled_from(["a", "a_0", "a_bound", "uniform", "modes"]), max_size=2, unique=True)  # fmt: skip
ANY = st.lists(st.sampled_from(list(map("".join, itertools.product(PREFIXES, STEMS, SUFFIXES)))), max_size=5, unique=True)  # fmt: skip


@settings(max_examples=1500)
@given(swept=ANY, regions=PLAIN, observables=ANY, overlaps=PLAIN, momenta=PLAIN, surfaces=st.sampled_from([0, 2]))  # fmt: skip
def test_no_two_values_share_a_column(*, swept, regions, observables, overlaps, momenta, surfaces):
    observables = [name for name in observables if not name.startswith(("mass_", "population_"))]
    users = UsersNames(swept, swept, regions, observables[:2], overlaps, momenta, surfaces)
    try:
        require_usable(users)
    except InputError as error:
        assert str(error).startswith("output.")
        return
    parameters, ours, bars, errors, classical, orders = name_columns(users)
    answers = bars.keys() - set(ours.values())
    columns = [*parameters.values(), *ours.values(), *answers, *bars.values(), *REMARKS]
    columns += [*errors.values(), *classical.values(), *(orders.keys() - ORDERS.keys())]
    assert len(columns) == len(set(columns)) and answers >= set(users.observables)


def test_a_new_column_gives_way_to_any_name(monkeypatch):
    monkeypatch.setattr("jaxschro.names.NUMBERS", (*NUMBERS, "novel"))
    for users in (["novel"], ["novel"], [], [], [], []), ([], [], [], ["novel"], [], []):
        assert name_columns(UsersNames(*users)).ours["novel"] == "method_novel"


def test_a_row_that_failed_is_not_assured(tmp_path):
    problem = tilted(text="x**2 / 2 + sqrt({}) * x")
    results = solve_many(problem, {"a": [1, -1, 2]}, tolerance=1e-4, **OUTPUTS, out=tmp_path)
    for found in (results, jaxschro.load(tmp_path)):
        assert found["assured"].dtype == bool and found["assured"].tolist() == [True, False, True]
        assert found[1]["assured"] is False and found.to_xarray()["assured"].dtype == bool
        filled = {name for name, value in found.rows[1].items() if value not in (None, "")}
        assert filled == {"a", "eps", "degree", "cells", "steps", "assured", "status"}
    assert [row["assured"] for row in read_csv(tmp_path / "results.csv")] == ["True", "False", "True"]  # fmt: skip


def test_rows_that_stopped_or_were_not_run_have_empty_answers(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        stopped = solve_many(
            tilted(absorber=2), {"a": [1]}, tolerance=1e-6, max_steps=40, **OUTPUTS, out=tmp_path
        )
    for path in (tmp_path / "batches").iterdir():
        path.unlink()
    answers = "mass_right momentum_forward position population_start absorbed_left unabsorbed"
    for results in (stopped, jaxschro.load(tmp_path)):
        assert results["assured"].tolist() == [False]
        for name in answers.split():
            assert np.isnan([results[name], results[f"{name}_bound"]]).all()
    assert stopped[0]["mass_right_bound"] is None and stopped[0].status.startswith("stopped")


def test_a_documented_column_that_no_row_filled_is_empty():
    results = solve_many(tilted(), {"a": [1, 2]}, cells=32, steps=8, estimate="none")
    assert results["assured"].tolist() == [False, False] and results["basis"].tolist() == ["", ""]
    for name in ("modes", "absorbed_left", "absorbed_left_bound", "uniform_bound", "global_total"):
        assert np.isnan(results[name]).all() and results[0][name] is None
    assert results["alpha"].tolist() == [0.5, 0.5]
    assert results.table("csv", ["a", "modes"]) == "a,modes\n1,\n2,\n"
    with pytest.raises(KeyError, match="Did you mean 'bound'"):
        results["bund"]
