from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import SHAPE, python, well

from jaxschro import InputError, solve, sweep
from jaxschro.backend import cache, kernels
from jaxschro.bench.timing import compilations
from jaxschro.solvers.choice import plan
from jaxschro.solvers.uniform import solver as uniform
from jaxschro.solvers.uniform.batching import waste
from jaxschro.study.study import Study


def plan_of(over, solver, memory=10**10, **settings):
    study = Study(well(), settings, over)
    batches = plan(study.problem, study.rows, solver, memory)
    assert sorted(key for batch in batches for key in batch.keys) == sorted(set(study.keys))
    return batches


def test_values_do_not_compile(monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setattr(cache, "_CHOICE", cache._Choice())
    counts = []
    for values in (16, 64):
        kernels.forget()
        jax.clear_caches()
        with compilations() as seen:
            assert sweep(
                well(),
                {"eps": np.linspace(0.2, 0.5, values)},
                degree=1,
                cells=96,
                steps=8,
                estimate="none",
                solver="sequential",
            ).ok
        counts.append(seen.count)
    assert counts == [1, 1]


def test_importing_and_solving_change_no_setting():
    code = """
import jax
before = dict(jax.config.values)
import jaxschro
for name in jaxschro.__all__:
    getattr(jaxschro, name)
assert dict(jax.config.values) == before
run = jaxschro.solve(jaxschro.Problem((0, 1), 1, eps=1, initial="sin(pi*x)"), degree=1, cells=96, steps=8, estimate="none", solver="sequential")
assert dict(jax.config.values) == before
print(run.u([0.5]).dtype, jax.numpy.zeros(1).dtype)
"""
    assert python(code).split() == ["complex128", "float32"]


def test_orders_stay_within_their_series():
    results = sweep(
        well(), {"cells": [120, 128], "steps": [20, 40, 80], "eps": [0.25, 0.5]}, degree=3
    )
    shape = 2, 3, 2
    in_time, in_space = results["order_T1"].reshape(shape), results["order_S0"].reshape(shape)
    assert np.isnan(in_time[:, 0]).all() and np.isnan(in_space[0]).all()
    assert in_time[:, 1:] == pytest.approx(2, abs=0.1) and in_space[1] == pytest.approx(4, abs=0.15)


def test_an_axis_that_changes_the_problem_has_no_orders():
    results = sweep(
        well(), {"eps": [0.25, 0.5], "steps": [20, 40]}, together=[["eps", "steps"]], **SHAPE
    )
    assert np.isnan(results["order_T1"]).all()


def test_a_resolution_may_follow_eps():
    results = sweep(well(), {"eps": [0.5, 0.25, 0.125]}, **SHAPE, time_step="eps / 8")
    assert list(results["steps"]) == [8, 16, 32]
    assert {power["quantity"]: power["predicted"] for power in results.eps_powers}["T1"] == -1


def test_fitted_powers_match_the_predicted_ones():
    problem = well(
        final_time=0.05, potential="10 + x**2 / 2", amplitude="exp(-2 * x**2)", phase="x"
    )
    results = sweep(problem, {"eps": [0.12, 0.1, 0.08]}, **SHAPE, steps=500)
    for entry in results.eps_powers:
        if entry["predicted"] is not None:
            assert entry["fitted"] == pytest.approx(entry["predicted"], abs=0.5), entry


def test_a_failure_leaves_the_other_rows_untouched():
    problem = well(potential="x**2 / 2 + 0 * sqrt(a) + b * x", parameters={"a": 1, "b": 0})
    results = sweep(
        problem, {"a": [-1, 1, 1], "b": [0, 1e300, 0]}, together=["a", "b"], **SHAPE, steps=20
    )
    assert "not finite at x" in results["status"][0] and "overflow" in results["status"][1]
    assert np.isnan(results["bound"][:2]).all() and not results.ok
    assert results[2].bound == solve(problem, **SHAPE, steps=20).bound


def test_the_history_is_bounded():
    run = solve(well(), degree=1, cells=16, steps=30_001, estimate="bound")
    assert 64 <= run.history["t"].size <= 129 and run.history["t"][-1] == pytest.approx(0.5)
    assert (np.diff(run.history["t"]) > 0).all() and run.history["bound"][-1] == run.bound


@pytest.mark.parametrize("solver", ["sequential", "parallel"])
@pytest.mark.parametrize("seed", range(5))
def test_padding_wastes_under_a_quarter(solver, seed):
    cells, steps = (10 ** np.random.default_rng(seed).uniform(2, 4, (2, 200))).astype(int)
    batches = plan_of(
        {"cells": cells, "steps": steps, "degree": [1, 3], "together": ["cells", "steps"]}, solver
    )
    assert waste(batches) < 0.25


def test_batches_fit_the_memory_budget():
    over = {"eps": np.linspace(0.1, 1, 100)}
    batches = plan_of(over, "parallel", 10**8, cells=500, steps=100)
    assert max(batch.width for batch in batches) > 1
    assert max(batch.memory for batch in batches) <= 10**8
    with pytest.raises(InputError, match="memory budget"):
        plan_of(over, "parallel", 10**6, cells=500, steps=100)


def test_a_batch_that_runs_out_of_memory_is_halved(monkeypatch):
    real, widths = uniform.solve_side_by_side, []

    def limited(setups, batch, context):
        widths.append(batch.width)
        if batch.width > 1 or 0.5 in batch.rows.values["eps"]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(setups, replace(batch, backend="sequential"), context)

    monkeypatch.setattr(uniform, "solve_side_by_side", limited)
    results = sweep(well(), {"eps": [0.2, 0.3, 0.4, 0.5]}, **SHAPE, steps=32, solver="parallel")
    assert sorted(widths) == [1, 1, 1, 1, 2, 2, 4]
    assert list(results["status"]) == ["ok"] * 3 + ["failed: out of memory"]


@pytest.mark.parametrize(
    ("over", "key"),
    [
        ({"cells": [10**8]}, "sweep.cells"),
        ({"steps": [1e12]}, "sweep.steps"),
        ({"eps": range(1, 1001), "steps": range(1, 1001)}, "configurations"),
    ],
)
def test_limits_refuse_at_once(over, key):
    with pytest.raises(InputError, match=key):
        sweep(well(), over, **SHAPE, steps=10)
