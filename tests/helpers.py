"""Problems and shortcuts that tests share. Each new shape costs seconds to compile, so most
tests use `SHAPE`."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np

from jaxschro import Problem
from jaxschro.execution.batch import solve_batch
from jaxschro.problem.rows import Rows
from jaxschro.problem.settings import configure
from jaxschro.results.solution import solution_of
from jaxschro.solvers.choice import solver_for
from jaxschro.solvers.interface import Batch
from jaxschro.solvers.monitor import Monitor

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SHAPE = {"degree": 3, "cells": 128}
ESTIMATORS = ("S0", "S1", "S2", "S3", "T0", "T1", "D")
WELL = {
    "domain": (-3, 3),
    "final_time": 0.5,
    "eps": 0.25,
    "potential": "x**2 / 2",
    "amplitude": "exp(-6 * x**2)",
    "phase": "x / 2",
}
STUDY = """
[problem]
domain = [-3, 3]
final_time = 0.5
eps = 0.25
potential = "omega**2 * x**2 / 2"
amplitude = "exp(-6 * x**2)"
phase = "x / 2"

[parameters]
omega = 1

[method]
degree = 3
cells = 128
steps = 64
"""


def well(**changes):
    return Problem(**WELL | changes)


def caustic(eps):
    phase = "-log(exp(5 * (x - 0.5)) + exp(-5 * (x - 0.5))) / 5"
    return Problem(
        (-1, 2), 0.54, eps=eps, potential=10, amplitude="exp(-25 * (x - 0.5)**2)", phase=phase
    )


def rows_of(configurations):
    """Their keys count from 0."""
    rows, places = list(configurations), np.arange(len(configurations))
    values = {name: np.array([row.values[name] for row in rows]) for name in rows[0].values}
    return Rows(rows, places, values, places.astype(str).astype(object))


def solve_padded(problem, capacity, *settings, width=1, solver="host"):
    """One solution for each dictionary of settings, all in one compiled shape."""
    rows = rows_of([configure(problem, given, given.get("swept")) for given in settings])
    batch = Batch(
        solver_for(rows.first, rows.first.basis), rows, solver, width=width, capacity=capacity
    )
    solve_batch(problem, batch, "cpu", 0, Monitor(), solved=(solved := []))
    found = {key: (block, place) for block in solved for place, key in enumerate(block.keys)}
    return [solution_of(*found[key]) for key in rows.keys]


def true_error(solution, exact, points=4001):
    """The largest over the saved times, of the complex solution."""
    x = np.linspace(*solution.nodes()[[0, -1]], points)
    gaps = (abs(solution.u(x, t) - exact(x, t)) ** 2 for t in solution.times)
    return max(np.sqrt(np.trapezoid(gap, x)) for gap in gaps)


def read_csv(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def command(*arguments):
    return [sys.executable, "-m", "jaxschro", *map(str, arguments)]


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
