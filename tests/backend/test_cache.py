"""Compiled code on disk."""

import os
import subprocess
import sys

import jax
import pytest
from helpers import STUDY, command, well

from jaxschro import solve
from jaxschro.backend import cache, kernels
from jaxschro.scheme import advance


@pytest.fixture
def solved(tmp_path, monkeypatch):
    """As a new process would; also says whether it traced."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_CHOICE", cache._Choice())
    traces, real = [], advance.run_block

    def run_block(*given, **keywords):
        traces.append(1)
        return real(*given, **keywords)

    monkeypatch.setattr(advance, "run_block", run_block)

    def solving(potential="x**2"):
        kernels.forget()
        traces.clear()
        settings = {"degree": 1, "cells": 16, "steps": 4, "estimate": "none"}
        problem = well(potential=potential)
        value = solve(problem, **settings, solver="sequential").u(0.3)
        traced = bool(traces)
        assert value == pytest.approx(solve(problem, **settings, solver="host").u(0.3))
        return traced

    return solving


def test_a_warm_cache_skips_tracing_and_a_damaged_one_does_no_harm(solved, tmp_path):
    assert solved() and not solved("2 * x**2")
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(path.read_bytes()[:-100] + bytes(100))
    assert solved() and not solved()


def test_a_stored_kernel_that_loads_but_cannot_run_is_replaced(solved, monkeypatch):
    assert solved()
    load = cache.load

    def without_machine_code(*arguments):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function broadcast_add_fusion not found")

    with monkeypatch.context() as patch:
        patch.setattr(cache, "load", lambda *key: load(*key) and without_machine_code)
        assert solved()
    assert not solved()


def test_a_kernel_that_was_stored_again_after_loading_does_no_harm(solved, monkeypatch):
    """JAX 0.10 stores such a kernel without its machine code."""
    solved()
    load = cache.load

    def load_and_store(key, *counts):
        cache.store(key, jax.jit(abs).lower(1.0), kernel := load(key, *counts))
        return kernel

    with monkeypatch.context() as patch:
        patch.setattr(cache, "load", load_and_store)
        assert not solved()
    solved()
    assert not solved()


def test_formulas_in_the_code_are_in_its_key_and_the_size_is_limited(solved, tmp_path, monkeypatch):
    assert solved("t * x")
    (first,) = (tmp_path / "cache").iterdir()
    monkeypatch.setattr(cache, "MOST_BYTES", 1.5 * first.stat().st_size)
    assert solved("t * x * 2")
    (second,) = (tmp_path / "cache").iterdir()
    assert second != first


def test_a_cache_that_cannot_be_written_does_no_harm(solved, tmp_path):
    (tmp_path / "cache").write_text("a file")
    assert solved()


def test_no_cache_holds_even_if_the_variable_is_set(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY.replace("degree = 3", 'degree = 1\nestimate = "none"'))
    arguments = "run", tmp_path / "s.toml", "--solver", "sequential", "--no-figures", "--no-cache"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    subprocess.run(
        command(*arguments), env=environment, cwd=tmp_path, check=True, capture_output=True
    )
    # On a card, XLA makes a folder there for its own notes on tuning.
    assert not [path for path in tmp_path.glob("cache/*") if path.is_file()]


KERNELS = """
import sys, jaxschro
from jaxschro.backend import xla
real, compiled = xla.compile_kernel, []
xla.compile_kernel = lambda function: compiled.append(function) or real(function)
ring = {"eps": 1, "potential": sys.argv[1], "initial": "exp(cos(x))", "boundary": "periodic"}
problem = jaxschro.Problem((0, "2 * pi"), 1, **ring, parameters={"a": 1})
results = jaxschro.solve_many(problem, {"a": [1, 2]}, device="cpu", solver="sequential", **eval(sys.argv[2]))
print(bool(compiled), results.ok, results[0].u(1.0))
"""
MESH, MODES = {"degree": 2, "cells": 16, "steps": 8, "estimate": "none"}, {"tolerance": 1e-3, "basis": "modes"}  # fmt: skip


@pytest.mark.parametrize(
    ("potential", "settings", "is_stored"),
    [
        ("a * cos(x)", MESH, True),
        ("a * cos(x)", MODES, True),
        ("a * cos(x) * t", MODES, True),
        ("a * airy_ai(t + cos(x))", MESH, False),
    ],
    ids=["a ring", "static modes", "driven modes", "a callback"],
)
def test_a_stored_kernel_runs_in_a_new_process(potential, settings, is_stored, tmp_path):
    environment = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    first, second = (
        subprocess.run(
            [sys.executable, "-c", KERNELS, potential, repr(settings)],
            env=os.environ | environment,
            capture_output=True,
            text=True,
            check=True,
        ).stdout.split()
        for _ in range(2)
    )
    assert first[:2] == ["True", "True"] and second == [str(not is_stored), *first[1:]]
