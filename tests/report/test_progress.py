import io
import queue
import subprocess
import sys
import threading

from helpers import well
from watched import wait_for

import jaxschro
from jaxschro.solvers import comparison
from jaxschro.study import progress


def test_a_log_gets_lines_weighted_by_work_even_while_no_row_reports(monkeypatch):
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    lines, threads = queue.Queue(), set(threading.enumerate())
    with progress.showing_progress({"short": 1, "long": 3}, True, lines.put) as report:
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
    with progress.showing_progress({"short": 1, "long": 3}, True, lines.append) as report:
        report(["long"], 1)
    assert "75%" in terminal.getvalue() and not lines


def test_a_script_shows_the_lines_without_setting_up_a_log():
    code = """
import jaxschro
from jaxschro.study import progress
progress._LINE_SECONDS = 0.001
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
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.01)
    monkeypatch.setattr(comparison, "_uniform_twin", twin)
    jaxschro.solve(well(), tolerance=1e-2, compare_uniform=True)
    assert seen[0].startswith("About 50% is done") and "100%" not in caplog.text
