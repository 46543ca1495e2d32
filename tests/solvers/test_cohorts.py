"""A row among many gets what it would get alone."""

import re
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import SHAPE, well

from jaxschro import Problem, sweep
from jaxschro.bench.timing import in_turn
from jaxschro.execution.devices import Hardware
from jaxschro.inputs.cohorts import cohorts
from jaxschro.solvers.stepping import kernel
from jaxschro.solvers.uniform import batching, calls, solver
from jaxschro.study import planning
from jaxschro.study.study import Study

POTENTIALS = [
    "x**2 / 2",
    "a * x**2 + b * x",
    "a * exp(-(x - b)**2)",
    "where(abs(x) < 0.5, a, 0)",
    "where(x > b / 4, 1, 0)",
    "x**2 / 2 + b * x * sin(3 * a * t)",
    "x**2 + where(t > 0.2, a, 0) * x",
    "x**2 - 1j * a * exp(-x**2)",
    "x**2 + b * exp(-4000 * (x - 0.3)**2)",
]
STARTS = [
    {"amplitude": "exp(-4 * x**2)", "phase": "b * x"},
    {"initial": "exp(-3 * a * (x - b / 2)**2 + 4j * b * x)"},
    {"initial": "a * sin(pi * x / 3)", "boundary": "walls"},
    {"initial": "exp(-5 * x**2) * hermite(2, a * x)"},
    {"initial": "exp(a * cos(pi * x / 3))", "boundary": "periodic"},
]
RANGES = {"eps": (0.3, 0.6), "a": (0.5, 2), "b": (-1, 1)}


def case(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    data = {"potential": pick(*POTENTIALS), **pick(*STARTS)}
    data |= pick({}, {}, {"absorber": 1}, {"absorber": [0, 0.7]})
    data |= pick({}, {"normalize": True})
    data |= pick({}, {}, {"source": "a * exp(-x**2 + 1j * b * t)"}, {"exact": "a * x * t"})
    if seed % 7 == 0:
        data = {"potential": "3 * x**2", "initial": "eigenstate(1) * exp(1j * b * x) * a"}
    problem = Problem((-3, 3), 0.5, eps=0.4, parameters={"a": 1, "b": 0.5}, **data)
    used = {"eps"}.union(*(formula.names for formula in problem.data.values()))
    names = [name for name in RANGES if name in used and rng.random() < 0.7] or ["eps"]
    over = {name: rng.uniform(*RANGES[name], 5) for name in names}
    settings = {"cells": pick(24, 40), "steps": pick(5, 40, 70), "degree": pick(1, 3, 4)}
    settings |= pick({}, {"estimate": "none"}, {"order": 4}, {"order": 6, "estimate": "bound"})
    settings |= pick({}, {"energy_shift": "auto"}, {"energy_shift": "1 / eps"})
    settings |= pick({}, {"times": {"count": pick(4, 150)}, "observables": {"place": "x"}})
    return problem, over, settings | {"regions": {"left": [-3, 0]}}


def assert_rows_agree(problem, over, settings, solver="host"):
    together = sweep(problem, over, together=list(over), **settings, solver=solver)
    for place, row in enumerate(together.rows):
        one_row = {name: values[place : place + 1] for name, values in over.items()}
        alone = sweep(problem, one_row, **settings, solver="host")
        for name, value in alone.rows[0].items():
            if isinstance(value, float):
                assert row[name] == pytest.approx(value, rel=1e-9, abs=1e-12), name
            else:
                assert row[name] == value, name
        first, second = together[place].outcome, alone[0].outcome
        assert first.times == second.times and first.hint == second.hint
        for t in first.times:
            assert abs(first.waves[t].coefficients - second.waves[t].coefficients).max() < 1e-11
        for name, series in second.history.items():
            assert first.history[name] == pytest.approx(series, rel=1e-9, abs=1e-12), name
    return together


@pytest.mark.parametrize(
    "seed", [*range(24), *(pytest.param(n, marks=pytest.mark.slow) for n in range(24, 300))]
)
def test_rows_agree_with_single_runs(seed):
    assert assert_rows_agree(*case(seed)).ok


@pytest.mark.parametrize("solver", ["sequential", "parallel"])
def test_compiled_rows_agree_with_single_runs(solver):
    """Two meshes and two lengths share each call, and there are more saved times than slots."""
    over = {"eps": np.linspace(0.3, 0.5, 8), "cells": [39, 40] * 4, "steps": [70] * 6 + [66] * 2}
    settings = {"degree": 1, "estimate": "bound", "times": {"count": 100}}
    assert assert_rows_agree(well(), over, settings, solver).ok


@pytest.mark.parametrize("solver", ["host", pytest.param("parallel", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("data", "status"),
    [
        ({"potential": "x**2 + 0 * sqrt(a)"}, "potential is not finite"),
        ({"amplitude": "exp(-4 * x**2) * (a + 1)", "normalize": True}, "cannot be normalised"),
        ({"potential": "x**2 - 1j * a"}, "positive imaginary part"),
        ({"source": "t**3 * where(a < 0, 1e160, a)"}, "overflow"),
    ],
)
def test_a_row_that_fails_leaves_its_neighbours_alone(data, status, solver, monkeypatch):
    monkeypatch.setattr(calls, "MOST_STEPS", 1)  # so that the others go on in later calls
    monkeypatch.setattr(calls, "_HOST_WORK_PER_CALL", 1)
    problem = well(parameters={"a": 1}, **data)
    settings = {"degree": 1, "cells": 40, "steps": 70, "estimate": "bound"}
    results = assert_rows_agree(problem, {"a": [1, -1, 0.9, 0.8]}, settings, solver)
    assert [bool(re.search(status, text)) for text in results["status"]] == [0, 1, 0, 0]


def test_rows_that_differ_only_in_values_form_one_cohort():
    study = Study(well(), {"cells": 64, "steps": 8}, {"eps": np.linspace(0.2, 0.5, 100)})
    assert [data.shape for data in cohorts(study.problem, study.rows)] == [(100,)]


@pytest.mark.parametrize("kind", [list, np.array, lambda texts: np.array(texts, "T"), pd.Series])
def test_each_row_gets_its_own_places_from_any_kind_of_array(kind):
    domain = kind(["-8 * eps", "8 * eps"])
    problem = Problem(domain, 1, eps=0.25, initial="exp(-x**2)", parameters={"b": 1})
    settings = {"cells": 8, "steps": 8, "times": kind(["b"])}
    over = {"eps": [0.25, 0.5], "b": [0.1, 0.2]}
    rows = Study(problem, settings, over).rows
    expected = [((-end, end), (t,)) for end in (2, 4) for t in (0.1, 0.2)]
    assert [(row.cuts, row.times) for row in rows] == expected


@pytest.mark.parametrize("name", ["potential", "initial"])
def test_a_long_table_is_not_probed_for_all_rows_at_once(name, monkeypatch):
    monkeypatch.setattr(batching, "_FEWEST_BATCHES", 1)  # as in a much wider sweep
    x = np.linspace(-3, 3, 20_001)
    data = {"initial": "exp(-4 * x**2)", name: (x, np.exp(-4 * x**2))}
    problem = Problem((-3, 3), 0.3, eps=0.4, normalize=True, **data)
    over = {"eps": np.linspace(0.39, 0.4, 32)}
    tracemalloc.start()
    try:
        assert sweep(problem, over, cells=64, steps=4, solver="host").ok
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


def test_saved_times_do_not_interrupt_a_call(monkeypatch):
    made, real = [], kernel.call
    monkeypatch.setattr(kernel, "call", lambda *given: made.append(1) or real(*given))
    sweep(well(), {"eps": [0.3]}, cells=40, steps=640, times={"count": 64}, solver="host")
    assert len(made) == 1


def test_the_host_prepares_a_batch_while_the_device_runs_another(monkeypatch):
    """The CPU stands in for one card, whose first call lasts until a second batch has begun."""
    card = Hardware("gpu", "a made-up card", 1, 10**9)
    monkeypatch.setattr(planning, "local_hardware", lambda device: card)
    begun, real_start, real_launch = threading.Semaphore(0), solver.start_run, calls.launch
    overlapped = []

    def launch(*given):
        with one_at_a_time:
            overlapped.append(bool(overlapped) or all(begun.acquire(timeout=20) for _ in "12"))
            return real_launch(*given)

    one_at_a_time = threading.Lock()
    monkeypatch.setattr(solver, "start_run", lambda mesh: begun.release() or real_start(mesh))
    monkeypatch.setattr(calls, "launch", launch)
    over = {"steps": [8, 800], "eps": [0.3, 0.4]}
    assert sweep(well(), over, degree=1, cells=40, estimate="none", solver="parallel").ok
    assert overlapped == [True, True]


def test_the_benchmark_reports_how_long_the_device_waited():
    def program(solver):
        return lambda: sweep(well(), {"eps": [0.3]}, **SHAPE, steps=8, solver=solver).ok

    assert 0 < in_turn(program("host"), program("sequential"), 1)["device_waited"] < 1
    assert "device_waited" not in in_turn(program("host"), program("host"), 1)
