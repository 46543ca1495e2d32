import io
import queue
import subprocess
import sys
import threading
import warnings
from types import SimpleNamespace

import pytest
from helpers import well
from watched import wait_for

import jaxschro
from jaxschro.solvers import comparison
from jaxschro.study import progress


def hurry(monkeypatch):
    for name in ("_LINE_SECONDS", "_FIRST_LINE_SECONDS"):
        monkeypatch.setattr(progress, name, 0.01)


def test_a_log_gets_lines_weighted_by_work_even_while_no_row_reports(monkeypatch):
    hurry(monkeypatch)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    lines, threads = queue.Queue(), set(threading.enumerate())
    tracker = progress.Meter({"short": 1, "long": 3})
    with tracker.shown(lines.put):
        report = tracker.report
        assert lines.get(timeout=60).startswith("About 0% is done after ")
        report(["long"], 0.5)
        report(["long"], 1)
        report(["reused"], 1)
        assert any(lines.get(timeout=60).startswith("About 75% ") for _ in range(1000))
    assert set(threading.enumerate()) <= threads


def test_a_terminal_gets_a_bar_and_no_lines(monkeypatch):
    terminal, lines = io.StringIO(), []
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    tracker = progress.Meter({"short": 1, "long": 3})
    with tracker.shown(lines.append):
        tracker.report(["long"], 1)
    assert "75%" in terminal.getvalue() and not lines


def test_a_script_shows_the_lines_without_setting_up_a_log():
    code = """
import jaxschro
from jaxschro.study import progress
progress._FIRST_LINE_SECONDS = 0.001
jaxschro.solve(jaxschro.Problem((-8, 8), 1, eps=1, initial="exp(-x**2)"), tolerance=1e-6)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "% is done after" in done.stderr


def test_a_comparison_counts_as_work_that_is_left(monkeypatch, caplog):
    def twin(outcome, real=comparison._uniform_twin):
        count = len(caplog.messages)
        wait_for(lambda: len(caplog.messages) > count + 1)
        seen.append(caplog.messages[-1])
        return real(outcome)

    seen = []
    hurry(monkeypatch)
    monkeypatch.setattr(comparison, "_uniform_twin", twin)
    jaxschro.solve(well(), tolerance=1e-2, compare_uniform=True)
    assert seen[0].startswith("About 50% is done") and "100%" not in caplog.text


def test_a_long_wait_is_foretold_early_with_its_cause(monkeypatch):
    """After 2 s a hundredth is done, so 198 s are left."""
    seconds, lines = [0.0], queue.Queue()
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: seconds[0]))
    monkeypatch.setattr(progress, "_LOOKS", 1000)
    tracker = progress.Meter({"row": 1})
    tracker.report(["row"], 0.01)
    tracker.blame("the wave meets the wall at x = 5")
    seconds[0] = 2.0
    with tracker.shown(lines.put):
        assert lines.get(timeout=60) == (
            "About 1% is done after 2 s. The rest should take about 3 min. "
            "It is costly because the wave meets the wall at x = 5."
        )


def test_a_short_wait_gets_no_line(monkeypatch):
    looks, lines = [], []
    monkeypatch.setattr(
        progress,
        "time",
        SimpleNamespace(monotonic=lambda: 2.0 * bool(looks.append(1) or looks[1:])),
    )
    monkeypatch.setattr(progress, "_LOOKS", 1000)
    tracker = progress.Meter({"row": 1})
    tracker.report(["row"], 0.5)
    with tracker.shown(lines.append):
        wait_for(lambda: len(looks) > 3)
    assert not lines


@pytest.mark.parametrize(
    ("potential", "tolerance", "cause"),
    [
        ("abs(x - 0.5)", 1e-7, "a jump or a kink of the potential at x = 0.5"),
        ("x**2", 1e-9, "the tolerance of 1e-09 is tight"),
    ],
)
def test_the_cause_is_named(potential, tolerance, cause, monkeypatch):
    trackers, shown = [], progress.Meter.shown
    monkeypatch.setattr(
        progress.Meter, "shown", lambda self, say: trackers.append(self) or shown(self, say)
    )
    problem = jaxschro.Problem((-8, 8), 1, eps=1, potential=potential, initial="exp(-x**2)")
    with warnings.catch_warnings(action="ignore"):
        jaxschro.solve(problem, tolerance=tolerance, basis="fourier")
    assert cause in trackers[0]._cause
