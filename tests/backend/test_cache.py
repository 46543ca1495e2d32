"""Compiled code on disk."""

import os
import subprocess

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
    monkeypatch.setattr(advance, "run_block", lambda *it: traces.append(1) or real(*it))

    def solving(potential="x**2"):
        kernels.forget()
        traces.clear()
        settings = {"degree": 1, "cells": 16, "steps": 4, "estimate": "none"}
        value, traced = (
            solve(well(potential=potential), **settings, solver="sequential").u(0.3),
            bool(traces),
        )
        assert value == pytest.approx(
            solve(well(potential=potential), **settings, solver="host").u(0.3)
        )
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
        cache.store(key, kernel := load(key, *counts))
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
    assert not list(tmp_path.glob("cache/*"))
