"""Ctrl-C and SIGTERM end a script or the command without waiting, and leave whole rows."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import read_csv
from watched import wait_for

import jaxschro

# After its first tile the solver is busy for ever, and never looks up. No answer may be taken then.
SCRIPT = """
import pathlib, signal, sys, time
import jaxschro
from jaxschro import cli
from jaxschro.analysis import questions
from jaxschro.solvers.modes import solver

def blocks_of(*given, real=solver.blocks_of, calls=[]):
    if calls:
        questions.observe = None
        pathlib.Path("busy").touch()
        while True:
            time.sleep(0.01)
    calls.append(1)
    return real(*given)

solver.blocks_of = blocks_of
signal.signal(signal.SIGINT, signal.default_int_handler)
if sys.argv[1:]:
    sys.exit(cli.main())
jaxschro.run("study.toml", out="out")
"""
STUDY = """
[problem]
domain = [-8, 8]
final_time = 1
eps = 1
potential = "x**2 / 2"
initial = "pi**-0.25 * exp(-(x - a)**2 / 2)"
[method]
tolerance = 1e-5
basis = "modes"
[sweep]
a = { start = 0.5, stop = 1, count = ROWS }
[output]
times = { count = 3 }
observables = { position = "x" }
"""


@pytest.mark.parametrize(
    ("number", "arguments", "rows", "status"),
    [
        (signal.SIGTERM, [], 9, -signal.SIGTERM),
        (signal.SIGINT, [], 6000, -signal.SIGINT),
        (signal.SIGTERM, ["run", "study.toml", "--out", "out"], 9, 130),
    ],
    ids=["a script", "a large sweep", "the command"],
)
def test_finished_rows_are_whole(number, arguments, rows, status, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY.replace("ROWS", str(rows)))
    (tmp_path / "script.py").write_text(SCRIPT.replace('out="out"', 'out="out", workers=1'))
    command = [sys.executable, "script.py", *arguments]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for((tmp_path / "busy").exists)
            process.send_signal(number)
            assert process.wait(60) == status
        finally:
            process.kill()
    results, table = jaxschro.load(tmp_path / "out"), read_csv(tmp_path / "out" / "results.csv")
    finished = results["assured"]
    assert 0 < finished.sum() < rows and set(results["status"][~finished]) == {"not run"}
    exact = np.outer(results["a"], np.cos([0, 0.5, 1]))
    errors = abs(results.observables["position"] - exact)
    assert (errors <= results.observables["position_bound"])[finished].all()
    written = np.array([float(row["position"] or "nan") for row in table])
    np.testing.assert_array_equal(written, results["position"])


def test_a_programs_own_handler_is_left_alone(tmp_path, monkeypatch):
    seen, problem = [], jaxschro.Problem((0, 1), 0.1, eps=1, initial="sin(pi * x)")
    monkeypatch.setattr(
        "jaxschro.storage.store.Store.add", lambda *_: seen.append(signal.getsignal(signal.SIGTERM))
    )
    previous = signal.signal(signal.SIGTERM, print)
    try:
        jaxschro.solve(problem, cells=8, steps=4, out=tmp_path)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        jaxschro.solve(problem, cells=8, steps=4, out=tmp_path)
        assert seen[0] is print and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, previous)
