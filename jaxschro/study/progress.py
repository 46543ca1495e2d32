"""How far a sweep has come, weighted by work: a bar on a terminal, and plain lines elsewhere."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

_FIRST_LINE_SECONDS = 10.0  # about when a user begins to wonder
_LINE_SECONDS = 30.0  # often enough to show life, and an hour's log stays short
_LOOKS = 5  # in those first seconds, at whether the run will outlast them
_UNITS = {"days": 86_400, "h": 3600, "min": 60, "s": 1}


class Meter:
    """Solvers report to it from several threads. `work` is that of each row, by its key."""

    def __init__(self, work: Mapping[str, float], cause: str = "") -> None:
        self._work, self._cause, self._total = work, cause, sum(work.values())
        self._fractions, self._done = dict.fromkeys(work, 0.0), 0.0
        self._lock = threading.Lock()
        self._start = time.monotonic()
        self._show: Callable[[float], None] = lambda part: None

    def report(self, keys: Sequence[str], fraction: float) -> None:
        """Notes that this fraction of each of these rows is done."""
        with self._lock:
            known = self._fractions.keys() & keys
            self._done += sum(
                [self._work[key] * (fraction - self._fractions[key]) for key in known]
            )
            self._fractions.update(dict.fromkeys(known, fraction))
            self._show(self._done / (self._total or 1))

    def blame(self, cause: str) -> None:
        """Notes what makes the run costly. The text follows the word "because"."""
        self._cause = cause

    @contextmanager
    def shown(self, say: Callable[[str], None]) -> Iterator[None]:
        """A thread writes the lines, since no row reports while code compiles or modes are made."""
        ended, has_bar = threading.Event(), sys.stderr.isatty()
        writer = threading.Thread(target=self._write, args=(say, ended, has_bar), daemon=True)
        with ExitStack() as stack:
            if has_bar:
                self._show = stack.enter_context(_bar())
            writer.start()
            stack.callback(writer.join)
            stack.callback(ended.set)
            yield

    def _write(self, say: Callable[[str], None], ended: threading.Event, has_bar: bool) -> None:
        """The first line comes as soon as the wait is seen to be long."""
        wait, told = min(_FIRST_LINE_SECONDS / _LOOKS, _LINE_SECONDS), ""
        while not ended.wait(wait):
            seconds, part = time.monotonic() - self._start, self._done / self._total
            if seconds < _FIRST_LINE_SECONDS * (part if part > 0 else 1):
                continue
            lines = [] if has_bar else [_state(part, seconds)]
            if self._cause != told:
                told = self._cause
                lines.append(f"It is costly because {told}.")
            if lines:
                say(" ".join(lines))
            wait = _LINE_SECONDS


def _state(part: float, seconds: float) -> str:
    if (percent := round(100 * part)) >= 100:
        return f"The last work is under way after {seconds:.0f} s."
    state = f"About {percent}% is done after {seconds:.0f} s."
    if part <= 0:
        return state
    left = seconds * (1 - part) / part
    unit = next((unit for unit, size in _UNITS.items() if left >= 2 * size), "s")
    return f"{state} The rest should take about {max(1, left / _UNITS[unit]):,.0f} {unit}."


@contextmanager
def _bar() -> Iterator[Callable[[float], None]]:
    from rich import progress
    from rich.console import Console

    columns: tuple = (*progress.Progress.get_default_columns(), "left,")
    columns += (progress.TimeElapsedColumn(), "so far")
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Solving", total=1)
        yield lambda part: bar.update(task, completed=part)
