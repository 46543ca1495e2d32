"""The host and compiled code run the same formulas."""

import json

import numpy as np
import pytest
from helpers import SHAPE, python, solve_padded, well

from jaxschro import InputError, solve, sweep
from jaxschro.solvers.stepping import costs

DATA = {
    "static": {"potential": "a * x**2 + where(x < 0.3, 0, b)", "breakpoints": [0.3]},
    "source": {"potential": "a * x**2", "source": "b * exp(-4 * x**2 + 1j * t)"},
    "driven": {
        "potential": "(a + b * sin(3 * t)) * x**2",
        "source": "exp(-4 * x**2 + 1j * t)",
        "exact": "0 * x",
        "time_breakpoints": [0.2],
    },
}
QUICK = [
    ("static", 2, 3),
    ("static", 8, 5),
    ("driven", 4, 2),
]
EVERY = [(kind, order, 1 + order // 2) for kind in DATA for order in (2, 4, 6, 8)]


def agree(first, second, tolerance):
    return first.numbers == {
        name: value if isinstance(value, str) else pytest.approx(value, rel=tolerance, abs=1e-11)
        for name, value in second.numbers.items()
    }


@pytest.mark.parametrize(
    ("kind", "order", "degree", "solver"),
    [
        *((*case, "sequential") for case in QUICK),
        *(
            pytest.param(*case, solver, marks=pytest.mark.slow)
            for case in EVERY
            for solver in ("sequential", "parallel")
        ),
    ],
)
def test_every_column_agrees(kind, order, degree, solver):
    rng = np.random.default_rng([order, degree])
    problem = well(**DATA[kind], parameters={"a": 1, "b": 1})
    settings = [
        {
            "degree": degree,
            "order": order,
            "cells": rng.integers(8, 60),
            "steps": rng.integers(2, 100),
            "energy_shift": ["auto", 0][i % 2],
            "times": [rng.uniform(0, 0.5), 0.5],
            "swept": dict(zip(("a", "b", "eps"), rng.uniform(0.2, 1, 3), strict=True)),
        }
        for i in range(8)
    ]
    x = np.linspace(-3, 3, 17)
    on_host = solve_padded(problem, 64, *settings, solver="host")
    in_code = solve_padded(problem, 64, *settings, solver=solver)
    for host, compiled in zip(on_host, in_code, strict=True):
        assert agree(host, compiled, 1e-7) and host.warnings == compiled.warnings
        assert all(host.u(x, t) == pytest.approx(compiled.u(x, t), abs=1e-12) for t in host.times)


def test_long_meshes_agree_tile_by_tile():
    host, compiled = (
        solve(well(), degree=2, cells=2200, steps=40, solver=solver)
        for solver in ("host", "sequential")
    )
    assert agree(host, compiled, 1e-4)


def test_a_small_run_loads_nothing_heavy():
    code = """
import sys, jaxschro
problem = jaxschro.Problem((-3, 3), 1, eps=0.05, potential="x**2 / 2", amplitude="exp(-10 * (x - 1)**2)")
assert jaxschro.solve(problem, tolerance=1e-6).assured
print(*sorted({"jax", "matplotlib", "distributed", "xarray", "rich", "scipy.interpolate", "scipy.special"} & sys.modules.keys()))
"""
    assert python(code).split() == []


def test_the_record_names_the_solver_and_rows_are_reused_whichever_made_them(tmp_path):
    sweep(well(), {"steps": [20]}, **SHAPE, out=tmp_path)
    sweep(well(), {"steps": [20, 30]}, **SHAPE, out=tmp_path, solver="sequential")
    assert json.loads((tmp_path / "record.json").read_text())["solvers"] == ["host", "sequential"]
    with pytest.raises(InputError, match="host"):
        solve(well(), **SHAPE, steps=2, solver="host", device="gpu")


def test_a_long_adaptive_run_moves_to_compiled_code(monkeypatch):
    settings = {"tolerance": 1e-4, "order": 2, "degree": 3, "device": "cpu"}
    on_host = solve(well(), **settings)
    monkeypatch.setattr(costs, "_SHAPES", 1e-4)
    moved = solve(well(), **settings)
    assert (on_host.outcome.backend, moved.outcome.backend) == ("host", "sequential")
    assert moved.assured and moved.wave(0.5).distance(on_host.wave(0.5)) <= 2e-4
