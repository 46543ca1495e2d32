import io
import queue
import sys
import threading

from jaxschro.study import progress


def test_a_log_gets_lines_weighted_by_work_even_while_no_row_reports(monkeypatch):
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    lines, threads = queue.Queue(), set(threading.enumerate())
    with progress.showing_progress({"short": 1, "long": 3}, True, lines.put) as report:
        assert lines.get(timeout=60).startswith("About 0% is done after ")
        report("long", 0.5)
        report("long", 1)
        report("reused", 1)
        assert any(lines.get(timeout=60).startswith("About 75% ") for _ in range(1000))
    assert set(threading.enumerate()) <= threads


def test_a_terminal_gets_a_bar_and_no_lines(monkeypatch):
    terminal, lines = io.StringIO(), []
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress.showing_progress({"short": 1, "long": 3}, True, lines.append) as report:
        report("long", 1)
    assert "75%" in terminal.getvalue() and not lines
