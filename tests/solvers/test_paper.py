"""Against the paper's tables and an independent recomputation; see `data/README.md`."""

import pytest
from helpers import DATA, ESTIMATORS, read_csv, solve_padded

import jaxschro
from jaxschro.bench.uniform.throughput import our_run, scipy_run
from jaxschro.study.file import read_study

RECOMPUTED = read_csv(DATA / "recomputed.csv")
PRINTED = [row for row in read_csv(DATA / "printed.csv") if row["study"].startswith("sensitivity")]
POLLUTED_BY_ROUNDING = {("experiment-2", "1885", "S1"), ("sensitivity-linear", "300000", "S1")}
TOLERANCES = {"D": 0.1, "bound": 0.15}


def check(solution, row):
    assert (solution["cells"], solution["steps"]) == (int(row["cells"]), int(row["steps"]))
    for name in (*ESTIMATORS, "total", "bound", "error"):
        if row.get(name) and (row["study"], row["cells"], name) not in POLLUTED_BY_ROUNDING:
            expected = pytest.approx(
                float(row[name]), rel=TOLERANCES.get(name, 0.01), abs=1e-11 if name == "D" else 0
            )
            assert solution[name] == expected, name
    if row.get("bound"):
        assert solution.error <= solution.bound
    if solution["error_uncertainty"] is not None:
        assert solution["error_uncertainty"] < 0.05 * solution.error


def rows_of(study):
    return [row for row in RECOMPUTED + PRINTED if row["study"] == study]


@pytest.mark.parametrize(
    ("name", "count", "solver"),
    [
        ("experiment-1a", 1, "host"),
        ("experiment-1b", 3, "sequential"),
        ("experiment-1c", 3, "host"),
        ("experiment-2", 3, "host"),
        ("experiment-2", 1, "sequential"),
        ("sensitivity-linear", 2, "sequential"),
        pytest.param("sensitivity-space", 1, "sequential", marks=pytest.mark.optimised),
        ("sensitivity-time", 1, "host"),
        ("experiment-1b", 1, "parallel"),
        ("experiment-2", 1, "parallel"),
        *(
            pytest.param(name, 1, "parallel", marks=pytest.mark.slow)
            for name in (
                "experiment-1a",
                "experiment-1c",
                "sensitivity-linear",
                "sensitivity-space",
                "sensitivity-time",
            )
        ),
    ],
)
def test_coarse_rows(name, count, solver):
    study, rows = read_study(name), rows_of(name)[:count]
    method = {
        key: study.settings[key]
        for key in ("degree", "estimate", "reference")
        if key in study.settings
    }
    settings = [
        method | {"cells": row.cells, "steps": row.steps} for row in study.rows.take(slice(count))
    ]
    capacity = -(-int(rows[-1]["cells"]) // 64) * 64
    for solution, row in zip(
        solve_padded(study.problem, capacity, *settings, solver=solver), rows, strict=True
    ):
        check(solution, row)


@pytest.mark.parametrize("name", sorted({row["study"] for row in RECOMPUTED + PRINTED}))
def test_shipped_studies_have_all_rows(name):
    sizes = [(row.values["eps"], row.degree, row.cells, row.steps) for row in read_study(name).rows]
    assert sizes == [
        tuple(float(row[key]) for key in ("eps", "degree", "cells", "steps"))
        for row in rows_of(name)
    ]


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("name", sorted({row["study"] for row in RECOMPUTED + PRINTED}))
def test_every_row(name):
    for solution, row in zip(jaxschro.run(name), rows_of(name), strict=True):
        check(solution, row)


@pytest.mark.parametrize("driven", [False, True])
def test_the_benchmarks_baseline_does_the_same_work(driven):
    ours = our_run(1, driven=driven, degree=3, cells=128, steps=40, estimate="all")[0]
    spline, estimators = scipy_run(0.5, 128, 3, 40, driven=driven)
    assert ours.u(ours.nodes()) == pytest.approx(spline(ours.nodes()), abs=1e-12)
    for name in ESTIMATORS:
        assert ours[name] == pytest.approx(estimators[name], rel=1e-7), name
